"""The variance of the marginal score, for robust standard errors and composite likelihoods.

With the effects integrated out, persons are no longer independent. But they are so given the
effects. The variance J of the marginal score is therefore taken as

    J = H + (variance of the persons' scores - minus the Hessian of their log-likelihood),

where H is minus the marginal Hessian. The bracket has mean 0 if the model is right. It is measured
with the effects following the parameters, and averaged over draws of the effects. So the answers
are not trusted to follow the model, but the effects are, and hyperparameters get no correction.

If there are many blocks of effects, the persons who share a block form one cluster.
"""

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.inference.godambe import matrix_power
from hcm_pymc.inference.random_effects.conditional import Conditional
from hcm_pymc.inference.random_effects.joint import JointPosterior, curvature_along
from hcm_pymc.inference.random_effects.marginal import STEP

_FEWEST_CLUSTERS = 30
_PAIRS = 3  # of mirrored draws of the effects
# J is taken as at least this many times H in every direction.
_LEAST_RATIO = 0.05


def clusters_by_group(posterior: JointPosterior) -> bool:
    """Tell whether a robust variance has clusters of several persons."""
    blocks, of_person = len(posterior.layout.blocks), posterior.layout.block_of_person
    is_spatial = posterior.core.spec.spatial and posterior.likelihood.is_composite
    return bool(_FEWEST_CLUSTERS <= blocks < np.sum(of_person >= 0) and not is_spatial)


def excess_variance(
    posterior: JointPosterior,
    conditional: Conditional,
    positions: Ints,
    response: Array,
    robust: bool,
) -> Array:
    """Give J - H for the parameters at `positions`, whose `response` is as in `Marginal`.

    Weights count as frequencies, or with `robust` as sampling weights.
    """
    layout, likelihood = posterior.layout, posterior.likelihood
    is_ordinary = np.isin(positions, layout.ordinary)
    response, count = response[:, is_ordinary], int(is_ordinary.sum())
    z = np.random.default_rng(0).standard_normal((layout.size, _PAIRS))
    points = conditional.draws(np.hstack([z, -z]))
    # A spatial likelihood simulates surveys for each point, and its scores vary little with draws.
    points = conditional.point[None] if posterior.core.spec.spatial else points
    own = len(layout.blocks) + np.arange(len(layout.block_of_person))
    cluster = np.where(layout.block_of_person >= 0, layout.block_of_person, own)
    total = np.zeros((count, count))
    for point in points:
        values, basis = posterior.parameters(point), posterior.jacobian(point) @ response
        if robust and clusters_by_group(posterior):
            sums = np.zeros((cluster.max() + 1, count))
            np.add.at(sums, cluster, likelihood.with_scores(values)[1] @ basis)
            variance = sums.T @ sums
        else:
            variance = likelihood.score_variance(values, basis, robust)
        hessian = response.T @ curvature_along(
            posterior.likelihood_gradient, point, STEP * response
        )
        total += posterior.power**2 * variance - (hessian + hessian.T) / (2 * STEP)
    excess = np.zeros((len(is_ordinary),) * 2)
    excess[np.ix_(is_ordinary, is_ordinary)] = total / len(points)
    return excess


def correction(root: Array, excess: Array) -> Array:
    """Give the F that makes ``root @ F`` a root of the sandwich, if `root` is one of H^-1."""
    return matrix_power(np.eye(root.shape[1]) + root.T @ excess @ root, 0.5, _LEAST_RATIO)
