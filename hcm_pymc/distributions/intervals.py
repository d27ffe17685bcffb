"""Answers that put one propensity, eta plus an error, in an interval: levels and censored numbers.

PyMC has these models too. Those here compute only the observed level's probability, in logs, so
they are quicker, stay finite in the tails, and run under any version of JAX.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.distributions.base import Distribution, Parameters
from hcm_pymc.distributions.observed import ObservedValues
from hcm_pymc.distributions.tails import (
    FAR,
    log_normal_cdf,
    log_normal_density,
    log_normal_interval,
    picked,
    softplus,
)
from hcm_pymc.errors import SpecificationError
from hcm_pymc.ops.mvncd import as_float


def limits_of_level(
    level: TensorVariable, eta: TensorLike, cutpoints: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Give the cut points on either side of a level, less `eta`. The outermost are `FAR` away."""
    lower = pt.switch(level > 0, picked(cutpoints, level - 1) - eta, -FAR)
    return lower, pt.switch(level < cutpoints.shape[-1], picked(cutpoints, level) - eta, FAR)


def level_of(propensity: TensorVariable, cutpoints: TensorVariable) -> TensorVariable:
    """Count the cut points below a propensity."""
    return (propensity[..., None] > cutpoints).sum(axis=-1)


def _checked(cutpoints: TensorLike) -> TensorVariable:
    """Give the cut points as a tensor, and refuse a single number."""
    if (cutpoints := as_float(cutpoints)).ndim == 0:
        raise SpecificationError("cutpoints must be a vector, or have a row for each answer.")
    return cutpoints


def _is_level(value: TensorVariable, cutpoints: TensorVariable) -> TensorVariable:
    """Tell whether a value is a level, and the cut points increase."""
    ordered = (cutpoints[..., 1:] >= cutpoints[..., :-1]).all(axis=-1)
    return ordered & (value >= 0) & (value <= cutpoints.shape[-1])


class OrderedProbit(Distribution):
    """An ordinal answer: the number of cut points below a propensity that is N(eta, sigma**2).

    Parameters
    ----------
    eta : (...)
        The mean of the propensity.
    cutpoints : (..., K)
        Increasing cut points. The answers run from 0 to K.
    sigma : (...), optional
        The sd of the propensity; by default 1.

    Examples
    --------
    >>> print(np.exp(pm.logp(OrderedProbit.dist(eta=0, cutpoints=[-1, 1]), 1).eval()).round(4))
    0.6827
    """

    signature = "(),(k),()->()"

    @staticmethod
    def parameters(eta: TensorLike, cutpoints: TensorLike, sigma: TensorLike = 1.0) -> Parameters:
        """Check the arguments."""
        return (as_float(eta), _checked(cutpoints), as_float(sigma)), {}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse an answer that is no level."""
        observed.check_cutpoints(cutpoints=tensors[1])

    @staticmethod
    def logp(
        value: TensorVariable, eta: TensorVariable, cutpoints: TensorVariable, sigma: TensorVariable
    ) -> TensorVariable:
        """Return the log-probability of the interval between the level's cut points."""
        logp = log_normal_interval(*(x / sigma for x in limits_of_level(value, eta, cutpoints)))
        return pt.switch(_is_level(value, cutpoints) & (sigma > 0), logp, -np.inf)

    @staticmethod
    def random(
        eta: TensorVariable, cutpoints: TensorVariable, sigma: TensorVariable, size: TensorVariable
    ) -> TensorVariable:
        """Draw a propensity, and find its level."""
        mean = eta + pt.zeros_like(cutpoints[..., 0])
        return level_of(pm.Normal.dist(mean, sigma, size=size), cutpoints)

    @staticmethod
    def typical(
        eta: TensorVariable, cutpoints: TensorVariable, sigma: TensorVariable
    ) -> TensorVariable:
        """Return the level of the mean propensity."""
        return level_of(eta, cutpoints)


class OrderedLogit(Distribution):
    """An ordinal answer: the number of cut points below eta plus a standard logistic error.

    Parameters
    ----------
    eta : (...)
        The mean of the propensity.
    cutpoints : (..., K)
        Increasing cut points. The answers run from 0 to K.

    Examples
    --------
    >>> print(np.exp(pm.logp(OrderedLogit.dist(eta=0, cutpoints=[-1, 1]), 1).eval()).round(4))
    0.4621
    """

    signature = "(),(k)->()"

    @staticmethod
    def parameters(eta: TensorLike, cutpoints: TensorLike) -> Parameters:
        """Check the arguments."""
        return (as_float(eta), _checked(cutpoints)), {}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse an answer that is no level."""
        observed.check_cutpoints(cutpoints=tensors[1])

    @staticmethod
    def logp(
        value: TensorVariable, eta: TensorVariable, cutpoints: TensorVariable
    ) -> TensorVariable:
        """Return the log of F(b) - F(a), which is F(b) F(-a) (1 - exp(a - b)) for the logistic."""
        lower, upper = limits_of_level(value, eta, cutpoints)
        logp = pt.log1mexp(lower - upper) - softplus(-upper) - softplus(lower)
        return pt.switch(_is_level(value, cutpoints), logp, -np.inf)

    @staticmethod
    def random(
        eta: TensorVariable, cutpoints: TensorVariable, size: TensorVariable
    ) -> TensorVariable:
        """Draw a propensity, and find its level."""
        mean = eta + pt.zeros_like(cutpoints[..., 0])
        return level_of(pm.Logistic.dist(mean, 1.0, size=size), cutpoints)

    @staticmethod
    def typical(eta: TensorVariable, cutpoints: TensorVariable) -> TensorVariable:
        """Return the level of the mean propensity."""
        return level_of(eta, cutpoints)


class CensoredNormal(Distribution):
    """The Tobit model: a number that is N(mu, sigma**2), and then clipped to its limits.

    A value between the limits has the normal density, and one at a limit has the probability of
    the tail beyond it.

    Parameters
    ----------
    mu, sigma : (...)
        The mean and the sd before clipping.
    lower, upper : (...), optional
        The limits; by default infinite.

    Examples
    --------
    >>> print(np.exp(pm.logp(CensoredNormal.dist(mu=0, sigma=2, lower=0), 0).eval()).round(6))
    0.5
    """

    signature, dtype = "(),(),(),()->()", "float64"

    @staticmethod
    def parameters(
        mu: TensorLike, sigma: TensorLike, lower: TensorLike = -np.inf, upper: TensorLike = np.inf
    ) -> Parameters:
        """Give the arguments as tensors."""
        return tuple(map(as_float, (mu, sigma, lower, upper))), {}

    @staticmethod
    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return the log of the density, or of a tail's probability."""
        mu, sigma, lower, upper = parameters
        z, at_lower = (value - mu) / sigma, pt.eq(value, lower)
        tail = log_normal_cdf(pt.switch(at_lower, z, -z))
        logp = pt.switch(
            at_lower | pt.eq(value, upper), tail, log_normal_density(z) - pt.log(sigma)
        )
        return pt.switch((value >= lower) & (value <= upper) & (sigma > 0), logp, -np.inf)

    @staticmethod
    def random(*arguments: TensorVariable) -> TensorVariable:
        """Draw a normal number, and clip it."""
        mu, sigma, lower, upper, size = arguments
        mean = pt.broadcast_arrays(mu, lower, upper)[0]
        return pt.clip(pm.Normal.dist(mean, sigma, size=size), lower, upper)

    @staticmethod
    def typical(*parameters: TensorVariable) -> TensorVariable:
        """Return the clipped mean."""
        mu, _, lower, upper = parameters
        return pt.clip(mu, lower, upper)
