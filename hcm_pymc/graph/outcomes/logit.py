"""Utilities with independent Gumbel errors: multinomial logit, and the exploded logit of ranks."""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import DataError, show
from hcm_pymc.graph.blocks import Values
from hcm_pymc.graph.outcomes.base import LOGISTIC_SD, Pieces, constant
from hcm_pymc.graph.outcomes.utility import Contests, UtilityModel
from hcm_pymc.kernels.pieces.logit import logit, tied

# The orders of a tie are summed over its subsets.
_LARGEST_TIE = 12


class LogitChoiceModel(UtilityModel):
    """A choice."""

    @property
    def unit(self) -> float:
        """The sd of a difference of two errors."""
        return LOGISTIC_SD

    def pieces(self, position: Mapping[str, int]) -> list[Pieces]:
        """Give the probability of each contest."""
        pieces, zero = [], constant(0.0, position)
        for task, winners, losers in self.contests().by_size():
            k = winners.shape[1]
            if k == 1:
                pieces.append(Pieces(logit, task, losers, winners, zero))
            elif k <= _LARGEST_TIE:
                plus = np.hstack([winners, losers])
                pieces.append(Pieces(tied, task, plus, winners[:, :1], zero, (k,), k + 3 * 2**k))
            else:
                raise DataError(
                    f"Ranking {show(self.name)} has a tie of {k} alternatives, in task "
                    f"{show(self.equation.units.ids[task[0]])}, and more than {_LARGEST_TIE} have "
                    "too many orders to sum. Leave that tie and all below it unranked (NaN)."
                )
        return pieces

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Take the highest available utility."""
        return self._best(rng.gumbel(index))


class RankingModel(LogitChoiceModel):
    """A ranking: the alternatives of each rank beat all those below."""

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

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Hand out each task's own ranks, ties and gaps included, in the order of the utilities."""
        order = np.argsort(np.where(self.equation.available, -rng.gumbel(index), np.inf), axis=1)
        ranks = np.empty(order.shape)
        np.put_along_axis(ranks, order, np.sort(self.equation.answers, axis=1), axis=1)
        return ranks
