"""The sum over the nodes of each unit."""

import math
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.work_queue import claim, wait_for
from hcm_pymc.kernels.lane_arrays import fill, keep_alive, pointer, scratch, view
from hcm_pymc.kernels.jit import borrowing, entry
from hcm_pymc.kernels.lanes import WIDTH, Lanes, any_lane, maximum, pick, splat, total
from hcm_pymc.kernels.factors.calling import FIRST_ROW, LOG_SCALE, MASS
from hcm_pymc.kernels.quadrature.layout import divide, scratch_cells, summed_cells
from hcm_pymc.kernels.quadrature.node import (
    further_features,
    log_density,
    on_grid,
    on_points,
    piece,
)
from hcm_pymc.kernels.quadrature.tables import flush, gather, scatter, tabulate
from hcm_pymc.kernels.special import exp, log

# An integrand whose log lies further than this from its reference level is summed again.
_RANGE = 200.0
_LARGE_MASS = 1e40


@borrowing
def _head(units: Any, u: int) -> int:
    growths = units.growing * units.powers.shape[1]
    return units.head + u * (units.located * (1 + units.located) + growths)


@borrowing
def _rows(units: Any, u: int) -> tuple[int, int]:
    first, last = units.piece_start[u], units.piece_start[u + 1]
    return units.pieces[first, FIRST_ROW], units.pieces[last, FIRST_ROW]


@borrowing
def _add_slopes(units: Any, u: int, cells: Array, weight: Lanes, s: Any) -> None:
    """Add a batch to the sums of the derivatives in a unit's own cells, its growths and t.

    That in t is only through the features that follow the coordinates.
    """
    first, last = _rows(units, u)
    size, origin = units.powers.shape[1], np.uint64(units.row_start[first])
    fill(view(s.d_phi, 1 + size, 1), len(units.powers), 0.0)
    for r in range(np.uint64(first), np.uint64(last)):
        slope, start = weight * s.d[r - np.uint64(first)], np.uint64(units.row_start[r])
        s.d_cells[start - origin] += slope
        for c in range(start + np.uint64(1), np.uint64(units.row_start[r + np.uint64(1)])):
            f = units.feature[c]
            s.d_cells[c - origin] += slope * s.phi[f]
            if f > size:
                s.d_phi[f] += slope * cells[c]
    growths = _head(units, u) + units.located * (1 + units.located)
    for f in range(len(units.powers)):
        slope = s.d_phi[1 + size + f] * s.phi[1 + size + f]
        g = f + units.growing - len(units.powers)
        for a in range(size):
            if g >= 0:
                s.d_growth[g, a] += slope * s.phi[1 + a]
                s.d_t[a] += slope * cells[growths + g * size + a]
            if units.powers[f, a]:
                s.d_t[a] += slope * float(units.powers[f, a]) / s.phi[1 + a]


@borrowing
def _sweep(
    calling: Any,
    units: Any,
    nodes: Any,
    u: int,
    cells: Array,
    reference: float,
    differentiate: bool,
    tracked: int,
    s: Any,
) -> tuple[float, float, float]:
    """Give the sum of integrand / exp(reference), that of its square, and about its top log."""
    head, (first, last) = _head(units, u), _rows(units, u)
    fill(
        s.margins, summed_cells(units, nodes) + units.row_start[last] - units.row_start[first], 0.0
    )
    linked = differentiate and units.link_start[u + 1] > units.link_start[u]
    whole, squares, top = splat(0.0), splat(0.0), splat(-np.inf)
    for b in range(nodes.batches[u]):
        if len(nodes.place):
            mass, level = splat(1.0), on_grid(nodes, b, s)
        else:
            mass, level = on_points(nodes, u, b, s)
        further_features(units, cells, head, s.phi)
        level += log_density(units, cells, head, s)
        for p in range(units.piece_start[u], units.piece_start[u + 1]):
            piece(calling, units, p, cells, s, view(s.d, units.pieces[p, FIRST_ROW] - first, 1))
            mass, level = mass * s.out[MASS], level + s.out[LOG_SCALE]
            if any_lane((mass < 1 / _LARGE_MASS) | (mass > _LARGE_MASS)):
                mass, level = splat(1.0), level + log(mass)
        weight = mass * exp(level - reference)
        whole, squares, top = whole + weight, squares + weight * weight, maximum(top, level)
        for a in range(tracked):
            share = weight * s.e[a]
            s.moments[0, a] += share
            for j in range(a + 1):
                s.moments[1 + a, j] += share * s.e[j]
        if differentiate:
            _add_slopes(units, u, cells, weight, s)
        if linked:
            s.margins[nodes.place[b, 0]] += weight
            for a in range(1, nodes.place.shape[1]):
                s.by_node[a - 1, nodes.place[b, a]] += weight
    highest = -np.inf
    for lane in range(WIDTH):
        highest = max(highest, pick(top, lane))
    return total(whole), total(squares), highest


@borrowing
def _write_slopes(units: Any, u: int, cells: Array, factor: float, bar: Array, s: Any) -> None:
    head, (first, last), located = _head(units, u), _rows(units, u), units.located
    for c in range(units.row_start[first], units.row_start[last]):
        bar[c] = factor * total(s.d_cells[c - units.row_start[first]])
    for a in range(located):
        pull = splat(0.0)
        for j in range(located):
            at = head + located * (1 + a) + j
            pull += cells[at] * s.moments[0, j]
            bar[at] = -0.5 * factor * total(s.moments[1 + max(a, j), min(a, j)])
        bar[head + a] = factor * total(pull)
    for k in range(units.growing * units.powers.shape[1]):
        bar[head + located * (1 + located) + k] = factor * total(s.d_growth[k])


@borrowing
def _write_d_centre(units: Any, u: int, cells: Array, factor: float, asked: Any, s: Any) -> None:
    """Write the mean slope of the log integrand in t, from the derivatives in the cells."""
    (first, last), size = _rows(units, u), units.powers.shape[1]
    for a in range(size):
        pull = (
            asked.bar[_head(units, u) + a] if a < units.located else factor * total(s.moments[0, a])
        )
        asked.d_centre[u, a] = factor * total(s.d_t[a]) - pull
    for r in range(first, last):
        start = units.row_start[r]
        for c in range(start + 1, units.row_start[r + 1]):
            if units.feature[c] <= size:
                asked.d_centre[u, units.feature[c] - 1] += asked.bar[start] * cells[c]


@borrowing
def _write_moments(units: Any, u: int, cells: Array, whole: float, moments: Array, s: Any) -> None:
    for a in range(units.powers.shape[1]):
        mean = total(s.moments[0, a]) / whole
        moments[u, 0, 1 + a] = mean + (cells[_head(units, u) + a] if a < units.located else 0.0)
        for j in range(a + 1):
            product = total(s.moments[1 + a, j]) - mean * total(s.moments[0, j])
            moments[u, 1 + a, 1 + j] = moments[u, 1 + j, 1 + a] = product / whole


@borrowing
def _chunk(
    calling: Any, units: Any, nodes: Any, chunk: int, cells: Array, asked: Any, s: Any
) -> None:
    logp, weights, bar, link_at, d_centre, moments = asked
    differentiate = len(bar) > 0
    tracked = (
        units.powers.shape[1] if len(moments) + len(d_centre) else units.located * differentiate
    )
    tabulate(calling, units, nodes, chunk, cells, s)
    for u in range(units.chunk_start[chunk], units.chunk_start[chunk + 1]):
        if not nodes.batches[u]:
            continue
        gather(units, nodes, chunk, u, s)
        reference = whole = squares = 0.0
        for _ in range(2):
            whole, squares, top = _sweep(
                calling, units, nodes, u, cells, reference, differentiate, tracked, s
            )
            if not _RANGE < abs(top - reference) < np.inf:
                break
            reference = top
        logp[u] = math.log(whole) + reference
        if differentiate:
            factor = weights[u] / whole
            _write_slopes(units, u, cells, factor, bar, s)
            if len(d_centre):
                _write_d_centre(units, u, cells, factor, asked, s)
            if units.link_start[u + 1] > units.link_start[u]:
                scatter(units, nodes, chunk, u, factor, link_at, bar, s)
        if len(moments):
            moments[u, 0, 0] = whole * whole / squares
            _write_moments(units, u, cells, whole, moments, s)
    if differentiate and not len(link_at):
        flush(units, nodes, chunk, bar, s)


@entry
def evaluate(
    mvncd: tuple[int, int, int],
    options: Array,
    addresses: Ints,
    shapes: Array,
    units: Any,
    nodes: Any,
    cells: Array,
    asked: Any,
    progress: Ints,
) -> None:
    """Fill what is `layout.Asked`."""
    calling = ((*mvncd, pointer(options)), addresses, pointer(shapes))
    memory = scratch(scratch_cells(units, nodes))
    s, chunks = divide(memory, units, nodes), len(units.chunk_start) - 1
    chunk = claim(progress, 0)
    while chunk < chunks:
        _chunk(calling, units, nodes, chunk, cells, asked, s)
        chunk = claim(progress, 1)
    keep_alive(memory)
    wait_for(progress, chunks)
