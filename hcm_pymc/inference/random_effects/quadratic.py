"""A normal approximation to the effects and ordinary parameters x, given the hyperparameters.

The log-likelihood is taken as quadratic in the effects times their multipliers a (see `scaling`),
with the curvature W and the linear term h that it has at the mode. The prior is taken as normal,
with the curvature Q at the mode, rescaled by d to its present sds. So x has the precision and mean

    P = diag(a) W diag(a) + diag(d) Q diag(d),        P^-1 (a h + prior mean / prior variance).

`Quadratic.place` maps standard normals to x, by the Cholesky factor of P. That centres an effect
which the data determine, and leaves one that they do not in units of its prior sd. The blocks of
the `Layout` are eliminated first, so the cost grows only linearly with their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hcm_pymc.arrays import Array
from hcm_pymc.inference.random_effects.curvatures import Arrow, Parts, curvatures_at
from hcm_pymc.inference.random_effects.joint import JointPosterior
from hcm_pymc.inference.random_effects.marginal import STEP, MarginalMode
from hcm_pymc.inference.random_effects.scaling import Scaling

# The drift of x with a hyperparameter levels off at this many of its sds from the mode.
_DRIFT_SDS = 3.0


class _Factor(NamedTuple):
    """The inverse V of the Cholesky factor of an `Arrow`, which has the same three parts."""

    blocks: Array
    border: Array
    dense: Array
    log_determinant: float

    @classmethod
    def of(cls, matrix: Arrow) -> "_Factor":
        count, width, _ = matrix.blocks.shape
        if width == 1:
            blocks = matrix.blocks**-0.5
        else:
            blocks = np.linalg.inv(np.linalg.cholesky(matrix.blocks))
        size = len(matrix.dense)
        reduced = _each(blocks, matrix.border)
        dense = np.linalg.cholesky(matrix.dense - reduced.T @ reduced)
        dense = lapack.dtrtri(dense, lower=1)[0] if size else dense
        diagonals = np.append(blocks.reshape(count, width**2)[:, :: width + 1], dense.diagonal())
        border = -_each(blocks.mT, reduced) @ dense.T
        return cls(blocks, border, dense, float(np.log(diagonals).sum()))

    def times(self, x: Array) -> Array:
        """Give V x."""
        first, rest = x[: len(self.border)], x[len(self.border) :]
        return np.append(
            _each(self.blocks, first[:, None]), first @ self.border + self.dense @ rest
        )

    def transposed_times(self, x: Array) -> Array:
        """Give V' x."""
        first, rest = x[: len(self.border)], x[len(self.border) :]
        in_blocks = _each(self.blocks.mT, first[:, None])[:, 0] + self.border @ rest
        return np.concatenate([in_blocks, rest @ self.dense])


def _each(blocks: Array, rows: Array) -> Array:
    """Multiply (blocks * width, columns) rows by a block-diagonal matrix."""
    count, width, _ = blocks.shape
    if width == 1:
        return np.asarray(blocks[:, 0] * rows)
    return np.asarray((blocks @ rows.reshape(count, width, rows.shape[1])).reshape(rows.shape))


class Placed(NamedTuple):
    """An unconstrained point, and the log determinant of its derivative in the normals.

    `pullback` takes the gradient of a density at the point. It gives the gradient of the density
    plus the log determinant: in the normals, and at the places of the hyperparameters in these.
    """

    point: Array
    log_determinant: float
    pullback: Callable[[Array], Array]


class Quadratic:
    """The normal approximation, made at a mode. Its methods are safe to call from several threads.

    Inside, a vector has the padded blocks, the shared effects and then the ordinary parameters,
    which are measured from the mode.
    """

    def __init__(self, posterior: JointPosterior, mode: MarginalMode) -> None:
        self._layout = layout = posterior.layout
        self._parts, self._scaling = Parts(layout), Scaling(posterior, mode)
        self._origin = mode.point.copy()
        self._origin[layout.effects] = 0.0
        self._log_sds = self._parts.take(self._scaling.at_mode[1])
        self._likelihood, self._prior = curvatures_at(posterior, mode, self._scaling.at_mode)
        precision = self._likelihood.plus(self._prior)
        prior_term = self._parts.take(self._scaling.at_mode[2]) * np.exp(-2 * self._log_sds)
        self._linear = precision.times(self._parts.take(mode.point - self._origin)) - prior_term

        # What else moves with a hyperparameter, as the slopes of a logit do with the sd of its
        # effects, is matched at the mode by a drift in the linear term.
        count, zeros = len(layout.hyper), np.zeros(layout.size)
        self._drift, self._reach = np.zeros((count, len(self._linear))), np.ones(count)
        root = mode.outer_root(least=1.0)
        is_hyper = np.isin(mode.positions, layout.hyper)
        covariance = root @ root[:, is_hyper]
        slopes = mode.response @ covariance @ np.linalg.inv(covariance[is_hyper])
        rows = np.flatnonzero(np.isin(layout.hyper, mode.positions))
        own = [self.place(STEP * np.eye(count)[k], zeros).point - mode.point for k in rows]
        for k, slope, change in zip(rows, slopes.T, own, strict=True):
            self._drift[k] = precision.times(self._parts.take(slope - change / STEP))
        self._reach[rows] = _DRIFT_SDS * np.sqrt(np.diag(covariance[is_hyper]))

    @property
    def ordinary_root(self) -> Array:
        """The derivatives of the ordinary parameters in their normals, at the mode."""
        first = len(self._layout.shared)
        return _Factor.of(self._likelihood.plus(self._prior)).dense[first:, first:].T

    def place(self, moves: Array, z: Array, keeps_ordinary: bool = False) -> Placed:
        """Map normals to a point, with the hyperparameters at `moves` from the mode.

        `z` is (size,), and its entries for the hyperparameters are not used. With `keeps_ordinary`
        its entries for the ordinary parameters are their moves from the mode, and not normals.
        Raises ``LinAlgError`` so far out that P is singular to rounding.
        """
        parts, hyper = self._parts, self._layout.hyper
        numbers, slopes = self._scaling.at(moves)
        log_multipliers, log_sds, means = parts.take(numbers)
        multipliers, precisions = np.exp(log_multipliers), np.exp(-2 * log_sds)
        likelihood = self._likelihood.scaled(multipliers)
        prior = self._prior.scaled(np.exp(self._log_sds - log_sds))
        factor = _Factor.of(likelihood.plus(prior))
        level = np.tanh(moves / self._reach)
        linear = multipliers * (self._linear + (self._reach * level) @ self._drift)
        centre, z = factor.times(linear + precisions * means), parts.take(z)
        if keeps_ordinary and (count := len(self._layout.ordinary)):
            own = lapack.dtrtrs(factor.dense[-count:, -count:], z[-count:], lower=1, trans=1)[0]
            z[-count:] = own - centre[-count:]
        point = self._origin + parts.put(factor.transposed_times(centre + z))
        point[hyper] += moves

        def pullback(gradient: Array) -> Array:
            d_z = factor.times(parts.take(gradient))
            d_linear = factor.transposed_times(d_z)
            d_precision = _through_factor(factor, centre, z, d_z)
            d_numbers = [
                d_linear * linear + d_precision.row_products(likelihood),
                -2 * d_linear * precisions * means - d_precision.row_products(prior),
                d_linear * precisions,
            ]
            result = parts.put(d_z)
            result[hyper] = gradient[hyper] + slopes @ parts.put(np.array(d_numbers)).ravel()
            result[hyper] += (1 - level**2) * (self._drift @ (multipliers * d_linear))
            return result

        return Placed(point, factor.log_determinant, pullback)


def _through_factor(factor: _Factor, centre: Array, z: Array, d_z: Array) -> Arrow:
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
    between = _each(factor.blocks.mT, between)
    across = between + factor.border @ among
    border, shape = factor.border, (count, width, len(among))
    blocks = factor.blocks.mT @ within @ factor.blocks
    blocks += across.reshape(shape) @ border.reshape(shape).mT
    blocks += border.reshape(shape) @ between.reshape(shape).mT
    return Arrow(-blocks, -across @ factor.dense, -factor.dense.T @ among @ factor.dense)
