"""The normal rectangle probability on tensors."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch import basic as numba_basic
from pytensor.tensor.rewriting.basic import register_specialize

from hcm_pymc.kernels.lane_arrays import symbol_address
from hcm_pymc.kernels.jit import source_digest
from hcm_pymc.kernels.mvncd import batch, methods
from hcm_pymc.kernels.mvncd.shapes import check_shapes
from hcm_pymc.ops.base import KernelOp

# The step of the central difference behind second derivatives, in sds.
_STEP = 1e-4


class MvnLogCdf(KernelOp):
    """Maps (lower, upper, cov), of one batch shape, to the log-probability and its gradients."""

    __props__ = ("method", "differentiate")

    def __init__(self, method: str, differentiate: bool = True) -> None:
        self.method, self.differentiate = method, differentiate

    def make_node(self, *inputs: Any) -> Apply:
        """Type the value, and each gradient as its input."""
        value = pt.tensor(dtype="float64", shape=inputs[1].type.shape[:-1])
        return Apply(self, inputs, [value, *(x.type() for x in inputs if self.differentiate)])

    def shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        """Give the batch shape, and those of the inputs."""
        return [input_shapes[1][:-1], *(input_shapes if self.differentiate else ())]

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        """Solve on threads."""
        lower, upper, cov = inputs
        check_shapes(self.method, lower.shape, upper.shape, cov.shape)
        method = methods.resolve(self.method, cov.shape[-1], cov.shape[-1])
        solved = batch.solve_arrays(method, lower, upper, cov, self.differentiate)
        for cell, output in zip(storage, solved, strict=False):
            cell[0] = output

    def vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], bars: Sequence[Any]) -> list[Any]:
        """Scale the gradients by the value's, and add their change along their own."""
        op: Any = MvnLogCdf(self.method)
        gradients = outputs[1:] if self.differentiate else op(*inputs)[1:]
        value_bar = 0.0 if bars[0] is None else bars[0]
        pulled = [_per_problem(value_bar, gradient) * gradient for gradient in gradients]
        if all(bar is None for bar in bars[1:]):
            return pulled
        # The Hessian is symmetric, so its pullback is the derivative of the gradient along `bars`.
        along = [
            x.zeros_like() if bar is None else bar for x, bar in zip(inputs, bars[1:], strict=True)
        ]
        sd = pt.sqrt(pt.diagonal(inputs[2], axis1=-2, axis2=-1))
        width = pt.minimum(sd, inputs[1] - inputs[0])
        length = ((abs(along[0]) + abs(along[1])) / width).max(axis=-1)
        length += abs(along[2] / sd[..., None] / sd[..., None, :]).max(axis=(-2, -1))
        step = _STEP / pt.switch(length > 0, length, 1.0)
        ahead, behind = (
            op(*(x + _per_problem(h, v) * v for x, v in zip(inputs, along, strict=True)))[1:]
            for h in (step, -step)
        )
        return [
            first + (a - b) / _per_problem(2 * step, a)
            for first, a, b in zip(pulled, ahead, behind, strict=True)
        ]


def _per_problem(factor: Any, like: Any) -> Any:
    factor = pt.as_tensor_variable(factor)
    return pt.shape_padright(factor, like.ndim - factor.ndim)


def _apply(op: Any, lower: Any, upper: Any, cov: Any) -> Any:
    """Broadcast the limits with each other, and both with the batch of covariances."""
    lower, upper = pt.broadcast_arrays(lower, upper)
    # PyTensor 2.38.2 would vectorise `broadcast_to` as a loop over draws, and a sum it does not.
    zeros = pt.zeros(pt.broadcast_shape(upper[..., 0], cov[..., 0, 0]), dtype="float64")
    return op.make_node(
        *(x + zeros[..., None] for x in (lower, upper)), cov + zeros[..., None, None]
    )


@_vectorize_node.register(MvnLogCdf)
def _vectorize(op: MvnLogCdf, node: Apply, *inputs: Any) -> Any:
    return _apply(op, *inputs)


@register_specialize
@node_rewriter([MvnLogCdf])
def skip_unused_mvn_gradient(graph: Any, node: Any) -> Any:
    """Compute the value alone where nothing uses the gradients."""
    if not node.op.differentiate or any(graph.clients[output] for output in node.outputs[1:]):
        return None
    return {node.outputs[0]: MvnLogCdf(node.op.method, differentiate=False)(*node.inputs)}


@numba_basic.register_funcify_default_op_cache_key(MvnLogCdf)
def _in_numba(op: MvnLogCdf, node: Apply, **kwargs: Any) -> Any:
    d = node.inputs[2].type.shape[-1]
    method = methods.resolve(op.method, *([d, d] if d else []))
    (small, large), exact_up_to, options = method.symbols, method.addresses[1], method.options
    most, differentiate = methods.most_dimensions(op.method), op.differentiate
    too_many = f"The normal rectangle has more dimensions than the {most} that its method takes."

    @numba_basic.numba_njit
    def solve(lower: Any, upper: Any, cov: Any) -> Any:
        d = upper.shape[-1]
        if cov.shape[-1] != d or cov.shape[-2] != d:
            raise ValueError("cov must end in (d, d), where d is the last axis of the limits.")
        if d > most:
            raise ValueError(too_many)
        n = upper.size // d
        out = batch.allocate(n, d, bool(differentiate))
        flat = lower.copy().reshape(n, d), upper.copy().reshape(n, d), cov.copy().reshape(n, d, d)
        addresses = symbol_address(small), np.intp(exact_up_to), symbol_address(large)
        batch.solve_blocks(addresses, options.copy(), *flat, out, np.zeros(2, np.intp))
        return out

    def value(lower: Any, upper: Any, cov: Any) -> Any:
        return solve(lower, upper, cov)[0].reshape(upper.shape[:-1])

    def with_gradients(lower: Any, upper: Any, cov: Any) -> Any:
        logp, d_lower, d_upper, d_cov, _ = solve(lower, upper, cov)
        shape = upper.shape
        return (
            logp.reshape(shape[:-1]),
            d_lower.reshape(shape),
            d_upper.reshape(shape),
            d_cov.reshape(cov.shape),
        )

    # PyTensor's cache key must cover all that is compiled in.
    sources = source_digest(__file__), source_digest(batch.__file__), *method.symbols
    version = zlib.crc32("".join(sources).encode() + options.tobytes())
    return numba_basic.numba_njit(with_gradients if differentiate else value), version


def mvn_logcdf(upper: Any, cov: Any, lower: Any = None, *, method: str = "auto") -> Any:
    """Return log P(lower < X < upper) for X ~ N(0, cov), as a tensor.

    The arguments are those of `hcm_pymc.stats.mvn_logcdf`. A covariance that is not positive
    definite gives -inf with a zero gradient, so that a sampler can step back. Gradients are
    analytic, and second derivatives are central differences of them.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> upper = pt.dvector()
    >>> logp = mvn_logcdf(upper, [[1.0, 0.0], [0.0, 1.0]])
    >>> pt.exp(logp).eval({upper: [0.0, 0.0]}).round(6).item()
    0.25
    """
    return _apply(MvnLogCdf(method), *_tensors(method, lower, upper, cov)).outputs[0]


def skew_normal_logcdf(
    upper: Any, cov: Any, skew: Any, lower: Any = None, *, method: str = "auto"
) -> Any:
    """Return the skew-normal log P(lower < X < upper), as a tensor.

    The arguments are those of `hcm_pymc.stats.skew_normal_logcdf`. A covariance and skew that no
    normal distribution has give -inf.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> skew = pt.dvector()
    >>> pt.exp(skew_normal_logcdf([0.0], [[1.0]], skew)).eval({skew: [0.5]}).round(6).item()
    0.333333
    """
    lower, upper, cov, skew = _tensors(method, lower, upper, cov, skew)
    lower, upper = pt.broadcast_arrays(lower, upper)
    lower, upper = (_prepend(x, limit) for x, limit in ((lower, 0.0), (upper, np.inf)))
    return mvn_logcdf(upper, joint_covariance(cov, skew), lower, method=method) + np.log(2)


def joint_covariance(cov: Any, skew: Any) -> Any:
    """Give the covariance of (C0, C), where C0 has variance 1 and the correlations `skew`."""
    variance = pt.diagonal(cov, axis1=-2, axis2=-1)
    # A variance below zero must reach the kernel as such, and not as a NaN.
    cross = skew * pt.sqrt(pt.switch(variance > 0, variance, 1.0))
    cov = pt.broadcast_to(cov, (*cross.shape, cross.shape[-1]))
    below = pt.concatenate([cross[..., None], cov], axis=-1)
    return pt.concatenate([_prepend(cross, 1.0)[..., None, :], below], axis=-2)


def _prepend(vectors: Any, value: float) -> Any:
    return pt.concatenate([pt.full_like(vectors[..., :1], value), vectors], axis=-1)


def _tensors(method: str, lower: Any, *others: Any) -> list[Any]:
    given = (-np.inf if lower is None else lower, *others)
    tensors = [as_float(x) for x in given]
    check_shapes(method, *(x.type.shape for x in tensors))
    return tensors


def as_float(x: Any) -> Any:
    """Make a tensor of doubles."""
    return pt.as_tensor_variable(x).astype("float64")
