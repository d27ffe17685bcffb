"""A Poisson or negative binomial regression: the mean is exp(index)."""

from collections.abc import Mapping

import numpy as np
from scipy.special import gammaln

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.parameters.blocks import Block, Derived, Parameter, Positive, Values
from hcm_pymc.core.parameters.coefficients import column_moments, negated
from hcm_pymc.core.parameters.autodiff import Scalar, log
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.representation import NONE, Pieces, Rows, constant, quantity, side_by_side
from hcm_pymc.kernels.factors.count import mean, negative_binomial, poisson
from hcm_pymc.spec.prior import Prior

# NumPy draws no Poisson number with a much larger mean. Prior draws can ask for one.
LARGEST_MEAN = 1e15


class CountModel(OutcomeModel):
    """A count."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.dispersion = None if self.spec.family == "poisson" else f"{self.name}_dispersion"

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients and the dispersion."""
        means, sizes = column_moments(self.index)
        centre = negated(self._mean_index(means, latent_means))
        answers = self.equation.answers[self.equation.answered]
        centre.append((float(np.log((answers.sum() + 0.5) / len(answers))), ()))
        blocks = self._coefficient_blocks(sizes, {0: centre})
        if self.dispersion:
            prior = Prior("Gamma", alpha=1.5, beta=0.75)
            blocks.append(
                Positive(self.dispersion, None, [Parameter(self.dispersion, "dispersion", prior)])
            )
        return blocks

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the log of the dispersion."""
        return {f"log {x}": log(values[x]) for x in [self.dispersion] if x}

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Let a zero pull the index down without end, and any other count hold it."""
        answers = self.equation.answers[self.equation.answered]
        lower = constant(np.where(answers > 0, 0.0, -np.inf), position)
        return Rows(self.equation.answered, 0, NONE, lower, constant(0 * answers, position))

    def pieces(self, position: Mapping[str, int]) -> list[Pieces]:
        """Give the probability of each count."""
        answered = self.equation.answered
        answers = self.equation.answers[answered]
        columns = [constant(x, position) for x in (0.0, answers, gammaln(answers + 1))]
        if self.dispersion:
            columns.append(quantity(f"log {self.dispersion}", position))
        kernel = negative_binomial if self.dispersion else poisson
        plus = [0, *[NONE] * (len(columns) - 1)]
        return [Pieces(kernel, answered, plus, NONE, side_by_side(*columns))]

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw a Poisson number, whose mean has a gamma factor if it is dispersed."""
        means = np.exp(np.minimum(index[:, 0], np.log(LARGEST_MEAN)))
        if self.dispersion:
            dispersion = values[self.dispersion]
            means *= rng.gamma(1 / dispersion, dispersion, len(means))
        return rng.poisson(np.minimum(means, LARGEST_MEAN)).astype(float)

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Start with modest loadings, since the mean grows exponentially."""
        return {label: 0.5 * loading for label, loading in loadings.items()}


class MeanCount(CountModel):
    """Its "likelihood" is the mean count, for predictions."""

    def pieces(self, position: Mapping[str, int]) -> list[Pieces]:
        """Give the mean of each observation."""
        everyone = np.arange(len(self.equation.person))
        return [Pieces(mean, everyone, [0], NONE, constant([0.0], position))]
