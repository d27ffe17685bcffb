"""Evaluate a PyTensor graph with NumPy, one node after another.

Compiling a graph to C or Numba takes longer than most fits, and the result keeps its intermediate
values in itself, so two threads cannot call it at once. The graph of a term is small, and its time
goes into a few operations on whole columns, which NumPy does as quickly. So a `Program` compiles
nothing, keeps no state, and computes what depends on the data alone just once for each table.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph

from hcm_pymc.graphs.evaluation import operations
from hcm_pymc.graphs.evaluation.operations import Operation, Value

# Rewrites that keep a graph stable and small, without those that prepare it for a compiler.
_MODE = Mode(linker="py", optimizer="fast_run").excluding(
    "fusion", "inplace", "BlasOpt", "cxx_only", "local_pow_to_nested_squaring"
)
# PyTensor's settings are global, so one thread at a time may change them.
_SETTINGS = threading.RLock()


@contextmanager
def uncompiled() -> Iterator[None]:
    """Have PyTensor evaluate constants, and ``tensor.eval()``, without a compiler."""
    with _SETTINGS, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def operation_of(node: Apply) -> Operation:
    """Make the function that computes one node. A graph within it is a program of its own."""
    if not isinstance(node.op, OpFromGraph):
        return operations.operation_of(node)
    graph = node.op.fgraph
    graph = graph.unfreeze() if hasattr(graph, "unfreeze") else graph  # PyTensor 3 freezes it
    # It is not rewritten: PyTensor would recognise the graph within a softmax as a softmax again.
    inner = Program(graph.inputs, graph.outputs, rewrite=False).given()
    return inner if len(node.outputs) > 1 else lambda *inputs: inner(*inputs)[0]


class _Step(NamedTuple):
    """One operation, with the places of its inputs and of its output in the list of all values."""

    operation: Operation
    inputs: tuple[int, ...]
    output: int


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
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        data: Sequence[Variable] = (),
        rewrite: bool = True,
    ) -> None:
        self._graph = list(data), list(inputs), list(outputs), rewrite

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(self._graph))  # the analyst may define Ops in a notebook

    def __setstate__(self, state: bytes) -> None:
        self._graph = cloudpickle.loads(state)

    def __call__(self, *inputs: Value) -> list[Value]:
        """Evaluate a program that has no data."""
        return self._without_data(*inputs)

    @cached_property
    def _without_data(self) -> Callable[..., list[Value]]:
        return self.given()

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
            return [np.asarray(values[k]) for k in plan.outputs]

        return evaluate

    @cached_property
    def _plan(self) -> _Plan:
        data, inputs, outputs, rewrite = self._graph
        with uncompiled():
            graph = FunctionGraph([*data, *inputs], outputs, clone=True)
            if rewrite:
                _MODE.optimizer.rewrite(graph)
        nodes = graph.toposort()
        # A node with several outputs has a place too, for the list of them.
        ordered = [x for node in nodes for x in (*node.inputs, *node.outputs)]
        ordered += [node for node in nodes if len(node.outputs) > 1]
        place = {
            x: k for k, x in enumerate(dict.fromkeys([*graph.inputs, *ordered, *graph.outputs]))
        }
        constants = [x.data if isinstance(x, Constant) else None for x in place]
        constants = [x[()] if isinstance(x, np.ndarray) else x for x in constants]
        plan = _Plan(constants, [], [], [place[x] for x in graph.outputs])
        changing = set(graph.inputs[len(data) :])
        for node in nodes:
            steps = plan.of_data
            if not changing.isdisjoint(node.inputs):
                steps = plan.of_inputs
                changing.update(node.outputs)
            result = place[node if node in place else node.outputs[0]]
            steps.append(_Step(operation_of(node), tuple(place[x] for x in node.inputs), result))
            if node in place:
                steps += [
                    _Step(itemgetter(k), (result,), place[x]) for k, x in enumerate(node.outputs)
                ]
        return plan


def _run(steps: Sequence[_Step], values: list[Any]) -> None:
    """Fill in the outputs of some steps."""
    take = values.__getitem__
    with np.errstate(all="ignore"):
        for operation, inputs, output in steps:
            values[output] = operation(*map(take, inputs))
