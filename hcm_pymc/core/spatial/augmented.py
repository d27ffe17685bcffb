"""The exact likelihood of a spatial model, with each unit's propensity sampled by NUTS.

Given all propensities, the errors are ``(I - lag W) y* - X b``, so their density needs no integral.
A propensity is written as its mean plus a deviate t that is truncated to the limits of its answer.
The sampler moves a standard normal u, and t is the quantile Phi(u) of the truncated standard
normal. With no lag and no skew the u are then exactly standard normal given the answers, and
otherwise nearly so.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hcm_pymc.arrays import Array
from hcm_pymc.core.spatial.process import Process
from hcm_pymc.core.spatial.series import MOST_LAG
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _truncated(limits: Array, u: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Map standard normals u to standard normals truncated to the (2, units) limits.

    Returns
    -------
    t : (units,) float
        The solution of ``Phi(t) = Phi(-u) Phi(lower) + Phi(u) Phi(upper)``.
    in_limits, in_u : (2, units) and (units,) float
        Its derivatives.
    log_mass, d_log_mass : (units,) and (2, units) float
        The log of ``Phi(upper) - Phi(lower)``, and its derivatives in the limits.
    """
    shares, below, above = log_ndtr([-u, u]), log_ndtr(limits), log_ndtr(-limits)
    # The logs of Phi(t) and Phi(-t). The smaller one, like the smaller tail below, is more precise.
    low, high = np.logaddexp(*(below + shares)), np.logaddexp(*(above + shares))
    t = np.where(low < high, 1, -1) * ndtri_exp(np.minimum(low, high))
    small, large = np.where(below[1] < above[0], below, above[::-1])
    log_mass = large + np.log(-np.expm1(small - large))
    d_log_mass = np.array([[-1], [1]]) * np.exp(-(limits**2) / 2 - _LOG_ROOT_TWO_PI - log_mass)
    return (
        t,
        np.exp(shares + (t**2 - limits**2) / 2),
        np.exp(log_mass + (t**2 - u**2) / 2),
        log_mass,
        d_log_mass,
    )


def _skew_normal(errors: Array, skew: float) -> tuple[float, Array, float]:
    """Give the log-density of (groups, size) errors, where each row shares one half normal.

    Its derivatives in the errors and in the skew follow it. It lacks the constant of a standard
    normal density.
    """
    (groups, size), sums, across = errors.shape, errors.sum(axis=1), 1 - skew**2
    # A row's covariance has the eigenvalue `along` in the direction of ones, and else `across`.
    along = across + size * skew**2
    root, d_along = math.sqrt(along * across), 2 * skew * (size - 1)
    z, squares = skew * sums / root, np.sum(errors**2)
    tail = log_ndtr(z)
    logdet = (size - 1) * math.log(across) + math.log(along)
    value = groups * (math.log(2) - logdet / 2) - squares / across / 2 + np.sum(z**2 / 2 + tail)
    d_z = z + np.exp(-(z**2) / 2 - _LOG_ROOT_TWO_PI - tail)
    d_skew = (
        groups * (skew * (size - 1) / across - d_along / along / 2) - squares * skew / across**2
    )
    d_skew += d_z @ (sums / root - z * (d_along / along / 2 - skew / across))
    return float(value), (d_z * skew / root)[:, None] - errors / across, float(d_skew)


class SpatialAugmented:
    """The log-density of the answers and the sampled u, less the standard normal one of u."""

    names = ("propensity",)

    def __init__(self, process: Process, answers: Array) -> None:
        self._process, self._sides = process, process.units.sides(answers)

    def with_gradient(self, parameters: Array, errors: Array) -> tuple[float, Array, Array]:
        """Return the log-density, and its gradients in the parameters and the (units, 1) u."""
        units, weights = self._process.units, self._process.space.weights
        lag, skew = units.lag_and_skew(parameters)
        if abs(lag) > MOST_LAG:
            return -np.inf, np.zeros(len(parameters)), np.zeros(errors.shape)
        moments, in_lag = self._process.series.at(lag)
        error_mean, offsets = HALF_NORMAL_MEAN * skew, self._process.offsets_at(parameters)
        added, shift = offsets.values if offsets else 0.0, error_mean * moments.total
        limits = units.limits(parameters, self._sides, moments, in_lag, added)
        t, in_limits, in_u, log_mass, d_log_mass = _truncated(limits.values - shift, errors[:, 0])
        lagged = 0 * t if weights is None else weights @ t
        groups = 1 if self._process.skew_form == "shared" else len(t)
        value, d_e, d_skew = _skew_normal((error_mean + t - lag * lagged).reshape(groups, -1), skew)

        # The chain rule, from the errors back to t, to the limits and to the parameters.
        d_e = d_e.ravel()
        d_t = t + d_e - (0.0 if weights is None else lag * (d_e @ weights))
        d_limits = d_t * in_limits + d_log_mass
        gradient, d_shift = np.tensordot(d_limits, limits.slopes), -d_limits.sum(axis=0)
        gradient[units.lag] += in_lag.logdet[0] - d_e @ lagged + error_mean * d_shift @ in_lag.total
        gradient[units.skew] += d_skew + HALF_NORMAL_MEAN * (d_e.sum() + d_shift @ moments.total)
        if offsets:
            gradient += offsets.pullback(d_shift)
        # The logs of the Jacobians from the errors to t and from t to u, less u's own log-density.
        value += moments.logdet[0] + log_mass.sum() + t @ t / 2
        return float(value), gradient[:-2], (d_t * in_u)[:, None]
