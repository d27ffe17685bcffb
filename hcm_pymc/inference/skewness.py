"""Spread a mode's draws normally in the skewness of the latents, not in their skew.

Skewness goes with the cube of the skew, so the likelihood is far from normal in the skew itself: a
Wald interval around a weak one is much too short, and so are those of the cut points and loadings,
which move with it.
"""

import math

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior

# Under a prior, a mode can lie at zero skew. The cube is then straightened by up to this much.
_STRAIGHT = 8.0
_PAIRS = 1000
# The weight of each other third moment, set by the coverage of simulated surveys with two latents.
_HEDGE, _MOST_OTHERS = 2.0, 9


def skew_coordinates(posterior: Posterior) -> list[int]:
    """Give the places of the free skews."""
    labels = posterior.graph.skews
    return [k for k, label in enumerate(posterior.coordinates.free) if label in labels]


def bent(posterior: Posterior, centre: Array, moves: Array, root: Array) -> Array:
    """Make moves, whose covariance is ``root @ root.T``, straight in u = v (|v|^2 + slack).

    The coordinates v are logits of the skews, whose cube is nearly proportional to the skewness.
    """
    if not (own := skew_coordinates(posterior)):
        return moves
    v, step = centre[own], moves[..., own]
    slack = min(4 * np.sum(root[own] ** 2) / len(own), _STRAIGHT) if posterior.use_priors else 0.0
    step = step * _hedge(v, root[own])
    u = (v + step) * (v @ v + slack) + 2 * (step @ v)[..., None] * v
    half = np.linalg.norm(u, axis=-1, keepdims=True) / 2
    cube = np.cbrt(half + np.sqrt(half**2 + (slack / 3) ** 3)) + 1e-100  # Cardano's formula
    result = moves.copy()
    result[..., own] = u / ((cube - slack / (3 * cube)) ** 2 + slack) - v
    return result


def _hedge(v: Array, root: Array) -> float:
    """Widen the spread of several skews, as far as the data fail to show that there is any.

    The search has picked their direction as the best among all the third moments, and the curvature
    at the mode knows nothing of the others.
    """
    others = math.comb(len(v) + 2, 3) - 1
    z = (v @ v) / (3 * np.linalg.norm(v @ root) + 1e-100)  # of the cube of their length
    return math.sqrt(1 + _HEDGE * min(others, _MOST_OTHERS) / (1 + z**2))


def even_draws(posterior: Posterior, centre: Array, root: Array) -> Array:
    """Give parameters around a mode, from fixed normals whose mean and covariance are exact."""
    count = max(_PAIRS, 2 * len(centre))
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((count, len(centre))))[0]
    moves = np.sqrt(count) * np.vstack([half, -half]) @ root.T
    return posterior.around(centre, bent(posterior, centre, moves, root))
