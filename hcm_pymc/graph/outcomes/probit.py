"""Multinomial probit: every other available utility, less the chosen one, is below zero."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.graph.blocks import Values
from hcm_pymc.graph.expression import Scalar, exp
from hcm_pymc.graph.outcomes.base import NONE, Linear, Pieces, Rows, constant
from hcm_pymc.graph.outcomes.utility import UtilityModel
from hcm_pymc.graph.triangular import dot
from hcm_pymc.kernels.mvncd.block import COV, work_cells
from hcm_pymc.kernels.pieces.normal import orthant

# So that a difference of two utilities has variance 1.
_ERROR_VARIANCE = 0.5
# The full likelihood has a quantity for each distinct scale.
_MOST_SCALES = 100


class ProbitChoiceModel(UtilityModel):
    """A choice with independent normal errors."""

    @cached_property
    def _distinct_scales(self) -> tuple[Array, Ints]:
        """Give the distinct rows of the scale's predictors, and which one each task has."""
        if self.equation.scale is None:
            return np.zeros((1, 0)), np.zeros(len(self.equation.person), dtype=int)
        return np.unique(self.equation.scale.matrix.toarray(), axis=0, return_inverse=True)

    @property
    def is_normal(self) -> bool:  # type: ignore[override]
        """Whether the full likelihood can take it."""
        return len(self._distinct_scales[0]) <= _MOST_SCALES

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Divide the errors by each scale, in place of multiplying the utilities."""
        slopes = [values[label] for label in self.scales]
        return {
            f"{self.name} variance {k}": exp(-2.0 * dot(slopes, row))
            for k, row in enumerate(self._distinct_scales[0])
        }

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give the covariance of the differences within each task."""
        task, (scales, which) = rows.observation, self._distinct_scales
        place = np.arange(len(task)) - np.searchsorted(task, task)
        lags = [np.flatnonzero(place >= lag) for lag in range(self.index.width - 1)]
        pairs = np.concatenate([[later, later - lag] for lag, later in enumerate(lags)], axis=1)
        places = np.array([position[f"{self.name} variance {k}"] for k in range(len(scales))])
        factor = _ERROR_VARIANCE * (1 + (pairs[0] == pairs[1]))
        return pairs, Linear(places[which[task[pairs[0]]]], factor)

    def pieces(self, position: Mapping[str, int]) -> list[Pieces]:
        """Give a normal probability for each task."""
        pieces = []
        for task, chosen, rivals in self.contests().by_size():
            d = rivals.shape[1]
            covariance = (_ERROR_VARIANCE * (1 + np.eye(d)))[np.tril_indices(d)]
            plus, minus = (
                np.pad(x, [(0, 0), (0, len(covariance))], constant_values=NONE)
                for x in np.broadcast_arrays(rivals, chosen)
            )
            offset = constant(np.concatenate([np.zeros(d), covariance]), position)
            work = 2 * (COV + d) * d + work_cells.py_func(d)
            pieces.append(Pieces(orthant, task, plus, minus, offset, (d,), work, d))
        return pieces

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Take the highest available utility."""
        return self._best(rng.normal(index, np.sqrt(_ERROR_VARIANCE)))
