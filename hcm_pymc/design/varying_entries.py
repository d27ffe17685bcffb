"""The columns of an index that vary with parameters, as a sparse matrix at any of their values."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from hcm_pymc.design.offsets import Offset


class VaryingEntries:
    """The entries of a design `matrix`, of which the `varying` ones depend on parameters.

    A term that varies by group has hundreds of nearly empty columns with one function. So each
    function is evaluated once, and no column is made dense.
    """

    def __init__(self, matrix: sparse.csr_array, varying: Sequence[Offset]) -> None:
        terms = np.array([x.term for x in varying], dtype=int)
        entries, self._shape = matrix.tocoo(), matrix.shape
        is_fixed = ~np.isin(entries.col, terms)
        self._fixed = entries.data[is_fixed]
        rows, columns = [entries.row[is_fixed]], [entries.col[is_fixed]]
        by_source: dict[tuple[int, int], list[Offset]] = {}
        for offset in varying:
            by_source.setdefault((id(offset.function), id(offset.data)), []).append(offset)
        # For each function on its data, an offset that has a row for each of its entries.
        self._sources: list[Offset] = []
        for offsets in by_source.values():
            placed = []
            for offset in offsets:
                rows.append(np.flatnonzero(np.diff(offset.placement.indptr)))
                columns.append(np.full(len(rows[-1]), offset.term))
                placed.append(offset.placement[rows[-1]])
            stacked = sparse.csr_array(sparse.vstack(placed))
            self._sources.append(Offset(offsets[0].function, offsets[0].data, stacked))
        self._places = np.concatenate(rows), np.concatenate(columns)

    def at(self, values: Mapping[str, float]) -> sparse.csr_array:
        """Give the matrix at some parameters, by label."""
        entries = np.concatenate([self._fixed, *(x.at(values) for x in self._sources)])
        matrix = sparse.csr_array((entries, self._places), self._shape)
        matrix.eliminate_zeros()
        return matrix
