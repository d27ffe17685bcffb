"""The classes of a model, and the values of the criteria that make each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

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
from hcm_pymc.spec.outcomes import Binary, Ordinal, Outcome, as_tuple
from hcm_pymc.spec.protocols import Protocol, Utility

MEMBERSHIP = "membership"
MOST_CLASSES = 128
ANY = -1  # the value of a criterion that does not matter

Rule = Protocol | Mapping[str, Protocol]  # for all outcomes, or by their names


@dataclass(frozen=True)
class ClassSpec:
    """What the analyst wrote. Without `protocols`, the criteria make the classes."""

    protocols: Mapping[str, Rule] | None
    membership: Membership
    shared: tuple[str, ...] = ()
    per_task: bool = False


class Criterion(NamedTuple):
    """An unobserved outcome. `formulas` has one for each of its indices."""

    spec: Outcome
    formulas: tuple[str | None, ...]
    levels: tuple[Any, ...]
    dimension: Any = None


class Classes(NamedTuple):
    """All the classes.

    Attributes
    ----------
    cells : list
        The level of each class on each dimension, if criteria make them.
    parts : list of (class, values)
        The disjoint patterns of the criteria's values that make up each class.
    is_complete : bool
        Whether the parts hold every pattern.
    """

    names: list[str]
    rules: list[Rule]
    criteria: list[Criterion]
    cells: list[tuple[int, ...]]
    parts: list[tuple[int, tuple[int, ...]]]
    is_complete: bool = True

    def protocol(self, c: int, outcome: str) -> Protocol:
        """Give how a class answers one outcome."""
        rule = self.rules[c]
        return rule if isinstance(rule, Protocol) else rule.get(outcome, Utility())


def read_protocols(classes: Any) -> dict[str, Rule]:
    """Read a number of classes, their names, or a dict of their protocols."""
    if isinstance(classes, Integral) and not isinstance(classes, bool) and int(classes) > 0:
        _check_count(int(classes), "Use fewer.")
        classes = [f"class{k + 1}" for k in range(int(classes))]
    if isinstance(classes, list | tuple) and all(isinstance(name, str) for name in classes):
        classes = (
            dict.fromkeys(classes, Utility()) if len(set(classes)) == len(classes) else classes
        )
    if not isinstance(classes, Mapping) or not classes:
        raise SpecificationError(
            f"classes={classes!r} must be a number of classes, a list of distinct names, or a dict "
            'like {"traders": hcm.Utility(), "drivers": hcm.Captive("car")}.'
        )
    for name, rule in classes.items():
        if not all(isinstance(x, Protocol) for x in _values(rule)):
            raise SpecificationError(
                f"classes[{show(name)}] is {rule!r}. Give hcm.Utility(), Captive(...), "
                "Inertia(...), Lexicographic(...) or Uniform(), or a dict of them by outcome."
            )
    return {str(name): rule for name, rule in classes.items()}


def _values(rule: Any) -> list[Any]:
    return list(rule.values()) if isinstance(rule, Mapping) else [rule]


def _check_count(count: int, way_out: str) -> None:
    if count > MOST_CLASSES:
        raise SpecificationError(
            f"The model would sum over {count:,} classes or patterns of criteria, and the limit is "
            f"{MOST_CLASSES}. {way_out}"
        )


def list_classes(spec: ClassSpec, alternatives: Sequence[Any]) -> Classes:
    """List the classes, given the alternatives for a `ChoiceSets` whose criteria are by name."""
    membership = spec.membership
    if isinstance(membership, LogitMembership):
        return _categorical(membership, spec.protocols or {})
    assert isinstance(membership, Criteria)
    is_ordinal = isinstance(membership, OrdinalCriteria)
    criteria, dimensions = _ordinal(membership) if is_ordinal else _binary(membership)
    _check_count(
        math.prod(sum(map(len, levels)) for levels in dimensions),
        "Give fewer criteria or levels. In ChoiceSets, an alternative without a criterion is "
        "always considered, and 7 with one are the most.",
    )
    cells = list(product(*(range(len(levels)) for levels in dimensions)))
    is_complete = not (isinstance(membership, ChoiceSets) and len(dimensions) == len(alternatives))
    cells = cells if is_complete else cells[1:]
    protocols = spec.protocols or dict(_of_cell(membership, x, alternatives) for x in cells)
    if len(protocols) != len(cells):
        raise SpecificationError(
            f"classes has {len(protocols)} entries, but {listing(membership.criteria)} make "
            f"{len(cells)} cells. Give one for each, the last criterion varying fastest, or "
            "leave classes= out."
        )
    parts = [
        (c, sum(patterns, ()))
        for c, cell in enumerate(cells)
        for patterns in product(*(x[level] for x, level in zip(dimensions, cell, strict=True)))
    ]
    return Classes([*protocols], [*protocols.values()], criteria, cells, parts, is_complete)


def _random(membership: Membership) -> dict[str, str]:
    return {"Intercept": "normal"} if membership.agent_effects else {}


def _categorical(membership: LogitMembership, protocols: Mapping[str, Rule]) -> Classes:
    names, given = list(protocols), membership.formula
    formulas = given if isinstance(given, Mapping) else dict.fromkeys(names[1:], given)
    for name in (name for name in formulas if name not in names):
        raise SpecificationError(
            f"membership names {show(name)}, which is no class. {suggest(name, names)}"
        )
    errors: dict[str, Any] = {}
    if isinstance(membership, ProbitMembership):
        errors = {"kernel": "probit", "covariance": membership.covariance}
    choice = Choice(MEMBERSHIP, random=_random(membership), **errors)
    criteria = [Criterion(choice, tuple(map(formulas.get, names)), tuple(names))] * (len(names) > 1)
    parts = [(c, (c,) * len(criteria)) for c in range(len(names))]
    return Classes(names, [*protocols.values()], criteria, [], parts)


# For each dimension and each of its levels, the patterns of its criteria that give that level.
_Dimensions = list[list[list[tuple[int, ...]]]]


def _ordinal(membership: Any) -> tuple[list[Criterion], _Dimensions]:
    criteria = []
    for name, formula in membership.criteria.items():
        spec = Ordinal(f"{MEMBERSHIP}_{name}", link=membership.link, random=_random(membership))
        levels = tuple(range(1, 1 + membership.levels[name]))
        criteria.append(Criterion(spec, (formula,), levels, name))
    return criteria, [[[(k,)] for k in range(len(x.levels))] for x in criteria]


def _binary(membership: Any) -> tuple[list[Criterion], _Dimensions]:
    criteria, dimensions, met = [], [], int(membership.rule == "all")
    for name, given in membership.criteria.items():
        count = len(formulas := as_tuple(given))
        for k, formula in enumerate(formulas):
            label = f"{MEMBERSHIP}_{name}" + (f"_{k + 1}" if count > 1 else "")
            spec = Binary(label, link=membership.link, random=_random(membership))
            criteria.append(Criterion(spec, (formula,), (0, 1), name))
        # The other level comes about in one way for each criterion that can be the first to differ.
        others = [(met,) * k + (1 - met,) + (ANY,) * (count - k - 1) for k in range(count)]
        dimensions.append([others, [(met,) * count]][:: 1 if met else -1])
    return criteria, dimensions


def _of_cell(membership: Any, cell: Sequence[int], alternatives: Sequence[Any]) -> tuple[str, Rule]:
    levels = dict(zip(membership.criteria, cell, strict=True))
    if isinstance(membership, OrdinalCriteria):
        return ", ".join(f"{name} {level + 1}" for name, level in levels.items()), Utility()
    if isinstance(membership, BinaryCriteria):
        terms: Any = membership.terms
        heeded = [str(name) for name, level in levels.items() if level]
        ignored = [x for name, level in levels.items() if not level for x in terms[name]]
        return " + ".join(heeded) or "none", Utility(ignore=ignored)
    considered = [x for x in alternatives if levels.get(x, 1)]
    return " + ".join(map(str, considered)), Utility(alternatives=considered)
