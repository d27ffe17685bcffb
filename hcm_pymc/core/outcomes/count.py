"""A Poisson or negative binomial regression, whose mean is exp(index).

The variance of the negative binomial is mean + dispersion * mean**2.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import gammaln

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import Mean, OutcomeModel
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.properties import ErrorScale, Support
from hcm_pymc.core.outcomes.representation import (
    NONE,
    Factors,
    Rows,
    constant,
    quantity,
    side_by_side,
)
from hcm_pymc.core.parameters.autodiff import Scalar, log
from hcm_pymc.core.parameters.blocks import Block, Derived, Parameter, Positive, Values
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.design.equation import Equation
from hcm_pymc.kernels.factors.count import mean, negative_binomial, poisson
from hcm_pymc.spec.outcomes import Count
from hcm_pymc.spec.prior import Prior

# NumPy draws no Poisson number with a much larger mean. Prior draws can ask for one.
LARGEST_MEAN = 1e15


class CountModel(OutcomeModel):
    """A count.

    Attributes
    ----------
    dispersion : str or None
        The label of the dispersion; None for the Poisson family.
    """

    spec: Count
    is_normal = False
    unit = 1.0

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.dispersion = None if self.spec.family == "poisson" else f"{self.name}_dispersion"

    @property
    def error_scale(self) -> ErrorScale:
        """The noise of a count is no error in its index, though a dispersion acts much like one."""
        return ErrorScale(self.dispersion or 1.0, has_units=True, is_additive=False)

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients and the dispersion."""
        answers = self.equation.answers[self.equation.answered]
        log_mean = float(np.log((answers.sum() + 0.5) / len(answers)))
        blocks = self.centred_blocks(latent_means, log_mean)
        if self.dispersion:
            parameter = Parameter(
                self.dispersion, "dispersion", Prior("Gamma", alpha=1.5, beta=0.75)
            )
            blocks.append(Positive(self.dispersion, None, [parameter]))
        return blocks

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Start with modest loadings, since the mean grows exponentially in them."""
        return {label: 0.5 * loading for label, loading in loadings.items()}

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw Poisson numbers. For the negative binomial, each mean first gets a gamma factor."""
        means = np.exp(np.minimum(index[:, 0], np.log(LARGEST_MEAN)))
        if self.dispersion:
            dispersion = values[self.dispersion]
            means *= rng.gamma(1 / dispersion, dispersion, len(means))
        return rng.poisson(np.minimum(means, LARGEST_MEAN)).astype(float)

    def answer(self, propensity: Array, values: Values) -> Array:
        """Refuse, since a count is not a function of its index plus an error."""
        raise self.left_out("an answer for an index plus an error")

    def support(self, values: Mapping[str, float] | None = None) -> Support:
        """List the counts up to more than twice the largest answer."""
        counts = np.arange(2 * np.nanmax(self.equation.answers) + 10)
        return Support(counts, np.ones(len(counts)), counts == counts[-1], True, {"zeros": 0.0})

    def mean(self) -> Mean:
        """Give exp(index)."""
        return Mean(0.0, [(1.0, _MeanCount(self.equation))])

    def distribution(self, given: Given) -> Conditional:
        """Give the Poisson or the negative binomial distribution."""
        import pymc as pm

        by_row = {"mu": pm.math.exp(pm.math.minimum(given.index[:, 0], np.log(LARGEST_MEAN)))}
        if not self.dispersion:
            return Conditional(pm.Poisson, by_row)
        shape = given.tensor(1 / given.values[self.dispersion])
        return Conditional(pm.NegativeBinomial, by_row, {"alpha": shape})

    def check(self, parameters: ParameterSet, structure: Structure) -> None:
        """Accept any counts, since the checks that all types share are enough."""

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Give the limits for the checks of rank and separation.

        A zero grows likelier without end as the index falls, so it bounds the index from above
        only. Any other count is likeliest at a finite index, so it bounds the index on both sides.
        """
        answers = self.equation.answers[self.equation.answered]
        lower = constant(np.where(answers > 0, 0.0, -np.inf), position)
        return Rows(self.equation.answered, 0, NONE, lower, constant(0 * answers, position))

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the log of the dispersion, if there is one."""
        return {f"log {x}": log(values[x]) for x in [self.dispersion] if x}

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Describe the probability of each count."""
        answered = self.equation.answered
        answers = self.equation.answers[answered]
        # The kernel takes the index, the count, the log of its factorial, and any log dispersion.
        columns = [constant(x, position) for x in (0.0, answers, gammaln(answers + 1))]
        if self.dispersion:
            columns.append(quantity(f"log {self.dispersion}", position))
        kernel = negative_binomial if self.dispersion else poisson
        plus = [0, *[NONE] * (len(columns) - 1)]
        return [Factors(kernel, answered, plus, NONE, side_by_side(*columns))]


class _MeanCount(CountModel):
    """Has exp(index) in place of the probability of each observation."""

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Describe the mean of each observation."""
        everyone = np.arange(len(self.equation.person))
        return [Factors(mean, everyone, [0], NONE, constant([0.0], position))]
