"""The uncertainty of a composite (pairwise) likelihood, which counts each answer many times.

Let H be minus its Hessian, and J the variance of its gradient. Its information is H J^-1 H (Godambe
1960), which is far less than H. `mode` uses that for standard errors. For ADVI and NUTS, `Rescaled`
widens the likelihood around its mode until it has that curvature.
"""

from dataclasses import replace

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.optimizer import Mode

# Added to H and J, so that a direction about which the data say nothing is left as it is.
_RIDGE = 0.1
_STEP = 1e-5  # of the differences for the prior's curvature

RESCALED = "The pairwise likelihood is rescaled around its mode to the Godambe curvature."


def matrix_power(matrix: Array, exponent: float, least: float = 0.0) -> Array:
    """Raise a symmetric matrix to a power, with no eigenvalue taken as less than `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, least) ** exponent) @ vectors.T)


def _log_prior(posterior: Posterior, point: Array) -> tuple[float, Array]:
    """Give the log-density without the likelihood, and its gradient."""
    return posterior.given(lambda parameters: (0.0, np.zeros(len(parameters))), point)


def prior_curvature(posterior: Posterior, point: Array) -> Array:
    """Give minus the Hessian of the log prior, by central differences of its gradient."""
    steps = _STEP * np.eye(len(point))
    changes = np.array(
        [_log_prior(posterior, point - h)[1] - _log_prior(posterior, point + h)[1] for h in steps]
    )
    return np.asarray((changes + changes.T) / (4 * _STEP))


class Rescaled:
    """The posterior with the curvature adjustment of Ribatet, Cooley and Davison (2012).

    The likelihood is evaluated at ``centre + C (point - centre)``, where the centre is the mode
    that is given, and C' H C is the Godambe information. The prior is evaluated at the point
    itself. Where a prior holds the centre off the likelihood's own maximum, a linear term keeps
    that maximum in place.

    Attributes
    ----------
    mode : Mode
        The mode of the rescaled posterior, by one Newton step from the centre.
    """

    def __init__(self, posterior: Posterior, mode: Mode) -> None:
        self._posterior, self._centre = posterior, mode.point
        prior, ridge = prior_curvature(posterior, mode.point), _RIDGE * np.eye(posterior.size)
        # The mode's curvature is the posterior's, so H is that less the prior's.
        h = (
            matrix_power((mode.directions * mode.curvatures) @ mode.directions.T - prior, 1.0)
            + ridge
        )
        j = posterior.score_variance(mode.point) + ridge
        root_h, inverse_root_h = matrix_power(h, 0.5), matrix_power(h, -0.5)
        # J in the units in which H is the identity, where its eigenvalues are given a floor.
        least = posterior.likelihood.least_score_variance
        relative_j = matrix_power(inverse_root_h @ j @ inverse_root_h, 1.0, least)
        j = root_h @ relative_j @ root_h
        self._adjustment = inverse_root_h @ matrix_power(relative_j, -0.5) @ root_h  # C
        # The likelihood's maximum lies H^-1 score from the centre. To keep it there under the
        # curvature H J^-1 H, the gradient at the centre must be H J^-1 score, and not C' score.
        score = posterior(mode.point)[1] - _log_prior(posterior, mode.point)[1]
        self._linear_term = h @ np.linalg.solve(j, score) - score @ self._adjustment
        curvatures, directions = np.linalg.eigh(
            h @ np.linalg.solve(j, h) + matrix_power(prior, 1.0)
        )
        step = directions @ (self(mode.point)[1] @ directions / curvatures)
        point = max(mode.point, mode.point + step, key=lambda x: self(x)[0])
        self.mode = replace(mode, point=point, curvatures=curvatures, directions=directions)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the log-density at an unconstrained point, and its gradient."""
        move = point - self._centre
        adjusted = self._centre + self._adjustment @ move
        value, gradient = self._posterior(adjusted)
        # That includes the prior at the adjusted point. Exchange it for the prior at the point.
        prior, d_prior = _log_prior(self._posterior, point)
        adjusted_prior, d_adjusted_prior = _log_prior(self._posterior, adjusted)
        if min(value, prior) == -np.inf:
            return -np.inf, np.zeros(len(point))
        total = value - adjusted_prior + prior + self._linear_term @ move
        d_loglik = (gradient - d_adjusted_prior) @ self._adjustment
        return float(total), d_loglik + d_prior + self._linear_term
