"""Normal errors: the density of a number, a probit choice, and answers whose errors correlate."""

from typing import Any

import numpy as np

from hcm_pymc.kernels.gaussian.dense import condition, condition_backward
from hcm_pymc.kernels.lane_arrays import Grid, carve, view
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, solve, work_cells
from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS, WORK
from hcm_pymc.kernels.special import LOG_SQRT_2PI, exp


def normal_work(size: int) -> int:
    """Give the scratch space of `orthant` and `rectangle`."""
    return int(2 * (COV + size) * size + work_cells.py_func(size))


@helper
def density(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """Give the density, from the index less the answer and the log of the sd."""
    inverse = exp(-x[1])
    z = x[0] * inverse
    out[MASS], out[LOG_SCALE] = 1.0, -0.5 * z * z - x[1] - LOG_SQRT_2PI
    d[0], d[1] = -z * inverse, z * z - 1.0


@helper
def orthant(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """P(x + error < 0) in ``shape[at]`` rows. The others hold the covariance's lower triangle."""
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
def rectangle(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """Give the probability of a part of `kernels.gaussian` without latents, of the shape (n, d).

    The rows are the indices, the lower limits, the upper ones, and the covariance's lower triangle.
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
