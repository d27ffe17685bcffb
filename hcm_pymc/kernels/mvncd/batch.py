"""Rectangle probabilities for a batch of problems held in ordinary arrays."""

import math
from typing import Any, NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.work_queue import claim, wait_for
from hcm_pymc.kernels.lane_arrays import keep_alive, pointer, scratch, view
from hcm_pymc.kernels.jit import brief, entry, inlined
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.kernels.mvncd.block import ASYMMETRIC, COV, EXTRA, LOWER, UPPER, solve, work_cells
from hcm_pymc.kernels.threads import run_shared


class Solved(NamedTuple):
    """The results for n problems. The gradients have no rows unless they were asked for."""

    logp: Array
    d_lower: Array
    d_upper: Array
    d_cov: Array
    status: Array


@brief
def allocate(n: int, d: int, differentiate: bool) -> tuple[Array, Array, Array, Array, Array]:
    """Make the arrays of a `Solved`."""
    m = n if differentiate else 0
    return np.empty(n), np.empty((m, d)), np.empty((m, d)), np.empty((m, d, d)), np.zeros(n)


@inlined
def _gather(
    lower: Array, upper: Array, cov: Array, first: int, block: Array, status: Array
) -> None:
    """Put problems in lanes, repeating the last if they run out.

    A covariance is averaged with its transpose; a gap of over 0.01 in correlation is reported.
    """
    for lane in range(WIDTH):
        k = min(first + lane, len(status) - 1)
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
def _scatter(block: Array, result: Array, first: int, out: Any) -> None:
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
    out: Any,
    progress: Ints,
) -> None:
    """Solve blocks until all are done. An input with one row serves every problem."""
    logp, _, _, d_cov, status = out
    call = (*addresses, pointer(options))
    n, d = len(logp), upper.shape[1]
    cells = (COV + d) * d
    memory = scratch(2 * cells + work_cells(d))
    slots = memory[: 2 * cells * WIDTH].reshape(2, COV + d, d, WIDTH)
    problem, result, work = view(memory, 0, d), view(memory, cells, d), view(memory, 2 * cells, d)
    # A piece is long enough for the prefetcher, and short enough for the threads to end together.
    length = WIDTH * max(1, min(24 // d, n // (16 * WIDTH)))
    pieces, piece = -(-n // length), claim(progress, 0)
    while piece < pieces:
        for first in range(piece * length, min((piece + 1) * length, n), WIDTH):
            _gather(lower, upper, cov, first, slots[0], status)
            solve(call, d, len(d_cov) > 0, problem, result, work)
            _scatter(slots[0], slots[1], first, out)
        piece = claim(progress, 1)
    keep_alive(memory)
    wait_for(progress, pieces)


def solve_arrays(
    method: methods.Method, lower: Array, upper: Array, cov: Array, differentiate: bool
) -> Solved:
    """Broadcast a batch and solve it on threads. The results have the shape of the batch."""
    d = cov.shape[-1]
    shapes = {lower.shape[:-1], upper.shape[:-1], cov.shape[:-2]} - {()}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    n = math.prod(shape)

    def flat(x: Array, core: tuple[int, ...]) -> Array:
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
        flat(lower, (d,)),
        flat(upper, (d,)),
        flat(cov, (d, d)),
    )
    seconds = n * methods.seconds_per_problem(method.name, d)
    run_shared(solve_blocks, (*arguments, out), seconds)
    if len(shape) == 1:
        return Solved(*out)
    return Solved(*(x.reshape((*shape, *x.shape[1:])) if len(x) == n else x for x in out))
