"""One small rectangle by adaptive quadrature in logs, for tails and narrow intervals.

P is the integral over one variable x of phi(x) Q(x), where Q is the conditional probability of
the rest: a problem of one dimension less. The lanes hold the nodes of a Lobatto panel. The
integrand is log-concave, so a grid brackets its mass, and no cliff can hide between the ends
of a panel. The gradient is the mean of that of log Q.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from hcm_pymc.kernels.lane_arrays import Grid, carve, fill, view
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lanes import WIDTH, Lanes, pick, put, splat
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, correlation, solve
from hcm_pymc.kernels.special import LOG_SQRT_2PI, exp


def _lobatto() -> tuple[Any, Any, Any]:
    """Give nodes and weights on (0, 1), and the rules for the last two Legendre coefficients."""
    highest = legendre.Legendre.basis(WIDTH - 1)
    x = np.concatenate([[-1.0], np.sort(highest.deriv().roots().real), [1.0]])
    coefficients = np.linalg.inv(legendre.legvander(x, WIDTH - 1))
    return (x + 1) / 2, coefficients[0].copy(), coefficients[-2:].copy()


_NODES, _WEIGHTS, _TAIL_RULES = _lobatto()
# Mass is ignored where the integrand has fallen by this many powers of e.
_REACH = 38.0
# A panel is accepted if its last coefficients are this small. Its error is nearer their square.
_TOLERANCE = 1e-8
_MOST_PANELS = 400


@helper
def _sum(x: Lanes) -> float:
    total = 0.0
    for lane in range(WIDTH):
        total += pick(x, lane)
    return total


@helper
def _isolate(d: int, problem: Grid, lane: int, first: int, single: Grid) -> None:
    """Copy one lane's problem to all lanes, with the variables rotated to start at `first`."""
    for i in range(d):
        for part in range(COV):
            single[part, i] = pick(problem[part, (first + i) % d], lane)
        for j in range(i + 1):
            single[COV + i, j] = pick(correlation(problem, (first + i) % d, (first + j) % d), lane)


@helper
def _log_integrand(
    call: Any, n: int, differentiate: bool, single: Grid, x: Lanes, solved: Grid, work: Grid
) -> Lanes:
    """Solve for the first n variables given that the last equals x."""
    inner, work = carve(work, COV + n, n)
    for i in range(n):
        slope = single[COV + n, i]
        inner[LOWER, i] = single[LOWER, i] - slope * x
        inner[UPPER, i] = single[UPPER, i] - slope * x
        inner[EXTRA, i] = single[EXTRA, i]
        for j in range(i + 1):
            inner[COV + i, j] = single[COV + i, j] - slope * single[COV + n, j]
    solve(call, n, differentiate, inner, solved, work)
    return solved[EXTRA, 0] - 0.5 * x * x - LOG_SQRT_2PI


@helper
def _peak(f: Lanes) -> tuple[float, float, float]:
    """Give the highest value on a panel, and the part of the panel that brackets the mass."""
    top, first, last = -np.inf, WIDTH - 1, 0
    for k in range(WIDTH):
        top = max(top, pick(f, k))
    for k in range(WIDTH):
        if pick(f, k) >= top - _REACH:
            first, last = min(first, k), k
    return top, _NODES[max(first - 1, 0)], _NODES[min(last + 1, WIDTH - 1)]


@helper
def _accumulate(n: int, single: Grid, solved: Grid, x: Lanes, weight: Lanes, total: Grid) -> None:
    """Add a panel's share of the gradient, by the chain rule through the conditioning."""
    for i in range(n):
        total[LOWER, i] += weight * solved[LOWER, i]
        total[UPPER, i] += weight * solved[UPPER, i]
        d_slope = -0.5 * x * (solved[LOWER, i] + solved[UPPER, i])
        for j in range(n):
            d_slope -= correlation(solved, i, j) * single[COV + n, j]
            if j < i:
                total[COV + i, j] += weight * solved[COV + i, j]
        total[COV + n, i] += weight * d_slope


@helper
def in_logs(
    call: Any, d: int, differentiate: bool, problem: Grid, lane: int, result: Grid, work: Grid
) -> None:
    """Solve one lane of a block. `call` is a method that is exact in fewer dimensions."""
    # Integrating over the most remote variable leaves the others an easy problem, most often.
    outer, furthest = 0, -np.inf
    for i in range(d):
        distance = max(pick(problem[LOWER, i], lane), -pick(problem[UPPER, i], lane))
        if distance > furthest:
            outer, furthest = i, distance
    n = d - 1
    single, work = carve(work, COV + d, d)
    total, work = carve(work, COV + d, d)
    solved, work = carve(work, COV + n, n)
    _isolate(d, problem, lane, outer + 1, single)
    nodes, weights, only_value = view(_NODES, 0, 1)[0], view(_WEIGHTS, 0, 1)[0], np.bool_(False)

    # As Q is at most 1, one value of the integrand bounds how far out its mass can lie.
    lower, upper = pick(single[LOWER, n], 0), pick(single[UPPER, n], 0)
    x = splat(min(max(0.0, lower), upper))
    f = _log_integrand(call, n, only_value, single, x, solved, work)
    reach = min(math.sqrt(2 * (_REACH - pick(f, 0))) * (1 + 1e-12), 1e29)
    start = max(lower, -reach)
    length = pick(single[EXTRA, n], 0) if max(-lower, upper) < reach else min(upper, reach) - start
    ends = f = _log_integrand(call, n, only_value, single, start + length * nodes, solved, work)
    top, left, right = _peak(f)
    while right - left < 0.5 and top > -np.inf:
        start, length = start + length * left, length * (right - left)
        f = _log_integrand(call, n, only_value, single, start + length * nodes, solved, work)
        top, left, right = _peak(f)

    tolerance = (_TOLERANCE + 1e-14 * abs(top)) * _sum(weights * exp(f - top))
    fill(total, (COV + d) * d, 0.0)
    mass, done, step = 0.0, 0.0, 0.25
    for count in range(_MOST_PANELS):
        step = 1 - done if count == _MOST_PANELS - 1 else min(step, 1 - done)
        x = start + length * (done + step * nodes)
        height = exp(_log_integrand(call, n, differentiate, single, x, solved, work) - top)
        rules = view(_TAIL_RULES, 0, 1)
        error = step * (abs(_sum(height * rules[0])) + abs(_sum(height * rules[1])))
        if error > tolerance and count < _MOST_PANELS - 1:
            step /= 2
            continue
        mass += step * _sum(weights * height)
        if differentiate:
            _accumulate(n, single, solved, x, step * weights * height, total)
        done, step = done + step, 2 * step if error < 0.01 * tolerance else step
        if done >= 1:
            break

    logp = top + math.log(mass * length) if top > -np.inf else top
    result[EXTRA, 0] = put(result[EXTRA, 0], lane, logp)
    if not differentiate:
        return
    edges = exp(ends - top) / (length * WIDTH)
    total[LOWER, n] = -pick(edges, 0) if lower > -reach else 0.0
    total[UPPER, n] = pick(edges, WIDTH - 1) if upper < reach else 0.0
    for i in range(d):
        a = (outer + 1 + i) % d
        for side in range(2):
            result[side, a] = put(result[side, a], lane, _sum(total[side, i]) / mass)
        for j in range(i):
            b = (outer + 1 + j) % d
            cell = COV + max(a, b), min(a, b)
            result[cell] = put(result[cell], lane, _sum(total[COV + i, j]) / mass)
