"""Rectangles of up to three dimensions, for use at the nodes of a numerical integral.

Many nodes lie far in the tails and weigh next to nothing, but `exact` takes up to a thousand times
as long there. So a probability that is too small for `plackett` goes to the method for large
problems, expectation propagation, instead of to `adaptive`.
"""

import math

from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lane_arrays import LaneArray, call_address, carve
from hcm_pymc.kernels.lanes import any_lane, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, Call
from hcm_pymc.kernels.mvncd.plackett import along_correlations

# Below this, the relative error of `plackett` is more than about that of "ep".
_LEAST_LOG_PROBABILITY = math.log(1e-11)


@helper
def at_nodes(
    call: Call, d: int, differentiate: bool, problem: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Solve a block. The method for large problems must be exact in one dimension."""
    # call[2] is the address of the method for large problems.
    if d == 1:
        call_address(call[2], (call, d, differentiate, problem, result, work))
        return
    along_correlations(d, differentiate, problem, result)
    kept = result[EXTRA, 0] > _LEAST_LOG_PROBABILITY
    if any_lane(~kept):
        other, work = carve(work, COV + d, d)
        call_address(call[2], (call, d, differentiate, problem, other, work))
        for k in range((COV + d) * d):
            result[k] = where(kept, result[k], other[k])
