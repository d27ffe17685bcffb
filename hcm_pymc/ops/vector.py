"""Ops for a function of a vector that comes with its Jacobian: a recorded program, or Python."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import basic as numba_basic

from hcm_pymc.arrays import Array
from hcm_pymc.kernels import tape
from hcm_pymc.kernels.jit import source_digest
from hcm_pymc.ops.base import KernelOp

_FIRST_ONLY = 'The model has first derivatives only; fit("map") gives the curvature.'


class _VectorOp(KernelOp):
    """Maps its last input to `size` values and their Jacobian. The other inputs are data."""

    size: int

    def make_node(self, *inputs: Any) -> Apply:
        *data, x = (pt.as_tensor_variable(value) for value in inputs)
        outputs = [
            pt.tensor(dtype="float64", shape=(self.size,)),
            pt.tensor(dtype="float64", shape=(self.size, *x.type.shape)),
        ]
        return Apply(self, [*data, x.astype("float64")], outputs)

    def shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [(self.size,), (self.size, input_shapes[-1][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False]] * (len(node.inputs) - 1) + [[True, True]]

    def vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], bars: Sequence[Any]) -> list[Any]:
        data = [disconnected_type() for _ in inputs[1:]]
        if bars[1] is not None:
            return [*data, grad_not_implemented(self, len(data), inputs[-1], _FIRST_ONLY)]
        # A product and a sum, because a dot would wake the threads of BLAS for every gradient.
        return [*data, (bars[0][:, None] * outputs[1]).sum(axis=0)]


class TapeOp(_VectorOp):
    """``TapeOp(size)(code, constants, outputs, x)`` runs a program of `kernels.tape`."""

    __props__ = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        """Run the program."""
        storage[0][0], storage[1][0] = tape.linearise(*(np.array(x) for x in inputs))


@numba_basic.register_funcify_default_op_cache_key(TapeOp)
def _tape_in_numba(op: TapeOp, **kwargs: Any) -> Any:
    def run(code: Any, constants: Any, outputs: Any, x: Any) -> Any:
        return tape.linearise(code.copy(), constants.copy(), outputs.copy(), x.copy())

    return numba_basic.numba_njit(run), int(source_digest(tape.__file__), 16)


class CallbackOp(_VectorOp):
    """``CallbackOp(function, size)(data, x)`` calls ``function(data, x) -> (values, jacobian)``.

    A Numba graph steps out to Python for the call. That takes microseconds, the kernels inside
    release the GIL, and nothing about the function is compiled into the graph.
    """

    def __init__(self, function: Callable[[Any, Array], tuple[Array, Array]], size: int) -> None:
        self.function, self.size = function, size

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        """Call the function."""
        storage[0][0], storage[1][0] = self.function(*inputs)


@numba_basic.numba_funcify.register(CallbackOp)
def _callback_in_numba(op: CallbackOp, **kwargs: Any) -> Any:
    def call(data: Any, x: Any) -> tuple[Array, ...]:
        return tuple(np.ascontiguousarray(part) for part in op.function(data, x))

    def step_out(data: Any, x: Any) -> Any:
        with numba.objmode(values="float64[::1]", jacobian="float64[:, ::1]"):
            values, jacobian = call(data, x)
        return values, jacobian

    return numba_basic.numba_njit(step_out)


class PersonOp(KernelOp):
    """``PersonOp(function)(data, x, own)`` gives a value for each row of the matrix `own`.

    ``function(data, x, own)`` returns those, their Jacobian in the vector `x`, and the gradient of
    each in its own row.
    """

    def __init__(self, function: Callable[[Any, Array, Array], tuple[Array, Array, Array]]) -> None:
        self.function = function

    def make_node(self, *inputs: Any) -> Apply:
        """Take data, a vector and a matrix."""
        data, x, own = (pt.as_tensor_variable(value) for value in inputs)
        rows, columns = own.type.shape
        shapes = ((rows,), (rows, *x.type.shape), (rows, columns))
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        return Apply(self, [data, x.astype("float64"), own.astype("float64")], outputs)

    def shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        """Give the shapes of the outputs."""
        _, (size,), (rows, columns) = input_shapes
        return [(rows,), (rows, size), (rows, columns)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the data have no gradient."""
        return [[False] * 3, [True] * 3, [True] * 3]

    def vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], bars: Sequence[Any]) -> list[Any]:
        """Weigh each row's derivatives."""
        if bars[1] is not None or bars[2] is not None:
            missing = (grad_not_implemented(self, k, inputs[k], _FIRST_ONLY) for k in (1, 2))
            return [disconnected_type(), *missing]
        weights = bars[0][:, None]
        return [disconnected_type(), (weights * outputs[1]).sum(axis=0), weights * outputs[2]]

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        """Call the function."""
        storage[0][0], storage[1][0], storage[2][0] = self.function(*inputs)


@numba_basic.numba_funcify.register(PersonOp)
def _person_in_numba(op: PersonOp, **kwargs: Any) -> Any:
    def call(data: Any, x: Any, own: Any) -> tuple[Array, ...]:
        return tuple(np.ascontiguousarray(part) for part in op.function(data, x, own))

    def step_out(data: Any, x: Any, own: Any) -> Any:
        with numba.objmode(values="float64[::1]", d_x="float64[:, ::1]", d_own="float64[:, ::1]"):
            values, d_x, d_own = call(data, x, own)
        return values, d_x, d_own

    return numba_basic.numba_njit(step_out)
