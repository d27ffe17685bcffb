"""Join a specification and its data into parameters and a likelihood.

A builder makes one `ModelCore`. The fitting methods evaluate its likelihood, and the results use it
to simulate answers and to make the likelihood of other data. A point is a vector of all parameters,
the fixed and tied ones included, in the order of ``parameters.labels``.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Self

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.formula_parameters.blocks import FormulaParameters
from hcm_pymc.core.identification.arbitrary import linear_at
from hcm_pymc.core.identification.endogeneity import check_exclusions
from hcm_pymc.core.identification.moments import check_moments
from hcm_pymc.core.identification.nonlinear import check_formula_parameters
from hcm_pymc.core.identification.pools import check_informed, check_repeated
from hcm_pymc.core.identification.rank import (
    check_agent_effects,
    check_identified,
    check_measured,
)
from hcm_pymc.core.identification.separation import find_separation
from hcm_pymc.core.identification.tastes import check_within
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.over_new_effects import OverNewEffects
from hcm_pymc.core.likelihoods.sampled.augmented import Augmented
from hcm_pymc.core.likelihoods.selection import choose
from hcm_pymc.core.new_effects import NewEffects
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.blocks import Block, Derived
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.pools import Pools, parameter_set, without_effects
from hcm_pymc.core.parameters.prior_draws import prior_draws
from hcm_pymc.core.parameters.transforms import ParameterTransform, check_constraints
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.core.structure.markers import Markers
from hcm_pymc.core.term_blocks import term_blocks
from hcm_pymc.design.design import Design, Designer
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.spec.model import ModelSpec

if TYPE_CHECKING:
    import pandas as pd

_PRIOR_TRIES = 200


class ModelCore:
    """A model's data, parameters and likelihood.

    It reads and checks everything when it is made, and compiles nothing until it is evaluated. A
    subclass changes the model by overriding `make_parameters`, `check_identification` and
    `make_likelihood`, which the constructor calls in that order.

    Attributes
    ----------
    spec : ModelSpec
        What the analyst wrote.
    designer : Designer
        Reads other data in the same way as the model's own.
    design : Design
        The model's own data, as arrays.
    outcomes : list of OutcomeModel
        The model of each indicator and outcome.
    structure : Structure
        The equations of the latents.
    markers : Markers
        The indicators that set the scales of latents.
    correlated : CorrelatedErrors
        The errors that ``correlate=`` pairs.
    formula_parameters : FormulaParameters
        The parameters that formulas use inside their terms.
    parameters : ParameterSet
    separated : list of str
        The labels of the terms that predict some answers perfectly.
    likelihood : Likelihood
        The likelihood of `design`, with the latents integrated out.
    is_augmented : bool
        Whether the analyst asked for ``likelihood="augmented"``.
    samples_latents : bool
        Whether, besides, there is something unobserved to sample along with the parameters.
    """

    def __init__(self, spec: ModelSpec, data: Data | Designer) -> None:
        self.spec = spec
        self.designer = data if isinstance(data, Designer) else Designer(spec, data)
        self.design = self.designer.design
        self.outcomes = [outcome_model(equation) for equation in self.design.equations.values()]
        self.markers = Markers(spec, self.design, self.outcomes)
        self.structure = Structure(self.design.latents, spec.skewed, self.markers.sizes)
        self.correlated = CorrelatedErrors(self.outcomes, spec.correlate, self.structure)
        self.formula_parameters = FormulaParameters(
            spec, self.design, self.outcomes, self.markers.sizes
        )
        self.parameters = self.make_parameters()
        self.parameters.set_defaults(spec.default_priors)
        check_constraints(self.parameters, self.parameters.fixed, "fixed")
        if self.parameters.bounds:
            ParameterTransform(self.parameters, use_priors=False).within_bounds()
        self.separated = self.check_identification()
        self.likelihood = self.make_likelihood(self.design, self.outcomes, spec)
        self.is_augmented = spec.options.likelihood == "augmented"
        self.samples_latents = self.is_augmented and self.likelihood.has_latents
        if self.is_augmented and (self.design.weights != 1).any():
            raise SpecificationError(
                'likelihood="augmented" cannot take weights=: a weight is a power of the '
                'likelihood after the latents are integrated out. Use likelihood="auto".'
            )

    def make_parameters(self) -> ParameterSet:
        """Make the parameters of the latents, the outcomes and the correlated errors."""
        blocks, latent_means = self.latent_blocks(), self.latent_means()
        blocks += [block for outcome in self.outcomes for block in outcome.blocks(latent_means)]
        aliases = self.correlated.aliases | {
            k: x for y in self.outcomes for k, x in y.constants.items()
        }
        blocks = [block for block in blocks if aliases.keys().isdisjoint(block.labels)]
        blocks.append(self.correlated.block(self.spec.correlated))
        # A skew moves the mean of its latent, and with it the main effects of what that multiplies.
        skews = set(self.structure.skew.values())
        skewed_means = {
            name: mean for name, mean in latent_means.items() if skews & set(mean.labels)
        }
        centres = {
            k: x
            for y in self.outcomes
            if skewed_means
            for k, x in y.main_effects(skewed_means).items()
        }
        for block in blocks:
            block.parameters = [
                replace(
                    p, centre=centres[p.label], follows=True, described="{} at the mean latents"
                )
                if p.label in centres
                else self.structure.standardised(p)
                for p in block.parameters
            ]
        self.markers.rescale(blocks, self.outcomes)
        self.formula_parameters.rescale(blocks, latent_means)
        blocks += self.own_blocks(blocks)
        return parameter_set(blocks, self.markers.fixing(self.spec.options), aliases)

    def own_blocks(self, others: Sequence[Block]) -> list[Block]:
        """Make the parameters of ``parameters=`` and ``terms=``, given the model's other blocks."""
        return self.formula_parameters.blocks() + term_blocks(self.spec, self.design, others)

    def latent_blocks(self) -> list[Block]:
        """Make the parameters of the latents, with the random effects among their causes."""
        pools = (Pools(name, index, (name,)) for name, index in self.design.latents.items())
        return self.structure.blocks(self.spec.correlated) + [y for x in pools for y in x.blocks()]

    def latent_means(self) -> dict[str, Derived]:
        """Give each latent's mean, with its random effects at their own mean of 0."""
        causes = {name: without_effects(index) for name, index in self.design.latents.items()}
        return self.structure.of(causes).means()

    def check_identification(self) -> list[str]:
        """Refuse a model that is not identified, and give the labels that separate the answers."""
        check_measured(self.spec, self.design)
        linear = linear_at(self.design, self.parameters)
        if not self.designer.is_literal:  # an older saved fit passed these as they were then
            self.correlated.check()
            check_identified(linear, self.parameters)
            check_formula_parameters(self.design, self.parameters)
        free, everyone = set(self.parameters.free), np.arange(len(self.design.weights))
        for name, index in self.design.latents.items():
            check_repeated(Pools(name, index), everyone, free, "person")
        for outcome in self.outcomes:
            check_informed(outcome, free)
            if outcome.error_scale.is_additive:
                check_repeated(outcome.pools, outcome.equation.answered, free, "answer")
            check_agent_effects(outcome, self.parameters)
            check_within(outcome, self.parameters)
            outcome.check(self.parameters, self.structure)
            check_exclusions(outcome, self.structure, self.correlated, self.parameters)
        check_moments(self.structure, self.outcomes, self.correlated, self.parameters)
        return find_separation(linear, self.parameters)

    def make_likelihood(
        self, design: Design, outcomes: Sequence[OutcomeModel], spec: ModelSpec
    ) -> Likelihood:
        """Make the likelihood that `spec` asks for, for a design and its outcomes' models."""
        return choose(design, outcomes, self.parameters, spec)

    @property
    def skews(self) -> list[str]:
        """The labels of the skew parameters. Near 0, the skewness grows as the cube of each."""
        return list(self.structure.skew.values())

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the summary should know of how the data were read."""
        return ()

    def ordered(self, point: Array) -> Array:
        """Put the latent classes of a point in their conventional order, if the model has any."""
        return point

    def aligned(self, draws: Array, point: Array) -> Array:
        """Relabel any latent classes in each of (..., parameters) draws to match a point's."""
        return draws

    def likelihood_of(
        self, design: Design, outcomes: Sequence[OutcomeModel] = (), kind: str | None = None
    ) -> Likelihood:
        """Make the model's likelihood for other data.

        `outcomes` are by default the models of the design's equations. `kind` is a value of
        ``likelihood=`` to use in place of the model's own, and then any ``grid_nodes=`` or
        ``sobol_points=`` is dropped. The effects of any new levels of groups are integrated out.
        """
        outcomes = outcomes or [outcome_model(equation) for equation in design.equations.values()]
        options = replace(self.spec.options, likelihood=self.likelihood.name)
        if kind:
            options = replace(options, likelihood=kind, grid_nodes=None, sobol_points=None)
        spec = replace(self.spec, options=options)
        return self.over_new_effects(
            design, lambda core, x: core.make_likelihood(x, outcomes, spec)
        )

    def copies_of(self, name: str) -> list[str]:
        """Give the names under which a likelihood evaluates an outcome, latent or criterion."""
        return [name]

    def with_new_effects(self, design: Design, by_person: bool = True) -> tuple[Self, NewEffects]:
        """Give the effects of a design's new levels, and a model that has them as parameters too.

        `by_person` is that of `NewEffects`. Without new levels the model is this one.
        """
        one_class = not (self.spec.classes and self.spec.classes.per_task)
        by_person = by_person and (design.space is None or design.space.weights is None)
        effects = NewEffects(self.parameters, design, self.copies_of, by_person, one_class)
        other = copy.copy(self) if effects.size else self
        other.parameters = effects.parameters
        return other, effects

    def over_new_effects(
        self, design: Design, make: Callable[[Self, Design], Likelihood]
    ) -> Likelihood:
        """Integrate any new levels' effects out of the likelihood that a function makes."""
        core, effects = self.with_new_effects(design)
        if not effects.size:
            return make(self, design)
        given = make(core, replace(design, weights=np.ones(len(design.weights))))
        return OverNewEffects(design, given, effects)

    def augmented_of(self, design: Design) -> Augmented:
        """Make the likelihood of a design given each person's latents and random coefficients."""
        outcomes = [outcome_model(equation) for equation in design.equations.values()]
        expansion = Expansion(design, outcomes, self.parameters, self.spec, "generative")
        return Augmented(expansion, self.spec.options.mvncd)

    def answered_with(self, answers: Mapping[str, Array]) -> Design:
        """Give the model's design with other answers, also where an outcome predicts another."""
        equations = {k: replace(x, answers=answers[k]) for k, x in self.design.equations.items()}
        if chain := self.design.chain:
            equations = {name: chain.given(x, answers) for name, x in equations.items()}
        return replace(self.design, equations=equations)

    def with_numbers(self, numbers: Mapping[str, float]) -> Self:
        """Copy the model, with values by label for coefficients that only some designs have."""
        other = copy.copy(self)
        other.parameters = self.parameters.with_numbers(numbers)
        return other

    def shocked(self, design: Design, shocks: Mapping[str, float]) -> tuple[Self, Design]:
        """Give a model and a design in which each latent in `shocks` is raised by that number.

        The shock is one more cause of the latent: a column of ones with a known coefficient.
        """
        term, ones = Term("(shock)"), np.ones(len(design.weights))
        latents = design.latents | {x: design.latents[x].with_term(term, ones) for x in shocks}
        numbers = {f"{name}_coef[{term.name}]": float(x) for name, x in shocks.items()}
        return self.with_numbers(numbers), replace(design, latents=latents)

    def on(self, design: Design) -> Self:
        """Copy the model, with the same parameters and priors, for other answers or weights."""
        other = copy.copy(self)
        other.outcomes = [outcome_model(equation) for equation in design.equations.values()]
        other.design = design
        other.likelihood = self.make_likelihood(design, other.outcomes, self.spec)
        return other

    def read(
        self, params: "Mapping[str, float] | pd.Series", allow_missing_effects: bool = False
    ) -> Array:
        """Check the analyst's values of the parameters by label, and give them as a point.

        With `allow_missing_effects`, a random effect that has no value is NaN in the point.
        """
        values = self.parameters.read("params", params)
        missing = [x for x in self.parameters.labels if x not in values]
        missing = [x for x in missing if self.parameters.by_label[x].is_effect]
        vector = self.parameters.vector(values | dict.fromkeys(missing, np.nan))
        check_constraints(self.parameters, values, "params", bounds_too=False)
        if missing and not allow_missing_effects:
            raise SpecificationError(
                f"There is no value for the random effects {listing(missing, 3)}, and this "
                "log-likelihood is the one given those. Add them, as fit.params has them. "
                'fit("ml") integrates them out.'
            )
        return vector

    def prior_draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Draw points from the priors. As in a fit, they keep to where every term is finite."""
        draws = prior_draws(self.parameters, rng)
        for _ in range(count):
            tried = islice(draws, _PRIOR_TRIES)
            if (values := next(filter(self.formula_parameters.are_finite, tried), None)) is None:
                raise SpecificationError(
                    f"The priors of {listing(self.formula_parameters.curved)} have next to no "
                    "mass where their terms are finite. Narrow them, or give bounds=."
                )
            yield self.parameters.vector(values)

    def with_drawn_effects(self, point: Array, rng: np.random.Generator) -> Array:
        """Draw each random effect that is NaN in a point from its population."""
        if not np.isnan(point).any():
            return point
        parameters = self.parameters
        known = {
            x: value for x, value in zip(parameters.labels, point, strict=True) if value == value
        }
        # A transform gives each parameter that is not fixed a draw from its prior, in turn.
        given = copy.copy(parameters)
        given.fixed = known
        return parameters.vector(ParameterTransform(given).draw(rng).values)

    def simulate(
        self, parameters: Array, rng: np.random.Generator, errors: Array | None = None
    ) -> dict[str, Array]:
        """Draw the answers to each outcome at a point. A missing answer stays missing.

        `errors` has (persons, errors) standard normals: first those of the latents, and then those
        of each outcome's random coefficients. They are drawn too if it is None. The result has an
        array by outcome, coded as `Equation.answers`.
        """
        values = self.parameters.values(parameters)
        spreads = [x.tastes.spread(values, self.parameters.fixed, True) for x in self.outcomes]
        structure = self.structure.without_zeros(self.parameters.fixed)
        ends = np.cumsum([structure.size, *(len(spread.names) for spread in spreads)])
        normals = (
            rng.standard_normal((ends[-1], len(self.design.weights)))
            if errors is None
            else errors.T
        )
        # The rows of `normals`, split into those of the latents and those of each outcome.
        of_latents, *of_tastes = np.split(normals, ends[:-1])
        of_latents, answers = structure.errors(of_latents), dict[str, Array]()
        latents = structure.latents(values, of_latents)
        correlated = self.correlated.draw(values, structure.own_errors(values, of_latents), rng)
        # An outcome that is a predictor of another is drawn before it.
        for k in map(list(self.design.equations).index, self.designer.causes):
            outcome, spread, taste_errors = self.outcomes[k], spreads[k], of_tastes[k]
            if self.design.chain and self.designer.causes[outcome.name]:
                outcome = outcome_model(self.design.chain.given(outcome.equation, answers))
            departures = outcome.tastes.departures(spread, taste_errors)
            index = outcome.index_at(values, latents, departures | outcome.tastes.draw_within(rng))
            drawn = outcome.simulate(index, values, latents, rng, correlated.get(outcome.name))
            answered = outcome.equation.answered
            answers[outcome.name] = np.full(drawn.shape, np.nan)
            answers[outcome.name][answered] = drawn[answered]
        return answers
