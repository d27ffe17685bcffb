"""The values of a model's offsets as one vector, with its derivatives in the parameters.

An offset (see `hcm_pymc.design.offsets`) adds to each row of an index a number that is a function
of data and parameters. `quantities` and the spatial model take those numbers from here.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.offsets import Offset, RowData, RowFunction


class _Source(NamedTuple):
    """A function on some data, the positions of its parameters, and where its values are added."""

    function: RowFunction
    data: RowData
    positions: Ints
    placement: sparse.csr_array


class OffsetRows:
    """The sum of the offsets in each row of some indices, one index after another.

    Each of `indices` is given as its offsets and its number of rows. A function is evaluated once
    on each of its data, however many indices share them, as the copies of an outcome in latent
    classes do. `position` has the place of each label among the parameters.
    """

    def __init__(
        self, indices: Sequence[tuple[Sequence[Offset], int]], position: Mapping[str, int]
    ) -> None:
        starts = np.cumsum([0, *(rows for _, rows in indices)])
        self.size, self._parameters = int(starts[-1]), len(position)
        sources: dict[tuple[int, int], _Source] = {}
        for (offsets, _), start in zip(indices, starts, strict=False):
            for offset in offsets:
                own, key = offset.placement.tocoo(), (id(offset.function), id(offset.data))
                where, shape = (start + own.row, own.col), (self.size, own.shape[1])
                placement = sparse.csr_array((own.data, where), shape)
                if key in sources:
                    placement += sources[key].placement
                positions = np.array([position[x] for x in offset.function.labels], dtype=int)
                sources[key] = _Source(offset.function, offset.data, positions, placement)
        self._sources = [x for x in sources.values() if x.placement.nnz]
        self._transposed = [x.placement.T.tocsr() for x in self._sources]

    def __call__(self, parameters: Array) -> Array:
        """Give the (rows,) sums, at all parameters in label order."""
        total = np.zeros(self.size)
        for function, data, positions, placement in self._sources:
            total += placement @ function.values(data, parameters[positions])
        return total

    def pullback(self, parameters: Array, weights: Array) -> Array:
        """Give the gradient of ``weights @ sums`` in all parameters."""
        gradient = np.zeros(self._parameters)
        for source, transposed in zip(self._sources, self._transposed, strict=True):
            function, data, positions, _ = source
            if len(positions):
                own = function.pullback(data, parameters[positions], transposed @ weights)
                gradient[positions] += own
        return gradient

    def jacobian(self, parameters: Array) -> sparse.csr_array:
        """Give the (rows, parameters) derivatives of the sums."""
        total = sparse.csr_array((self.size, self._parameters))
        for function, data, positions, placement in self._sources:
            if len(positions):
                own = sparse.coo_array(function.jacobian(data, parameters[positions]))
                shape = (own.shape[0], self._parameters)
                where = own.row, positions[own.col]
                total += placement @ sparse.csr_array((own.data, where), shape)
        return total
