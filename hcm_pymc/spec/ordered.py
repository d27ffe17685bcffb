"""The outcomes whose answers are ordered levels: ordinal and binary.

The answer is the interval between cut points in which the index plus an error falls. Their
likelihood is in `hcm_pymc.core.outcomes.ordinal`.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar, Self

from hcm_pymc.errors import SpecificationError, check_option, listing, show
from hcm_pymc.spec.outcome_base import SingleIndex
from hcm_pymc.spec.records import check_formula, described, read_labels, set_fields

CUTS = ("free", "symmetric", "shared", "shared-symmetric")


@dataclass(frozen=True, kw_only=True)
class Levelled(SingleIndex):
    """The base of `Ordinal` and `Binary`, whose index plus an error is cut into ordered levels."""

    levels: Sequence[Hashable] | None = None
    link: str = "probit"
    scale: str | None = None

    has_ordered_levels: ClassVar[bool] = True
    # Whether the levels are a no and a yes.
    is_binary: ClassVar[bool] = False

    @property
    def has_normal_error(self) -> bool:
        """Whether the link is probit."""
        return self.link == "probit"

    @property
    def has_symmetric_cuts(self) -> bool:
        """Whether the cut points mirror each other about 0, as a single one at 0 does."""
        return True

    @property
    def shares_cuts(self) -> bool:
        """Whether it has one set of cut points with other items."""
        return False

    @property
    def first_item(self) -> str | None:
        """The outcome whose cut points it has, unless they are its own."""
        return None

    @property
    def has_constant(self) -> bool:
        """Whether the index has a constant. Free cut points of its own take the place of one."""
        return self.has_symmetric_cuts or self.first_item is not None

    @property
    def has_free_cuts(self) -> bool:
        """Whether each cut point is a parameter that only its own answers inform."""
        return not (self.has_symmetric_cuts or self.shares_cuts)

    def free_cuts(self, levels: int) -> range:
        """Give the numbers of the cut points that do not follow from others by symmetry."""
        return range(levels // 2 + 1 if self.has_symmetric_cuts else 1, levels)

    def free_gaps(self, levels: int) -> range:
        """Give the numbers of those cut points that have a gap below them."""
        return self.free_cuts(levels)[not self.has_symmetric_cuts :]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("link", self.link, ["probit", "logit"])
        check_formula(f"scale= of {show(self.label)}", self.scale)
        if self.levels is None:
            return
        levels = read_labels(f"levels= of {show(self.label)}", self.levels)
        if isinstance(self.levels, set) or len(levels) < 2 or len(set(levels)) < len(levels):
            raise SpecificationError(
                f"levels of {show(self.label)} must be a list of two or more distinct answers, "
                f"lowest first, not {described(self.levels)}."
            )
        missing = {code for column in self.columns for code in self.missing_in(column)}
        if both := [level for level in levels if level in missing]:
            raise SpecificationError(
                f"{listing(both)} is in both levels and missing of {show(self.label)}. Keep one."
            )
        set_fields(self, levels=levels)


@dataclass(frozen=True, kw_only=True)
class Ordinal(Levelled):
    """An ordered answer, such as a Likert item, in an ordered probit or logit.

    With the levels numbered from 1, P(y <= level k) = F(scale * (cut[k] - index)). The scale is 1
    unless `scale` or shared cut points give it parameters.

    Parameters
    ----------
    response : str or list of str
        The column of answers. A list gives one outcome for each column, with its own parameters.
    formula : str, optional
        The terms of the index, in columns and latents, such as ``"age + car_lover"``. Free cut
        points take the place of a constant.
    levels : list, optional
        The possible answers, lowest first. By default, the numbers that occur, or the categories of
        an ordered categorical.
    link : {"probit", "logit"}, default "probit"
        Whether F is the normal or the logistic distribution function.
    scale : str, optional
        A formula for the log of the scale, which is the inverse of the error's sd, as in a
        `Choice`. It has no constant. A positive coefficient means less noise.
    thresholds : str or dict, optional
        A formula in columns for the log of each gap between cut points (generalized ordered
        response). It needs three levels or more. A dict such as ``{2: "age", 4: "age + male"}`` has
        a formula for the gap below each cut point that it names. The other gaps are constant.
    cuts : {"free", "symmetric", "shared", "shared-symmetric"}, default "free"
        "symmetric" has the cut points -k, ..., k, and a constant in the index. Only the positive
        cut points are parameters. "shared" gives a list of items the cut points of the first. Each
        of the others gets a constant, and the sd of its error as a multiple of the first one's.
        "shared-symmetric" does both, so that the first item has a constant too.
    cuts_of : str, optional
        To share the cut points of an earlier `Ordinal` that has another formula, the name of its
        first item. Both need the same `cuts`.
    missing : list or dict, optional
        The codes or labels that mean no answer, beside NaN, or response column -> a list of its
        own. The person's other answers still count.
    random : dict, optional
        Term -> the distribution of its coefficient over persons: a name such as "normal", or a
        `Taste`. ``{"Intercept": "normal"}`` is a person's effect in a panel.
    correlated : bool, default False
        Whether the random coefficients correlate with each other.
    name : str, optional
        The outcome's name, which starts the labels of its parameters. By default, the response.
    table : str, optional
        If the data are a dict of tables and several have the response, the key of the one to read.

    Examples
    --------
    >>> items = Ordinal(["q1", "q2"], "car_lover", levels=[1, 2, 3, 4, 5], missing=[-1])
    >>> items.columns
    ('q1', 'q2')
    >>> likert = Ordinal(["q1", "q2", "q3"], "car_lover", cuts="shared-symmetric")
    >>> often = Ordinal("cycling", "age", scale="male", thresholds={2: "age", 3: "age + cars"})
    """

    thresholds: str | Mapping[int, str | None] | None = None
    cuts: str = "free"
    cuts_of: str | None = None

    has_cut_points: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("cuts", self.cuts, CUTS)
        if self.cuts_of is not None and not (isinstance(self.cuts_of, str) and self.shares_cuts):
            raise SpecificationError(
                f"cuts_of={described(self.cuts_of)} of {show(self.label)} must name an outcome, "
                'and needs cuts="shared" or "shared-symmetric".'
            )
        if not isinstance(self.thresholds, Mapping):
            check_formula(f"thresholds= of {show(self.label)}", self.thresholds)
            return
        for key, formula in self.thresholds.items():
            if not isinstance(key, Integral) or isinstance(key, bool):
                raise SpecificationError(
                    f"thresholds= of {show(self.label)} has the key {described(key)}. Its keys are "
                    'the numbers of cut points, as in {2: "age", 3: "age + male"}. Cut point k '
                    "lies above the k-th level."
                )
            check_formula(f"thresholds[{key}] of {show(self.label)}", formula)
        set_fields(self, thresholds={int(k): self.thresholds[k] for k in sorted(self.thresholds)})

    @property
    def has_symmetric_cuts(self) -> bool:
        """Whether the cut points mirror each other about 0."""
        return self.cuts.endswith("symmetric")

    @property
    def shares_cuts(self) -> bool:
        """Whether it has one set of cut points with other items."""
        return self.cuts.startswith("shared")

    @property
    def first_item(self) -> str | None:
        """The outcome whose cut points it has, unless they are its own."""
        return self.cuts_of

    def split(self) -> list[Self]:
        """Give one outcome for each response column. Any shared cut points are the first one's."""
        first, *others = super().split()
        owner = (self.cuts_of or first.label) if self.shares_cuts else None
        return [first, *(replace(x, cuts_of=owner) for x in others)]


@dataclass(frozen=True, kw_only=True)
class Binary(Levelled):
    """A yes-or-no answer, in a binary probit or logit: P(yes) = F(constant + index).

    Parameters
    ----------
    response : str or list of str
        The column of answers. A list gives one outcome for each column, with its own parameters.
    formula : str, optional
        The terms of the index, in columns and latents, such as ``"age + green"``. A constant is
        always added.
    levels : list, optional
        The two answers, as ``[no, yes]``. They are not needed for 0 and 1, False and True, or an
        ordered categorical. Of two other numbers the higher is taken as yes, with a warning, and so
        is the second of categories such as "Yes", "No".
    link : {"probit", "logit"}, default "probit"
        Whether F is the normal or the logistic distribution function.
    scale : str, optional
        A formula for the log of the scale, which is the inverse of the error's sd, as in a
        `Choice`. It has no constant. A positive coefficient means less noise.
    missing : list or dict, optional
        The codes or labels that mean no answer, beside NaN, or response column -> a list of its
        own. The person's other answers still count.
    random : dict, optional
        Term -> the distribution of its coefficient over persons: a name such as "normal", or a
        `Taste`. ``{"Intercept": "normal"}`` is a person's effect in a panel.
    correlated : bool, default False
        Whether the random coefficients correlate with each other.
    name : str, optional
        The outcome's name, which starts the labels of its parameters. By default, the response.
    table : str, optional
        If the data are a dict of tables and several have the response, the key of the one to read.

    Examples
    --------
    >>> owner = Binary("owns_bicycle", "green + age")
    >>> member = Binary("in_car_club", "green", levels=["no", "yes"], link="logit")
    """

    is_binary: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is not None and len(self.levels) != 2:
            raise SpecificationError(
                f"Binary {show(self.label)} has {len(self.levels)} levels. "
                "Give two, or use hcm.Ordinal."
            )
