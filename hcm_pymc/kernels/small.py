"""Linear algebra on small matrices of `Lanes`."""

from hcm_pymc.kernels.lane_arrays import Grid, row, view
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import Lanes, splat, sqrt


@inlined
def dot(n: int, x: Grid, y: Grid) -> Lanes:
    """Return x . y."""
    total = splat(0.0)
    for k in range(n):
        total += x[k] * y[k]
    return total


@inlined
def quadratic(n: int, matrix: Grid, x: Grid) -> Lanes:
    """Return x' matrix x."""
    total = splat(0.0)
    for k in range(n):
        total += x[k] * dot(n, row(matrix, k), x)
    return total


@inlined
def add_outer(n: int, matrix: Grid, weight: Lanes, x: Grid, y: Grid) -> None:
    """Add weight x y' to a matrix."""
    for i in range(n):
        factor = weight * x[i]
        for j in range(n):
            matrix[i, j] += factor * y[j]


@helper
def cholesky(n: int, matrix: Grid, factor: Grid) -> None:
    """Write the Cholesky factor, zeros included, from the lower triangle of a matrix."""
    for i in range(n):
        for j in range(i):
            factor[i, j] = (matrix[i, j] - dot(j, row(factor, i), row(factor, j))) / factor[j, j]
            factor[j, i] = 0.0
        factor[i, i] = sqrt(matrix[i, i] - dot(i, row(factor, i), row(factor, i)))


@helper
def invert(n: int, matrix: Grid, inverse: Grid, work: Grid) -> None:
    """Write the whole inverse of a positive definite matrix, from its lower triangle."""
    for i in range(n):  # border the inverse of the first i rows with another
        for j in range(i):
            work[j] = dot(i, row(inverse, j), row(matrix, i))
        inverse[i, i] = pivot = 1.0 / (matrix[i, i] - dot(i, work, row(matrix, i)))
        add_outer(i, inverse, pivot, work, work)
        for j in range(i):
            inverse[i, j] = inverse[j, i] = -pivot * work[j]


@helper
def congruence(n: int, outer: Grid, symmetric: Grid, result: Grid, work: Grid) -> None:
    """Write outer @ symmetric @ outer'."""
    half = view(work, 0, n)
    for i in range(n):
        for j in range(n):
            half[j] = dot(n, row(outer, i), row(symmetric, j))
        for j in range(n):
            result[i, j] = dot(n, half, row(outer, j))
