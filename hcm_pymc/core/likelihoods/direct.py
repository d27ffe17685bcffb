"""Pieces whose rows are known: those without latents, or with latents that are sampled."""

from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.likelihoods.factor_table import Cells
from hcm_pymc.core.likelihoods.class_sum import Mixing
from hcm_pymc.kernels.direct import evaluate
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.threads import run_shared


class Direct:
    """Sums the logs of some pieces by person, with the classes summed out at some `sites`."""

    def __init__(
        self, cells: Cells, persons: int, mixing: Mixing | None = None, sites: Flags | None = None
    ) -> None:
        self.mixing, self._sites = mixing, slice(None) if sites is None else sites
        self._slot_of_row = 1 + np.repeat(cells.slot, np.diff(cells.piece_start))
        self.cells, self._persons, self._table = cells, persons, cells.table()
        self.person_of_cell = np.repeat(cells.person, np.diff(cells.cell_start))
        # The pieces of a group are neighbours, and no two groups have the same place of a shape
        # unless their shapes are empty.
        alike = np.column_stack([cells.kind, cells.shape_at, np.diff(cells.piece_start)])
        first = np.flatnonzero(np.diff(alike, axis=0, prepend=-1).any(axis=1))
        place = np.arange(len(cells)) - np.repeat(first, np.diff(first, append=len(cells)))
        self._block_start = np.append(np.flatnonzero(place % WIDTH == 0), len(cells))
        self._seconds = float(cells.seconds.sum())

    def _pieces(self, rows: Array, method: Any) -> tuple[Array, Array]:
        logp, slopes = np.empty(len(self.cells)), np.empty(len(rows))
        if len(logp):
            layout = (self.cells.work, self._table, self._block_start)
            arguments = (*self.cells.calling(method), *layout, rows, logp, slopes)
            run_shared(evaluate, arguments, self._seconds)
        return logp, slopes

    def run(self, rows: Array, method: Any) -> tuple[Array, Array]:
        """Give each person's log-probability, and its derivative in each of their rows."""
        (logp, slopes), person = self._pieces(rows, method), self.cells.person
        if self.mixing:
            logs, weights = self.mixing.mix(self.mixing.sums(self.cells.slot, logp))
            slopes *= np.append(1.0, weights)[self._slot_of_row]
            alone = self.cells.slot < 0
            person = np.append(person[alone], self.mixing.person[self._sites])
            logp = np.append(logp[alone], logs[self._sites])
        return np.bincount(person, logp, self._persons).astype(float), slopes

    def shares(self, rows: Array, method: Any) -> Array:
        """Give the posterior of each part of the mixture at each site."""
        assert self.mixing
        return self.mixing.shares(self.mixing.sums(self.cells.slot, self._pieces(rows, method)[0]))

    def scores(self, bar: Array, q: Array) -> sparse.csr_array:
        """Turn derivatives in the cells into each person's in the quantities."""
        where, shape = (self.person_of_cell, np.arange(len(bar))), (self._persons, len(bar))
        return sparse.csr_array((bar, where), shape) @ self.cells.map.jacobian(q)
