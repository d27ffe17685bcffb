"""The count of Bhat's (2015) GHDM: an ordered probit with a cut point for every count.

Cut point k is the normal quantile of a Poisson or negative binomial distribution function at k. A
normal propensity can then carry latents, and correlate with those of other outcomes.
"""

import math

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.distributions.base import Distribution, Parameters
from hcm_pymc.distributions.observed import ObservedValues
from hcm_pymc.distributions.tails import (
    FAR,
    LOG_ZERO,
    log_normal_interval,
    log_sum_exp,
    normal_quantile,
    softplus,
)
from hcm_pymc.ops.mvncd import as_float

# An upper tail below this is summed, since 1 less the distribution function would be imprecise.
# The sum has at least `_TAIL_TERMS` terms, and continues as a geometric series.
_SMALL_TAIL, _TAIL_TERMS = 1e-7, 40
# A draw is found by halving an interval this many times, and its mean is kept far inside that.
_HALVINGS, _LARGEST_MEAN = 40, 1e7


class OrderedCount(Distribution):
    """A count that is k when cut[k - 1] < propensity < cut[k], for a N(eta, sigma**2) propensity.

    With F the distribution function of a plain count, ``cut[k] = Phi^-1(F(k))``. So with the
    default `eta` and `sigma`, the count has that plain distribution. The density takes time in
    proportion to the largest value.

    Parameters
    ----------
    mu : (...)
        The mean of the plain count.
    dispersion : (...), optional
        Its variance is ``mu + dispersion * mu**2``. By default it is Poisson.
    eta, sigma : (...), optional
        The mean and the sd of the propensity; by default 0 and 1.

    Examples
    --------
    >>> print(pm.logp(OrderedCount.dist(mu=2.0), 0).eval().round(6))
    -2.0
    """

    signature = "(),(),(),()->()"

    @staticmethod
    def parameters(
        mu: TensorLike,
        dispersion: TensorLike | None = None,
        eta: TensorLike = 0.0,
        sigma: TensorLike = 1.0,
    ) -> Parameters:
        """Give the arguments as tensors, with a dispersion of 0 for the Poisson."""
        given = mu, 0.0 if dispersion is None else dispersion, eta, sigma
        return tuple(map(as_float, given)), {"is_poisson": dispersion is None}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse a negative count."""
        observed.check_levels(np.inf)

    @staticmethod
    def logp(
        value: TensorVariable, *parameters: TensorVariable, is_poisson: bool
    ) -> TensorVariable:
        """Return the log-probability of the interval between the count's cut points."""
        mu, dispersion, eta, sigma = parameters
        counts = pt.arange(pt.maximum(value.max(), 0) + _TAIL_TERMS)
        logs = _log_masses(counts, mu[..., None], None if is_poisson else dispersion[..., None])
        lower = pt.switch(value > 0, (_cut(pt.maximum(value - 1, 0), logs) - eta) / sigma, -FAR)
        logp = log_normal_interval(lower, (_cut(pt.maximum(value, 0), logs) - eta) / sigma)
        return pt.switch((value >= 0) & (mu > 0) & (dispersion >= 0) & (sigma > 0), logp, -np.inf)

    @staticmethod
    def random(*arguments: TensorVariable, is_poisson: bool) -> TensorVariable:
        """Draw a propensity, and find the smallest count whose cut point is above it."""
        mu, dispersion, eta, sigma, size = arguments
        propensity = pm.Normal.dist(eta + pt.zeros_like(mu + dispersion), sigma, size=size)
        share = pt.minimum(0.5 * pt.erfc(-propensity / math.sqrt(2)), 1 - 1e-12)

        def halved(step: TensorVariable, below: TensorVariable, *given: TensorVariable) -> object:
            # `below` counts the values from 0 whose distribution function is known to be too low.
            (share, mean, dispersion), more = given, below + step
            cdf = (
                pt.gammaincc(more, mean)
                if is_poisson
                else pt.betainc(1 / dispersion, more, 1 / (1 + dispersion * mean))
            )
            return pt.switch(cdf < share, more, below)

        steps = pt.as_tensor(2.0 ** np.arange(_HALVINGS)[::-1])
        given = [share, pt.minimum(mu, _LARGEST_MEAN), dispersion]
        return pytensor.scan(halved, steps, pt.zeros_like(share), given, return_updates=False)[-1]

    @staticmethod
    def typical(*parameters: TensorVariable, is_poisson: bool) -> TensorVariable:
        """Return the mean of the plain count, rounded down."""
        return pt.floor(parameters[0])


def cut_points(
    counts: TensorLike, mu: TensorVariable, dispersion: TensorVariable | None
) -> TensorVariable:
    """Give the cut point above each count. Without a dispersion, it is that of the Poisson."""
    counts = pt.as_tensor(counts)
    every = pt.arange(counts.max() + _TAIL_TERMS)
    shape = None if dispersion is None else dispersion[..., None]
    return _cut(counts, _log_masses(every, mu[..., None], shape))


def _log_masses(
    counts: TensorVariable, mu: TensorVariable, dispersion: TensorVariable | None
) -> TensorVariable:
    """Give the Poisson or negative binomial log-probabilities of some counts."""
    log_factorials = pt.gammaln(counts + 1.0)
    if dispersion is None:
        return counts * pt.log(mu) - mu - log_factorials
    shape, odds = 1 / dispersion, dispersion * mu
    ways = pt.gammaln(counts + shape) - pt.gammaln(shape) - log_factorials
    return ways + counts * pt.log(odds) - (counts + shape) * pt.log1p(odds)


def _cut(count: TensorVariable, logs: TensorVariable) -> TensorVariable:
    """Give the cut point above a count, from the log-probabilities of 0, 1, 2 and so on."""
    is_above = pt.arange(logs.shape[-1]) > count[..., None]
    below = pt.minimum(log_sum_exp(pt.switch(is_above, LOG_ZERO, logs)), -_SMALL_TAIL / 2)
    log_ratio = pt.minimum(logs[..., -1] - logs[..., -2], -_SMALL_TAIL)
    summed = log_sum_exp(pt.switch(is_above, logs, LOG_ZERO))
    summed += softplus(logs[..., -1] + log_ratio - pt.log1mexp(log_ratio) - summed)
    return normal_quantile(below, pt.switch(below > -_SMALL_TAIL, summed, pt.log1mexp(below)))
