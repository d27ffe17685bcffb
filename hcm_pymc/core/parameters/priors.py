"""The log-density, the support and random draws of each family of `Prior`.

The families and their arguments are PyMC's. The densities are written in the scalar arithmetic of
`autodiff`, so that `transforms` can record them and a fit need not import PyMC. Draws use SciPy.
An argument may be a recorded scalar too, which is how a hyperparameter enters.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from scipy.special import log_ndtr, ndtri_exp, stdtr, stdtrit

from hcm_pymc.core.parameters.autodiff import Scalar, exp, log, maximum, softplus, sqrt
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.parameters.joint import JointPrior
from hcm_pymc.core.parameters.special import log_beta, log_gamma, log_normal_mass
from hcm_pymc.core.parameters.support import Support
from hcm_pymc.errors import SpecificationError
from hcm_pymc.spec.prior import Prior, worded

_LOG_2 = math.log(2)


def _normal(x: Scalar, mu: Scalar, sigma: Scalar) -> Scalar:
    z = (x - mu) / sigma
    return -0.5 * z * z - log(sigma * math.sqrt(2 * math.pi))


def _student_t(x: Scalar, nu: Scalar, mu: Scalar, sigma: Scalar) -> Scalar:
    z = (x - mu) / sigma
    return -(nu + 1) / 2 * log(1 + z * z / nu) - log_beta(nu / 2, 0.5) - log(sigma * sqrt(nu))


def _truncated_normal(x: Scalar, mu: Scalar, sigma: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    a, b = (None if _is_infinite(limit) else (limit - mu) / sigma for limit in (lower, upper))
    return _normal(x, mu, sigma) - log_normal_mass(a, b)


def _is_infinite(x: Scalar) -> bool:
    return isinstance(x, float) and math.isinf(x)


def _gamma(x: Scalar, alpha: Scalar, beta: Scalar) -> Scalar:
    return (alpha - 1) * log(x) - beta * x + alpha * log(beta) - log_gamma(alpha)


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
        lambda x, mu, b: -maximum(x - mu, mu - x) / b - log(2 * b),
        lambda mu, b: ("laplace", mu, b),
    ),
    "Logistic": _Family(
        lambda x, mu, s: -softplus((x - mu) / s) - softplus((mu - x) / s) - log(s),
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
    "Exponential": _Family(lambda x, r: log(r) - r * x, lambda r: ("expon", 0, 1 / r), 0),
    "Gamma": _Family(_gamma, lambda a, b: ("gamma", a, 0, 1 / b), 0),
    "InverseGamma": _Family(
        lambda x, a, b: _gamma(1 / x, a, b) - 2 * log(x), lambda a, b: ("invgamma", a, 0, b), 0
    ),
    "Beta": _Family(
        lambda x, a, b: (a - 1) * log(x) + (b - 1) * log(1 - x) - log_beta(a, b),
        lambda a, b: ("beta", a, b),
        0,
        1,
    ),
    "Uniform": _Family(lambda x, a, b: -log(b - a), lambda a, b: ("uniform", a, b - a)),
    "Flat": _Family(lambda x: 0.0, lambda: ("",)),
}


# The arguments that are the location and the scale of a family. That of a LogNormal is its log.
_LOCATION_AND_SCALE = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "Logistic": ("mu", "s"),
    "LogNormal": ("mu", "sigma"),
    "HalfNormal": ("", "sigma"),
    "HalfStudentT": ("", "sigma"),
    "HalfCauchy": ("", "beta"),
}


@dataclass(frozen=True)
class AppliedPrior:
    """The analyst's prior of one parameter, in which hyperparameters appear by their labels.

    Two are equal if they give the same density to any value.

    Attributes
    ----------
    family : str
        A family of `Prior`. It is "Flat" for a PyMC distribution, whose density `joint` gives.
    arguments : mapping
        Each argument of the family, as a number or as the label of a hyperparameter.
    described : str
        How the table of parameters words it.
    location, scale : float or str
        The location and the scale, where it is known to have them, and else 0 and 1.
    is_mirrored : bool
        Whether the density is symmetric about the location.
    depends : tuple of str
        The labels of its hyperparameters.
    identity : tuple
        What tells one PyMC distribution, or one entry of it, from another.
    support, joint : Support and JointPrior, or None
        The support and the density of a PyMC distribution.
    """

    family: str
    arguments: Mapping[str, float | str]
    described: str = field(compare=False)
    location: float | str = 0.0
    scale: float | str = 1.0
    is_mirrored: bool = False
    depends: tuple[str, ...] = ()
    identity: tuple[object, ...] = ()
    support: Support | None = field(default=None, compare=False)
    joint: JointPrior | None = field(default=None, compare=False)

    @classmethod
    def of(cls, family: str, arguments: Mapping[str, float | str]) -> "AppliedPrior":
        """Make a prior of one of the families."""
        location, scale = _LOCATION_AND_SCALE.get(family, ("mu", ""))
        lower, upper = _ends(family, arguments)
        is_mirrored = not isinstance(upper, str) and lower == -upper
        if arguments.get("mu") and not _is_infinite(upper):  # the limits are not about the location
            is_mirrored = False
        return cls(
            family,
            arguments,
            worded(family, arguments),
            arguments.get(location, 0.0),
            arguments.get(scale, 1.0),
            is_mirrored,
            tuple(x for x in arguments.values() if isinstance(x, str)),
        )

    def __str__(self) -> str:
        return self.described

    @property
    def is_nested(self) -> bool:
        """Whether it has hyperparameters."""
        return bool(self.depends)

    def given(self, values: Values) -> dict[str, Scalar]:
        """Give the arguments of the family, at the values of the hyperparameters."""
        return {name: _value(x, values) for name, x in self.arguments.items()}

    def limits(self, label: str, values: Values) -> tuple[Scalar, Scalar]:
        """Give the lower and the upper end of the support of a label. None is no end."""
        if self.support:
            return self.support.limits(label, values)
        lower, upper = _ends(self.family, self.given(values))
        return None if _is_infinite(lower) else lower, None if _is_infinite(upper) else upper

    def standardised(self, values: Values, is_bounded: bool) -> tuple[Scalar, Scalar] | None:
        """Give `Bounds.standardised` of a parameter that has no bound, or only a lower one.

        It is None unless the scale is a hyperparameter, and the location of a bounded one is 0.
        """
        if not isinstance(self.scale, str):
            return None
        location, scale = _value(self.location, values), values[self.scale]
        if not is_bounded or self.family == "LogNormal":
            return location, scale
        return None if self.location else (log(scale), 1.0)


def _value(x: float | str, values: Values) -> Scalar:
    return values[x] if isinstance(x, str) else x


def _ends(family: str, arguments: Mapping[str, Scalar]) -> tuple[Scalar, Scalar]:
    """Give the lower and the upper end of a family's support, which may be infinite."""
    lower, upper = float(_FAMILIES[family].lower), float(_FAMILIES[family].upper)
    return arguments.get("lower", lower), arguments.get("upper", upper)


def support(prior: Prior | AppliedPrior) -> tuple[Scalar, Scalar]:
    """Return the ends of the support of a prior without hyperparameters. They may be infinite."""
    return _ends(prior.family, prior.arguments)


def log_density(family: str, arguments: Mapping[str, Scalar], x: Scalar) -> Scalar:
    """Return the log-density of a family at `x`, which must lie inside its support."""
    return _FAMILIES[family].log_density(x, *arguments.values())


def is_symmetric(prior: AppliedPrior, flipped: Collection[str] = ()) -> bool:
    """Tell whether a prior gives x and -x the same density, if the labels `flipped` change sign."""
    return prior.is_mirrored and (prior.location in flipped or not prior.location)


def quantile(
    family: str,
    arguments: Mapping[str, Scalar],
    probability: float,
    lower: float = -math.inf,
    upper: float = math.inf,
) -> float:
    """Give a quantile of a family, truncated to (`lower`, `upper`)."""
    if family == "Normal":  # the usual prior, for which scipy.stats takes a hundred times longer
        mu, sigma = arguments.values()
        if lower > mu:  # mirror the interval into the left tail, where its mass keeps its precision
            return -quantile(family, {"mu": -mu, "sigma": sigma}, 1 - probability, -upper, -lower)
        low, high = log_ndtr((lower - mu) / sigma), log_ndtr((upper - mu) / sigma)
        share = probability + (1 - probability) * exp(low - high)
        return float(mu + sigma * ndtri_exp(high + log(share)))
    if family == "StudentT":  # likewise
        nu, mu, sigma = arguments.values()
        if lower > mu:
            return -quantile(family, {**arguments, "mu": -mu}, 1 - probability, -upper, -lower)
        low, high = stdtr(nu, (lower - mu) / sigma), stdtr(nu, (upper - mu) / sigma)
        return float(mu + sigma * stdtrit(nu, low + (high - low) * probability))
    if family == "Flat" and math.isfinite(upper - lower):
        return lower + (upper - lower) * probability
    from scipy import stats  # slow to import, and a fit seldom needs it

    if family == "Flat":
        raise SpecificationError("A Flat prior has no draws. Give the parameter a proper prior.")
    name, *shapes = _FAMILIES[family].in_scipy(*arguments.values())
    distribution = getattr(stats, name)
    low, high = distribution.cdf([max(lower, _ends(family, arguments)[0]), upper], *shapes)
    return float(distribution.ppf(low + (high - low) * probability, *shapes))
