"""Weighted averages over the observations of an outcome, in all or by segment."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Designer
from hcm_pymc.spec.outcomes import as_tuple


class Segments:
    """`by` names columns with one value an observation. NaN makes a segment of its own.

    Attributes
    ----------
    weights : (observations,)
        The sample weights.
    of : (observations,) int
    labels : list of tuple
        Each segment's values; one empty tuple without `by`.
    averaging : sparse (segments, observations)
    """

    def __init__(self, designer: Designer, data: Any, outcome: str, by: Any = None) -> None:
        table, units, _ = source = designer.source(designer.data if data is None else data, outcome)
        self.names, self.weights = () if by is None else as_tuple(by), designer.weights(source)
        self.of, self.labels = np.zeros(len(units), dtype=int), [tuple[Any, ...]()]
        if self.names:
            columns = {x: units.collapse(table, table.column(x, "by=")) for x in self.names}
            groups = pd.DataFrame(columns).groupby(list(columns), dropna=False, observed=True)
            self.of = groups.ngroup().to_numpy()
            self.labels = list(groups.size().index.to_frame().itertuples(index=False, name=None))
        self._average()

    def weighted(self, weights: Array) -> "Segments":
        """Copy the segments, with other weights."""
        other = copy.copy(self)
        other.weights = weights
        other._average()
        return other

    def _average(self) -> None:
        totals = np.bincount(self.of, self.weights)[self.of]
        shares = np.divide(self.weights, totals, np.full(len(totals), np.nan), where=totals > 0)
        self.averaging = sparse.csr_array((shares, (self.of, np.arange(len(shares)))))

    def index(self, **levels: Any) -> "pd.Index[Any]":
        """Label rows by segment, and then by the product of some more levels."""
        rows = self.labels
        for values in levels.values():
            rows = [(*row, value) for row in rows for value in values]
        names = [*self.names, *levels]
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(rows, names=names)
        return pd.Index([row[0] for row in rows], name=names[0]) if names else pd.Index(["all"])
