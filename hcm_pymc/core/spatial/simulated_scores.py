"""The gradients of the pairwise likelihood of many simulated surveys, at one point.

A pair has few combinations of answers, so each one that occurs is solved once for all surveys.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.spatial.rectangles import Rectangles, Terms
from hcm_pymc.core.spatial.propensities import Limits, Units

_CELLS = 1_000_000  # terms times surveys at a time


def _pieces(every: Iterable[Terms], step: int) -> Iterator[tuple[Terms, Ints]]:
    """Give shorter runs of terms, and their places among the pairs."""
    for terms in every:
        for own in (slice(k, k + step) for k in range(0, len(terms.units), step)):
            places = terms.span.start + np.arange(len(terms.units))[own]
            yield terms._replace(units=terms.units[own], weights=terms.weights[own]), places


def gradients(
    units: Units,
    answers: Ints,
    every: Iterable[Terms],
    limits_at: Callable[[int], Limits],
    solve: Callable[[Terms, Array], Rectangles],
) -> Array:
    """Give a row for each of the (units, surveys) answers. `limits_at` gives all one level."""
    levels, surveys = units.levels, answers.shape[1]
    ends = np.stack([limits_at(level).values for level in range(levels)], axis=2)
    by_unit, result = np.zeros((2, *answers.shape)), np.zeros((surveys, units.size + 2))
    step = max(1, _CELLS // max(surveys, levels**2))
    for terms, places in _pieces(every, step):
        (count, k), weights = terms.units.shape, terms.weights
        shape = (count, *[levels] * k)
        cell = np.ravel_multi_index((np.arange(count)[:, None], *answers[terms.units.T]), shape)
        occurs = np.bincount(cell.ravel()) > 0
        term, *answered = np.unravel_index(np.flatnonzero(occurs), shape)
        who, span = terms.units[term], places[term] if k == 2 else slice(0)
        distinct = terms._replace(units=who, span=span, weights=weights[term])
        out = solve(distinct, ends[:, who, np.transpose(answered)])
        solved = (np.cumsum(occurs) - 1).take(cell)
        result[:, units.lag] += weights @ out.lag.take(solved)
        result[:, units.skew] += weights @ out.skew.take(solved)
        for j in range(k):
            rows, row = np.unique(terms.units[:, j], return_inverse=True)
            summing = sparse.csr_array((weights, (row, np.arange(count))))
            for total, own in zip(by_unit, (out.lower, out.upper), strict=True):
                total[rows] += summing @ own[:, j].take(solved)
    for level in range(levels):
        for total, slopes in zip(by_unit, limits_at(level).slopes, strict=True):
            for some in (slice(k, k + step) for k in range(0, len(answers), step)):
                result += (total[some] * (answers[some] == level)).T @ slopes[some]
    return result[:, :-2]
