"""Normal rectangles by the Solow-Joe approximation.

It is the one with which the maximum approximate composite marginal likelihood (MACML) was
defined. Let event k be that variable k lies within its limits, and p_k its probability. Then
P = P(0, 1) prod_{k > 1} c_k, where c_k, the probability of event k given those before it, is
approximated by the linear regression of its indicator on theirs. That needs only exact
probabilities of one and two variables. The indicators are divided by sqrt(p), so that their
covariance W stays in [-1, 1], and

    c_k = p_k + sqrt(p_k) W_k,<k W_<k^-1 y,    with y = (1 - p) / sqrt(p).
"""

from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, carve, fill
from hcm_pymc.kernels.lanes import Lanes, maximum, minimum, splat, sqrt, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call
from hcm_pymc.kernels.mvncd.pairs import PAIR_SIZE, add_pair, solve_pair, stored_pair
from hcm_pymc.kernels.special import exp, log
from hcm_pymc.kernels.truncated import log_mass, truncate

# Keeps W invertible when an event is certain, or the same as another.
_RIDGE = 1e-10
# 1 / sqrt(p) is held below exp of this, so that no product overflows.
_LARGEST_POWER = 100.0
# A regression can leave (0, 1). Below _FLOOR times p_k, and above 1, log c_k is continued with
# two smooth derivatives: it stays finite on one side, and below _CEILING on the other.
_FLOOR, _CEILING = 0.01, 0.01

# The rows of the table `event`, which has a column for each event: log p, sqrt(p), 1 / sqrt(p), the
# fitted value W_k,<k W_<k^-1 y, the derivatives of log p in the two limits, and the derivatives of
# log P in the fitted value and in log p.
_LOG_P, _ROOT, _INVERSE_ROOT, _FITTED, _D_LOWER, _D_UPPER, _D_FITTED, _D_LOG_P = range(8)
_ROWS = 8


@inlined
def _log_conditional(log_p: Lanes, ratio: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Give log c for c = p ratio, and its derivatives in log p and in the ratio."""
    x = 1.0 - ratio / _FLOOR
    positive_ratio = where(x > 0.0, _FLOOR / (1.0 + x + x * x), ratio)
    slope = where(x > 0.0, (1.0 + 2.0 * x) * positive_ratio / _FLOOR**2, 1.0 / ratio)
    value = log_p + log(positive_ratio)
    excess = maximum(value, 0.0) / _CEILING
    damping = 1.0 / sqrt(1.0 + excess * excess)
    cube = damping * damping * damping
    return value * damping, cube, cube * slope


@inlined
def _residual(event: LaneArray, i: int) -> Lanes:
    """Give y_i less its fitted value from the events before it."""
    return (1.0 - event[_ROOT, i] * event[_ROOT, i]) * event[_INVERSE_ROOT, i] - event[_FITTED, i]


@helper
def _regress(d: int, w: LaneArray, event: LaneArray) -> None:
    """Eliminate the events in turn, which leaves each one's fitted value given those before."""
    for i in range(d):
        w[i, i] = maximum(w[i, i], 0.5 * _RIDGE)
        residual, inverse = _residual(event, i), 1.0 / w[i, i]
        for j in range(i + 1, d):
            slope = w[j, i] * inverse
            event[_FITTED, j] += slope * residual
            for k in range(i + 1, j + 1):
                w[j, k] -= slope * w[k, i]


@helper
def _regress_backward(d: int, w: LaneArray, event: LaneArray, d_w: LaneArray) -> None:
    """Reverse `_regress`, and write the gradient in W into `d_w`.

    What acts through y and the diagonal of W is added to the derivatives in log p.
    """
    for i in range(d - 1, -1, -1):
        inverse = 1.0 / w[i, i]
        scaled = _residual(event, i) * inverse
        d_residual = d_pivot = splat(0.0)
        for j in range(i + 1, d):
            weighted_sum = splat(0.0)
            for k in range(i + 1, d):
                weighted_sum += d_w[max(j, k), min(j, k)] * w[k, i]
            d_w[j, i] = 0.5 * event[_D_FITTED, j] * scaled - weighted_sum * inverse
            d_residual += event[_D_FITTED, j] * w[j, i] * inverse
            d_pivot += weighted_sum * w[j, i] * inverse * inverse
        d_w[i, i] = d_pivot - d_residual * scaled
        event[_D_FITTED, i] -= d_residual
        p, power = event[_ROOT, i] * event[_ROOT, i], _power(event, i)
        d_y = event[_INVERSE_ROOT, i] * (power * (1.0 - p) - p)
        event[_D_LOG_P, i] += d_residual * d_y - d_w[i, i] * p


@inlined
def _power(event: LaneArray, i: int) -> Lanes:
    """Give the derivative of log(1 / sqrt(p)) in log p: -1/2, or 0 where the root is capped."""
    return where(event[_LOG_P, i] > -2 * _LARGEST_POWER, -0.5, 0.0)


@inlined
def _moments(pair: LaneArray, event: LaneArray, j: int, i: int) -> tuple[Lanes, Lanes]:
    """Give p_ij / sqrt(p_i p_j) and sqrt(p_i p_j), whose difference is W_ij."""
    joint = exp(minimum(pair[EXTRA, 0] - 0.5 * (event[_LOG_P, i] + event[_LOG_P, j]), 0.0))
    return joint, event[_ROOT, i] * event[_ROOT, j]


@helper
def macml(
    call: Call, d: int, differentiate: bool, problem: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Solve a block of three dimensions or more, with the variables in the caller's order."""
    w, work = carve(work, d, d)
    event, work = carve(work, _ROWS, d)
    # The result for the pair j < i is number i (i - 1) / 2 + j, which counts along the rows of the
    # lower triangle.
    pairs, work = carve(work, d * (d - 1) // 2, PAIR_SIZE)
    fill(event, _ROWS * d, 0.0)
    for i in range(d):
        t = truncate(problem[LOWER, i], problem[UPPER, i], problem[EXTRA, i])
        event[_LOG_P, i] = log_p = log_mass(t)
        event[_D_LOWER, i], event[_D_UPPER, i] = -t.at_lower, t.at_upper
        event[_ROOT, i] = root = exp(0.5 * log_p)
        event[_INVERSE_ROOT, i] = exp(minimum(-0.5 * log_p, _LARGEST_POWER))
        w[i, i] = 1.0 - root * root + _RIDGE
        for j in range(i):
            pair = stored_pair(pairs, i * (i - 1) // 2 + j)
            solve_pair(call, differentiate, problem, j, i, pair, work)
            joint, independent = _moments(pair, event, j, i)
            w[i, j] = joint - independent
    _regress(d, w, event)
    value = stored_pair(pairs, 0)[EXTRA, 0]
    for k in range(2, d):
        gain = event[_FITTED, k] * event[_INVERSE_ROOT, k]
        log_c, d_log_p, d_ratio = _log_conditional(event[_LOG_P, k], 1.0 + gain)
        value += log_c
        event[_D_FITTED, k] = d_ratio * event[_INVERSE_ROOT, k]
        event[_D_LOG_P, k] = d_log_p + d_ratio * gain * _power(event, k)

    if differentiate:
        d_w = carve(work, d, d)[0]
        _regress_backward(d, w, event, d_w)
        fill(result, (COV + d) * d, 0.0)
        for i in range(d):
            for j in range(i):
                pair = stored_pair(pairs, i * (i - 1) // 2 + j)
                joint, independent = _moments(pair, event, j, i)
                # The pair (0, 1), the only one with i = 1, is also a factor of P itself.
                add_pair(pair, 2.0 * d_w[i, j] * joint + (1.0 if i == 1 else 0.0), j, i, result)
                event[_D_LOG_P, i] -= d_w[i, j] * (joint + independent)
                event[_D_LOG_P, j] -= d_w[i, j] * (joint + independent)
        for i in range(d):
            result[LOWER, i] += event[_D_LOG_P, i] * event[_D_LOWER, i]
            result[UPPER, i] += event[_D_LOG_P, i] * event[_D_UPPER, i]
    result[EXTRA, 0] = value
