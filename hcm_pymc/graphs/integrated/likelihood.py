"""Each person's log-likelihood in the integrated form, and which models have that form.

The answers that depend on latents or random coefficients must be jointly normal, at least within a
latent class. Any other answer, such as a logit choice without them, is a factor of its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Ints
from hcm_pymc.core.latent_class.class_outcomes import ClassOutcomes
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.gaussian.ties import set_apart, split
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.design import Design
from hcm_pymc.distributions.tails import LOG_ZERO, log_sum_exp
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.integrated.cases import case_logs, unscaled
from hcm_pymc.graphs.integrated.indices import Indices

# Some observations of an outcome, and the case that each belongs to.
Selection = tuple[Ints, Ints]


def _is_certain(outcome: OutcomeModel, fixed: Mapping[str, float]) -> bool:
    """Tell whether an outcome is among `Integral.certain`."""
    tastes = outcome.tastes
    spreads = *tastes.sd.values(), *tastes.within.values()
    is_plain = all(x.distribution == "normal" and not x.mean for x in tastes.all)
    return not (is_plain or outcome.equation.latents) and all(fixed.get(x) == 0 for x in spreads)


class Integral:
    """The outcomes of a model, with those of all classes, and the latents that enter each.

    Attributes
    ----------
    outcomes : list of OutcomeModel
    class_sum : ClassSum or None
    expansion : Expansion
        It has the outcomes without their scales, and those among `certain` without their tastes.
    certain : set of str
        The outcomes without latents whose tastes are not plainly normal, but have all their
        spreads fixed at 0. They have nothing to integrate.
    normal, with_latents : set of str
        The outcomes whose errors are normal, and those that depend on anything to integrate.
    """

    def __init__(self, core: ModelCore) -> None:
        design, self.outcomes, self.class_sum = core.design, core.outcomes, None
        if isinstance(core, LatentClassCore):
            variants = core.sharing.variants
            own = ClassOutcomes(core.class_spec, core.classes, variants, design, core.outcomes)
            design, self.outcomes, self.class_sum = own.design, own.outcomes, own.class_sum
        design, fixed = unscaled(design), core.parameters.named(core.parameters.fixed)
        self.certain = {x.name for x in self.outcomes if _is_certain(x, fixed)}
        emptied = {x: replace(design.equations[x], tastes=()) for x in self.certain}
        self.design = replace(design, equations={**design.equations, **emptied})
        plain = [x.with_equation(self.design.equations[x.name]) for x in self.outcomes]
        self.expansion = Expansion(
            self.design, plain, core.parameters, core.spec, "full", self.class_sum
        )
        self.normal = {x.name for x in plain if x.is_normal}
        self.with_latents = {x.name for x in plain if self.expansion.count_features(x)}
        for group in self.expansion.correlated.groups:
            names = {x.name for x in group}
            self.with_latents |= names if names & self.with_latents else set()

    @cached_property
    def is_mixed_inside(self) -> bool:
        """Whether latents enter the sum over classes, so that each class needs its own integral."""
        return bool(self.class_sum and self.with_latents & self.class_sum.slot.keys())

    def obstacle(self, criteria: set[str]) -> str | None:
        """Say why the model needs quadrature, if it does. `criteria` are those of membership."""
        for outcome in (x for x in self.outcomes if x.name in self.with_latents - self.normal):
            name = outcome.equation.original_name or outcome.name
            return f"{show(name)} has latents or random coefficients, and no normal error"
        for outcome in (x for x in self.outcomes if x.log_scale and x.log_scale.index.latents):
            return (
                f"the scale of {show(outcome.equation.original_name or outcome.name)} has latents"
            )
        if self.expansion.nonlinearity:
            return self.expansion.nonlinearity
        if not self.class_sum or not self.is_mixed_inside:
            return None
        if np.bincount(self.class_sum.person).max() > 1:
            return "the class changes between tasks that share latents or random coefficients"
        if criteria & self.with_latents and (self.class_sum.log_fixed[1] == 0).any():
            return "membership has latents, and is divided among the classes that are possible"
        return None

    def selected(self, chosen: Mapping[str, Selection], person: Ints) -> Design:
        """Make the design of some cases, which belong to the given persons."""
        design, equations = self.design, {}
        for name, (observations, case) in chosen.items():
            equations[name] = replace(design.equations[name].taken(observations), person=case)
        latents = {name: x.taken(person) for name, x in design.latents.items()}
        persons = replace(design.persons, ids=design.persons.ids[person])
        return Design(persons, {}, latents, equations, np.ones(len(person)))


def check_integrable(core: ModelCore) -> None:
    """Refuse a model whose latents cannot be integrated out without quadrature."""
    criteria = (
        {x.name for x in core.design.class_units.criteria} if core.design.class_units else set()
    )
    if not core.spec.spatial and (obstacle := Integral(core).obstacle(criteria)):
        raise SpecificationError(
            f'form="integrated" needs answers that are jointly normal, but {obstacle}, so the '
            'model needs quadrature. Use form="fused", which has it, or form="generative", which '
            "samples the latents."
        )


class PersonLikelihood:
    """Builds the log-likelihood of each person, without weights.

    Attributes
    ----------
    outcomes : list of OutcomeModel
    means : dict
        The ``Deterministic`` of each outcome's index.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph, self._integral = graph, Integral(graph.core)
        self._persons = np.arange(len(graph.core.design.weights))
        integral, self.outcomes = self._integral, self._integral.outcomes
        self._indices = Indices(graph, integral.expansion, integral.outcomes, integral.certain)
        self.means = {x.name: self._indices[x.name].mean for x in integral.outcomes}

    def logs(self) -> TensorVariable:
        """Give the (persons,) log-likelihoods."""
        integral = self._integral
        inside = set(integral.class_sum.slot) if integral.class_sum else set()
        inside |= integral.with_latents if integral.is_mixed_inside else set()
        outside = {
            name: (np.arange(len(x.person)), x.person)
            for name, x in integral.design.equations.items()
            if name not in inside
        }
        total = self._of_cases(outside, self._persons)
        return total + self._over_classes() if integral.class_sum else total

    def _own(self, name: str, observations: Ints) -> Ints:
        """Give the model's own observations. A criterion repeats them for each of its values."""
        equation = self._integral.design.equations[name]
        return observations % len(self._graph.data.original(equation).person)

    def _of_cases(self, chosen: Mapping[str, Selection], person: Ints) -> TensorVariable:
        """Give the log-likelihood of some cases, which belong to the given persons."""
        integral = self._integral
        normal = {name: x for name, x in chosen.items() if name in integral.normal}
        observations = {name: self._own(name, x[0]) for name, x in normal.items()}
        total = self._of_normal(integral.selected(normal, person), observations)
        for outcome in (x for x in integral.outcomes if x.name in chosen.keys() - normal.keys()):
            observation, case = chosen[outcome.name]
            total = total[case].inc(self._of_answers(outcome)[observation])
        return total

    def _of_normal(self, cases: Design, observations: Mapping[str, Ints]) -> TensorVariable:
        """Give the log-likelihood of the cases' normal answers, with any ties summed out."""
        graph, expansion = self._graph, self._integral.expansion
        by_name = {x.name: x for x in expansion.outcomes}
        outcomes = [by_name[name].with_equation(x) for name, x in cases.equations.items()]
        is_pairwise = graph.core.spec.options.likelihood == "pairwise"
        if not set_apart(outcomes, is_pairwise):
            return case_logs(graph, self._indices, cases, observations, is_pairwise)
        are_dependent = bool(expansion.size or expansion.correlated.groups)
        parts = split(cases, outcomes, is_pairwise, are_dependent)
        total = case_logs(graph, self._indices, parts.rest, observations, is_pairwise)
        repeated = {name: observations[name][x] for name, x in parts.observations.items()}
        orders = case_logs(graph, self._indices, parts.orders, repeated)
        # The orders of each component, padded with any other that then counts as impossible.
        counts = np.bincount(parts.component)
        is_order = np.arange(counts.max()) < counts[:, None]
        table = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.max()) * is_order
        components = log_sum_exp(pt.switch(is_order, orders[table], LOG_ZERO))
        return total[parts.person].inc(parts.power * components)

    def _of_answers(self, outcome: OutcomeModel) -> TensorVariable:
        """Give the log-probability of each answer to an outcome without latents; 0 for none."""
        count, answered = len(outcome.equation.person), outcome.equation.answered
        index = self.means[outcome.name]
        if (rows := self._own(outcome.name, np.arange(count))).max() + 1 < count:
            index = index[rows]
        if not len(answered):
            return pt.zeros(count)
        distribution = outcome.distribution(self._graph.given(outcome, index)).taken(answered)
        return pt.zeros(count)[answered].set(pm.logp(distribution.dist(), outcome.observed))

    def _over_classes(self) -> TensorVariable:
        """Sum over the classes, as `ClassSum` describes, and give the logs by person."""
        integral, mix = self._integral, self._integral.class_sum
        assert mix
        (parts, slots), units, uses = mix.uses.shape, len(mix.person), mix.uses.toarray()
        mixed = integral.with_latents if integral.is_mixed_inside else set()
        odds = [name for name, x in mix.slot.items() if len(x) > 1]  # the indices of a logit
        apart = {
            name: (np.arange(x.shape[1]), x[0])
            for name, x in mix.slot.items()
            if name not in mixed and name not in odds
        }
        sums = self._of_cases(apart, np.tile(mix.person, slots))
        for name in odds:
            sums = sums[mix.slot[name].T].inc(self.means[name])
        sums = pt.maximum(sums.reshape((slots, units)), LOG_ZERO)
        fixed, in_divisor = np.maximum(mix.log_fixed, LOG_ZERO)
        terms = (uses[..., None] * sums).sum(axis=1) + fixed
        if mixed:
            # Each part of each person is a case. It has all the answers that depend on the latents.
            chosen, unit_of = {}, np.argsort(mix.person)
            for name, equation in integral.design.equations.items():
                if name in mixed and name in mix.slot:
                    slot, unit = np.divmod(mix.slot[name][0], units)
                    part, observation = np.nonzero(uses[:, slot])
                    chosen[name] = observation, part * units + unit[observation]
                elif name in mixed:
                    part, observation = np.indices((parts, len(equation.person))).reshape(2, -1)
                    chosen[name] = observation, part * units + unit_of[equation.person[observation]]
            terms += self._of_cases(chosen, np.tile(mix.person, parts)).reshape((parts, units))
        logs = log_sum_exp(terms, axis=0)
        if (is_divided := (in_divisor == 0).any(axis=0)).any():
            criteria = (uses[:, : mix.criteria, None] * sums[: mix.criteria]).sum(axis=1)
            logs -= log_sum_exp(criteria + in_divisor * is_divided, axis=0) * is_divided
        return pt.zeros(len(self._persons))[mix.person].inc(logs)
