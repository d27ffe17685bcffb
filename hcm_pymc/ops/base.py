"""The base class of the library's Ops, whose outputs are a value and its derivatives together.

The kernels compute a value and its derivatives in one pass. An Op therefore returns both, and its
gradient in the graph only has to weigh outputs that are already there.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

from pytensor.gradient import DisconnectedType
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from hcm_pymc import compat
from hcm_pymc.arrays import Array

Tensors: TypeAlias = Sequence[TensorVariable]
# For each output of an Op, the gradient of the final cost in it, or None if the cost ignores it.
OutputGradients: TypeAlias = Sequence[TensorVariable | None]
SymbolicShape: TypeAlias = tuple[TensorVariable | int, ...]
# Where `perform` leaves its results: a list of one item for each output.
Storage: TypeAlias = list[list[Array]]


class KernelOp(Op):
    """An Op that states its gradient and its shapes once, for both versions of PyTensor.

    A subclass defines `vjp` and `shapes`, besides PyTensor's own `make_node` and `perform`.
    """

    def vjp(
        self, inputs: Tensors, outputs: Tensors, d_outputs: OutputGradients
    ) -> list[TensorVariable]:
        """Give the gradient in each input from those in the outputs: a vector-Jacobian product."""
        raise NotImplementedError

    def shapes(self, input_shapes: Sequence[SymbolicShape]) -> list[SymbolicShape]:
        """Give the shape of each output."""
        raise NotImplementedError

    def infer_shape(self, *arguments: Any) -> list[SymbolicShape]:
        """Give PyTensor the `shapes`. Relies on it passing the inputs' shapes last."""
        return self.shapes(arguments[-1])


def _gradient(
    op: KernelOp, inputs: Tensors, outputs: Tensors, d_outputs: Tensors
) -> list[TensorVariable]:
    """Give PyTensor the `vjp`, as the method that `compat.gradient_method` names."""
    used = [None if isinstance(x.type, DisconnectedType) else x for x in d_outputs]
    return op.vjp(inputs, outputs, used)


setattr(KernelOp, compat.gradient_method(), _gradient)
