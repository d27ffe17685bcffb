"""Rectangle probabilities for a batch of problems held in ordinary arrays.

This copies the problems into blocks, solves those on several threads, and copies the results out.
`hcm_pymc.stats`, `hcm_pymc.ops` and the spatial likelihood use it.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.jit import entry, entry_with_gil, inlined
from hcm_pymc.kernels.lane_arrays import keep_alive, pointer, scratch, view
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.kernels.mvncd.block import ASYMMETRIC, COV, EXTRA, LOWER, UPPER, solve, work_size
from hcm_pymc.kernels.threads import run_shared
from hcm_pymc.kernels.work_queue import claim, wait_for

# The fields of a `Solved` as a plain tuple, which is how compiled code passes them.
Outputs: TypeAlias = tuple[Array, Array, Array, Array, Array]


class Solved(NamedTuple):
    """The log-probabilities of n problems, their gradients, and the status of each.

    The gradients have no rows unless they were asked for. A status is `block.VALID`,
    `block.NOT_POSITIVE_DEFINITE` or `block.ASYMMETRIC`.
    """

    logp: Array
    d_lower: Array
    d_upper: Array
    d_cov: Array
    status: Array


@entry_with_gil
def allocate(n: int, d: int, differentiate: bool) -> Outputs:
    """Allocate the arrays of a `Solved` for n problems of d dimensions."""
    m = n if differentiate else 0
    return np.empty(n), np.empty((m, d)), np.empty((m, d)), np.empty((m, d, d)), np.zeros(n)


@inlined
def _gather(
    lower: Array, upper: Array, cov: Array, first: int, block: Array, status: Array
) -> None:
    """Copy the problems from number `first` on into a (COV + d, d, WIDTH) block.

    Spare lanes repeat the last problem. A covariance is averaged with its transpose, and if the two
    differ by over 0.01 in a correlation, its status becomes `ASYMMETRIC`.
    """
    for lane in range(WIDTH):
        k = min(first + lane, len(status) - 1)
        # The row of each input for problem k, which is 0 if one row serves all problems.
        low, up, c = min(k, len(lower) - 1), min(k, len(upper) - 1), min(k, len(cov) - 1)
        for i in range(upper.shape[1]):
            block[LOWER, i, lane], block[UPPER, i, lane] = lower[low, i], upper[up, i]
            block[EXTRA, i, lane] = upper[up, i] - lower[low, i]
            for j in range(i + 1):
                below, above = cov[c, i, j], cov[c, j, i]
                block[COV + i, j, lane] = 0.5 * (below + above)
                if below != above and (below - above) ** 2 > 1e-4 * cov[c, i, i] * cov[c, j, j]:
                    status[k] = ASYMMETRIC


@inlined
def _scatter(block: Array, result: Array, first: int, out: Outputs) -> None:
    """Copy the results and statuses of a block to the problems from number `first` on."""
    logp, d_lower, d_upper, d_cov, status = out
    for lane in range(min(WIDTH, len(logp) - first)):
        k = first + lane
        logp[k], status[k] = result[EXTRA, 0, lane], max(status[k], block[EXTRA, 0, lane])
        for i in range(d_cov.shape[1] if len(d_cov) else 0):
            d_lower[k, i], d_upper[k, i] = result[LOWER, i, lane], result[UPPER, i, lane]
            for j in range(i + 1):
                d_cov[k, i, j] = d_cov[k, j, i] = result[COV + i, j, lane]


@entry
def solve_blocks(
    addresses: tuple[int, int, int],
    options: Array,
    lower: Array,
    upper: Array,
    cov: Array,
    out: Outputs,
    progress: Ints,
) -> None:
    """Solve n problems into `out`, sharing the work with other threads through `progress`.

    `addresses` and `options` are those of a `methods.Method`. The limits are (n, d) and `cov` is
    (n, d, d), but an input with a single row serves every problem.
    """
    logp, _, _, d_cov, status = out
    call = (*addresses, pointer(options))
    n, d = len(logp), upper.shape[1]
    size = (COV + d) * d
    memory = scratch(2 * size + work_size(d))
    # The memory of the grids `problem` and `result`, indexed by (which, row, column, lane).
    as_arrays = memory[: 2 * size * WIDTH].reshape(2, COV + d, d, WIDTH)
    problem, result, work = view(memory, 0, d), view(memory, size, d), view(memory, 2 * size, d)
    # A chunk is long enough for the prefetcher, and short enough for the threads to end together.
    chunk_size = WIDTH * max(1, min(24 // d, n // (16 * WIDTH)))
    chunks, chunk = -(-n // chunk_size), claim(progress, 0)
    while chunk < chunks:
        for first in range(chunk * chunk_size, min((chunk + 1) * chunk_size, n), WIDTH):
            _gather(lower, upper, cov, first, as_arrays[0], status)
            solve(call, d, len(d_cov) > 0, problem, result, work)
            _scatter(as_arrays[0], as_arrays[1], first, out)
        chunk = claim(progress, 1)
    keep_alive(memory)
    wait_for(progress, chunks)


def solve_arrays(
    method: methods.Method, lower: Array, upper: Array, cov: Array, differentiate: bool
) -> Solved:
    """Broadcast a batch and solve it on threads. The results have the shape of the batch."""
    d: int = cov.shape[-1]
    shapes = {lower.shape[:-1], upper.shape[:-1], cov.shape[:-2]} - {()}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    n = math.prod(shape)

    def as_rows(x: Array, core: tuple[int, ...]) -> Array:
        """Give a writable C-ordered array with a row for each problem, or one row for all."""
        full = (*shape, *core) if x.ndim > len(core) else core
        if x.shape != full or not (x.flags.c_contiguous and x.flags.writeable):
            copy = np.empty(full)
            copy[...] = x
            x = copy
        return x.reshape(-1, *core)

    out = allocate(n, d, differentiate)
    arguments = (
        method.addresses,
        method.options,
        as_rows(lower, (d,)),
        as_rows(upper, (d,)),
        as_rows(cov, (d, d)),
    )
    seconds = n * methods.seconds_per_problem(method.name, d)
    run_shared(solve_blocks, (*arguments, out), seconds)
    if len(shape) == 1:
        return Solved(*out)
    return Solved(*(x.reshape((*shape, *x.shape[1:])) if len(x) == n else x for x in out))
