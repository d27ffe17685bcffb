"""Lay the rows of all outcomes out as the blocks and sparse entries of `kernels.gaussian`."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Ints
from hcm_pymc.graph.latents import correlation_label
from hcm_pymc.graph.likelihoods.expansion import Expansion
from hcm_pymc.graph.outcomes.base import ONE, OutcomeModel, Rows
from hcm_pymc.kernels.gaussian import block_cells
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.mvncd.block import COV, LOWER, UPPER

# Gradients are summed chunk by chunk in a fixed order, so the threads cannot change the result.
_MOST_CHUNKS = 64

# The unit and cell of some entries, then the position and factor of each; scalars broadcast.
Entries = tuple[Ints, Any, Any, Any]


class Units:
    """Gathers rows that depend on each other into units, and units of one shape into blocks.

    A unit is a person's rows that share the latents, or one observation of an outcome without
    any. `owner` is the person whose log-likelihood a unit adds to.
    """

    def __init__(
        self, expansion: Expansion, described: Sequence[tuple[OutcomeModel, Rows]]
    ) -> None:
        persons = len(expansion.design.weights)
        owners, keys = [np.arange(persons)], []
        for outcome, rows in described:
            if expansion.coordinates_of(outcome):
                keys.append(outcome.equation.person[rows.observation])
            else:
                keys.append(rows.observation + sum(len(owner) for owner in owners))
                owners.append(outcome.equation.person)
        seen = np.concatenate([np.full(len(r.observation), r.seen) for _, r in described])
        used, unit = np.unique(np.concatenate(keys), return_inverse=True)
        self.owner = np.concatenate(owners)[used]
        self.n = np.bincount(unit)
        self.d = self.n - np.bincount(unit, seen).astype(int)
        self.latents = np.where(used < persons, expansion.size, 0)
        place = np.empty(len(unit), dtype=int)
        order = np.lexsort((seen, unit))
        place[order] = np.arange(len(unit)) - (np.cumsum(self.n) - self.n)[unit[order]]
        ends = np.cumsum([len(key) for key in keys])[:-1]
        self.of_rows = list(zip(np.split(unit, ends), np.split(place, ends), strict=True))

    def into_blocks(self) -> tuple[Ints, Ints]:
        """Give each unit its lane, counted through all blocks, and each block its (n, d, L)."""
        shapes = np.column_stack([self.n, self.d, self.latents])
        order = np.lexsort(-shapes.T)  # the costliest first, so that the threads end together
        starts = np.flatnonzero(np.diff(shapes[order], axis=0, prepend=-1).any(axis=1))
        counts = np.diff(starts, append=len(order))
        blocks = -(-counts // WIDTH)
        lane = np.empty(len(order), dtype=int)
        first_lane = (np.cumsum(blocks) - blocks) * WIDTH
        lane[order] = np.arange(len(order)) + np.repeat(first_lane - starts, counts)
        return lane, np.repeat(shapes[order[starts]], blocks, axis=0)


class Packed(NamedTuple):
    """The kernel's tables, and the person of each lane; an empty lane has none (-1)."""

    tables: tuple[NDArray[Any], ...]
    owner: Ints
    shapes: Ints


def pack(expansion: Expansion) -> Packed:
    """Pack the likelihood of all answers."""
    described = [(outcome, outcome.rows(expansion.position)) for outcome in expansion.outcomes]
    units = Units(expansion, described)
    lane, shapes = units.into_blocks()
    parts = []
    for unit, cell, place, factor in _entries(expansion, described, units):
        unit, cell, place, factor = np.broadcast_arrays(unit, cell, place, factor)
        slot = (cell * WIDTH + lane[unit] % WIDTH).astype(np.uint32)
        part = (lane[unit].astype(np.int32), slot, place.astype(np.uint32), factor)
        parts.append([array[factor != 0] for array in part])
    lanes, slot, place, factor = (np.concatenate(column) for column in zip(*parts, strict=True))
    # Lane by lane, successive entries add to different quantities and need not wait on each other.
    order = np.argsort(lanes, kind="stable")
    entry_start = np.searchsorted(lanes[order], np.arange(len(shapes) + 1) * WIDTH)
    chunk_start = np.linspace(0, len(shapes), min(len(shapes), _MOST_CHUNKS) + 1).astype(np.int64)
    owner = np.full(len(shapes) * WIDTH, -1)
    owner[lane] = units.owner
    entries = (entry_start.astype(np.uint64), slot[order], place[order], factor[order])
    return Packed((chunk_start, shapes, *entries), owner, shapes)


def _entries(
    expansion: Expansion, described: Sequence[tuple[OutcomeModel, Rows]], units: Units
) -> Iterator[Entries]:
    count, position = expansion.size, expansion.position
    for (outcome, rows), (unit, i) in zip(described, units.of_rows, strict=True):
        n = units.n[unit]
        row, feature, place, factor = expansion.terms(outcome, outcome.contrast(*rows[:3]))
        plain = feature == 0
        for side, limit in ((LOWER, rows.lower), (UPPER, rows.upper)):
            if side == LOWER and rows.seen:
                continue
            yield unit, side * n + i, limit.position, limit.factor
            moves = plain & np.isfinite(limit.factor)[row]
            r = row[moves]
            yield unit[r], side * n[r] + i[r], place[moves], -factor[moves]
        r = row[~plain]
        cell = (COV + n[r]) * n[r] + i[r] * count + feature[~plain] - 1
        yield unit[r], cell, place[~plain], factor[~plain]
        (r, s), covariance = outcome.covariance(rows, position)
        yield unit[r], (COV + i[r]) * n[r] + i[s], covariance.position, covariance.factor

    unit, names = np.flatnonzero(units.latents), expansion.names
    psi = block_cells(units.n[unit], count) - count * count
    for a, matrix in enumerate(expansion.means(units.owner[unit])):
        mean = matrix.tocoo()
        yield unit[mean.row], psi[mean.row] - count + a, mean.col, mean.data
    for a, b in np.ndindex(count, count):
        label = ONE if a == b else correlation_label(names[min(a, b)], names[max(a, b)])
        if label in position:
            yield unit, psi + a * count + b, position[label], 1.0
