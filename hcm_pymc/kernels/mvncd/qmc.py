"""Sequential conditioning (the GHK simulator) on scrambled Sobol points.

With X = L z, each z_i is drawn from the interval that the earlier ones leave it, and a point's
weight is the product of those intervals' masses. The points are the same in every call, so the
value is smooth, and the gradient is that of the value.

The options are ``(scrambles, bits, dimensions, apart)``, and then for each scramble and dimension
the first point and `bits` direction numbers, all as 30-bit integers. If `apart` is 1, each lane
has its own digital shift: a result then depends on its lane, but errors cancel in a sum.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtri_exp

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.lane_arrays import Grid, carve, fill, keep_alive, row, view
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import WIDTH, Lanes, any_lane, maximum, minimum, splat, sqrt, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, positive_definite
from hcm_pymc.kernels.special import INV_SQRT_2PI, LOG_SQRT_2PI, exp, log, mills, polynomial

_BITS = 30
_MIXER = 0x2F0B4C46  # even, so that the factor of each lane is odd and loses no bit
_A, _B, _U, _Z, _LOG_MASS, _D_Z, _ROWS = range(7)
_WIDEST = (2 * math.log(2)) ** -0.25


@functools.lru_cache(maxsize=32)
def _scrambled(number: int, bits: int, dimensions: int) -> Ints:
    """Give the first point and the direction numbers of a linear scramble, a row a dimension."""
    from scipy.stats import qmc as sobol  # slow to import

    engine = sobol.Sobol(dimensions, bits=_BITS, rng=np.random.default_rng(number))
    columns = [engine.random(1)[0]]
    for k in range(bits):  # SciPy goes in Gray-code order, where point 2**k adds direction k
        before = engine.reset().fast_forward(2**k - 1).random(1)[0] if k else columns[0]
        columns.append(_integers(before) ^ _integers(engine.random(1)[0]))
    return np.column_stack([_integers(columns[0]), *columns[1:]])


def _integers(point: Array) -> Ints:
    return (point * 2**_BITS).astype(np.int64)


def sobol_options(seed: int, scrambles: range, bits: int, dimensions: int, apart: bool) -> Array:
    """Describe scrambles of 2**bits points each. The seed gives each a digital shift."""
    tables = np.array([_scrambled(number, bits, dimensions) for number in scrambles])
    for table, number in zip(tables, scrambles, strict=True):
        table[:, 0] ^= np.random.default_rng([seed, number]).integers(2**_BITS, size=dimensions)
    return np.concatenate([[len(scrambles), bits, dimensions, apart], tables.ravel()]).astype(float)


def _quantile_coefficients() -> Any:
    """Fit x / s as a polynomial in s^(-1/2), where Phi(-x) = exp(-s^2 / 2)."""
    t = chebyshev.chebpts1(60)
    s = ((t + 1) * _WIDEST / 2) ** -2.0
    return chebyshev.cheb2poly(chebyshev.chebfit(t, -ndtri_exp(-s * s / 2) / s, 19))


_QUANTILE = _quantile_coefficients()


@inlined
def _tail_quantile(log_p: Lanes) -> Lanes:
    """Solve Phi(-x) = p for p up to 1/2: a polynomial to 7 digits, and one Newton step."""
    s = sqrt(-2.0 * log_p)
    x = s * polynomial((2 / _WIDEST) / sqrt(s) - 1.0, _QUANTILE)
    ratio = mills(x)
    return x + ratio * (log(ratio) - 0.5 * x * x - LOG_SQRT_2PI - log_p)


@inlined
def _draw(a: Lanes, b: Lanes, width: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
    """Give the u-quantile of a standard normal on (a, b), and the log of the interval's mass."""
    flip = a + b > 0.0
    a, b, share = where(flip, -b, a), where(flip, -a, b), where(flip, 1.0 - u, u)
    # Left of zero, probabilities are measured in units of exp(-b^2 / 2).
    left = b < 0.0
    log_unit = where(left, -0.5 * b * b, 0.0)
    tail = mills(abs(b)) * INV_SQRT_2PI * exp(-0.5 * b * b - log_unit)
    below = splat(0.0)
    if any_lane(a > -1e20):
        below = mills(-a) * INV_SQRT_2PI * exp(-0.5 * a * a - log_unit)
    mass = maximum(where(left, tail, 1.0 - tail) - below, 1e-300)
    narrow = width * (1.0 + abs(b)) < 1e-3
    if any_lane(narrow):  # the difference cancels, so expand about the middle
        middle = b - 0.5 * width
        height = INV_SQRT_2PI * exp(-0.5 * middle * middle - log_unit)
        mass = where(
            narrow, width * height * (1 + (middle * middle - 1) * width * width / 24), mass
        )
    p = below + share * mass
    upper_half = ~left & (p > 0.5)
    x = _tail_quantile(log(where(upper_half, tail + (1.0 - share) * mass, p)) + log_unit)
    x = minimum(maximum(where(upper_half, x, -x), a), b)
    return where(flip, -x, x), log(mass) + log_unit


@helper
def _next_point(d: int, options: Any, scramble: int, n: int, point: Any, uniforms: Array) -> None:
    """Step to point n of a scramble, in every lane."""
    bits, dimensions, apart, column = int(options[1]), int(options[2]), int(options[3]), 0
    while n and not n >> column & 1:
        column += 1
    for i in range(d):
        first = 4 + (scramble * dimensions + i) * (bits + 1)
        if n == 0:
            start = int(options[first])
            for lane in range(WIDTH):  # a product of the random start is random too
                point[i * WIDTH + lane] = start * (1 + apart * lane * _MIXER) % 2**_BITS
        step = np.int32(options[first + 1 + column] if n else 0)
        for lane in range(WIDTH):
            point[i * WIDTH + lane] ^= step
            uniforms[i * WIDTH + lane] = (point[i * WIDTH + lane] + 0.5) / 2**_BITS


@helper
def _forward(d: int, problem: Grid, factor: Grid, point: Grid, path: Grid) -> Lanes:
    """Follow one point, and return the log of its weight."""
    log_weight = splat(0.0)
    for i in range(d):
        mean = splat(0.0)
        for j in range(i):
            mean += factor[i, j] * path[_Z, j]
        path[_A, i] = a = (problem[LOWER, i] - mean) * factor[i, i]
        path[_B, i] = b = (problem[UPPER, i] - mean) * factor[i, i]
        path[_U, i] = u = point[i]
        path[_Z, i], path[_LOG_MASS, i] = _draw(a, b, problem[EXTRA, i] * factor[i, i], u)
        log_weight += path[_LOG_MASS, i]
    return log_weight


@helper
def _backward(d: int, factor: Grid, path: Grid, weight: Lanes, bar: Grid) -> None:
    """Add the gradient of a point's weight in the limits and the Cholesky factor."""
    fill(row(path, _D_Z), d, 0.0)
    for i in range(d - 1, -1, -1):
        a, b, u, z, d_z = path[_A, i], path[_B, i], path[_U, i], path[_Z, i], path[_D_Z, i]
        # The density at z, relative to the interval's mass, turns d_z into a change of mass.
        log_scale = path[_LOG_MASS, i] + LOG_SQRT_2PI
        pull = d_z * exp(minimum(0.5 * z * z + log_scale, 100.0))
        d_lower = exp(-0.5 * a * a - log_scale) * (pull * (1.0 - u) - weight) * factor[i, i]
        d_upper = exp(-0.5 * b * b - log_scale) * (pull * u + weight) * factor[i, i]
        bar[LOWER, i] += d_lower
        bar[UPPER, i] += d_upper
        bar[COV + i, i] -= d_lower * a + d_upper * b
        for j in range(i):
            bar[COV + i, j] -= (d_lower + d_upper) * path[_Z, j]
            path[_D_Z, j] -= (d_lower + d_upper) * factor[i, j]


@helper
def _cholesky_backward(d: int, factor: Grid, bar: Grid) -> None:
    """Turn a gradient in the Cholesky factor into one in the matrix, in place."""
    for i in range(d - 1, -1, -1):
        for j in range(i, -1, -1):
            entry = bar[i, j] * factor[j, j] * (0.5 if j == i else 1.0)
            if j < i:
                bar[j, j] -= entry * factor[i, j]
            for k in range(j):
                bar[i, k] -= entry * factor[j, k]
                bar[j, k] -= entry * factor[i, k]
            bar[i, j] = 0.5 * entry


@helper
def qmc(call: Any, d: int, differentiate: bool, problem: Grid, result: Grid, work: Grid) -> None:
    """Solve a block."""
    options = call[3]
    scrambles, bits = int(options[0]), int(options[1])
    factor, work = carve(work, d, d)
    path, work = carve(work, _ROWS, d)
    positive_definite(d, row(problem, COV), factor)
    cells, point, uniforms = (COV + d) * d, np.empty(d * WIDTH, np.int32), np.empty(d * WIDTH)
    fill(result, cells, 0.0)
    total, level = splat(0.0), splat(-np.inf)  # sums are in units of exp(level)
    for scramble in range(scrambles):
        for n in range(2**bits):
            _next_point(d, options, scramble, n, point, uniforms)
            log_weight = _forward(d, problem, factor, view(uniforms, 0, d), path)
            if any_lane(log_weight > level + 30.0):
                raised = where(log_weight > level + 30.0, log_weight, level)
                shrink, level = exp(level - raised), raised
                total *= shrink
                for k in range(cells):
                    result[k] *= shrink
            weight = exp(log_weight - level)
            total += weight
            if differentiate:
                _backward(d, factor, path, weight, result)
    if differentiate:
        for k in range(cells):
            result[k] /= total
        _cholesky_backward(d, factor, row(result, COV))
    result[EXTRA, 0] = level + log(total / (scrambles * 2**bits))
    keep_alive(uniforms)
