"""Normal rectangles by sequential conditioning (the GHK simulator) on scrambled Sobol points.

With X = L z, for the Cholesky factor L, each z_i is drawn from the interval that the earlier ones
leave it. A point's weight is the product of those intervals' probabilities, and P is the mean
weight. The points are the same in every call, so the value is smooth, and the gradient is that of
the value. A *scramble* is one independent randomisation of the Sobol sequence.

The method's options are one array of doubles, from `sobol_options`. It starts with
``(scrambles, bits, dimensions, apart)``. Then, for each scramble and dimension, come the first
point and `bits` direction numbers, all as 30-bit integers. If `apart` is 1, each lane has its own
digital shift: a result then depends on its lane, but errors cancel in a sum.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.special import ndtri_exp

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, carve, fill, keep_alive, row, view
from hcm_pymc.kernels.lanes import WIDTH, Lanes, any_lane, maximum, minimum, splat, sqrt, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call, positive_definite
from hcm_pymc.kernels.special import INV_SQRT_2PI, LOG_SQRT_2PI, exp, log, mills, polynomial

_BITS = 30
_LANE_MULTIPLIER = 0x2F0B4C46  # even, so that the factor of each lane is odd and loses no bit
# The rows of `path`, which has a column for each variable: its standardised limits, its uniform
# number, the z drawn, the log-probability of the interval, and the weight's derivative in z.
_A, _B, _U, _Z, _LOG_MASS, _D_Z, _ROWS = range(7)
# s^(-1/2) of `_quantile_coefficients` at a probability of 1/2.
_LARGEST_ARGUMENT = (2 * math.log(2)) ** -0.25


@functools.lru_cache(maxsize=32)
def _scrambled(number: int, bits: int, dimensions: int) -> Ints:
    """Give a scramble's first point and direction numbers, as (dimensions, bits + 1)."""
    from scipy.stats import qmc as sobol  # slow to import

    engine = sobol.Sobol(dimensions, bits=_BITS, rng=np.random.default_rng(number))
    columns = [engine.random(1)[0]]
    for k in range(bits):  # SciPy goes in Gray-code order, where point 2**k adds direction k
        before = engine.reset().fast_forward(2**k - 1).random(1)[0] if k else columns[0]
        columns.append(_integers(before) ^ _integers(engine.random(1)[0]))
    return np.column_stack([_integers(columns[0]), *columns[1:]])


def _integers(point: Array) -> Ints:
    """Give the binary digits of Sobol coordinates in [0, 1), as integers."""
    return (point * 2**_BITS).astype(np.int64)


def sobol_options(seed: int, scrambles: range, bits: int, dimensions: int, apart: bool) -> Array:
    """Make the options for scrambles of 2**bits points each. `seed` gives each a digital shift."""
    tables = np.array([_scrambled(number, bits, dimensions) for number in scrambles])
    for table, number in zip(tables, scrambles, strict=True):
        table[:, 0] ^= np.random.default_rng([seed, number]).integers(2**_BITS, size=dimensions)
    return np.concatenate([[len(scrambles), bits, dimensions, apart], tables.ravel()]).astype(float)


def _quantile_coefficients() -> Array:
    """Fit x / s as a polynomial in s^(-1/2), where Phi(-x) = exp(-s^2 / 2)."""
    t = chebyshev.chebpts1(60)
    s = ((t + 1) * _LARGEST_ARGUMENT / 2) ** -2.0
    series = chebyshev.chebfit(t, -ndtri_exp(-s * s / 2) / s, 19)
    return chebyshev.cheb2poly(series).astype(np.float64)


_QUANTILE = _quantile_coefficients()


@inlined
def _tail_quantile(log_p: Lanes) -> Lanes:
    """Solve Phi(-x) = p for p up to 1/2: a polynomial to 7 digits, and one Newton step."""
    s = sqrt(-2.0 * log_p)
    x = s * polynomial((2 / _LARGEST_ARGUMENT) / sqrt(s) - 1.0, _QUANTILE)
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
def _next_point(
    d: int, options: Pointer, scramble: int, n: int, point: NDArray[np.int32], uniforms: Array
) -> None:
    """Step from point n - 1 of a scramble to point n, in every lane.

    `point` holds the coordinates as integers and `uniforms` as numbers in (0, 1). Both have
    variable i of a lane at ``i * WIDTH + lane``.
    """
    bits, dimensions, apart, column = int(options[1]), int(options[2]), int(options[3]), 0
    # In Gray-code order, point n adds the direction number of the lowest set bit of n.
    while n and not n >> column & 1:
        column += 1
    for i in range(d):
        # Where this scramble and dimension start in the options, after the 4 entries of the header.
        first = 4 + (scramble * dimensions + i) * (bits + 1)
        if n == 0:
            start = int(options[first])
            for lane in range(WIDTH):  # a product of the random start is random too
                point[i * WIDTH + lane] = start * (1 + apart * lane * _LANE_MULTIPLIER) % 2**_BITS
        step = np.int32(options[first + 1 + column] if n else 0)
        for lane in range(WIDTH):
            point[i * WIDTH + lane] ^= step
            uniforms[i * WIDTH + lane] = (point[i * WIDTH + lane] + 0.5) / 2**_BITS


@helper
def _forward(
    d: int, problem: LaneArray, factor: LaneArray, point: LaneArray, path: LaneArray
) -> Lanes:
    """Draw z at one Sobol point, record the steps in `path`, and return the log of its weight.

    The diagonal of the Cholesky `factor` holds reciprocals, as `positive_definite` leaves it.
    """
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
def _backward(
    d: int, factor: LaneArray, path: LaneArray, weight: Lanes, gradient: LaneArray
) -> None:
    """Add the gradient of a point's weight in the limits and the Cholesky factor."""
    fill(row(path, _D_Z), d, 0.0)
    for i in range(d - 1, -1, -1):
        a, b, u, z, d_z = path[_A, i], path[_B, i], path[_U, i], path[_Z, i], path[_D_Z, i]
        # The density at z, relative to the interval's mass, turns d_z into a change of mass.
        log_scale = path[_LOG_MASS, i] + LOG_SQRT_2PI
        d_mass = d_z * exp(minimum(0.5 * z * z + log_scale, 100.0))
        d_lower = exp(-0.5 * a * a - log_scale) * (d_mass * (1.0 - u) - weight) * factor[i, i]
        d_upper = exp(-0.5 * b * b - log_scale) * (d_mass * u + weight) * factor[i, i]
        gradient[LOWER, i] += d_lower
        gradient[UPPER, i] += d_upper
        gradient[COV + i, i] -= d_lower * a + d_upper * b
        for j in range(i):
            gradient[COV + i, j] -= (d_lower + d_upper) * path[_Z, j]
            path[_D_Z, j] -= (d_lower + d_upper) * factor[i, j]


@helper
def _cholesky_backward(d: int, factor: LaneArray, gradient: LaneArray) -> None:
    """Turn a gradient in the Cholesky factor into one in the matrix, in place."""
    for i in range(d - 1, -1, -1):
        for j in range(i, -1, -1):
            entry = gradient[i, j] * factor[j, j] * (0.5 if j == i else 1.0)
            if j < i:
                gradient[j, j] -= entry * factor[i, j]
            for k in range(j):
                gradient[i, k] -= entry * factor[j, k]
                gradient[j, k] -= entry * factor[i, k]
            gradient[i, j] = 0.5 * entry


@helper
def qmc(
    call: Call, d: int, differentiate: bool, problem: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Solve a block by the GHK simulator. `block` describes the arguments."""
    options = call[3]
    scrambles, bits = int(options[0]), int(options[1])
    factor, work = carve(work, d, d)
    path, work = carve(work, _ROWS, d)
    positive_definite(d, row(problem, COV), factor)
    size, point, uniforms = (COV + d) * d, np.empty(d * WIDTH, np.int32), np.empty(d * WIDTH)
    fill(result, size, 0.0)
    total, log_scale = splat(0.0), splat(-np.inf)  # sums are in units of exp(log_scale)
    for scramble in range(scrambles):
        for n in range(2**bits):
            _next_point(d, options, scramble, n, point, uniforms)
            log_weight = _forward(d, problem, factor, view(uniforms, 0, d), path)
            if any_lane(log_weight > log_scale + 30.0):
                raised = where(log_weight > log_scale + 30.0, log_weight, log_scale)
                shrink, log_scale = exp(log_scale - raised), raised
                total *= shrink
                for k in range(size):
                    result[k] *= shrink
            weight = exp(log_weight - log_scale)
            total += weight
            if differentiate:
                _backward(d, factor, path, weight, result)
    if differentiate:
        for k in range(size):
            result[k] /= total
        _cholesky_backward(d, factor, row(result, COV))
    result[EXTRA, 0] = log_scale + log(total / (scrambles * 2**bits))
    keep_alive(uniforms)
