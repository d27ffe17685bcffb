"""Lay the pieces that depend on the latents out as the units of `kernels.quadrature`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.core.likelihoods.factor_table import CellMap, Cells, ranges, starts
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.quadrature.integrate import evaluate
from hcm_pymc.kernels.quadrature.layout import Asked, Nodes, Units
from hcm_pymc.kernels.quadrature.tables import SLOPES
from hcm_pymc.kernels.threads import run_shared

# Each chunk makes its own tables, so it must be large if there are any.
_CHUNK, _CHUNK_WITH_TABLES = 16, 256
# In one dimension a table saves work only if it is shared.
_WORTH_SHARING = 8
_SECONDS_A_NODE = 2e-9


class Integral:
    """A unit for each person who has such pieces.

    On a grid, each distinct pattern of causes has a further unit without pieces, by whose sum the
    persons' sums are divided. The answers then have probabilities that add up to 1 however coarse
    the grid is, and a search cannot gain by making the grid miss.

    Attributes
    ----------
    persons : int array
        Those of the first units.
    combine : sparse (all persons, units)
        Makes the persons' log-likelihoods from the units' logs.
    seconds : (units,)
        A guess of the cost of one node.
    """

    def __init__(self, expansion: Expansion, cells: Cells, on_grid: bool) -> None:
        self.persons, unit = np.unique(cells.person, return_inverse=True)
        self.size, self.located = expansion.size, expansion.located
        located = self._combine(expansion, on_grid)
        self.count = len(located)
        axis, key = _tabulation(cells, self.size, on_grid)
        own, linked = (_by_unit(unit, flags) for flags in (axis < 0, axis >= 0))
        per_chunk = _CHUNK_WITH_TABLES if len(linked) else _CHUNK
        chunk_start = np.append(np.arange(0, self.count, per_chunk), self.count)
        tag = unit[linked] // per_chunk * len(cells) + key[linked]
        _, first, table = np.unique(tag, return_index=True, return_inverse=True)
        tables, chunks = linked[first], len(chunk_start) - 1
        order = np.concatenate([own, tables])
        self._cells = cells = cells.take(order)
        piece_start = starts(np.bincount(unit[own], minlength=self.count))
        table_start = len(own) + starts(np.bincount(unit[tables] // per_chunk, minlength=chunks))
        heads, self._head_size = _heads(expansion, located)
        self.map = CellMap.stacked([cells.map, CellMap(heads)])
        self.units = Units(
            cells.table(),
            cells.row_start,
            cells.feature,
            axis[order],
            piece_start,
            starts(np.bincount(unit[linked], minlength=self.count)),
            len(own) + table,
            chunk_start,
            table_start,
            len(cells.feature),
            self.located,
            expansion.powers,
            len(expansion.growths),
            _most(cells, piece_start, table_start),
        )
        seconds = np.bincount(unit[own], cells.seconds[: len(own)], self.count)
        self.seconds: Array = np.add(seconds, _SECONDS_A_NODE * (self.size + len(expansion.powers)))

    def _combine(self, expansion: Expansion, on_grid: bool) -> Ints:
        """Set `combine`, and give a person who has the causes of each unit."""
        persons, count = self.persons, len(self.persons)
        units, located = np.arange(count), persons
        if on_grid:
            causes = [x.matrix[persons].toarray() for x in expansion.design.latents.values()]
            patterns = np.hstack([np.zeros((count, 1)), *causes])
            _, first, which = np.unique(patterns, axis=0, return_index=True, return_inverse=True)
            units, located = np.append(units, count + which), np.append(persons, persons[first])
        where = (np.resize(persons, len(units)), units)
        shape = (len(expansion.design.weights), len(located))
        self.combine = sparse.csr_array((np.where(units < count, 1.0, -1.0), where), shape)
        self._weights = expansion.design.weights @ self.combine
        return located

    def _run(self, cells: Array, nodes: Nodes, method: Any, **asked: Any) -> Asked:
        if "bar" in asked and len(nodes.points):
            asked["d_centre"] = np.zeros((self.count, self.size))
        outputs = Asked(np.zeros(self.count), **asked)
        arguments = (*self._cells.calling(method), self.units, nodes, cells, outputs)
        run_shared(evaluate, arguments, self.cost(nodes))
        return outputs

    def cost(self, nodes: Nodes) -> float:
        """Guess the seconds that a rule takes."""
        # Not by BLAS, whose threads would go on spinning and take the cores from the kernel.
        return float(WIDTH * (self.seconds * nodes.batches).sum())

    def means(self, q: Array) -> Array:
        """Give the prior mean of each unit's coordinates."""
        heads = self.map(q)[0][self.units.head :].reshape(self.count, self._head_size)
        return np.pad(heads[:, : self.located], [(0, 0), (0, self.size - self.located)])

    def logs(self, q: Array, nodes: Nodes, method: Any) -> Array:
        """Give the log of each unit's sum."""
        return self._run(self.map(q)[0], nodes, method).logp

    def moments(self, q: Array, nodes: Nodes, method: Any) -> tuple[Array, Array, Array]:
        """Give each unit's effective number of nodes, and its posterior mean and covariance."""
        moments = np.zeros((self.count, 1 + self.size, 1 + self.size))
        self._run(self.map(q)[0], nodes, method, moments=moments)
        return moments[:, 0, 0], moments[:, 0, 1:], moments[:, 1:, 1:]

    def with_gradient(self, q: Array, nodes: Nodes, method: Any) -> tuple[Array, Array, Array]:
        """Give `logs`, and the gradient of the weighted log-likelihood in q and in any centres."""
        cells, pullback = self.map(q)
        out = self._run(cells, nodes, method, weights=self._weights, bar=np.empty(len(cells)))
        return out.logp, pullback(out.bar), out.d_centre

    def with_scores(
        self, q: Array, nodes: Nodes, method: Any
    ) -> tuple[Array, sparse.csr_array, Array]:
        """Give `logs`, and the derivatives of each in q and in any centre."""
        units, cell_start, each = self.units, self._cells.cell_start, np.arange(self.count)
        cells, own = self.map(q)[0], cell_start[units.piece_start]
        link_at = len(cells) + starts(np.diff(cell_start)[units.link])
        bar = np.zeros(link_at[-1])
        out = self._run(cells, nodes, method, weights=np.ones(self.count), link_at=link_at, bar=bar)
        counts = (np.diff(own), self._head_size, np.diff(link_at[units.link_start]))
        unit = np.concatenate([np.repeat(each, count) for count in counts])
        cell = np.r_[: own[-1], units.head : len(cells), ranges(cell_start, units.link)]
        values = np.concatenate([bar[: own[-1]], bar[units.head :]])
        by_unit = sparse.csr_array((values, (unit, cell)), (self.count, len(cells)))
        return out.logp, by_unit @ self.map.jacobian(q), out.d_centre


def _by_unit(unit: Ints, chosen: Flags) -> Ints:
    return np.flatnonzero(chosen)[np.argsort(unit[chosen], kind="stable")]


def _tabulation(cells: Cells, size: int, on_grid: bool) -> tuple[Ints, Ints]:
    """Give the axis to tabulate each piece along, or -1, and a number that equal pieces share."""
    if not on_grid:
        return np.full(len(cells), -1), np.arange(len(cells))
    first, feature = cells.cell_start[:-1], cells.feature
    highest = np.maximum.reduceat(feature, first)
    lowest = np.minimum.reduceat(np.where(feature > 0, feature, size + 1), first)
    # Pieces whose cells agree to the last bit at random quantities are the same function.
    probe = np.random.default_rng(0).uniform(1e-9, 2e-9, cells.map.linear.shape[1])
    place = np.arange(len(feature)) - np.repeat(first, np.diff(cells.cell_start))
    columns = {"value": cells.map(probe)[0], "place": place, "feature": feature}
    hashes = pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
    whole = pd.DataFrame({0: np.add.reduceat(hashes, first), 1: cells.kind, 2: cells.shape_at})
    key = whole.groupby([0, 1, 2], sort=False).ngroup().to_numpy()
    pays = (np.bincount(key)[key] >= _WORTH_SHARING) | (size > 1)
    return np.where((highest == lowest) & (highest <= size) & pays, highest - 1, -1), key


def _heads(expansion: Expansion, persons: Ints) -> tuple[sparse.csr_array, int]:
    """Give the map to the heads of the units, and the size of one."""
    shared = np.concatenate([expansion.precision.ravel(), expansion.growths.ravel()])
    parts = [*expansion.means(persons), expansion.picking(np.repeat(shared, len(persons)))]
    stacked, size = sparse.vstack(parts, "csr"), expansion.located + len(shared)
    return stacked[np.arange(stacked.shape[0]).reshape(size, len(persons)).T.ravel()], size


def _most(cells: Cells, piece_start: Ints, table_start: Ints) -> tuple[int, int, int, int]:
    rows = np.append(np.diff(cells.piece_start[piece_start]), np.diff(cells.piece_start))
    tables = np.diff(cells.piece_start[table_start]) + SLOPES * np.diff(table_start)
    own = np.diff(cells.cell_start[piece_start])
    return int(rows.max()), int(own.max()), int(tables.max()), cells.work
