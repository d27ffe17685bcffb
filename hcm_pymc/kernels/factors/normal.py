"""Factors with normal errors: a continuous answer, a probit choice, and correlated answers.

A covariance matrix is passed as its lower triangle, row by row, so that entry (i, j) is number
``i * (i + 1) // 2 + j``. An entry below the diagonal stands for its mirror image too, which
doubles its derivative.
"""

import numpy as np

from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS, WORK
from hcm_pymc.kernels.gaussian.dense import condition, condition_backward
from hcm_pymc.kernels.jit import helper, uncompiled
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, carve, view
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call, solve, work_size
from hcm_pymc.kernels.special import LOG_SQRT_2PI, exp


def normal_work(size: int) -> int:
    """Return the scratch space that `orthant` and `rectangle` need in `size` dimensions."""
    return int(2 * (COV + size) * size + uncompiled(work_size)(size))


@helper
def density(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the normal density. The inputs are the index less the answer, and the log sd."""
    inverse = exp(-x[1])
    z = x[0] * inverse
    out[MASS], out[LOG_SCALE] = 1.0, -0.5 * z * z - x[1] - LOG_SQRT_2PI
    d[0], d[1] = -z * inverse, z * z - 1.0


@helper
def orthant(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate P(mean + error < 0) for a normal vector: the probability of a probit choice.

    The shape is the dimension. The inputs are the means and then the errors' covariance.
    """
    size = int(shape[at])
    problem, work = carve(view(out, WORK, 1), COV + size, size)
    result, work = carve(work, COV + size, size)
    for i in range(size):
        problem[LOWER, i], problem[UPPER, i], problem[EXTRA, i] = -np.inf, -x[i], np.inf
        for j in range(i + 1):
            problem[COV + i, j] = x[size + i * (i + 1) // 2 + j]
    solve(call, size, True, problem, result, work)
    out[MASS], out[LOG_SCALE] = 1.0, result[EXTRA, 0]
    for i in range(size):
        d[i] = -result[UPPER, i]
        for j in range(i + 1):
            d[size + i * (i + 1) // 2 + j] = result[COV + i, j] * (1 + (i != j))


@helper
def rectangle(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the joint likelihood of answers whose normal errors correlate.

    The shape is (size, bounded): of `size` propensities the first `bounded` lie between limits, and
    the others are observed to equal their upper limit. The result is the density of the observed
    ones times the probability of the others given them. The inputs are the indices, the lower
    limits, the upper limits and the errors' covariance.
    """
    size, bounded = int(shape[at]), int(shape[at + 1])
    problem, work = carve(view(out, WORK, 1), COV + size, size)
    result, work = carve(work, COV + size, size)
    for i in range(size):
        lower, upper = x[size + i], x[2 * size + i]
        problem[LOWER, i], problem[UPPER, i] = lower - x[i], upper - x[i]
        problem[EXTRA, i] = upper - lower
        for j in range(i + 1):
            problem[COV + i, j] = x[3 * size + i * (i + 1) // 2 + j]
    value = condition(size, bounded, problem)
    if bounded:
        solve(call, bounded, True, problem, result, work)
        value += result[EXTRA, 0]
    condition_backward(size, bounded, problem, result)
    out[MASS], out[LOG_SCALE] = 1.0, value
    for i in range(size):
        d[size + i], d[2 * size + i] = result[LOWER, i], result[UPPER, i]
        d[i] = -result[LOWER, i] - result[UPPER, i]
        for j in range(i + 1):
            d[3 * size + i * (i + 1) // 2 + j] = result[COV + i, j] * (1 + (i != j))
