"""Seat the rows of a system in the blocks of `kernels.gaussian`: a plan for each solver."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.core.likelihoods.factor_table import starts
from hcm_pymc.core.likelihoods.propensities import System, places_within
from hcm_pymc.kernels.gaussian.dense import dense, dense_work
from hcm_pymc.kernels.gaussian.layout import part_cells
from hcm_pymc.kernels.gaussian.pairwise import pairwise, pairwise_work
from hcm_pymc.kernels.gaussian.panel import panel
from hcm_pymc.kernels.gaussian.panel_state import panel_work
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.mvncd import methods


class Seats(NamedTuple):
    """Places of propensities: the lane, the first cell and size of the part, and the column."""

    lane: Ints
    cell: Ints
    n: Ints
    i: Ints


class Plan(NamedTuple):
    """Some rows in the blocks of one solver. Lanes are counted through all its blocks.

    Attributes
    ----------
    owner : (lanes,) int
        The person of each; -1 if it is empty.
    shapes : list
        That of each block.
    latents, tail : (blocks,) int
        The number of latents, and the cell of their mean.
    problems : (2, problems) int
        The person and the dimension of each normal probability.
    spare : list
        Seats that must be filled with something harmless: bounded ones, then seen ones.
    """

    solver: Any
    rows: Ints
    seats: Seats
    owner: Ints
    shapes: list[Sequence[int]]
    latents: Ints
    tail: Ints
    work: int
    problems: Ints
    spare: Sequence[Seats] = ()


class Units:
    """Rows that depend on each other, in units: `person`, `n`, `d` and `latents` describe each."""

    def __init__(self, system: System, rows: Ints, key: Ints, latents: int) -> None:
        self.system, self.rows, self.seen = system, rows, system.seen[rows]
        _, first, self.of_row = np.unique(key[rows], return_index=True, return_inverse=True)
        self.person, self.n = system.person[rows[first]], np.bincount(self.of_row)
        self.d, self.latents = (
            self.count(~self.seen),
            latents * (self.count(system.linked[rows]) > 0),
        )

    def count(self, weights: Any) -> Ints:
        """Sum whole numbers over the rows of each unit."""
        return np.bincount(self.of_row, weights).astype(int)

    def sizes(self, key: Ints) -> Ints:
        """Give each row the number of rows with the same key, which is of the whole system."""
        return np.bincount(key[self.rows])[key[self.rows]]

    def owners(self, lane: Ints) -> Ints:
        """Give each lane its person."""
        owner = np.full((lane.max() // WIDTH + 1) * WIDTH, -1)
        owner[lane] = self.person
        return owner


def panel_seconds(sites: Any, squares: Any, latents: Any) -> Array:
    """Guess the cost of a unit, from its rows and the sum of its parts' squared sizes."""
    each = 1.1e-7 + 4e-9 * latents**2 + 2.5e-10 * latents**3
    return np.asarray(5e-7 + each * sites + (1.2e-8 + 3e-9 * latents) * squares)


def prefers_panel(units: Units, mvncd: str) -> Flags:
    """Tell which units are better solved part by part, which gives the value of "ep"."""
    squares = units.count(units.sizes(units.system.part))
    quicker = panel_seconds(units.n, squares, units.latents.max(initial=0)) < dense_seconds(units.n)
    same_value = (mvncd in ("auto", "ep")) & ~methods.is_exact(mvncd, units.d) | (units.d < 2)
    return np.asarray(quicker & same_value & (squares < units.n**2))


def dense_seconds(n: Any) -> Array:
    """Guess the cost of a unit of one part under "ep"."""
    return np.asarray(1e-7 * n + 1.5e-9 * n**3)


def _into_blocks(patterns: Ints) -> tuple[Ints, Ints]:
    """Give each unit a lane in a block of its own pattern, and each block one of its units."""
    order = np.lexsort(-patterns.T[::-1])  # the costliest first, so that the threads end together
    first = np.flatnonzero(np.diff(patterns[order], axis=0, prepend=-1).any(axis=1))
    counts = np.diff(first, append=len(order))
    blocks = -(-counts // WIDTH)
    lane = np.empty(len(order), dtype=int)
    lane[order] = np.arange(len(order)) + np.repeat(starts(blocks)[:-1] * WIDTH - first, counts)
    return lane, np.repeat(order[first], blocks)


def _one_part(units: Units, more: Sequence[Ints], order: Sequence[Any]) -> tuple[Plan, Ints]:
    lane, example = _into_blocks(np.column_stack([units.n, units.d, units.latents, *more]))
    i = places_within(units.of_row, units.seen, *order)
    seats = Seats(lane[units.of_row], 0 * i, units.n[units.of_row], i)
    n, d, latents = units.n[example], units.d[example], units.latents[example]
    shapes, tail = np.column_stack([latents, n, d]).tolist(), part_cells.py_func(n, latents)
    work, problems = dense_work(n.max(), latents.max()), np.array([units.person, units.d])
    plan = Plan(dense, units.rows, seats, units.owners(lane), shapes, latents, tail, work, problems)
    return plan, example


def dense_plan(units: Units) -> Plan:
    """Make each unit one part."""
    return _one_part(units, [], [])[0]


def pairwise_plan(units: Units) -> Plan:
    """Put the rows of skew first, and then the answers from the smallest to the largest."""
    size = units.sizes(units.system.answer) * ~units.system.tilt[units.rows]
    sizes = np.union1d([0], size[~units.seen])
    counts = np.array([units.count((size == m) & ~units.seen) // (m or 1) for m in sizes])
    plan, example = _one_part(units, list(counts), [size])
    patterns, which = np.unique(counts.T, axis=0, return_inverse=True)
    layouts, problems = [], []
    for k, (common, *others) in enumerate(patterns):
        runs = np.repeat(sizes[1:], others)
        layouts.append([len(runs), *(common + starts(runs))])
        pairs = (runs[:, None] + runs)[np.triu_indices(len(runs), 1)] if len(runs) > 1 else runs
        dimensions = common + np.append(pairs, [0] * bool(common)).astype(int)
        problems.append(np.reshape(np.meshgrid(units.person[which == k], dimensions), (2, -1)))
    return plan._replace(
        solver=pairwise,
        shapes=[
            [*shape, *layouts[k]] for shape, k in zip(plan.shapes, which[example], strict=True)
        ],
        work=pairwise_work(units.n.max(), units.latents.max()),
        problems=np.hstack(problems),
    )


def panel_plan(units: Units) -> Plan:
    """Let alike units share a block, whose parts are as large as the largest in any lane."""
    latents, seen = int(units.latents.max()), units.seen
    _, first, part = np.unique(
        units.system.part[units.rows], return_index=True, return_inverse=True
    )
    unit, counts = units.of_row[first], [np.bincount(part, x).astype(int) for x in (~seen, seen)]
    lane = places_within(0 * units.n, -units.d, -units.n, -np.bincount(unit))
    block, rank = lane[unit] // WIDTH, places_within(unit, -counts[0], -counts[1])
    lengths = np.zeros(block.max() + 1, dtype=int)
    np.maximum.at(lengths, block, rank + 1)
    # From here on, a part is one of a block.
    first_part = starts(lengths)
    shared, largest = first_part[block] + rank, np.zeros((2, first_part[-1]), dtype=int)
    for most, own in zip(largest, counts, strict=True):
        np.maximum.at(most, shared, own)
    d, n, block = largest[0], largest.sum(axis=0), np.repeat(np.arange(len(lengths)), lengths)
    ends = starts(part_cells.py_func(n, latents))
    cell, own = ends[:-1] - ends[first_part[block]], shared[part]
    i = places_within(2 * part + seen) + seen * d[own]
    seats = Seats(lane[units.of_row], cell[own], n[own], i)

    taken = np.zeros((n.sum(), WIDTH), dtype=bool)
    taken[starts(n)[own] + i, seats.lane % WIDTH] = True
    column, side = np.nonzero(~taken)
    own = np.repeat(np.arange(len(n)), n)[column]
    free = Seats(block[own] * WIDTH + side, cell[own], n[own], column - starts(n)[own])
    spare = [Seats(*(x[kind] for x in free)) for kind in (free.i < d[own], free.i >= d[own])]
    parts = np.split(np.column_stack([n, d]), first_part[1:-1])
    return Plan(
        panel,
        units.rows,
        seats,
        units.owners(lane),
        [[latents, len(x), *x.ravel()] for x in parts],
        np.full(len(parts), latents),
        np.diff(ends[first_part]),
        max(panel_work(x, latents) for x in parts),
        np.array([units.person, units.d]),
        spare,
    )
