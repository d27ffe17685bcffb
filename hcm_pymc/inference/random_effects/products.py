"""Two products of parameters that would bend the posterior of random effects, for `quadratic`.

- Correlated effects are a Cholesky factor times independent normals. `Mixing` gives that factor.
- Effects among a latent's causes can raise its mean. The constants and cut points of its indicators
  then make up for it, by that rise times their loadings. `Compensation` gives that product.
"""

from functools import partial

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.inference.random_effects.arrow import Parts
from hcm_pymc.inference.random_effects.joint import JointPosterior, curvature_along
from hcm_pymc.inference.random_effects.marginal import STEP, MarginalMode

_MULTIPLYING, _COMPENSATING = ("loading", "path"), ("constant", "coefficient", "cut point")
_LOADING_STEP = 0.02


def _with_slopes(slopes: Array, parameters: Array) -> tuple[float, Array]:
    """Stand in for a likelihood, to carry a gradient in the parameters back to a point."""
    return 0.0, slopes


class Mixing:
    """The Cholesky factor of each block, relative to that at the mode.

    It is the identity for a block whose effects do not mix, since `Scaling` covers those.

    Attributes
    ----------
    is_mixed : (blocks,) bool
    """

    def __init__(self, posterior: JointPosterior, mode: MarginalMode) -> None:
        self._posterior, layout = posterior, posterior.layout
        position, free = posterior.core.parameters.position, posterior.transform.free
        self._labels = np.array([*(position[x] for x in free), 0])[layout.blocks]
        self._is_real = (layout.blocks < layout.size)[..., None]
        count, width = layout.blocks.shape
        origin = np.where(np.isin(np.arange(layout.size), layout.effects), 0.0, mode.point)
        self._origin_values = posterior.parameters(origin)[self._labels][..., None]
        # For each place in a block, the point with a 1 at that place of all blocks.
        self._units = origin + layout.from_blocks(np.tile(np.eye(width), (count, 1, 1))).T
        self._at_mode = self._factors(self._units)
        self.is_mixed = (self._at_mode * (1 - np.eye(width))).any(axis=(1, 2))
        self._inverse = np.zeros_like(self._at_mode)
        self._inverse[self.is_mixed] = np.linalg.inv(self._at_mode[self.is_mixed])

    def _factors(self, units: Array) -> Array:
        values = np.stack([self._posterior.parameters(x)[self._labels] for x in units], axis=-1)
        changes = (values - self._origin_values) * self._is_real
        return np.asarray(changes + self._posterior.layout.padding)

    def _moved(self, moves: Array) -> Array:
        units = self._units.copy()
        units[:, self._posterior.layout.hyper] += moves
        return units

    def at(self, moves: Array) -> Array:
        """Give the (blocks, width, width) matrices, at moves of the hyperparameters."""
        change = self._factors(self._moved(moves)) - self._at_mode
        return np.asarray(np.eye(change.shape[1]) + self._inverse @ change)

    def pullback(self, moves: Array, d_matrices: Array) -> Array:
        """Turn a gradient in those matrices into one in the hyperparameters."""
        posterior, total = self._posterior, np.zeros(len(moves))
        d_factors = self._inverse.mT @ d_matrices * self._is_real
        for k, unit in enumerate(self._moved(moves)):
            labels = len(posterior.core.parameters.labels)
            weights = np.bincount(self._labels.ravel(), d_factors[..., k].ravel(), labels)
            gradient = posterior.given(
                partial(_with_slopes, weights.astype(float)), unit, with_prior=False
            )[1]
            total += gradient[posterior.layout.hyper]
        return total


class Compensation:
    """The second derivatives of the constants' conditional mode, in a loading and an effect.

    Attributes
    ----------
    constants, loadings : int arrays
        Their places in the order of `Parts`. They are empty if no latent has random effects.
    derivatives : (constants, loadings, places)
        It is 0 at the places of all but the effects.
    """

    def __init__(self, posterior: JointPosterior, mode: MarginalMode, parts: Parts) -> None:
        layout, core, size = posterior.layout, posterior.core, posterior.size
        causes = core.design.latents.values()
        applies = any(x.offsets or any(term.effect for term in x.terms) for x in causes)
        roles = np.array([core.parameters.by_label[x].role for x in posterior.transform.free])
        constants, loadings = (
            layout.ordinary[np.isin(roles[layout.ordinary], x) & applies]
            for x in (_COMPENSATING, _MULTIPLYING)
        )
        is_effect, steps = (
            np.isin(np.arange(size), layout.effects),
            STEP * np.eye(size)[:, constants],
        )

        def response(point: Array) -> Array:
            """Give the (constants, size) first derivatives of their mode in the effects."""
            columns = curvature_along(posterior.likelihood_gradient, point, steps) / STEP
            own = columns[constants] + 0.1 * np.eye(len(constants))  # about a default prior's
            return np.asarray(-np.linalg.solve(own, columns.T * is_effect))

        base = response(mode.point)
        moved = (mode.point + _LOADING_STEP * (np.arange(size) == k) for k in loadings)
        changes = np.reshape([response(x) - base for x in moved], (len(loadings), *base.shape))
        self.derivatives = parts.take(changes.swapaxes(0, 1)) / _LOADING_STEP
        self.constants, self.loadings = parts.place[constants], parts.place[loadings]
