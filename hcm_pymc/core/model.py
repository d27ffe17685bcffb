"""A model's data, parameters and likelihood together: what every fitting method works on."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design, Designer
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.errors import SpecificationError
from hcm_pymc.core.parameters.transforms import check_constraints
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors
from hcm_pymc.core.identification.endogeneity import check_exclusions, check_scores
from hcm_pymc.core.identification.rank import (
    check_agent_effects,
    check_covariance,
    check_identified,
    check_measured,
    check_scale,
)
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.core.likelihoods.selection import choose
from hcm_pymc.core.likelihoods.sampled.augmented import Augmented
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.identification.moments import check_moments
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.core.identification.separation import find_separation
from hcm_pymc.spec.model import ModelSpec


class Graph:
    """Reads and checks everything when it is made, and compiles nothing until it is evaluated."""

    def __init__(self, spec: ModelSpec, data: Any) -> None:
        self.spec = spec
        self.designer = data if isinstance(data, Designer) else Designer(spec, data)
        self.design = self.designer.design
        self.outcomes = [outcome_model(equation) for equation in self.design.equations.values()]
        self.structure = Structure(self.design.latents, spec.skewed)
        self.correlated = CorrelatedErrors(self.outcomes, spec.correlate, self.structure)
        self.parameters = self._parameters()
        check_constraints(self.parameters, self.parameters.fixed, "fixed")
        self.separated = self._check()
        self.likelihood = self._likelihood(self.design, self.outcomes, spec)
        self.is_augmented = spec.options.likelihood == "augmented"
        self.samples_latents = self.is_augmented and self.likelihood.adapts
        if self.is_augmented and (self.design.weights != 1).any():
            raise SpecificationError(
                'likelihood="augmented" cannot take weights=: a weight is a power of the '
                'likelihood after the latents are integrated out. Use likelihood="auto".'
            )

    def _parameters(self) -> Parameters:
        blocks, latent_means = self.structure.blocks(self.spec.correlated), self.structure.means()
        blocks += [block for outcome in self.outcomes for block in outcome.blocks(latent_means)]
        aliases = self.correlated.aliases | {
            k: x for y in self.outcomes for k, x in y.constants.items()
        }
        blocks = [block for block in blocks if aliases.keys().isdisjoint(block.labels)]
        blocks.append(self.correlated.block(self.spec.correlated))
        # A skew moves the mean of its latent, and with it the main effects of what that multiplies.
        skews = set(self.structure.skew.values())
        moved = {name: mean for name, mean in latent_means.items() if skews & set(mean.labels)}
        centres = {k: x for y in self.outcomes if moved for k, x in y.main_effects(moved).items()}
        for block in blocks:
            block.parameters = [
                replace(
                    p, centre=centres[p.label], follows=True, described="{} at the mean latents"
                )
                if p.label in centres
                else self.structure.standardised(p)
                for p in block.parameters
            ]
        return Parameters(blocks, self.spec.options, aliases)

    def _check(self) -> list[str]:
        """Refuse a model that is not identified, and give the labels that separate the answers."""
        check_measured(self.spec, self.design)
        self.correlated.check()
        check_scores(self.outcomes, self.structure)
        check_identified(self.design, self.parameters)
        for outcome in self.outcomes:
            check_agent_effects(outcome, self.parameters)
            check_scale(outcome)
            check_covariance(outcome, self.parameters)
            check_exclusions(outcome, self.structure, self.correlated, self.parameters)
        check_moments(self.structure, self.outcomes, self.correlated, self.parameters)
        return find_separation(self.design, self.parameters)

    def _likelihood(
        self, design: Design, outcomes: Sequence[OutcomeModel], spec: ModelSpec
    ) -> Likelihood:
        return choose(design, outcomes, self.parameters, spec)

    @property
    def skews(self) -> list[str]:
        """The labels whose cube is about a skewness."""
        return list(self.structure.skew.values())

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the summary should know of how the data were read."""
        return ()

    def ordered(self, point: Array) -> Array:
        """Put any classes in their conventional order."""
        return point

    def aligned(self, draws: Array, point: Array) -> Array:
        """Relabel any classes of each draw after those of a point."""
        return draws

    def likelihood_of(
        self, design: Design, outcomes: Sequence[OutcomeModel] = (), kind: str | None = None
    ) -> Likelihood:
        """Make the model's likelihood for other data, or another `kind` with no rule fixed."""
        outcomes = outcomes or [outcome_model(equation) for equation in design.equations.values()]
        options = replace(self.spec.options, likelihood=self.likelihood.name)
        if kind:
            options = replace(options, likelihood=kind, grid_nodes=None, sobol_points=None)
        return self._likelihood(design, outcomes, replace(self.spec, options=options))

    def augmented_of(self, design: Design) -> Augmented:
        """Make the likelihood given the latents."""
        outcomes = [outcome_model(equation) for equation in design.equations.values()]
        expansion = Expansion(design, outcomes, self.parameters, self.spec, "generative")
        return Augmented(expansion, self.spec.options.mvncd)

    def answered_with(self, answers: Mapping[str, Array]) -> Design:
        """Give the model's design, with other answers."""
        equations = {k: replace(x, answers=answers[k]) for k, x in self.design.equations.items()}
        if chain := self.design.chain:
            equations = {name: chain.given(x, answers) for name, x in equations.items()}
        return replace(self.design, equations=equations)

    def with_numbers(self, numbers: Mapping[str, float]) -> Self:
        """Copy it, with values for the coefficients of terms that only some designs have."""
        other = copy.copy(self)
        other.parameters = self.parameters.with_numbers(numbers)
        return other

    def shocked(self, design: Design, shocks: Mapping[str, float]) -> tuple[Self, Design]:
        """Add a number to some latents, as one more cause."""
        term, ones = Term("(shock)"), np.ones(len(design.weights))
        latents = design.latents | {x: design.latents[x].with_term(term, ones) for x in shocks}
        numbers = {f"{name}_coef[{term.name}]": float(x) for name, x in shocks.items()}
        return self.with_numbers(numbers), replace(design, latents=latents)

    def on(self, design: Design) -> Self:
        """Copy it, with the same parameters and priors, for other answers or weights."""
        other = copy.copy(self)
        other.outcomes = [outcome_model(equation) for equation in design.equations.values()]
        other.design, other.likelihood = design, self._likelihood(design, other.outcomes, self.spec)
        return other

    def read(self, params: Any) -> Array:
        """Check the analyst's values of the parameters, and put them in label order."""
        values = self.parameters.read("params", params)
        vector = self.parameters.vector(values)
        check_constraints(self.parameters, values, "params")
        return vector

    def simulate(
        self, parameters: Array, rng: np.random.Generator, errors: Array | None = None
    ) -> dict[str, Array]:
        """Draw answers, and the latents' errors unless given. A missing answer stays missing."""
        values = self.parameters.values(parameters)
        spreads = [x.tastes.spread(values, self.parameters.fixed, True) for x in self.outcomes]
        structure = self.structure.without_zeros(self.parameters.fixed)
        ends = np.cumsum([structure.size, *(len(spread.names) for spread in spreads)])
        drawn = (
            rng.standard_normal((ends[-1], len(self.design.weights)))
            if errors is None
            else errors.T
        )
        first, *others = np.split(drawn, ends[:-1])
        first, answers = structure.errors(first), dict[str, Array]()
        latents = structure.latents(values, first)
        correlated = self.correlated.draw(values, structure.own_errors(values, first), rng)
        for k in map(list(self.design.equations).index, self.designer.causes):
            outcome, spread, own = self.outcomes[k], spreads[k], others[k]
            if self.design.chain and self.designer.causes[outcome.name]:
                outcome = outcome_model(self.design.chain.given(outcome.equation, answers))
            index = outcome.index_at(values, latents, outcome.tastes.departures(spread, own))
            if (error := correlated.get(outcome.name)) is None:
                drawn = outcome.draw(index, values, rng)
            else:
                drawn = outcome.answer(
                    (index + error)[:, slice(None) if index.shape[1] > 1 else 0], values
                )
            given = outcome.equation.answered
            answers[outcome.name] = np.full(drawn.shape, np.nan)
            answers[outcome.name][given] = drawn[given]
        return answers
