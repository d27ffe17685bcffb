"""A choice or ranking of alternatives, and the layout of the table that records it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from hcm_pymc.errors import SpecificationError, check_option, listing, show
from hcm_pymc.spec.outcomes import Outcome, as_tuple, check_formula


@dataclass(frozen=True)
class Choice(Outcome):
    """The choice of the available alternative with the highest utility.

    Parameters
    ----------
    response : str
        Wide table: the column with the chosen alternative. Long table: the 0/1 column.
    generic : str, optional
        Terms with one coefficient for all alternatives.
    specific : dict, optional
        Alternative -> terms of its utility alone.
    alternatives : list or dict, optional
        The codes, or code -> name. The first is the base. By default, those that occur, sorted.
    attributes : dict, optional
        Wide table: attribute -> {alternative: column}. An alternative left out gets zero.
        An attribute not listed is looked for as ``name_alt``, ``alt_name``, ``name.alt``
        and ``namealt``. Latents may take the place of the columns.
    available : dict or str, optional
        Wide table: alternative -> 0/1 column. Long table: one 0/1 column.
    constants : bool
        Whether each alternative but the base has a constant.
    kernel : {"logit", "probit"}
        Whether the errors are Gumbel or normal.
    covariance : {"iid", "diagonal", "full"}
        Of probit errors. "iid": variance 1/2, so that a difference has variance 1. "diagonal":
        each alternative but the base has its own sd. "full": the differences from the base have
        any covariance whose first variance is 1.
    random : dict, optional
        Term -> "normal", "lognormal", "-lognormal" or "skew-normal": its coefficient varies over
        persons. "Intercept" gives each alternative an agent effect, and "Intercept@car" just one.
    correlated : bool
        Whether the random coefficients are correlated.
    wtp : str, optional
        The cost term. The other coefficients are then in its units (willingness-to-pay space):
        utility is ``coef[cost] * (cost + sum of wtp[term] * term)``.
    scale : str, optional
        A formula for the log of a factor on a task's utilities, such as a dummy for stated choices.
    nests : dict, optional
        Name -> alternatives, for nested logit. An alternative in several makes it cross-nested.
    task, alternative : str, optional
        Long table: the columns that name each row's task and alternative.
    missing : list
        Codes of the response that mean no answer, beside NaN.
    name : str, optional
        Starts the parameter labels; by default, the response.
    table : str, optional
        Its key in a dict of tables, if more than one has the response.

    Examples
    --------
    >>> mode = Choice("mode", "cost + time", specific={"car": "income"}, random={"time": "normal"})
    """

    generic: str | None = None
    _: KW_ONLY
    specific: Mapping[Any, str | None] | None = None
    alternatives: Mapping[Any, Any] | Sequence[Any] | None = None
    attributes: Mapping[str, Mapping[Any, str]] | None = None
    available: Mapping[Any, str] | str | None = None
    constants: bool = True
    kernel: str = "logit"
    covariance: str = "iid"
    wtp: str | None = None
    scale: str | None = None
    nests: Mapping[str, Sequence[Any]] | None = None
    task: str | None = None
    alternative: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_formula(f"The generic terms of {show(self.label)}", self.generic)
        self._check_kernel()
        self._check_layout()
        self._set(specific=self._mapping("specific", self.specific, '{"car": "time + income"}'))
        for alternative, formula in (self.specific or {}).items():
            check_formula(f"specific[{show(alternative)}]", formula)
        example = '{"cost": {"bus": "fare", "car": "fuel"}}'
        attributes = self._mapping("attributes", self.attributes, example).items()
        self._set(attributes={k: self._mapping("attributes", v, example) for k, v in attributes})
        if isinstance(self.alternatives, Mapping):
            self._set(alternatives=dict(self.alternatives))
        elif self.alternatives is not None:
            self._set(alternatives=as_tuple(self.alternatives))

    def _check_response(self) -> None:
        super()._check_response()
        if not isinstance(self.response, str):
            raise SpecificationError("Choice takes one response column. Write one Choice each.")

    def _check_kernel(self) -> None:
        check_option("kernel", self.kernel, ["logit", "probit"])
        check_option("covariance", self.covariance, ["iid", "diagonal", "full"])
        check_option("constants", self.constants, [True, False])
        check_formula(f"scale= of {show(self.label)}", self.scale)
        if not isinstance(self.wtp, str | None):
            raise SpecificationError(f'wtp={self.wtp!r} must name the cost term, as in wtp="cost".')
        if self.covariance != "iid" and self.kernel == "logit":
            raise SpecificationError(
                f'covariance={show(self.covariance)} of {show(self.label)} needs kernel="probit". '
                "Under logit, nests= and random= make the alternatives correlated."
            )
        nests = self._mapping("nests", self.nests, '{"existing": ["train", "car"]}')
        self._set(nests={name: as_tuple(members) for name, members in nests.items()})
        if nests and self.kernel != "logit":
            raise SpecificationError(
                f'nests= of {show(self.label)} needs kernel="logit". Change one of the two.'
            )

    def _check_layout(self) -> None:
        if (self.task is None) != (self.alternative is None):
            raise SpecificationError(
                f"{type(self).__name__} {show(self.label)} has only one of task= and alternative=. "
                "A long table needs both, and a wide table neither."
            )
        if self.task is None:
            self._set(available=self._mapping("available", self.available, '{"car": "has_car"}'))
        elif self.attributes or not isinstance(self.available, str | None):
            raise SpecificationError(
                f"{type(self).__name__} {show(self.label)} reads a long table, where an "
                "attribute is one column. "
                "Leave attributes= out, and give available= as the name of one column."
            )


@dataclass(frozen=True)
class Ranking(Choice):
    """The available alternatives in the order of their utilities.

    Rank 1 is best. An alternative without a rank (NaN, or a code in `missing`) lies below all
    that have one. Equal ranks are a tie, whose order is unknown and summed over.

    Parameters
    ----------
    response : dict or str
        Wide table: alternative -> the column of its rank. The first is the base, unless
        `alternatives` orders them. Long table: the column of ranks.
    name : str, optional
        Starts the parameter labels; by default the response, or "Ranking" if that is a dict.
    **others
        As for `Choice`, without `nests`.

    Examples
    --------
    >>> liking = Ranking({"bus": "rank_bus", "car": "rank_car", "bike": "rank_bike"}, "time")
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nests:
            raise SpecificationError(
                f"Ranking {show(self.label)} cannot have nests=: a ranking splits into choices "
                'only under independent errors. Use random={"Intercept@...": "normal"} or a '
                "random dummy to make alternatives alike."
            )

    def _check_response(self) -> None:
        if self.task is not None and isinstance(self.response, str):
            return
        is_wide = self.task is None and isinstance(self.response, Mapping)
        if not is_wide or not all(isinstance(column, str) for column in self.columns):
            raise SpecificationError(
                'The response of Ranking is a dict like {"bus": "rank_bus", "car": "rank_car"} for '
                "a wide table, or one column, with task= and alternative=, for a long one. "
                f"It is not {self.response!r}."
            )
        if len(set(self.columns)) < max(len(self.columns), 2):
            raise SpecificationError(
                f"The response of Ranking has the columns {listing(self.columns)}. It needs two "
                "alternatives or more, each with a column of its own."
            )
        self._set(response=self._mapping("response", self.response, ""))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of ranks."""
        response = self.response
        return as_tuple(response.values() if isinstance(response, Mapping) else response)

    @property
    def label(self) -> str:
        """The name that starts the labels of its parameters."""
        return self.name or (self.response if isinstance(self.response, str) else "Ranking")

    def split(self) -> list[Self]:
        """All the columns make one outcome."""
        return [self]
