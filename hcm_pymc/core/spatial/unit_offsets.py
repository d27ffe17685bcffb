"""The part of each unit's index, or log scale, that is not a fixed column times a coefficient.

It is the sum of the offsets, and of each column that varies with parameters times its coefficient.
That of the index is multiplied by the spatial multiplier in each evaluation (`lagged_offsets`).
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.offset_rows import OffsetRows
from hcm_pymc.design.equation import Index


class UnitOffsets:
    """That part of an index, as a function of all parameters in label order.

    `position` has the place of each label among those, and `coefficients` that of each term's.

    Attributes
    ----------
    rest : (units, terms) float
        The design matrix, with 0 in the columns that vary.
    """

    def __init__(
        self, index: Index, coefficients: Sequence[int], position: Mapping[str, int]
    ) -> None:
        terms = sorted({x.term for x in index.varying if x.term is not None})
        self.rest, units = index.matrix.toarray(), index.matrix.shape[0]
        self.rest[:, terms] = 0.0
        self._offsets = OffsetRows([(index.offsets, units)], position)
        # Each varying column, by the position of its coefficient among the parameters.
        self._columns = {
            coefficients[k]: OffsetRows(
                [([x for x in index.varying if x.term == k], units)], position
            )
            for k in terms
        }

    def __call__(self, parameters: Array) -> Array:
        """Give the (units,) values."""
        terms = (parameters[k] * column(parameters) for k, column in self._columns.items())
        return sum(terms, self._offsets(parameters))

    def pullback(self, parameters: Array, weights: Array) -> Array:
        """Give the gradient of ``weights @ values``."""
        gradient = self._offsets.pullback(parameters, weights)
        for k, column in self._columns.items():
            gradient += parameters[k] * column.pullback(parameters, weights)
            gradient[k] += weights @ column(parameters)
        return gradient

    def jacobian(self, parameters: Array) -> Array:
        """Give the (units, parameters) derivatives of the values."""
        slopes = np.asarray(self._offsets.jacobian(parameters).toarray())
        for k, column in self._columns.items():
            slopes += parameters[k] * column.jacobian(parameters).toarray()
            slopes[:, k] += column(parameters)
        return slopes
