"""What rankings share, whatever their errors."""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.outcomes.utility import Contests, UtilityModel


class Ranks(UtilityModel):
    """The alternatives of each rank beat all those below."""

    def contests(self) -> Contests:
        """Give a contest for each rank of each task."""
        ranks = np.nan_to_num(self.equation.answers, nan=np.inf)
        steps = np.sort(ranks, axis=1)
        is_new = np.column_stack([np.ones(len(steps), dtype=bool), steps[:, 1:] > steps[:, :-1]])
        task, step = np.nonzero(is_new & (steps < np.inf))
        rank = steps[task, step, None]
        winners, losers = ranks[task] == rank, (ranks[task] > rank) & self.equation.available[task]
        kept = losers.any(axis=1)
        return Contests(task[kept], winners[kept], losers[kept])

    def answer(self, propensity: Array, values: Values) -> Array:
        """Hand out each task's own ranks, ties and gaps included, in the order of the utilities."""
        order = np.argsort(np.where(self.equation.available, -propensity, np.inf), axis=1)
        ranks = np.empty(order.shape)
        np.put_along_axis(ranks, order, np.sort(self.equation.answers, axis=1), axis=1)
        return ranks
