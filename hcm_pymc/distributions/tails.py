"""Logs of sums and of normal probabilities on tensors, which stay precise far in the tails.

They use only operations that every backend has. PyMC's own normal tails need ``erfcx``, which JAX
lacks before version 0.11. No branch is ever infinite, so no gradient is NaN.
"""

import math

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

# Finite stand-ins for the log of 0, and for an infinite limit in sds.
LOG_ZERO, FAR = -1e30, 1e8
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Below this, erfc is near to underflow, and five terms of Mills' series are good to 1e-11.
_SERIES_BELOW = -25.0
_LARGEST_LOG = 700.0


def log_sum_exp(logs: TensorVariable, axis: int = -1) -> TensorVariable:
    """Give the log of the sum of the exponentials along an axis, with or without rewrites."""
    top = disconnected_grad(pt.maximum(logs.max(axis=axis, keepdims=True), LOG_ZERO))
    return pt.log(pt.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def softplus(x: TensorVariable) -> TensorVariable:
    """Give log(1 + exp(x)). Under JAX, PyTensor's own has a NaN gradient where exp overflows."""
    return pt.softplus(pt.clip(x, -_LARGEST_LOG, _LARGEST_LOG)) + pt.maximum(x - _LARGEST_LOG, 0)


def log_normal_density(x: TensorVariable) -> TensorVariable:
    """Give the log of the standard normal density."""
    return -0.5 * x**2 - LOG_ROOT_TWO_PI


def log_normal_cdf(x: TensorVariable) -> TensorVariable:
    """Give log Phi(x), for a finite x."""
    near, far = pt.maximum(x, _SERIES_BELOW), pt.minimum(x, _SERIES_BELOW)
    s = 1 / far**2
    mills = pt.log((1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s)))) / -far)
    direct = pt.log(0.5 * pt.erfc(-near / math.sqrt(2)))
    return pt.switch(x < _SERIES_BELOW, log_normal_density(far) + mills, direct)


def log_normal_interval(lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
    """Give the log of Phi(upper) - Phi(lower), for finite limits."""
    # Reflect the interval into the left tail, where the distribution function keeps its precision.
    is_right = lower + upper > 0
    small = log_normal_cdf(pt.switch(is_right, -upper, lower))
    large = log_normal_cdf(pt.switch(is_right, -lower, upper))
    return large + pt.log1mexp(small - large)


def normal_quantile(log_below: TensorVariable, log_above: TensorVariable) -> TensorVariable:
    """Give the x with these values of log Phi(x) and log Phi(-x). Only the smaller one is used.

    Two steps of Newton's method refine a rough start. The last step alone carries the gradient.
    """
    is_left = log_below < log_above
    log_tail = pt.switch(is_left, log_below, log_above)

    def refined(x: TensorVariable) -> TensorVariable:
        log_cdf = log_normal_cdf(x)
        return x - (log_cdf - log_tail) * pt.exp(log_cdf - log_normal_density(x))

    # Hastings' approximation, which is within 0.00045.
    t = pt.sqrt(-2 * log_tail)
    numerator = 2.515517 + t * (0.802853 + t * 0.010328)
    start = numerator / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    return pt.switch(is_left, 1.0, -1.0) * refined(disconnected_grad(refined(start)))


def picked(table: TensorVariable, position: TensorVariable) -> TensorVariable:
    """Take an entry along the last axis of `table`, or 0 if there is none. The two broadcast."""
    return pt.switch(pt.eq(position[..., None], pt.arange(table.shape[-1])), table, 0).sum(axis=-1)
