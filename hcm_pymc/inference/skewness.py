"""Draws around a mode that are normal in the skewness of the latents, and not in their skew.

The skew is the parameter of a skew-normal, and the skewness is its third standardised moment. That
goes with the cube of the skew, so the likelihood is far from normal in the skew itself. A Wald
interval around a weak skew is much too short, and so are those of the cut points and loadings,
which move with it. `mode` takes their sds and intervals from the draws made here.
"""

import math

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior

# Under a prior, a mode can lie at zero skew, where the cube has no slope. A linear term is then
# added to it, whose coefficient is at most this.
_MOST_LINEAR = 8.0
_PAIRS = 1000  # of mirrored draws
# The weight of each other third moment, and the most that count. They were set by the coverage of
# intervals in simulated surveys with two latents.
_WEIGHT_OF_OTHERS, _MOST_OTHERS = 2.0, 9


def skew_positions(posterior: Posterior) -> list[int]:
    """Give the positions of the free skews in the unconstrained vector."""
    labels = posterior.core.skews
    return [k for k, label in enumerate(posterior.transform.free) if label in labels]


def normal_in_skewness(posterior: Posterior, centre: Array, moves: Array, root: Array) -> Array:
    """Change normal moves from a mode, so that they are normal in the skewness instead.

    Let v be the unconstrained skews, which are logits. Then u = v (|v|^2 + linear) is nearly
    proportional to the skewness. Each move is applied to u to first order, and the cubic is solved
    for v. The other parameters move as before.

    Parameters
    ----------
    posterior : Posterior
    centre : (size,)
        The mode.
    moves : (..., size)
        Normal moves from it, whose covariance is ``root @ root.T``.
    root : (size, size)
    """
    if not (skews := skew_positions(posterior)):
        return moves
    v, step = centre[skews], moves[..., skews]
    linear = (
        min(4 * np.sum(root[skews] ** 2) / len(skews), _MOST_LINEAR)
        if posterior.use_priors
        else 0.0
    )
    step = step * _selection_widening(v, root[skews])
    u = (v + step) * (v @ v + linear) + 2 * (step @ v)[..., None] * v
    # The new length r of v solves r^3 + linear r = |u|, and is cube - linear / (3 cube).
    half = np.linalg.norm(u, axis=-1, keepdims=True) / 2
    cube = np.cbrt(half + np.sqrt(half**2 + (linear / 3) ** 3)) + 1e-100  # Cardano's formula
    result = moves.copy()
    result[..., skews] = u / ((cube - linear / (3 * cube)) ** 2 + linear) - v
    return result


def _selection_widening(v: Array, root: Array) -> float:
    """Give the factor that widens the moves of several skews, if the data show little skewness.

    The search has picked their direction as the best among all the third moments, and the curvature
    at the mode knows nothing of the others. The factor is 1 for a single skew.
    """
    others = math.comb(len(v) + 2, 3) - 1  # the distinct third moments, less the one picked
    z = (v @ v) / (3 * np.linalg.norm(v @ root) + 1e-100)  # |v|^3 over its standard error
    return math.sqrt(1 + _WEIGHT_OF_OTHERS * min(others, _MOST_OTHERS) / (1 + z**2))


def moment_matched_draws(posterior: Posterior, centre: Array, root: Array) -> Array:
    """Give (draws, labels) parameters around a mode, for sds and intervals that need no seed.

    The underlying normals are always the same. They are orthogonalised and mirrored, so that their
    mean is exactly 0 and their covariance exactly ``root @ root.T``.
    """
    count = max(_PAIRS, 2 * len(centre))
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((count, len(centre))))[0]
    moves = np.sqrt(count) * np.vstack([half, -half]) @ root.T
    return posterior.around(centre, normal_in_skewness(posterior, centre, moves, root))
