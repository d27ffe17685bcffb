"""List the latent classes of a model, from its protocols and its model of membership.

Every model of membership is written as criteria, which are unobserved outcomes. A logit or probit
membership is one criterion, a choice among the classes. Otherwise the criteria are ordinal or
binary, and set a level on each of several dimensions, and each combination of levels is a class.

A pattern gives a value to every criterion. The probability of a class is the sum of the
probabilities of its patterns, which `hcm_pymc.core.latent_class` computes.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral
from typing import NamedTuple

from hcm_pymc.errors import SpecificationError, listing, show, suggest
from hcm_pymc.spec.choice import Choice
from hcm_pymc.spec.membership import (
    BinaryCriteria,
    ChoiceSets,
    Criteria,
    LogitMembership,
    Membership,
    OrdinalCriteria,
    ProbitMembership,
)
from hcm_pymc.spec.outcomes import Binary, Ordinal, Outcome
from hcm_pymc.spec.protocols import Protocol, Utility
from hcm_pymc.spec.records import as_tuple, described

MEMBERSHIP = "membership"
MOST_CLASSES = 128
ANY = -1  # in a pattern, the value of a criterion that does not matter

Rule = Protocol | Mapping[str, Protocol]  # a class's protocol for all outcomes, or one by outcome


@dataclass(frozen=True)
class ClassSpec:
    """The arguments of `hcm_pymc.LatentClass` that describe the classes.

    Attributes
    ----------
    protocols : dict or None
        Name of a class -> how it decides. None if the classes follow from the criteria alone.
    membership : Membership
        The model of the probabilities of the classes.
    shared : tuple of str
        The terms, variables or outcomes whose parameters are the same in all classes.
    per_task : bool
        Whether each task draws its own class. Otherwise a person keeps one.
    """

    protocols: Mapping[str, Rule] | None
    membership: Membership
    shared: tuple[str, ...] = ()
    per_task: bool = False

    @property
    def has_rules(self) -> bool:
        """Whether some listed class does not weigh all the alternatives by their utilities."""
        protocols = (x for rule in (self.protocols or {}).values() for x in _protocols_in(rule))
        return any(not isinstance(x, Utility) or x.alternatives for x in protocols)


class Criterion(NamedTuple):
    """An unobserved outcome that helps to decide the class.

    Attributes
    ----------
    spec : Outcome
        A `Choice` among the classes, an `Ordinal` or a `Binary`, without formulas.
    formulas : tuple
        The formula of each class for a `Choice`, and otherwise one formula.
    levels : tuple
        The values that the criterion can take.
    dimension : hashable
        The key of ``criteria=`` that it belongs to, or None for a `Choice`.
    """

    spec: Outcome
    formulas: tuple[str | None, ...]
    levels: tuple[Hashable, ...]
    dimension: Hashable = None


class Classes(NamedTuple):
    """The classes of a model, and the patterns of criteria that make each.

    Attributes
    ----------
    names : list of str
        The name of each class.
    rules : list
        The protocol of each class, or its dict of protocols by outcome.
    criteria : list of Criterion
        The unobserved outcomes that decide the class.
    cells : list of tuples of int
        For each class, its level on each dimension, from 0. Empty under a logit or probit.
    parts : list of (int, tuple of int)
        The disjoint patterns, each as the number of its class and then, for each criterion, a
        position in its levels or `ANY`.
    is_complete : bool
        Whether the patterns' probabilities sum to 1. They do not if an empty choice set is left
        out.
    terms : dict
        Dimension -> the terms and indicators that it governs, in the order of `cells`.
    ruled : tuple of str
        The outcomes that a protocol is for unless it names its own: the choices and rankings, or
        without any, the binary and ordinal outcomes. The others take only its ``ignore=``.
    """

    names: list[str]
    rules: list[Rule]
    criteria: list[Criterion]
    cells: list[tuple[int, ...]]
    parts: list[tuple[int, tuple[int, ...]]]
    is_complete: bool = True
    terms: Mapping[Hashable, Sequence[str]] = {}
    ruled: tuple[str, ...] = ()

    def protocol(self, c: int, outcome: str) -> Protocol:
        """Give the protocol by which the class numbered `c` answers an outcome."""
        rule = self.rules[c]
        if not isinstance(rule, Protocol):
            return rule.get(outcome, Utility())
        ignored = rule.ignore if isinstance(rule, Utility) else ()
        return rule if outcome in self.ruled else Utility(ignore=ignored)

    def levels_of(self, c: int) -> dict[Hashable, str]:
        """Name the level of class c on each dimension, as in "time 2" or "time yes"."""
        if not self.cells:
            return {}
        is_binary = isinstance(self.criteria[0].spec, Binary)
        levels = zip(self.terms, self.cells[c], strict=True)
        return {x: f"{x} {('no', 'yes')[k] if is_binary else k + 1}" for x, k in levels}


def read_protocols(classes: object) -> dict[str, Rule]:
    """Read ``classes=`` (a number, a list of names or a dict) as name -> protocol."""
    if isinstance(classes, Integral) and not isinstance(classes, bool) and int(classes) > 0:
        _check_count(int(classes), "Use fewer.")
        classes = [f"class{k + 1}" for k in range(int(classes))]
    if isinstance(classes, list | tuple) and all(isinstance(name, str) for name in classes):
        classes = (
            dict.fromkeys(classes, Utility()) if len(set(classes)) == len(classes) else classes
        )
    if not isinstance(classes, Mapping) or not classes:
        raise SpecificationError(
            f"classes={described(classes)} must be a number of classes, a list of distinct "
            'names, or a dict like {"traders": hcm.Utility(), "drivers": hcm.Captive("car")}.'
        )
    for name, rule in classes.items():
        if not all(isinstance(x, Protocol) for x in _protocols_in(rule)):
            raise SpecificationError(
                f"classes[{show(name)}] is {described(rule)}. Give hcm.Utility(), Captive(...), "
                "Inertia(...), Lexicographic(...) or Uniform(), or a dict of them by outcome."
            )
    return {str(name): rule for name, rule in classes.items()}


def _protocols_in(rule: object) -> list[object]:
    return list(rule.values()) if isinstance(rule, Mapping) else [rule]


def _check_count(count: int, way_out: str) -> None:
    if count > MOST_CLASSES:
        raise SpecificationError(
            f"The model would sum over {count:,} classes or patterns of criteria, and the limit is "
            f"{MOST_CLASSES}. {way_out}"
        )


def list_classes(spec: ClassSpec, alternatives: Sequence[Hashable]) -> Classes:
    """List the classes of a model.

    `alternatives` has the names of a choice's alternatives. Only `ChoiceSets` uses them, and its
    criteria must already be a dict by those names.
    """
    membership = spec.membership
    if isinstance(membership, LogitMembership):
        return _classes_by_choice(membership, spec.protocols or {})
    assert isinstance(membership, Criteria)
    if isinstance(membership, OrdinalCriteria):
        criteria, dimensions = _ordinal_criteria(membership)
    else:
        assert isinstance(membership, BinaryCriteria | ChoiceSets)
        criteria, dimensions = _binary_criteria(membership)
    _check_count(
        math.prod(sum(map(len, levels)) for levels in dimensions),
        "Give fewer criteria or levels. In ChoiceSets, an alternative without a criterion is "
        "always considered, and 7 with one are the most.",
    )
    cells = list(product(*(range(len(levels)) for levels in dimensions)))
    is_complete = not (isinstance(membership, ChoiceSets) and len(dimensions) == len(alternatives))
    cells = cells if is_complete else cells[1:]  # the first is the empty choice set
    protocols = spec.protocols or dict(_default_class(membership, x, alternatives) for x in cells)
    if len(protocols) != len(cells):
        raise SpecificationError(
            f"classes has {len(protocols)} entries, but {listing(membership.criteria)} make "
            f"{len(cells)} cells. Give one for each, the last criterion varying fastest, or "
            "leave classes= out."
        )
    # A pattern of a class joins one pattern of its level from each dimension.
    parts = [
        (c, sum(patterns, ()))
        for c, cell in enumerate(cells)
        for patterns in product(*(x[level] for x, level in zip(dimensions, cell, strict=True)))
    ]
    terms = {x: (membership.terms or {}).get(x, ()) for x in membership.criteria}
    return Classes([*protocols], [*protocols.values()], criteria, cells, parts, is_complete, terms)


def _agent_effects(membership: Membership) -> dict[str, str]:
    """Give the ``random=`` of a criterion: a random constant, if there are agent effects."""
    return {"Intercept": "normal"} if membership.agent_effects else {}


def _classes_by_choice(membership: LogitMembership, protocols: Mapping[str, Rule]) -> Classes:
    """List the classes of a logit or probit membership, whose one criterion is a choice."""
    names, given = list(protocols), membership.formula
    formulas = given if isinstance(given, Mapping) else dict.fromkeys(names[1:], given)
    for name in (name for name in formulas if name not in names):
        raise SpecificationError(
            f"membership names {show(name)}, which is no class. {suggest(name, names)}"
        )
    correlated = membership.agent_effects == "correlated"
    choice = Choice(MEMBERSHIP, random=_agent_effects(membership), correlated=correlated)
    if isinstance(membership, ProbitMembership):
        choice = replace(choice, kernel="probit", covariance=membership.covariance)
    criterion = Criterion(choice, tuple(map(formulas.get, names)), tuple(names))
    criteria = [criterion] if len(names) > 1 else []
    parts = [(c, (c,) * len(criteria)) for c in range(len(names))]
    return Classes(names, [*protocols.values()], criteria, [], parts)


# For each dimension and each of its levels, the patterns of its criteria that give that level.
_Dimensions = list[list[list[tuple[int, ...]]]]


def _ordinal_criteria(membership: OrdinalCriteria) -> tuple[list[Criterion], _Dimensions]:
    """Make one ordinal criterion for each dimension, whose value is the dimension's level."""
    assert isinstance(membership.levels, Mapping)
    criteria = []
    for name, formula in membership.criteria.items():
        spec = Ordinal(
            f"{MEMBERSHIP}_{name}", link=membership.link, random=_agent_effects(membership)
        )
        levels = tuple(range(1, 1 + membership.levels[name]))
        criteria.append(Criterion(spec, (formula,), levels, name))
    return criteria, [[[(k,)] for k in range(len(x.levels))] for x in criteria]


def _binary_criteria(
    membership: BinaryCriteria | ChoiceSets,
) -> tuple[list[Criterion], _Dimensions]:
    """Make the binary criteria, and the patterns that give each dimension a no and a yes."""
    criteria, dimensions = [], []
    # The level that needs all the criteria to agree: yes (1) under "all", and no (0) under "any".
    agreed = int(membership.rule == "all")
    for name, given in membership.criteria.items():
        count = len(formulas := as_tuple(given))
        for k, formula in enumerate(formulas):
            label = f"{MEMBERSHIP}_{name}" + (f"_{k + 1}" if count > 1 else "")
            spec = Binary(label, link=membership.link, random=_agent_effects(membership))
            criteria.append(Criterion(spec, (formula,), (0, 1), name))
        # The other level comes about in one way for each criterion that can be the first to differ.
        others = [(agreed,) * k + (1 - agreed,) + (ANY,) * (count - k - 1) for k in range(count)]
        unanimous = [(agreed,) * count]
        dimensions.append([others, unanimous] if agreed else [unanimous, others])
    return criteria, dimensions


def _default_class(
    membership: Criteria, cell: Sequence[int], alternatives: Sequence[Hashable]
) -> tuple[str, Rule]:
    """Give the name and the protocol of the class that has the levels `cell` on the dimensions."""
    levels = dict(zip(membership.criteria, cell, strict=True))
    if isinstance(membership, OrdinalCriteria):
        return ", ".join(f"{name} {level + 1}" for name, level in levels.items()), Utility()
    if isinstance(membership, BinaryCriteria):
        terms = membership.terms or {}
        attended = [str(name) for name, level in levels.items() if level]
        ignored = [x for name, level in levels.items() if not level for x in terms[name]]
        return " + ".join(attended) or "none", Utility(ignore=ignored)
    considered = [x for x in alternatives if levels.get(x, 1)]
    return " + ".join(map(str, considered)), Utility(alternatives=considered)
