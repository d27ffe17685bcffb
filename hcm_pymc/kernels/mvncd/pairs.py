"""The exact probability of two variables of a larger problem."""

from typing import Any

from hcm_pymc.kernels.lane_arrays import Grid, carve, view
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import Lanes
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, solve

PAIR_CELLS = (COV + 2) * 2


@inlined
def stored_pair(store: Grid, number: int) -> Grid:
    """View one of a series of two-dimensional results."""
    return view(store, number * PAIR_CELLS, 2)


@helper
def solve_pair(
    call: Any, differentiate: bool, problem: Grid, j: int, i: int, result: Grid, work: Grid
) -> Lanes:
    """Return the log-probability of variables j < i. `call` must be exact in two dimensions."""
    pair, work = carve(work, COV + 2, 2)
    for part in range(COV):
        pair[part, 0], pair[part, 1] = problem[part, j], problem[part, i]
    pair[COV, 0] = problem[COV + j, j]
    pair[COV + 1, 0], pair[COV + 1, 1] = problem[COV + i, j], problem[COV + i, i]
    solve(call, 2, differentiate, pair, result, work)
    return result[EXTRA, 0]


@helper
def add_pair(result: Grid, weight: Lanes, j: int, i: int, bar: Grid) -> None:
    """Add a multiple of a pair's gradient to that of the larger problem."""
    for side in range(2):
        bar[side, j] += weight * result[side, 0]
        bar[side, i] += weight * result[side, 1]
    bar[COV + j, j] += weight * result[COV, 0]
    bar[COV + i, j] += weight * result[COV + 1, 0]
    bar[COV + i, i] += weight * result[COV + 1, 1]
