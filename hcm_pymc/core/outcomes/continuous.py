"""A normal regression: the answer is index + sd * error."""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.parameters.blocks import Block, Derived, StandardDeviation, Values
from hcm_pymc.core.parameters.coefficients import column_moments, negated
from hcm_pymc.core.parameters.autodiff import Scalar, log
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.representation import (
    NONE,
    Linear,
    Pieces,
    Rows,
    constant,
    quantity,
    side_by_side,
)
from hcm_pymc.kernels.factors.normal import density


class ContinuousModel(OutcomeModel):
    """A continuous outcome."""

    is_normal = True

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.sd = f"{self.name}_sd"
        self._variance, self._log_sd = f"{self.name} variance", f"{self.name} log sd"

    @property
    def unit(self) -> float:
        """The sd of the answers."""
        return float(np.nanstd(self.equation.answers)) or 1.0

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients and the sd, on the scale of the answers."""
        means, sizes = column_moments(self.index)
        centre = negated(self._mean_index(means, latent_means))
        centre.append((float(np.nanmean(self.equation.answers)), ()))
        return [
            *self._coefficient_blocks(sizes, {0: centre}),
            StandardDeviation(self.sd, self.unit),
        ]

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the log of the error's sd."""
        return {self._log_sd: log(values[self.sd])}

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Give one seen propensity an answer."""
        answers = constant(self.equation.answers[self.equation.answered], position)
        return Rows(self.equation.answered, 0, NONE, answers, answers, seen=True)

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Give the error's variance."""
        return {self._variance: values[self.sd] * values[self.sd]}

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give every row that variance."""
        pairs, ones = super().covariance(rows, position)
        return pairs, Linear(np.full(len(ones.factor), position[self._variance]), ones.factor)

    def pieces(self, position: Mapping[str, int]) -> list[Pieces]:
        """Give the density of each answer."""
        answered = self.equation.answered
        answers = constant(-self.equation.answers[answered], position)
        offset = side_by_side(answers, quantity(self._log_sd, position))
        return [Pieces(density, answered, [0, NONE], NONE, offset)]

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add the error."""
        return rng.normal(index[:, 0], values[self.sd])

    def error_sds(self, values: Values) -> list[Scalar]:
        """Give its parameter."""
        return [values[self.sd]]

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Split the variance between the latents and the error."""
        rest = np.sqrt(1 - sum(loading**2 for loading in loadings.values()))
        return {label: self.unit * x for label, x in {**loadings, self.sd: rest}.items()}


class ScoreModel(ContinuousModel):
    """A latent that is seen: its loading is 1, and it has no constant and no error."""

    needs_full = "is a score"

    @property
    def constants(self) -> dict[str, float]:
        """All that a continuous outcome would estimate."""
        return dict(zip([*self.coefficients, self.sd], [0.0, 1.0, 0.0], strict=True))

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make no parameters."""
        return []
