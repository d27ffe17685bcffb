"""Pieces whose rows are known: those without latents, or with latents that are sampled."""

from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.graph.likelihoods.cells import Cells
from hcm_pymc.kernels.direct import evaluate
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.threads import run_shared


class Direct:
    """Sums the logs of some pieces by person."""

    def __init__(self, cells: Cells, persons: int) -> None:
        self.cells, self._persons, self._table = cells, persons, cells.table()
        self.person_of_cell = np.repeat(cells.person, np.diff(cells.cell_start))
        # The pieces of a group are neighbours, and no two groups have the same place of a shape
        # unless their shapes are empty.
        alike = np.column_stack([cells.kind, cells.shape_at, np.diff(cells.piece_start)])
        first = np.flatnonzero(np.diff(alike, axis=0, prepend=-1).any(axis=1))
        place = np.arange(len(cells)) - np.repeat(first, np.diff(first, append=len(cells)))
        self._block_start = np.append(np.flatnonzero(place % WIDTH == 0), len(cells))
        self._seconds = float(cells.seconds.sum())

    def run(self, rows: Array, method: Any) -> tuple[Array, Array]:
        """Give each person's log-probability, and its derivative in each of their rows."""
        logp, slopes = np.empty(len(self.cells)), np.empty(len(rows))
        if len(logp):
            layout = (self.cells.work, self._table, self._block_start)
            arguments = (*self.cells.calling(method), *layout, rows, logp, slopes)
            run_shared(evaluate, arguments, self._seconds)
        return np.bincount(self.cells.person, logp, self._persons).astype(float), slopes

    def scores(self, bar: Array, q: Array) -> sparse.csr_array:
        """Turn derivatives in the cells into each person's in the quantities."""
        where, shape = (self.person_of_cell, np.arange(len(bar))), (self._persons, len(bar))
        return sparse.csr_array((bar, where), shape) @ self.cells.map.jacobian(q)
