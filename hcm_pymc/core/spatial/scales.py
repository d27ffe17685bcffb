"""Each unit's scale in a spatial model with ``scale=``, and the derivatives of its log.

The scale divides a unit's whole departure from its mean propensity, the part that spills over from
its neighbours included: y* = S X b + (S e) / scale. So it multiplies the limits that the unit's
answer puts on its entry of S e, and leaves the distribution of S e as it is.
"""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.offset_rows import OffsetRows
from hcm_pymc.core.structure.predictor import Predictor


class UnitScales:
    """Computes the log of the scale from a vector of parameters, whose places `position` has.

    Attributes
    ----------
    coefficients : list of int
        The position of the coefficient of each term.
    """

    def __init__(self, log_scale: Predictor, position: Mapping[str, int]) -> None:
        index = log_scale.index
        self.coefficients = [position[str(label)] for label in log_scale.labels]
        self._matrix, units = index.matrix.toarray(), index.matrix.shape[0]
        self._offsets = OffsetRows([(index.offsets, units)], position)
        self._varying = {
            k: OffsetRows([([x for x in index.varying if x.term == k], units)], position)
            for k in range(len(index.terms))
            if any(x.term == k for x in index.varying)
        }

    def _columns(self, parameters: Array) -> Array:
        """Give the (units, terms) design matrix at the parameters."""
        matrix = self._matrix.copy()
        for k, column in self._varying.items():
            matrix[:, k] = column(parameters)
        return matrix

    def __call__(self, parameters: Array) -> Array:
        """Give the (units,) scales."""
        logs = self._columns(parameters) @ parameters[self.coefficients]
        return np.asarray(np.exp(logs + self._offsets(parameters)))

    def log_slopes(self, parameters: Array) -> Array:
        """Give the (units, parameters + 2) derivatives of the logs; see `propensities.Limits`."""
        slopes = self._offsets.jacobian(parameters).toarray()
        slopes[:, self.coefficients] += self._columns(parameters)
        for k, column in self._varying.items():
            slopes += parameters[self.coefficients[k]] * column.jacobian(parameters).toarray()
        return np.pad(slopes, [(0, 0), (0, 2)])
