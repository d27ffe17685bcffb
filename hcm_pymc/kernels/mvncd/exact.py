"""Rectangles of up to three dimensions, with no approximation beyond that of quadrature.

One dimension is a truncated normal. Two and three go to `plackett`, which is quick, and the
problems on which it loses digits are solved again, one at a time, by `adaptive`.
"""

from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lane_arrays import LaneArray
from hcm_pymc.kernels.lanes import WIDTH, any_lane, pick, where
from hcm_pymc.kernels.mvncd.adaptive import in_logs
from hcm_pymc.kernels.mvncd.block import EXTRA, LOWER, UPPER, Call
from hcm_pymc.kernels.mvncd.plackett import along_correlations
from hcm_pymc.kernels.truncated import log_mass, truncate


@helper
def exact(
    call: Call, d: int, differentiate: bool, problem: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Solve a block of 1, 2 or 3 dimensions. `block` describes the arguments."""
    if d == 1:
        t = truncate(problem[LOWER, 0], problem[UPPER, 0], problem[EXTRA, 0])
        result[EXTRA, 0], result[LOWER, 0], result[UPPER, 0] = log_mass(t), -t.at_lower, t.at_upper
        return
    trusted = along_correlations(d, differentiate, problem, result)
    if any_lane(~trusted):
        for lane in range(WIDTH):
            if pick(where(trusted, 0.0, 1.0), lane):
                in_logs(call, d, differentiate, problem, lane, result, work)
