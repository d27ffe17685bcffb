"""How many Sobol points each person gets. Replicates under other shifts measure the error."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.base import Accuracy
from hcm_pymc.core.likelihoods.quadrature.integral import Integral
from hcm_pymc.core.likelihoods.quadrature.adaptive_sobol import Keys, Placing, centre, first_count, follow, polish
from hcm_pymc.core.likelihoods.quadrature.rule import CHEAP, Request, Rule
from hcm_pymc.kernels.lanes import WIDTH

_MOST_POINTS, _PILOTS = 2**15, 3
# For the sd of the whole log-likelihood, up to a thousand persons; and where it costs nothing.
_TOLERANCE, _NEGLIGIBLE = 0.2, 1e-3
# The variance falls about as this power of the number of points.
_RATE = 1.5


def suit_points(integral: Integral, keys: Keys, request: Request, fixed: int | None) -> Rule:
    """Give more points to the persons who need them, until the error is small."""
    placing, base = centre(integral, keys, request), first_count(integral.size)
    placing = follow(polish(placing, request) if request.effort == "fine" else placing, request)
    count = WIDTH * -(-(fixed or base) // WIDTH)
    if request.effort != "fine":
        return placing.rule(WIDTH if request.effort == "least" else count)
    twins = np.unique(placing.keys, return_inverse=True)[1]  # equal persons have equal errors
    weights, scale = request.relative_weights[integral.persons], request.weights.mean()

    def variances(counts: Any, replicates: range) -> Array:
        logs = [
            integral.logs(request.q, placing.rule(counts, k).nodes, request.method)
            for k in replicates
        ]
        with np.errstate(invalid="ignore"):
            return (
                np.nan_to_num(np.var(logs, axis=0, ddof=1))
                * weights
                * np.bincount(twins, weights)[twins]
            )

    def measured(counts: Any, variance: Array) -> Rule:
        # The log of an unbiased sum lies below the truth by half its variance.
        bias = -0.5 * (variance / np.maximum(np.bincount(twins, weights)[twins], 1e-300)).sum()
        accuracy = Accuracy(scale * bias, scale * math.sqrt(variance.sum()))
        return replace(placing.rule(counts), accuracy=accuracy)

    pilot = variances(count, range(1, 1 + _PILOTS))
    if fixed:
        return measured(count, pilot)
    tolerance = _TOLERANCE * math.sqrt(max(1.0, integral.count / 1000))
    target = tolerance**2
    while target > _NEGLIGIBLE**2 and _allot(pilot, base, target / 4) @ integral.seconds < CHEAP:
        target /= 4
    for attempt in range(1, 6):
        counts = _allot(pilot, base, target)
        # Fresh replicates, since the pilot flatters the persons that it gave few points.
        variance = variances(counts, range(10 * attempt, 10 * attempt + 2))
        if variance.sum() <= tolerance**2 or counts.min() >= _MOST_POINTS:
            break
        pilot = (pilot + variance * (counts / base) ** _RATE) / 2
        target /= 1.5
    return replace(measured(counts, variance), finer=partial(_finer, placing, counts))


def _finer(placing: Placing, counts: Ints) -> Rule:
    counts = np.minimum(4 * counts, _MOST_POINTS)
    return replace(placing.rule(counts), finer=partial(_finer, placing, counts))


def _allot(pilot: Array, base: int, target: float) -> Ints:
    """Give the powers of 2 that should reach a variance with the fewest points in all."""
    # A few replicates can agree by chance, so nobody is taken to be far below the median.
    variance = pilot + np.median(pilot) / 2
    share = variance ** (1 / (1 + _RATE))
    factors = share * (share.sum() / target) ** (1 / _RATE)
    doublings = np.round(np.log2(np.clip(factors, 1, _MOST_POINTS / base)))
    return base << doublings.astype(int)
