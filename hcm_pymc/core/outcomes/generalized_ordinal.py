"""Generalized ordered response: the log of each gap between cut points is linear in covariates."""

import math
from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.equation import INTERCEPT, Equation
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.core.parameters.blocks import Block, Derived, Parameter, Values
from hcm_pymc.core.parameters.coefficients import column_moments
from hcm_pymc.core.parameters.autodiff import Scalar, exp
from hcm_pymc.core.outcomes.ordinal import OrdinalModel
from hcm_pymc.core.outcomes.representation import Linear
from hcm_pymc.core.parameters.triangular import dot
from hcm_pymc.spec.prior import Prior

# Each distinct row of the covariates has cut points of its own, and each person a score for each.
_MOST_ROWS = 500


class GeneralizedOrdinalModel(OrdinalModel):
    """An ordinal outcome with cut[k] = cut[k - 1] + exp(gap index k), which keeps the order."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        assert equation.thresholds is not None
        self.thresholds, self.first = equation.thresholds, f"{self.name}_cut[1]"
        terms = [INTERCEPT, *(term.name for term in self.thresholds.terms)]
        self._coords = [[f"{x}@{k}" for x in terms] for k in range(2, len(equation.levels))]
        # The labels of each gap, the constant first.
        self.gaps = [[f"{self.name}_gap[{x}]" for x in own] for own in self._coords]

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients, the first cut point, and the coefficients of the gaps."""
        blocks = self._index_and_cuts(latent_means, 1)
        means, sizes = column_moments(self.thresholds)
        usual = Prior("Normal", mu=math.log(3 * self.unit / len(self.cuts)), sigma=1.5)
        described, parameters = "{} at the mean predictors", []
        for constant, *slopes in self.gaps:
            centre = [(-mean, (label,)) for label, mean in zip(slopes, means, strict=True)]
            parameters.append(
                Parameter(constant, "cut point", usual, described, centre=[*centre], follows=True)
            )
            for label, unit in zip(slopes, 1 / np.where(sizes > 0, sizes, 1.0), strict=True):
                prior = Prior("Normal", mu=0, sigma=unit)
                parameters.append(Parameter(label, "log gap", prior, scale=unit))
        coords = [x for own in self._coords for x in own]
        return [*blocks, Block(f"{self.name}_gap", coords, parameters)]

    def _cuts_at(self, row: Array, values: Values) -> list[Scalar]:
        gaps = (exp(dot([values[x] for x in own], [1.0, *row])) for own in self.gaps)
        return list(accumulate(gaps, initial=values[self.first]))

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the cut points of each distinct row."""
        if len(rows := self.thresholds.distinct[0]) > _MOST_ROWS:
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
        """Give the same cut points."""
        return self.derived(values)

    def _cut_places(self, position: Mapping[str, int]) -> tuple[Linear, Ints]:
        rows, which = self.thresholds.distinct
        places = [
            [position[f"{self.name} cut {r} {k}"] for k in range(len(self.cuts))]
            for r in range(len(rows))
        ]
        return Linear(np.array(places), np.ones(len(self.cuts))), which

    def answer(self, propensity: Array, values: Values) -> Array:
        """Count each observation's cut points below its propensity."""
        rows, which = self.thresholds.distinct
        cuts = np.array([self._cuts_at(row, values) for row in rows])
        return np.asarray((cuts[which] < propensity[:, None]).sum(axis=1), dtype=float)

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Match the shares of the levels."""
        offsets, cuts = self._rough(loadings)
        constants = (own[0] for own in self.gaps)
        logs = dict(zip(constants, np.log(np.diff(cuts)), strict=True))
        return offsets | {self.first: cuts[0]} | logs
