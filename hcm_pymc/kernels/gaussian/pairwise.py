"""A unit of one part, by the product over pairs of its answers.

The first bounded propensities are common to all pairs, and each pair is conditioned on them and on
what is seen. The others come in runs, one for each answer.
"""

from typing import Any

from hcm_pymc.kernels.gaussian.dense import dense_work, from_rectangle, to_rectangle
from hcm_pymc.kernels.gaussian.layout import SIGNED, VALUE
from hcm_pymc.kernels.lane_arrays import Grid, carve, fill, view
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import Lanes, splat, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, solve

# Adding and subtracting this rounds to a whole number.
_ROUNDING = 1.5 * 2.0**52

Runs = tuple[int, int, int, int, int]  # how many are common; the start and length of two runs


def pairwise_work(n: Any, latents: Any) -> int:
    """Give the scratch space that `pairwise` needs."""
    return dense_work(n, latents) + int(2 * (COV + n) * n)


@inlined
def _place(runs: Runs, i: int) -> int:
    common, first, length, second, _ = runs
    if i < common:
        return i
    return first + i - common if i < common + length else second + i - common - length


@helper
def _add(
    call: Any, mode: int, runs: Runs, weight: Lanes, block: Grid, bar: Grid, work: Grid
) -> Lanes:
    """Return the log-probability of some propensities, and add a multiple of its gradient."""
    size = runs[0] + runs[2] + runs[4]
    problem, work = carve(work, COV + size, size)
    result, work = carve(work, COV + size, size)
    for i in range(size):
        place = _place(runs, i)
        for part in range(COV):
            problem[part, i] = block[part, place]
        for j in range(i + 1):
            problem[COV + i, j] = block[COV + place, _place(runs, j)]
    solve(call, size, mode != VALUE, problem, result, work)
    for i in range(size if mode != VALUE else 0):
        place = _place(runs, i)
        bar[LOWER, place] += weight * result[LOWER, i]
        bar[UPPER, place] += weight * result[UPPER, i]
        for j in range(i + 1):
            bar[COV + place, _place(runs, j)] += weight * result[COV + i, j]
    return result[EXTRA, 0]


@inlined
def _sign(x: Lanes) -> Lanes:
    """Read an arbitrary sign off the late digits of a number."""
    x = x * 1e6
    return where(x > (x + _ROUNDING) - _ROUNDING, 1.0, -1.0)


@helper
def pairwise(call: Any, shape: Any, at: int, mode: int, cells: Grid, out: Grid, work: Grid) -> None:
    """Solve a block of the shape (L, n, d, runs, the start of each run, d)."""
    latents, n, d = int(shape[at]), int(shape[at + 1]), int(shape[at + 2])
    count, starts = int(shape[at + 3]), at + 4
    block, bar = view(cells, 0, n), view(out, 0, n)
    spread, rest = carve(work, n, latents)
    value = to_rectangle(n, d, latents, block, spread)
    fill(bar, (COV + d) * n, 0.0)
    common, pairs, signs = int(shape[starts]), 0, splat(0.0)
    for k in range(min(1, count - 1), count if count else -1):  # a lone answer is paired with none
        second = int(shape[starts + k])
        for j in range(max(k, 1)):
            first = int(shape[starts + j])
            length = int(shape[starts + j + 1]) - first if k else 0
            runs = (common, first, length, second, int(shape[starts + k + 1]) - second)
            sign = _sign(value) if mode == SIGNED else splat(1.0)
            value += _add(call, mode, runs, sign, block, bar, rest)
            pairs, signs = pairs + 1, signs + sign
    if common:
        value += (1 - pairs) * _add(
            call, mode, (common, d, d - d, d, d - d), 1.0 - signs, block, bar, rest
        )
    if mode != VALUE:
        from_rectangle(n, d, latents, block, spread, bar)
    work[0] = value
