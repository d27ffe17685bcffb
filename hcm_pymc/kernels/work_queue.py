"""Hand out the chunks of a kernel's work to threads, as each thread becomes free.

A kernel that `threads.run_shared` runs numbers its chunks of work from 0, and has this form::

    chunk = claim(progress, 0)
    while chunk < chunks:
        ...
        chunk = claim(progress, 1)
    wait_for(progress, chunks)

The threads share `progress`, which holds two counters: the chunks handed out, and the chunks
finished. The calling thread starts at once and the others join as they wake, so none waits for
another to start.
"""

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hcm_pymc.arrays import Ints
from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.numba_internals import (
    Context,
    Intrinsic,
    Signature,
    Values,
    array_data,
    element_pointer,
)


@intrinsic
def _fetch_add(
    typing: object, counters: types.Type, which: types.Type, amount: types.Type
) -> Intrinsic:
    """``_fetch_add(counters, which, amount)``: add atomically, and return the value before."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        data = array_data(context, builder, values[0], counters)
        counter = element_pointer(builder, data, values[2].type, values[1])
        return builder.atomic_rmw("add", counter, values[2], "acq_rel")

    return types.intp(counters, types.intp, types.intp), emit


@inlined
def claim(progress: Ints, finished: int) -> int:
    """Report how many chunks this thread just finished, and return the number of its next."""
    _fetch_add(progress, 1, finished)
    return _fetch_add(progress, 0, 1)


@inlined
def wait_for(progress: Ints, chunks: int) -> None:
    """Spin until all chunks are finished, which is sooner than a sleeping thread could be woken."""
    while _fetch_add(progress, 1, 0) < chunks:
        pass
