"""Choices and rankings as comparisons of utilities.

A contest is one statement that an answer makes: in some task, each of some alternatives (the
winners) has a higher utility than each of some others (the losers). A choice is one contest with
one winner. A ranking has a contest for each rank, with several winners where it has a tie.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Flags, Ints
from hcm_pymc.core.outcomes.representation import Rows, constant


class Contests(NamedTuple):
    """Some contests, in the order of their tasks.

    Attributes
    ----------
    task : (contests,) int
    winners, losers : (contests, alternatives) bool
    """

    task: Ints
    winners: Flags
    losers: Flags

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Put each loser's utility, less that of each winner of its contest, below zero."""
        # First an entry for each winner, and then for each of those an entry for each loser, with
        # `of_winner` pointing from the second list into the first.
        contest, winner = np.nonzero(self.winners)
        of_winner, loser = np.nonzero(self.losers[contest])
        lower, upper = (constant(np.full(len(loser), x), position) for x in (-np.inf, 0.0))
        return Rows(self.task[contest[of_winner]], loser, winner[of_winner], lower, upper)

    def by_size(self) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Group the contests that have the same numbers of winners and of losers.

        Each group comes as its tasks, its (contests, winners) alternatives that win, and its
        (contests, losers) alternatives that lose.
        """
        width = self.winners.shape[1]
        # One number for each combination of the two counts.
        sizes = self.winners.sum(axis=1) * width + self.losers.sum(axis=1)
        for size in np.unique(sizes):
            chosen = np.flatnonzero(sizes == size)
            winners, losers = (np.nonzero(x[chosen])[1].reshape(len(chosen), -1) for x in self[1:])
            yield self.task[chosen], winners, losers
