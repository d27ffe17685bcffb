"""The layout of a block of rectangle problems, and the steps that all methods share.

A block has one problem, log P(lower < X < upper) for X ~ N(0, cov), in each lane. The problems
and their results are each a `LaneArray` of ``COV + d`` rows and d columns:

===========  ========================  ===================================================
Row          In `problem`              In `result`
===========  ========================  ===================================================
`LOWER`      the lower limits          the derivatives of the log-probability in them
`UPPER`      the upper limits          the derivatives in them
`EXTRA`      upper - lower             the log-probability, in column 0
``COV + i``  row i of the covariance   the derivatives in it
===========  ========================  ===================================================

The widths upper - lower are stored because they stay precise when both limits are shifted. Only
the lower triangle of the covariance is read or written. Its gradient treats the two triangles as
separate variables, so an entry below the diagonal is half the derivative in that covariance.

A method is a function ``method(call, d, differentiate, problem, result, work)``. `call` holds its
options and lets it `solve` smaller problems, and `work` is scratch space. It gets valid problems
with unit variances and `FAR` for an infinite limit. It leaves the log-probability in
``result[EXTRA, 0]`` and, if `differentiate`, the gradient in the limits and in the correlations
below the diagonal.
"""

from typing import TypeAlias

import numpy as np

from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, call_address, carve, row, view
from hcm_pymc.kernels.lanes import Lanes, Mask, any_lane, maximum, minimum, splat, sqrt, where
from hcm_pymc.kernels.truncated import FAR

# The method that `solve` is to use: the address of the function for small problems, the most
# dimensions that go to it, the address of the function for larger ones, and the latter's options.
Call: TypeAlias = tuple[int, int, int, Pointer]

LOWER, UPPER, EXTRA, COV = 0, 1, 2, 3

# The status of a problem. `solve` leaves one of the first two in problem[EXTRA, 0].
VALID, NOT_POSITIVE_DEFINITE, ASYMMETRIC = 0.0, 1.0, 2.0


@inlined
def work_size(d: int) -> int:
    """Give the number of elements of scratch space that `solve` needs, with any method."""
    return 10 * d * d + 48 * d + 256


@inlined
def correlation(problem: LaneArray, i: int, j: int) -> Lanes:
    """Read an entry of the covariance, or of its gradient, from the lower triangle."""
    return problem[COV + max(i, j), min(i, j)]


@helper
def positive_definite(d: int, matrix: LaneArray, factor: LaneArray) -> Mask:
    """Return the lanes in which a correlation matrix is positive definite.

    Its lower Cholesky factor is left in `factor`, with the reciprocals of its diagonal.
    """
    good = splat(1.0) > 0.0
    for i in range(d):
        pivot = splat(1.0)
        for j in range(i):
            entry = matrix[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            entry *= factor[j, j]
            factor[i, j] = entry
            pivot -= entry * entry
        # A smaller pivot is the rounding error of a singular matrix.
        good = good & (pivot > 1e-14)
        factor[i, i] = 1.0 / sqrt(pivot)
    return good


@helper
def solve(
    call: Call,
    d: int,
    differentiate: bool | np.bool_,
    problem: LaneArray,
    result: LaneArray,
    work: LaneArray,
) -> None:
    """Standardise a block, run a method on it, and scale the gradient back.

    A lane with a NaN gives NaN. One with an empty rectangle, or a covariance that is not positive
    definite, gives -inf with a zero gradient. ``problem[EXTRA, 0]`` is overwritten with the status,
    `VALID` or `NOT_POSITIVE_DEFINITE`.
    """
    standard, work = carve(work, COV + d, d)
    solved, work = carve(work, COV + d, d)
    scale, work = carve(work, 1, d)
    cov, corr = row(problem, COV), row(standard, COV)
    no_nan = nonempty = finite = splat(1.0) > 0.0
    for i in range(d):
        lower, upper, variance = problem[LOWER, i], problem[UPPER, i], cov[i, i]
        no_nan = no_nan & (lower == lower) & (upper == upper) & (variance == variance)
        finite = finite & (variance > 0.0) & (variance < np.inf)
        scale[i] = inverse = 1.0 / sqrt(variance)
        standard[LOWER, i] = maximum(lower * inverse, -FAR)
        standard[UPPER, i] = minimum(upper * inverse, FAR)
        standard[EXTRA, i] = minimum(problem[EXTRA, i] * inverse, FAR)
        nonempty = (
            nonempty & (standard[EXTRA, i] > 0.0) & (maximum(lower, -upper) * inverse < 0.1 * FAR)
        )
        for j in range(i):
            no_nan = no_nan & (cov[i, j] == cov[i, j])
            corr[i, j] = cov[i, j] * inverse * scale[j]
        corr[i, i] = 1.0
    definite = finite & positive_definite(d, corr, view(work, 0, d))
    valid = no_nan & nonempty & definite
    problem[EXTRA, 0] = where(definite | ~no_nan, VALID, NOT_POSITIVE_DEFINITE)
    # Give the method a harmless problem in each invalid lane: independent variables below 0.
    if any_lane(~valid):
        for i in range(d):
            standard[LOWER, i] = where(valid, standard[LOWER, i], -FAR)
            standard[UPPER, i] = where(valid, standard[UPPER, i], 0.0)
            standard[EXTRA, i] = where(valid, standard[EXTRA, i], FAR)
            for j in range(i):
                corr[i, j] = where(valid, corr[i, j], 0.0)

    call_address(
        call[0] if d <= call[1] else call[2], (call, d, differentiate, standard, solved, work)
    )
    result[EXTRA, 0] = where(valid, solved[EXTRA, 0], where(no_nan, -np.inf, np.nan))
    if not differentiate:
        return

    d_corr, invalid_gradient = row(solved, COV), where(no_nan, 0.0, np.nan)
    # A variance acts through the standardised limits and the correlations of its variable.
    for i in range(d):
        d_lower, d_upper = solved[LOWER, i], solved[UPPER, i]
        d_corr[i, i] = -0.5 * (d_lower * standard[LOWER, i] + d_upper * standard[UPPER, i])
        result[LOWER, i] = where(valid, d_lower * scale[i], invalid_gradient)
        result[UPPER, i] = where(valid, d_upper * scale[i], invalid_gradient)
        for j in range(i):
            d_corr[i, i] -= d_corr[i, j] * corr[i, j]
            d_corr[j, j] -= d_corr[i, j] * corr[i, j]
    for i in range(d):
        for j in range(i + 1):
            result[COV + i, j] = where(valid, d_corr[i, j] * scale[i] * scale[j], invalid_gradient)
