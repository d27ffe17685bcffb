"""The Ops through which a model's own numerics enter a PyMC graph, for `hcm_pymc.graphs`.

Each wraps a function of a vector that returns its Jacobian along with its values, so PyTensor
compiles nothing that is specific to the model. They have first derivatives only.

- `TapeOp` runs a program of `kernels.tape`, such as the transforms and priors of the parameters.
- `CallbackOp` calls a Python function, such as a log-likelihood.
- `PersonOp` calls a Python function that also takes a row of latent values for each person.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels import tape
from hcm_pymc.kernels.jit import source_digest
from hcm_pymc.ops.base import KernelOp, OutputGradients, Storage, SymbolicShape, Tensors
from hcm_pymc.ops.in_numba import cache_key
from hcm_pymc.ops.pytensor_internals import (
    compile_for_graph,
    register_cached_numba,
)

_NO_SECOND_DERIVATIVES = 'The model has first derivatives only; fit("map") gives the curvature.'


class _VectorOp(KernelOp):
    """Maps its last input, a vector x, to `size` values and their (size, len(x)) Jacobian.

    The other inputs are data, and have no gradient.
    """

    size: int

    def make_node(self, *inputs: TensorLike) -> Apply:
        """Apply the Op to the data and the vector."""
        *data, x = (pt.as_tensor_variable(value) for value in inputs)
        outputs = [
            pt.tensor(dtype="float64", shape=(self.size,)),
            pt.tensor(dtype="float64", shape=(self.size, *x.type.shape)),
        ]
        return Apply(self, [*data, x.astype("float64")], outputs)

    def shapes(self, input_shapes: Sequence[SymbolicShape]) -> list[SymbolicShape]:
        """Give the shapes of the values and of the Jacobian."""
        return [(self.size,), (self.size, input_shapes[-1][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that both outputs depend on the vector, and that the data have no gradient."""
        return [[False, False]] * (len(node.inputs) - 1) + [[True, True]]

    def vjp(
        self, inputs: Tensors, outputs: Tensors, d_outputs: OutputGradients
    ) -> list[TensorVariable]:
        """Weigh the rows of the Jacobian by the gradient in the values."""
        data = [disconnected_type() for _ in inputs[1:]]
        d_values, d_jacobian = d_outputs
        if d_values is None or d_jacobian is not None:
            return [
                *data,
                grad_not_implemented(self, len(data), inputs[-1], _NO_SECOND_DERIVATIVES),
            ]
        # A product and a sum, because a dot would wake the threads of BLAS for every gradient.
        return [*data, (d_values[:, None] * outputs[1]).sum(axis=0)]


class TapeOp(_VectorOp):
    """``TapeOp(size)(code, constants, outputs, x)`` runs a program of `kernels.tape`."""

    __props__ = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Storage) -> None:
        """Run the program."""
        code, constants, outputs, x = (np.array(x) for x in inputs)
        storage[0][0], storage[1][0] = tape.linearise(code, constants, outputs, x)


@register_cached_numba(TapeOp)
def _tape_in_numba(op: TapeOp, **kwargs: object) -> tuple[Callable[..., object], str]:
    """Give the Op's code for a Numba graph, and its key in the cache."""

    def run(code: Ints, constants: Array, outputs: Ints, x: Array) -> tuple[Array, Array]:
        # Copies are contiguous and writable, so they fit the kernel that is already compiled.
        return tape.linearise(code.copy(), constants.copy(), outputs.copy(), x.copy())

    key = cache_key(source_digest(__file__), source_digest(tape.__file__))
    return compile_for_graph(run, key), key


class CallbackOp(_VectorOp):
    """``CallbackOp(function, size)(data, x)`` calls ``function(data, x) -> (values, jacobian)``.

    Nothing about the function is compiled into a graph.
    """

    __props__ = ("function", "size")

    def __init__(self, function: Callable[[Any, Array], tuple[Array, Array]], size: int) -> None:
        self.function, self.size = function, size

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Storage) -> None:
        """Call the function."""
        storage[0][0], storage[1][0] = self.function(*inputs)

    def __str__(self) -> str:
        return "CallbackOp"


class PersonOp(KernelOp):
    """``PersonOp(function)(data, x, latents)`` gives a value for each person.

    `x` is a vector that all persons share, and `latents` a matrix with a row for each person.
    ``function(data, x, latents)`` returns the values, their (persons, len(x)) Jacobian in `x`, and
    the gradient of each value in that person's own row of `latents`.
    """

    __props__ = ("function",)

    def __init__(self, function: Callable[[Any, Array, Array], tuple[Array, Array, Array]]) -> None:
        self.function = function

    def make_node(self, *inputs: TensorLike) -> Apply:
        """Apply the Op to the data, the shared vector and the matrix of persons."""
        data, x, latents = (pt.as_tensor_variable(value) for value in inputs)
        rows, columns = latents.type.shape
        shapes = ((rows,), (rows, *x.type.shape), (rows, columns))
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        return Apply(self, [data, x.astype("float64"), latents.astype("float64")], outputs)

    def shapes(self, input_shapes: Sequence[SymbolicShape]) -> list[SymbolicShape]:
        """Give the shapes of the outputs."""
        _, (size,), (rows, columns) = input_shapes
        return [(rows,), (rows, size), (rows, columns)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the data have no gradient."""
        return [[False] * 3, [True] * 3, [True] * 3]

    def vjp(
        self, inputs: Tensors, outputs: Tensors, d_outputs: OutputGradients
    ) -> list[TensorVariable]:
        """Weigh each person's derivatives by the gradient in that person's value."""
        d_values, *d_derivatives = d_outputs
        if d_values is None or any(x is not None for x in d_derivatives):
            missing = (
                grad_not_implemented(self, k, inputs[k], _NO_SECOND_DERIVATIVES) for k in (1, 2)
            )
            return [disconnected_type(), *missing]
        weights = d_values[:, None]
        return [disconnected_type(), (weights * outputs[1]).sum(axis=0), weights * outputs[2]]

    def perform(self, node: Apply, inputs: Sequence[Array], storage: Storage) -> None:
        """Call the function."""
        storage[0][0], storage[1][0], storage[2][0] = self.function(*inputs)

    def __str__(self) -> str:
        return "PersonOp"
