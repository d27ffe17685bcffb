"""Wrap a log-density of one unconstrained vector as a PyMC model, for PyMC's NUTS and ADVI."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm

from hcm_pymc.arrays import Array
from hcm_pymc.ops.vector import CallbackOp

# Maps a vector to its log-density and the gradient of that.
Density = Callable[[Array], tuple[float, Array]]


def _as_vector(density: Density, data: Array, point: Array) -> tuple[Array, Array]:
    """Evaluate a density as `CallbackOp` wants it: a vector of one value, and a (1, n) Jacobian."""
    value, gradient = density(point)
    return np.array([value]), gradient[None]


def vector_model(name: str, size: int, density: Density) -> pm.Model:
    """Make a model whose only variable is the vector `name`, with the given log-density."""
    op = CallbackOp(partial(_as_vector, density), 1)
    with pm.Model(model=None) as model:
        values, _ = op(0.0, pm.Flat(name, shape=size))  # the Op's data are not used
        pm.Potential("density", values[0])
    return model
