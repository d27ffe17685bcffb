"""Let a JAX graph compute with the lengths of axes that PyTensor does not know in advance.

JAX knows every shape while it traces a graph. But PyTensor's JAX code makes a traced value of
arithmetic on a shape, such as the J - 1 differences of J utilities, and a traced value cannot be
the shape of another array. So in a graph that has one of our Ops, NumPy does that arithmetic.
"""

from collections.abc import Sequence

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor.basic import ARange, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import Subtensor

from hcm_pymc.ops.base import KernelOp, Storage
from hcm_pymc.ops.pytensor_internals import perform, register_jax

_ARITHMETIC = (Elemwise, CAReduce, DimShuffle, MakeVector, Subtensor, ARange)


class WhileTracing(Op):
    """Computes what another node does, by NumPy, when JAX traces the graph."""

    def __init__(self, node: Apply) -> None:
        self.node = node

    def make_node(self, *inputs: Variable) -> Apply:
        """Apply the Op to inputs of the other node's types."""
        return Apply(self, inputs, [self.node.outputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[object], storage: Storage) -> None:
        """Compute the other node."""
        storage[0][0] = perform(self.node, inputs)[0]

    def perform_jax(self, *inputs: object) -> object:
        """Give a Python number, which can be a length, or else an array of JAX."""
        import jax

        result = np.asarray(perform(self.node, inputs)[0])
        with jax.ensure_compile_time_eval():
            return jax.numpy.asarray(result) if result.ndim else result.item()


class ComputeLengthsWhileTracing(GraphRewriter):
    """Wraps each node that computes whole numbers or flags from shapes and constants alone."""

    def apply(self, graph: FunctionGraph) -> None:
        """Rewrite a graph, if it has one of our Ops."""
        if not any(isinstance(node.op, KernelOp) for node in graph.apply_nodes):
            return
        known: set[Variable] = set()
        for node in graph.toposort():
            output = node.outputs[0]
            if isinstance(node.op, Shape | Shape_i):
                known.add(output)
            elif (
                isinstance(node.op, _ARITHMETIC)
                and len(node.outputs) == 1
                and np.dtype(output.dtype).kind in "biu"
                and all(x in known or isinstance(x, Constant) for x in node.inputs)
            ):
                wrapped = WhileTracing(node.clone())(*node.inputs)
                graph.replace(output, wrapped, reason=type(self).__name__)
                known.add(wrapped)


register_jax(WhileTracing)
# After PyTensor's own rewrites for JAX, which look for the nodes that this replaces.
optdb.register("hcm_pymc_lengths", ComputeLengthsWhileTracing(), "jax", position=120)
