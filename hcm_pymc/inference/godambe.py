"""The uncertainty of a composite likelihood, which counts each answer many times.

With H minus its Hessian and J the variance of its score, its information is H J^-1 H (Godambe
1960), which is far less than H.
"""

from dataclasses import replace

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.optimizer import Mode

# Added to H and J, so that a direction about which the data say nothing is left as it is.
_RIDGE = 0.1
_STEP = 1e-5

RESCALED = "The pairwise likelihood is rescaled around its mode to the Godambe curvature."


def power(matrix: Array, exponent: float, least: float = 0.0) -> Array:
    """Raise a symmetric matrix to a power, with no eigenvalue taken as less than `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, least) ** exponent) @ vectors.T)


def _log_prior(posterior: Posterior, point: Array) -> tuple[float, Array]:
    return posterior.given(lambda parameters: (0.0, np.zeros(len(parameters))), point)


def prior_curvature(posterior: Posterior, point: Array) -> Array:
    """Give minus the Hessian of the log prior."""
    steps = _STEP * np.eye(len(point))
    changes = np.array(
        [_log_prior(posterior, point - h)[1] - _log_prior(posterior, point + h)[1] for h in steps]
    )
    return np.asarray((changes + changes.T) / (4 * _STEP))


class Rescaled:
    """The posterior with the curvature adjustment of Ribatet, Cooley and Davison (2012).

    The likelihood is taken at ``centre + C (point - centre)``, where C' H C is the Godambe
    information. A linear term keeps its maximum in place where a prior holds the centre off it.

    Attributes
    ----------
    mode : Mode
        That of the rescaled posterior, by one Newton step.
    """

    def __init__(self, posterior: Posterior, mode: Mode) -> None:
        self._posterior, self._centre = posterior, mode.point
        prior, ridge = prior_curvature(posterior, mode.point), _RIDGE * np.eye(posterior.size)
        h = power((mode.directions * mode.curvatures) @ mode.directions.T - prior, 1.0) + ridge
        j, root = posterior.score_variance(mode.point) + ridge, power(h, -0.5)
        filling, half = (
            power(root @ j @ root, 1.0, posterior.likelihood.least_spread),
            power(h, 0.5),
        )
        j, self._stretch = half @ filling @ half, root @ power(filling, -0.5) @ half
        slope = posterior(mode.point)[1] - _log_prior(posterior, mode.point)[1]
        self._lean = h @ np.linalg.solve(j, slope) - slope @ self._stretch
        curvatures, directions = np.linalg.eigh(h @ np.linalg.solve(j, h) + power(prior, 1.0))
        step = directions @ (self(mode.point)[1] @ directions / curvatures)
        point = max(mode.point, mode.point + step, key=lambda x: self(x)[0])
        self.mode = replace(mode, point=point, curvatures=curvatures, directions=directions)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the log-density and its gradient."""
        move = point - self._centre
        moved = self._centre + self._stretch @ move
        value, gradient = self._posterior(moved)
        (prior, d_prior), (spare, d_spare) = (
            _log_prior(self._posterior, x) for x in (point, moved)
        )
        if min(value, prior) == -np.inf:
            return -np.inf, np.zeros(len(point))
        total = value - spare + prior + self._lean @ move
        return float(total), (gradient - d_spare) @ self._stretch + d_prior + self._lean
