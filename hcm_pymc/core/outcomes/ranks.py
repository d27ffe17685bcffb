"""What rankings share, whatever the distribution of their errors.

A ranking's answers are a (tasks, alternatives) array of ranks. Equal ranks are a tie, and NaN marks
an alternative that is unranked, which counts as below all that are ranked.
"""

from dataclasses import replace

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.contests import Contests
from hcm_pymc.core.outcomes.utility import UtilityModel
from hcm_pymc.core.parameters.blocks import Values

# An alternative that a class does not consider has a utility this far below those that it does.
_UNCONSIDERED = 1e3


class Ranks(UtilityModel):
    """The alternatives of each rank have higher utilities than all those below."""

    def contests(self) -> Contests:
        """Give a contest for each distinct rank of each task."""
        ranks = np.nan_to_num(self.equation.answers, nan=np.inf)
        steps = np.sort(ranks, axis=1)
        # `step` is the place in a task's sorted ranks at which each distinct rank first appears.
        is_new = np.column_stack([np.ones(len(steps), dtype=bool), steps[:, 1:] > steps[:, :-1]])
        task, step = np.nonzero(is_new & (steps < np.inf))
        rank = steps[task, step, None]
        winners, losers = ranks[task] == rank, (ranks[task] > rank) & self.equation.available[task]
        kept = losers.any(axis=1)
        return Contests(task[kept], winners[kept], losers[kept])

    def answer(self, propensity: Array, values: Values) -> Array:
        """Assign each task's observed ranks, with their ties and gaps, in order of utility."""
        order = np.argsort(np.where(self.equation.available, -propensity, np.inf), axis=1)
        ranks = np.empty(order.shape)
        np.put_along_axis(ranks, order, np.sort(self.equation.answers, axis=1), axis=1)
        return ranks

    def _whole_ranks(self) -> Array:
        """Give the answers, with a tie such as 1.5 and 1.5 at the best rank that it spans."""
        ranks = self.equation.answers
        if not np.nansum(ranks % 1):
            return ranks
        return np.where(
            np.isnan(ranks), np.nan, 1 + (ranks[:, None] < ranks[..., None]).sum(axis=2)
        )

    @property
    def observed(self) -> Ints:
        """The ranks of the tasks that have any, with 0 for an alternative that has none."""
        return np.nan_to_num(self._whole_ranks()[self.equation.answered]).astype(np.int64)

    @property
    def ties(self) -> list[tuple[int, ...]]:
        """The kinds of ranking with a tie, as the number of alternatives at each rank.

        Available alternatives without a rank count as a last rank.
        """
        ranks = np.nan_to_num(self.equation.answers, nan=np.inf)
        rows = np.unique(np.sort(np.where(self.equation.available, ranks, -1), axis=1), axis=0)
        each = (np.unique(row[row > 0], return_counts=True) for row in rows)
        return sorted({tuple(n.tolist()) for rank, n in each if (n[rank < np.inf] > 1).any()})

    def ranking(self, family: type, given: Given, **options: object) -> Conditional:
        """Give a distribution of `hcm_pymc.distributions.rankings` its arguments."""
        import pytensor.tensor as pt

        utility, width = given.index, self.index.width
        if given.considered is not None:
            lowest = utility.min(axis=1, keepdims=True) - _UNCONSIDERED
            utility = pt.switch(given.considered, utility, lowest)
        found = Conditional(family, {"utility": utility}).with_tensor(
            "available", given.available, 1
        )
        patterns = np.nan_to_num(np.sort(self._whole_ranks(), axis=1))
        answered = patterns[self.equation.answered]
        if len(np.unique(answered, axis=0)) > 1:
            found = found.with_tensor("pattern", given.data("pattern", patterns), 1)
        elif len(answered) and (answered[0] != 1 + np.arange(width)).any():
            found = found.with_tensor("pattern", pt.as_tensor(answered[0]), 1)
        return replace(found, options=options)
