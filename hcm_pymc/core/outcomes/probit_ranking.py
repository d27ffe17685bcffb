"""A ranking with normal errors: each utility, less those of the rank above, is below zero.

Without ties those differences make one rectangle. A tie can give more comparisons than there are
independent differences. Such a tie is called open, and its probability is a sum of rectangles, one
for each way to settle it.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import permutations, product

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.probit import ProbitChoiceModel
from hcm_pymc.core.outcomes.ranks import Ranks
from hcm_pymc.core.outcomes.representation import ONE, Linear, Rows, between_rows
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.parameters.triangular import dot


class ProbitRankingModel(Ranks, ProbitChoiceModel):
    """A probit ranking. Its rows are the likelihood of each task that has no open tie."""

    is_rectangle = True

    def _ranks(self) -> Array:
        """Give the ranks, inf for unranked alternatives, and NaN for unavailable ones."""
        ranks = np.nan_to_num(self.equation.answers, nan=np.inf)
        return np.where(self.equation.available, ranks, np.nan)

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Compare the alternatives of each rank with those of the next rank alone."""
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

    def settled(self, observation: int) -> Iterator[Array]:
        """Yield rankings without an open tie, which between them make up that of a task."""
        ranks = self._ranks()[observation]
        # The alternatives of each distinct rank, best first.
        tiers = [np.flatnonzero(ranks == rank) for rank in np.unique(ranks[~np.isnan(ranks)])]
        if len(tiers) == 2:  # It is enough to say which of the upper tier is its worst.
            orders: Iterable[list[Ints | np.intp]] = (
                [np.setdiff1d(tiers[0], x), x] for x in tiers[0]
            )
        else:
            middles = product(*map(permutations, tiers[1:-1]))
            orders = ([tiers[0], *(x for tier in middle for x in tier)] for middle in middles)
        for order in orders:
            answer = np.full(len(ranks), np.nan)
            for rank, members in enumerate(order, 1):
                answer[members] = rank
            yield answer

    def distribution(self, given: Given) -> Conditional:
        """Give the probit ranking. Its draws keep each task's depth and ties."""
        from hcm_pymc.distributions import TiedRankedProbit

        cov = self.error_cov(given)
        if (considered := given.considered) is not None:
            # Chance alone orders the alternatives that a class does not consider.
            both = considered[..., None] & considered[..., None, :]
            cov = cov * both + np.eye(self.index.width) * ~both
        ranking = self.ranking(TiedRankedProbit, given, ties=self.ties, method=given.mvncd)
        return ranking.with_tensor("cov", cov, 2)

    def scaled_covariances(
        self, values: Values, scale: object, factor: Scalar
    ) -> dict[str, Scalar]:
        """Give the covariances of the errors themselves, times a factor."""
        root = self.errors.root(values)
        pairs = product(enumerate(root), repeat=2)
        return {f"{self.name} {scale} {i} {j}": factor * dot(x, y) for (i, x), (j, y) in pairs}

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give the covariance of the differences within each task, as four entries each."""
        scales, which = self.distinct_scales
        shape = (len(scales), self.index.width, self.index.width)
        places = [position[f"{self.name} {k} {i} {j}"] for k, i, j in np.ndindex(shape)]
        return between_rows(rows, rows, np.reshape(places, shape), which)
