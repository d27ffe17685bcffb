"""Rectangles of up to three dimensions, to the precision of the arithmetic."""

from typing import Any

from hcm_pymc.kernels.lane_arrays import Grid
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lanes import WIDTH, any_lane, pick, where
from hcm_pymc.kernels.mvncd.adaptive import in_logs
from hcm_pymc.kernels.mvncd.block import EXTRA, LOWER, UPPER
from hcm_pymc.kernels.mvncd.plackett import along_correlations
from hcm_pymc.kernels.truncated import log_mass, truncate


@helper
def exact(call: Any, d: int, differentiate: bool, problem: Grid, result: Grid, work: Grid) -> None:
    """Solve all lanes the quick way, and again in logs those for which that is not enough."""
    if d == 1:
        t = truncate(problem[LOWER, 0], problem[UPPER, 0], problem[EXTRA, 0])
        result[EXTRA, 0], result[LOWER, 0], result[UPPER, 0] = log_mass(t), -t.at_lower, t.at_upper
        return
    trusted = along_correlations(d, differentiate, problem, result)
    if any_lane(~trusted):
        for lane in range(WIDTH):
            if pick(where(trusted, 0.0, 1.0), lane):
                in_logs(call, d, differentiate, problem, lane, result, work)
