"""Normal rectangles by the Mendell-Elston approximation.

It truncates one variable at a time to its limits, and takes the later ones to be normal again.
P is the product of the probabilities of those intervals. Let C be the current covariance.
With e and v the mean and variance of variable i on its interval, in its sds, the later means
gain C_ji e / sqrt(C_ii) and the later covariances lose C_ji C_ki (1 - v) / C_ii. The order is
the caller's: sorting by the limits is more accurate, but makes the value jump.
"""

from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, carve, fill, row
from hcm_pymc.kernels.lanes import Lanes, splat, sqrt
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call, correlation
from hcm_pymc.kernels.truncated import Truncated, log_mass, truncate


@inlined
def _marginal(state: LaneArray, i: int) -> tuple[Truncated, Lanes]:
    """Truncate variable i, in units of its current sd. Also return 1 over that sd."""
    inverse_sd = 1.0 / sqrt(state[COV + i, i])
    return truncate(
        state[LOWER, i] * inverse_sd, state[UPPER, i] * inverse_sd, state[EXTRA, i] * inverse_sd
    ), inverse_sd


@helper
def condition(d: int, state: LaneArray, i: int) -> Lanes:
    """Condition the later variables on variable i's interval, and return its log-probability.

    `state` is laid out as a problem, and a change of mean is subtracted from the limits. Column i
    stays as it is, which is all that `condition_backward` needs.
    """
    t, inverse_sd = _marginal(state, i)
    cov, shift, shrink = (
        row(state, COV),
        t.mean * inverse_sd,
        (1.0 - t.variance) * inverse_sd * inverse_sd,
    )
    for j in range(i + 1, d):
        state[LOWER, j] -= cov[j, i] * shift
        state[UPPER, j] -= cov[j, i] * shift
        factor = cov[j, i] * shrink
        for k in range(i + 1, j + 1):
            cov[j, k] -= factor * cov[k, i]
    return log_mass(t)


@helper
def condition_backward(
    d: int, state: LaneArray, i: int, weight: float, gradient: LaneArray
) -> None:
    """Reverse `condition` for variable i, whose log-probability counts `weight` times.

    `gradient` comes with the derivatives in the state after that step, and leaves with those in the
    state before it.
    """
    t, inverse_sd = _marginal(state, i)
    cov, d_cov, precision = row(state, COV), row(gradient, COV), inverse_sd * inverse_sd
    shift, shrink = t.mean * inverse_sd, (1.0 - t.variance) * precision
    d_shift = d_shrink = splat(0.0)
    for j in range(i + 1, d):
        weighted_sum, d_mean = splat(0.0), -(gradient[LOWER, j] + gradient[UPPER, j])
        for k in range(i + 1, d):
            weighted_sum += correlation(gradient, j, k) * cov[k, i]
        d_cov[j, i] += 0.5 * d_mean * shift - shrink * weighted_sum
        d_shift += d_mean * cov[j, i]
        d_shrink -= weighted_sum * cov[j, i]
    d_e, d_v, x, y = d_shift * inverse_sd, -d_shrink * precision, t.to_lower, t.to_upper
    d_lower = -t.at_lower * inverse_sd * (weight + d_e * x + d_v * (x * x - t.variance))
    d_upper = t.at_upper * inverse_sd * (weight + d_e * y + d_v * (y * y - t.variance))
    gradient[LOWER, i] += d_lower
    gradient[UPPER, i] += d_upper
    through_limits = d_lower * state[LOWER, i] + d_upper * state[UPPER, i]
    d_cov[i, i] -= precision * (0.5 * (through_limits + d_shift * shift) + d_shrink * shrink)


@inlined
def working_copy(d: int, problem: LaneArray, work: LaneArray) -> tuple[LaneArray, LaneArray]:
    """Copy a problem to the front of the scratch space. Returns it, and the space left."""
    state, work = carve(work, COV + d, d)
    for k in range((COV + d) * d):
        state[k] = problem[k]
    return state, work


@inlined
def me(
    call: Call, d: int, differentiate: bool, problem: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Solve a block by the Mendell-Elston approximation. `block` describes the arguments."""
    state, value = working_copy(d, problem, work)[0], splat(0.0)
    for i in range(d):
        value += condition(d, state, i)
    if differentiate:
        fill(result, (COV + d) * d, 0.0)
        for i in range(d - 1, -1, -1):
            condition_backward(d, state, i, 1.0, result)
    result[EXTRA, 0] = value
