"""A ranking with normal errors: each utility, less those of the rank above, is below zero."""

from collections.abc import Iterator, Mapping
from itertools import permutations, product
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.outcomes.probit import ProbitChoiceModel
from hcm_pymc.core.outcomes.ranks import Ranks
from hcm_pymc.core.outcomes.representation import ONE, Linear, Rows, between_rows
from hcm_pymc.core.parameters.triangular import dot


class ProbitRankingModel(Ranks, ProbitChoiceModel):
    """Its rows are the likelihood of a task unless that is among `open_ties`."""

    is_rectangle = True

    def _ranks(self) -> Array:
        """Give the ranks, inf for unranked alternatives, and NaN for unavailable ones."""
        ranks = np.nan_to_num(self.equation.answers, nan=np.inf)
        return np.where(self.equation.available, ranks, np.nan)

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Compare neighbouring ranks."""
        contests = self.contests()
        ranks = np.where(contests.losers, self._ranks()[contests.task], np.nan)
        nearest = ranks == np.nanmin(ranks, axis=1, keepdims=True)
        return contests._replace(losers=nearest).rows(position)

    @property
    def open_ties(self) -> Ints:
        """The tasks whose comparisons outnumber their differences, and so make no rectangle."""
        rows, tasks = self.rows({ONE: 0}), len(self.equation.person)
        differences = self.equation.available.sum(axis=1) - 1
        return np.flatnonzero(np.bincount(rows.observation, minlength=tasks) > differences)

    def settled(self, task: int) -> Iterator[Array]:
        """Yield rankings without an open tie, which between them make up that of a task."""
        ranks = self._ranks()[task]
        tiers = [np.flatnonzero(ranks == rank) for rank in np.unique(ranks[~np.isnan(ranks)])]
        if len(tiers) == 2:  # it is enough to say which of the first is the worst
            orders: Any = ([np.setdiff1d(tiers[0], x), x] for x in tiers[0])
        else:
            middles = product(*map(permutations, tiers[1:-1]))
            orders = ([tiers[0], *(x for tier in middle for x in tier)] for middle in middles)
        for order in orders:
            answer = np.full(len(ranks), np.nan)
            for rank, members in enumerate(order, 1):
                answer[members] = rank
            yield answer

    def _scaled(self, values: Values, scale: object, factor: Scalar) -> dict[str, Scalar]:
        root = self.errors.root(values)
        pairs = product(enumerate(root), repeat=2)
        return {f"{self.name} {scale} {i} {j}": factor * dot(x, y) for (i, x), (j, y) in pairs}

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give the covariance of the differences within each task, as four entries each."""
        scales, which = self._distinct_scales
        shape = (len(scales), self.index.width, self.index.width)
        places = [position[f"{self.name} {k} {i} {j}"] for k, i, j in np.ndindex(shape)]
        return between_rows(rows, rows, np.reshape(places, shape), which)
