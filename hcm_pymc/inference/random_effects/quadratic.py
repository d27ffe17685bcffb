"""A normal approximation to the effects and ordinary parameters x, given the hyperparameters.

The log-likelihood is taken as quadratic in the effects times their multipliers a (see `scaling`),
with the curvature W and the linear term h that it has at the mode. The prior is taken as normal,
with the curvature Q at the mode, rescaled by d to its present sds. So x has the precision and mean

    P = diag(a) W diag(a) + diag(d) Q diag(d),        P^-1 (a h + prior mean / prior variance).

`Quadratic.place` maps standard normals to x, by the Cholesky factor of P. That centres an effect
which the data determine, and leaves one that they do not in units of its prior sd. `products` adds
what correlated effects and those of latents need.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hcm_pymc.arrays import Array
from hcm_pymc.inference.random_effects.arrow import Arrow, Factor, Parts, by_blocks, through_factor
from hcm_pymc.inference.random_effects.curvatures import curvatures_at
from hcm_pymc.inference.random_effects.joint import JointPosterior
from hcm_pymc.inference.random_effects.marginal import STEP, MarginalMode
from hcm_pymc.inference.random_effects.products import Compensation, Mixing
from hcm_pymc.inference.random_effects.scaling import Scaling

# The drift of x with a hyperparameter levels off at this many of its sds from the mode.
_DRIFT_SDS = 3.0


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
        self._at_mode = self._parts.take(mode.point - self._origin)
        self._linear = precision.times(self._at_mode) - prior_term
        mixing, self._compensation = (
            Mixing(posterior, mode),
            Compensation(posterior, mode, self._parts),
        )
        self._mixing = mixing if mixing.is_mixed.any() else None
        self._is_unmixed = np.ones(len(self._linear))
        self._is_unmixed[: layout.blocks.size] = ~mixing.is_mixed.repeat(layout.blocks.shape[1])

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
        return Factor.of(self._likelihood.plus(self._prior)).dense[first:, first:].T

    def place(self, moves: Array, z: Array, keeps_ordinary: bool = False) -> Placed:
        """Map normals to a point, with the hyperparameters at `moves` from the mode.

        `z` is (size,), and its entries for the hyperparameters are not used. With `keeps_ordinary`
        its entries for the ordinary parameters are their moves from the mode, and not normals.
        Raises ``LinAlgError`` so far out that P is singular to rounding.
        """
        parts, hyper, bent = self._parts, self._layout.hyper, self._compensation
        numbers, slopes = self._scaling.at(moves)
        log_multipliers, log_sds, means = parts.take(numbers)
        multipliers, precisions = np.exp(log_multipliers * self._is_unmixed), np.exp(-2 * log_sds)
        level = np.tanh(moves / self._reach)
        linear = multipliers * (self._linear + (self._reach * level) @ self._drift)
        likelihood = scaled = self._likelihood.scaled(multipliers)
        if (mixing := self._mixing.at(moves) if self._mixing else None) is not None:
            border = by_blocks(mixing.mT, scaled.border)
            likelihood = Arrow(mixing.mT @ scaled.blocks @ mixing, border, scaled.dense)
        prior = self._prior.scaled(np.exp(self._log_sds - log_sds))
        factor = Factor.of(likelihood.plus(prior))
        centre, z = factor.times(_mixed(mixing, linear, True) + precisions * means), parts.take(z)
        if keeps_ordinary and (count := len(self._layout.ordinary)):
            own = lapack.dtrtrs(factor.dense[-count:, -count:], z[-count:], lower=1, trans=1)[0]
            z[-count:] = own - centre[-count:]
        x = factor.transposed_times(centre + z)
        if is_bent := bool(bent.derivatives.size) and not keeps_ordinary:
            effects = multipliers * _mixed(mixing, x)
            by_loading = bent.derivatives @ (effects - self._at_mode)
            x[bent.constants] += by_loading @ x[bent.loadings]
        point = self._origin + parts.put(x)
        point[hyper] += moves

        def pullback(gradient: Array) -> Array:
            d_x, d_effects = parts.take(gradient), np.zeros(len(x))
            if is_bent:
                d_constants = d_x[bent.constants]
                d_effects = multipliers * (d_constants @ (x[bent.loadings] @ bent.derivatives))
                d_x[bent.loadings] += d_constants @ by_loading
                d_x += _mixed(mixing, d_effects, True)
            d_z = factor.times(d_x)
            d_linear = factor.transposed_times(d_z)
            d_precision = through_factor(factor, centre, z, d_z)
            d_multipliers = d_linear * linear + d_effects * x + d_precision.row_products(likelihood)
            d_numbers = [
                d_multipliers * self._is_unmixed,
                -2 * d_linear * precisions * means - d_precision.row_products(prior),
                d_linear * precisions,
            ]
            d_moves = gradient[hyper] + slopes @ parts.put(np.array(d_numbers)).ravel()
            d_moves += (1 - level**2) * (self._drift @ (multipliers * _mixed(mixing, d_linear)))
            if self._mixing and mixing is not None:
                # By rows of the blocks, these have what the matrices multiply, and its gradient.
                split, shape = len(scaled.border), (*mixing.shape[:2], -1)
                left = np.column_stack([scaled.border, linear[:split], d_effects[:split]])
                right = np.column_stack([d_precision.border, d_linear[:split], x[:split]])
                d_mixing = left.reshape(shape) @ right.reshape(shape).mT
                d_mixing += scaled.blocks @ mixing @ d_precision.blocks
                d_moves += self._mixing.pullback(moves, d_mixing)
            result = parts.put(d_z)
            result[hyper] = d_moves
            return result

        return Placed(point, factor.log_determinant, pullback)


def _mixed(matrices: Array | None, x: Array, transposed: bool = False) -> Array:
    """Multiply the blocks of a vector by the matrices of a `Mixing`, if there is one."""
    if matrices is None:
        return x
    split = matrices.shape[0] * matrices.shape[1]
    return np.append(by_blocks(matrices.mT if transposed else matrices, x[:split, None]), x[split:])
