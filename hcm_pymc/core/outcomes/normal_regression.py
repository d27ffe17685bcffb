"""What outcomes share whose propensity is y* = index + sd * error, with a standard normal error.

A continuous outcome records y* itself, and a censored one records it between limits. Both estimate
the sd, and both have a mean that can be written in partial means, E[max(y* - c, 0)].
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NoReturn, Self

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.properties import ErrorScale
from hcm_pymc.core.outcomes.representation import (
    NONE,
    Factors,
    Linear,
    Rows,
    constant,
    independent_errors,
    quantity,
    side_by_side,
)
from hcm_pymc.core.parameters.autodiff import Scalar, log
from hcm_pymc.core.parameters.blocks import Block, Derived, StandardDeviation, Values
from hcm_pymc.design.equation import Equation
from hcm_pymc.kernels.factors.censored import partial_moment
from hcm_pymc.kernels.factors.normal import density

# A rule over the support reaches at least this many sds of the answers from their mean.
_REACH = 7.0


class NormalRegressionModel(OutcomeModel):
    """The parameters and the error of such an outcome. A subclass says what is recorded of y*.

    Attributes
    ----------
    sd : str
        The label of the error's sd.
    """

    is_normal = True

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.sd = f"{self.name}_sd"
        self._variance, self._log_sd = f"{self.name} variance", f"{self.name} log sd"

    @cached_property
    def marginal(self) -> tuple[float, float]:
        """Rough estimates of the mean and the sd of y*. By default, those of the answers."""
        answers = self.equation.answers
        return float(np.nanmean(answers)), float(np.nanstd(answers)) or 1.0

    @property
    def unit(self) -> float:
        """The sd of y* over all observations."""
        return self.marginal[1]

    @property
    def error_scale(self) -> ErrorScale:
        """The sd is a parameter, in the units of the answers."""
        return ErrorScale(self.sd, has_units=True)

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients and the sd, with priors in the units of the answers."""
        coefficients = self.centred_blocks(latent_means, self.marginal[0])
        return [*coefficients, StandardDeviation(self.sd, self.unit)]

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Split the variance between the latents and the error."""
        rest = np.sqrt(1 - sum(loading**2 for loading in loadings.values()))
        return {label: self.unit * x for label, x in {**loadings, self.sd: rest}.items()}

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add a normal error to each index, and record the result."""
        return self.answer(rng.normal(index[:, 0], values[self.sd]), values)

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the log of the error's sd."""
        return {self._log_sd: log(values[self.sd])}

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Give the error's variance."""
        return {self._variance: values[self.sd] * values[self.sd]}

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give every row an independent error of that variance."""
        return independent_errors(rows, position[self._variance])

    def error_sds(self, values: Values) -> list[Scalar]:
        """Give the value of the sd."""
        return [values[self.sd]]

    def densities(self, observations: Ints, position: Mapping[str, int]) -> Factors:
        """Describe the normal density of y* at the answers of some observations."""
        answers = constant(-self.equation.answers[observations], position)
        offset = side_by_side(answers, quantity(self._log_sd, position))
        return Factors(density, observations, [0, NONE], NONE, offset)

    def tails(
        self, observations: Ints, limit: float, side: int, order: int, position: Mapping[str, int]
    ) -> Factors:
        """Describe the tail of y* above a limit (`side` 1), or below it (`side` -1).

        Order 0 is the tail's probability. Order 1 is the partial mean, which is the expectation of
        ``max(side * (y* - limit), 0)``.
        """
        offset = side_by_side(constant(-side * limit, position), quantity(self._log_sd, position))
        plus, minus = ([0, NONE], [NONE, NONE])[::side]
        return Factors(partial_moment, observations, plus, minus, offset, (order,))

    def extent(self, values: Mapping[str, float] | None) -> tuple[float, float, float]:
        """Give the ends of an interval that holds all likely y*, and a step for a rule over it.

        The density of y* is no narrower than that of its error, so half the error's sd is a fine
        enough step. It is kept within limits that bound the rule's cost.
        """
        centre, sd = self.marginal
        reach = max(_REACH * sd, 1.5 * np.nanmax(np.abs(self.equation.answers - centre)))
        step = np.clip((values or {}).get(self.sd, np.inf) / 2, sd / 20, sd / 3)
        return centre - reach, centre + reach, float(step)

    def partial_mean(self, limit: float, side: int) -> OutcomeModel:
        """Make the part of a `Mean` that is the partial mean above or below a limit."""
        return _PartialMean(self.equation, limit, side)


class _PartialMean(NormalRegressionModel):
    """Has the partial mean of y* in place of the probability of each observation.

    It is only ever integrated, so it has no answers of its own to describe or to draw.
    """

    is_normal = False

    def __init__(self, equation: Equation, limit: float, side: int) -> None:
        super().__init__(equation)
        self._limit, self._side = limit, side

    def with_equation(self, equation: Equation) -> Self:
        """Make the same partial mean for other data."""
        return type(self)(equation, self._limit, self._side)

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Describe the partial mean of each observation that is asked for."""
        return [self.tails(self.equation.answered, self._limit, self._side, 1, position)]

    def _no_answers(self, *arguments: object, **keywords: object) -> NoReturn:
        raise self.left_out("answers")

    answer = distribution = support = mean = check = rows = _no_answers
