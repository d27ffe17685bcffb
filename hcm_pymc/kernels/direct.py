"""Evaluate factors whose inputs are known, so that there is nothing to integrate.

That is so for outcomes without latents, and for all outcomes when the latents are sampled. Each
lane holds another factor. `core.likelihoods.direct` prepares the arguments.
"""

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.factors.calling import FIRST_INPUT, INPUTS, KIND, LOG_SCALE, MASS, SHAPE
from hcm_pymc.kernels.jit import entry
from hcm_pymc.kernels.lane_arrays import call_address, keep_alive, pointer, scratch, view
from hcm_pymc.kernels.lanes import WIDTH, pick
from hcm_pymc.kernels.special import log
from hcm_pymc.kernels.work_queue import claim, wait_for

_BLOCKS_PER_JOB = 16


@entry
def evaluate(
    mvncd: tuple[int, int, int],
    options: Array,
    addresses: Ints,
    shapes: Array,
    work_size: int,
    factors: Ints,
    block_start: Ints,
    inputs: Array,
    logp: Array,
    slopes: Array,
    progress: Ints,
) -> None:
    """Fill `logp` with the log of each factor, and `slopes` with its derivative in each input.

    Parameters
    ----------
    mvncd, options
        The addresses and options of the MVNCD method.
    addresses, shapes, work_size
        The factor functions' addresses, all shapes, and the most scratch space that a factor needs.
    factors : (factors + 1, 4)
        The columns are `KIND`, `FIRST_INPUT`, `INPUTS` and `SHAPE`.
    block_start : (blocks + 1,)
        The first factor of each block: up to `WIDTH` neighbours with one function and one shape.
    inputs, slopes : (inputs of all factors,)
    logp : (factors,)
    progress
        The counters by which threads share the work; see `kernels.work_queue`.
    """
    call, blocks = (*mvncd, pointer(options)), len(block_start) - 1
    most = 0
    for b in range(blocks):
        most = max(most, factors[block_start[b], INPUTS])
    x_memory, d_memory, memory = scratch(most), scratch(most), scratch(work_size)
    x, d, out = view(x_memory, 0, 1), view(d_memory, 0, 1), view(memory, 0, 1)
    jobs = -(-blocks // _BLOCKS_PER_JOB)
    job = claim(progress, 0)
    while job < jobs:
        for b in range(job * _BLOCKS_PER_JOB, min(blocks, (job + 1) * _BLOCKS_PER_JOB)):
            p, count = block_start[b], block_start[b + 1] - block_start[b]
            n, first = factors[p, INPUTS], factors[p, FIRST_INPUT]
            # Transpose (factors, inputs) to (inputs, lanes). Spare lanes repeat the last factor.
            for lane in range(WIDTH):
                for i in range(n):
                    x_memory[i * WIDTH + lane] = inputs[first + min(lane, count - 1) * n + i]
            arguments = (call, pointer(shapes), factors[p, SHAPE], n, x, d, out)
            call_address(addresses[factors[p, KIND]], arguments)
            value = log(out[MASS]) + out[LOG_SCALE]
            for lane in range(count):
                logp[p + lane] = pick(value, lane)
                for i in range(n):
                    slopes[first + lane * n + i] = d_memory[i * WIDTH + lane]
        job = claim(progress, 1)
    keep_alive((x_memory, d_memory, memory))
    wait_for(progress, jobs)
