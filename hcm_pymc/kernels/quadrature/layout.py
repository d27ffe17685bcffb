"""What the kernel integrates, the rule that it uses, and the scratch space of one thread."""

from typing import Any, NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.lane_arrays import Grid, carve, view
from hcm_pymc.kernels.jit import borrowing
from hcm_pymc.kernels.lanes import WIDTH

# The rows of `Nodes.placing`.
SHIFT, CENTRE, LEAN, ROOT = range(4)


class Units(NamedTuple):
    """What is integrated. Each ``*_start`` has one entry more than there are things.

    Attributes
    ----------
    pieces, row_start, feature
        The table of pieces, the first cell of each row, and the feature of each cell.
    axis : (pieces,)
        The axis along which a piece is tabulated.
    piece_start : (units + 1,)
        A unit's own pieces.
    link_start, link
        The tabulated pieces of each unit.
    chunk_start, table_start : (chunks + 1,)
        The units and the tabulated pieces of each chunk.
    head : int
        Where the units' heads start among the cells. A head is the mean and the rows of P for the
        first `located` coordinates, and then each growth. The others are standard normal.
    powers : (further features, dimensions)
    growing : int
        How many features have a growth.
    most : tuple
        The rows of a unit or a table, the cells of a unit, the rows of a chunk's tables, and the
        scratch space of a piece.
    """

    pieces: Ints
    row_start: Ints
    feature: Ints
    axis: Ints
    piece_start: Ints
    link_start: Ints
    link: Ints
    chunk_start: Ints
    table_start: Ints
    head: int
    located: int
    powers: Ints
    growing: int
    most: tuple[int, int, int, int]


class Nodes(NamedTuple):
    """A grid or Sobol points, in batches of `WIDTH` nodes. The arrays of the other are empty.

    Attributes
    ----------
    batches : (units,)
        How many batches each unit uses. One with none is passed over.
    axes : (2, dimensions, batches of an axis, WIDTH)
        The grid's nodes, and their log weights.
    place : (batches, dimensions)
        The batch of the first axis that a batch of the grid holds, and its node of each other.
    points : (batches, dimensions, WIDTH)
        The Sobol points, plus 1.
    placing : (units, ROOT + dimensions, dimensions)
        A unit's digital shift, centre, lean and lower triangular root. With the shifted point u,
        its node t is ``centre + root @ logit(u)``, of weight ``exp(lean . t) / prod(4 u (1 - u))``.
    """

    batches: Ints
    axes: Array
    place: Ints
    points: Array
    placing: Array


class Asked(NamedTuple):
    """What the kernel fills, and two inputs of its derivatives. An empty array is not asked for.

    Attributes
    ----------
    logp : (units,)
        The log of each unit's integral.
    weights, bar : (units,), (cells,)
        `bar` is the derivative of ``weights @ logp`` in each cell.
    link_at : (links + 1,)
        If given, a unit's share in that of a tabulated piece goes to ``bar[link_at[link]:]``.
    d_centre : (units, dimensions)
        The same derivative in the centre of each unit's points.
    moments : (units, 1 + dimensions, 1 + dimensions)
        The effective number of nodes and the posterior mean of t, above its covariance.
    """

    logp: Array
    weights: Array = np.zeros(0)
    bar: Array = np.zeros(0)
    link_at: Ints = np.zeros(0, dtype=np.intp)
    d_centre: Array = np.zeros((0, 0))
    moments: Array = np.zeros((0, 0, 0))


class Scratch(NamedTuple):
    """The grids of one thread. Those from `margins` on are sums over the nodes of a unit."""

    phi: Grid
    d_phi: Grid
    e: Grid
    x: Grid
    d: Grid
    out: Grid
    tables: Grid
    along: Grid
    margins: Grid
    by_node: Grid
    moments: Grid
    d_growth: Grid
    d_t: Grid
    d_cells: Grid


@borrowing
def summed_cells(units: Any, nodes: Any) -> int:
    """Count the cells from `Scratch.margins` up to `Scratch.d_cells`."""
    size, axes, span = units.powers.shape[1], nodes.axes.shape[1], nodes.axes.shape[2]
    return (axes + max(axes - 1, 0) * WIDTH) * span + (2 + size + units.growing) * size


@borrowing
def scratch_cells(units: Any, nodes: Any) -> int:
    """Count the cells of a `Scratch`."""
    size, axes, span = units.powers.shape[1], nodes.axes.shape[1], nodes.axes.shape[2]
    rows, cells, table_rows, work = units.most
    fixed = 2 * (1 + size + len(units.powers) + rows) + size + work + (table_rows + axes) * span
    return fixed + summed_cells(units, nodes) + cells


@borrowing
def divide(memory: Array, units: Any, nodes: Any) -> Scratch:
    """Cut `scratch_cells` of memory into the grids."""
    size, axes, span = units.powers.shape[1], nodes.axes.shape[1], nodes.axes.shape[2]
    rows, _, table_rows, work = units.most
    phi, rest = carve(view(memory, 0, 1), 1 + size + len(units.powers), 1)
    d_phi, rest = carve(rest, 1 + size + len(units.powers), 1)
    e, rest = carve(rest, size, 1)
    x, rest = carve(rest, rows, 1)
    d, rest = carve(rest, rows, 1)
    out, rest = carve(rest, work, 1)
    tables, rest = carve(rest, table_rows, span)
    along, rest = carve(rest, axes, span)
    margins, rest = carve(rest, axes, span)
    by_node, rest = carve(rest, max(axes - 1, 0), span * WIDTH)
    moments, rest = carve(rest, 1 + size, size)
    d_growth, rest = carve(rest, units.growing, size)
    d_t, rest = carve(rest, size, 1)
    return Scratch(
        phi, d_phi, e, x, d, out, tables, along, margins, by_node, moments, d_growth, d_t, rest
    )
