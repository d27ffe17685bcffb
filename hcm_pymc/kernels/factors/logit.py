"""Logit probabilities: of a choice, of a choice among nests, and of a tie in a ranking."""

from typing import Any

import numpy as np

from hcm_pymc.kernels.lane_arrays import Grid, carve, fill, row, view
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import Lanes, any_lane, maximum, minimum, splat, where
from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS, WORK
from hcm_pymc.kernels.special import exp, log

# Beyond this difference of utilities, the better alternative wins to double precision.
_DECISIVE = 40.0


@helper
def logit(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """P = 1 / (1 + sum of exp(x)), where x holds each rival's utility less the chosen one's."""
    top = splat(_DECISIVE)
    for j in range(n):
        top = maximum(top, x[j])
    shift, total = top - _DECISIVE, splat(1.0)
    if any_lane(shift > 0.0):
        total = exp(-shift)
    for j in range(n):
        d[j] = odds = exp(minimum(x[j] - top, 0.0) + _DECISIVE)
        total += odds
    out[MASS] = inverse = 1.0 / total
    out[LOG_SCALE] = -shift
    for j in range(n):
        d[j] *= -inverse


@helper
def _softmax(n: int, x: Grid, shares: Grid) -> Lanes:
    """Return log(sum of exp(x)), and leave its derivatives in `shares`."""
    top, total = x[0], splat(0.0)
    for j in range(1, n):
        top = maximum(top, x[j])
    for j in range(n):
        shares[j] = exp(x[j] - top)
        total += shares[j]
    inverse = 1.0 / total
    for j in range(n):
        shares[j] *= inverse
    return top + log(total)


@helper
def nested(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """Cross-nested logit: P = sum over nests m of P(m) P(chosen | m).

    With y = (utility + log allocation) / lambda[m] and I[m] = log(sum of exp(y) in m),
    P(chosen | m) = exp(y - I[m]) and P(m) is proportional to exp(lambda[m] I[m]).

    The shape is the number of nests, then for each its size and the chosen one's place in it, or
    -1. The rows are the utility of each member of each nest, their log allocations, and lambda.
    """
    nests = int(shape[at])
    members = (n - nests) // 2
    y, work = carve(view(out, WORK, 1), members, 1)
    inclusive, work = carve(work, nests, 1)
    worth, work = carve(work, nests, 1)
    shares, work = carve(work, nests, 1)
    first = 0
    for m in range(nests):
        size, logsum = int(shape[at + 1 + 2 * m]), x[2 * members + m]
        for k in range(first, first + size):
            y[k] = (x[k] + x[members + k]) / logsum
        inclusive[m] = _softmax(size, row(y, first), view(d, first, 1))
        worth[m] = logsum * inclusive[m]
        first += size
    everything = _softmax(nests, worth, shares)

    first = 0
    for m in range(nests):
        chosen = int(shape[at + 2 + 2 * m])
        worth[m] += y[first + chosen] - inclusive[m] if chosen >= 0 else splat(-np.inf)
        first += int(shape[at + 1 + 2 * m])
    out[MASS], out[LOG_SCALE] = 1.0, _softmax(nests, worth, work) - everything

    first = 0
    for m in range(nests):
        size, chosen = int(shape[at + 1 + 2 * m]), int(shape[at + 2 + 2 * m])
        logsum, d_worth = x[2 * members + m], work[m] - shares[m]
        d_logsum = d_worth * inclusive[m]
        for k in range(first, first + size):
            d_y = (d_worth * logsum - work[m]) * d[k]
            if k - first == chosen:
                d_y += work[m]
            d[k] = d[members + k] = d_y / logsum
            d_logsum -= d[k] * y[k]
        d[2 * members + m] = d_logsum
        first += size


@inlined
def _orders(k: int, odds: Grid, inverse: Grid, orders: Grid) -> None:
    """For each subset S, sum over its orders the product of 1 / (1 + odds still unranked)."""
    orders[0] = 1.0
    for subset in range(1, 1 << k):
        left, ways = splat(1.0), splat(0.0)
        for i in range(k):
            if subset >> i & 1:
                left += odds[i]
                ways += orders[subset ^ 1 << i]
        inverse[subset] = 1.0 / left
        orders[subset] = ways * inverse[subset]


@helper
def tied(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """Give the probability that the first ``shape[at]`` utilities beat the rest, in any order."""
    k = int(shape[at])
    odds, work = carve(view(out, WORK, 1), k, 1)
    inverse, work = carve(work, 1 << k, 1)
    orders, bar = carve(work, 1 << k, 1)
    rest, log_odds = _softmax(n - k, view(x, k, 1), view(d, k, 1)), splat(0.0)
    for i in range(k):
        lead = minimum(x[i] - rest, _DECISIVE)
        odds[i], d[i] = exp(lead), 1.0
        log_odds += lead
    _orders(k, odds, inverse, orders)
    everyone = (1 << k) - 1
    out[MASS], out[LOG_SCALE] = 1.0, log_odds + log(orders[everyone])

    fill(bar, everyone, 0.0)
    bar[everyone] = 1.0 / orders[everyone]
    for subset in range(everyone, 0, -1):
        d_ways = bar[subset] * inverse[subset]
        for i in range(k):
            if subset >> i & 1:
                bar[subset ^ 1 << i] += d_ways
                d[i] -= d_ways * orders[subset] * odds[i]
    d_rest = splat(0.0)
    for i in range(k):
        d[i] = where(x[i] - rest < _DECISIVE, d[i], 0.0)
        d_rest -= d[i]
    for j in range(k, n):
        d[j] *= d_rest
