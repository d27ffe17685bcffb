"""Finish the search for a mode when a parameter is the place of a bend, as in "max(x - knot, 0)".

The log-density then has a small corner wherever the knot passes a value of the data. Its maximum is
often in such a corner, where the gradient is not 0, and differences of the gradient across one say
nothing about the curvature. So the search has converged once a Newton step gains next to nothing,
and the Hessian is that of the smooth stretch beside the maximum. Corners also make small local
maxima, so the neighbourhood of each is scanned for a higher one.
"""

from dataclasses import replace

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.optimizer import (
    NO_CURVATURE,
    InUnits,
    Iterate,
    Mode,
    Objective,
    curvature,
    line_search,
    maximize,
)

# In a knot's unit, how far from the corner the Hessian is measured. The differences in a knot are
# shortened by the second factor, so that they cross no corner.
_BESIDE, _SHORTENED = 1e-5, 1e-3
_LEAST_GAIN, _ROUNDS = 1e-3, 10
_SCANNED = np.linspace(-2.5, 2.5, 26)  # standard errors from a maximum


class _Smooth:
    """A posterior whose gradient is continued linearly in the knots, from a point."""

    def __init__(self, posterior: Objective, point: Array, is_knot: Flags) -> None:
        self._posterior, self._point, self._is_knot = posterior, point, is_knot
        self.use_priors, self.outer_product = posterior.use_priors, posterior.outer_product
        self.gradient = posterior(point)[1]

    def __call__(self, point: Array) -> tuple[float, Array]:
        move = (point - self._point) * self._is_knot
        value, gradient = self._posterior(point - move)
        change = self._posterior(self._point + _SHORTENED * move)[1] - self.gradient
        return value, gradient + change / _SHORTENED


def knots_of(posterior: Posterior) -> Flags:
    """Flag the free parameters that are knots."""
    return np.isin(posterior.transform.free, posterior.core.formula_parameters.knots)


def polish_at_bends(posterior: Objective, is_knot: Flags, end: Iterate, maxiter: int) -> Mode:
    """Do what `polish_mode` does, for a model that has knots."""
    for _ in range(_ROUNDS):
        point, value, _ = maximize(
            InUnits(posterior, end.point, np.where(is_knot, 0.0, 1.0)), end.point, maxiter
        )
        beside = point + _BESIDE * is_knot
        smooth = _Smooth(posterior, beside, is_knot)
        curvatures, directions = curvature(smooth, beside, smooth.gradient)
        along = directions.T @ smooth.gradient
        newton = along / np.maximum(np.abs(curvatures), NO_CURVATURE)
        found = line_search(posterior, point, value, float(along @ newton), directions @ newton)
        mode = Mode(point, value, curvatures, directions, False)
        if found is None or found.value - value < _LEAST_GAIN:
            found = _highest_nearby(posterior, mode, is_knot)
        if found.value - value < _LEAST_GAIN:
            return replace(mode, converged=True)
        end = found
    return mode


def _highest_nearby(posterior: Objective, mode: Mode, is_knot: Flags) -> Iterate:
    """Scan each knot's profile, with the other parameters following it to first order."""
    root = mode.root(least=1.0)
    # Each row moves one knot by its standard error.
    moves = root[is_knot] @ root / np.linalg.norm(root[is_knot], axis=1, keepdims=True)
    points = (mode.point + sds * move for move in moves for sds in _SCANNED)
    return max((Iterate(x, *posterior(x)) for x in points), key=lambda x: x.value)
