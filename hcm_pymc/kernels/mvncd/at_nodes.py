"""Rectangles of up to three dimensions, at the nodes of a rule of quadrature.

Many nodes lie far in the tails and weigh next to nothing, but `exact` takes a thousand times as
long there. So a probability that is too small for Plackett's identity goes to the method for large
problems.
"""

import math
from typing import Any

from hcm_pymc.kernels.lane_arrays import Grid, call_address, carve
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lanes import any_lane, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA
from hcm_pymc.kernels.mvncd.plackett import along_correlations

# Where the identity's relative error has grown to about that of "ep".
_LEAST = math.log(1e-11)


@helper
def at_nodes(
    call: Any, d: int, differentiate: bool, problem: Grid, result: Grid, work: Grid
) -> None:
    """Solve a block. The method for large problems must be exact in one dimension."""
    if d == 1:
        call_address(call[2], (call, d, differentiate, problem, result, work))
        return
    along_correlations(d, differentiate, problem, result)
    kept = result[EXTRA, 0] > _LEAST
    if any_lane(~kept):
        other, work = carve(work, COV + d, d)
        call_address(call[2], (call, d, differentiate, problem, other, work))
        for k in range((COV + d) * d):
            result[k] = where(kept, result[k], other[k])
