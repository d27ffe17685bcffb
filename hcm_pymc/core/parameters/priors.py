"""The log-density, the support and random draws of each family of `Prior`.

The families and their arguments are PyMC's. The densities are written in the scalar arithmetic of
`autodiff`, so that `transforms` can record them and a fit need not import PyMC. Draws use SciPy.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, log_ndtr

from hcm_pymc.core.parameters.autodiff import Scalar, log, maximum, softplus
from hcm_pymc.errors import SpecificationError
from hcm_pymc.spec.prior import Prior

_LOG_2 = math.log(2)


def _normal(x: Scalar, mu: float, sigma: float) -> Scalar:
    z = (x - mu) / sigma
    return -0.5 * z * z - math.log(sigma * math.sqrt(2 * math.pi))


def _student_t(x: Scalar, nu: float, mu: float, sigma: float) -> Scalar:
    z = (x - mu) / sigma
    return -(nu + 1) / 2 * log(1 + z * z / nu) - betaln(nu / 2, 0.5) - math.log(sigma * nu**0.5)


def _truncated_normal(x: Scalar, mu: float, sigma: float, lower: float, upper: float) -> Scalar:
    a, b = (lower - mu) / sigma, (upper - mu) / sigma
    # Reflect the interval into the left tail, where log_ndtr keeps its precision.
    a, b = (-b, -a) if a > 0 else (a, b)
    return _normal(x, mu, sigma) - log_ndtr(b) - math.log(-math.expm1(log_ndtr(a) - log_ndtr(b)))


def _gamma(x: Scalar, alpha: float, beta: float) -> Scalar:
    return (alpha - 1) * log(x) - beta * x + alpha * math.log(beta) - math.lgamma(alpha)


class _Family(NamedTuple):
    """A family of priors. Its functions take arguments in the order of `spec.prior.FAMILIES`.

    `log_density` takes the value first. `in_scipy` gives the name of the distribution in
    ``scipy.stats``, then its shapes, location and scale. `lower` and `upper` bound the support,
    unless the prior has arguments of those names.
    """

    log_density: Callable[..., Scalar]
    in_scipy: Callable[..., tuple[str, *tuple[float, ...]]]
    lower: float = -math.inf
    upper: float = math.inf


_FAMILIES = {
    "Normal": _Family(_normal, lambda mu, sigma: ("norm", mu, sigma)),
    "StudentT": _Family(_student_t, lambda nu, mu, sigma: ("t", nu, mu, sigma)),
    "Cauchy": _Family(lambda x, a, b: _student_t(x, 1, a, b), lambda a, b: ("cauchy", a, b)),
    "Laplace": _Family(
        lambda x, mu, b: -maximum(x - mu, mu - x) / b - math.log(2 * b),
        lambda mu, b: ("laplace", mu, b),
    ),
    "Logistic": _Family(
        lambda x, mu, s: -softplus((x - mu) / s) - softplus((mu - x) / s) - math.log(s),
        lambda mu, s: ("logistic", mu, s),
    ),
    "TruncatedNormal": _Family(
        _truncated_normal, lambda mu, s, a, b: ("truncnorm", (a - mu) / s, (b - mu) / s, mu, s)
    ),
    "HalfNormal": _Family(lambda x, s: _normal(x, 0, s) + _LOG_2, lambda s: ("halfnorm", 0, s), 0),
    "HalfStudentT": _Family(
        lambda x, nu, s: _student_t(x, nu, 0, s) + _LOG_2, lambda nu, s: ("t", nu, 0, s), 0
    ),
    "HalfCauchy": _Family(
        lambda x, b: _student_t(x, 1, 0, b) + _LOG_2, lambda b: ("halfcauchy", 0, b), 0
    ),
    "LogNormal": _Family(
        lambda x, mu, s: _normal(log(x), mu, s) - log(x),
        lambda mu, s: ("lognorm", s, 0, math.exp(mu)),
        0,
    ),
    "Exponential": _Family(lambda x, r: math.log(r) - r * x, lambda r: ("expon", 0, 1 / r), 0),
    "Gamma": _Family(_gamma, lambda a, b: ("gamma", a, 0, 1 / b), 0),
    "InverseGamma": _Family(
        lambda x, a, b: _gamma(1 / x, a, b) - 2 * log(x), lambda a, b: ("invgamma", a, 0, b), 0
    ),
    "Beta": _Family(
        lambda x, a, b: (a - 1) * log(x) + (b - 1) * log(1 - x) - betaln(a, b),
        lambda a, b: ("beta", a, b),
        0,
        1,
    ),
    "Uniform": _Family(lambda x, a, b: -math.log(b - a), lambda a, b: ("uniform", a, b - a)),
    "Flat": _Family(lambda x: 0.0, lambda: ("",)),
}


def log_density(prior: Prior, x: Scalar) -> Scalar:
    """Return the log-density of a prior at `x`, which must lie inside its support."""
    return _FAMILIES[prior.family].log_density(x, *prior.arguments.values())


def support(prior: Prior) -> tuple[float, float]:
    """Return the lower and the upper end of a prior's support, which may be infinite."""
    family = _FAMILIES[prior.family]
    return prior.arguments.get("lower", family.lower), prior.arguments.get("upper", family.upper)


def is_symmetric(prior: Prior) -> bool:
    """Tell whether a prior gives x and -x the same density."""
    lower, upper = support(prior)
    # The location is "mu", except in a Cauchy, where PyMC calls it "alpha".
    return lower == -upper and not prior.arguments.get("mu", prior.arguments.get("alpha", 0))


def draw(prior: Prior, lower: float, upper: float, rng: np.random.Generator) -> float:
    """Draw from a prior truncated to (`lower`, `upper`), by inverting its distribution function."""
    from scipy import stats  # slow to import, and only prior draws need it

    if prior.family == "Flat":
        raise SpecificationError("A Flat prior has no draws. Give the parameter a proper prior.")
    name, *arguments = _FAMILIES[prior.family].in_scipy(*prior.arguments.values())
    family = getattr(stats, name)
    low, high = family.cdf([max(lower, support(prior)[0]), upper], *arguments)
    return float(family.ppf(low + (high - low) * rng.random(), *arguments))
