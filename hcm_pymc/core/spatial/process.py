"""The distribution of the answers of one set of units, under the spatial lag model.

`Process` holds what depends on the space and the covariates but not on the answers. It simulates
answers and gives each unit's probabilities, and both likelihoods take their moments from it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.spatial.lagged_offsets import LaggedOffsets
from hcm_pymc.core.spatial.multiplier import Moments, Multiplier, spread
from hcm_pymc.core.spatial.propensities import UnitPropensities
from hcm_pymc.core.spatial.rectangles import rectangles
from hcm_pymc.core.spatial.series import MOST_LAG, Series
from hcm_pymc.design.space.space import Space

_POINTS_AT_A_TIME = 100  # points whose means are multiplied by S at a time


class Marginal(NamedTuple):
    """Each unit's own distribution at one point, whatever the other units answer.

    Attributes
    ----------
    probabilities : (units, levels) float
    densities : (units, levels - 1) float
        The density of the propensity at each cut point.
    distances : (units, levels - 1) float
        How far each cut point lies above the mean propensity.
    moments : Moments
        The moments at the point's lag.
    """

    probabilities: Array
    densities: Array
    distances: Array
    moments: Moments


class Process:
    """The spatial lag model on one set of units.

    Attributes
    ----------
    space : Space
    units : UnitPropensities
    skew_form : {"shared", "independent", None}
        Whether all errors share the half normal that skews them, or each has its own.
    fixed_lag : float or None
        The lag, unless it is free.
    """

    def __init__(
        self, space: Space, units: UnitPropensities, skew_form: str | None, fixed_lag: float | None
    ) -> None:
        self.space, self.units, self.skew_form, self.fixed_lag = space, units, skew_form, fixed_lag

    @cached_property
    def series(self) -> Series:
        """The moments at any lag."""
        space, with_across = self.space, self.skew_form == "independent"
        return Series(
            Multiplier(space.weights, space.pairs, self.units.matrix, with_across), self.fixed_lag
        )

    def offsets_at(self, parameters: Array) -> LaggedOffsets | None:
        """Give what the offsets add to the means at a point, or None if there are none."""
        if not self.units.has_offsets:
            return None
        return LaggedOffsets(self.units, self.space.weights, parameters)

    def draw(self, parameters: Array, rng: np.random.Generator, count: int) -> Array:
        """Simulate the (units, count) levels of `count` surveys, numbered from 0."""
        (lag, skew), rank = self.units.lag_and_skew(parameters), self.space.rank
        errors = rng.standard_normal((len(rank), count))
        if self.skew_form:
            halves = np.abs(
                rng.standard_normal((1 if self.skew_form == "shared" else len(rank), count))
            )
            errors = skew * halves + np.sqrt(1 - skew**2) * errors
        index = self.units.index(parameters)
        # Through `rank`, a unit gets the same errors in whatever order the rows are.
        propensities = spread(self.space.weights, lag, index[:, None] + errors[rank])
        if self.units.scales:
            mean = spread(self.space.weights, lag, index[:, None])
            propensities = mean + (propensities - mean) / self.units.scale(parameters)[:, None]
        levels = np.zeros(errors.shape)
        for cut in self.units.edges(parameters).T[1:-1]:
            levels += propensities > cut[:, None]
        return levels

    def marginals(
        self,
        points: Array,
        units: UnitPropensities | None = None,
        others: UnitPropensities | None = None,
    ) -> Iterator[Marginal]:
        """Yield the units' distributions at each row of `points`.

        `units`, if given, are the process's own units with other covariates. With `others`, each
        unit alone has its covariates of `units`, while all the rest have those of `others`.
        """
        own, everyone = units or self.units, np.arange(len(self.space.rank))[:, None]
        for some in np.split(points, range(_POINTS_AT_A_TIME, len(points), _POINTS_AT_A_TIME)):
            lags = np.clip([own.lag_and_skew(x)[0] for x in some], -MOST_LAG, MOST_LAG)
            # The series has S X for the process's own covariates, and nothing else.
            is_interpolated = units is None and not own.has_offsets
            if not is_interpolated:
                indices = np.column_stack([(others or own).index(x) for x in some])
                means = spread(self.space.weights, lags, indices)
            for k, (point, lag) in enumerate(zip(some, lags, strict=True)):
                moments, skew = self.series.at(lag), own.lag_and_skew(point)[1]
                mean = (
                    moments[0].columns @ point[own.coefficients] if is_interpolated else means[:, k]
                )
                if others is not None:  # a unit's own change counts by the diagonal of S
                    mean = mean + moments[0].own * (own.index(point) - indices[:, k])
                # (levels + 1, units, 1), so that two adjacent rows are the limits of one level.
                distances, scale = own.edges(point) - mean[:, None], own.scale(point)[:, None]
                edges = (distances * scale).T[..., None]
                by_level = [
                    rectangles(
                        edges[j : j + 2], everyone, slice(0), moments, self.skew_form, skew, "auto"
                    )
                    for j in range(own.levels)
                ]
                probabilities = np.exp([x.logp for x in by_level]).T
                # The derivative of a level's probability in its upper limit is the density there.
                densities = probabilities[:, :-1] * np.hstack([x.upper for x in by_level[:-1]])
                yield Marginal(probabilities, densities * scale, distances[:, 1:-1], moments[0])
