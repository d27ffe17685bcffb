"""Give each node of a PyTensor graph as a function of NumPy arrays, for `interpreter`.

Every Op can compute itself, by its method ``perform``. But that takes a few microseconds, and for
some elementwise Ops it loops in Python. So the common ones become plain calls of NumPy here. A
tensor of no dimensions may then be a scalar of NumPy, whose arithmetic is quicker still.
"""

import importlib
import operator
import threading
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pytensor
from numpy.typing import NDArray
from pytensor import scalar
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Shape_i, SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor, indices_from_subtensor
from pytensor.tensor.type import TensorType

Value: TypeAlias = NDArray[Any]
# Takes the values of a node's inputs, and gives that of its output, or a list if it has several.
Operation: TypeAlias = Callable[..., Any]

_ELEMENTWISE: dict[type, Operation] = {
    scalar.Add: operator.add,
    scalar.Mul: operator.mul,
    scalar.Sub: operator.sub,
    scalar.TrueDiv: operator.truediv,
    scalar.Neg: operator.neg,
    scalar.Sqr: lambda x: x * x,
    # For these, PyTensor names no function of NumPy.
    scalar.Cast: lambda x: x,
    scalar.Identity: lambda x: x,
    scalar.Second: lambda like, x: np.broadcast_arrays(like, x)[1],
    scalar.Clip: np.clip,
    scalar.Softplus: partial(np.logaddexp, 0.0),
}


def operation_of(node: Apply) -> Operation:
    """Make the function that computes one node. Threads may call it at once."""
    op = node.op
    if isinstance(op, Elemwise) and (function := _elementwise(node)):
        return _with_dtype(function, node)
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        return operator.itemgetter(tuple(None if x == "x" else slice(None) for x in op.new_order))
    if isinstance(op, DimShuffle) and not op.augment and list(op.shuffle) == sorted(op.shuffle):
        return operator.methodcaller("squeeze", tuple(op.drop))
    if isinstance(op, SpecifyShape) and None not in (shape := node.outputs[0].type.shape):
        checked = _by_the_op(node)
        return lambda x, *sizes: x if x.shape == shape else checked(x, *sizes)
    if isinstance(op, Shape_i):
        return lambda x: np.int64(x.shape[op.i])
    if isinstance(op, Sum) and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(op, Dot):
        return _dot
    if isinstance(op, Subtensor | IncSubtensor) and (indexing := _with_constant_index(node)):
        return indexing
    if type(op).__name__ == "AdvancedIncSubtensor1" and not op.set_instead_of_inc:
        return _add_at  # PyTensor 2's own refuses an index of length 1
    return _by_the_op(node)


def _elementwise(node: Apply) -> Operation | None:
    """Find the function of NumPy or SciPy that computes an elementwise node, if there is one."""
    op = node.op.scalar_op
    if function := _ELEMENTWISE.get(type(op)):
        takes_many = isinstance(op, scalar.Add | scalar.Mul) and len(node.inputs) != 2
        return (lambda *xs: reduce(function, xs)) if takes_many else function
    name, inputs, outputs = getattr(op, "nfunc_spec", None) or ("", 0, 0)
    if (inputs, outputs) != (len(node.inputs), 1):
        return None
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), attribute, None)


def _with_dtype(function: Operation, node: Apply) -> Operation:
    """Have an elementwise function compute in the dtype of its node, where NumPy might not."""
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    # The result is a double if one of its first two operands is. A condition is no operand.
    operands = node.inputs[1:] if isinstance(op, scalar.Switch | scalar.Second) else node.inputs[:2]
    is_double = dtype == "float64" and any(x.dtype == dtype for x in operands)
    if is_double or isinstance(op, scalar.LogicalComparison):
        return function
    if np.dtype(dtype).kind == "f" or isinstance(op, scalar.Add | scalar.Mul | scalar.Sub):
        return lambda *xs: np.asarray(function(*(np.asarray(x, dtype) for x in xs)), dtype)
    return lambda *xs: np.asarray(function(*xs)).astype(dtype)


def _with_constant_index(node: Apply) -> Operation | None:
    """Take, set or add to the entries at an index of integers and slices, if it is constant."""
    op = node.op
    given = node.inputs[1:] if isinstance(op, Subtensor) else node.inputs[2:]
    if not all(isinstance(x, Constant) for x in given):
        return None
    index = tuple(indices_from_subtensor([int(x.data) for x in given], op.idx_list))
    if isinstance(op, Subtensor):
        return lambda x, *_: x[index]

    def changed(x: Value, y: Value, *_: Value) -> Value:
        result = np.array(x)
        result[index] = y if op.set_instead_of_inc else result[index] + y
        return result

    return changed


def _dot(a: Value, b: Value) -> Value:
    """Multiply matrices. For a vector, BLAS would wake threads that compete with the kernels."""
    if a.ndim == b.ndim == 2 and 1 in (a.shape[0], b.shape[1]):
        return np.asarray(np.einsum("ij,jk->ik", a, b))
    return np.asarray(a @ b)


def _add_at(x: Value, y: Value, index: Value) -> Value:
    """Add to the entries at an index, which may repeat."""
    total = np.array(x)
    np.add.at(total, index, y)
    return total


def _by_the_op(node: Apply) -> Operation:
    """Have an Op compute itself, in one thread at a time, since it may keep some state."""
    lock, is_tensor = threading.Lock(), [isinstance(x.type, TensorType) for x in node.inputs]
    compute = _compiled(node) if isinstance(node.op, HasInnerGraph) else partial(_perform, node)

    def operation(*values: Value) -> Value | Sequence[Value]:
        inputs = [np.asarray(x) if y else x for x, y in zip(values, is_tensor, strict=True)]
        with lock:
            outputs = compute(inputs)
        return outputs[0] if len(outputs) == 1 else outputs

    return operation


def _perform(node: Apply, inputs: list[Value]) -> list[Value]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


def _compiled(node: Apply) -> Callable[[list[Value]], list[Value]]:
    """Compile a loop, which would be slow in Python."""
    inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    given = [k for k, x in enumerate(inputs) if not isinstance(x, Constant)]
    outputs = node.clone_with_new_inputs(inputs).outputs
    function = pytensor.function([inputs[k] for k in given], outputs, on_unused_input="ignore")
    return lambda values: list(function(*(values[k] for k in given)))
