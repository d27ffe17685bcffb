"""Maximise a log-density while one function of the parameters keeps its value, for `profile`.

Let g be that function and a its gradient, in the unconstrained parameters, and let C estimate the
inverse of minus the Hessian. A step is C (gradient - m a), where the Lagrange multiplier m is such
that the step leaves g unchanged to first order. Newton's method then restores g along C a, which
needs no likelihood. C starts as the covariance at the mode, and BFGS updates it from one solution
to the next, so that each takes few gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array

# Gives a value and its gradient. The value is -inf where the parameters are not allowed.
Smooth = Callable[[Array], tuple[float, Array]]

_MOST_STEPS, _MOST_HALVINGS, _MOST_RESTORING = 200, 12, 60
_LONGEST_STEP = 3.0  # in any one unconstrained parameter


class Solution(NamedTuple):
    """A point, with the log-density, the function that is held, their gradients, and C."""

    point: Array
    height: float
    gradient: Array
    value: float
    normal: Array
    inverse: Array
    converged: bool = True

    @property
    def multiplier(self) -> float:
        """The slope of the highest log-density in the value that is held."""
        along = self.inverse @ self.normal
        return float(along @ self.gradient / (along @ self.normal))


def maximize_holding(
    density: Smooth, held: Smooth, start: Array, neighbour: Solution, tolerance: float, least: float
) -> Solution | None:
    """Maximise `density` among the points at which `held` has the value that it has at `start`.

    `neighbour` is the solution at another value. The search stops when the squared length of its
    next step, in standard errors, is below `tolerance`. It gives None if `start` is not allowed, or
    if the log-density there is not above `least`.
    """
    value, normal = held(start)
    if value == -np.inf or not normal.any():
        return None
    now = Solution(start, *density(start), value, normal, neighbour.inverse)
    if not now.height > least:
        return None
    for _ in range(_MOST_STEPS):
        residual = now.gradient - now.multiplier * now.normal
        direction = now.inverse @ residual
        if (slope := float(residual @ direction)) < tolerance:
            return _updated(neighbour, now)
        if (higher := _line_search(density, held, now, direction, slope)) is None:
            break
        now = _updated(now, higher)
    # A line search that fails this near the maximum has met the noise of the likelihood.
    return now._replace(converged=slope < 100 * tolerance)


def restored(held: Smooth, point: Array, value: float, inverse: Array) -> Array | None:
    """Move a point the shortest way to where `held` has a value, or give None if that fails."""
    for _ in range(_MOST_RESTORING):
        found, normal = held(point)
        if found == -np.inf or not normal.any():
            break
        if abs(found - value) <= 1e-9 * np.abs(normal).max() + 1e-15 * abs(value):
            return point
        along = inverse @ normal
        step = along * (value - found) / (along @ normal)
        point = point + step / max(1.0, np.abs(step).max())
    return None


def _line_search(
    density: Smooth, held: Smooth, now: Solution, direction: Array, slope: float
) -> Solution | None:
    """Shorten a step until the log-density rises enough, with `held` restored after it."""
    length = min(1.0, _LONGEST_STEP / np.abs(direction).max())
    for _ in range(_MOST_HALVINGS):
        trial = restored(held, now.point + length * direction, now.value, now.inverse)
        height, gradient = (-np.inf, direction) if trial is None else density(trial)
        if trial is not None and height >= now.height + 1e-4 * length * slope:
            return Solution(trial, height, gradient, now.value, held(trial)[1], now.inverse)
        # The top of the parabola through both heights, but no less than a tenth of the step.
        length *= max(0.1, length * slope / (2 * (now.height + length * slope - height)))
    return None


def _updated(before: Solution, after: Solution) -> Solution:
    """Update C by BFGS, from the change in the gradient of the Lagrangian between two points."""
    step = after.point - before.point
    change = before.gradient - after.gradient - after.multiplier * (before.normal - after.normal)
    moved = after.inverse @ change
    # Without clearly positive curvature along the step, C would not stay positive definite.
    if (curved := step @ change) <= 1e-4 * step @ np.linalg.solve(after.inverse, step):
        return after
    half = np.outer(step / curved, (1 + change @ moved / curved) / 2 * step - moved)
    return after._replace(inverse=after.inverse + half + half.T)
