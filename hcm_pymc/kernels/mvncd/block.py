"""One block of rectangle problems, a problem in each lane: what every method has in common.

A problem is a grid of d columns, with the rows below. Its gradient has the same layout.
Only the lower triangle of the covariance is read or written. Its gradient treats the two
triangles as separate variables that share the derivative equally.

The row `EXTRA` of a problem is upper - lower, which stays precise when both limits are shifted.

A method is ``method(call, d, differentiate, problem, result, work)``, where `call` holds its
options and lets it `solve` smaller problems. It gets valid problems with unit variances and `FAR`
for an infinite limit. It leaves the log-probability in ``result[EXTRA, 0]`` and, if asked, the
gradient in the limits and in the correlations below the diagonal.
"""

from typing import Any

import numpy as np

from hcm_pymc.kernels.lane_arrays import Grid, call_address, carve, row, view
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import Lanes, Mask, any_lane, maximum, minimum, splat, sqrt, where
from hcm_pymc.kernels.truncated import FAR

LOWER, UPPER, EXTRA, COV = 0, 1, 2, 3

# The status of a problem. `solve` leaves one of the first two in problem[EXTRA, 0].
VALID, NOT_POSITIVE_DEFINITE, ASYMMETRIC = 0.0, 1.0, 2.0


@inlined
def work_cells(d: int) -> int:
    """Give the scratch space that `solve` needs, with any method."""
    return 10 * d * d + 48 * d + 256


@inlined
def correlation(problem: Grid, i: int, j: int) -> Lanes:
    """Read an entry of the covariance, or of its gradient, from the lower triangle."""
    return problem[COV + max(i, j), min(i, j)]


@helper
def positive_definite(d: int, matrix: Grid, factor: Grid) -> Mask:
    """Try the Cholesky factor of a correlation matrix; leave it with its diagonal inverted."""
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
def solve(call: Any, d: int, differentiate: bool, problem: Grid, result: Grid, work: Grid) -> None:
    """Standardise a block, run a method on it, and scale the gradient back.

    A lane with a NaN gives NaN. One with an empty rectangle, or a covariance that is not
    positive definite, gives -inf with a zero gradient.
    """
    unit, work = carve(work, COV + d, d)
    solved, work = carve(work, COV + d, d)
    scale, work = carve(work, 1, d)
    cov, corr = row(problem, COV), row(unit, COV)
    known = filled = finite = splat(1.0) > 0.0
    for i in range(d):
        lower, upper, variance = problem[LOWER, i], problem[UPPER, i], cov[i, i]
        known = known & (lower == lower) & (upper == upper) & (variance == variance)
        finite = finite & (variance > 0.0) & (variance < np.inf)
        scale[i] = inverse = 1.0 / sqrt(variance)
        unit[LOWER, i] = maximum(lower * inverse, -FAR)
        unit[UPPER, i] = minimum(upper * inverse, FAR)
        unit[EXTRA, i] = minimum(problem[EXTRA, i] * inverse, FAR)
        filled = filled & (unit[EXTRA, i] > 0.0) & (maximum(lower, -upper) * inverse < 0.1 * FAR)
        for j in range(i):
            known = known & (cov[i, j] == cov[i, j])
            corr[i, j] = cov[i, j] * inverse * scale[j]
        corr[i, i] = 1.0
    definite = finite & positive_definite(d, corr, view(work, 0, d))
    valid = known & filled & definite
    problem[EXTRA, 0] = where(definite | ~known, VALID, NOT_POSITIVE_DEFINITE)
    if any_lane(~valid):
        for i in range(d):
            unit[LOWER, i] = where(valid, unit[LOWER, i], -FAR)
            unit[UPPER, i] = where(valid, unit[UPPER, i], 0.0)
            unit[EXTRA, i] = where(valid, unit[EXTRA, i], FAR)
            for j in range(i):
                corr[i, j] = where(valid, corr[i, j], 0.0)

    call_address(call[0] if d <= call[1] else call[2], (call, d, differentiate, unit, solved, work))
    result[EXTRA, 0] = where(valid, solved[EXTRA, 0], where(known, -np.inf, np.nan))
    if not differentiate:
        return

    d_corr, blank = row(solved, COV), where(known, 0.0, np.nan)
    for i in range(d):
        d_lower, d_upper = solved[LOWER, i], solved[UPPER, i]
        d_corr[i, i] = -0.5 * (d_lower * unit[LOWER, i] + d_upper * unit[UPPER, i])
        result[LOWER, i] = where(valid, d_lower * scale[i], blank)
        result[UPPER, i] = where(valid, d_upper * scale[i], blank)
        for j in range(i):
            d_corr[i, i] -= d_corr[i, j] * corr[i, j]
            d_corr[j, j] -= d_corr[i, j] * corr[i, j]
    for i in range(d):
        for j in range(i + 1):
            result[COV + i, j] = where(valid, d_corr[i, j] * scale[i] * scale[j], blank)
