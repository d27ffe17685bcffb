"""Write a seated system as the sparse entries of `kernels.gaussian`."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hcm_pymc.arrays import Ints
from hcm_pymc.core.structure.latents import correlation_label
from hcm_pymc.core.likelihoods.factor_table import starts
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.gaussian.batching import Plan, Seats
from hcm_pymc.core.likelihoods.propensities import System
from hcm_pymc.core.outcomes.representation import ONE
from hcm_pymc.kernels.gaussian.evaluate import Tables
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.mvncd.block import COV, LOWER, UPPER

# Gradients are summed chunk by chunk in a fixed order, so the threads cannot change the result.
_MOST_CHUNKS = 64

# The lane and cell of some entries, then the position and factor of each; scalars broadcast.
Entries = tuple[Ints, Any, Any, Any]


def pack(expansion: Expansion, system: System, plans: Sequence[Plan]) -> Tables:
    """Put the blocks of some plans after each other. Their solvers are numbered in that order."""
    parts, blocks, first_lane = [], [], 0
    for k, plan in enumerate(plans):
        entries = (
            *_of_rows(expansion, system, plan),
            *_of_latents(expansion, plan),
            *_spare(expansion, plan),
        )
        for lane, cell, place, factor in (np.broadcast_arrays(*x) for x in entries):
            slot = (cell * WIDTH + lane % WIDTH).astype(np.uint32)
            part = ((first_lane + lane).astype(np.int32), slot, place.astype(np.uint32), factor)
            parts.append([array[factor != 0] for array in part])
        cells = plan.tail + (1 + plan.latents) * plan.latents
        blocks.append(np.column_stack([np.full(len(cells), k), 0 * cells, cells]))
        first_lane += len(plan.owner)
    lanes, slot, place, factor = (np.concatenate(column) for column in zip(*parts, strict=True))
    table, shapes = np.vstack(blocks).astype(np.intp), [x for plan in plans for x in plan.shapes]
    table[:, 1] = starts([len(shape) for shape in shapes])[:-1]
    # Lane by lane, successive entries add to different quantities and need not wait on each other.
    order = np.argsort(lanes, kind="stable")
    return Tables(
        np.linspace(0, len(table), min(len(table), _MOST_CHUNKS) + 1).astype(np.intp),
        table,
        np.concatenate(shapes).astype(float),
        int(table[:, 2].max()),
        max(int(plan.work) for plan in plans),
        np.searchsorted(lanes[order], np.arange(len(table) + 1) * WIDTH).astype(np.uint64),
        slot[order],
        place[order],
        factor[order],
    )


def _cell(seats: Seats, row: Any, which: Any = slice(None)) -> Ints:
    return np.asarray(seats.cell[which] + row * seats.n[which] + seats.i[which])


def _of_rows(expansion: Expansion, system: System, plan: Plan) -> Iterator[Entries]:
    seats, number = plan.seats, np.full(len(system.person), -1)
    number[plan.rows] = np.arange(len(plan.rows))
    row, feature, place, factor = (x[number[system.terms.row] >= 0] for x in system.terms)
    row = number[row]
    for side, limit in ((LOWER, system.lower), (UPPER, system.upper)):
        size = limit.factor[plan.rows]
        used = ~system.seen[plan.rows] | (side == UPPER)
        yield seats.lane, _cell(seats, side), limit.position[plan.rows], np.where(used, size, 0.0)
        moves = (feature == 0) & (used & np.isfinite(size))[row]
        yield seats.lane[row[moves]], _cell(seats, side, row[moves]), place[moves], -factor[moves]
    r, loads = row[feature > 0], feature > 0
    cell = seats.cell[r] + (COV + seats.n[r]) * seats.n[r] + seats.i[r] * expansion.size
    yield seats.lane[r], cell + feature[loads] - 1, place[loads], factor[loads]
    own = number[system.pairs[:, 0]] >= 0
    r, s = number[system.pairs[own]].T
    low, high = np.sort([seats.i[r], seats.i[s]], axis=0)
    cell = seats.cell[r] + (COV + high) * seats.n[r] + low
    yield seats.lane[r], cell, system.covariance.position[own], system.covariance.factor[own]


def _of_latents(expansion: Expansion, plan: Plan) -> Iterator[Entries]:
    lane = np.flatnonzero((plan.owner >= 0) & (np.repeat(plan.latents, WIDTH) > 0))
    tail, count, names = plan.tail[lane // WIDTH], expansion.size, expansion.names
    for a, matrix in enumerate(expansion.means(plan.owner[lane])):
        mean = matrix.tocoo()
        yield lane[mean.row], tail[mean.row] + a, mean.col, mean.data
    for a, b in np.ndindex(count, count):
        label = ONE if a == b else correlation_label(names[min(a, b)], names[max(a, b)])
        if label in expansion.position:
            yield lane, tail + (1 + a) * count + b, expansion.position[label], 1.0


def _spare(expansion: Expansion, plan: Plan) -> Iterator[Entries]:
    """Fill seats with a normal that has no limits, or that is seen where its density is 1."""
    if plan.spare:
        (bounded, seen), one = plan.spare, expansion.position[ONE]
        for row, value in ((LOWER, -np.inf), (UPPER, np.inf), (COV + bounded.i, 1.0)):
            yield bounded.lane, _cell(bounded, row), one, value
        yield seen.lane, _cell(seen, COV + seen.i), one, 1 / (2 * math.pi)
