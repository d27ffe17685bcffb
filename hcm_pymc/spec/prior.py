"""The prior of one parameter, as the name of a distribution and its arguments.

A `Prior` is plain data, so it can be saved with a fit and evaluated without importing PyMC.
`hcm_pymc.core.parameters` computes its density. A `PymcPrior` stands for a PyMC distribution.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from hcm_pymc.errors import SpecificationError, check_keywords, listing, show, suggest
from hcm_pymc.spec.records import described, set_fields
from hcm_pymc.spec.variables import Variable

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

    **arguments : float or Prior
        The arguments of the distribution, by those names. Each is one number, or a prior of its
        own. That makes it a hyperparameter: ``sigma`` in the prior of ``"mode_coef"`` is estimated
        as ``"mode_coef_sigma"``, and all the labels of that variable share it.

    Examples
    --------
    >>> Prior("Normal", mu=-1, sigma=0.5)
    Normal(mu=-1, sigma=0.5)
    >>> Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=1))
    Normal(mu=0, sigma=HalfNormal(sigma=1))
    """

    family: str
    arguments: Mapping[str, "float | Prior"]

    def __init__(self, family: str, **arguments: "float | Prior") -> None:
        if not isinstance(family, str) or family not in FAMILIES:
            raise SpecificationError(
                f"There is no prior called {show(family)}. {suggest(family, FAMILIES)}"
            )
        check_keywords(f"The prior {family}", arguments, FAMILIES[family])
        values = {**FAMILIES[family], **arguments}
        if absent := [name for name, value in values.items() if value is None]:
            raise SpecificationError(f"The prior {family} needs {listing(absent)}.")
        checked = {name: _checked(family, name, value) for name, value in values.items()}
        lower, upper = checked.get("lower"), checked.get("upper")
        if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
            raise SpecificationError(f"The prior {family} needs lower below upper.")
        set_fields(self, family=family, arguments=checked)

    def __repr__(self) -> str:
        return worded(self.family, self.arguments)


@dataclass(frozen=True, repr=False)
class PymcPrior:
    """A PyMC distribution in ``priors=``, and what is known of it without running it.

    Attributes
    ----------
    variable : Variable
        The support of the distribution. It is a scalar if each label has it separately.
    hyperparameters : tuple of Variable
        Its random arguments, each after those that it depends on.
    arguments : mapping
        Those of its location ``mu`` and scale ``sigma`` that are a number or a hyperparameter,
        which is given by its label. It is empty unless they are a location and a scale.
    is_symmetric : bool
        Whether the density stays the same when any one entry is reflected about the location, or
        about 0 if there is none.
    is_multivariate : bool
        Whether its entries depend on each other.
    densities : tuple of float
        The log-density at a few points, by which two distributions are told apart.
    source : object or None
        What computes the density: a `core.parameters.joint.PriorSource`. It is code, so a fit that
        was loaded without ``priors=`` has None.
    """

    variable: Variable
    hyperparameters: tuple[Variable, ...] = ()
    arguments: Mapping[str, float | str] = field(default_factory=dict)
    is_symmetric: bool = False
    is_multivariate: bool = False
    densities: tuple[float, ...] = ()
    source: object = field(default=None, compare=False)

    def __repr__(self) -> str:
        return self.variable.described


def worded(family: str, arguments: Mapping[str, object]) -> str:
    """Write a distribution as a call, with its numbers rounded."""
    parts = (f"{k}={x:.3g}" if isinstance(x, float) else f"{k}={x}" for k, x in arguments.items())
    return f"{family}({', '.join(parts)})"


def may_be_negative(family: str, argument: str) -> bool:
    """Tell whether an argument of a family is a location or a limit. All others are positive."""
    return argument in ("mu", "lower", "upper") or (family, argument) == ("Cauchy", "alpha")


def _checked(family: str, name: str, value: object) -> float | Prior:
    """Read an argument of a prior: a location must be finite, and any other also positive."""
    if isinstance(value, Prior):
        return value
    is_location = may_be_negative(family, name)
    may_be_infinite = family == "TruncatedNormal" and name in ("lower", "upper")
    number = float(value) if isinstance(value, Real) else math.nan
    finite = math.isfinite(number) or (may_be_infinite and math.isinf(number))
    if not finite or not (is_location or number > 0):
        kind = "finite" if is_location else "positive"
        other = "" if isinstance(value, Real) else " It may also be another hcm.Prior."
        if hasattr(value, "owner"):
            other += f" To nest a PyMC distribution, write the whole as pm.{family}.dist(...)."
        raise SpecificationError(
            f"{name} of the prior {family} must be one {kind} number, not {described(value)}."
            + other
        )
    return number
