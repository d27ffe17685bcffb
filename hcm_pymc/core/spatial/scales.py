"""Each unit's scale in a spatial model with ``scale=``, and the derivatives of its log.

The scale divides a unit's whole departure from its mean propensity, the part that spills over from
its neighbours included: y* = S X b + (S e) / scale. So it multiplies the limits that the unit's
answer puts on its entry of S e, and leaves the distribution of S e as it is.
"""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.spatial.unit_offsets import UnitOffsets
from hcm_pymc.core.structure.predictor import Predictor


class UnitScales:
    """Computes the log of the scale from a vector of parameters, whose places `position` has.

    Attributes
    ----------
    coefficients : list of int
        The position of the coefficient of each term.
    """

    def __init__(self, log_scale: Predictor, position: Mapping[str, int]) -> None:
        self.coefficients = [position[str(label)] for label in log_scale.labels]
        self._offsets = UnitOffsets(log_scale.index, self.coefficients, position)

    def __call__(self, parameters: Array) -> Array:
        """Give the (units,) scales."""
        logs = self._offsets.rest @ parameters[self.coefficients]
        return np.asarray(np.exp(logs + self._offsets(parameters)))

    def log_slopes(self, parameters: Array) -> Array:
        """Give the (units, parameters + 2) derivatives of the logs; see `propensities.Limits`."""
        slopes = self._offsets.jacobian(parameters)
        slopes[:, self.coefficients] += self._offsets.rest
        return np.pad(slopes, [(0, 0), (0, 2)])
