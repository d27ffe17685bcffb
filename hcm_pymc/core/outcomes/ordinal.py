"""Ordered probit and logit: level k is the answer when cut[k - 1] < index + error < cut[k]."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.base import LOGISTIC_SD, CategoricalModel, OutcomeModel
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.properties import NORMALISED
from hcm_pymc.core.outcomes.representation import (
    NONE,
    ONE,
    Factors,
    Linear,
    Rows,
    constant,
    independent_errors,
    side_by_side,
)
from hcm_pymc.core.outcomes.scale import (
    check_scale,
    distinct_scales,
    has_plain_scale,
    inverse_scales,
    scale_blocks,
)
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Block, CutPoints, Derived, Values
from hcm_pymc.core.parameters.coefficients import column_moments
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import unavailable
from hcm_pymc.kernels.factors.ordered import ordered_logit, ordered_probit
from hcm_pymc.kernels.truncated import FAR

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Each distinct row of the covariates of a scale or of the gaps has quantities of its own, and the
# scores need the derivative of each person's likelihood in each quantity.
MOST_ROWS = 500


def without_empty_levels(equation: Equation) -> Equation:
    """Drop the levels that nobody gave, and renumber the answers. The reader warns of those."""
    given = np.flatnonzero(equation.counts)
    answers = np.where(np.isnan(equation.answers), np.nan, np.searchsorted(given, equation.answers))
    return replace(equation, answers=answers, levels=tuple(equation.levels[k] for k in given))


class OrdinalModel(CategoricalModel):
    """An ordinal outcome, whose error is standard normal or standard logistic."""

    error_scale = NORMALISED

    @property
    def is_normal(self) -> bool:
        """Whether the link is probit, and any scale takes few enough values given the data."""
        return (
            self.spec.has_normal_error
            and has_plain_scale(self.equation)
            and len(distinct_scales(self.equation)[0]) <= MOST_ROWS
        )

    @property
    def unit(self) -> float:
        """The sd of the error."""
        return 1.0 if self.spec.has_normal_error else LOGISTIC_SD

    @property
    def cut_labels(self) -> list[str]:
        """The label of each cut point."""
        return [f"{self.name}_cut[{k}]" for k in range(1, len(self.equation.levels))]

    @property
    def cuts(self) -> list[tuple[str, float]]:
        """Each cut point, as the name of a quantity and its multiplier."""
        return [(label, 1.0) for label in self.cut_labels]

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients, and the cut points with a prior centred on the mean index."""
        means, sizes = column_moments(self.index)
        centre = self.mean_index(means, latent_means)
        cuts = CutPoints(f"{self.name}_cut", len(self.cut_labels), centre, self.unit)
        return [*self.coefficient_blocks(sizes, {}), cuts, *scale_blocks(self)]

    def rough_values(self, loadings: Mapping[str, float]) -> tuple[dict[str, float], Array]:
        """Rescale standardised loadings, and give cut points that match the levels' shares."""
        sd = self.unit / np.sqrt(1 - sum(loading**2 for loading in loadings.values()))
        counts = self.equation.counts + 0.5
        cuts = sd * ndtri(np.cumsum(counts)[:-1] / counts.sum())
        return {label: sd * loading for label, loading in loadings.items()}, cuts

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Match the shares of the levels. Each cut point is measured from the one before."""
        offsets, cuts = self.rough_values(loadings)
        return offsets | dict(zip(self.cut_labels, np.diff(cuts, prepend=0.0), strict=True))

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add an error to each index, and find its level."""
        return self.simulate(index, values, {}, rng)

    def simulate(
        self,
        index: Array,
        values: Values,
        latents: Mapping[str, Array],
        rng: np.random.Generator,
        errors: Array | None = None,
    ) -> Array:
        """Divide each error by its scale, add it to the index, and find the level."""
        if errors is None:
            draw = rng.standard_normal if self.spec.has_normal_error else rng.logistic
            errors = draw(size=index.shape)
        if self.log_scale:
            errors = (
                errors / np.exp(self.log_scale.at(values, latents, self.equation.person))[:, None]
            )
        return self.answer((index + errors)[:, 0], values)

    def answer(self, propensity: Array, values: Values) -> Array:
        """Count the cut points below each propensity."""
        cuts = [multiplier * values.get(name, 1.0) for name, multiplier in self.cuts]
        return np.searchsorted(cuts, propensity).astype(float)

    def cut_points(self, given: Given) -> "TensorVariable":
        """Give the cut points as a tensor."""
        return given.tensor([given.values[name] if k else 0.0 for name, k in self.cuts])

    def distribution(self, given: Given) -> Conditional:
        """Give the ordered probit or logit, with the arguments "eta" and "cutpoints"."""
        from hcm_pymc.distributions import OrderedLogit, OrderedProbit

        found = Conditional(OrderedLogit, {"eta": given.index[:, 0]})
        if self.spec.has_normal_error:
            found = replace(found, family=OrderedProbit, shared={"sigma": given.error_sd(1.0)})
        return found.with_tensor("cutpoints", self.cut_points(given), 1)

    def check(self, parameters: ParameterSet, structure: Structure) -> None:
        """Check the scale. The reader has warned of levels that nobody gave."""
        check_scale(self)

    def for_checks(self) -> OutcomeModel:
        """Leave out the levels that nobody gave, whose cut points would count as separation."""
        return OrdinalModel(without_empty_levels(self.equation))

    def cut_sets(self, position: Mapping[str, int]) -> tuple[Linear, Ints]:
        """Give the (sets, cut points) distinct sets, and the set that each observation has."""
        names, multipliers = zip(*self.cuts, strict=True)
        sets = Linear(np.array([[position[name] for name in names]]), np.array(multipliers))
        return sets, np.zeros(len(self.equation.person), dtype=int)

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Bound the propensity of each answer by the cut points on either side of its level."""
        answered, (cuts, which) = self.equation.answered, self.cut_sets(position)
        level = self.equation.answers[answered].astype(int)
        # With -inf and inf added at the ends, level k lies between columns k and k + 1.
        places = np.pad(cuts.position, [(0, 0), (1, 1)], constant_values=position[ONE])
        multipliers = np.array([-np.inf, *cuts.multiplier, np.inf])
        lower, upper = (
            Linear(places[which[answered], k], multipliers[k]) for k in (level, level + 1)
        )
        return Rows(answered, 0, NONE, lower, upper)

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Describe the probability that each propensity lies between its cut points."""
        rows = self.rows(position)
        kernel = ordered_probit if self.spec.has_normal_error else ordered_logit
        places, multipliers = side_by_side(constant(0.0, position), rows.lower, rows.upper)
        offset = Linear(places, np.clip(multipliers, -FAR, FAR))
        return [
            Factors(kernel, rows.observation, [0, NONE, NONE], NONE, offset, scales_offset=True)
        ]

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Give the variance of the error at each distinct scale, under the probit link."""
        sds = inverse_scales(self, values) if self.is_normal else []
        return {f"{self.name} variance {k}": sd * sd for k, sd in enumerate(sds)}

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give every row an independent error, with the variance of its scale."""
        scales, which = distinct_scales(self.equation)
        places = np.array([position[f"{self.name} variance {k}"] for k in range(len(scales))])
        return independent_errors(rows, places[which[rows.observation]])

    def error_sds(self, values: Values) -> list[Scalar]:
        """Give 1, as under the probit link."""
        if self.log_scale:
            raise unavailable("correlate= for an outcome with scale=", "Leave one of them out.")
        return [1.0]


class BinaryModel(OrdinalModel):
    """Two levels, with a constant in the index and the cut point at 0."""

    @property
    def cut_labels(self) -> list[str]:
        """The cut point is not a parameter."""
        return []

    @property
    def cuts(self) -> list[tuple[str, float]]:
        """The one cut point, 0."""
        return [(ONE, 0.0)]

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients."""
        return [*self.centred_blocks(latent_means, 0.0), *scale_blocks(self)]

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Choose the constant to match the share of yes."""
        offsets, cuts = self.rough_values(loadings)
        return offsets | {self.coefficients[0]: -cuts[0]}

    def for_checks(self) -> OutcomeModel:
        """Keep both levels, so that answers that are all alike count as separation."""
        return self
