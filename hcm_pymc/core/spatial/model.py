"""The core of a spatial model, which `hcm_pymc.SpatialGOR` makes.

It adds the parameters `spatial_lag` and `error_skew` to those of the one outcome, and replaces the
likelihood and the simulation of `ModelCore`, which take persons to be independent.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.autodiff import Scalar, log, sqrt
from hcm_pymc.core.parameters.blocks import Block, Bounds, Derived, Parameter, Values
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.pool_blocks import SD_ROLES, Pooled
from hcm_pymc.core.parameters.pools import parameter_set
from hcm_pymc.core.spatial.augmented import SpatialAugmented
from hcm_pymc.core.spatial.likelihood import SpatialLikelihood
from hcm_pymc.core.spatial.process import Process
from hcm_pymc.core.spatial.propensities import LAG, SKEW, UnitPropensities
from hcm_pymc.core.structure.latents import SKEW_SHAPE
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN
from hcm_pymc.design.design import Design
from hcm_pymc.design.new_levels import aligned
from hcm_pymc.design.space.space import SpatialDesigner
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.prior import Prior


class _SignedFraction(Block):
    """One number between -1 and 1, with a symmetric beta prior."""

    def __init__(self, label: str, role: str, shape: float) -> None:
        prior = Prior("Beta", alpha=shape, beta=shape)
        super().__init__(label, None, [Parameter(label, role, prior, "{} on (-1, 1)")])

    def bounds(self, k: int, values: Values) -> Bounds:
        """Bound the parameter by -1 and 1, which its prior sees as 0 and 1."""
        return Bounds(-1.0, 1.0, shift=-1.0, stretch=2.0)


def _row_sum(values: Values) -> Scalar:
    """Give the sum of a row of the spatial multiplier, if each row of the weights sums to 1."""
    return 1 / (1 - values[LAG])


def _error_sd(values: Values) -> Scalar:
    """Give the sd of the skew-normal error."""
    return sqrt(1 - HALF_NORMAL_MEAN**2 * values[SKEW] * values[SKEW])


def _log_error_sd(values: Values) -> Scalar:
    return log(_error_sd(values))


def _needs_pairs(spec: ModelSpec) -> bool:
    """Tell whether the likelihood is pairwise, and refuse one that the model cannot have."""
    assert spec.spatial
    spatial, kind, fixed = spec.spatial, spec.options.likelihood, spec.options.fixed or {}
    is_lagged = spatial.weights is not None and fixed.get(LAG) != 0
    is_linked = is_lagged or (spatial.skew == "shared" and fixed.get(SKEW) != 0)
    if kind == "quadrature" or spec.options.grid_nodes or spec.options.sobol_points:
        raise SpecificationError(
            'A spatial model has no quadrature. Use likelihood="auto", without grid_nodes= or '
            'sobol_points=, or "augmented" for the exact posterior.'
        )
    if kind == "full" and (is_linked or spatial.pairs is not None):
        raise SpecificationError(
            'likelihood="full" takes independent units, with no spatial lag, shared skew or '
            'pairs=. Use "pairwise", or "augmented" for the exact posterior.'
        )
    needed = is_linked or kind == "pairwise" or spatial.pairs is not None
    if needed and spatial.pairs is None and spatial.weights is None:
        raise SpecificationError(
            f"{'A shared skew' if is_linked else 'The pairwise likelihood'} needs pairs of units, "
            "and there are no spatial_weights= to take them from. Add pairs=hcm.Nearest(10)."
        )
    return needed


class SpatialCore(ModelCore):
    """One ordinal or binary outcome, with a lag on its propensity and a skew in its error."""

    def __init__(self, spec: ModelSpec, data: Data) -> None:
        assert spec.spatial
        self._spatial = spec.spatial
        self._process: Process | None = None
        super().__init__(spec, SpatialDesigner(spec, data, _needs_pairs(spec)))
        assert self.design.space
        weights = self.design.space.weights
        self.samples_latents = self.is_augmented and self.likelihood.is_composite
        if self.is_augmented and weights is not None and not sparse.issparse(weights):
            self._check_density(int(np.count_nonzero(weights)))

    @staticmethod
    def _check_density(links: int) -> None:
        """Refuse to sample the propensities if there are too many non-zero weights."""
        if links > 1_000_000:
            raise SpecificationError(
                f'likelihood="augmented" goes through all {links:,} spatial weights in each of a '
                "million gradients. Make them sparse, with hcm.Nearest(10) or "
                'hcm.DistanceDecay(cutoff=r), or use likelihood="pairwise".'
            )

    def make_parameters(self) -> ParameterSet:
        """Make the lag, the skew and the outcome's parameters.

        The outcome's are measured from the error's mean and in its sd, and the first cut point
        follows the multiplier. A change in the lag or the skew then leaves the shares of the levels
        about the same, which makes the posterior rounder.
        """
        (outcome,), is_lagged = self.outcomes, self._spatial.weights is not None
        blocks: list[Block] = [_SignedFraction(LAG, "spatial lag", 1)] * is_lagged
        blocks += [_SignedFraction(SKEW, "skew", SKEW_SHAPE)] * bool(self._spatial.skew)
        multiplier = (Derived(_row_sum, [LAG]),) * is_lagged
        error_mean = [(HALF_NORMAL_MEAN, (SKEW,))] * bool(self._spatial.skew)
        sd = Derived(_error_sd, [SKEW]) if error_mean else None
        first_cut = f"{outcome.name}_cut[1]"

        def rescaled(p: Parameter) -> Parameter:
            if p.label == first_cut:
                centre = [(weight, (*x, *multiplier)) for weight, x in [*p.centre, *error_mean]]
                return replace(p, centre=centre, gain=sd)
            if isinstance(p, Pooled) or p.role in SD_ROLES:  # their blocks measure them
                return p
            if p.role == "constant":
                return replace(p, centre=[*p.centre, *((-w, x) for w, x in error_mean)], gain=sd)
            if sd and p.follows:  # the constant of the log of a gap
                return replace(p, centre=[*p.centre, (1.0, (Derived(_log_error_sd, [SKEW]),))])
            return p if p.role in ("log gap", "log scale") else replace(p, gain=sd)

        for block in outcome.blocks({}):
            block.parameters = [rescaled(p) for p in block.parameters]
            blocks.append(block)
        self.formula_parameters.rescale(blocks, {})
        return parameter_set(blocks + self.own_blocks(blocks), self.spec.options)

    @property
    def skews(self) -> list[str]:
        """The label of the error's skew, if each unit has its own half normal."""
        return [SKEW] * (self._spatial.skew == "independent")

    @property
    def notes(self) -> tuple[str, ...]:
        """How the weights were read, and which pairs there are."""
        assert self.design.space
        space, notes = self.design.space, []
        if len(space.pairs):
            start = (
                "The log-likelihood alone is pairwise, over" if self.is_augmented else "There are"
            )
            notes.append(f"{start} {len(space.pairs):,} pairs of units.")
        if len(space.pairs) and not self.is_augmented:
            notes.append(f"The variance of the score is by godambe={show(self._spatial.godambe)}.")
        if self._spatial.skew == "shared":
            notes.append('One survey cannot measure a shared skew: prefer skew="independent".')
        return (*space.notes, *notes)

    def units_of(self, design: Design) -> UnitPropensities:
        """Make the map from the parameters to the means and cut points of a design's units."""
        outcome = outcome_model(next(iter(design.equations.values())))
        return UnitPropensities(outcome, self.parameters)

    def process_of(self, design: Design) -> Process:
        """Give the spatial process of a design.

        A design with the model's own space and index shares the model's process, and so the
        factorisations that it has cached.
        """
        assert design.space
        (equation,), (own,) = design.equations.values(), self.design.equations.values()
        if self._process and design.space is self.design.space and equation.index is own.index:
            return self._process
        fixed = self.parameters.fixed.get(LAG) if LAG in self.parameters.position else 0.0
        process = Process(design.space, self.units_of(design), self._spatial.skew, fixed)
        self._process = self._process or process
        return process

    def probabilities(self, design: Design, points: Array) -> Iterator[Array]:
        """Give each unit's (units, levels) probabilities, for each row of parameters."""
        core, effects = self.with_new_effects(design)
        if effects.size:
            return effects.averaged(partial(core.probabilities, design), points)
        if design is not self.design and design.space is self.design.space:
            # Only the covariates differ, so the variances of the model's own process still hold.
            each = self.process_of(self.design).marginals(points, self.units_of(design))
        else:
            each = self.process_of(design).marginals(points)
        return (marginal.probabilities for marginal in each)

    def probabilities_alone(
        self, design: Design, changed: Design, points: Array
    ) -> Iterator[Array]:
        """Give each unit's probabilities if it alone had its covariates of `changed`.

        All other units keep those of `design`. The result is as that of `probabilities`.
        """
        ((name, own),), (other,) = design.equations.items(), changed.equations.values()
        if own.index.terms != other.index.terms:  # they differ in their new levels of a group
            before, after = aligned(own.index, other.index)
            design = replace(design, equations={name: replace(own, index=before)})
            changed = replace(changed, equations={name: replace(other, index=after)})
        core, effects = self.with_new_effects(design)
        if effects.size:
            return effects.averaged(partial(core.probabilities_alone, design, changed), points)
        process = self.process_of(self.design if design.space is self.design.space else design)
        each = process.marginals(points, self.units_of(changed), self.units_of(design))
        return (marginal.probabilities for marginal in each)

    def make_likelihood(
        self, design: Design, outcomes: Sequence[OutcomeModel], spec: ModelSpec
    ) -> Likelihood:
        """Make the pairwise likelihood, which is the full one if the design has no pairs."""
        process = self.process_of(design)
        found = SpatialLikelihood(design, process, spec.options.mvncd, self._spatial.godambe)
        if self.spec.options.likelihood == "augmented":
            found.name = "augmented"
        return found

    def marginal_likelihood(self, design: Design) -> Likelihood:
        """Make the likelihood that takes each unit on its own."""
        return self.over_new_effects(
            design,
            lambda core, x: SpatialLikelihood(x, core.process_of(x), "auto", "", is_paired=False),
        )

    # The result is no `Augmented`: it has only the `names` and `with_gradient` that NUTS needs.
    def augmented_of(self, design: Design) -> Any:
        """Make the exact likelihood, in which each unit's propensity is sampled."""
        (equation,) = design.equations.values()
        return SpatialAugmented(self.process_of(design), equation.answers)

    def simulate(
        self, parameters: Array, rng: np.random.Generator, errors: Array | None = None
    ) -> dict[str, Array]:
        """Draw all answers together. A missing answer stays missing."""
        ((name, equation),) = self.design.equations.items()
        levels = self.process_of(self.design).draw(parameters, rng, 1)[:, 0]
        return {name: np.where(np.isnan(equation.answers), math.nan, levels)}
