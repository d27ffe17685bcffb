"""The predictive check of the correlations between outcomes, indicators included.

Each person has a mean answer to each outcome, or for a choice a share of each alternative. The
statistics are the weighted correlations of those over persons. A missing latent or loading shows as
a correlation that the simulated surveys do not reproduce.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.results.checks.statistics import Answers, OutcomeStatistics, Statistic, ratio_or_zero


def correlations(outcomes: Sequence[OutcomeStatistics], weights: Array) -> Iterator[Statistic]:
    """Give each outcome's correlations with all later ones. `weights` are those of the persons."""
    matrix = _CorrelationMatrix(outcomes, weights)
    ends = np.cumsum([len(x.columns) for x in outcomes])  # where each outcome's columns end
    for k, outcome in enumerate(outcomes[:-1]):
        later = [name for x in outcomes[k + 1 :] for name in x.columns]
        items = [f"{a} with {b}" for a in outcome.columns for b in later]
        rows, columns = slice(ends[k] - len(outcome.columns), ends[k]), slice(ends[k], None)
        yield Statistic("correlation", outcome.name, items, partial(matrix.block, rows, columns))


class _CorrelationMatrix:
    """The correlations of all outcomes' columns, computed once for each survey in turn."""

    def __init__(self, outcomes: Sequence[OutcomeStatistics], weights: Array) -> None:
        self._outcomes, self._weights = outcomes, weights
        self._counts = [x.by_person.sum(axis=1)[:, None] for x in outcomes]  # answers by person
        self._answers: Answers | None = None
        self._matrix = np.zeros((0, 0))

    def block(self, rows: slice, columns: slice, answers: Answers) -> Array:
        """Give a part of the matrix of a survey."""
        if answers is not self._answers:
            self._answers, self._matrix = answers, self._computed(answers)
        return self._matrix[rows, columns]

    def _computed(self, answers: Answers) -> Array:
        means, flags = [], []
        for outcome, count in zip(self._outcomes, self._counts, strict=True):
            means.append(ratio_or_zero(outcome.by_person @ outcome.values(answers), count))
            flags.append(np.broadcast_to(count > 0, means[-1].shape))
        x, answered = np.hstack(means), np.hstack(flags)  # both (persons, columns)
        x = answered * (x - x.sum(axis=0) / answered.sum(axis=0))
        # Entry (i, j) of each is a weighted sum over the persons who answered both i and j:
        # of 1, of x_i, of x_i squared, and of x_i x_j.
        total, sums, squares, products = (
            (a.T * self._weights) @ b
            for a, b in ((answered, answered), (x, answered), (x**2, answered), (x, x))
        )
        variance = np.maximum(total * squares - sums**2, 0)
        return ratio_or_zero(total * products - sums * sums.T, np.sqrt(variance * variance.T))
