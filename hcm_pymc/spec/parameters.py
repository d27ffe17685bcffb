"""Check ``parameters=`` and ``bounds=``, and find where each parameter of a formula starts."""

import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.spec.prior import Prior, PymcPrior
from hcm_pymc.spec.records import as_tuple, described

# A lower and an upper bound. None is no bound.
Interval: TypeAlias = tuple[float | None, float | None]

# The centre of each family of priors: its median, or its mean where that is simpler.
_CENTRES: dict[str, Callable[..., float]] = {
    "Cauchy": lambda alpha, beta: alpha,
    "TruncatedNormal": lambda mu, sigma, lower, upper: moved_inside(mu, (lower, upper), sigma),
    "HalfNormal": lambda sigma: 0.6745 * sigma,
    "HalfStudentT": lambda nu, sigma: 0.75 * sigma,
    "HalfCauchy": lambda beta: beta,
    "LogNormal": lambda mu, sigma: math.exp(mu),
    "Exponential": lambda lam: math.log(2) / lam,
    "Gamma": lambda alpha, beta: alpha / beta,
    "InverseGamma": lambda alpha, beta: beta / alpha,
    "Beta": lambda alpha, beta: alpha / (alpha + beta),
    "Uniform": lambda lower, upper: (lower + upper) / 2,
}


def read_parameters(given: object) -> dict[str, float | Prior | PymcPrior]:
    """Check ``parameters=``, whose values are starting numbers or priors."""
    if given is not None and not hasattr(given, "items"):
        raise SpecificationError(
            'parameters= takes a dict of starting values or priors by name, like {"power": 1.0}, '
            f"not {described(given)}."
        )
    found: dict[str, float | Prior | PymcPrior] = {}
    for name, value in () if given is None else given.items():
        is_word = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_word or name == "Intercept":
            raise SpecificationError(
                f"parameters= has the key {show(name)}, which a formula could not name. Use a word "
                'of letters, digits and underscores, other than "Intercept" or a keyword of '
                'Python such as "lambda". To start a coefficient, use fit(starts={label: value}).'
            )
        if isinstance(value, PymcPrior) and value.variable.axes:
            raise SpecificationError(
                f"parameters[{show(name)}] has the shape {value.variable.shape}, but a parameter "
                "is one number. Give a scalar distribution."
            )
        if isinstance(value, Prior | PymcPrior):
            found[name] = value
        elif isinstance(value, Real) and math.isfinite(value):
            found[name] = float(value)
        else:
            raise SpecificationError(
                f"parameters[{show(name)}] is {described(value)}, but must be one finite starting "
                'value, or a prior such as hcm.Prior("Normal", mu=0, sigma=1). Limits go in '
                "bounds=."
            )
    return found


def read_bounds(given: object) -> dict[str, Interval]:
    """Check ``bounds=``. An infinite bound becomes None."""
    if given is not None and not hasattr(given, "items"):
        raise SpecificationError(
            'bounds= takes a dict of (lower, upper) by label, like {"power": (0, None)}, not '
            f"{described(given)}."
        )
    found: dict[str, Interval] = {}
    for label, pair in () if given is None else given.items():
        ends = () if isinstance(pair, set | Mapping) else as_tuple(pair)
        if len(ends) != 2 or not all(x is None or (isinstance(x, Real) and x == x) for x in ends):
            raise SpecificationError(
                f"bounds[{show(label)}] is {described(pair)}, but must be a pair (lower, upper) of "
                "numbers, with None for no bound."
            )
        lower, upper = ends_of(ends)
        if lower >= upper:
            remedy = "To hold it there, use fixed=." if lower == upper else "Write (lower, upper)."
            raise SpecificationError(
                f"bounds[{show(label)}] has the lower bound {lower:g}, which is not below the "
                f"upper bound {upper:g}. {remedy}"
            )
        found[label] = interval(lower, upper)
    return found


def ends_of(bounds: Sequence[float | None]) -> tuple[float, float]:
    """Give a lower and an upper bound as numbers, which are infinite where there is none."""
    lower, upper = bounds
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def interval(lower: float, upper: float) -> Interval:
    """Write two ends as bounds, with None for an infinite one."""
    return None if lower == -math.inf else lower, None if upper == math.inf else upper


def check_within(argument: str, label: str, value: float, bounds: Interval) -> None:
    """Refuse a value that lies outside the analyst's bounds. One on a bound is within them."""
    lower, upper = ends_of(bounds)
    if not lower <= value <= upper:
        side = f"at least {lower:g}" if value < lower else f"at most {upper:g}"
        raise SpecificationError(
            f"{argument} gives {show(label)} as {value:g}, but bounds= says that it is {side}. "
            "Change one of them."
        )


def moved_inside(value: float, bounds: Interval, step: float) -> float:
    """Move a value that is on or beyond a bound to a `step` inside it, or else to the middle."""
    lower, upper = ends_of(bounds)
    step = min(step, (upper - lower) / 2)
    return lower + step if value <= lower else upper - step if value >= upper else value


def centre(prior: Prior | PymcPrior) -> float:
    """Give a typical value of a prior, with any hyperparameters at their own centres."""
    if isinstance(prior, PymcPrior):
        return prior.variable.start[0]
    arguments = {k: centre(x) if isinstance(x, Prior) else x for k, x in prior.arguments.items()}
    rule = _CENTRES.get(prior.family)
    return float(rule(**arguments) if rule else arguments.get("mu", 0.0))
