"""A quantity that is computed from the parameters, with its uncertainty."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results.checks.replicate import thinned


def tails(prob: float) -> dict[str, float]:
    """Give the two ends of a central interval, by the names of their columns."""
    if not isinstance(prob, float) or not 0 < prob < 1:
        raise SpecificationError(f"prob={prob!r} must lie between 0 and 1, such as 0.95.")
    return {f"{100 * tail:.4g}%": tail for tail in ((1 - prob) / 2, (1 + prob) / 2)}


class Sample(NamedTuple):
    """The rows of parameters at which to compute a quantity: the mode, if any, and then draws."""

    points: Array
    has_mode: bool
    ends: dict[str, float]

    @classmethod
    def of(cls, estimate: Estimate, draws: int, prob: float) -> "Sample":
        """Thin a fit's draws."""
        points = thinned(estimate, draws)
        points = np.vstack([estimate.point, points]) if estimate.is_mode else points
        return cls(points, estimate.is_mode, tails(prob))

    def estimate(self, values: Any, median: bool = False) -> Array:
        """Take the value at the mode, or else the mean or median along the first axis."""
        return np.asarray(
            values[0] if self.has_mode else (np.median if median else np.mean)(values, axis=0)
        )

    def table(self, values: Any, index: "pd.Index[Any]", median: bool = False) -> pd.DataFrame:
        """Tabulate values that have a row for each point, and then the shape of the index."""
        values = np.reshape(values, (len(self.points), len(index)))
        draws = values[int(self.has_mode) :]
        ends = {name: np.quantile(draws, tail, axis=0) for name, tail in self.ends.items()}
        columns = {"estimate": self.estimate(values, median), "sd": draws.std(axis=0), **ends}
        return pd.DataFrame(columns, index)
