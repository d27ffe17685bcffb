"""Run the library's Ops in a JAX graph, with gradients, under ``jit`` and ``vmap``.

The graph calls back into the same kernels as the other backends, so there is one definition.
Importing this module imports JAX, so the Ops import it only when PyTensor converts them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from pytensor.gradient import DisconnectedType, NullType, NullTypeGradError
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from hcm_pymc.arrays import Array
from hcm_pymc.ops.pytensor_internals import as_jax_function, perform

Arrays: TypeAlias = tuple[jax.Array, ...]
# The step of a central difference along a direction, given the inputs and that direction.
Step: TypeAlias = Callable[..., Any]


def call_back(
    function: Callable[..., Sequence[Array]],
    results: Sequence[jax.ShapeDtypeStruct],
    inputs: Sequence[jax.Array],
    vmap_method: str,
) -> Arrays:
    """Call a function of NumPy arrays from a JAX graph. `results` describes what it returns.

    On a CPU this relies on ``jax.experimental.buffer_callback``. ``jax.pure_callback`` takes five
    times as long, and starts more work in JAX from threads that may all be running chains.
    """

    def on_copies(*arrays: object) -> tuple[Array, ...]:
        # JAX reuses the memory of the inputs, and the function might keep one.
        outputs = function(*(np.asarray(x).copy() for x in arrays))
        return tuple(np.asarray(x, like.dtype) for x, like in zip(outputs, results, strict=True))

    if jax.default_backend() != "cpu":
        return jax.pure_callback(on_copies, tuple(results), *inputs, vmap_method=vmap_method)
    from jax.experimental.buffer_callback import buffer_callback

    def in_place(context: object, buffers: Sequence[object], *arrays: object) -> None:
        for buffer, output in zip(buffers, on_copies(*arrays), strict=True):
            np.asarray(buffer)[...] = output

    return buffer_callback(in_place, tuple(results), vmap_method=vmap_method)(*inputs)


def _node_like(op: Op, inputs: Sequence[jax.Array]) -> Apply:
    """Apply an Op to symbolic tensors of the shapes and types of some arrays."""
    return op.make_node(*(pt.tensor(dtype=x.dtype.name, shape=x.shape) for x in inputs))


def _outputs(op: Op, inputs: Sequence[jax.Array], vmap_method: str) -> Arrays:
    """Give the outputs of an Op by its Python code, with no derivatives."""
    node = _node_like(op, inputs)
    shapes = op.shapes([x.shape for x in inputs])
    results = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(x.dtype))
        for shape, x in zip(shapes, node.outputs, strict=True)
    ]
    return call_back(lambda *arrays: perform(node, arrays), results, inputs, vmap_method)


def apply(op: Op, inputs: Sequence[object]) -> Arrays:
    """Apply any `KernelOp`. JAX's reverse mode gets its `vjp`, and ``vmap`` loops over it."""

    @jax.custom_vjp
    def function(*arrays: jax.Array) -> Arrays:
        return _outputs(op, arrays, "sequential")

    def forward(*primals: CustomVJPPrimal) -> tuple[Arrays, tuple[Arrays, Arrays]]:
        arrays = tuple(x.value for x in primals)
        outputs = _outputs(op, arrays, "sequential")
        return outputs, (arrays, outputs)

    def backward(saved: tuple[Arrays, Arrays], d_outputs: Arrays) -> tuple[jax.Array | None, ...]:
        return _vjp(op, *saved, d_outputs)

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function(*map(jnp.asarray, inputs))


def _vjp(
    op: Op, inputs: Arrays, outputs: Arrays, d_outputs: Arrays
) -> tuple[jax.Array | None, ...]:
    """Evaluate an Op's symbolic `vjp` on JAX's arrays. An input that has no gradient gets None."""
    given = [x for x in d_outputs if not isinstance(x, SymbolicZero)]
    node = _node_like(op, inputs)
    # New tensors stand for the inputs and outputs, so that the graph does not run the Op again.
    x, y = ([v.type() for v in variables] for variables in (node.inputs, node.outputs))
    d_y = [
        None if isinstance(d, SymbolicZero) else v.type() for v, d in zip(y, d_outputs, strict=True)
    ]
    d_x = op.vjp(x, y, d_y) if given else []
    if missing := [d.type.why_null for d in d_x if isinstance(d.type, NullType)]:
        raise NullTypeGradError(missing[0])
    connected = {k: d for k, d in enumerate(d_x) if not isinstance(d.type, DisconnectedType)}
    arguments = [*x, *y, *(d for d in d_y if d is not None)]
    values = as_jax_function(arguments, list(connected.values()))(*inputs, *outputs, *given)
    found = dict(zip(connected, values, strict=True))
    return tuple(
        jnp.asarray(found[k], like.dtype) if k in found else None for k, like in enumerate(inputs)
    )


def apply_batched(value: Op, with_gradients: Op, step: Step, inputs: Sequence[object]) -> Arrays:
    """Apply an Op that maps each of a batch of problems to a number, and give its outputs.

    ``vmap`` makes one larger batch. `with_gradients` is the Op that also gives the gradient in each
    input, and it serves JAX's forward and reverse modes. Second derivatives are central differences
    of those gradients, in forward mode, which is how ``jax.hessian`` asks for them.
    """
    run = functools.partial(_outputs, vmap_method="broadcast_all")

    def per_problem(x: jax.Array, like: jax.Array) -> jax.Array:
        return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))

    def change_of_value(outputs: Arrays, direction: Arrays) -> jax.Array:
        ndim = outputs[0].ndim
        terms = (gradient * v for gradient, v in zip(outputs[1:], direction, strict=True))
        return functools.reduce(jnp.add, (x.sum(tuple(range(ndim, x.ndim))) for x in terms))

    @jax.custom_jvp
    def differentiated(*arrays: jax.Array) -> Arrays:
        return run(with_gradients, arrays)

    @differentiated.defjvp
    def _(arrays: Arrays, direction: Arrays) -> tuple[Arrays, Arrays]:
        outputs, h = differentiated(*arrays), step(arrays, direction, jnp)
        ahead, behind = (
            differentiated(
                *(x + per_problem(signed, v) * v for x, v in zip(arrays, direction, strict=True))
            )[1:]
            for signed in (h, -h)
        )
        changes = ((a - b) / per_problem(2 * h, a) for a, b in zip(ahead, behind, strict=True))
        return outputs, (change_of_value(outputs, direction), *changes)

    @jax.custom_jvp
    def plain(*arrays: jax.Array) -> jax.Array:
        return run(value, arrays)[0]

    @plain.defjvp
    def _(arrays: Arrays, direction: Arrays) -> tuple[jax.Array, jax.Array]:
        outputs = differentiated(*arrays)
        return outputs[0], change_of_value(outputs, direction)

    arrays = [jnp.asarray(x, float) for x in inputs]
    return (plain(*arrays),) if value is not with_gradients else differentiated(*arrays)
