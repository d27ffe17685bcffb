"""Where PyMC's samplers start a variable, and in what unit they move it.

A loading's prior is centred on 0, where the sign of its latent is open, and a coefficient's typical
size may be 0.001 or 1,000. PyMC starts at the centre of the prior, and jitters that by up to 1. So
the variables of the open forms get a start (`started`) and a unit (`Scaled`) of their own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import _support_point
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array

# With this many typical sizes to one of PyMC's units, jittered chains start well apart, but agree
# on the sign of each latent.
_UNIT = 0.2


class _Started:
    """Marks the Op of a random variable whose support point is `start`."""

    start: Array
    on_draw: Callable[[], None] | None

    def make_node(self, *inputs: Variable) -> Apply:
        """Make a node. PyMC does so again for each plain variable whose draw it compiles."""
        if self.on_draw:
            self.on_draw()
        return super().make_node(*inputs)  # type: ignore[misc]


@_support_point.register(_Started)
def _start_of(op: _Started, variable: TensorVariable, *inputs: Variable) -> TensorVariable:
    # PyMC 5 would draw the variable to learn its shape, which a flat prior does not allow.
    shape = variable.shape if None in variable.type.shape else variable.type.shape
    return pt.full(shape, op.start, dtype=variable.dtype)


def started(
    distribution: TensorVariable, start: ArrayLike, on_draw: Callable[[], None] | None = None
) -> TensorVariable:
    """Give a PyMC distribution, as ``.dist()`` makes it, with another support point.

    ``initval=`` would do the same, but ``pm.do``, ``pm.observe`` and ``pm.compute_log_likelihood``
    refuse a model that has one. This relies on what PyMC does not document: it finds the density,
    the sampler and the support point by the class of the Op, so a subclass changes the last alone.
    `on_draw` is called when PyMC compiles a function that draws the variable, and at other times.
    """
    node: Any = distribution.owner
    family = type(node.op)
    members: dict[str, object] = {"start": np.asarray(start), "__module__": family.__module__}
    members["on_draw"] = on_draw and staticmethod(on_draw)
    copied = node.clone()
    copied.op = object.__new__(type(family.__name__, (_Started, family), members))
    vars(copied.op).update(vars(node.op))
    return copied.outputs[distribution.index]


class Scaled(Transform):
    """PyMC's log or log-odds transform for constant bounds, in a smaller unit.

    Parameters
    ----------
    lower, upper : array or None
        The bounds.
    size : array
        The typical size of a variable without bounds.
    """

    name, ndim_supp = "scaled", 0

    def __init__(self, lower: Array | None, upper: Array | None, size: Array) -> None:
        self._lower, self._upper = lower, upper
        self._unit = _UNIT * (size if lower is None and upper is None else np.ones_like(size))

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        """Map the variable to the real line."""
        if self._lower is None and self._upper is None:
            return value / self._unit
        above = 0.0 if self._lower is None else pt.log(value - self._lower)
        below = 0.0 if self._upper is None else pt.log(self._upper - value)
        return (above - below) / self._unit

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        """Map a real number into the bounds."""
        x = value * self._unit
        if self._upper is None:
            return x if self._lower is None else self._lower + pt.exp(x)
        if self._lower is None:
            return self._upper - pt.exp(-x)
        return self._lower + (self._upper - self._lower) * pt.sigmoid(x)

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        """Give the log of the derivative of `backward`."""
        x, constant = value * self._unit, np.log(self._unit)
        if self._upper is None:
            return constant + (pt.zeros_like(x) if self._lower is None else x)
        if self._lower is None:
            return constant - x
        return constant + np.log(self._upper - self._lower) - pt.softplus(x) - pt.softplus(-x)
