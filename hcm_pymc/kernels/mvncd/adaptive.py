"""One rectangle of 2 or 3 dimensions by adaptive quadrature in logs, for `exact`.

This is slow, but keeps its relative precision in the tails and on narrow intervals. P is the
integral over one variable x of phi(x) Q(x), where Q is the conditional probability of the other
variables: a problem of one dimension less. The range of x is cut into *panels*, each integrated
by a Gauss-Lobatto rule, and here the lanes hold the nodes of one panel of one problem.

The integrand is log-concave. So its values at the nodes bracket its mass, and since the ends of a
panel are nodes, no steep fall goes unnoticed. The gradient of log P is the mean of that of log Q,
weighted by the integrand.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lane_arrays import LaneArray, carve, fill, view
from hcm_pymc.kernels.lanes import WIDTH, Lanes, pick, put, splat
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call, correlation, solve
from hcm_pymc.kernels.special import LOG_SQRT_2PI, exp


def _lobatto() -> tuple[Array, Array, Array]:
    """Give the `WIDTH` nodes and weights of the Gauss-Lobatto rule on (0, 1), and two error rules.

    Those are the (2, WIDTH) weights that give the last two Legendre coefficients of the integrand.
    """
    highest = legendre.Legendre.basis(WIDTH - 1)
    x = np.concatenate([[-1.0], np.sort(highest.deriv().roots().real), [1.0]])
    coefficients = np.linalg.inv(legendre.legvander(x, WIDTH - 1))
    return (x + 1) / 2, coefficients[0].copy(), coefficients[-2:].copy()


_NODES, _WEIGHTS, _ERROR_RULES = _lobatto()
# Mass is ignored where the integrand has fallen by this many powers of e.
_LOG_CUTOFF = 38.0
# A panel is accepted if its last coefficients are this small. Its error is nearer their square.
_TOLERANCE = 1e-8
_MOST_PANELS = 400


@helper
def _sum(x: Lanes) -> float:
    """Add the lanes, from first to last."""
    total = 0.0
    for lane in range(WIDTH):
        total += pick(x, lane)
    return total


@helper
def _isolate(d: int, problem: LaneArray, lane: int, first: int, single: LaneArray) -> None:
    """Copy one lane's problem to all lanes, with the variables rotated to start at `first`."""
    for i in range(d):
        for part in range(COV):
            single[part, i] = pick(problem[part, (first + i) % d], lane)
        for j in range(i + 1):
            single[COV + i, j] = pick(correlation(problem, (first + i) % d, (first + j) % d), lane)


@helper
def _log_integrand(
    call: Call,
    n: int,
    differentiate: bool | np.bool_,
    single: LaneArray,
    x: Lanes,
    solved: LaneArray,
    work: LaneArray,
) -> Lanes:
    """Return log(phi(x) Q(x)), where Q is for the first n variables given that the last is x.

    The result of that smaller problem, with its gradient if asked, is left in `solved`.
    """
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
    """Give the highest log-value on a panel, and the part of (0, 1) that brackets the mass."""
    top, first, last = -np.inf, WIDTH - 1, 0
    for k in range(WIDTH):
        top = max(top, pick(f, k))
    for k in range(WIDTH):
        if pick(f, k) >= top - _LOG_CUTOFF:
            first, last = min(first, k), k
    return top, _NODES[max(first - 1, 0)], _NODES[min(last + 1, WIDTH - 1)]


@helper
def _accumulate(
    n: int, single: LaneArray, solved: LaneArray, x: Lanes, weight: Lanes, total: LaneArray
) -> None:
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
    call: Call,
    d: int,
    differentiate: bool,
    problem: LaneArray,
    lane: int,
    result: LaneArray,
    work: LaneArray,
) -> None:
    """Solve one lane of a block, and leave the other lanes of `result` as they are.

    `call` must be a method that is exact in d - 1 dimensions.
    """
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
    # A plain False would make Numba compile the integrand again, for that constant.
    nodes, weights, only_value = view(_NODES, 0, 1)[0], view(_WEIGHTS, 0, 1)[0], np.bool_(False)

    # As Q is at most 1, one value of the integrand bounds how far out its mass can lie.
    lower, upper = pick(single[LOWER, n], 0), pick(single[UPPER, n], 0)
    x = splat(min(max(0.0, lower), upper))
    log_values = _log_integrand(call, n, only_value, single, x, solved, work)
    radius = min(math.sqrt(2 * (_LOG_CUTOFF - pick(log_values, 0))) * (1 + 1e-12), 1e29)
    start = max(lower, -radius)
    length = (
        pick(single[EXTRA, n], 0) if max(-lower, upper) < radius else min(upper, radius) - start
    )
    whole_range = log_values = _log_integrand(
        call, n, only_value, single, start + length * nodes, solved, work
    )
    top, left, right = _peak(log_values)
    # Narrow the range until the mass spreads over at least half of it.
    while right - left < 0.5 and top > -np.inf:
        start, length = start + length * left, length * (right - left)
        log_values = _log_integrand(
            call, n, only_value, single, start + length * nodes, solved, work
        )
        top, left, right = _peak(log_values)

    tolerance = (_TOLERANCE + 1e-14 * abs(top)) * _sum(weights * exp(log_values - top))
    fill(total, (COV + d) * d, 0.0)
    # Cross the range panel by panel. `done` and `step` are shares of its length.
    mass, done, step = 0.0, 0.0, 0.25
    for count in range(_MOST_PANELS):
        step = 1 - done if count == _MOST_PANELS - 1 else min(step, 1 - done)
        x = start + length * (done + step * nodes)
        height = exp(_log_integrand(call, n, differentiate, single, x, solved, work) - top)
        rules = view(_ERROR_RULES, 0, 1)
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
    # The derivative in a limit of x is the integrand there, which is at the first or last node. It
    # is put in every lane, and `_sum` adds the lanes below, so divide by their number.
    edges = exp(whole_range - top) / (length * WIDTH)
    total[LOWER, n] = -pick(edges, 0) if lower > -radius else 0.0
    total[UPPER, n] = pick(edges, WIDTH - 1) if upper < radius else 0.0
    # Undo the rotation: variables i and j of `single` are a and b of the problem.
    for i in range(d):
        a = (outer + 1 + i) % d
        for side in range(2):
            result[side, a] = put(result[side, a], lane, _sum(total[side, i]) / mass)
        for j in range(i):
            b = (outer + 1 + j) % d
            entry = COV + max(a, b), min(a, b)
            result[entry] = put(result[entry], lane, _sum(total[COV + i, j]) / mass)
