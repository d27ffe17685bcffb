"""Share the pieces of a kernel's work among threads, as each becomes free.

`progress` is a pair of counters: the pieces claimed, and the pieces finished. The calling thread
starts at once and helpers join when they wake, so their slow start costs only half its length.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from hcm_pymc.arrays import Ints
from hcm_pymc.kernels.jit import inlined


@intrinsic
def _fetch_add(typing: Any, counters: Any, which: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "acq_rel")

    return types.intp(counters, types.intp, types.intp), emit


@inlined
def claim(progress: Ints, finished: int) -> int:
    """Report how many pieces were just finished, and return the number of the next."""
    _fetch_add(progress, 1, finished)
    return _fetch_add(progress, 0, 1)


@inlined
def wait_for(progress: Ints, pieces: int) -> None:
    """Spin until all pieces are finished, which is sooner than a sleeping thread could be woken."""
    while _fetch_add(progress, 1, 0) < pieces:
        pass
