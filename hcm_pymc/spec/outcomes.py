"""The outcomes that one formula explains: ordinal, binary, continuous, censored and count.

Each can be an indicator of latent variables or a main outcome of a model. Its index is the sum of
the formula's terms times their coefficients. A record checks its own arguments, and says which
answers are possible. Its likelihood is in `hcm_pymc.core.outcomes`. The two with ordered levels are
defined in `ordered`.
"""

import dataclasses
from dataclasses import dataclass
from numbers import Real

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.errors import (
    SpecificationError,
    check_option,
    show,
)
from hcm_pymc.spec.ordered import Binary, Levelled, Ordinal
from hcm_pymc.spec.outcome_base import Outcome, SingleIndex
from hcm_pymc.spec.records import described, set_fields

__all__ = [
    "Binary",
    "Censored",
    "Continuous",
    "Count",
    "Levelled",
    "Ordinal",
    "Outcome",
    "ProbitCount",
    "Score",
    "SingleIndex",
]


@dataclass(frozen=True)
class Continuous(SingleIndex):
    """A number, in a linear regression: y = constant + index + a normal error of estimated sd.

    Parameters
    ----------
    response : str or list of str
        The column of answers. A list gives one outcome for each column, with its own parameters.
    formula : str, optional
        The terms of the index, in columns and latents, such as ``"age + green"``. A constant is
        always added.
    missing : list or dict, optional
        The codes or labels that mean no answer, beside NaN, or response column -> a list of its
        own. The person's other answers still count.
    random : dict, optional
        Term -> the distribution of its coefficient over persons: a name such as "normal", or a
        `Taste`. ``{"Intercept": "normal"}`` is a person's effect in a panel.
    correlated : bool, default False
        Whether the random coefficients correlate with each other.
    name : str, optional
        The outcome's name, which starts the labels of its parameters. By default, the response.
    table : str, optional
        If the data are a dict of tables and several have the response, the key of the one to read.

    Examples
    --------
    >>> scores = Continuous(["x1", "x2", "x3"], "visual")
    """

    @property
    def has_normal_error(self) -> bool:
        """The error is always normal."""
        return True

    def impossible(self, values: Array) -> tuple[Flags, str]:
        """Flag nothing, since every finite number is possible."""
        return np.zeros(len(values), dtype=bool), ""


@dataclass(frozen=True, kw_only=True)
class Censored(SingleIndex):
    """A number that is recorded as a limit when it would lie beyond that limit (the Tobit model).

    The uncensored value is y* = constant + index + a normal error, whose sd is estimated. The
    answer is y* between the limits, `lower` if y* is below that, and `upper` if y* is above that.
    The coefficients are effects on y*. Predictions and marginal effects are those of the answer.

    Parameters
    ----------
    response : str or list of str
        The column of answers. A list gives one outcome for each column, with its own parameters.
    formula : str, optional
        The terms of the index, in columns and latents, such as ``"age + green"``. A constant is
        always added.
    lower, upper : float, optional
        The limits, of which at least one is needed. An answer that equals a limit counts as
        censored, and one beyond a limit is an error.
    missing : list or dict, optional
        The codes or labels that mean no answer, beside NaN, or response column -> a list of its
        own. The person's other answers still count.
    random : dict, optional
        Term -> the distribution of its coefficient over persons: a name such as "normal", or a
        `Taste`. ``{"Intercept": "normal"}`` is a person's effect in a panel.
    correlated : bool, default False
        Whether the random coefficients correlate with each other.
    name : str, optional
        The outcome's name, which starts the labels of its parameters. By default, the response.
    table : str, optional
        If the data are a dict of tables and several have the response, the key of the one to read.

    Examples
    --------
    >>> distance = Censored("km_by_car", "income + green", lower=0)
    >>> share = Censored("share_at_home", "age", lower=0, upper=100)
    """

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for side, limit, unbounded in ("lower", self.lower, -np.inf), ("upper", self.upper, np.inf):
            is_number = isinstance(limit, Real) and not isinstance(limit, bool)
            if limit is None or (is_number and limit == unbounded):
                set_fields(self, **{side: None})
            elif is_number and np.isfinite(float(limit)):
                set_fields(self, **{side: float(limit)})
            else:
                raise SpecificationError(
                    f"{side}={described(limit)} of Censored {show(self.label)} must be one "
                    "finite number, the same for every row. Leave it out if that side is not "
                    "censored."
                )
        if self.lower is None and self.upper is None:
            raise SpecificationError(
                f"Censored {show(self.label)} has no limit. Give lower=, upper= or both, as in "
                "lower=0, or use hcm.Continuous."
            )
        if self.limits[0] >= self.limits[1]:
            raise SpecificationError(
                f"Censored {show(self.label)} has lower={self.lower:g} and upper={self.upper:g}. "
                "Give a lower limit that is below the upper one."
            )

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and the upper limit, infinite on a side that is not censored."""
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    @property
    def has_normal_error(self) -> bool:
        """The error is always normal."""
        return True

    def at_limits(self, values: Array) -> tuple[Flags, Flags]:
        """Flag the values that are at the lower limit, and those that are at the upper one.

        A value is at a limit if only rounding separates them. That includes rounding to single
        precision, in which many files store their numbers.
        """
        with np.errstate(over="ignore"):
            lower, upper = (
                np.isclose(values, limit, rtol=1e-12, atol=0) | (values == float(np.float32(limit)))
                for limit in self.limits
            )
        return lower, upper & ~lower

    def impossible(self, values: Array) -> tuple[Flags, str]:
        """Flag the numbers beyond the limits."""
        (lower, upper), (at_lower, at_upper) = self.limits, self.at_limits(values)
        given = [f"{x}={y:g}" for x, y in (("lower", lower), ("upper", upper)) if np.isfinite(y)]
        return ((values < lower) & ~at_lower) | ((values > upper) & ~at_upper), (
            f"a censored answer cannot lie beyond its limit ({', '.join(given)}). List codes for "
            "no answer in missing=, correct the limit, or clip the column to it."
        )


@dataclass(frozen=True, kw_only=True)
class Count(SingleIndex):
    """A whole number of 0 or more, whose mean is exp(constant + index).

    In `GHDM`, latents shift a normal propensity behind the count instead of its log mean, and the
    count cannot have `random`.

    Parameters
    ----------
    response : str or list of str
        The column of answers. A list gives one outcome for each column, with its own parameters.
    formula : str, optional
        The terms of the index, in columns and latents, such as ``"age + green"``. A constant is
        always added.
    family : {"negative-binomial", "poisson"}, default "negative-binomial"
        The distribution. A negative binomial has the variance ``mean + dispersion * mean**2``, with
        an estimated dispersion. The variance of a Poisson is its mean.
    missing : list or dict, optional
        The codes or labels that mean no answer, beside NaN, or response column -> a list of its
        own. The person's other answers still count.
    random : dict, optional
        Term -> the distribution of its coefficient over persons: a name such as "normal", or a
        `Taste`. ``{"Intercept": "normal"}`` is a person's effect in a panel.
    correlated : bool, default False
        Whether the random coefficients correlate with each other.
    name : str, optional
        The outcome's name, which starts the labels of its parameters. By default, the response.
    table : str, optional
        If the data are a dict of tables and several have the response, the key of the one to read.

    Examples
    --------
    >>> trips = Count("trips", "age + green", family="poisson")
    """

    family: str = "negative-binomial"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("family", self.family, ["negative-binomial", "poisson"])

    def impossible(self, values: Array) -> tuple[Flags, str]:
        """Flag negative numbers and fractions."""
        return (values < 0) | (values % 1 > 0), (
            "a count is a whole number of 0 or more. List codes for no answer in missing=, or use "
            "hcm.Continuous."
        )

    def for_ghdm(self) -> "ProbitCount":
        """Give the count a normal propensity, so that it joins the other outcomes' normal CDF."""
        if self.random:
            raise SpecificationError(
                f"The count {show(self.label)} cannot have random= in a GHDM. Give it a latent."
            )
        return ProbitCount(**{x.name: getattr(self, x.name) for x in dataclasses.fields(self)})


@dataclass(frozen=True, kw_only=True)
class ProbitCount(Count):
    """A count as the GHDM takes it, with a normal propensity that its latents shift."""

    @property
    def has_normal_error(self) -> bool:
        """The error of the propensity is standard normal."""
        return True


@dataclass(frozen=True)
class Score(Continuous):
    """A column that is taken to be a latent itself, as ``scores=`` of `GHDM` declares it."""
