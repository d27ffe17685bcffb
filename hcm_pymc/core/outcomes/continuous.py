"""A normal regression, whose answer is index + sd * error, and the GHDM's observed score."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import Mean
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.normal_regression import NormalRegressionModel
from hcm_pymc.core.outcomes.properties import ErrorScale, Support
from hcm_pymc.core.outcomes.representation import NONE, Factors, Rows, constant
from hcm_pymc.core.parameters.blocks import Block, Derived, Values
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.errors import show, warn


class ContinuousModel(NormalRegressionModel):
    """A continuous outcome."""

    def __init_subclass__(cls) -> None:
        """Refuse a subclass that changes the distribution and inherits its mean or support."""
        changed = sorted({"answer", "distribution", "draw", "factors", "rows"} & vars(cls).keys())
        if changed and not {"mean", "support"} <= vars(cls).keys():
            raise TypeError(
                f"{cls.__name__} redefines {', '.join(changed)}, but would keep the mean or the "
                "support of a normal regression. Derive it from NormalRegressionModel."
            )

    @property
    def reveals(self) -> Literal["value"]:
        """An answer is its propensity."""
        return "value"

    def answer(self, propensity: Array, values: Values) -> Array:
        """Record the propensity as it is."""
        return propensity

    def support(self, values: Mapping[str, float] | None = None) -> Support:
        """Give evenly spaced values, on which a smooth density is summed very accurately."""
        first, last, step = self.extent(values)
        grid = np.arange(first, last, step)
        is_edge = (grid == grid[0]) | (grid == grid[-1])
        return Support(grid, np.full(len(grid), step), is_edge, is_discrete=False)

    def mean(self) -> Mean:
        """Give the index. Where it must be integrated, it is y+ - y-, its two partial means."""
        parts = [(float(side), self.partial_mean(0.0, side)) for side in (1, -1)]
        return Mean(0.0, parts, is_index=True)

    def distribution(self, given: Given) -> Conditional:
        """Give the normal distribution."""
        import pymc as pm

        sd = given.error_sd(given.values.get(self.sd))
        return Conditional(pm.Normal, {"mu": given.index[:, 0]}, {"sigma": sd})

    def check(self, parameters: ParameterSet, structure: Structure) -> None:
        """Accept any answers, since the checks that all types share are enough."""

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Give an observed propensity for each answer."""
        answers = constant(self.equation.answers[self.equation.answered], position)
        return Rows(self.equation.answered, 0, NONE, answers, answers, observed=True)

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Describe the density of each answer."""
        return [self.densities(self.equation.answered, position)]


class ScoreModel(ContinuousModel):
    """A column that holds a latent itself. Its loading is 1, and it has no constant or error."""

    needs_full = "is a score"

    @property
    def constants(self) -> dict[str, float]:
        """The constant, the loading and the sd, which a continuous outcome would estimate."""
        return dict(zip([*self.coefficients, self.sd], [0.0, 1.0, 0.0], strict=True))

    @property
    def error_scale(self) -> ErrorScale:
        """There is no error."""
        return ErrorScale(0.0, has_units=True)

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make no parameters."""
        return []

    def check(self, parameters: ParameterSet, structure: Structure) -> None:
        """Warn if the score is not on its latent's scale: no constant, and an error of sd 1."""
        (latent,), answered = self.index.latents, self.equation.answered
        causes = structure.causes[latent].matrix[self.equation.person[answered]].toarray()
        matrix, answers = np.insert(causes, 0, 1.0, axis=1), self.equation.answers[answered]
        slopes = np.linalg.lstsq(matrix, answers, rcond=None)[0]
        sd = float(np.std(answers - matrix @ slopes))
        se = sd * np.sqrt(np.linalg.pinv(matrix.T @ matrix)[0, 0])
        is_shifted = abs(slopes[0]) > max(0.25, 4 * se)
        if structure.skew or structure.paths[latent]:
            return
        if latent in structure.sds:
            if abs(slopes[0]) > max(0.25 * sd, 4 * se):
                warn(
                    f"The score {show(self.name)} stands for {show(latent)} itself, which has no "
                    f"constant. On its causes it has a constant of {slopes[0]:.2g}. Subtract that."
                )
        elif is_shifted or not 0.5 < sd < 2:
            warn(
                f"The score {show(self.name)} stands for {show(latent)} itself, which has no "
                f"constant and an error of sd 1. On its causes it has a constant of "
                f"{slopes[0]:.2g} and an sd of {sd:.2g}. Subtract the one, and divide by the other."
            )
