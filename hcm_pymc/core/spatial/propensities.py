"""Each unit's mean propensity and cut points, and their derivatives in the parameters.

The mean is S X b, where S is the spatial multiplier. In a generalised ordered model only the first
cut point is a parameter. Each further one lies above the last by a gap, which is the exponential of
a linear function of the unit's covariates. A binary outcome has one cut point, at 0, and
symmetric cut points mirror each other about 0.
"""

import math
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.spatial.multiplier import Moments
from hcm_pymc.core.spatial.scales import UnitScales
from hcm_pymc.core.spatial.unit_offsets import UnitOffsets

LAG, SKEW = "spatial_lag", "error_skew"


class Limits(NamedTuple):
    """The limits that each unit's answer puts on its entry of S e.

    They are its cut points less its mean, times its scale.

    Attributes
    ----------
    values : (2, units) float
        The lower limits, and then the upper ones.
    slopes : (2, units, parameters + 2) float
        Their derivatives. The two spare places stand for a lag and a skew that the model lacks, so
        that callers can write to `UnitPropensities.lag` and `.skew` in any model.
    """

    values: Array
    slopes: Array


class UnitPropensities:
    """Finds the parts of one ordinal or binary outcome in a vector of parameters.

    Attributes
    ----------
    size, levels : int
        The numbers of parameters and of the outcome's levels.
    matrix : (units, terms) float
        The design matrix X, with 0 in the columns that vary with parameters.
    offsets : UnitOffsets
        What is added to X b, if `has_offsets`. The means here leave it out; see `lagged_offsets`.
    lag, skew : int
        The positions of those parameters, or the spare places `size` and ``size + 1``.
    coefficients, cuts : list of int
        The positions of b, and of the cut points that are parameters.
    gaps : list of lists of int
        The positions of the coefficients of the log of each gap, which are adjacent.
    gap_matrices : list of (units, gap terms) float
        The design matrix of each gap, with the constant first.
    cut_weights : (levels - 1, cuts + gaps) float
        The weight of each of `cuts` and of each gap's width, in each cut point.
    scales : UnitScales or None
    """

    def __init__(self, outcome: OutcomeModel, parameters: ParameterSet) -> None:
        position, self.size = parameters.position, len(parameters.labels)
        self.lag, self.skew = position.get(LAG, self.size), position.get(SKEW, self.size + 1)
        self.coefficients = [position[label] for label in outcome.coefficients]
        self.offsets = UnitOffsets(outcome.index, self.coefficients, position)
        self.has_offsets = bool(outcome.index.offsets or outcome.index.varying)
        self.matrix, self.levels = self.offsets.rest, len(outcome.equation.levels)
        self.cuts = [position[label] for label in outcome.cut_labels]
        self.cut_weights, thresholds = outcome.cut_weights, outcome.equation.thresholds
        self.gaps = [[position[label] for label in gap.labels] for gap in outcome.gaps]
        self.gap_matrices = [
            np.column_stack([np.ones(len(self.matrix)), thresholds.matrix[:, gap.terms].toarray()])
            for gap in outcome.gaps
            if thresholds
        ]
        self.scales = outcome.log_scale and UnitScales(outcome.log_scale, position)

    def lag_and_skew(self, parameters: Array) -> tuple[float, float]:
        """Give the lag and the skew, with 0 for one that the model lacks."""
        lag, skew = np.append(parameters, [0.0, 0.0])[[self.lag, self.skew]]
        return float(lag), float(skew)

    def index(self, parameters: Array) -> Array:
        """Give each unit's X b plus its offsets, which the multiplier then spreads."""
        return np.asarray(self.matrix @ parameters[self.coefficients] + self.offsets(parameters))

    def widths(self, parameters: Array) -> Array:
        """Give the (units, gaps) distances between the cut points that depend on covariates."""
        logs = [x @ parameters[own] for own, x in zip(self.gaps, self.gap_matrices, strict=True)]
        return np.exp(np.reshape(logs, (len(logs), len(self.matrix)))).T

    def edges(self, parameters: Array) -> Array:
        """Give the (units, levels + 1) cut points, from -inf to inf."""
        of_cuts, of_gaps = np.hsplit(self.cut_weights, [len(self.cuts)])
        edges = np.full((len(self.matrix), self.levels + 1), math.inf)
        edges[:, 0] = -math.inf
        edges[:, 1:-1] = of_cuts @ parameters[self.cuts] + self.widths(parameters) @ of_gaps.T
        return edges

    def scale(self, parameters: Array) -> Array:
        """Give each unit's scale, which is 1 without ``scale=``."""
        return self.scales(parameters) if self.scales else np.ones(len(self.matrix))

    def sides(self, answers: Array) -> Ints:
        """Give the (2, units) columns of `edges` below and above each answer.

        A missing answer gets the first and the last, which are infinite.
        """
        return np.where(np.isnan(answers), [[0], [self.levels]], [answers, answers + 1]).astype(int)

    def mean_slopes(self, parameters: Array, moments: Moments, in_lag: Moments) -> Array:
        """Give the (units, parameters + 2) derivatives of the mean.

        `in_lag` has the derivatives of the `moments` in the lag.
        """
        slopes = np.zeros((len(self.matrix), self.size + 2))
        slopes[:, self.coefficients] = moments.columns
        slopes[:, self.lag] = in_lag.columns @ parameters[self.coefficients]
        return slopes

    def limits(
        self,
        parameters: Array,
        sides: Ints,
        moments: Moments,
        in_lag: Moments,
        shift: Array | float = 0.0,
    ) -> Limits:
        """Give the limits of the answers whose `sides` are given, with their derivatives.

        `shift` is added to the means, and the derivatives take it as constant.
        """
        everyone = np.arange(len(self.matrix))
        mean = moments.columns @ parameters[self.coefficients] + shift
        values = self.edges(parameters)[everyone, sides] - mean
        slopes = np.array([-self.mean_slopes(parameters, moments, in_lag)] * 2)
        # The (2, units) weights in each limit, of one cut point or gap after another.
        weights = [x[sides] for x in np.pad(self.cut_weights, [(1, 1), (0, 0)]).T]
        for place, weight in zip(self.cuts, weights, strict=False):
            slopes[:, :, place] = weight
        gaps = self.gaps, self.gap_matrices, self.widths(parameters).T, weights[len(self.cuts) :]
        for places, matrix, width, weight in zip(*gaps, strict=True):
            slopes[:, :, places[0] : places[-1] + 1] = (weight * width)[..., None] * matrix
        if not self.scales:
            return Limits(values, slopes)
        scale, finite = self.scales(parameters), np.where(np.isinf(values), 0.0, values)
        slopes += finite[..., None] * self.scales.log_slopes(parameters)
        return Limits(values * scale, slopes * scale[:, None])
