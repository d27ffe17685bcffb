"""What puts a person in a latent class. Any formula here may name a latent."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from hcm_pymc.errors import SpecificationError, check_option, show, suggest
from hcm_pymc.spec.outcomes import Record, as_tuple, check_formula
from hcm_pymc.spec.protocols import names_of


@dataclass(frozen=True, kw_only=True)
class Membership(Record):
    """A model of membership."""

    agent_effects: bool = False

    def __post_init__(self) -> None:
        check_option("agent_effects", self.agent_effects, [True, False])


@dataclass(frozen=True)
class LogitMembership(Membership):
    """Each class but the first has a constant and coefficients, in a multinomial logit.

    Parameters
    ----------
    formula : str or dict, optional
        One for all classes, or class -> formula.
    agent_effects : bool
        Under ``panel="independent"``, whether each person has a lasting normal effect in it.

    Examples
    --------
    >>> membership = LogitMembership({"captive": "cars", "cheapest": "income"})
    """

    formula: str | Mapping[Any, str | None] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        formulas = self.formula.values() if isinstance(self.formula, Mapping) else [self.formula]
        for formula in formulas:
            check_formula("membership", formula)


@dataclass(frozen=True)
class ProbitMembership(LogitMembership):
    """As `LogitMembership`, with normal errors whose `covariance` is as for `Choice`.

    Examples
    --------
    >>> membership = ProbitMembership("income + age")
    """

    _: KW_ONLY
    covariance: str = "iid"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("covariance", self.covariance, ["iid", "diagonal", "full"])


@dataclass(frozen=True)
class Criteria(Membership):
    """Classes that are the cells of some dimensions, each with its own criteria."""

    criteria: Any = None
    _: KW_ONLY
    link: str = "probit"
    correlated: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("link", self.link, ["probit", "logit"])
        check_option("correlated", self.correlated, [True, False])
        if self.correlated and self.link == "logit":
            raise SpecificationError(
                'Criteria correlate only under link="probit". Use that, or correlated=False.'
            )

    def _check_criteria(self, several: bool) -> None:
        if not isinstance(self.criteria, Mapping) or not self.criteria:
            raise SpecificationError(
                f'{type(self).__name__} takes a dict like {{"time": "income + age", "cost": '
                f"None}}, not {self.criteria!r}."
            )
        self._set(criteria=dict(self.criteria))
        for name, given in self.criteria.items():
            for formula in (as_tuple(given) or [given]) if several else [given]:
                check_formula(f"The criterion {show(name)}", formula)

    def _by_criterion(self, argument: str, given: Any) -> dict[Any, Any]:
        if not isinstance(given, Mapping):
            raise SpecificationError(f"{argument}= takes a dict by criterion, not {given!r}.")
        for name in (name for name in given if name not in self.criteria):
            raise SpecificationError(
                f"{argument}= names {show(name)}, which is no criterion. "
                f"{suggest(name, self.criteria)}"
            )
        return dict(given)

    def _read_terms(self, terms: Any) -> None:
        given = self._by_criterion("terms", terms or {})
        self._set(terms={x: names_of("terms=", given.get(x, x)) for x in self.criteria})


@dataclass(frozen=True, kw_only=True)
class OrdinalCriteria(Criteria):
    """Ordered sensitivities, such as to time and to cost. A class is one level of each.

    Each level has its own coefficients of the terms that its sensitivity governs. All other
    coefficients are shared, unless `LatentClass` gets ``classes=``, one for each cell.

    Parameters
    ----------
    criteria : dict
        Name -> the formula of an ordinal regression, or None.
    levels : int or dict
    terms : dict, optional
        Name -> the attributes or terms that it governs. By default, the one of its own name.
    correlated : bool
        Whether the errors of the criteria are.
    link : {"probit", "logit"}
    agent_effects : bool
        As for `LogitMembership`.

    Examples
    --------
    >>> sensitivities = OrdinalCriteria({"time": "income", "cost": "income"}, levels={"time": 3})
    """

    levels: Any = 2
    terms: Mapping[str, Sequence[str]] | None = None
    correlated: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_criteria(several=False)
        self._read_terms(self.terms)
        is_one = not isinstance(self.levels, Mapping)
        levels = dict.fromkeys(self.criteria, self.levels if is_one else 2)
        levels |= {} if is_one else self._by_criterion("levels", self.levels)
        if not all(isinstance(x, Integral) and int(x) > 1 for x in levels.values()):
            raise SpecificationError(f"levels={self.levels!r} must be whole numbers of 2 or more.")
        self._set(levels=levels)


@dataclass(frozen=True, kw_only=True)
class BinaryCriteria(Criteria):
    """Yes-or-no dimensions. A person ignores the terms of each dimension that they fail.

    All coefficients are shared, unless `LatentClass` gets ``classes=``, one for each cell.

    Parameters
    ----------
    criteria : dict
        Name -> the formula of a binary regression, or None, or a list of several.
    rule : {"all", "any"}
        How many of a dimension's criteria must be met.
    terms, correlated, link, agent_effects
        As for `OrdinalCriteria`.

    Examples
    --------
    >>> attention = BinaryCriteria({"time": "commuter", "cost": ["income", "pays"]})
    """

    rule: str = "all"
    terms: Mapping[str, Sequence[str]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("rule", self.rule, ["all", "any"])
        self._check_criteria(several=True)
        self._read_terms(self.terms)


@dataclass(frozen=True, kw_only=True)
class ChoiceSets(Criteria):
    """Each alternative is considered if it passes its own criterion, given that some are.

    Parameters
    ----------
    criteria : dict or str, optional
        Alternative -> a formula, None or a list; one that is left out is always considered.
        Or one formula, or None, for every alternative.
    rule, correlated, link, agent_effects
        As for `BinaryCriteria`.

    Examples
    --------
    >>> sets = ChoiceSets({"car": "licence", "walk": "distance"})
    """

    rule: str = "all"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("rule", self.rule, ["all", "any"])
        if not isinstance(self.criteria, str | None):
            self._check_criteria(several=True)
