"""A model with latent classes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.latent_class.blocks import membership_blocks
from hcm_pymc.core.latent_class.checks import (
    check_criterion,
    check_indicators,
    check_possible,
    check_tastes,
)
from hcm_pymc.core.latent_class.class_outcomes import Flat, copy_for
from hcm_pymc.core.latent_class.sharing import Sharing, Variant
from hcm_pymc.core.latent_class.relabelling import Relabelling
from hcm_pymc.core.model import Graph
from hcm_pymc.core.likelihoods.selection import choose
from hcm_pymc.core.likelihoods.sampled.augmented import Augmented
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.logit import LogitChoiceModel, RankingModel
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.spec.model import ModelSpec, Options

# A difference of utilities that no error overturns.
_DECISIVE = 1e8


class ClassGraph(Graph):
    """Its `design` and `outcomes` are those of the model without classes, which is `pooled`."""

    def __init__(self, spec: ModelSpec, data: Any) -> None:
        assert spec.classes
        self.class_spec = spec.classes
        super().__init__(spec, data)
        self.check_answers(self.design)

    def check_answers(self, design: Design) -> None:
        """Refuse answers that no class can give."""
        assert design.sites
        flat = self._flat(design, [outcome_model(x) for x in design.equations.values()])
        check_possible(design.sites, flat.mixing, design.persons.ids.tolist())

    def _parameters(self) -> Parameters:
        sites, reader, spec = self.design.sites, self.designer.classes, self.class_spec
        assert sites and reader
        check_tastes(self.outcomes)
        check_indicators(reader.class_indicators, spec.per_task)
        self.classes, means = reader.classes, self.structure.means()
        self._alone = blocks = {x.name: x.blocks(means) for x in self.outcomes}
        dependent = [x for x in self.outcomes if x.name in sites.of]
        dependent.sort(key=lambda x: x.name in reader.class_indicators)
        self.sharing = Sharing(spec, reader, dependent, blocks)
        self.criteria = [outcome_model(equation) for equation in sites.criteria]
        correlated = getattr(spec.membership, "correlated", False)
        membership, aliases = membership_blocks(self.criteria, means, correlated)
        every = self.structure.blocks(self.spec.correlated)
        every += [block for own in (blocks | self.sharing.blocks).values() for block in own]
        parameters = Parameters(
            every + membership, self.spec.options, self.sharing.aliases | aliases
        )
        # The sign of an sd matters if its error is shared with other classes or tastes.
        if spec.per_task or any(x.spec.correlated for x in self.outcomes):
            parameters.signless = set()
        return parameters

    def _check(self) -> list[str]:
        for criterion in self.criteria:
            check_criterion(criterion, self.parameters)
        spec = replace(self.spec, classes=None, options=self._pooled_options())
        self.pooled = Graph(spec, self.designer)
        return [x for label in self.pooled.separated for x in self.copies(label)]

    def copies(self, label: str) -> list[str]:
        """Give the labels that a parameter of the pooled model has in the classes."""
        return list(dict.fromkeys(x for own in self.sharing.labels if (x := own.get(label, label))))

    def _pooled_options(self) -> Options:
        """Fix what all classes fix or lack, and tie what some tie."""
        own, fixed, origin = self.parameters, dict[str, Any](), dict[str, str]()
        alone = (block for blocks in self._alone.values() for block in blocks)
        for block in (*self.structure.blocks(self.spec.correlated), *alone):
            for label in block.labels:
                values = [own.fixed.get(x) for x in self.copies(label)]
                if None not in values and (type(block) is Block or len(set(values)) == 1):
                    fixed[label] = values[0] if values else 0.0
                origin |= dict.fromkeys(self.copies(label), label)
        groups = (
            {origin[x] for x in group if x in origin} - set(fixed) for group in own.group.values()
        )
        tied = [sorted(group) for group in groups if len(group) > 1]
        options = self.spec.options
        return Options(options.person, options.weights, fixed=fixed, tied=tied)

    @cached_property
    def relabelling(self) -> Relabelling:
        """The symmetries of the classes."""
        membership, labels = self.class_spec.membership, self.sharing.labels
        return Relabelling(membership, self.classes, labels, self.criteria, self.parameters)

    def _flat(self, design: Design, outcomes: Sequence[OutcomeModel]) -> Flat:
        return Flat(self.class_spec, self.classes, self.sharing.variants, design, outcomes)

    def _likelihood(
        self, design: Design, outcomes: Sequence[OutcomeModel], spec: ModelSpec
    ) -> Likelihood:
        if design.sites is None:
            return super()._likelihood(design, outcomes, spec)
        flat = self._flat(design, outcomes)
        return choose(flat.design, flat.outcomes, self.parameters, spec, flat.mixing)

    def augmented_of(self, design: Design) -> Augmented:
        """Make the likelihood given the latents. The classes are still summed out."""
        flat = self._flat(design, [outcome_model(x) for x in design.equations.values()])
        own = flat.design, flat.outcomes, self.parameters, self.spec, "generative", flat.mixing
        return Augmented(Expansion(*own), self.spec.options.mvncd)

    def class_probabilities(self, design: Design, points: Array, answered: bool) -> Iterator[Array]:
        """Give them at each of some points, as (sites, classes)."""
        design = design if answered else replace(design, equations={})
        likelihood = self.likelihood_of(design, kind="auto").suited(points.mean(axis=0))
        assert isinstance(likelihood, QuadratureLikelihood)
        return map(likelihood.class_probabilities, points)

    def class_shares(self, points: Array) -> Array:
        """Give the weighted mean of the prior class probabilities, for each of some points."""
        assert self.design.sites
        weights = self.design.weights[self.design.sites.person]
        each = self.class_probabilities(self.design, points, answered=False)
        return np.array([weights @ x / weights.sum() for x in each])

    def ordered(self, point: Array) -> Array:
        """Put the classes in their conventional order."""
        sizes = self.class_shares(point[None])[0] if self.relabelling.groups else np.zeros(0)
        return self.relabelling.ordered(point, sizes)

    def aligned(self, draws: Array, point: Array) -> Array:
        """Relabel the classes of each draw after those of a point."""
        return self.relabelling.aligned(draws, point)

    @cached_property
    def _unanswered(self) -> Augmented:
        blank = {name: np.nan * x.answers for name, x in self.design.equations.items()}
        return self.augmented_of(self.answered_with(blank))

    def simulate(
        self, parameters: Array, rng: np.random.Generator, errors: Array | None = None
    ) -> dict[str, Array]:
        """Draw the latents' errors unless given, then the classes, then the answers."""
        assert self.design.sites
        names, own = self._unanswered.names, self.parameters
        if errors is None:
            errors = rng.standard_normal((len(self.design.weights), len(names)))
        chances = self._unanswered.class_probabilities(parameters, errors).cumsum(axis=1)
        drawn = (chances < chances[:, -1:] * rng.random((len(chances), 1))).sum(axis=1)
        values, fixed = own.values(parameters), own.named(own.fixed)
        latents, answers = self.structure.latents(values, errors.T[: self.structure.size]), {}

        def index_of(outcome: OutcomeModel) -> Array:
            spread = outcome.tastes.spread(values, fixed, True)
            normals = errors.T[[names.index(x) for x in spread.names]]
            return outcome.index_at(values, latents, outcome.tastes.departures(spread, normals))

        for outcome in self.outcomes:
            name, equation = outcome.name, outcome.equation
            given = np.isin(np.arange(len(equation.person)), equation.answered)
            answers[name] = np.full(equation.answers.shape, np.nan)
            if name not in self.sharing.variants:
                answers[name][given] = outcome.draw(index_of(outcome), values, rng)[given]
            for variant in self.sharing.variants.get(name, ()):
                members = given & np.isin(drawn[self.design.sites.of[name]], variant.classes)
                copy, priority = self._drawing(outcome, variant)
                index = index_of(copy) if variant.name else _DECISIVE * priority
                answers[name][members] = copy.draw(
                    np.where(priority > 0, index, -_DECISIVE), values, rng
                )[members]
        return answers

    def _drawing(self, outcome: OutcomeModel, variant: Variant) -> tuple[OutcomeModel, Array]:
        """Give the outcome that draws a variant's answers, and its priorities."""
        assert self.design.sites
        each, equation = self.design.sites.priorities.get(outcome.name), outcome.equation
        priority = np.ones(1) if each is None else each[variant.classes[0]]
        if variant.name:
            return outcome_model(copy_for(equation, variant)), priority
        return (RankingModel if equation.answers.ndim == 2 else LogitChoiceModel)(
            equation
        ), priority
