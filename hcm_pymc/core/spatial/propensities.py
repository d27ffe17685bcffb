"""Each unit's mean propensity and cut points, and their derivatives in the parameters.

The mean is S X b, where S is the spatial multiplier. In a generalised ordered model only the first
cut point is a parameter. Each further one lies above the last by a gap, which is the exponential of
a linear function of the unit's covariates. A binary outcome has one cut point, at 0.
"""

import math
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.offset_rows import OffsetRows
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.spatial.multiplier import Moments

LAG, SKEW = "spatial_lag", "error_skew"


class Limits(NamedTuple):
    """The limits that each unit's answer puts on its entry of S e: its cut points less its mean.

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
        The design matrix X.
    offsets : OffsetRows
        What is added to X b, if `has_offsets`. The means here leave it out; see `lagged_offsets`.
    lag, skew : int
        The positions of those parameters, or the spare places `size` and ``size + 1``.
    coefficients, cuts : list of int
        The positions of b, and of the cut points that are parameters.
    gaps : (gaps, gap terms) int
        The positions of the coefficients of the log of each gap, which are adjacent.
    gap_matrix : (units, gap terms) float
        The design matrix of the gaps, with the constant first.
    """

    def __init__(self, outcome: OutcomeModel, parameters: ParameterSet) -> None:
        position, self.size = parameters.position, len(parameters.labels)
        self.lag, self.skew = position.get(LAG, self.size), position.get(SKEW, self.size + 1)
        self.matrix, self.levels = outcome.index.matrix.toarray(), len(outcome.equation.levels)
        self.offsets = OffsetRows(
            [(outcome.index.offsets, outcome.index.matrix.shape[0])], position
        )
        self.has_offsets = bool(outcome.index.offsets)
        self.coefficients = [position[label] for label in outcome.coefficients]
        self.cuts = [position[label] for label in outcome.cut_labels]
        self.gaps, self.gap_matrix = np.zeros((0, 1), dtype=int), np.ones((len(self.matrix), 1))
        if thresholds := outcome.equation.thresholds:
            self.gaps = np.array([[position[label] for label in own] for own in outcome.gap_labels])
            self.gap_matrix = np.column_stack([self.gap_matrix, thresholds.matrix.toarray()])

    def lag_and_skew(self, parameters: Array) -> tuple[float, float]:
        """Give the lag and the skew, with 0 for one that the model lacks."""
        lag, skew = np.append(parameters, [0.0, 0.0])[[self.lag, self.skew]]
        return float(lag), float(skew)

    def index(self, parameters: Array) -> Array:
        """Give each unit's X b plus its offsets, which the multiplier then spreads."""
        return np.asarray(self.matrix @ parameters[self.coefficients] + self.offsets(parameters))

    def widths(self, parameters: Array) -> Array:
        """Give the (units, gaps) distances between the cut points that depend on covariates."""
        return np.exp(self.gap_matrix @ parameters[self.gaps].T)

    def edges(self, parameters: Array) -> Array:
        """Give the (units, levels + 1) cut points, from -inf to inf."""
        cuts, widths = parameters[self.cuts] if self.cuts else np.zeros(1), self.widths(parameters)
        edges = np.full((len(widths), self.levels + 1), math.inf)
        edges[:, 0], edges[:, 1 : len(cuts) + 1] = -math.inf, cuts
        edges[:, len(cuts) + 1 : -1] = cuts[-1] + widths.cumsum(axis=1)
        return edges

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

    def limits(self, parameters: Array, sides: Ints, moments: Moments, in_lag: Moments) -> Limits:
        """Give the limits of the answers whose `sides` are given, with their derivatives."""
        everyone = np.arange(len(self.matrix))
        mean = moments.columns @ parameters[self.coefficients]
        slopes = np.array([-self.mean_slopes(parameters, moments, in_lag)] * 2)
        if self.cuts:
            # The (2, units) position of the cut point that each limit equals or is built upon.
            base_cut = np.array(self.cuts)[np.clip(sides - 1, 0, len(self.cuts) - 1)]
            slopes[[[0], [1]], everyone, base_cut] = 1.0
        for k, (places, width) in enumerate(zip(self.gaps, self.widths(parameters).T, strict=True)):
            # Gap k lies between the edges k + 1 and k + 2, so it is part of all edges above it.
            slopes[:, :, places[0] : places[-1] + 1] = ((sides > k + 1) * width)[
                ..., None
            ] * self.gap_matrix
        return Limits(self.edges(parameters)[everyone, sides] - mean, slopes)
