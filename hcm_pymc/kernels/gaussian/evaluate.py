"""Fill blocks, solve them, and send the gradient back.

All inputs are linear in one vector of quantities, so a model reaches the kernel as a sparse matrix,
and no change of a formula compiles anything.
"""

import functools
from typing import Any, NamedTuple

from numba import types
from numpy.typing import NDArray

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.work_queue import claim, wait_for
from hcm_pymc.kernels.lane_arrays import (
    GRID,
    POINTER,
    call_address,
    fill,
    keep_alive,
    pointer,
    scratch,
    view,
)
from hcm_pymc.kernels.jit import callback, entry
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.mvncd.methods import CALL

SOLVER, SHAPE, CELLS = range(3)
_SIGNATURE = types.void(CALL, POINTER, types.intp, types.intp, GRID, GRID, GRID)


class Tables(NamedTuple):
    """Some blocks, in chunks.

    A row of `blocks` has the number of its solver, the place of its shape, and its size. Entry e
    adds ``factor[e] * quantities[position[e]]`` to double number ``slot[e]`` of its block.
    """

    chunk_start: Ints
    blocks: Ints
    shapes: Array
    most_cells: int
    most_work: int
    entry_start: NDArray[Any]
    slot: NDArray[Any]
    position: NDArray[Any]
    factor: Array


@functools.cache
def compiled(solver: Any) -> Any:
    """Compile a solver, or read it from the disk cache."""
    return callback(_SIGNATURE, solver)


@entry
def evaluate(
    addresses: tuple[int, int, int],
    options: Array,
    solvers: Ints,
    tables: Tables,
    mode: int,
    quantities: Array,
    weights: Array,
    logp: Array,
    gradient: Array,
    own: Array,
    progress: Ints,
) -> None:
    """Evaluate chunks of blocks until all are done.

    `weights` and `logp` are (blocks, lanes). The weighted gradient is added to a row of `gradient`
    for each chunk, or for each lane of each block. That in the quantities past its width, each of
    which one lane alone reads, goes to `own`.
    """
    chunk_start, blocks, shapes, most_cells, most_work, entry_start, slot, position, factor = tables
    call = (*addresses, pointer(options))
    by_lane = len(gradient) == len(blocks) * WIDTH
    inputs, outputs, memory = scratch(most_cells), scratch(most_cells), scratch(most_work)
    block, bar, work = view(inputs, 0, 1), view(outputs, 0, 1), view(memory, 0, 1)
    chunk = claim(progress, 0)
    while chunk < len(chunk_start) - 1:
        for b in range(chunk_start[chunk], chunk_start[chunk + 1]):
            fill(block, blocks[b, CELLS], 0.0)
            entries = range(entry_start[b], entry_start[b + 1])
            for e in entries:
                inputs[slot[e]] += factor[e] * quantities[position[e]]
            arguments = (call, pointer(shapes), blocks[b, SHAPE], mode, block, bar, work)
            call_address(solvers[blocks[b, SOLVER]], arguments)
            view(logp, b, 1)[0] = work[0]
            if len(gradient) == 0:
                continue
            weight = view(weights, b, 1)[0]
            for k in range(blocks[b, CELLS]):
                bar[k] *= weight
            for e in entries:
                if position[e] >= gradient.shape[1]:
                    own[position[e] - gradient.shape[1]] += factor[e] * outputs[slot[e]]
                    continue
                target = b * WIDTH + slot[e] % WIDTH if by_lane else chunk
                gradient[target, position[e]] += factor[e] * outputs[slot[e]]
        chunk = claim(progress, 1)
    keep_alive((inputs, outputs, memory))
    wait_for(progress, len(chunk_start) - 1)
