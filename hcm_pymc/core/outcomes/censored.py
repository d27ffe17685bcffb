"""The Tobit model: the answer is y* = index + sd * error, clipped to its limits.

An answer between the limits has the normal density. One at the lower limit has the probability
Phi((lower - index) / sd), and one at the upper limit Phi((index - upper) / sd).
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import Mean
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.normal_regression import NormalRegressionModel
from hcm_pymc.core.outcomes.properties import Support
from hcm_pymc.core.outcomes.representation import NONE, Factors, Rows, constant
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import IdentificationError, show
from hcm_pymc.spec.outcomes import Censored

_FEWEST_NODES = 12


class CensoredModel(NormalRegressionModel):
    """A number that is censored from below, from above, or on both sides."""

    spec: Censored

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self._lower, self._upper = self.spec.limits
        # These flags have an entry for each observation that has an answer.
        self._answers = equation.answers[equation.answered]
        self._at_lower, self._at_upper = self.spec.at_limits(self._answers)
        self._is_inside = ~(self._at_lower | self._at_upper)

    @property
    def reveals(self) -> Literal["either"]:
        """An answer at a limit only bounds y*, and any other is y* itself."""
        return "either"

    @cached_property
    def marginal(self) -> tuple[float, float]:
        """Rough estimates of the mean and the sd of y*, which those of the answers are not.

        They are the intercept and the slope of a line through the normal quantile plot.
        """
        count, below = len(self._answers), int(self._at_lower.sum())
        inside = np.sort(self._answers[self._is_inside])
        if not len(inside):
            return super().marginal
        # The known quantiles of y*, and how many answers lie below each.
        quantiles = np.array([self._lower, *inside, self._upper])
        ranks = below + np.array([0, *np.arange(len(inside)) + 0.5, len(inside)])
        known = (ranks > 0) & (ranks < count)
        if not np.ptp(quantiles[known]):
            return super().marginal
        sd, centre = np.polyfit(ndtri(ranks[known] / count), quantiles[known], 1)
        return float(centre), float(sd)

    def answer(self, propensity: Array, values: Values) -> Array:
        """Clip the propensity to the limits."""
        return np.clip(propensity, self._lower, self._upper)

    def support(self, values: Mapping[str, float] | None = None) -> Support:
        """Give the limits, which have probabilities, and Gauss-Legendre nodes between them."""
        low, high, step = self.extent(values)
        first, last = max(low, self._lower), min(high, self._upper)
        count = max(_FEWEST_NODES, math.ceil((last - first) / step))
        nodes, weights = np.polynomial.legendre.leggauss(count)
        nodes, weights = first + (nodes + 1) * (last - first) / 2, weights * (last - first) / 2
        is_edge = (first > self._lower) & (nodes < first + step)
        is_edge |= (last < self._upper) & (nodes > last - step)
        named = {"at lower limit": self._lower, "at upper limit": self._upper}
        limits = {name: x for name, x in named.items() if math.isfinite(x)}
        return Support(
            np.append(nodes, list(limits.values())),
            np.append(weights, np.ones(len(limits))),
            np.append(is_edge, np.zeros(len(limits), dtype=bool)),
            is_discrete=False,
            mass_points=limits,
        )

    def mean(self) -> Mean:
        """Write the clipped value as lower + max(y* - lower, 0) - max(y* - upper, 0).

        Without a lower limit it is upper - max(upper - y*, 0).
        """
        if self.spec.lower is None:
            return Mean(self._upper, [(-1.0, self.partial_mean(self._upper, -1))])
        parts = [(1.0, self.partial_mean(self._lower, 1))]
        if self.spec.upper is not None:
            parts.append((-1.0, self.partial_mean(self._upper, 1)))
        return Mean(self._lower, parts)

    def distribution(self, given: Given) -> Conditional:
        """Give the censored normal distribution."""
        from hcm_pymc.distributions import CensoredNormal

        shared = {"sigma": given.error_sd(given.values[self.sd])}
        limits = {"lower": self._lower, "upper": self._upper}
        return Conditional(CensoredNormal, {"mu": given.index[:, 0]}, shared, limits)

    @property
    def observed(self) -> Array:
        """The answers, exactly at a limit where only rounding kept them from it."""
        return np.select(
            [self._at_lower, self._at_upper], [self._lower, self._upper], self._answers
        )

    def check(self, parameters: ParameterSet, structure: Structure) -> None:
        """Refuse answers that are all at a limit, since they say nothing of the scale of y*."""
        if not self._is_inside.any():
            raise IdentificationError(
                f"Every answer to {show(self.name)} is at a limit, so the data cannot tell its "
                "coefficients from its sd. Check lower= and upper=, or use hcm.Binary."
            )

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Observe y* between the limits, and otherwise put it beyond the limit that it reached."""
        sides = [self._at_lower, self._at_upper]
        lower = constant(np.select(sides, [-np.inf, self._upper], self._answers), position)
        upper = constant(np.select(sides, [self._lower, np.inf], self._answers), position)
        return Rows(self.equation.answered, 0, NONE, lower, upper, observed=self._is_inside)

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Describe the densities between the limits, and the probability of each tail."""
        answered = self.equation.answered
        groups = [
            self.densities(answered[self._is_inside], position),
            self.tails(answered[self._at_lower], self._lower, -1, 0, position),
            self.tails(answered[self._at_upper], self._upper, 1, 0, position),
        ]
        return [group for group in groups if len(group.observation)]
