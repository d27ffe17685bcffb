"""Weighted averages over the observations of an outcome, in all or by segment.

A segment is the observations that have the same values in the columns that the analyst names in
``by=``. Shares, effects, values in money and predictive checks are all reported by segment.
"""

import copy
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Designer
from hcm_pymc.design.tables.table import Data
from hcm_pymc.results.arguments import Names
from hcm_pymc.results.prediction.names import read_names


class Segments:
    """The segment and the sample weight of each observation of an outcome.

    Parameters
    ----------
    designer : Designer
        The model's reader of data.
    data : DataFrame, dict of DataFrames or None
        The data to divide. None stands for the fitted data.
    outcome : str
        The outcome whose observations are divided.
    by : str or list of str, optional
        Columns that have one value for each observation. Missing values make a segment of their
        own. Without `by`, all observations are in one segment.

    Attributes
    ----------
    names : tuple of str
        The columns in `by`.
    weights : (observations,) float
        The sample weights.
    of : (observations,) int
        The number of each observation's segment.
    labels : list of tuple
        Each segment's values in those columns; one empty tuple without `by`.
    averaging : (segments, observations) sparse array
        The matrix that turns values by observation into their weighted means by segment. The mean
        of a segment whose weights are all 0 is NaN.
    """

    def __init__(
        self,
        designer: Designer,
        data: Data | None,
        outcome: str,
        by: Names | None = None,
    ) -> None:
        table, units, _ = source = designer.source(designer.data if data is None else data, outcome)
        self.names: tuple[str, ...] = tuple(read_names("by", by))
        self.weights, self.of = designer.weights(source), np.zeros(len(units), dtype=int)
        self.labels: list[tuple[Hashable, ...]] = [()]
        if self.names:
            columns = {x: units.collapse(table, table.column(x, "by=")) for x in self.names}
            groups = pd.DataFrame(columns).groupby(list(columns), dropna=False, observed=True)
            self.of = groups.ngroup().to_numpy()
            self.labels = list(groups.size().index.to_frame().itertuples(index=False, name=None))
        self.averaging = self._averaging(self.weights)

    def weighted(self, weights: Array) -> "Segments":
        """Copy the segments, with other (observations,) sample weights."""
        other = copy.copy(self)
        other.weights, other.averaging = weights, self._averaging(weights)
        return other

    def _averaging(self, weights: Array) -> sparse.csr_array:
        """Make the matrix whose row s has the weights of segment s, scaled to sum to 1."""
        totals = np.bincount(self.of, weights)[self.of]  # of each observation's segment
        shares = np.divide(weights, totals, np.full(len(totals), np.nan), where=totals > 0)
        return sparse.csr_array((shares, (self.of, np.arange(len(shares)))))

    def means(self, predictions: Iterable[Array]) -> Array:
        """Average (observations, columns) predictions into (predictions, segments, columns)."""
        return np.array([self.averaging @ x for x in predictions])

    def index(self, /, **levels: Sequence[Hashable]) -> pd.Index:
        """Make the row labels of a table: every segment with every combination of `levels`.

        Each keyword names a further level of the index, and the last varies fastest. With neither
        segments nor levels, the one row is called "all".
        """
        rows = self.labels
        for values in levels.values():
            rows = [(*row, value) for row in rows for value in values]
        names = [*self.names, *levels]
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(rows, names=names)
        return pd.Index([row[0] for row in rows], name=names[0]) if names else pd.Index(["all"])
