"""The Mendell-Elston approximation: truncate one variable, and take the rest as normal again.

With e and v the mean and variance of variable i on its interval, in its sds, the later means
gain C_ji e / sqrt(C_ii) and the later covariances lose C_ji C_ki (1 - v) / C_ii. The order is
the caller's: sorting by the limits is more accurate, but makes the value jump.
"""

from typing import Any

from hcm_pymc.kernels.lane_arrays import Grid, carve, fill, row
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import Lanes, splat, sqrt
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, correlation
from hcm_pymc.kernels.truncated import Truncated, log_mass, truncate


@inlined
def _marginal(state: Grid, i: int) -> tuple[Truncated, Lanes]:
    unit = 1.0 / sqrt(state[COV + i, i])
    return truncate(state[LOWER, i] * unit, state[UPPER, i] * unit, state[EXTRA, i] * unit), unit


@helper
def condition(d: int, state: Grid, i: int) -> Lanes:
    """Move the later limits and covariances past variable i, and return its log-probability.

    Column i stays as it is, which is all that `condition_backward` needs.
    """
    t, unit = _marginal(state, i)
    cov, shift, shrink = row(state, COV), t.mean * unit, (1.0 - t.variance) * unit * unit
    for j in range(i + 1, d):
        state[LOWER, j] -= cov[j, i] * shift
        state[UPPER, j] -= cov[j, i] * shift
        factor = cov[j, i] * shrink
        for k in range(i + 1, j + 1):
            cov[j, k] -= factor * cov[k, i]
    return log_mass(t)


@helper
def condition_backward(d: int, state: Grid, i: int, weight: float, bar: Grid) -> None:
    """Add to `bar` the gradient through `condition`, whose own result counts `weight` times."""
    t, unit = _marginal(state, i)
    cov, d_cov, precision = row(state, COV), row(bar, COV), unit * unit
    shift, shrink = t.mean * unit, (1.0 - t.variance) * precision
    d_shift = d_shrink = splat(0.0)
    for j in range(i + 1, d):
        pull, d_mean = splat(0.0), -(bar[LOWER, j] + bar[UPPER, j])
        for k in range(i + 1, d):
            pull += correlation(bar, j, k) * cov[k, i]
        d_cov[j, i] += 0.5 * d_mean * shift - shrink * pull
        d_shift += d_mean * cov[j, i]
        d_shrink -= pull * cov[j, i]
    d_e, d_v, x, y = d_shift * unit, -d_shrink * precision, t.to_lower, t.to_upper
    d_lower = -t.at_lower * unit * (weight + d_e * x + d_v * (x * x - t.variance))
    d_upper = t.at_upper * unit * (weight + d_e * y + d_v * (y * y - t.variance))
    bar[LOWER, i] += d_lower
    bar[UPPER, i] += d_upper
    through_limits = d_lower * state[LOWER, i] + d_upper * state[UPPER, i]
    d_cov[i, i] -= precision * (0.5 * (through_limits + d_shift * shift) + d_shrink * shrink)


@inlined
def working_copy(d: int, problem: Grid, work: Grid) -> tuple[Grid, Grid]:
    """Copy a problem to the front of the scratch space. Returns it, and the space left."""
    state, work = carve(work, COV + d, d)
    for k in range((COV + d) * d):
        state[k] = problem[k]
    return state, work


@inlined
def me(call: Any, d: int, differentiate: bool, problem: Grid, result: Grid, work: Grid) -> None:
    """Solve a block."""
    state, value = working_copy(d, problem, work)[0], splat(0.0)
    for i in range(d):
        value += condition(d, state, i)
    if differentiate:
        fill(result, (COV + d) * d, 0.0)
        for i in range(d - 1, -1, -1):
            condition_backward(d, state, i, 1.0, result)
    result[EXTRA, 0] = value
