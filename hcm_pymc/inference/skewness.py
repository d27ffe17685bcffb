"""Draws around a mode that are normal in the skewness of the latents, and not in their skew.

The skew is the parameter of a skew-normal, and the skewness is its third standardised moment. That
goes with the cube of the skew, so the likelihood is far from normal in the skew itself. A Wald
interval around a weak skew is much too short, and so are those of the cut points and loadings,
which move with it. `mode` takes their sds and intervals from the draws made here, but for the
intervals of the skews themselves, which are from `skew_profiles`. Standardised parameters do not
move with a skew, and need neither.
"""

from functools import cached_property

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.standardized.parameters import is_standard, standard_errors, standardize
from hcm_pymc.inference.optimizer import Mode
from hcm_pymc.inference.skew_profiles import SkewProfiles
from hcm_pymc.inference.skewed_correlations import with_normal_correlations

# Under a prior, or if the skew also moves a mean, a mode can lie at zero skew, where the cube has
# no slope. A linear term is then added to it, whose coefficient is at most this.
_MOST_LINEAR = 8.0
_PAIRS = 1000  # of mirrored draws


def skew_positions(posterior: Posterior) -> list[int]:
    """Give the positions of the free skews in the unconstrained vector."""
    labels = posterior.core.skews
    return [k for k, label in enumerate(posterior.transform.free) if label in labels]


def standardized_sds(
    posterior: Posterior, mode: Mode, root: Array, corrections: dict[str, Array], se: str
) -> dict[str, Array]:
    """Give `Estimate.standardized_sds`, with the kind `se` as "sd".

    The (labels, size) `root` times each of `corrections` is a root of that kind of covariance.
    """
    if is_standard(core := posterior.core):
        return {}
    point = posterior.parameters(mode.point)
    sds = {f"{k}_sd": standard_errors(core, point, root @ x) for k, x in corrections.items()}
    return {"sd": sds[f"{se}_sd"], **sds}


class AroundSkews:
    """The sampling distribution around the mode of a model that may have skews.

    Parameters
    ----------
    posterior : Posterior
    mode : Mode
    root : (size, size)
        A root of the covariance of the unconstrained parameters.
    is_sandwich : bool
        Whether that covariance is a sandwich.
    """

    def __init__(self, posterior: Posterior, mode: Mode, root: Array, is_sandwich: bool) -> None:
        self._posterior, self._centre, self._root = posterior, mode.point, root
        self._profiles, self._widening = None, 1.0
        if skews := skew_positions(posterior):
            self._profiles = SkewProfiles(posterior, mode, skews, root if is_sandwich else None)
            self._widening = self._profiles.widening
        # A skew that is held on a boundary has no spread.
        self._skews = [k for k in skews if root[k].any()]

    @cached_property
    def _is_restricted(self) -> bool:
        """Whether a skew moves a mean or a variance that no other parameter can take up."""
        point = self._posterior.parameters(self._centre)
        return bool(standardize(self._posterior.core, point[None]).notes)

    def moves(self, normal: Array) -> Array:
        """Change (..., size) normal moves from the mode, so that they are normal in the skewness.

        Let v be the unconstrained skews, which are logits. Then u = v (|v|^2 + linear) is nearly
        proportional to the skewness. Each move is applied to u to first order, and the cubic is
        solved for v. Several skews are widened as their intervals are. The correlations of the
        errors, and all other standardised parameters, move as before.
        """
        if not (skews := self._skews):
            return normal
        v, step = self._centre[skews], normal[..., skews] * self._widening
        linear = min(4 * np.sum(self._root[skews] ** 2) / len(skews), _MOST_LINEAR)
        linear *= self._posterior.use_priors or self._is_restricted
        u = (v + step) * (v @ v + linear) + 2 * (step @ v)[..., None] * v
        # The new length r of v solves r^3 + linear r = |u|, and is cube - linear / (3 cube).
        half = np.linalg.norm(u, axis=-1, keepdims=True) / 2
        cube = np.cbrt(half + np.sqrt(half**2 + (linear / 3) ** 3)) + 1e-100  # Cardano's formula
        result = normal.copy()
        result[..., skews] = u / ((cube - linear / (3 * cube)) ** 2 + linear) - v
        return with_normal_correlations(self._posterior, self._centre, normal, result)

    def shaped(self, jacobian: Array, sds: dict[str, Array], se: str) -> dict[int, Array]:
        """Give `Estimate.shaped`, and change the `sds` of the same parameters to match.

        `jacobian` has the (labels, size) derivatives of the parameters, and `se` names the entry of
        `sds` that is from the root.
        """
        shaped, parameters = {}, self._posterior.core.parameters
        if (moving := np.flatnonzero(jacobian[:, self._skews].any(axis=1) & (sds[se] > 0))).size:
            matched = self.moment_matched_draws()
            shaped = {int(k): matched[:, k] for k in moving}
            ratios = matched[:, moving].std(axis=0) / sds[se][moving]
            for sd in sds.values():
                sd[moving] *= ratios
        if self._profiles:
            for label, quantiles in self._profiles.quantiles().items():
                shaped |= {parameters.position[x]: quantiles for x in parameters.group[label]}
        return shaped

    def moment_matched_draws(self) -> Array:
        """Give (draws, labels) parameters, for sds and intervals that need no seed.

        The underlying normals are always the same. They are orthogonalised and mirrored, so that
        their mean is exactly 0 and their covariance exactly that of the root.
        """
        count = max(_PAIRS, 2 * len(self._centre))
        half = np.linalg.qr(np.random.default_rng(0).standard_normal((count, len(self._centre))))[0]
        normal = np.sqrt(count) * np.vstack([half, -half]) @ self._root.T
        return self._posterior.around(self._centre, self.moves(normal))
