"""The core of a model with latent classes, which `hcm_pymc.LatentClass` makes.

Given the latents, the likelihood of a unit is the sum over classes of the class's probability times
the probability of the unit's answers in that class. The classes are always summed out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.formula_parameters.blocks import FormulaParameters
from hcm_pymc.core.identification.arbitrary import linear_at
from hcm_pymc.core.identification.nonlinear import check_in_membership
from hcm_pymc.core.identification.pools import check_repeated
from hcm_pymc.core.latent_class.blocks import membership_blocks
from hcm_pymc.core.latent_class.checks import (
    check_criterion,
    check_indicators,
    check_possible,
    check_tastes,
    warn_of_shared_indicators,
)
from hcm_pymc.core.latent_class.class_outcomes import ClassOutcomes, priority_of
from hcm_pymc.core.latent_class.copies import copy_for, rule_model
from hcm_pymc.core.latent_class.relabelling import Relabelling
from hcm_pymc.core.latent_class.sharing import Sharing
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.over_new_effects import OverNewEffects
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.likelihoods.sampled.augmented import Augmented
from hcm_pymc.core.likelihoods.selection import choose
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.pools import parameter_set
from hcm_pymc.core.term_blocks import term_blocks
from hcm_pymc.design.design import Design
from hcm_pymc.design.tables.table import Data
from hcm_pymc.spec.model import ModelSpec, Options

# A difference of utilities that no error overturns.
_DECISIVE = 1e8


class LatentClassCore(ModelCore):
    """A model with latent classes.

    Its `design` and `outcomes` are those of the pooled model, with one equation for each outcome.
    Its `parameters` and `likelihood` are those of all the classes.

    Attributes
    ----------
    class_spec : ClassSpec
        What the analyst wrote about the classes.
    classes : Classes
        Their names, protocols and criteria.
    criteria : list of OutcomeModel
        The model of each criterion of membership.
    criteria_labels : set of str
        The labels of their parameters, without the correlations of their errors.
    sharing : Sharing
        Which parameters each class has.
    pooled : ModelCore
        The model without classes, which serves the checks of identification and the starts.
    """

    def __init__(self, spec: ModelSpec, data: Data) -> None:
        assert spec.classes
        self.class_spec = spec.classes
        super().__init__(spec, data)
        self.check_answers(self.design)

    def check_answers(self, design: Design) -> None:
        """Refuse answers that no class can give."""
        assert design.class_units
        by_class = self._class_outcomes(
            design, [outcome_model(x) for x in design.equations.values()]
        )
        check_possible(design.class_units, by_class.class_sum, design.persons.ids.tolist())

    def make_parameters(self) -> ParameterSet:
        """Make the parameters of the latents, of each class's outcomes and of membership.

        This also sets `classes`, `sharing`, `criteria` and `criteria_labels`.
        """
        class_units, reader, spec = self.design.class_units, self.designer.classes, self.class_spec
        assert class_units and reader
        check_tastes(self.outcomes)
        check_indicators(reader.class_indicators, spec.per_task)
        means = self.latent_means()
        self._pooled_blocks = blocks = {x.name: x.blocks(means) for x in self.outcomes}
        self.markers.rescale((x for own in blocks.values() for x in own), self.outcomes)
        self.formula_parameters.rescale((x for own in blocks.values() for x in own), means)
        dependent = [x for x in self.outcomes if x.name in class_units.of]
        dependent.sort(key=lambda x: x.name in reader.class_indicators)
        self.sharing = Sharing(spec, reader, dependent, blocks)
        self.classes = reader.classes._replace(rules=self.sharing.rules)
        warn_of_shared_indicators(spec.shared, reader.class_indicators, blocks)
        self.criteria = [outcome_model(equation) for equation in class_units.criteria]
        correlated = getattr(spec.membership, "correlated", False)
        membership, aliases = membership_blocks(self.criteria, means, correlated)
        self.criteria_labels = {x for block in membership[:-1] for x in block.labels}
        every = self.latent_blocks()
        self.markers.rescale(every + membership, self.criteria)
        self.formula_parameters.rescale(every + membership, means)
        every += [block for own in (blocks | self.sharing.blocks).values() for block in own]
        every += membership + self.own_blocks(every + membership)
        parameters = parameter_set(
            every, self.markers.fixing(self.spec.options), self.sharing.aliases | aliases
        )
        # The sign of an sd matters if its error is shared with other classes or tastes.
        if spec.per_task or any(x.spec.correlated for x in self.outcomes):
            parameters.signless = set()
        return parameters

    def check_identification(self) -> list[str]:
        """Check membership, make `pooled` to check the rest, and give any separating labels."""
        linear = linear_at(self.design, self.parameters).class_units
        for criterion in map(outcome_model, linear.criteria if linear else ()):
            check_criterion(criterion, self.parameters)
            units = criterion.equation.units
            check_repeated(criterion.pools, np.arange(len(units)), self.parameters.free, units.noun)
        spec = replace(self.spec, classes=None, options=self._pooled_options())
        self.pooled = ModelCore(spec, self.designer)
        check_in_membership(self.design, self.parameters, self.pooled.parameters.labels)
        return [x for label in self.pooled.separated for x in self.copies(label)]

    def copies(self, label: str) -> list[str]:
        """Give the labels that a parameter of the pooled model has in the classes."""
        return list(dict.fromkeys(x for own in self.sharing.labels if (x := own.get(label, label))))

    def copies_of(self, name: str) -> list[str]:
        """Give the names of an outcome's variants, or else the name itself."""
        variants = self.sharing.variants.get(name)
        return [name] if variants is None else [x.name for x in variants if x.name]

    def _pooled_options(self) -> Options:
        """Give the pooled model's options: fix what all classes fix or lack, and keep ties."""
        parameters, fixed, pooled_label = self.parameters, dict[str, float](), dict[str, str]()
        pooled_blocks = (block for blocks in self._pooled_blocks.values() for block in blocks)
        spec = replace(self.spec, classes=None)
        of_terms = FormulaParameters(spec, self.design, self.outcomes, {}).blocks()
        of_terms += term_blocks(spec, self.design)
        for block in (*self.latent_blocks(), *pooled_blocks, *of_terms):
            for label in block.labels:
                values = [parameters.fixed.get(x) for x in self.copies(label)]
                # Constrained parameters, such as cut points, are fixed only if the classes agree.
                if None not in values and (type(block) is Block or len(set(values)) == 1):
                    fixed[label] = parameters.fixed[self.copies(label)[0]] if values else 0.0
                pooled_label |= dict.fromkeys(self.copies(label), label)
        groups = (
            {pooled_label[x] for x in group if x in pooled_label} - set(fixed)
            for group in parameters.group.values()
        )
        tied = [sorted(group) for group in groups if len(group) > 1]
        options = self.spec.options
        starts = {k: x for k, x in options.starts.items() if k in pooled_label}
        bounds = {k: x for k, x in (options.bounds or {}).items() if k in starts}
        return Options(
            options.person,
            options.weights,
            fixed=fixed,
            tied=tied,
            parameters=starts,
            bounds=bounds,
        )

    @cached_property
    def relabelling(self) -> Relabelling:
        """The symmetries of the classes."""
        membership, labels = self.class_spec.membership, self.sharing.labels
        return Relabelling(membership, self.classes, labels, self.criteria, self.parameters)

    def _class_outcomes(self, design: Design, outcomes: Sequence[OutcomeModel]) -> ClassOutcomes:
        """Rewrite the pooled model's outcomes, on a design, as those of all the classes."""
        return ClassOutcomes(self.class_spec, self.classes, self.sharing.variants, design, outcomes)

    def make_likelihood(
        self, design: Design, outcomes: Sequence[OutcomeModel], spec: ModelSpec
    ) -> Likelihood:
        """Make the likelihood summed over classes, or the plain one for a design without units."""
        if design.class_units is None:
            return super().make_likelihood(design, outcomes, spec)
        by_class = self._class_outcomes(design, outcomes)
        return choose(by_class.design, by_class.outcomes, self.parameters, spec, by_class.class_sum)

    def augmented_of(self, design: Design) -> Augmented:
        """Make the likelihood given the latents. The classes are still summed out."""
        by_class = self._class_outcomes(
            design, [outcome_model(x) for x in design.equations.values()]
        )
        expansion = Expansion(
            by_class.design,
            by_class.outcomes,
            self.parameters,
            self.spec,
            "generative",
            by_class.class_sum,
        )
        return Augmented(expansion, self.spec.options.mvncd)

    def class_probabilities(self, design: Design, points: Array, answered: bool) -> Iterator[Array]:
        """Give the (units, classes) probabilities at each row of `points`.

        They are conditional on the design's answers if `answered`, and otherwise the prior ones.
        """
        design = design if answered else replace(design, equations={})
        likelihood = self.likelihood_of(design, kind="auto").adapted_to(points.mean(axis=0))
        if isinstance(likelihood, OverNewEffects):
            assert isinstance(likelihood.given, QuadratureLikelihood) and design.class_units
            given, person = likelihood.given.class_probabilities, design.class_units.person
            return (likelihood.posterior_mean(x, given, person) for x in points)
        assert isinstance(likelihood, QuadratureLikelihood)
        return map(likelihood.class_probabilities, points)

    def class_shares(self, points: Array) -> Array:
        """Give the (points, classes) weighted means over units of the prior class probabilities."""
        assert self.design.class_units
        weights = self.design.weights[self.design.class_units.person]
        each = self.class_probabilities(self.design, points, answered=False)
        return np.array([weights @ x / weights.sum() for x in each])

    def ordered(self, point: Array) -> Array:
        """Put the classes of a point in their conventional order; see `Relabelling.ordered`."""
        sizes = self.class_shares(point[None])[0] if self.relabelling.groups else np.zeros(0)
        return self.relabelling.ordered(point, sizes)

    def aligned(self, draws: Array, point: Array) -> Array:
        """Relabel the classes in each of (..., parameters) draws to match those of a point."""
        return self.relabelling.aligned(draws, point)

    @cached_property
    def _unanswered(self) -> Augmented:
        """The likelihood with all answers missing, which gives membership given the latents."""
        blank = {name: np.nan * x.answers for name, x in self.design.equations.items()}
        return self.augmented_of(self.answered_with(blank))

    def simulate(
        self, parameters: Array, rng: np.random.Generator, errors: Array | None = None
    ) -> dict[str, Array]:
        """Draw the errors unless given, then each unit's class, then the answers by outcome.

        `errors` has (persons, errors) standard normals, in the order of the names of the augmented
        likelihood. A missing answer stays missing.
        """
        assert self.design.class_units
        names, parameter_set = self._unanswered.names, self.parameters
        if errors is None:
            errors = rng.standard_normal((len(self.design.weights), len(names)))
        cumulative = self._unanswered.class_probabilities(parameters, errors).cumsum(axis=1)
        # The class of each unit, by inverting its cumulative probabilities.
        uniform = rng.random((len(cumulative), 1))
        class_of_unit = (cumulative < cumulative[:, -1:] * uniform).sum(axis=1)
        values, fixed = parameter_set.values(parameters), parameter_set.named(parameter_set.fixed)
        latents, answers = self.structure.latents(values, errors.T[: self.structure.size]), {}

        def index_of(outcome: OutcomeModel) -> Array:
            spread = outcome.tastes.spread(values, fixed, True)
            normals = errors.T[[names.index(x) for x in spread.names]]
            departures = outcome.tastes.departures(spread, normals) | outcome.tastes.draw_within(
                rng
            )
            return outcome.index_at(values, latents, departures)

        for outcome in self.outcomes:
            name, equation = outcome.name, outcome.equation
            answered = np.isin(np.arange(len(equation.person)), equation.answered)
            answers[name] = np.full(equation.answers.shape, np.nan)
            if name not in self.sharing.variants:
                answers[name][answered] = outcome.simulate(index_of(outcome), values, latents, rng)[
                    answered
                ]
            for variant in self.sharing.variants.get(name, ()):
                class_unit = self.design.class_units.of[name]
                members = answered & np.isin(class_of_unit[class_unit], variant.classes)
                priority = priority_of(self.design.class_units, outcome, variant)
                priority = np.ones(1) if priority is None else priority
                if variant.name:
                    copy = outcome_model(copy_for(equation, variant))
                    index = index_of(copy)
                else:
                    copy, index = rule_model(equation), _DECISIVE * priority
                index = np.where(priority > 0, index, -_DECISIVE)
                answers[name][members] = copy.simulate(index, values, latents, rng)[members]
        return answers
