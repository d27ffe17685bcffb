"""The curvatures of the likelihood and of the prior at the mode, for `quadratic`.

They cover the effects and the ordinary parameters, and are measured by differences of gradients.
"""

from collections.abc import Callable

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.inference.godambe import matrix_power
from hcm_pymc.inference.random_effects.arrow import Arrow
from hcm_pymc.inference.random_effects.joint import JointPosterior, curvature_along
from hcm_pymc.inference.random_effects.layout import Layout
from hcm_pymc.inference.random_effects.marginal import MarginalMode

_STEP = 1e-3  # in standard errors
# An ordinary parameter has at least this curvature, which is about that of a default prior.
_LEAST_CURVATURE = 0.1
_NEGLIGIBLE = 0.01  # as a negative eigenvalue of a matrix with a unit diagonal


def curvatures_at(
    posterior: JointPosterior, mode: MarginalMode, scaling: Array
) -> tuple[Arrow, Arrow]:
    """Give the curvatures of the likelihood and of the effects' prior, both semi-definite.

    The first includes the prior of the ordinary parameters. `scaling` is `Scaling.at_mode`.
    """
    layout, shared = posterior.layout, len(posterior.layout.shared)
    # The curvature of a few answers changes within a block's posterior, so take it on both sides.
    signs: Array = np.random.default_rng(0).choice(np.array([-1.0, 1.0]), layout.blocks.shape)
    move = mode.conditional.move(layout.from_blocks(signs[..., None]))[:, 0]
    points = [mode.point + move, mode.point - move] if move.any() else [mode.point]
    # Steps suit the likelihood alone, since an effect that it hardly reads at the mode may matter
    # at another length scale.
    scores = np.linalg.norm([posterior.scores(x) for x in points], axis=(0, 1))
    steps = _STEP / np.where(scores > 1e-100, scores, 1.0)
    steps[layout.ordinary] = np.minimum(steps[layout.ordinary], _STEP)
    sides = [_measured(layout, posterior.likelihood_gradient, x, steps) for x in points]
    likelihood = Arrow(*(np.mean(x, axis=0) for x in zip(*sides, strict=True)))
    of_ordinary = _measured(layout, posterior.prior_gradient, mode.point, np.minimum(steps, _STEP))
    likelihood.dense[shared:, shared:] += of_ordinary.dense[shared:, shared:]
    likelihood = _semi_definite(likelihood, layout.in_blocks(np.exp(-2 * scaling[1])))
    likelihood.dense[shared:, shared:] += _LEAST_CURVATURE * np.eye(len(layout.ordinary))

    centre, sds = mode.point.copy(), np.exp(scaling[1])
    centre[layout.effects] = scaling[2, layout.effects]
    sds[layout.ordinary] = _STEP
    up, down = (_measured(layout, posterior.prior_gradient, centre, x * sds) for x in (1, -1))
    blocks, border, dense = (x / 2 for x in up.plus(down))
    dense[shared:] = dense[:, shared:] = 0.0
    prior = _semi_definite(Arrow(blocks, 0 * border, dense), np.zeros(layout.blocks.shape))
    # This keeps a flat prior, and the padding, invertible.
    prior.blocks[:] += 1e-3 * np.eye(blocks.shape[1]) * layout.in_blocks(sds**-2)[..., None]
    prior.blocks[:] += layout.padding
    prior.dense[:shared, :shared] += np.diag(1e-3 * sds[layout.shared] ** -2)
    return likelihood, prior


def _measured(
    layout: Layout, gradient: Callable[[Array], Array], point: Array, steps: Array
) -> Arrow:
    """Give minus the Hessian, by forward differences of a gradient with these (size,) steps."""
    others, (count, width) = np.append(layout.shared, layout.ordinary), layout.blocks.shape
    # Blocks go opposite ways at random, so that any weak links between them cancel.
    own = layout.in_blocks(steps) * np.random.default_rng(0).choice(
        np.array([-1.0, 1.0]), (count, 1)
    )
    columns = np.zeros((layout.size, len(others)))
    columns[others, np.arange(len(others))] = steps[others]
    columns = curvature_along(gradient, point, columns) / steps[others]
    blocks = np.zeros((count, width, width))
    if count:
        changes = curvature_along(
            gradient, point, layout.from_blocks(own[..., None] * np.eye(width))
        )
        blocks = layout.in_blocks(changes) / np.where(own == 0, 1.0, own)[:, None, :]
    border, dense = layout.in_blocks(columns).reshape(count * width, len(others)), columns[others]
    return Arrow((blocks + blocks.mT) / 2, border, (dense + dense.T) / 2)


def _semi_definite(matrix: Arrow, prior_precisions: Array) -> Arrow:
    """Remove any negative curvature, from the blocks and then from what they leave of the rest.

    A block with almost no curvature, as latent classes can give, may leave far less than nothing.
    So the blocks get the least share of their (blocks, width) `prior_precisions` that avoids that.
    """
    own = np.abs(np.diagonal(matrix.blocks, axis1=1, axis2=2))
    diagonal = np.append(own, np.abs(np.diag(matrix.dense)))
    sizes = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0))
    blocks, border, dense = matrix.scaled(1 / sizes)
    values, vectors = np.linalg.eigh(blocks)
    rotated = vectors.mT @ border.reshape(*own.shape, len(dense))
    ridge = (prior_precisions / sizes[: own.size].reshape(own.shape) ** 2)[:, None] @ vectors**2
    for share in (0.0, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0):
        raised = np.maximum(np.abs(values), 1e-8) + share * ridge[:, 0]
        reduced = (rotated / np.sqrt(raised)[..., None]).reshape(border.shape)
        explained = reduced.T @ reduced
        if np.linalg.eigvalsh(dense - explained).min(initial=0.0) > -_NEGLIGIBLE:
            break
    dense = matrix_power(dense - explained, 1.0, 1e-10) + explained
    return Arrow(vectors * raised[:, None, :] @ vectors.mT, border, dense).scaled(sizes)
