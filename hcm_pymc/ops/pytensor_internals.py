"""The parts of PyTensor that our Ops rely on, but that PyTensor does not promise to keep.

Each is behind one function, so that a change in PyTensor is mended in one place.
``tests/ops/test_private_apis.py`` has a test for each. What is known to differ between the
supported versions is in `hcm_pymc.compat`.
"""

from collections.abc import Callable
from typing import TypeVar

from pytensor.graph.op import Op

F = TypeVar("F", bound=Callable[..., object])


def register_vectorization(op_class: type[Op]) -> Callable[[F], F]:
    """Register the function that applies an Op to inputs with more leading axes.

    It is called as ``function(op, node, *inputs)`` and returns the new node. Without it PyTensor
    loops over those axes. Relies on ``pytensor.graph.replace._vectorize_node``.
    """
    from pytensor.graph.replace import _vectorize_node

    return _vectorize_node.register(op_class)


def register_numba(op_class: type[Op]) -> Callable[[F], F]:
    """Register the function that gives an Op's code in a Numba graph, never to be cached.

    It is called as ``function(op, node=node, ...)`` and returns a `compile_for_graph` function of
    the Op's inputs. Relies on ``pytensor.link.numba.dispatch.basic.numba_funcify``.
    """
    from pytensor.link.numba.dispatch.basic import numba_funcify

    return numba_funcify.register(op_class)


def register_cached_numba(op_class: type[Op]) -> Callable[[F], F]:
    """Register the function that gives an Op's code in a Numba graph, to be cached on disk.

    It is called as ``function(op, node=node, ...)`` and returns a `compile_for_graph` function of
    the Op's inputs, and an integer. The cache's key is the Op's class, its ``__props__`` and that
    integer, which must therefore change with anything else that is compiled in. Relies on
    ``pytensor.link.numba.dispatch.basic.register_funcify_default_op_cache_key``.
    """
    from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

    return register_funcify_default_op_cache_key(op_class)


def compile_for_graph(function: F) -> F:
    """Compile a function with the options that PyTensor gives the rest of a Numba graph.

    Only compiled code can call the result. Relies on
    ``pytensor.link.numba.dispatch.basic.numba_njit``.
    """
    from pytensor.link.numba.dispatch.basic import numba_njit

    return numba_njit(function)
