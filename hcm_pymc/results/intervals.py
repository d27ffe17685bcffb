"""The estimate, sd and interval of any quantity that is computed from the parameters.

The quantity is computed at some of the fit's draws, and at the mode if the fit has one. Its
estimate is its value at the mode, or else its mean over the draws. The draws give its sd and its
equal-tailed interval. Around a mode they are normal, so this simulation takes the place of the
delta method.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.settings import check_counts


def thinned(estimate: Estimate, draws: int) -> Array:
    """Take (draws, parameters) evenly from all chains, repeating some if there are too few."""
    check_counts(draws=draws)
    pooled = estimate.draws.reshape(-1, estimate.draws.shape[-1])
    return pooled[np.arange(draws) * len(pooled) // draws]


def mode_or_draws(estimate: Estimate, draws: int) -> Array:
    """Give the (points, parameters) to average over: the mode alone, or else `draws` draws."""
    check_counts(draws=draws)
    return estimate.point[None] if estimate.is_mode else thinned(estimate, draws)


def tails(prob: float) -> dict[str, float]:
    """Give the quantiles that end a central interval by column name, such as "2.5%": 0.025."""
    if not isinstance(prob, float) or not 0 < prob < 1:
        raise SpecificationError(f"prob={prob!r} must lie between 0 and 1, such as 0.95.")
    return {f"{100 * tail:.4g}%": tail for tail in ((1 - prob) / 2, (1 + prob) / 2)}


def _quantile(draws: Array, tail: float) -> Array:
    """Give a quantile of (draws, rows) values. Next to an infinite draw, it is the nearest draw."""
    between = np.quantile(draws, tail, axis=0)
    nearest = np.quantile(draws, tail, axis=0, method="nearest")
    return np.where(np.isfinite(between), between, nearest)


class Sample(NamedTuple):
    """The values of the parameters at which to compute a quantity, and how to summarise it.

    Attributes
    ----------
    points : (points, parameters)
        The mode, if there is one, and then the draws.
    has_mode : bool
        Whether the first point is the mode.
    ends : dict
        The two quantiles that end the interval, from `tails`.
    """

    points: Array
    has_mode: bool
    ends: dict[str, float]

    @classmethod
    def of(cls, estimate: Estimate, draws: int, prob: float) -> Sample:
        """Take a fit's mode, if any, and `draws` of its draws, for an interval of `prob`."""
        points = thinned(estimate, draws)
        points = np.vstack([estimate.point, points]) if estimate.is_mode else points
        return cls(points, estimate.is_mode, tails(prob))

    def estimate(self, values: Array, median: bool = False) -> Array:
        """Reduce (points, ...) values to the one at the mode, or else to their mean or median."""
        return np.asarray(
            values[0] if self.has_mode else (np.median if median else np.mean)(values, axis=0)
        )

    def table(self, values: ArrayLike, index: pd.Index, median: bool = False) -> pd.DataFrame:
        """Tabulate the estimate, sd and interval of each row of `index`.

        `values` is (points, ...), and its other axes flatten to the rows of `index`.
        """
        by_row = np.reshape(values, (len(self.points), len(index)))
        draws = by_row[int(self.has_mode) :]
        with np.errstate(invalid="ignore"):  # infinite draws have no sd
            ends = {name: _quantile(draws, tail) for name, tail in self.ends.items()}
            columns = {"estimate": self.estimate(by_row, median), "sd": draws.std(axis=0), **ends}
        return pd.DataFrame(columns, index)
