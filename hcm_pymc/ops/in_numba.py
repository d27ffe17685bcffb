"""Call an Op's Python code from a Numba graph, in a way that lets PyTensor cache the graph.

Code on disk cannot hold a Python object, such as a likelihood and its data. So it holds the name
of a slot, and each process puts its own Op in that slot before the code runs. An Op takes the
first free slot of its kind, so a program that runs again asks for the same names, and finds its
code in the cache. Whatever the Op computes, it is never compiled in, and so cannot be stale.
"""

import hashlib
import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.jit import source_digest
from hcm_pymc.ops.pytensor_internals import compile_for_graph, perform


@dataclass
class _Occupant:
    """What a slot holds: an Op, as a node that applies it. Only compiled code keeps this alive."""

    node: Apply
    kind: str

    def __reduce__(self) -> tuple[type[object], tuple[()]]:
        """Pickle as an empty object, since Numba pickles the calling function into its cache.

        The Op would take the analyst's data there, and names of modules that a release may move.
        """
        return object, ()


_SLOTS: WeakValueDictionary[str, _Occupant] = WeakValueDictionary()
_LOCK = threading.Lock()


def cache_key(*parts: object) -> str:
    """Hash all that decides a function's compiled code. Each part must have a stable ``repr``."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _occupy(op: Op, node: Apply) -> tuple[str, _Occupant]:
    """Find the slot that already holds this Op, or else put it in the first free one."""
    types = [(x.type.dtype, x.type.shape) for x in (*node.inputs, *node.outputs)]
    kind = cache_key(type(op).__module__, type(op).__qualname__, types, source_digest(__file__))
    with _LOCK:
        for slot, occupant in list(_SLOTS.items()):
            if occupant.kind == kind and occupant.node.op == op:
                return slot, occupant
        slot = next(x for k in itertools.count() if (x := cache_key(kind, k)) not in _SLOTS)
        # A node of its own, which keeps no graph alive.
        alone = Apply(op, [x.type() for x in node.inputs], [x.type() for x in node.outputs])
        _SLOTS[slot] = occupant = _Occupant(alone, kind)
    return slot, occupant


def run_slot(slot: str, inputs: tuple[Array, ...]) -> Array | tuple[Array, ...]:
    """Run the Op in a slot, and give its outputs as the compiled code expects them."""
    node = _SLOTS[slot].node
    found = perform(node, inputs)
    # Later Ops may overwrite these arrays, so none may be one that the Op has kept.
    outputs = tuple(
        np.array(x, like.dtype, order="C") for x, like in zip(found, node.outputs, strict=True)
    )
    return outputs if len(outputs) > 1 else outputs[0]


def call_back(op: Op, node: Apply, **kwargs: object) -> tuple[Callable[..., object], str]:
    """Give code for a Numba graph that runs an Op in Python, and the key of that code.

    The return to Python takes microseconds, and the kernels release the GIL.
    """
    slot, occupant = _occupy(op, node)
    arrays = [
        numba.types.Array(numba.from_dtype(np.dtype(x.dtype)), x.ndim, "C") for x in node.outputs
    ]
    returned = numba.types.Tuple(arrays) if len(arrays) > 1 else arrays[0]

    def call(*inputs: Array) -> Array | tuple[Array, ...]:
        with numba.objmode(outputs=returned):
            outputs = run_slot(slot, inputs)
        return outputs

    # The slot stays taken for as long as any compiled graph refers to this function.
    call.__dict__["occupant"] = occupant
    return compile_for_graph(call, slot), slot
