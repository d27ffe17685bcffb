"""The prior of one parameter, as the name of a distribution and its arguments.

A `Prior` is plain data, so it can be saved with a fit and evaluated without importing PyMC.
`hcm_pymc.core.parameters` computes its density.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from hcm_pymc.errors import SpecificationError, check_keywords, listing, show, suggest
from hcm_pymc.spec.records import set_fields

# PyMC's names, arguments and defaults. None marks an argument that must be given.
FAMILIES: dict[str, dict[str, float | None]] = {
    "Normal": {"mu": 0, "sigma": 1},
    "StudentT": {"nu": None, "mu": 0, "sigma": 1},
    "Cauchy": {"alpha": None, "beta": None},
    "Laplace": {"mu": None, "b": None},
    "Logistic": {"mu": 0, "s": 1},
    "TruncatedNormal": {"mu": 0, "sigma": 1, "lower": -math.inf, "upper": math.inf},
    "HalfNormal": {"sigma": 1},
    "HalfStudentT": {"nu": None, "sigma": 1},
    "HalfCauchy": {"beta": None},
    "LogNormal": {"mu": 0, "sigma": 1},
    "Exponential": {"lam": 1},
    "Gamma": {"alpha": None, "beta": None},
    "InverseGamma": {"alpha": None, "beta": 1},
    "Beta": {"alpha": None, "beta": None},
    "Uniform": {"lower": 0, "upper": 1},
    "Flat": {},
}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """The prior of a parameter, in the units of the data, for ``priors=`` of a model.

    Parameters
    ----------
    family : str
        The name of one of these PyMC distributions, which are shown with their arguments::

            Normal(mu=0, sigma=1)           HalfNormal(sigma=1)
            StudentT(nu, mu=0, sigma=1)     HalfStudentT(nu, sigma=1)
            Cauchy(alpha, beta)             HalfCauchy(beta)
            Laplace(mu, b)                  LogNormal(mu=0, sigma=1)
            Logistic(mu=0, s=1)             Exponential(lam=1)
            Uniform(lower=0, upper=1)       Gamma(alpha, beta)
            Beta(alpha, beta)               InverseGamma(alpha, beta=1)
            Flat()                          TruncatedNormal(mu=0, sigma=1, lower=-inf, upper=inf)

    **arguments : float
        The arguments of the distribution, by those names. Each is one number.

    Examples
    --------
    >>> Prior("Normal", mu=-1, sigma=0.5)
    Normal(mu=-1, sigma=0.5)
    """

    family: str
    arguments: Mapping[str, float]

    def __init__(self, family: str, **arguments: float) -> None:
        if not isinstance(family, str) or family not in FAMILIES:
            raise SpecificationError(
                f"There is no prior called {show(family)}. {suggest(family, FAMILIES)}"
            )
        check_keywords(f"The prior {family}", arguments, FAMILIES[family])
        values = {**FAMILIES[family], **arguments}
        if absent := [name for name, value in values.items() if value is None]:
            raise SpecificationError(f"The prior {family} needs {listing(absent)}.")
        checked = {name: _checked(family, name, value) for name, value in values.items()}
        if checked.get("lower", -math.inf) >= checked.get("upper", math.inf):
            raise SpecificationError(f"The prior {family} needs lower below upper.")
        set_fields(self, family=family, arguments=checked)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value:.3g}" for name, value in self.arguments.items())
        return f"{self.family}({arguments})"


def _checked(family: str, name: str, value: object) -> float:
    """Read an argument of a prior: a location must be finite, and any other also positive."""
    is_location = name in ("mu", "lower", "upper") or (family, name) == ("Cauchy", "alpha")
    may_be_infinite = family == "TruncatedNormal" and name in ("lower", "upper")
    number = float(value) if isinstance(value, Real) else math.nan
    finite = math.isfinite(number) or (may_be_infinite and math.isinf(number))
    if not finite or not (is_location or number > 0):
        kind = "finite" if is_location else "positive"
        raise SpecificationError(
            f"{name} of the prior {family} must be one {kind} number, not {value!r}."
        )
    return number
