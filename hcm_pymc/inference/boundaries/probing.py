"""Tell whether the maximum lies at a `Limit`, from the log-density along its path.

It does if three things hold. The log-density converges as the path nears the boundary, which an
unbounded likelihood does not. It is nowhere higher on the way. And it falls when the path leaves
the boundary, even if the other parameters follow, which it does not along a ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.inference.boundaries.record import Limit

# In log-likelihood points: a change that is none, and a visible one.
NEGLIGIBLE, _VISIBLE = 1e-3, 0.02
# Along a ridge, the other parameters win back all but this much of a visible fall.
_ON_A_RIDGE = 1e-5
# The log-density has converged if it is level over this much depth.
_LEVEL = 2.0
_NEWTON_STEPS = 6

# Gives the log-density at a point, per unit of weight, and its gradient.
Height = Callable[[Array], tuple[float, Array]]


class Reached(NamedTuple):
    """A limit that is held. At `edge` along its path (below 0), the log-density has fallen."""

    limit: Limit
    edge: float
    depth: float


class Probed(NamedTuple):
    """The point to go on from, and the limit that it is at; None if it is higher and inside."""

    point: Array
    value: float
    reached: Reached | None


def probe(
    height: Height, limit: Limit, point: Array, value: float, is_level: bool = False
) -> Probed | None:
    """Look along the path from a point whose log-density is `value`; None if it leads nowhere.

    If the Hessian has shown that the log-density `is_level` there, the point itself stands for the
    boundary. Further out, quadrature could not follow answers that have no error.
    """
    far = 0.0 if is_level else max(limit.probe - limit.depth, 0.0)
    top = height(limit.path(point, far))[0] if far else value
    if not top > value - NEGLIGIBLE:
        return None
    # Bisect between a place where the log-density has fallen visibly and one where it has not.
    fallen, level, seen = -limit.depth, far, dict[float, float]()
    while level - fallen > 1:
        middle = (fallen + level) / 2
        seen[middle] = height(limit.path(point, middle))[0]
        fallen, level = (middle, level) if not seen[middle] > top - _VISIBLE else (fallen, middle)
    if seen and seen[best := max(seen, key=seen.__getitem__)] > top + NEGLIGIBLE:
        return Probed(limit.path(point, best), seen[best], None)
    if fallen not in seen and height(limit.path(point, fallen))[0] > top - NEGLIGIBLE:
        return None  # nothing depends on it
    if far - level < (_LEVEL / 4 if is_level else _LEVEL):
        return None
    t = min(level + limit.margin, far)
    there = limit.path(point, t)
    return Probed(there, height(there)[0], Reached(limit, fallen - t, limit.depth + t))


def higher_inside(
    height: Height, reached: Reached, point: Array, value: float, root: Array
) -> Array | None:
    """Give a point off the boundary that is higher once the other parameters follow, if any.

    `point` is the maximum on the boundary, and `root` that of the others' covariance there.
    """
    for t in (reached.edge, reached.edge + 2.0):
        there, found = _followed(height, reached.limit.path(point, t), value + NEGLIGIBLE, root)
        if found > value + NEGLIGIBLE:
            return there
    return None


def is_ridge(height: Height, reached: Reached, point: Array, value: float, root: Array) -> bool:
    """Tell whether the other parameters can make up for a move off the boundary."""
    start = reached.limit.path(point, reached.edge)
    return _followed(height, start, value - _ON_A_RIDGE, root)[1] > value - _ON_A_RIDGE


def _followed(height: Height, point: Array, goal: float, root: Array) -> tuple[Array, float]:
    """Take Newton steps in the parameters that are not held, while they may reach a `goal`."""
    value, gradient = height(point)
    for _ in range(_NEWTON_STEPS):
        step = root @ (gradient @ root)
        if value > goal or value + gradient @ step < goal:  # twice what the step should gain
            break
        new_value, new_gradient = height(point + step)
        if not new_value > value:
            break
        point, value, gradient = point + step, new_value, np.asarray(new_gradient)
    return point, value
