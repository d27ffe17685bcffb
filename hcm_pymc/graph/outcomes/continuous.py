"""A normal regression: the answer is index + sd * error."""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation
from hcm_pymc.graph.blocks import Block, Polynomial, StandardDeviation, Values
from hcm_pymc.graph.coefficients import coefficients, column_moments, mean_index, negated
from hcm_pymc.graph.expression import Scalar
from hcm_pymc.graph.outcomes.base import Linear, OutcomeModel, Rows, constant


class ContinuousModel(OutcomeModel):
    """A continuous outcome."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.sd, self._variance = f"{self.name}_sd", f"{self.name} variance"

    def _spread(self) -> float:
        return float(np.nanstd(self.equation.answers)) or 1.0

    def blocks(self, latent_means: Mapping[str, Polynomial]) -> list[Block]:
        """Make the coefficients and the sd, on the scale of the answers."""
        means, sizes = column_moments(self.index)
        centre = negated(mean_index(self.name, self.index, means, latent_means))
        centre.append((float(np.nanmean(self.equation.answers)), ()))
        return [
            coefficients(self.name, self.index, sizes, self._spread(), {0: centre}),
            StandardDeviation(self.sd, self._spread()),
        ]

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the error's variance."""
        return {self._variance: values[self.sd] * values[self.sd]}

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Give one seen propensity an answer."""
        answered = self.equation.answered
        n, answers = len(answered), constant(self.equation.answers[answered], position)
        variance = Linear(np.full(n, position[self._variance]), np.ones(n))
        pairs = np.tile(np.arange(n), (2, 1))
        return Rows(answered, self.index.matrix[answered], answers, answers, pairs, variance, True)

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add the error."""
        return rng.normal(index[:, 0], values[self.sd])

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Split the variance between the latents and the error."""
        rest = np.sqrt(1 - sum(loading**2 for loading in loadings.values()))
        return {label: self._spread() * x for label, x in {**loadings, self.sd: rest}.items()}
