"""The parts of PyTensor that our Ops rely on, but that PyTensor does not promise to keep.

Each is behind one function, so that a change in PyTensor is mended in one place.
``tests/ops/test_private_apis.py`` has a test for each. What is known to differ between the
supported versions is in `hcm_pymc.compat`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op

from hcm_pymc.arrays import Array

F = TypeVar("F", bound=Callable[..., object])


def register_vectorization(op_class: type[Op]) -> Callable[[F], F]:
    """Register the function that applies an Op to inputs with more leading axes.

    It is called as ``function(op, node, *inputs)`` and returns the new node. Without it PyTensor
    loops over those axes. Relies on ``pytensor.graph.replace._vectorize_node``.
    """
    from pytensor.graph.replace import _vectorize_node

    return _vectorize_node.register(op_class)


def register_cached_numba(op_class: type[Op]) -> Callable[[F], F]:
    """Register the function that gives the code of an Op, and of its subclasses, in a Numba graph.

    It is called as ``function(op, node=node, ...)`` and returns a `compile_for_graph` function of
    the Op's inputs, and a string. That is the key of the code in the cache on disk, so it must
    change with anything that is compiled in. Relies on
    ``pytensor.link.numba.dispatch.basic.register_funcify_and_cache_key``.
    """
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

    return register_funcify_and_cache_key(op_class)


def perform(node: Apply, inputs: Sequence[object]) -> list[Array]:
    """Give the outputs of a node by its Op's Python code, outside any compiled function.

    Relies on ``Op.perform`` needing nothing of its storage but a list of one item for each output.
    """
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    arrays = [np.asarray(x, like.dtype) for x, like in zip(inputs, node.inputs, strict=True)]
    node.op.perform(node, arrays, storage)
    return [output for (output,) in storage]


def compile_for_graph(function: F, key: str = "") -> F:
    """Compile a function with the options that PyTensor gives the rest of a Numba graph.

    Only compiled code can call the result. `key` goes into its name, because Numba would confuse
    two closures of one name that different processes have cached. Relies on
    ``pytensor.link.numba.dispatch.basic.numba_njit``.
    """
    from pytensor.link.numba.dispatch.basic import numba_njit

    if key:
        function.__name__ = function.__qualname__ = f"{function.__name__}_{key}"
    return numba_njit(function)


def register_jax(op_class: type[Op]) -> None:
    """Let a JAX graph run an Op, and its subclasses, by their method ``perform_jax``.

    PyTensor's own way to register an Op imports JAX. This does not, so it holds whichever of the
    two is imported first. It relies on ``pytensor.link.jax.ops.JAXOp`` being an abstract base
    class, which PyTensor converts by that method.
    """
    from pytensor.link.jax.ops import JAXOp

    JAXOp.register(op_class)


def as_jax_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., Sequence[object]]:
    """Convert a graph to a function that JAX can trace, as PyMC does for its JAX samplers.

    Relies on ``pytensor.link.jax.dispatch.jax_funcify``, and on the rewrites of the mode "JAX".
    """
    from pytensor.compile.mode import JAX
    from pytensor.link.jax.dispatch import jax_funcify

    graph = FunctionGraph(inputs, outputs, clone=True)
    JAX.optimizer.rewrite(graph)
    return jax_funcify(graph)
