"""The solver for the pairwise composite likelihood of a group of one part.

The value is the log-density of the observed propensities, plus the log-probability of each pair of
the other answers given those.

The first bounded propensities are *common*: they stand for skew, and every pair is conditioned on
them too. So each pair's rectangle includes them, and is divided by their own probability. The other
bounded propensities come in consecutive runs, one for each answer.
"""

from hcm_pymc.kernels.gaussian.dense import dense_work, from_rectangle, to_rectangle
from hcm_pymc.kernels.gaussian.layout import SIGNED, VALUE
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, carve, fill, view
from hcm_pymc.kernels.lanes import Lanes, splat, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call, solve

# Adding and subtracting this rounds to a whole number.
_ROUNDING = 1.5 * 2.0**52

# Some columns of a block: the number of common ones, then the start and the length of two runs.
Selection = tuple[int, int, int, int, int]


def pairwise_work(n: int, latents: int) -> int:
    """Return the scratch space that `pairwise` needs for n propensities."""
    return dense_work(n, latents) + int(2 * (COV + n) * n)


@inlined
def _column(selection: Selection, i: int) -> int:
    """Return the column of the block that is number i of a selection."""
    common, first, length, second, _ = selection
    if i < common:
        return i
    return first + i - common if i < common + length else second + i - common - length


@helper
def _add_rectangle(
    call: Call,
    mode: int,
    selection: Selection,
    weight: Lanes,
    block: LaneArray,
    bar: LaneArray,
    work: LaneArray,
) -> Lanes:
    """Return the log-probability of a selection, and add `weight` times its gradient to `bar`."""
    size = selection[0] + selection[2] + selection[4]
    problem, work = carve(work, COV + size, size)
    result, work = carve(work, COV + size, size)
    for i in range(size):
        column = _column(selection, i)
        for line in range(COV):
            problem[line, i] = block[line, column]
        for j in range(i + 1):
            problem[COV + i, j] = block[COV + column, _column(selection, j)]
    solve(call, size, mode != VALUE, problem, result, work)
    for i in range(size if mode != VALUE else 0):
        column = _column(selection, i)
        bar[LOWER, column] += weight * result[LOWER, i]
        bar[UPPER, column] += weight * result[UPPER, i]
        for j in range(i + 1):
            bar[COV + column, _column(selection, j)] += weight * result[COV + i, j]
    return result[EXTRA, 0]


@inlined
def _arbitrary_sign(x: Lanes) -> Lanes:
    """Return 1 or -1, pseudo-randomly, from the late digits of a number."""
    x = x * 1e6
    return where(x > (x + _ROUNDING) - _ROUNDING, 1.0, -1.0)


@helper
def pairwise(
    call: Call,
    shape: Pointer,
    at: int,
    mode: int,
    inputs: LaneArray,
    out: LaneArray,
    work: LaneArray,
) -> None:
    """Solve a block by pairs of answers.

    Its shape is (L, n, d, the number of answers, the first column of each answer, d).
    """
    latents, n, d = int(shape[at]), int(shape[at + 1]), int(shape[at + 2])
    count, starts = int(shape[at + 3]), at + 4
    block, bar = view(inputs, 0, n), view(out, 0, n)
    a_psi, rest = carve(work, n, latents)
    value = to_rectangle(n, d, latents, block, a_psi)
    fill(bar, (COV + d) * n, 0.0)
    common, pairs, signs = int(shape[starts]), 0, splat(0.0)
    # All pairs of answers j < k. A lone answer (k = 0) is paired with an empty run.
    for k in range(min(1, count - 1), count if count else -1):
        second = int(shape[starts + k])
        for j in range(max(k, 1)):
            first = int(shape[starts + j])
            length = int(shape[starts + j + 1]) - first if k else 0
            selection = (common, first, length, second, int(shape[starts + k + 1]) - second)
            sign = _arbitrary_sign(value) if mode == SIGNED else splat(1.0)
            value += _add_rectangle(call, mode, selection, sign, block, bar, rest)
            pairs, signs = pairs + 1, signs + sign
    if common:
        # Divide each pair by the probability of the common propensities, and count that once.
        value += (1 - pairs) * _add_rectangle(
            call, mode, (common, d, d - d, d, d - d), 1.0 - signs, block, bar, rest
        )
    if mode != VALUE:
        from_rectangle(n, d, latents, block, a_psi, bar)
    work[0] = value
