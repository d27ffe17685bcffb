"""The probability and the partial mean of a tail of a normal distribution."""

from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer
from hcm_pymc.kernels.lanes import splat
from hcm_pymc.kernels.mvncd.block import Call
from hcm_pymc.kernels.special import exp
from hcm_pymc.kernels.truncated import FAR, truncate


@helper
def partial_moment(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Give P(y > 0) if ``shape[at]`` is 0, and E[max(y, 0)] if it is 1, for a normal y.

    The inputs are the mean of y and the log of its sd. With z = mean / sd, the probability is
    Phi(z), and the partial mean is sd * Phi(z) * (z - E[u | u < z]) for a standard normal u.
    """
    inverse = exp(-x[1])
    z = x[0] * inverse
    tail = truncate(splat(-FAR), z, splat(FAR))
    if shape[at] == 0:
        out[MASS], out[LOG_SCALE] = tail.mass, tail.log_scale
        d[0], d[1] = tail.at_upper * inverse, -z * tail.at_upper
    else:
        out[MASS], out[LOG_SCALE] = tail.mass * tail.to_upper, tail.log_scale + x[1]
        d[0], d[1] = inverse / tail.to_upper, 1.0 - z / tail.to_upper
