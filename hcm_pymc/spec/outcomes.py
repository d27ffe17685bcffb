"""The outcomes: what is observed, and the formulas that explain it."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from hcm_pymc.errors import (
    SpecificationError,
    check_keywords,
    check_option,
    listing,
    show,
)

DISTRIBUTIONS = ("normal", "lognormal", "-lognormal", "skew-normal")


def as_tuple(values: Any) -> tuple[Any, ...]:
    """Read one value, or several, as a tuple."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return (values,)
    return tuple(values.tolist() if hasattr(values, "tolist") else values)


def check_formula(where: str, formula: Any) -> None:
    """Refuse a formula that is neither text nor None."""
    if formula is not None and not isinstance(formula, str):
        raise SpecificationError(
            f'{where} must be a formula such as "age + income", not {formula!r}.'
        )


@dataclass(frozen=True)
class Record:
    """Something that the analyst writes."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Answer a misspelt keyword with the near matches."""
        check_keywords(cls.__name__, kwargs, (field.name for field in dataclasses.fields(cls)))
        return super().__new__(cls)

    def _set(self, **fields: Any) -> None:
        for field, value in fields.items():
            object.__setattr__(self, field, value)


@dataclass(frozen=True)
class Outcome(Record):
    """What every outcome has."""

    response: str | Sequence[str] | Mapping[Any, str]
    _: KW_ONLY
    name: str | None = None
    table: str | None = None
    missing: Sequence[Any] = ()
    random: Mapping[str, str] | None = None
    correlated: bool = False

    def __post_init__(self) -> None:
        self._check_response()
        if not isinstance(self.name, str | None):
            raise SpecificationError(f"name={self.name!r} must be text.")
        self._set(missing=() if self.missing is None else as_tuple(self.missing))
        self._set(random=self._mapping("random", self.random, '{"time": "normal"}'))
        for term, distribution in (self.random or {}).items():
            check_option(f"random[{show(term)}]", distribution, DISTRIBUTIONS)
        check_option("correlated", self.correlated, [True, False])
        if self.correlated and not self.random:
            raise SpecificationError(
                f"correlated=True of {show(self.label)} is about its random tastes, but it has "
                "none. Name them in random=, or leave correlated= out."
            )

    def _check_response(self) -> None:
        columns = as_tuple(self.response)
        if not columns or not all(isinstance(column, str) for column in columns):
            raise SpecificationError(
                f"The response of {type(self).__name__} must name a column, "
                f"not be a {type(self.response).__name__} of {listing(columns, 3) or 'nothing'}."
            )
        if self.name is not None and len(columns) > 1:
            raise SpecificationError(
                f"name={show(self.name)} cannot stand for {len(columns)} columns. "
                "Leave it out, or write one outcome a column."
            )
        self._set(response=columns[0] if len(columns) == 1 else columns)

    def _mapping(self, argument: str, value: Any, example: str) -> dict[Any, Any]:
        if value is not None and not isinstance(value, Mapping):
            raise SpecificationError(
                f"{argument} of {show(self.label)} must be a dict like {example}, not {value!r}."
            )
        return dict(value or {})

    @property
    def columns(self) -> tuple[str, ...]:
        """The response columns."""
        return as_tuple(self.response)

    @property
    def column(self) -> str:
        """The response column of an outcome that has just one."""
        return self.columns[0]

    @property
    def label(self) -> str:
        """The name that starts the labels of its parameters."""
        return self.name or self.column

    def split(self) -> list[Self]:
        """Give one outcome for each response column."""
        return [dataclasses.replace(self, response=column) for column in self.columns]


@dataclass(frozen=True)
class SingleIndex(Outcome):
    """An outcome with one formula."""

    formula: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_formula(f"The formula of {show(self.label)}", self.formula)


@dataclass(frozen=True, kw_only=True)
class Levelled(SingleIndex):
    """An outcome whose index is cut into ordered levels."""

    levels: Sequence[Hashable] | None = None
    link: str = "probit"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("link", self.link, ["probit", "logit"])
        if self.levels is None:
            return
        levels = as_tuple(self.levels)
        if isinstance(self.levels, set) or len(levels) < 2 or len(set(levels)) < len(levels):
            raise SpecificationError(
                f"levels of {show(self.label)} must be a list of two or more distinct answers, "
                f"lowest first, not {self.levels!r}."
            )
        if both := [level for level in levels if level in set(self.missing)]:
            raise SpecificationError(
                f"{listing(both)} is in both levels and missing of {show(self.label)}. Keep one."
            )
        self._set(levels=levels)


@dataclass(frozen=True, kw_only=True)
class Ordinal(Levelled):
    """An ordered answer, such as a Likert item: P(y <= level k) = F(cut[k] - index).

    Parameters
    ----------
    response : str or list of str
        The column. A list gives one outcome a column, each with its own parameters.
    formula : str, optional
        The index, in columns and latents. The cut points take the place of a constant.
    levels : list, optional
        The possible answers, lowest first. By default, the numbers that occur, or the
        categories of an ordered categorical.
    missing : list
        Codes that mean no answer, beside NaN. Such an answer is integrated out.
    link : {"probit", "logit"}
        Whether F is the normal or the logistic distribution function.
    thresholds : str, optional
        A formula for the log of each gap between cut points (generalized ordered response).
    random, correlated
        As for `Choice`. ``random={"Intercept": "normal"}`` is an effect of the person in a panel.
    name : str, optional
        Starts the parameter labels; by default, the response.
    table : str, optional
        Its key in a dict of tables, if more than one has the response.

    Examples
    --------
    >>> items = Ordinal(["q1", "q2"], "car_lover", levels=[1, 2, 3, 4, 5], missing=[-1])
    """

    thresholds: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_formula(f"thresholds= of {show(self.label)}", self.thresholds)


@dataclass(frozen=True, kw_only=True)
class Binary(Levelled):
    """A yes-or-no answer: P(y = 1) = F(constant + index).

    The arguments are those of `Ordinal`. The answers are 0 and 1, or False and True; for any
    others give ``levels=[no, yes]``.

    Examples
    --------
    >>> owner = Binary("owns_bicycle", "green + age")
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is not None and len(self.levels) != 2:
            raise SpecificationError(
                f"Binary {show(self.label)} has {len(self.levels)} levels. "
                "Give two, or use hcm.Ordinal."
            )


@dataclass(frozen=True)
class Continuous(SingleIndex):
    """A number: y = constant + index + a normal error, whose sd is estimated.

    `response`, `formula`, `missing`, `random` and `name` are as for `Ordinal`.

    Examples
    --------
    >>> scores = Continuous(["x1", "x2", "x3"], "visual")
    """


@dataclass(frozen=True, kw_only=True)
class Count(SingleIndex):
    """A whole number of 0 or more, whose mean is exp(constant + index).

    `response`, `formula`, `missing`, `random` and `name` are as for `Ordinal`.

    Parameters
    ----------
    family : {"negative-binomial", "poisson"}
        The variance of the first is ``mean + dispersion * mean**2``.

    Examples
    --------
    >>> trips = Count("trips", "age + green", family="poisson")
    """

    family: str = "negative-binomial"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("family", self.family, ["negative-binomial", "poisson"])


@dataclass(frozen=True, kw_only=True)
class ProbitCount(Count):
    """A count as the GHDM takes it, with a normal propensity that its latents shift."""


@dataclass(frozen=True)
class Score(Continuous):
    """A column that is a latent itself."""
