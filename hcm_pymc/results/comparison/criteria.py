"""Information criteria, for full and for composite likelihoods.

With k free parameters and n persons, AIC = 2 k - 2 loglik and BIC = log(n) k - 2 loglik. A
composite likelihood counts each answer many times, so its CLIC (Varin and Vidoni 2005) and CLBIC
(Gao and Song 2010) put the trace of J H^-1 in the place of k. H is minus the Hessian of the
log-likelihood, and J the variance of its gradient.
"""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.godambe import matrix_power
from hcm_pymc.inference.optimizer import curvature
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


@once_per_fit
def sandwich(state: FitState) -> Sandwich:
    """Compute the sandwich at the estimate, leaving out directions without curvature."""
    posterior = Posterior(state.core, use_priors=False)
    point = posterior.locate(state.estimate.point)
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


def information_criteria(state: FitState, persons: float | None = None) -> dict[str, float]:
    """Give the log-likelihood, the number of parameters, and AIC and BIC or CLIC and CLBIC.

    `persons` is the sample size of BIC, by default the sum of the persons' weights.
    """
    core, aic, bic = state.core, "aic", "bic"
    count: float = len(core.parameters.free)
    found = {"loglik": state.loglik, "parameters": count}
    if core.likelihood.is_composite:
        count, aic, bic = sandwich(state).effective_parameters, "clic", "clbic"
        found["effective_parameters"] = count
    found[aic] = 2.0 * count - 2 * state.loglik
    found[bic] = np.log(persons or core.design.weights.sum()) * count - 2 * state.loglik
    return found
