"""On a grid, a piece that involves one axis only is tabulated along that axis.

The units of a chunk share equal tables, and the posterior weights of their nodes are summed back
into them. A table's rows are the log-probability, that weight, and the piece's derivatives.
"""

from typing import Any

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.lane_arrays import Grid, pointer, row, view
from hcm_pymc.kernels.jit import borrowing
from hcm_pymc.kernels.lanes import WIDTH, splat, total
from hcm_pymc.kernels.factors.calling import FIRST_ROW, LOG_SCALE, MASS, ROWS
from hcm_pymc.kernels.quadrature.node import piece
from hcm_pymc.kernels.special import log

LOGP, WEIGHT, SLOPES = range(3)


@borrowing
def _table(units: Any, chunk: int, p: int, s: Any) -> Grid:
    first = units.table_start[chunk]
    rows_before = units.pieces[p, FIRST_ROW] - units.pieces[first, FIRST_ROW]
    return row(s.tables, SLOPES * (p - first) + rows_before)


@borrowing
def tabulate(calling: Any, units: Any, nodes: Any, chunk: int, cells: Array, s: Any) -> None:
    """Fill the tables of a chunk."""
    span = nodes.axes.shape[2]
    for p in range(units.table_start[chunk], units.table_start[chunk + 1]):
        table, axis = _table(units, chunk, p, s), units.axis[p]
        for k in range(span):
            s.phi[1 + axis] = view(nodes.axes, 0, span)[axis, k]
            piece(calling, units, p, cells, s, s.d)
            table[LOGP, k], table[WEIGHT, k] = log(s.out[MASS]) + s.out[LOG_SCALE], 0.0
            for i in range(units.pieces[p, ROWS]):
                table[SLOPES + i, k] = s.d[i]


@borrowing
def gather(units: Any, nodes: Any, chunk: int, u: int, s: Any) -> None:
    """Add up the log weights and a unit's tables along each axis."""
    axes, span = nodes.axes.shape[1], nodes.axes.shape[2]
    for k in range(axes * span):
        s.along[k] = view(nodes.axes, axes * span, 1)[k]
    for link in range(units.link_start[u], units.link_start[u + 1]):
        p = units.link[link]
        table, along = _table(units, chunk, p, s), row(s.along, units.axis[p])
        for k in range(span):
            along[k] += table[LOGP, k]


@borrowing
def _spread(
    units: Any, nodes: Any, p: int, table: Grid, weights: Grid, bar: Array, at: int
) -> None:
    """Write the derivatives in a tabulated piece's cells, given the weights of its nodes."""
    first, axis = units.pieces[p, FIRST_ROW], view(nodes.axes, units.axis[p] * table.columns, 1)
    for i in range(units.pieces[p, ROWS]):
        level = slope = splat(0.0)
        for k in range(table.columns):
            share = weights[k] * table[SLOPES + i, k]
            level += share
            slope += share * axis[k]
        bar[at] = total(level)
        at += 1
        if units.row_start[first + i + 1] - units.row_start[first + i] > 1:
            bar[at] = total(slope)
            at += 1


@borrowing
def scatter(
    units: Any, nodes: Any, chunk: int, u: int, factor: float, link_at: Ints, bar: Array, s: Any
) -> None:
    """Pass a unit's posterior weights, times a factor, to its tables or to `bar`."""
    axes, span = nodes.axes.shape[1], nodes.axes.shape[2]
    for j in range((axes - 1) * span * WIDTH):
        pointer(s.margins)[span * WIDTH + j] = total(s.by_node[j])
    for k in range(axes * span):
        s.margins[k] *= factor
    for link in range(units.link_start[u], units.link_start[u + 1]):
        p = units.link[link]
        table, weights = _table(units, chunk, p, s), row(s.margins, units.axis[p])
        if len(link_at):
            _spread(units, nodes, p, table, weights, bar, link_at[link])
        else:
            for k in range(span):
                table[WEIGHT, k] += weights[k]


@borrowing
def flush(units: Any, nodes: Any, chunk: int, bar: Array, s: Any) -> None:
    """Turn the weights that a chunk's tables have collected into derivatives."""
    for p in range(units.table_start[chunk], units.table_start[chunk + 1]):
        table, at = _table(units, chunk, p, s), units.row_start[units.pieces[p, FIRST_ROW]]
        _spread(units, nodes, p, table, row(table, WEIGHT), bar, at)
