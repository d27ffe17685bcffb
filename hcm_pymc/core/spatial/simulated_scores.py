"""The gradients of the pairwise likelihood of many simulated surveys, at one point.

Their covariance estimates the variance of the score under ``godambe="simulation"``. A pair has few
combinations of answers, so each one that occurs is evaluated once for all surveys.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.spatial.propensities import Limits, UnitPropensities
from hcm_pymc.core.spatial.rectangles import CompositeTerms, Rectangles

_CELLS = 1_000_000  # terms times surveys at a time


def _shorter_runs(
    all_terms: Iterable[CompositeTerms], step: int
) -> Iterator[tuple[CompositeTerms, Ints]]:
    """Split terms into runs of at most `step`, each with its positions among the pairs."""
    for terms in all_terms:
        assert isinstance(terms.span, slice)
        for own in (slice(k, k + step) for k in range(0, len(terms.units), step)):
            places = terms.span.start + np.arange(len(terms.units))[own]
            yield terms._replace(units=terms.units[own], weights=terms.weights[own]), places


def gradients(
    units: UnitPropensities,
    answers: Ints,
    all_terms: Iterable[CompositeTerms],
    limits_at: Callable[[int], Limits],
    solve: Callable[[CompositeTerms, Array], Rectangles],
) -> Array:
    """Give the (surveys, parameters) gradients for the (units, surveys) answers.

    `all_terms` are the terms of the likelihood. `limits_at` gives the limits if every unit answers
    with one level, and `solve` evaluates terms at (2, terms, 1 or 2) limits.
    """
    levels, surveys = units.levels, answers.shape[1]
    # (2, units, levels): the limits of each answer that a unit can give.
    ends = np.stack([limits_at(level).values for level in range(levels)], axis=2)
    # `by_unit` sums the derivatives in each unit's lower and upper limit, for each survey.
    by_unit, result = np.zeros((2, *answers.shape)), np.zeros((surveys, units.size + 2))
    step = max(1, _CELLS // max(surveys, levels**2))
    for terms, places in _shorter_runs(all_terms, step):
        (count, k), weights = terms.units.shape, terms.weights
        shape = (count, *[levels] * k)
        # (terms, surveys): one number for each combination of a term and its units' answers.
        combination = np.ravel_multi_index(
            (np.arange(count)[:, None], *answers[terms.units.T]), shape
        )
        occurs = np.bincount(combination.ravel()) > 0
        term, *answered = np.unravel_index(np.flatnonzero(occurs), shape)
        who, span = terms.units[term], places[term] if k == 2 else slice(0)
        distinct = terms._replace(units=who, span=span, weights=weights[term])
        out = solve(distinct, ends[:, who, np.transpose(answered)])
        # (terms, surveys): the row of `out` that has each combination.
        solved = (np.cumsum(occurs) - 1).take(combination)
        result[:, units.lag] += weights @ out.lag.take(solved)
        result[:, units.skew] += weights @ out.skew.take(solved)
        for j in range(k):
            rows, row = np.unique(terms.units[:, j], return_inverse=True)
            summing = sparse.csr_array((weights, (row, np.arange(count))))
            for total, own in zip(by_unit, (out.lower, out.upper), strict=True):
                total[rows] += summing @ own[:, j].take(solved)
    # The chain rule from the limits to the parameters, at the level that each unit answered.
    for level in range(levels):
        for total, slopes in zip(by_unit, limits_at(level).slopes, strict=True):
            for some in (slice(k, k + step) for k in range(0, len(answers), step)):
                result += (total[some] * (answers[some] == level)).T @ slopes[some]
    return result[:, :-2]
