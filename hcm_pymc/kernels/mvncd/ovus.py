"""Normal rectangles by one-variate univariate screening (OVUS), a method of Bhat (2018).

Variables are truncated as in the Mendell-Elston method, but each probability is that given
the variable before it, from their exact pair: P = P(0, 1) prod_i P_i(i, i + 1) / P_i(i),
where P_i is the normal approximation after i truncations.
"""

from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lane_arrays import LaneArray, carve, fill
from hcm_pymc.kernels.lanes import splat
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, Call
from hcm_pymc.kernels.mvncd.me import condition, condition_backward, working_copy
from hcm_pymc.kernels.mvncd.pairs import PAIR_SIZE, add_pair, solve_pair, stored_pair


@helper
def ovus(
    call: Call, d: int, differentiate: bool, problem: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Solve a block of three dimensions or more. `block` describes the arguments."""
    state, work = working_copy(d, problem, work)
    pairs, work = carve(work, d, PAIR_SIZE)
    value = splat(0.0)
    for i in range(d - 1):
        value += solve_pair(call, differentiate, state, i, i + 1, stored_pair(pairs, i), work)
        # Every pair but the first is divided by the probability of its first variable.
        value -= min(i, 1) * condition(d, state, i)
    if differentiate:
        fill(result, (COV + d) * d, 0.0)
        for i in range(d - 2, -1, -1):
            condition_backward(d, state, i, -1.0 * min(i, 1), result)
            add_pair(stored_pair(pairs, i), splat(1.0), i, i + 1, result)
    result[EXTRA, 0] = value
