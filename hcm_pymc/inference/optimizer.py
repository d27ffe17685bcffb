"""Climb to a mode from one start, and measure the curvature there.

SciPy's optimisers cannot start from the outer product of the scores or return to it, and their
line searches fail on -inf. That start saves most of the gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.posterior import Posterior

Point = tuple[Array, float, Array]  # coordinates, with the value and the gradient there

# The search ends when a Newton step would be this short, squared and in standard errors.
_SETTLED, _CLOSE_ENOUGH = 1e-10, 1e-5
# Less curvature than this is a standard error of over 100 times a parameter's typical size.
_FLAT, _BLUR = 1e-4, 0.05
_WELL_KNOWN = 25.0
# An iterative kernel leaves this much noise in a log-likelihood.
_NOISE = 1e-8
_BHHH_STEPS = 4
_LONGEST_STEP = 3.0


@dataclass(frozen=True)
class Mode:
    """The end of a climb, with the eigenvalues and eigenvectors of minus the Hessian."""

    point: Array
    value: float
    curvatures: Array
    directions: Array
    settled: bool

    @property
    def flat(self) -> Flags:
        """Which coordinates take part in a direction without clear positive curvature."""
        return np.asarray((self.directions[:, self.curvatures < _FLAT] ** 2).sum(axis=1) > 0.01)

    def root(self, least: float = _FLAT) -> Array:
        """Give a square root of the covariance, with no curvature taken as less than `least`."""
        return (self.directions / np.sqrt(np.maximum(self.curvatures, least))) @ self.directions.T


def quiet(value: float) -> None:
    """Report nothing."""


def climb(
    posterior: Posterior,
    point: Array,
    maxiter: int,
    report: Callable[[float], None] = quiet,
    settled: float = _SETTLED,
) -> Point:
    """Take BHHH steps, then BFGS steps. `report` hears the value after each."""
    value, gradient = posterior(point)
    inverse: Any = None
    restart = True
    for iteration in range(maxiter if value > -np.inf else 0):
        fresh = restart or iteration < _BHHH_STEPS
        if fresh:
            inverse = np.linalg.inv(posterior.outer_product(point) + np.eye(len(point)))
        direction = inverse @ gradient
        if gradient @ direction < settled:
            break
        found = _line_search(posterior, point, value, gradient @ direction, direction)
        restart = found is None
        if found is None:
            if fresh:
                break
            continue
        step, change = found[0] - point, gradient - found[2]
        point, value, gradient = found
        report(value)
        if (bend := step @ change) > 0:
            projection = np.eye(len(point)) - np.outer(step, change) / bend
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / bend
    return point, value, gradient


def _line_search(
    posterior: Posterior, point: Array, value: float, slope: Any, direction: Array
) -> Point | None:
    """Halve the step until the value rises enough, or double it while the slope stays steep."""
    longest = _LONGEST_STEP / np.abs(direction).max()
    length, best = min(1.0, longest), None
    for halvings in range(40):
        trial = point + length * direction
        new_value, new_gradient = posterior(trial)
        if new_value >= value + 1e-4 * length * slope - _NOISE:
            best = trial, new_value, new_gradient
            is_steep = new_gradient @ direction > 0.9 * slope
            if not is_steep or length < 2.0**halvings or 2 * length > longest:
                break
            length *= 2
        elif best is None:
            length /= 2
        else:
            break
    return best


def settle(
    posterior: Posterior, end: Point, maxiter: int, report: Callable[[float], None] = quiet
) -> Mode:
    """Measure the Hessian. If it shows a saddle or a step still to take, climb on."""
    for attempt in range(4):
        point, value, gradient = end
        curvatures, directions = curvature(posterior, point, gradient)
        along = directions.T @ gradient
        newton = along / np.maximum(np.abs(curvatures), _FLAT)
        mode = Mode(point, value, curvatures, directions, bool(along @ newton < _CLOSE_ENOUGH))
        is_saddle = curvatures[0] < -_FLAT
        if (mode.settled and not is_saddle) or attempt == 3:
            break
        newton[0] += is_saddle * np.copysign(1, along[0]) / np.sqrt(abs(curvatures[0]) + 1)
        found = _line_search(posterior, point, value, along @ newton, directions @ newton)
        if found is None:
            break
        end = climb(posterior, found[0], maxiter, report)
    return mode


def curvature(posterior: Posterior, point: Array, gradient: Array) -> tuple[Array, Array]:
    """Give the eigenvalues and eigenvectors of minus the Hessian."""
    outer = posterior.outer_product(point)
    curvatures, directions = np.linalg.eigh(_information(posterior, point, gradient, outer))
    if not posterior.use_priors:
        # Differences blur a curvature of zero, but along a ridge every person's score is zero too.
        unmoved = np.sum(directions * (outer @ directions), axis=0) < _FLAT
        curvatures[unmoved & (np.abs(curvatures) < _BLUR)] = 0.0
    return curvatures, directions


def _information(posterior: Posterior, point: Array, gradient: Array, outer: Array) -> Array:
    """Difference the gradient, in steps of a thousandth of a rough standard error.

    Where the data say much, the log-density is nearly quadratic and a step to one side is enough.
    """
    values, vectors = np.linalg.eigh(outer)
    lengths = 1e-3 / np.sqrt(np.maximum(values, max(1.0, 1e-3 * values[-1])))
    changes = [
        gradient - posterior(point + step)[1]
        if value > _WELL_KNOWN
        else (posterior(point - step)[1] - posterior(point + step)[1]) / 2
        for value, step in zip(values, (vectors * lengths).T, strict=True)
    ]
    rotated = np.array(changes) @ vectors / lengths[:, None]
    # Of the two estimates of each entry, lean on that from the longer step, which has less noise.
    weights = lengths[:, None] ** 2 / (lengths[:, None] ** 2 + lengths**2)
    return np.asarray(vectors @ (weights * rotated + (weights * rotated).T) @ vectors.T)
