"""Sum the outcomes over latent classes, and keep an observed variable for each.

A unit (a person, or a task) has one class for all its answers. Their joint probability is written
by the chain rule, as p(first outcome) p(second | first) and so on. Each factor is a mixture over
the classes, with their probabilities given the earlier outcomes. So the log-densities add up to the
likelihood, and draws keep a unit in one class though no class is ever a variable.

Within an outcome, a unit's log-density is divided equally among its answers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Ints
from hcm_pymc.core.latent_class.copies import Variant, copy_for, rule_model
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.conditional import Conditional
from hcm_pymc.distributions.tails import LOG_ZERO, log_sum_exp
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.generative.membership import add_membership
from hcm_pymc.graphs.generative.observed import Observed
from hcm_pymc.graphs.generative.priorities import priorities
from hcm_pymc.graphs.tastes import add_tastes

# A rule without utility is a logit on this many times its priorities, which only ties leave open.
_DECISIVE = 1e3
_SMALLEST = 1e-300


class ClassMixture:
    """Adds the outcomes that depend on the class, one after another."""

    def __init__(
        self,
        graph: Graph,
        core: LatentClassCore,
        latents: Mapping[str, TensorVariable],
        observed: Mapping[str, Observed],
    ) -> None:
        assert core.design.class_units
        self._graph, self._core, self._latents = graph, core, latents
        self._class_units = core.design.class_units
        dependent = [x for x in core.outcomes if x.name in core.sharing.variants]
        self._observed = {x.name: observed[x.name] for x in dependent}
        self._units = graph.data.dim(core.criteria[0].equation if core.criteria else None)
        self._unit_of = {x.name: self._units_of(x) for x in dependent}
        self._priorities = {name: priorities(graph, x) for name, x in self._observed.items()}
        if len(core.classes.names) > 1:
            shares = add_membership(graph, core, latents, self._units, self._possible())
            # The (units, classes) logs, up to a constant, given the outcomes that have been added.
            self._log_odds = pt.switch(shares > 0, pt.log(pt.maximum(shares, _SMALLEST)), LOG_ZERO)

    def __contains__(self, name: str) -> bool:
        return name in self._observed

    def _units_of(self, outcome: OutcomeModel) -> TensorVariable:
        """Give the unit of each of an outcome's observations."""
        data, dim = self._graph.data, self._graph.data.dim(outcome.equation)
        if dim == self._units:
            return pt.arange(data.length(dim))
        if self._units == data.persons:
            return data.person_of(outcome.equation)
        return data.add(f"{outcome.name}_class_unit", self._class_units.of[outcome.name], dim)

    def _possible(self) -> TensorVariable | None:
        """Flag, as (units, classes), where a class has something to choose in all of the tasks."""
        data, counts = self._graph.data, []
        for name, each in self._priorities.items():
            available = data.available(self._observed[name].outcome.equation)
            if available is None or all(x is None for x in each):
                continue
            offered = (available if x is None else available & (x > 0) for x in each)
            is_stuck = pt.stack([~x.any(axis=1) for x in offered], axis=1).astype("float64")
            zeros = pt.zeros((data.length(self._units), len(each)))
            counts.append(zeros[self._unit_of[name]].inc(is_stuck))
        return pt.eq(sum(counts), 0) if counts else None

    def add(self, name: str) -> None:
        """Add an outcome's observed variable, and condition the classes on it."""
        observed, variants = self._observed[name], self._core.sharing.variants[name]
        parts = self._parts(observed, variants)
        if len(parts) == 1:
            observed.add(parts[0])
            return
        parts = [observed.of_answers(x) for x in parts]
        part_of_class = np.zeros(len(self._core.classes.names), dtype=int)
        for k, variant in enumerate(variants):
            part_of_class[variant.classes] = k
        given = {"log_odds": self._log_odds, "unit": observed.by_answer(self._unit_of[name])}
        weighted = {} if (weights := observed.weights()) is None else {"weights": weights}
        logp, random = partial(_logp, part_of_class), partial(_random, part_of_class)
        node = observed.add_combined("ClassMixture", parts, logp, random, **given, **weighted)
        self._log_odds = _given_answers(part_of_class, node, [x.dist() for x in parts], **given)

    def _parts(self, observed: Observed, variants: Sequence[Variant]) -> list[Conditional]:
        """Give the distribution of an outcome in each group of classes that answer it alike."""
        graph, equation, latents = self._graph, observed.outcome.equation, self._latents
        copies = {x.name: outcome_model(copy_for(equation, x)) for x in variants if x.name}
        tastes, parts = add_tastes(graph, equation.name, list(copies.values()), latents), []
        for variant in variants:
            priority = self._priorities[equation.name][variant.classes[0]]
            if variant.name:
                copy = copies[variant.name]
                index = graph.named(copy, graph.index(copy, latents, tastes[copy.name]))
                given = graph.given(copy, index, latents)
                if priority is not None and equation.index.width > 1:
                    given = replace(given, considered=priority > 0)
                parts.append(copy.distribution(given))
                continue
            rule = rule_model(equation)
            index = pt.zeros((graph.data.length(graph.data.dim(equation)), rule.index.width))
            index += 0.0 if priority is None else _DECISIVE * priority
            parts.append(rule.distribution(graph.given(observed.outcome, index, latents)))
        return parts


def _given_answers(
    part_of_class: Ints,
    value: TensorVariable,
    parts: Sequence[TensorVariable],
    log_odds: TensorVariable,
    unit: TensorVariable,
) -> TensorVariable:
    """Add the log-probabilities of each unit's answers to its (units, classes) log odds."""
    each = [pt.maximum(pm.logp(x, value, warn_rvs=False), LOG_ZERO) for x in parts]
    return log_odds[unit].inc(pt.stack(each, axis=1)[:, part_of_class])


def _logp(
    part_of_class: Ints,
    value: TensorVariable,
    *parts: TensorVariable,
    log_odds: TensorVariable,
    unit: TensorVariable,
    weights: TensorVariable | float = 1.0,
) -> TensorVariable:
    """Give each answer its share of the log-probability of its unit's answers."""
    joint = log_sum_exp(_given_answers(part_of_class, value, parts, log_odds, unit))
    total = pt.switch(joint > LOG_ZERO / 2, joint - log_sum_exp(log_odds), -np.inf)
    # These are ones. PyTensor 2 cannot add a single number at several positions under JAX.
    answers = pt.zeros(log_odds.shape[:1])[unit].inc((unit >= 0).astype("float64"))
    return weights * total[unit] / answers[unit]


def _random(
    part_of_class: Ints,
    *parts: TensorVariable,
    log_odds: TensorVariable,
    unit: TensorVariable,
    weights: TensorVariable | None = None,
) -> TensorVariable:
    """Draw a class for each unit, and give each answer the draw of that class."""
    part = pt.as_tensor(part_of_class)[pm.Gumbel.dist(log_odds, 1.0).argmax(axis=1)][unit]
    drawn = parts[0]
    for k, other in enumerate(parts[1:], 1):
        drawn = pt.switch(pt.shape_padright(pt.eq(part, k), other.ndim - 1), other, drawn)
    return drawn
