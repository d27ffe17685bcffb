"""Keep the correlations of skewed errors as certain in the draws around a mode as they are.

The data tell the correlations of the errors themselves, and tell them well even where the skews
could be anything. The unconstrained parameters are instead partial correlations of the underlying
normals, given the skews, so a large move of a skew would drag the errors' correlations along. Here
those keep their normal draws, and the unconstrained parameters are solved for.

A matrix is given by its partial correlations, row by row above the diagonal, each as tanh(u / 2) of
an unconstrained u. The skews are the first row of the matrix of the underlying normals.
"""

import math
from itertools import combinations

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.structure.latents import correlation_label
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN

# With the errors' means m over their sds and their correlations C, m' C^-1 m is below 2 / (pi - 2)
# (Azzalini and Capitanio 1999). Draws of the skews are shrunk to just within that.
_MOST_SKEWED = 0.999 * 2 / (math.pi - 2)
_STEP, _FARTHEST = 1e-4, 12.0


def _matrices(unconstrained: Array, size: int) -> Array:
    """Give the (draws, size, size) correlation matrices of (draws, pairs) partial correlations."""
    factor = np.tile(np.eye(size), (len(unconstrained), 1, 1))
    partials = np.tanh(unconstrained.clip(-_FARTHEST, _FARTHEST).T / 2)
    # The diagonal of the Cholesky factor holds what is left of each row's length.
    for (j, i), partial in zip(combinations(range(size), 2), partials, strict=True):
        factor[:, i, j] = partial * factor[:, i, i]
        factor[:, i, i] *= np.sqrt(1 - partial**2)
    return factor @ factor.transpose(0, 2, 1)


def _unconstrained(matrices: Array) -> Array:
    """Invert `_matrices`."""
    factor, pairs = np.linalg.cholesky(matrices), combinations(range(matrices.shape[1]), 2)
    partials = [factor[:, i, j] / np.linalg.norm(factor[:, i, j:], axis=1) for j, i in pairs]
    return 2 * np.arctanh(np.column_stack(partials))


def _outer(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None, :]


def _of_errors(unconstrained: Array, latents: int) -> Array:
    """Give the errors' own unconstrained correlations, from the skews and those of the normals."""
    whole = _matrices(unconstrained, latents + 1)
    means = HALF_NORMAL_MEAN * whole[:, 0, 1:]
    return _unconstrained((whole[:, 1:, 1:] - _outer(means)) / _outer(np.sqrt(1 - means**2)))


def with_normal_correlations(
    posterior: Posterior, centre: Array, normal: Array, moves: Array
) -> Array:
    """Change `moves`, so that the errors' correlations follow the `normal` moves to first order.

    Both are (..., size) moves from `centre`, which differ in the skews. They come back as they are
    unless all correlations of the latents are free, and each skew is free or 0.
    """
    structure = posterior.core.structure.without_zeros(posterior.core.parameters.fixed)
    place, count = {x: k for k, x in enumerate(posterior.transform.free)}, len(structure.names)
    labels = [structure.skew.get(name) for name in structure.names]
    labels += [correlation_label(*pair) for pair in combinations(structure.names, 2)]
    if count < 2 or any(x and x not in place for x in labels):
        return moves
    is_used, places = np.array([bool(x) for x in labels]), [place[x] for x in labels if x]

    def entries(points: Array) -> Array:
        found = np.zeros((points.size // len(centre), len(labels)))
        found[:, is_used] = points.reshape(-1, len(centre))[:, places]
        return found

    # A prior or a bound can give a parameter another range, and so another unconstrained value.
    values = posterior.core.parameters.values(posterior.parameters(centre))
    at_mode = _matrices(entries(centre), count + 1)[0][np.triu_indices(count + 1, 1)]
    if not np.allclose(at_mode, [values[x] if x else 0.0 for x in labels], atol=1e-4):
        return moves
    own, near = (_of_errors(entries(x), count) for x in (centre, centre + _STEP * normal))
    corr = _matrices(own + (near - own) / _STEP, count)
    means = HALF_NORMAL_MEAN * np.tanh(entries(centre + moves)[:, :count] / 2)
    ratios = means / np.sqrt(1 - means**2)
    size = np.sum(ratios * np.linalg.solve(corr, ratios[..., None])[..., 0], axis=1)
    ratios /= np.sqrt(np.maximum(size / _MOST_SKEWED, 1.0))[:, None]
    sds = 1 / np.sqrt(1 + ratios**2)
    whole = np.ones((len(corr), count + 1, count + 1))
    whole[:, 0, 1:] = whole[:, 1:, 0] = ratios * sds / HALF_NORMAL_MEAN
    whole[:, 1:, 1:] = corr * _outer(sds) + _outer(ratios * sds)
    result = moves.reshape(-1, len(centre)).copy()
    result[:, places] = _unconstrained(whole)[:, is_used] - centre[places]
    return result.reshape(moves.shape)
