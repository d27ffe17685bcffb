"""Evaluate pieces whose rows are known, with pieces of one kind and shape side by side."""

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.work_queue import claim, wait_for
from hcm_pymc.kernels.lane_arrays import call_address, keep_alive, pointer, scratch, view
from hcm_pymc.kernels.jit import entry
from hcm_pymc.kernels.lanes import WIDTH, pick
from hcm_pymc.kernels.factors.calling import FIRST_ROW, KIND, LOG_SCALE, MASS, ROWS, SHAPE
from hcm_pymc.kernels.special import log

_BLOCKS_A_CLAIM = 16


@entry
def evaluate(
    mvncd: tuple[int, int, int],
    options: Array,
    addresses: Ints,
    shapes: Array,
    work_cells: int,
    pieces: Ints,
    block_start: Ints,
    rows: Array,
    logp: Array,
    slopes: Array,
    progress: Ints,
) -> None:
    """Fill `logp` for each piece, and `slopes` with its derivative in each row.

    A block is up to `WIDTH` neighbouring pieces.
    """
    call, blocks = (*mvncd, pointer(options)), len(block_start) - 1
    most = 0
    for b in range(blocks):
        most = max(most, pieces[block_start[b], ROWS])
    inputs, outputs, memory = scratch(most), scratch(most), scratch(work_cells)
    x, d, out = view(inputs, 0, 1), view(outputs, 0, 1), view(memory, 0, 1)
    claims = -(-blocks // _BLOCKS_A_CLAIM)
    turn = claim(progress, 0)
    while turn < claims:
        for b in range(turn * _BLOCKS_A_CLAIM, min(blocks, (turn + 1) * _BLOCKS_A_CLAIM)):
            p, count = block_start[b], block_start[b + 1] - block_start[b]
            n, first = pieces[p, ROWS], pieces[p, FIRST_ROW]
            for lane in range(WIDTH):  # spare lanes repeat the last piece
                for i in range(n):
                    inputs[i * WIDTH + lane] = rows[first + min(lane, count - 1) * n + i]
            arguments = (call, pointer(shapes), pieces[p, SHAPE], n, x, d, out)
            call_address(addresses[pieces[p, KIND]], arguments)
            value = log(out[MASS]) + out[LOG_SCALE]
            for lane in range(count):
                logp[p + lane] = pick(value, lane)
                for i in range(n):
                    slopes[first + lane * n + i] = outputs[i * WIDTH + lane]
        turn = claim(progress, 1)
    keep_alive((inputs, outputs, memory))
    wait_for(progress, claims)
