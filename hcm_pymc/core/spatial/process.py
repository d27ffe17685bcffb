"""A spatial model on one set of units: its moments, its simulation and its marginals."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.space.space import Space
from hcm_pymc.core.spatial.multiplier import Moments, Multiplier, spread
from hcm_pymc.core.spatial.rectangles import rectangles
from hcm_pymc.core.spatial.series import MOST_LAG, Series
from hcm_pymc.core.spatial.propensities import Units

_COLUMNS = 100  # spread at a time


class Marginal(NamedTuple):
    """The (units, levels) probabilities, and the density at the (units, levels - 1) cut points."""

    probabilities: Array
    densities: Array
    moments: Moments


class Process:
    """`form` is that of the skew, and `fixed` the lag unless it is free."""

    def __init__(self, space: Space, units: Units, form: str | None, fixed: float | None) -> None:
        self.space, self.units, self.form, self.fixed = space, units, form, fixed

    @cached_property
    def series(self) -> Series:
        """The moments at any lag."""
        space, with_across = self.space, self.form == "independent"
        return Series(
            Multiplier(space.weights, space.pairs, self.units.matrix, with_across), self.fixed
        )

    def draw(self, parameters: Array, rng: np.random.Generator, count: int) -> Array:
        """Simulate the (units, count) levels."""
        (lag, skew), rank = self.units.spatial(parameters), self.space.rank
        errors = rng.standard_normal((len(rank), count))
        if self.form:
            halves = np.abs(rng.standard_normal((1 if self.form == "shared" else len(rank), count)))
            errors = skew * halves + np.sqrt(1 - skew**2) * errors
        index = self.units.matrix @ parameters[self.units.coefficients]
        propensities = spread(self.space.weights, lag, index[:, None] + errors[rank])
        levels = np.zeros(errors.shape)
        for cut in self.units.edges(parameters).T[1:-1]:
            levels += propensities > cut[:, None]
        return levels

    def marginals(self, points: Array, units: Units | None = None) -> Iterator[Marginal]:
        """Go through rows of parameters. Other `units` are the same ones with other covariates."""
        own, everyone = units or self.units, np.arange(len(self.space.rank))[:, None]
        for some in np.split(points, range(_COLUMNS, len(points), _COLUMNS)):
            lags = np.clip([own.spatial(x)[0] for x in some], -MOST_LAG, MOST_LAG)
            slopes = some[:, own.coefficients].T
            if units is not None:
                means = spread(self.space.weights, lags, own.matrix @ slopes)
            for k, (point, lag) in enumerate(zip(some, lags, strict=True)):
                moments, skew = self.series.at(lag), own.spatial(point)[1]
                mean = moments[0].columns @ slopes[:, k] if units is None else means[:, k]
                edges = (own.edges(point) - mean[:, None]).T[..., None]
                each = [
                    rectangles(
                        edges[j : j + 2], everyone, slice(0), moments, self.form, skew, "auto"
                    )
                    for j in range(own.levels)
                ]
                chances = np.exp([x.logp for x in each]).T
                densities = chances[:, :-1] * np.hstack([x.upper for x in each[:-1]])
                yield Marginal(chances, densities, moments[0])
