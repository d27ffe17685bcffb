"""Generalized ordered response, in which the cut points depend on covariates.

The first cut point is a parameter. Each later one is cut[k] = cut[k - 1] + exp(gap index k), where
the gap index is linear in the terms of ``thresholds=``. So the cut points always stay in order.
"""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.conditional import Given
from hcm_pymc.core.outcomes.ordinal import OrdinalModel, without_empty_levels
from hcm_pymc.core.outcomes.representation import Linear
from hcm_pymc.core.parameters.autodiff import Scalar, exp
from hcm_pymc.core.parameters.blocks import Block, Derived, Parameter, Values
from hcm_pymc.core.parameters.coefficients import column_moments
from hcm_pymc.core.parameters.triangular import dot
from hcm_pymc.design.equation import INTERCEPT, Equation
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.spec.prior import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Each distinct row of the covariates has cut points of its own among the quantities, and the
# scores need the derivative of each person's likelihood in each quantity.
_MOST_ROWS = 500


class GeneralizedOrdinalModel(OrdinalModel):
    """An ordinal outcome with ``thresholds=``."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        assert equation.thresholds is not None
        self._thresholds, self._first = equation.thresholds, f"{self.name}_cut[1]"
        terms = [INTERCEPT, *(term.name for term in self._thresholds.terms)]
        self._coords = [[f"{x}@{k}" for x in terms] for k in range(2, len(equation.levels))]
        self._gaps = [[f"{self.name}_gap[{x}]" for x in own] for own in self._coords]

    @property
    def cut_labels(self) -> list[str]:
        """Only the first cut point is a parameter."""
        return [self._first]

    @property
    def gap_labels(self) -> list[list[str]]:
        """The labels of the constant and the slopes of each gap."""
        return self._gaps

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients, the first cut point, and the coefficients of the gaps."""
        means, sizes = column_moments(self._thresholds)
        usual_gap = 3 * self.unit / (len(self.equation.levels) - 1)
        usual = Prior("Normal", mu=math.log(usual_gap), sigma=1.5)
        described, parameters = "{} at the mean predictors", []
        for constant, *slopes in self._gaps:
            centre = [(-mean, (label,)) for label, mean in zip(slopes, means, strict=True)]
            parameters.append(
                Parameter(constant, "cut point", usual, described, centre=[*centre], follows=True)
            )
            for label, unit in zip(slopes, 1 / np.where(sizes > 0, sizes, 1.0), strict=True):
                prior = Prior("Normal", mu=0, sigma=unit)
                parameters.append(Parameter(label, "log gap", prior, scale=unit))
        coords = [x for own in self._coords for x in own]
        return [*super().blocks(latent_means), Block(f"{self.name}_gap", coords, parameters)]

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Match the shares of the levels, with no effect of the covariates on the gaps."""
        offsets, cuts = self.rough_values(loadings)
        constants = (own[0] for own in self._gaps)
        logs = dict(zip(constants, np.log(np.diff(cuts)), strict=True))
        return offsets | {self._first: cuts[0]} | logs

    def _cuts_at(self, row: Array, values: Values) -> list[Scalar]:
        """Compute the cut points for one row of the covariates."""
        gaps = (exp(dot([values[x] for x in own], [1.0, *row])) for own in self._gaps)
        return list(accumulate(gaps, initial=values[self._first]))

    def answer(self, propensity: Array, values: Values) -> Array:
        """Count each observation's cut points below its propensity."""
        rows, which = self._thresholds.distinct
        cuts = np.array([self._cuts_at(row, values) for row in rows])
        return np.asarray((cuts[which] < propensity[:, None]).sum(axis=1), dtype=float)

    def limits_from_data(self, given: Given) -> "TensorVariable":
        """Give the cut points on either side of each answer. A missing one counts as the lowest."""
        import pytensor.tensor as pt

        cuts, level = pt.atleast_2d(self.cut_points(given)), np.nan_to_num(self.equation.answers)
        sides, last = level[:, None].astype(int) + np.array([-1, 0]), len(self._gaps)
        beyond = np.select([sides < 0, sides > last], [-np.inf, np.inf])
        row = np.arange(len(level))[:, None] * bool(last)
        return cuts[row, sides.clip(0, last)] + beyond

    def cut_points(self, given: Given) -> "TensorVariable":
        """Give the (observations, cut points) tensor."""
        import pytensor.tensor as pt

        if not self._gaps:
            return given.tensor([given.values[self._first]])
        weights = given.tensor([[given.values[x] for x in own] for own in self._gaps]).T
        gaps = pt.exp(weights[0] + given.matrix(self._thresholds)[:, 0] @ weights[1:])
        # Column k of this matrix adds up the gaps below cut point k.
        below = np.triu(np.ones((len(self._gaps), len(self._gaps) + 1)), 1)
        return given.tensor(given.values[self._first]) + gaps @ below

    def for_checks(self) -> OutcomeModel:
        """Give plain cut points, each under the label of the constant of the gap below it."""
        constants = [self._first, *(own[0] for own in self._gaps)]
        return _PlainCuts(without_empty_levels(self.equation), constants)

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the cut points of each distinct row of the covariates."""
        if len(rows := self._thresholds.distinct[0]) > _MOST_ROWS:
            raise SpecificationError(
                f"The terms in thresholds= of {show(self.name)} take {len(rows):,} distinct "
                f"combinations of values, and the limit is {_MOST_ROWS}. Round a continuous "
                "variable, such as age to five years, or use fewer terms."
            )
        return {
            f"{self.name} cut {r} {k}": cut
            for r, row in enumerate(rows)
            for k, cut in enumerate(self._cuts_at(row, values))
        }

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Give the cut points of each distinct row, as `derived` does."""
        return self.derived(values) | super().variances(values)

    def cut_sets(self, position: Mapping[str, int]) -> tuple[Linear, Ints]:
        """Give a set of cut points for each distinct row, and the row of each observation."""
        (rows, which), count = self._thresholds.distinct, len(self.equation.levels) - 1
        places = [
            [position[f"{self.name} cut {r} {k}"] for k in range(count)] for r in range(len(rows))
        ]
        return Linear(np.array(places), np.ones(count)), which


class _PlainCuts(OrdinalModel):
    """An ordinal outcome with given labels for its cut points.

    While the gaps have no slopes, their constants move the cut points as freely as plain cut points
    move. So the checks of rank and separation can treat them as such.
    """

    def __init__(self, equation: Equation, labels: list[str]) -> None:
        super().__init__(equation)
        self._labels = labels[: len(equation.levels) - 1]

    @property
    def cut_labels(self) -> list[str]:
        """The given labels."""
        return self._labels
