"""Each unit's mean propensity and cut points, as functions of the parameters."""

import math
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.generalized_ordinal import GeneralizedOrdinalModel
from hcm_pymc.core.outcomes.ordinal import OrdinalModel
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.core.spatial.multiplier import Moments

LAG, SKEW = "spatial_lag", "error_skew"


class Limits(NamedTuple):
    """The (2, units) lower and upper limits less the mean, and their (2, units, parameters) slopes.

    The slopes go on for two spare parameters, which stand for a lag or a skew that is left out.
    """

    values: Array
    slopes: Array


class Units:
    """Finds the parts of one ordinal or binary outcome in a vector of parameters."""

    def __init__(self, outcome: OrdinalModel, parameters: Parameters) -> None:
        position, self.size = parameters.position, len(parameters.labels)
        self.lag, self.skew = position.get(LAG, self.size), position.get(SKEW, self.size + 1)
        self.matrix, self.levels = outcome.index.matrix.toarray(), len(outcome.equation.levels)
        self.coefficients = [position[label] for label in outcome.coefficients]
        self.cuts = [position[label] for label, _ in outcome.cuts if label in position]
        self.gaps, self.causes = np.zeros((0, 1), dtype=int), np.ones((len(self.matrix), 1))
        if isinstance(outcome, GeneralizedOrdinalModel):
            self.gaps = np.array([[position[label] for label in own] for own in outcome.gaps])
            self.causes = np.column_stack([self.causes, outcome.thresholds.matrix.toarray()])

    def spatial(self, parameters: Array) -> tuple[float, float]:
        """Give the lag and the skew."""
        lag, skew = np.append(parameters, [0.0, 0.0])[[self.lag, self.skew]]
        return float(lag), float(skew)

    def widths(self, parameters: Array) -> Array:
        """Give the (units, gaps) between the cut points that depend on covariates."""
        return np.exp(self.causes @ parameters[self.gaps].T)

    def edges(self, parameters: Array) -> Array:
        """Give the (units, levels + 1) cut points, from -inf to inf."""
        cuts, widths = parameters[self.cuts] if self.cuts else np.zeros(1), self.widths(parameters)
        edges = np.full((len(widths), self.levels + 1), math.inf)
        edges[:, 0], edges[:, 1 : len(cuts) + 1] = -math.inf, cuts
        edges[:, len(cuts) + 1 : -1] = cuts[-1] + widths.cumsum(axis=1)
        return edges

    def sides(self, answers: Array) -> Ints:
        """Give the (2, units) numbers of the edges round each answer: the outer ones if missing."""
        return np.where(np.isnan(answers), [[0], [self.levels]], [answers, answers + 1]).astype(int)

    def mean_slopes(self, parameters: Array, moments: Moments, in_lag: Moments) -> Array:
        """Give the slopes of the mean, laid out as those of `Limits`."""
        slopes = np.zeros((len(self.matrix), self.size + 2))
        slopes[:, self.coefficients] = moments.columns
        slopes[:, self.lag] = in_lag.columns @ parameters[self.coefficients]
        return slopes

    def limits(self, parameters: Array, sides: Ints, moments: Moments, in_lag: Moments) -> Limits:
        """Give the limits of each unit's spread errors."""
        everyone, mean = (
            np.arange(len(self.matrix)),
            moments.columns @ parameters[self.coefficients],
        )
        slopes = np.array([-self.mean_slopes(parameters, moments, in_lag)] * 2)
        if self.cuts:
            last = np.array(self.cuts)[np.clip(sides - 1, 0, len(self.cuts) - 1)]
            slopes[[[0], [1]], everyone, last] = 1.0
        for k, (own, width) in enumerate(zip(self.gaps, self.widths(parameters).T, strict=True)):
            slopes[:, :, own[0] : own[-1] + 1] = ((sides > k + 1) * width)[..., None] * self.causes
        return Limits(self.edges(parameters)[everyone, sides] - mean, slopes)
