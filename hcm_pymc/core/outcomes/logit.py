"""Utilities with independent Gumbel errors: multinomial logit, and the exploded logit of ranks."""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import DataError, show
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.outcomes.index import LOGISTIC_SD
from hcm_pymc.core.outcomes.ranks import Ranks
from hcm_pymc.core.outcomes.representation import Pieces, constant
from hcm_pymc.core.outcomes.utility import UtilityModel
from hcm_pymc.kernels.factors.logit import logit, tied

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
        """Add the errors."""
        return self.answer(rng.gumbel(index), values)


class RankingModel(Ranks, LogitChoiceModel):
    """A ranking, as the exploded logit."""
