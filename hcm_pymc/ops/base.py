"""The base of the library's Ops, whose outputs are a value and its derivatives together."""

from collections.abc import Sequence
from typing import Any

from pytensor.gradient import DisconnectedType
from pytensor.graph.op import Op

from hcm_pymc import compat


class KernelOp(Op):
    """An Op that states its gradient and shapes once, for both versions of PyTensor."""

    def vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], bars: Sequence[Any]) -> list[Any]:
        """Pull the gradients in the outputs back to the inputs. An unused output has None."""
        raise NotImplementedError

    def shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        """Give the shape of each output."""
        raise NotImplementedError

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give the shapes, whichever arguments come before those of the inputs."""
        return self.shapes(arguments[-1])


def _gradient(op: KernelOp, inputs: Any, outputs: Any, bars: Any) -> list[Any]:
    used = [None if isinstance(bar.type, DisconnectedType) else bar for bar in bars]
    return op.vjp(inputs, outputs, used)


setattr(KernelOp, compat.gradient_method(), _gradient)
