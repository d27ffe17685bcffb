"""Generalized ordered response, in which the cut points depend on covariates.

The first cut point is a parameter. Each later one is cut[k] = cut[k - 1] + exp(gap index k), where
the gap index is linear in the terms of ``thresholds=``. So the cut points always stay in order.
Symmetric cut points have the gaps from the middle upwards, and those below mirror them.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.conditional import Given
from hcm_pymc.core.outcomes.cut_points import gap_weights
from hcm_pymc.core.outcomes.ordinal import MOST_ROWS, OrdinalModel
from hcm_pymc.core.outcomes.properties import Gap
from hcm_pymc.core.outcomes.representation import Linear
from hcm_pymc.core.parameters.autodiff import Scalar, exp
from hcm_pymc.core.parameters.blocks import Block, Parameter, Polynomial, Values
from hcm_pymc.core.parameters.coefficients import column_moments
from hcm_pymc.core.parameters.index_priors import among
from hcm_pymc.core.parameters.triangular import dot
from hcm_pymc.design.equation import INTERCEPT, Equation
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.spec.prior import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# The usual distance from the lowest cut point to the highest, in sds of the error.
_SPAN = 3.0


class GeneralizedOrdinalModel(OrdinalModel):
    """An ordinal outcome with ``thresholds=``."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        assert equation.thresholds is not None
        self._thresholds, terms = equation.thresholds, equation.thresholds.terms
        self._gaps, self._coords = list[Gap](), list[str]()
        for k in self.spec.free_gaps(len(equation.levels)):
            # A term of a dict's formula has the number of its gap in place of an alternative.
            own = [j for j, term in enumerate(terms) if term.alternative in (None, k)]
            coords = [f"{x}@{k}" for x in (INTERCEPT, *(terms[j].generic_name for j in own))]
            self._gaps.append(Gap(k, [self.label_of("gap", x) for x in coords], own))
            self._coords += coords

    @property
    def cut_labels(self) -> list[str]:
        """Only the first cut point is a parameter, and none is if they are symmetric."""
        return [] if self.spec.has_symmetric_cuts else [self.label_of("cut", 1)]

    @property
    def gaps(self) -> list[Gap]:
        """The gaps that do not follow from others by symmetry."""
        return self._gaps

    @cached_property
    def cut_weights(self) -> Array:
        """The weight of any first cut point and of each gap, in each cut point."""
        levels, numbers = len(self.equation.levels), [gap.number for gap in self._gaps]
        weights = gap_weights(levels, numbers, self.spec.has_symmetric_cuts)
        return np.hstack([np.ones((levels - 1, len(self.cut_labels))), weights])

    def middle(self) -> Polynomial:
        """Give the middle of the cut points, if the gaps have their usual width."""
        if self.spec.has_symmetric_cuts:
            return []
        return [(1.0, (self.cut_labels[0],)), (_SPAN * self.unit / 2, ())]

    def cut_blocks(self, mean_index: Polynomial) -> list[Block]:
        """Make any first cut point, and the coefficients of the gaps."""
        means, sizes = column_moments(self._thresholds)
        usual_gap = _SPAN * self.unit / (len(self.equation.levels) - 1)
        usual = Prior("Normal", mu=math.log(usual_gap), sigma=1.5)
        described, parameters = "{} at the mean predictors", []
        for _, (constant, *slopes), terms in self._gaps:
            centre = [(-means[j], (label,)) for label, j in zip(slopes, terms, strict=True)]
            parameters.append(
                Parameter(constant, "cut point", usual, described, centre=[*centre], follows=True)
            )
            for label, j in zip(slopes, terms, strict=True):
                prior = Prior("Normal", mu=0, sigma=(unit := 1 / (sizes[j] or 1.0)))
                parameters.append(among(Parameter(label, "log gap", prior, scale=unit), [slopes]))
        first = super().cut_blocks(mean_index) if self.cut_labels else []
        return [*first, Block(f"{self.name}_gap", self._coords, parameters)]

    def cut_start(self, cuts: Array) -> dict[str, float]:
        """Start from given cut points, with no effect of the covariates on the gaps."""
        logs = {x.labels[0]: np.log(cuts[x.number - 1] - cuts[x.number - 2]) for x in self._gaps}
        return dict.fromkeys(self.cut_labels, cuts[0]) | logs

    def _cuts_at(self, row: Array, values: Values) -> list[Scalar]:
        """Compute the cut points for one row of the covariates."""
        logs = (dot([values[x] for x in y.labels], [1.0, *row[y.terms]]) for y in self._gaps)
        parts = [*(values[label] for label in self.cut_labels), *map(exp, logs)]
        if self.cut_labels:
            return list(accumulate(parts))
        return [dot(parts, weights) for weights in self.cut_weights]

    def answer(self, propensity: Array, values: Values) -> Array:
        """Count each observation's cut points below its propensity."""
        rows, which = self._thresholds.distinct
        cuts = np.array([self._cuts_at(row, values) for row in rows])
        return np.asarray((cuts[which] < propensity[:, None]).sum(axis=1), dtype=float)

    def cut_points(self, given: Given) -> "TensorVariable":
        """Give the (observations, cut points) tensor."""
        import pytensor.tensor as pt

        first = given.tensor(given.values[self.cut_labels[0]] if self.cut_labels else 0.0)
        # Column k has the constant of gap k, and then its slope in each term, or 0 if it has none.
        table = np.zeros((1 + len(self._thresholds.terms), len(self._gaps)), dtype=object)
        for k, gap in enumerate(self._gaps):
            for j, label in zip([-1, *gap.terms], gap.labels, strict=True):
                table[1 + j, k] = given.values[label]
        weights = given.tensor(table)
        gaps = pt.exp(weights[0] + given.matrix(self._thresholds)[:, 0] @ weights[1:])
        return first + gaps @ self.cut_weights[:, len(self.cut_labels) :].T

    def for_checks(self) -> OutcomeModel:
        """Give plain cut points, each under the label of the constant of the gap below it."""
        constants = [*self.cut_labels, *(gap.labels[0] for gap in self._gaps)]
        return _PlainCuts(super().for_checks().equation, constants)

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the cut points of each distinct row of the covariates."""
        if len(rows := self._thresholds.distinct[0]) > MOST_ROWS:
            raise SpecificationError(
                f"The terms in thresholds= of {show(self.name)} take {len(rows):,} distinct "
                f"combinations of values, and the limit is {MOST_ROWS}. Round a continuous "
                "variable, such as age to five years, or use fewer terms."
            )
        return super().derived(values) | {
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
        self._labels = labels[: len(self.spec.free_cuts(len(equation.levels)))]

    @property
    def cut_labels(self) -> list[str]:
        """The given labels."""
        return self._labels
