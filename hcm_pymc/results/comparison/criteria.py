"""Information criteria, for full and for composite likelihoods.

With k free parameters and n persons, AIC = 2 k - 2 loglik and BIC = log(n) k - 2 loglik. A
composite likelihood counts each answer many times, so its CLIC (Varin and Vidoni 2005) and CLBIC
(Gao and Song 2010) put the trace of J H^-1 in the place of k. H is minus the Hessian of the
log-likelihood, and J the variance of its gradient.

All are taken at the maximum of the likelihood, whatever the method of the fit. Random effects are
integrated out of the log-likelihood, and do not count as parameters.
"""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.godambe import matrix_power
from hcm_pymc.inference.optimizer import curvature
from hcm_pymc.inference.random_effects.joint import curvature_along
from hcm_pymc.inference.random_effects.marginal import marginal_at
from hcm_pymc.inference.random_effects.sandwich import correction, excess_variance
from hcm_pymc.results.comparison.maximum import at_maximum
from hcm_pymc.results.state import FitState, once_per_fit

# An eigenvalue of H below this is a direction that the data do not determine.
_LEAST_CURVATURE = 1e-2


class Sandwich(NamedTuple):
    """The covariance of a composite estimate, with and without Godambe's correction.

    Attributes
    ----------
    naive : (parameters, parameters)
        H^-1.
    covariance : (parameters, parameters)
        H^-1 J H^-1.
    effective_parameters : float
        The trace of J H^-1.
    """

    naive: Array
    covariance: Array
    effective_parameters: float


def estimated(core: ModelCore) -> list[str]:
    """Give the labels that count as parameters: the free ones, without the random effects."""
    return [x for x in core.parameters.free if not core.parameters.by_label[x].is_effect]


def effective_counts(state: FitState) -> Array:
    """Give what each free parameter counts for, in a measure that takes the effects as known.

    That is 1, except that an effect counts by the share of its precision that comes from the data.
    """
    counts = np.ones(len(state.core.parameters.free))
    if state.core.parameters.effects:
        posterior, marginal = marginal_at(state.core, state.estimate.point)
        conditional, effects = marginal.best.conditional, posterior.layout.effects
        roots = conditional.move(np.eye(posterior.size)[:, effects])
        prior = curvature_along(posterior.prior_gradient, conditional.point, roots)
        counts[effects] = np.clip(1 - np.sum(roots * prior, axis=0), 0, 1)
    return counts


@once_per_fit
def sandwich(state: FitState) -> Sandwich:
    """Compute the sandwich at the estimate, leaving out directions without curvature."""
    if state.core.parameters.effects:
        with threadpool_limits(1, "blas"):
            return _marginal_sandwich(state)
    posterior = Posterior(state.core, use_priors=False)
    point = posterior.locate(state.estimate.point, is_start=False)
    with threadpool_limits(1, "blas"):
        values, vectors = curvature(posterior, point, posterior(point)[1])
        is_curved = values > _LEAST_CURVATURE
        # root @ root.T is H^-1, in the unconstrained parameters.
        root = vectors[:, is_curved] / np.sqrt(values[is_curved])
        # J where H is the identity. The power of 1 only puts a floor under its eigenvalues.
        floor = state.core.likelihood.least_score_variance
        variance = matrix_power(root.T @ posterior.score_variance(point) @ root, 1.0, floor)
    root = posterior.jacobian(point) @ root
    return Sandwich(root @ root.T, root @ variance @ root.T, float(np.trace(variance)))


def _marginal_sandwich(state: FitState) -> Sandwich:
    """Compute the sandwich with the random effects integrated out."""
    posterior, marginal = marginal_at(state.core, state.estimate.point)
    point = marginal.best.conditional.point
    x = point[marginal.positions]
    values, vectors = curvature(marginal, x, marginal(x)[1])
    is_curved = values > _LEAST_CURVATURE
    root = vectors[:, is_curved] / np.sqrt(values[is_curved])
    mode = marginal.best.conditional, marginal.positions, marginal.response
    variance = correction(root, excess_variance(posterior, *mode, robust=False))
    variance, root = variance @ variance, posterior.jacobian(point) @ marginal.response @ root
    # These are for the likelihood raised to a power, and the log-likelihood is reported without it.
    power = posterior.power
    return Sandwich(power * root @ root.T, root @ variance @ root.T, np.trace(variance) / power)


def information_criteria(state: FitState, persons: float | None = None) -> dict[str, float]:
    """Give the highest log-likelihood, the number of parameters, and AIC and BIC or their like.

    `persons` is the sample size of BIC, by default the sum of the persons' weights.
    """
    state = at_maximum(state)
    core, aic, bic = state.core, "aic", "bic"
    count: float = len(estimated(core))
    found = {"loglik": state.loglik, "parameters": count}
    if core.likelihood.is_composite:
        count, aic, bic = sandwich(state).effective_parameters, "clic", "clbic"
        found["effective_parameters"] = count
    found[aic] = 2.0 * count - 2 * state.loglik
    found[bic] = np.log(persons or core.design.weights.sum()) * count - 2 * state.loglik
    return found
