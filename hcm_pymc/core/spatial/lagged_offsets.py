"""What the offsets of a spatial model add to the mean propensities, and its derivatives.

With offsets v (`unit_offsets`), the mean is S (X b + v), where S = (I - lag W)^-1. S X is
interpolated in the lag (see `series`), but v changes with the parameters, so S v is solved for in
each evaluation. Its derivative in the lag is S W S v.
"""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.spatial.multiplier import spread
from hcm_pymc.core.spatial.propensities import UnitPropensities
from hcm_pymc.core.spatial.series import MOST_LAG
from hcm_pymc.design.space.rules import Weights


class LaggedOffsets:
    """S v at one point. Its derivatives have the two spare places of `propensities.Limits`.

    Attributes
    ----------
    values : (units,) float
    """

    def __init__(self, units: UnitPropensities, weights: Weights | None, parameters: Array) -> None:
        self._units, self._weights, self._parameters = units, weights, parameters
        self._lag = float(np.clip(units.lag_and_skew(parameters)[0], -MOST_LAG, MOST_LAG))
        self.values = spread(weights, self._lag, units.offsets(parameters)[:, None])[:, 0]

    def _neighbours(self) -> Array:
        """Give W S v."""
        return 0 * self.values if self._weights is None else self._weights @ self.values

    def pullback(self, d_values: Array) -> Array:
        """Give the product of a vector with `slopes`, with one solve by S'."""
        d_values = d_values * self._units.scale(self._parameters)
        transposed = None if self._weights is None else self._weights.T
        d_offsets = spread(transposed, self._lag, d_values[:, None])[:, 0]
        gradient = np.append(self._units.offsets.pullback(self._parameters, d_offsets), [0.0, 0.0])
        gradient[self._units.lag] += d_offsets @ self._neighbours()
        return gradient

    def slopes(self) -> Array:
        """Give the (units, parameters + 2) derivatives of the values, times each unit's scale."""
        slopes = np.pad(self._units.offsets.jacobian(self._parameters), [(0, 0), (0, 2)])
        slopes[:, self._units.lag] += self._neighbours()
        used = slopes.any(axis=0)
        slopes[:, used] = spread(self._weights, self._lag, slopes[:, used])
        return slopes * self._units.scale(self._parameters)[:, None]
