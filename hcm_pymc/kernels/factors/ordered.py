"""Factors of ordinal and binary outcomes: the probability that index + error lies in an interval.

The three inputs are the index, the lower cut point and the upper cut point. `truncated.FAR` stands
for an infinite cut point. The error is standard normal or standard logistic.
"""

from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer
from hcm_pymc.kernels.lanes import Lanes, minimum, where
from hcm_pymc.kernels.mvncd.block import Call
from hcm_pymc.kernels.special import exp
from hcm_pymc.kernels.truncated import truncate


@helper
def ordered_probit(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate Phi(upper - index) - Phi(lower - index)."""
    t = truncate(x[1] - x[0], x[2] - x[0], x[2] - x[1])
    out[MASS], out[LOG_SCALE] = t.mass, t.log_scale
    d[0], d[1], d[2] = t.mean, -t.at_lower, t.at_upper


@inlined
def _logistic(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return m and 1 - F(x), where the logistic CDF is F(x) = m exp(min(x, 0))."""
    small = exp(-abs(x))
    mass = 1.0 / (1.0 + small)
    return mass, where(x > 0.0, small * mass, mass)


@helper
def ordered_logit(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate F(upper - index) - F(lower - index), where F is the logistic CDF.

    It is computed as F(upper - index) F(index - lower) (1 - exp(lower - upper)), in which nothing
    cancels.
    """
    below, above, gap = x[2] - x[0], x[0] - x[1], x[2] - x[1]
    (first, d_below), (second, d_above) = _logistic(below), _logistic(above)
    width = where(gap < 1e-5, gap * (1.0 - 0.5 * gap), 1.0 - exp(-gap))
    out[MASS], out[LOG_SCALE] = first * second * width, minimum(below, 0.0) + minimum(above, 0.0)
    d_gap = (1.0 - width) / width
    d[0], d[1], d[2] = d_above - d_below, -d_above - d_gap, d_below + d_gap
