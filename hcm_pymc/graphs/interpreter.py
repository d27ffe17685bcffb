"""Evaluate a PyTensor graph with NumPy, one node after another.

Compiling a graph to C or Numba takes longer than most fits, and the result keeps its intermediate
values in itself, so two threads cannot call it at once. The graph of a term is small, and its time
goes into a few operations on whole columns, which NumPy does as quickly. So a `Program` compiles
nothing, keeps no state, and computes what depends on the data alone just once for each table.
"""

import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import numpy as np
import pytensor
from numpy.typing import ArrayLike, NDArray
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot

Value: TypeAlias = NDArray[np.generic]
# Takes the values of a node's inputs, and gives those of its outputs.
Operation: TypeAlias = Callable[..., Sequence[Value]]

# Rewrites that keep a graph stable and small, without those that prepare it for a compiler.
_MODE = Mode(linker="py", optimizer="fast_run").excluding(
    "fusion", "inplace", "BlasOpt", "cxx_only", "local_pow_to_nested_squaring"
)
# The elementwise operations for which PyTensor names no function of NumPy, or only for two inputs.
_ELEMENTWISE: dict[type, Callable[..., ArrayLike]] = {
    scalar.Add: lambda *terms: reduce(np.add, terms),
    scalar.Mul: lambda *factors: reduce(np.multiply, factors),
    scalar.Cast: lambda x: x,
    scalar.Identity: lambda x: x,
    scalar.Second: lambda like, x: np.broadcast_arrays(like, x)[1],
    scalar.Clip: np.clip,
    scalar.Softplus: lambda x: np.logaddexp(0.0, x),
}
# PyTensor's settings are global, so one thread at a time may change them.
_SETTINGS = threading.RLock()


@contextmanager
def uncompiled() -> Iterator[None]:
    """Have PyTensor evaluate constants, and ``tensor.eval()``, without a compiler."""
    with _SETTINGS, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def operation_of(node: Apply) -> Operation:
    """Make the function that computes one node. Threads may call it at once."""
    op, dtype = node.op, getattr(node.outputs[0].type, "dtype", None)
    if isinstance(op, Elemwise) and (function := _elementwise(node)):
        if np.dtype(dtype).kind == "f" and any(x.type.dtype != dtype for x in node.inputs):
            # NumPy would take the root of a small integer in half precision.
            return lambda *xs: (np.asarray(function(*(np.asarray(x, dtype) for x in xs)), dtype),)
        return lambda *xs: (np.asarray(function(*xs), dtype),)
    if isinstance(op, Dot):
        return _dot
    if isinstance(op, OpFromGraph):
        inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph  # PyTensor 3
        return Program(inner.inputs, inner.outputs).given()
    if type(op).__name__ == "AdvancedIncSubtensor1" and not op.set_instead_of_inc:
        return _add_at  # PyTensor 2's own refuses an index of length 1
    lock = threading.Lock()  # an Op may keep a compiled function, or other state
    if isinstance(op, HasInnerGraph):  # a loop, which is worth compiling
        inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
        given = [k for k, x in enumerate(inputs) if not isinstance(x, Constant)]
        outputs = node.clone_with_new_inputs(inputs).outputs
        whole = pytensor.function([inputs[k] for k in given], outputs, on_unused_input="ignore")

        def call(*xs: Value) -> Sequence[Value]:
            with lock:
                return list(whole(*(xs[k] for k in given)))

        return call

    def perform(*xs: Value) -> Sequence[Value]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        with lock:
            op.perform(node, list(xs), cells)
        return [cell[0] for cell in cells]

    return perform


def _dot(a: Value, b: Value) -> Sequence[Value]:
    """Multiply matrices. For a vector, BLAS would wake threads that compete with the kernels."""
    if a.ndim == b.ndim == 2 and 1 in (a.shape[0], b.shape[1]):
        return (np.einsum("ij,jk->ik", a, b),)
    return (np.asarray(a @ b),)


def _add_at(x: Value, y: Value, index: Value) -> Sequence[Value]:
    """Add to the entries at an index, which may repeat."""
    total = np.array(x)
    np.add.at(total, index, y)
    return (total,)


def _elementwise(node: Apply) -> Callable[..., ArrayLike] | None:
    """Find the function of NumPy or SciPy that computes an elementwise node, if there is one."""
    op = node.op.scalar_op
    if type(op) in _ELEMENTWISE:
        return _ELEMENTWISE[type(op)]
    name, inputs, outputs = getattr(op, "nfunc_spec", None) or ("", 0, 0)
    if (inputs, outputs) != (len(node.inputs), 1):
        return None
    module, _, function = name.rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), function, None)


class _Step(NamedTuple):
    """One node, with the places of its inputs and outputs in the list of all values."""

    operation: Operation
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class _Plan(NamedTuple):
    """The steps of a graph. The list of all values begins with the data, and then the inputs."""

    constants: list[Value | None]
    of_data: list[_Step]
    of_inputs: list[_Step]
    outputs: list[int]


class Program:
    """Gives the values of some `outputs` from those of `data`, which seldom change, and `inputs`.

    The graph is rewritten at the first call, in each process. The results may be views of the
    arguments or of constants, so they are not to be changed. Overflow and NaN give no warning.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], data: Sequence[Variable] = ()
    ) -> None:
        self._graph = list(data), list(inputs), list(outputs)

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(self._graph))  # the analyst may define Ops in a notebook

    def __setstate__(self, state: bytes) -> None:
        self._graph = cloudpickle.loads(state)

    def __call__(self, *inputs: Value) -> list[Value]:
        """Evaluate a program that has no data."""
        return self.given()(*inputs)

    def given(self, *data: Value) -> Callable[..., list[Value]]:
        """Compute all that depends on the data alone, and give the function of the inputs."""
        plan = self._plan
        known = [*data, *plan.constants[len(data) :]]
        _run(plan.of_data, known)
        needed = {k for step in plan.of_inputs for k in step.inputs}.union(plan.outputs)
        known = [x if k in needed else None for k, x in enumerate(known)]

        def evaluate(*inputs: Value) -> list[Value]:
            values: list[Any] = known.copy()
            values[len(data) : len(data) + len(inputs)] = inputs
            _run(plan.of_inputs, values)
            return [values[k] for k in plan.outputs]

        return evaluate

    @cached_property
    def _plan(self) -> _Plan:
        data, inputs, outputs = self._graph
        with uncompiled():
            graph = FunctionGraph([*data, *inputs], outputs, clone=True)
            _MODE.optimizer.rewrite(graph)
        nodes = [(node, operation_of(node)) for node in graph.toposort()]
        ordered = [*graph.inputs, *(x for node, _ in nodes for x in (*node.inputs, *node.outputs))]
        place = {x: k for k, x in enumerate(dict.fromkeys([*ordered, *graph.outputs]))}
        constants = [x.data if isinstance(x, Constant) else None for x in place]
        plan = _Plan(constants, [], [], [place[x] for x in graph.outputs])
        changing = set(graph.inputs[len(data) :])
        for node, operation in nodes:
            step = _Step(
                operation,
                tuple(place[x] for x in node.inputs),
                tuple(place[x] for x in node.outputs),
            )
            if changing.isdisjoint(node.inputs):
                plan.of_data.append(step)
            else:
                plan.of_inputs.append(step)
                changing.update(node.outputs)
        return plan


def _run(steps: Sequence[_Step], values: list[Value | None]) -> None:
    """Fill in the outputs of some steps."""
    with np.errstate(all="ignore"):
        for operation, inputs, outputs in steps:
            for k, value in zip(outputs, operation(*[values[k] for k in inputs]), strict=True):
                values[k] = value
