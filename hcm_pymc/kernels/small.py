"""Linear algebra on small matrices of `Lanes`, for the Gaussian likelihood of panels.

Each lane holds a separate problem. Vectors have n entries and matrices are (n, n). A result is
written into an argument, and `work` is scratch space of n elements.
"""

from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, row, view
from hcm_pymc.kernels.lanes import Lanes, splat, sqrt


@inlined
def dot(n: int, x: LaneArray, y: LaneArray) -> Lanes:
    """Return the inner product of the first n elements of x and y."""
    total = splat(0.0)
    for k in range(n):
        total += x[k] * y[k]
    return total


@inlined
def quadratic(n: int, matrix: LaneArray, x: LaneArray) -> Lanes:
    """Return x' matrix x."""
    total = splat(0.0)
    for k in range(n):
        total += x[k] * dot(n, row(matrix, k), x)
    return total


@inlined
def add_outer(n: int, matrix: LaneArray, weight: Lanes, x: LaneArray, y: LaneArray) -> None:
    """Add weight x y' to a matrix."""
    for i in range(n):
        factor = weight * x[i]
        for j in range(n):
            matrix[i, j] += factor * y[j]


@helper
def cholesky(n: int, matrix: LaneArray, factor: LaneArray) -> None:
    """Write into `factor` the lower Cholesky factor, zeros included, of a matrix.

    Only the lower triangle of the matrix is read.
    """
    for i in range(n):
        for j in range(i):
            factor[i, j] = (matrix[i, j] - dot(j, row(factor, i), row(factor, j))) / factor[j, j]
            factor[j, i] = 0.0
        factor[i, i] = sqrt(matrix[i, i] - dot(i, row(factor, i), row(factor, i)))


@helper
def invert(n: int, matrix: LaneArray, inverse: LaneArray, work: LaneArray) -> None:
    """Write the whole inverse of a positive definite matrix, from its lower triangle."""
    # Step i extends the inverse of the leading (i, i) block by a row and a column. `work` is that
    # inverse times the new column, and `pivot` is 1 over the Schur complement.
    for i in range(n):
        for j in range(i):
            work[j] = dot(i, row(inverse, j), row(matrix, i))
        inverse[i, i] = pivot = 1.0 / (matrix[i, i] - dot(i, work, row(matrix, i)))
        add_outer(i, inverse, pivot, work, work)
        for j in range(i):
            inverse[i, j] = inverse[j, i] = -pivot * work[j]


@helper
def congruence(
    n: int, outer: LaneArray, symmetric: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Write ``outer @ symmetric @ outer.T`` into `result`."""
    half = view(work, 0, n)
    for i in range(n):
        for j in range(n):
            half[j] = dot(n, row(outer, i), row(symmetric, j))
        for j in range(n):
            result[i, j] = dot(n, half, row(outer, j))
