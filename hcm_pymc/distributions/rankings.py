"""Rankings that may be partial and have ties, from Gumbel or from normal utilities.

A value holds the rank of each alternative, 1 being the best. Equal ranks are a tie, whose order is
not known. A rank of 0 is an alternative that is unavailable, or unranked and so below all others.

The model says nothing of how many alternatives a person ranks, or of where the ties are. A draw
takes that from its `pattern`, the ranks in order from best to worst. With (1, 2, 2, 0), the best
alternative is ranked first, the next two tie, and the worst is unranked.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise, permutations, product
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.arrays import Ints
from hcm_pymc.distributions.base import Distribution, Parameters
from hcm_pymc.distributions.logit import by_alternative, with_gumbel_errors
from hcm_pymc.distributions.observed import ObservedValues
from hcm_pymc.distributions.probit import MultinomialProbit, draw_utilities
from hcm_pymc.distributions.tails import LOG_ZERO, log_sum_exp, picked, softplus
from hcm_pymc.ops.mvncd import as_float, mvn_logcdf

# How many alternatives have each distinct rank, best first. The available but unranked ones count
# as one more rank.
TieSizes: TypeAlias = tuple[int, ...]

# A rule for the mean of a function of a standard exponential t: the trapezoid in s, where
# log t = s - exp(-s). It gives the probability of a tie of up to 12 to about 1e-8.
_STEP = 0.15
_S = np.arange(-3.3, 4.6, _STEP)
_LOG_NODES = _S - np.exp(-_S)
_LOG_WEIGHTS = np.log(_STEP * (1 + np.exp(-_S))) + _LOG_NODES - np.exp(_LOG_NODES)


def _checked(
    name: str, utility: TensorLike, available: TensorLike | None, pattern: TensorLike | None
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Give utility, available and pattern as tensors, with their defaults."""
    given = {} if pattern is None else {"pattern": as_float(pattern)}
    utility, available = by_alternative(name, utility, available, **given)
    return utility, available, given.get("pattern", as_float(1 + pt.arange(utility.shape[-1])))


def _ranks(utility: TensorVariable, pattern: TensorVariable) -> TensorVariable:
    """Hand out a pattern's ranks in order of utility, and give 0 where that is -inf."""
    place = pt.argsort(pt.argsort(-utility, axis=-1), axis=-1)
    return pt.switch(utility > -np.inf, picked(pattern[..., None, :], place), 0)


def _keys(value: TensorVariable, available: TensorVariable) -> TensorVariable:
    """Give numbers that order the alternatives: the ranked, the unranked, the unavailable."""
    return pt.switch(value > 0, value, value.shape[-1] + pt.switch(available, 1, 2))


def _is_valid(value: TensorVariable, available: TensorVariable) -> TensorVariable:
    """Tell whether a value ranks something, only what is available, and with ranks from 1 to J."""
    is_rank = (value > 0) & (value <= value.shape[-1]) & (available > 0)
    return (is_rank | pt.eq(value, 0)).all(axis=-1) & is_rank.any(axis=-1)


class RankedLogit(Distribution):
    """A ranking of J alternatives whose utilities have Gumbel errors: the exploded logit.

    The value holds the rank of each alternative, 1 being the best. Equal ranks are a tie. A rank of
    0 is an alternative that is unavailable, or unranked and so below all ranked ones.

    Parameters
    ----------
    utility : (..., J)
        The systematic utility of each alternative.
    available : (..., J) of 0 and 1, optional
        Which alternatives are on offer; by default all.
    pattern : (..., J), optional
        The ranks that a draw hands out, from best to worst; by default 1 to J. An observed ranking
        has its own pattern.
    ties : bool
        Whether a value may have ties. Without them the density is much quicker.

    Examples
    --------
    >>> import pymc as pm
    >>> ranks = RankedLogit.dist(utility=[0.0, 0.0, 0.0])
    >>> np.exp(pm.logp(ranks, [[2, 3, 1], [0, 1, 0], [1, 3, 1]]).eval()).round(6)
    array([0.166667, 0.333333, 0.333333])
    """

    signature = "(j),(j),(j)->(j)"

    @staticmethod
    def parameters(
        utility: TensorLike,
        available: TensorLike | None = None,
        pattern: TensorLike | None = None,
        ties: bool = True,
    ) -> Parameters:
        """Check the arguments, and fill in the defaults."""
        return _checked("RankedLogit", utility, available, pattern), {"ties": ties}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse a row that is no ranking of available alternatives."""
        observed.check_ranks(available=tensors[1], has_ties=True)

    @staticmethod
    def logp(
        value: TensorVariable,
        utility: TensorVariable,
        available: TensorVariable,
        pattern: TensorVariable,
        ties: bool,
    ) -> TensorVariable:
        """Return the sum over ranks of the log-probability that they beat all below them."""
        keys, utility = _keys(value, available), pt.switch(available, utility, 0.0)
        # Entry (i, j) of these compares the alternative j with the alternative i.
        is_below = (keys[..., None, :] > keys[..., None]) & (available[..., None, :] > 0)
        is_level = pt.eq(keys[..., None, :], keys[..., None])
        margin = utility - log_sum_exp(pt.switch(is_below, utility[..., None, :], LOG_ZERO))
        size, tied = is_level.sum(axis=-1), -np.inf
        if ties:
            # Write the best utility below a rank as its logsum less log t. Given t, each member of
            # the tie beats it independently, with the probability 1 - exp(-t exp(margin)).
            x = margin[..., None] + _LOG_NODES
            beats = pt.switch(x < -30, x, pt.log1mexp(-pt.exp(pt.clip(x, -30, 5))))
            tied = log_sum_exp(as_float(is_level) @ beats + _LOG_WEIGHTS) / size
        each = pt.switch(value > 0, pt.switch(size > 1, tied, -softplus(-margin)), 0.0)
        return pt.switch(_is_valid(value, available), each.sum(axis=-1), -np.inf)

    @staticmethod
    def random(
        utility: TensorVariable,
        available: TensorVariable,
        pattern: TensorVariable,
        size: TensorVariable,
        ties: bool,
    ) -> TensorVariable:
        """Rank the drawn utilities."""
        return _ranks(with_gumbel_errors(utility + 0 * pattern, available, size), pattern)

    @staticmethod
    def typical(
        utility: TensorVariable, available: TensorVariable, pattern: TensorVariable, ties: bool
    ) -> TensorVariable:
        """Rank the systematic utilities."""
        return _ranks(pt.switch(available, utility, -np.inf), pattern)


class TiedRankedProbit(Distribution):
    """A ranking of J alternatives whose utilities are N(utility, cov), which may have ties.

    The value is as that of `RankedLogit`. The probability of a tie is a sum of normal rectangles.

    Parameters
    ----------
    utility, cov, available, method
        As in `RankedProbit`.
    pattern : (..., J), optional
        The ranks that a draw hands out, from best to worst; by default 1 to J.
    ties : sequence of tuples of int
        The kinds of tie that a value may have, each as the numbers of alternatives that share the
        ranks, best first. Available alternatives without a rank count as a last rank. So (1, 2, 1)
        is a best, a worst and two between. Any other tie has the probability 0.

    Examples
    --------
    >>> import pymc as pm
    >>> ranks = TiedRankedProbit.dist(utility=[0.0, 0.0, 0.0, 0.0], ties=[(1, 2, 1)])
    >>> print(np.exp(pm.logp(ranks, [2, 1, 4, 2]).eval()).round(6))
    0.083333
    """

    signature = "(j),(j,j),(j),(j)->(j)"

    @staticmethod
    def parameters(
        utility: TensorLike,
        cov: TensorLike | None = None,
        available: TensorLike | None = None,
        pattern: TensorLike | None = None,
        ties: Iterable[Sequence[int]] = (),
        method: str = "auto",
    ) -> Parameters:
        """Check the arguments, and fill in the defaults."""
        utility, available, pattern = _checked("TiedRankedProbit", utility, available, pattern)
        tensors, options = MultinomialProbit.parameters(utility, cov, available, method)
        count = next((x.type.shape[-1] for x in (*tensors, pattern) if x.type.shape[-1]), None)
        count = count or int(utility.shape[-1].eval())
        # Without ties, some of the available alternatives are ranked and the others are not.
        untied = [(*[1] * k, n - k) for n in range(1, count + 1) for k in range(n > 1, n)]
        kinds = sorted({*untied, *map(tuple, ties)})
        return (*tensors, pattern), {**options, "table": _rectangle_table(kinds, count)}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse a row that is no ranking of available alternatives."""
        observed.check_ranks(available=tensors[2], has_ties=True)

    @staticmethod
    def logp(
        value: TensorVariable,
        utility: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        pattern: TensorVariable,
        method: str,
        table: tuple[Ints, Ints, Ints],
    ) -> TensorVariable:
        """Return the log of the sum of the rectangles that make up the ranking."""
        places_above, contrasts, counts = table
        keys, places = _keys(value, available), np.arange(places_above.shape[1])
        order = pt.argsort(keys, axis=-1)
        # (..., J, J): row p marks the alternative in place p.
        in_place = as_float(pt.eq(order[..., None], places))
        above = pt.switch(available, (keys[..., None, :] < keys[..., None]).sum(axis=-1), -1)
        is_kind = pt.eq(picked(above[..., None, :], order)[..., None, :], places_above).all(axis=-1)
        kind = is_kind.argmax(axis=-1)
        # (..., rectangles, J - 1, J): each row takes a loser's utility less its winner's.
        contrast = as_float(contrasts)[kind] @ in_place[..., None, :, :]
        is_limit = pt.neq(contrast, 0).any(axis=-1)
        margin = -(contrast * pt.switch(available, utility, 0.0)[..., None, None, :]).sum(axis=-1)
        spread = contrast @ cov[..., None, :, :] @ contrast.mT
        spread += np.eye(len(places) - 1) * ~is_limit[..., None]
        logs = mvn_logcdf(pt.switch(is_limit, margin, np.inf), spread, method=method)
        is_used = np.arange(contrasts.shape[1]) < pt.as_tensor(counts)[kind][..., None]
        logp = log_sum_exp(pt.switch(is_used, pt.maximum(logs, LOG_ZERO), LOG_ZERO))
        return pt.switch(_is_valid(value, available) & is_kind.any(axis=-1), logp, -np.inf)

    @staticmethod
    def random(
        utility: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        pattern: TensorVariable,
        size: TensorVariable,
        **options: object,
    ) -> TensorVariable:
        """Rank the drawn utilities."""
        return _ranks(draw_utilities(utility + 0 * pattern, cov, available, size), pattern)

    @staticmethod
    def typical(
        utility: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        pattern: TensorVariable,
        **options: object,
    ) -> TensorVariable:
        """Rank the mean utilities."""
        return _ranks(pt.switch(available, utility, -np.inf), pattern)


def _rectangles(sizes: TieSizes) -> list[list[tuple[int, int]]]:
    """Split a kind of ranking into disjoint rectangles, each as its (winner, loser) places.

    Comparisons of each rank with the next make one rectangle if they are no more than the
    independent differences. Otherwise it is enough to order the ties between the first rank and the
    last or, with just two ranks, to say which of the upper one is its worst.
    """
    tiers = [x.tolist() for x in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])]
    if sum(a * b for a, b in pairwise(sizes)) < sum(sizes):
        orders = [tiers]
    elif len(tiers) == 2:
        orders = [[[y for y in tiers[0] if y != x], [x], tiers[1]] for x in tiers[0]]
    else:
        middles = product(*map(permutations, tiers[1:-1]))
        orders = [[tiers[0], *([x] for tier in own for x in tier), tiers[-1]] for own in middles]
    return [[pair for a, b in pairwise(order) for pair in product(a, b)] for order in orders]


def _rectangle_table(kinds: Sequence[TieSizes], count: int) -> tuple[Ints, Ints, Ints]:
    """Tabulate the rectangles of each kind of ranking of `count` alternatives.

    Returns
    -------
    places_above : (kinds, J)
        For each place, how many have a better rank; -1 for an unavailable alternative.
    contrasts : (kinds, rectangles, J - 1, J)
        1 for the loser's place in each comparison and -1 for the winner's, padded with zeros.
    counts : (kinds,)
        The number of rectangles.
    """
    each = [_rectangles(sizes) for sizes in kinds]
    places_above = np.full((len(kinds), count), -1)
    contrasts = np.zeros((len(kinds), max(map(len, each)), count - 1, count), dtype=int)
    for k, sizes in enumerate(kinds):
        places_above[k, : sum(sizes)] = np.repeat(np.cumsum(sizes) - sizes, sizes)
        for r, pairs in enumerate(each[k]):
            for row, pair in enumerate(pairs):
                contrasts[k, r, row, pair] = -1, 1
    return places_above, contrasts, np.array([len(x) for x in each])
