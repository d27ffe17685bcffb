"""What rankings share, whatever the distribution of their errors.

A ranking's answers are a (tasks, alternatives) array of ranks. Equal ranks are a tie, and NaN marks
an alternative that is unranked, which counts as below all that are ranked.
"""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.contests import Contests
from hcm_pymc.core.outcomes.utility import UtilityModel
from hcm_pymc.core.parameters.blocks import Values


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
