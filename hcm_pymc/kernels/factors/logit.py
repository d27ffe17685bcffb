"""Factors with Gumbel errors: a logit choice, a cross-nested logit choice, and a tie in a ranking.

A ranking without ties is a product of `logit` factors, one for each rank.
"""

import numpy as np

from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS, WORK
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, carve, fill, row, view
from hcm_pymc.kernels.lanes import Lanes, any_lane, maximum, minimum, splat, where
from hcm_pymc.kernels.mvncd.block import Call
from hcm_pymc.kernels.special import exp, log

# Beyond this difference of utilities, the better alternative wins to double precision.
_DECISIVE = 40.0


@helper
def logit(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the logit probability 1 / (1 + sum of exp(x)).

    There is an input for each other available alternative: its utility less that of the chosen one.
    """
    top = splat(_DECISIVE)
    for j in range(n):
        top = maximum(top, x[j])
    # Where an input exceeds _DECISIVE, all terms are divided by exp(shift), so none overflows.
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
def _softmax(n: int, x: LaneArray, shares: LaneArray) -> Lanes:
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
def nested(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the cross-nested logit probability, the sum over nests m of P(m) P(chosen | m).

    With y = (utility + log allocation) / lambda[m] and the inclusive value
    I[m] = log(sum of exp(y) in m), P(chosen | m) = exp(y - I[m]), and P(m) is proportional to
    exp(lambda[m] I[m]).

    The shape is the number of nests, and then for each nest its size and the chosen alternative's
    position in it, or -1 if it is no member. The inputs are the utility of each member of each
    nest, then the log allocations in that order, then each nest's lambda.
    """
    nests = int(shape[at])
    members = (n - nests) // 2
    y, work = carve(view(out, WORK, 1), members, 1)
    inclusive, work = carve(work, nests, 1)
    nest_utility, work = carve(work, nests, 1)
    shares, work = carve(work, nests, 1)
    # `first` is the position of nest m's first member. `d` receives P(member | m) for now.
    first = 0
    for m in range(nests):
        size, logsum = int(shape[at + 1 + 2 * m]), x[2 * members + m]
        for k in range(first, first + size):
            y[k] = (x[k] + x[members + k]) / logsum
        inclusive[m] = _softmax(size, row(y, first), view(d, first, 1))
        nest_utility[m] = logsum * inclusive[m]
        first += size
    log_denominator = _softmax(nests, nest_utility, shares)

    # Add log P(chosen | m) to each nest's utility. Their softmax, left in `work`, is P(m | chosen).
    first = 0
    for m in range(nests):
        chosen = int(shape[at + 2 + 2 * m])
        nest_utility[m] += y[first + chosen] - inclusive[m] if chosen >= 0 else splat(-np.inf)
        first += int(shape[at + 1 + 2 * m])
    out[MASS], out[LOG_SCALE] = 1.0, _softmax(nests, nest_utility, work) - log_denominator

    # The gradient. `shares` holds P(m).
    first = 0
    for m in range(nests):
        size, chosen = int(shape[at + 1 + 2 * m]), int(shape[at + 2 + 2 * m])
        logsum, d_nest_utility = x[2 * members + m], work[m] - shares[m]
        d_logsum = d_nest_utility * inclusive[m]
        for k in range(first, first + size):
            d_y = (d_nest_utility * logsum - work[m]) * d[k]
            if k - first == chosen:
                d_y += work[m]
            d[k] = d[members + k] = d_y / logsum
            d_logsum -= d[k] * y[k]
        d[2 * members + m] = d_logsum
        first += size


@inlined
def _orders(k: int, odds: LaneArray, inverse: LaneArray, orders: LaneArray) -> None:
    """Fill `orders` with a sum over the orders of each subset of k tied alternatives.

    Bit i of a subset's number tells whether it has alternative i. An order contributes the product,
    over its ranks, of 1 / (1 + the odds of those still unranked). `inverse` receives
    1 / (1 + the odds of the whole subset).
    """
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
def tied(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the probability that the first k alternatives beat the others, in any order.

    The shape is k, and the inputs are the utilities. The cost grows as k 2^k.
    """
    k = int(shape[at])
    odds, work = carve(view(out, WORK, 1), k, 1)
    inverse, work = carve(work, 1 << k, 1)
    orders, d_orders = carve(work, 1 << k, 1)
    rest, log_odds = _softmax(n - k, view(x, k, 1), view(d, k, 1)), splat(0.0)
    for i in range(k):
        advantage = minimum(x[i] - rest, _DECISIVE)
        odds[i], d[i] = exp(advantage), 1.0
        log_odds += advantage
    _orders(k, odds, inverse, orders)
    everyone = (1 << k) - 1
    out[MASS], out[LOG_SCALE] = 1.0, log_odds + log(orders[everyone])

    # Reverse the recursion of `_orders`, from the whole set down.
    fill(d_orders, everyone, 0.0)
    d_orders[everyone] = 1.0 / orders[everyone]
    for subset in range(everyone, 0, -1):
        d_ways = d_orders[subset] * inverse[subset]
        for i in range(k):
            if subset >> i & 1:
                d_orders[subset ^ 1 << i] += d_ways
                d[i] -= d_ways * orders[subset] * odds[i]
    d_rest = splat(0.0)
    for i in range(k):
        d[i] = where(x[i] - rest < _DECISIVE, d[i], 0.0)
        d_rest -= d[i]
    for j in range(k, n):
        d[j] *= d_rest
