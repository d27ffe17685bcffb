"""A prior, as data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from hcm_pymc.errors import SpecificationError, check_keywords, listing, show, suggest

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
    """The prior of a parameter, in the units of the data.

    Parameters
    ----------
    family : str
        The name of a PyMC distribution: one of `FAMILIES`.
    **arguments : float
        Its arguments, under PyMC's names.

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
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "arguments", checked)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value:.3g}" for name, value in self.arguments.items())
        return f"{self.family}({arguments})"


def _checked(family: str, name: str, value: object) -> float:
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
