"""Linear algebra on the curvature of the effects and the ordinary parameters.

Blocks of effects do not interact, so that matrix has an arrow's shape: small blocks on the
diagonal, a border, and a dense corner. Its Cholesky factor has the same shape, and the cost of all
that is here grows only linearly with the number of blocks.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hcm_pymc.arrays import Array
from hcm_pymc.inference.random_effects.layout import Layout


class Parts:
    """Reorders a point as the padded blocks, then the shared effects and ordinary parameters.

    `place` has the new position of each entry of a point.
    """

    def __init__(self, layout: Layout) -> None:
        order = np.concatenate([layout.blocks.ravel(), layout.shared, layout.ordinary])
        self._is_real, self._order = order < layout.size, order % layout.size
        self._is_used = np.isin(np.arange(layout.size), order)
        self.place = np.zeros(layout.size, dtype=int)
        self.place[order[self._is_real]] = np.flatnonzero(self._is_real)

    def take(self, points: Array) -> Array:
        """Reorder (..., size) points. Padding gets 0."""
        return np.asarray(points.take(self._order, axis=-1) * self._is_real)

    def put(self, vectors: Array) -> Array:
        """Undo `take`. The hyperparameters get 0."""
        return np.asarray(vectors.take(self.place, axis=-1) * self._is_used)


class Arrow(NamedTuple):
    """A symmetric matrix in the order of `Parts`.

    Attributes
    ----------
    blocks : (blocks, width, width)
    border : (blocks * width, others)
    dense : (others, others)
    """

    blocks: Array
    border: Array
    dense: Array

    def plus(self, other: "Arrow") -> "Arrow":
        """Add another."""
        return Arrow(*(x + y for x, y in zip(self, other, strict=True)))

    def scaled(self, factors: Array) -> "Arrow":
        """Multiply the rows and the columns by `factors`."""
        first, rest = factors[: len(self.border), None], factors[len(self.border) :]
        own = first.reshape(*self.blocks.shape[:2], 1)
        return Arrow(
            own * self.blocks * own.mT,
            first * self.border * rest,
            rest[:, None] * self.dense * rest,
        )

    def times(self, x: Array) -> Array:
        """Multiply a vector by the matrix."""
        first, rest = x[: len(self.border)], x[len(self.border) :]
        within = (self.blocks @ first.reshape(*self.blocks.shape[:2], 1)).ravel()
        return np.append(within + self.border @ rest, first @ self.border + self.dense @ rest)

    def row_products(self, other: "Arrow") -> Array:
        """Give the inner product of each row with that row of another."""
        border = self.border * other.border
        first = (self.blocks * other.blocks).sum(axis=2).ravel() + border.sum(axis=1)
        return np.concatenate([first, border.sum(axis=0) + (self.dense * other.dense).sum(axis=1)])


class Factor(NamedTuple):
    """The inverse V of the Cholesky factor of an `Arrow`, which has the same three parts."""

    blocks: Array
    border: Array
    dense: Array
    log_determinant: float

    @classmethod
    def of(cls, matrix: Arrow) -> "Factor":
        """Factorise a matrix. Raises ``LinAlgError`` if it is not positive definite."""
        count, width, _ = matrix.blocks.shape
        if width == 1:
            blocks = matrix.blocks**-0.5
        else:
            blocks = np.linalg.inv(np.linalg.cholesky(matrix.blocks))
        size = len(matrix.dense)
        reduced = by_blocks(blocks, matrix.border)
        dense = np.linalg.cholesky(matrix.dense - reduced.T @ reduced)
        dense = lapack.dtrtri(dense, lower=1)[0] if size else dense
        diagonals = np.append(blocks.reshape(count, width**2)[:, :: width + 1], dense.diagonal())
        border = -by_blocks(blocks.mT, reduced) @ dense.T
        return cls(
            blocks, border, np.asarray(dense, dtype=np.float64), float(np.log(diagonals).sum())
        )

    def times(self, x: Array) -> Array:
        """Give V x."""
        first, rest = x[: len(self.border)], x[len(self.border) :]
        return np.append(
            by_blocks(self.blocks, first[:, None]), first @ self.border + self.dense @ rest
        )

    def transposed_times(self, x: Array) -> Array:
        """Give V' x."""
        first, rest = x[: len(self.border)], x[len(self.border) :]
        in_blocks = by_blocks(self.blocks.mT, first[:, None])[:, 0] + self.border @ rest
        return np.concatenate([in_blocks, rest @ self.dense])


def by_blocks(blocks: Array, rows: Array) -> Array:
    """Multiply (blocks * width, columns) rows by a block-diagonal matrix."""
    count, width, _ = blocks.shape
    if width == 1:
        return np.asarray(blocks[:, 0] * rows)
    return np.asarray((blocks @ rows.reshape(count, width, rows.shape[1])).reshape(rows.shape))


def through_factor(factor: Factor, centre: Array, z: Array, d_z: Array) -> Arrow:
    """Give twice the derivative in P of a density at V' (centre + z), plus log det V.

    It is -V' M V. The lower triangle of the symmetric M is that of z d_z', from the derivative of a
    Cholesky factor, plus centre d_z' and its transpose from the mean, plus I from the determinant.
    Where P has no entry, neither does M need one.
    """
    (count, width, _), split = factor.blocks.shape, len(factor.border)

    def middle(centre: Array, z: Array, d_z: Array) -> Array:
        is_lower = np.tri(z.shape[-1], dtype=bool)
        noise, mean = z[..., None] * d_z[..., None, :], centre[..., None] * d_z[..., None, :]
        return np.asarray(
            np.where(is_lower, noise, noise.mT) + mean + mean.mT + np.eye(len(is_lower))
        )

    within = middle(*(x[:split].reshape(count, width) for x in (centre, z, d_z)))
    among = middle(centre[split:], z[split:], d_z[split:])
    between = np.outer(d_z[:split], (z + centre)[split:]) + np.outer(centre[:split], d_z[split:])
    between = by_blocks(factor.blocks.mT, between)
    across = between + factor.border @ among
    border, shape = factor.border, (count, width, len(among))
    blocks = factor.blocks.mT @ within @ factor.blocks
    blocks += across.reshape(shape) @ border.reshape(shape).mT
    blocks += border.reshape(shape) @ between.reshape(shape).mT
    return Arrow(-blocks, -across @ factor.dense, -factor.dense.T @ among @ factor.dense)
