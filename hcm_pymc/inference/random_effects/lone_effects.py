"""The approximation to effects that are each alone in their block, which need not be normal.

A group whose few answers are all "yes" has an effect with a very skewed density. So `conditional`
takes such an effect as a cubic in a standard normal z,

    mean + root * (z + shape_2 (z^2 - 1) + shape_3 (z^3 - 3 z)),

and adds the mean log of the cubic's slope to its objective. That is concave in the four
coefficients if the log-density is, and this module takes Newton's steps in them.
"""

from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array

# In one step, the cubic's slope at a node shrinks or grows by no more than these shares.
_MOST_SHRINKING, _MOST_GROWTH = 0.8, 9.0
_LEAST_CURVATURE = 1e-3


class Step(NamedTuple):
    """A Newton step for each effect, with its mean and its root measured in the present root.

    `gain` and `shortfall` are as in `Integral`.
    """

    means: Array
    roots: Array
    shapes: Array
    gain: float
    shortfall: float


class Cubics:
    """The cubics of (effects, 2) `shapes`, at the (effects, nodes) values `z`, sorted either way.

    Attributes
    ----------
    values, slopes : (effects, nodes)
    """

    def __init__(self, shapes: Array, z: Array) -> None:
        one = np.ones_like(z)
        self._z, self._coefficients = z, np.column_stack([0 * z[:, 0], one[:, 0], shapes])
        self._basis = np.stack([one, z, z * z - 1, z * (z * z - 3)], axis=1)
        self._d_basis = np.stack([0 * z, one, 2 * z, 3 * (z * z - 1)], axis=1)
        self.values = (self._coefficients[:, None] @ self._basis)[:, 0]
        self.slopes = (self._coefficients[:, None] @ self._d_basis)[:, 0]

    def step(self, gradients: Array, weights: Array) -> Step:
        """Take a step from the (effects, nodes) derivatives of the log-density in `values`."""
        # The curvature at a node is the mean of those between it and its neighbours.
        between = -np.diff(gradients) / np.diff(self.values)
        between = np.hstack([between[:, :1], between, between[:, -1:]])
        curvatures = np.maximum(np.abs(between[:, 1:] + between[:, :-1]) / 2, _LEAST_CURVATURE)
        relative = self._d_basis / self.slopes[:, None]
        score = (self._basis * gradients[:, None] + relative) @ weights
        hessian = (self._basis * (weights * curvatures)[:, None]) @ self._basis.mT
        hessian += (relative * weights) @ relative.mT
        step = np.linalg.solve(hessian, score[..., None])[..., 0]
        gain = float(np.sum(step * score) / 2)
        change = (step[:, None] @ relative)[:, 0]
        excess = np.maximum(
            -change.min(axis=1) / _MOST_SHRINKING, change.max(axis=1) / _MOST_GROWTH
        )
        new = self._coefficients + step / np.maximum(excess, 1.0)[:, None]
        # If the cubic were exact, z would have the log-density -z^2 / 2, and these would be 0.
        bends = 2 * self._coefficients[:, 2:3] + 6 * self._coefficients[:, 3:] * self._z
        residuals = gradients * self.slopes + bends / self.slopes + self._z
        # They are mostly the slope of a quintic, which has 5 times that polynomial's variance.
        shortfall = float(np.sum(np.minimum(residuals**2, 1.0) @ weights) / 10)
        return Step(new[:, 0], new[:, 1], new[:, 2:] / new[:, 1:2], gain, shortfall)
