"""Lay the rows of all outcomes out as the blocks and sparse entries of `kernels.gaussian`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Ints
from hcm_pymc.design.design import Design
from hcm_pymc.graph.coefficients import coefficient_labels
from hcm_pymc.graph.latents import correlation_label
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

    def __init__(self, design: Design, described: Sequence[tuple[OutcomeModel, Rows]]) -> None:
        persons = len(design.layout.persons)
        owners, keys = [np.arange(persons)], []
        for outcome, rows in described:
            if outcome.index.latents:
                keys.append(outcome.equation.person[rows.observation])
            else:
                keys.append(rows.observation + sum(len(owner) for owner in owners))
                owners.append(outcome.equation.person)
        seen = np.concatenate([np.full(len(r.observation), r.seen) for _, r in described])
        used, unit = np.unique(np.concatenate(keys), return_inverse=True)
        self.owner = np.concatenate(owners)[used]
        self.n = np.bincount(unit)
        self.d = self.n - np.bincount(unit, seen).astype(int)
        self.latents = np.where(used < persons, len(design.latents), 0)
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


def pack(design: Design, outcomes: Sequence[OutcomeModel], position: Mapping[str, int]) -> Packed:
    """Pack the likelihood of all answers."""
    described = [(outcome, outcome.rows(position)) for outcome in outcomes]
    units = Units(design, described)
    lane, shapes = units.into_blocks()
    parts = []
    for unit, cell, place, factor in _entries(design, described, units, position):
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
    design: Design,
    described: Sequence[tuple[OutcomeModel, Rows]],
    units: Units,
    position: Mapping[str, int],
) -> Iterator[Entries]:
    names = list(design.latents)
    count = len(names)
    for (outcome, rows), (unit, i) in zip(described, units.of_rows, strict=True):
        n = units.n[unit]
        index = rows.index.tocoo()
        place = np.array([position[x] for x in outcome.coefficients], dtype=int)[index.col]
        latent = np.array([[*names, None].index(t.latent) for t in outcome.index.terms], dtype=int)
        plain = latent[index.col] == count
        for side, limit in ((LOWER, rows.lower), (UPPER, rows.upper)):
            if side == LOWER and rows.seen:
                continue
            yield unit, side * n + i, limit.position, limit.factor
            moves = plain & np.isfinite(limit.factor)[index.row]
            r = index.row[moves]
            yield unit[r], side * n[r] + i[r], place[moves], -index.data[moves]
        r = index.row[~plain]
        cell = (COV + n[r]) * n[r] + i[r] * count + latent[index.col[~plain]]
        yield unit[r], cell, place[~plain], index.data[~plain]
        r, s = rows.pairs
        yield unit[r], (COV + i[r]) * n[r] + i[s], rows.covariance.position, rows.covariance.factor

    unit = np.flatnonzero(units.latents)
    psi = block_cells(units.n[unit], count) - count * count
    for a, (name, causes) in enumerate(design.latents.items()):
        index = causes.matrix[units.owner[unit]].tocoo()
        place = np.array([position[x] for x in coefficient_labels(name, causes)], dtype=int)
        yield unit[index.row], psi[index.row] - count + a, place[index.col], index.data
        for b in range(count):
            label = ONE if a == b else correlation_label(names[min(a, b)], names[max(a, b)])
            if label in position:
                yield unit, psi + a * count + b, position[label], 1.0
