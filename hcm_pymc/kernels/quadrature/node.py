"""The integrand at one batch of nodes."""

from typing import Any

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.lane_arrays import Grid, call_address, pointer, view
from hcm_pymc.kernels.jit import borrowing
from hcm_pymc.kernels.lanes import WIDTH, Lanes, digital_shift, splat
from hcm_pymc.kernels.factors.calling import FIRST_ROW, KIND, ROWS, SHAPE
from hcm_pymc.kernels.quadrature.layout import CENTRE, LEAN, ROOT, SHIFT
from hcm_pymc.kernels.special import exp, log


@borrowing
def on_grid(nodes: Any, b: int, s: Any) -> Lanes:
    """Set the coordinates, and give the log of the weight and of the tabulated pieces."""
    span, k = nodes.axes.shape[2], nodes.place[b, 0]
    s.phi[1], level = view(nodes.axes, 0, 1)[k], s.along[k]
    for a in range(1, nodes.axes.shape[1]):
        at = a * span * WIDTH + nodes.place[b, a]
        s.phi[1 + a] = pointer(nodes.axes)[at]
        level += pointer(s.along)[at]
    return level


@borrowing
def on_points(nodes: Any, u: int, b: int, s: Any) -> tuple[Lanes, Lanes]:
    """Set the coordinates, and give the weight as a factor and the log of another."""
    size, density, lean = nodes.points.shape[1], splat(1.0), splat(0.0)
    point = view(nodes.points, b * size, 1)
    for a in range(size):
        uniform = digital_shift(point[a], nodes.placing[u, SHIFT, a]) - 1.0
        density *= 4.0 * uniform * (1.0 - uniform)
        s.e[a] = log(uniform / (1.0 - uniform))
        value = splat(nodes.placing[u, CENTRE, a])
        for j in range(a + 1):
            value += s.e[j] * nodes.placing[u, ROOT + a, j]
        s.phi[1 + a] = value
        lean += value * nodes.placing[u, LEAN, a]
    return 1.0 / density, lean


@borrowing
def further_features(units: Any, cells: Array, head: int, phi: Grid) -> None:
    """Set the features that follow the coordinates."""
    size, further = units.powers.shape[1], len(units.powers)
    growth = head + units.located * (1 + units.located)
    for f in range(further):
        value = splat(1.0)
        if f >= further - units.growing:
            exponent = splat(0.0)
            for a in range(size):
                exponent += cells[growth + a] * phi[1 + a]
            value, growth = exp(exponent), growth + size
        for a in range(size):
            for _ in range(units.powers[f, a]):
                value *= phi[1 + a]
        phi[1 + size + f] = value


@borrowing
def log_density(units: Any, cells: Array, head: int, s: Any) -> Lanes:
    """Set e, and give -e' P e / 2."""
    located, square = units.located, splat(0.0)
    for a in range(located):
        s.e[a] = s.phi[1 + a] - cells[head + a]
    for a in range(located):
        for j in range(located):
            square += cells[head + located * (1 + a) + j] * s.e[a] * s.e[j]
    for a in range(located, units.powers.shape[1]):
        s.e[a] = s.phi[1 + a]
        square += s.e[a] * s.e[a]
    return -0.5 * square


@borrowing
def piece(calling: Any, units: Any, p: int, cells: Array, s: Any, d: Grid) -> None:
    """Add up the rows of a piece, and call it."""
    call, addresses, shapes = calling
    first, n = np.uint64(units.pieces[p, FIRST_ROW]), units.pieces[p, ROWS]
    for i in range(n):
        r = first + np.uint64(i)
        start = np.uint64(units.row_start[r])
        value = splat(cells[start])
        for c in range(start + np.uint64(1), np.uint64(units.row_start[r + np.uint64(1)])):
            value += cells[c] * s.phi[units.feature[c]]
        s.x[i] = value
    arguments = (call, shapes, units.pieces[p, SHAPE], n, s.x, d, s.out)
    call_address(addresses[units.pieces[p, KIND]], arguments)
