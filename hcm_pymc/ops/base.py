"""The base class of the library's Ops, whose outputs are a value and its derivatives together.

The kernels compute a value and its derivatives in one pass. An Op therefore returns both, and its
gradient in the graph only has to weigh outputs that are already there.

A subclass runs in Numba and JAX graphs with no more code. They call back into its `perform` (see
`in_numba` and `in_jax`).
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

from pytensor.gradient import DisconnectedType
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.ops.in_numba import call_back
from hcm_pymc.ops.pytensor_internals import register_cached_numba, register_jax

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
        """Give the shape of each output. From shapes that are numbers, it must give numbers."""
        raise NotImplementedError

    def perform_jax(self, *inputs: object) -> object:
        """Apply the Op in a JAX graph. Several outputs are a tuple."""
        from hcm_pymc.ops import in_jax

        outputs = in_jax.apply(self, inputs)
        return outputs if len(outputs) > 1 else outputs[0]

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
register_cached_numba(KernelOp)(call_back)
register_jax(KernelOp)
