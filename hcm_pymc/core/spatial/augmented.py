"""The exact likelihood of a spatial model, with each unit's propensity sampled.

A propensity is its mean plus a normal deviate, truncated to the limits of its answer and drawn by
the quantile of a standard normal error. With no lag and no skew those errors are then exactly
standard normal given the answers, and otherwise nearly so.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hcm_pymc.arrays import Array
from hcm_pymc.core.spatial.process import Process
from hcm_pymc.core.spatial.series import MOST_LAG
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN

_LOG_ROOT = math.log(2 * math.pi) / 2


def _truncated(limits: Array, u: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Give the deviate, its slopes in the limits and in u, and the log mass with its slopes."""
    shares, below, above = log_ndtr([-u, u]), log_ndtr(limits), log_ndtr(-limits)
    low, high = np.logaddexp(*(below + shares)), np.logaddexp(*(above + shares))
    t = np.where(low < high, 1, -1) * ndtri_exp(np.minimum(low, high))
    small, large = np.where(below[1] < above[0], below, above[::-1])
    mass = large + np.log(-np.expm1(small - large))
    d_mass = np.array([[-1], [1]]) * np.exp(-(limits**2) / 2 - _LOG_ROOT - mass)
    return (
        t,
        np.exp(shares + (t**2 - limits**2) / 2),
        np.exp(mass + (t**2 - u**2) / 2),
        mass,
        d_mass,
    )


def _skew_normal(errors: Array, skew: float) -> tuple[float, Array, float]:
    """Give the log-density of rows of errors that each share one half normal, and its slopes.

    It lacks the constant of a standard normal density.
    """
    (groups, size), sums, rest = errors.shape, errors.sum(axis=1), 1 - skew**2
    whole = rest + size * skew**2
    root, d_whole = math.sqrt(whole * rest), 2 * skew * (size - 1)
    z, squares = skew * sums / root, np.sum(errors**2)
    tail = log_ndtr(z)
    logdet = (size - 1) * math.log(rest) + math.log(whole)
    value = groups * (math.log(2) - logdet / 2) - squares / rest / 2 + np.sum(z**2 / 2 + tail)
    d_z = z + np.exp(-(z**2) / 2 - _LOG_ROOT - tail)
    d_skew = groups * (skew * (size - 1) / rest - d_whole / whole / 2) - squares * skew / rest**2
    d_skew += d_z @ (sums / root - z * (d_whole / whole / 2 - skew / rest))
    return float(value), (d_z * skew / root)[:, None] - errors / rest, float(d_skew)


class SpatialAugmented:
    """The log-density of the answers and the (units, 1) errors, less that of the errors alone."""

    names = ("propensity",)

    def __init__(self, process: Process, answers: Array) -> None:
        self._process, self._sides = process, process.units.sides(answers)

    def with_gradient(self, parameters: Array, errors: Array) -> tuple[float, Array, Array]:
        """Return it, and its gradient in both arguments."""
        units, weights = self._process.units, self._process.space.weights
        lag, skew = units.spatial(parameters)
        if abs(lag) > MOST_LAG:
            return -np.inf, np.zeros(len(parameters)), np.zeros(errors.shape)
        moments, in_lag = self._process.series.at(lag)
        limits, centre = (
            units.limits(parameters, self._sides, moments, in_lag),
            HALF_NORMAL_MEAN * skew,
        )
        t, in_limits, in_u, mass, d_mass = _truncated(
            limits.values - centre * moments.total, errors[:, 0]
        )
        lagged = 0 * t if weights is None else weights @ t
        groups = 1 if self._process.form == "shared" else len(t)
        value, d_e, d_skew = _skew_normal((centre + t - lag * lagged).reshape(groups, -1), skew)

        d_e = d_e.ravel()
        d_t = t + d_e - (0.0 if weights is None else lag * (d_e @ weights))
        d_limits = d_t * in_limits + d_mass
        gradient, d_shift = np.tensordot(d_limits, limits.slopes), -d_limits.sum(axis=0)
        gradient[units.lag] += in_lag.logdet[0] - d_e @ lagged + centre * d_shift @ in_lag.total
        gradient[units.skew] += d_skew + HALF_NORMAL_MEAN * (d_e.sum() + d_shift @ moments.total)
        value += moments.logdet[0] + mass.sum() + t @ t / 2
        return float(value), gradient[:-2], (d_t * in_u)[:, None]
