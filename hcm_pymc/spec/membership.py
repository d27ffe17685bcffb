"""The models of membership, which give the probability that a person is in each latent class.

`LatentClass` takes one in ``membership=``. `LogitMembership` and `ProbitMembership` treat the class
as an unobserved choice. The others follow Gopinath (1995): each criterion is an unobserved ordinal
or binary outcome, and each combination of their levels is a class. Any formula here may name a
latent.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from hcm_pymc.errors import SpecificationError, check_option, show, suggest
from hcm_pymc.spec.protocols import names_of
from hcm_pymc.spec.records import Record, as_tuple, check_formula, described, set_fields


@dataclass(frozen=True, kw_only=True)
class Membership(Record):
    """The base of the models of class membership."""

    agent_effects: bool | str = False

    def __post_init__(self) -> None:
        check_option("agent_effects", self.agent_effects, [True, False, "correlated"])


@dataclass(frozen=True)
class LogitMembership(Membership):
    """Membership by a multinomial logit, in which each class but the first has a constant.

    Parameters
    ----------
    formula : str or dict, optional
        The predictors of membership. One formula gives each class but the first its own
        coefficients of those terms. A dict of class -> formula gives the classes different terms.
        By default there are only the constants.
    agent_effects : bool or "correlated", default False
        Whether each person has normal effects on membership that last over their tasks, and whether
        those correlate. They need ``panel="independent"``, where each task draws its own class.

    Examples
    --------
    >>> membership = LogitMembership({"captive": "cars", "cheapest": "income"})
    """

    formula: str | Mapping[str, str | None] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        formulas = self.formula.values() if isinstance(self.formula, Mapping) else [self.formula]
        for formula in formulas:
            check_formula("membership", formula)


@dataclass(frozen=True)
class ProbitMembership(LogitMembership):
    """Membership by a multinomial probit, in which each class but the first has a constant.

    Parameters
    ----------
    formula : str or dict, optional
        The predictors of membership. One formula gives each class but the first its own
        coefficients of those terms. A dict of class -> formula gives the classes different terms.
        By default there are only the constants.
    covariance : {"iid", "diagonal", "full"}, default "iid"
        The covariance of the classes' normal errors. Under "iid" each has variance 1/2. Under
        "diagonal" each class but the first has its own sd. Under "full" the differences from the
        first class have any covariance whose first variance is 1.
    agent_effects : bool or "correlated", default False
        Whether each person has normal effects on membership that last over their tasks, and whether
        those correlate. They need ``panel="independent"``, where each task draws its own class.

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
    """The base of the memberships in which a class is one level on each of several dimensions.

    A dimension, such as sensitivity to time, is a key of `criteria`. Its level is set by one or
    more criteria, which are unobserved ordinal or binary outcomes.
    """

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
        """Check the dict of formulas, whose values may be lists if `several` is true."""
        if not isinstance(self.criteria, Mapping) or not self.criteria:
            raise SpecificationError(
                f'{type(self).__name__} takes a dict like {{"time": "income + age", "cost": '
                f"None}}, not {described(self.criteria)}."
            )
        set_fields(self, criteria=dict(self.criteria))
        for name, given in self.criteria.items():
            for formula in (as_tuple(given) or [given]) if several else [given]:
                check_formula(f"The criterion {show(name)}", formula)

    def _by_criterion(self, argument: str, given: object) -> dict[Hashable, object]:
        """Copy an argument that must be a dict whose keys are among those of `criteria`."""
        if not isinstance(given, Mapping):
            raise SpecificationError(
                f"{argument}= takes a dict by criterion, not {described(given)}."
            )
        for name in (name for name in given if name not in self.criteria):
            raise SpecificationError(
                f"{argument}= names {show(name)}, which is no criterion. "
                f"{suggest(name, self.criteria)}"
            )
        return dict(given)

    def _read_terms(self, terms: object) -> None:
        """Store the terms that each dimension governs, by default the term of its own name."""
        given = self._by_criterion("terms", {} if terms is None else terms)
        set_fields(self, terms={x: names_of("terms=", given.get(x, x)) for x in self.criteria})


@dataclass(frozen=True, kw_only=True)
class OrdinalCriteria(Criteria):
    """Ordered sensitivities, such as to time and to cost. A class is one level of each.

    Each level has its own coefficients of the terms that its sensitivity governs. All other
    coefficients are shared, unless `LatentClass` gets ``classes=`` with an entry for each
    combination of levels.

    Parameters
    ----------
    criteria : dict
        Name of a sensitivity -> the formula of its ordinal regression, or None for cut points
        alone.
    levels : int or dict, default 2
        The number of levels of every sensitivity, or name -> number. One left out has 2.
    terms : dict, optional
        Name of a sensitivity -> the attributes, terms or indicators that it governs. By default,
        the term of its own name.
    correlated : bool, default True
        Whether the errors of the criteria correlate, which needs ``link="probit"``.
    link : {"probit", "logit"}, default "probit"
        Whether the errors of the criteria are normal or logistic.
    agent_effects : bool or "correlated", default False
        Whether each person has normal effects on membership that last over their tasks, and whether
        those correlate. They need ``panel="independent"``, where each task draws its own class.

    Examples
    --------
    >>> sensitivities = OrdinalCriteria({"time": "income", "cost": "income"}, levels={"time": 3})
    """

    levels: int | Mapping[str, int] = 2
    terms: Mapping[str, Sequence[str]] | None = None
    correlated: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_criteria(several=False)
        self._read_terms(self.terms)
        levels: dict[Hashable, object]
        if isinstance(self.levels, Mapping):
            levels = dict.fromkeys(self.criteria, 2)
            levels |= self._by_criterion("levels", self.levels)
        else:
            levels = dict.fromkeys(self.criteria, self.levels)
        if not all(isinstance(x, Integral) and int(x) > 1 for x in levels.values()):
            raise SpecificationError(
                f"levels={described(self.levels)} must be whole numbers of 2 or more."
            )
        set_fields(self, levels=levels)


@dataclass(frozen=True, kw_only=True)
class BinaryCriteria(Criteria):
    """Yes-or-no dimensions, such as attention to time. A class is a yes or a no on each.

    A person ignores the terms of each dimension on which they are a no. All coefficients are
    shared, unless `LatentClass` gets ``classes=`` with an entry for each combination. An indicator
    of a dimension has one set of parameters for its no, and one for its yes.

    Parameters
    ----------
    criteria : dict
        Name of a dimension -> the formula of a binary regression, None for a constant alone, or a
        list of several such criteria.
    rule : {"all", "any"}, default "all"
        Whether a yes needs all of a dimension's criteria to be met, or just one.
    terms : dict, optional
        Name of a dimension -> the attributes, terms or indicators that it governs. By default, the
        term of its own name.
    correlated : bool, default False
        Whether the errors of the criteria correlate, which needs ``link="probit"``.
    link : {"probit", "logit"}, default "probit"
        Whether the errors of the criteria are normal or logistic.
    agent_effects : bool or "correlated", default False
        Whether each person has normal effects on membership that last over their tasks, and whether
        those correlate. They need ``panel="independent"``, where each task draws its own class.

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
    """Latent choice sets: a person considers the alternatives that pass their own criteria.

    A class is one set of alternatives. The probabilities are conditional on the set having an
    available alternative. At most 7 alternatives can have a criterion.

    Parameters
    ----------
    criteria : dict or str, optional
        Alternative -> the formula of a binary regression, None for a constant alone, or a list of
        several such criteria. An alternative that is left out is always considered. One formula, or
        None, in place of the dict gives every alternative that criterion.
    rule : {"all", "any"}, default "all"
        Whether an alternative must meet all of its criteria, or just one.
    terms : dict, optional
        Alternative -> the indicators of whether it is considered, such as an answer to "Is the bus
        an option for you?". Each has one set of parameters for a no, and one for a yes.
    correlated : bool, default False
        Whether the errors of the criteria correlate, which needs ``link="probit"``.
    link : {"probit", "logit"}, default "probit"
        Whether the errors of the criteria are normal or logistic.
    agent_effects : bool or "correlated", default False
        Whether each person has normal effects on membership that last over their tasks, and whether
        those correlate. They need ``panel="independent"``, where each task draws its own class.

    Examples
    --------
    >>> sets = ChoiceSets({"car": "licence", "walk": "distance"})
    """

    rule: str = "all"
    terms: Mapping[Hashable, Sequence[str]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("rule", self.rule, ["all", "any"])
        if not isinstance(self.criteria, str | None):
            self._check_criteria(several=True)
        if self.terms is not None:
            if not isinstance(self.terms, Mapping):
                raise SpecificationError(
                    'terms= takes a dict of indicators by alternative, like {"bus": '
                    f'"bus_is_an_option"}}, not {described(self.terms)}.'
                )
            set_fields(self, terms={k: names_of("terms=", x) for k, x in self.terms.items()})
