"""A sum over classes of products of other pieces, as one piece.

Its shape is the place of a header, the site, the number of inner pieces, and for each of those its
kind, the place of its shape, its rows and its slot. The logs of the pieces add up in their slots.
A part of the mixture is the product of some slots and a fixed factor. A second sum, of the first
`CRITERIA` slots alone, divides it unless all its factors are 0.

After the header's fields stand where each part's slots start, and then the slots.
"""

from typing import Any

import numpy as np

from hcm_pymc.kernels.lane_arrays import Grid, call_address, carve, fill, view
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lanes import Lanes, maximum, splat
from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS
from hcm_pymc.kernels.special import exp, log

PARTS, SLOTS, CRITERIA, SITES, INNER_WORK, ADDRESSES, LOG_FIXED, HEADER = range(8)
# The log of a probability of 0, which leaves differences finite.
_NEVER = -1e30


@helper
def _sum(shape: Any, head: int, site: int, side: int, sums: Grid, work: Grid) -> Lanes:
    """Give the log of one of the two sums, and add its slopes, signed, to ``work[:slots]``."""
    parts, slots, sites = (
        int(shape[head + PARTS]),
        int(shape[head + SLOTS]),
        int(shape[head + SITES]),
    )
    fixed, limit = int(shape[head + LOG_FIXED]) + side * parts * sites + site, slots
    start, used, logs = head + HEADER, head + HEADER + parts + 1, view(work, slots, 1)
    if side:
        limit = int(shape[head + CRITERIA])
    top, total, live = splat(_NEVER), splat(0.0), False
    for m in range(parts):
        if shape[fixed + m * sites] > -np.inf:
            value, live = splat(shape[fixed + m * sites]), True
            for k in range(used + int(shape[start + m]), used + int(shape[start + m + 1])):
                if shape[k] < limit:
                    value += sums[int(shape[k])]
            logs[m] = value = maximum(value, _NEVER)
            top = maximum(top, value)
    if not live:
        return splat(0.0 if side else _NEVER)
    for m in range(parts):
        if shape[fixed + m * sites] > -np.inf:
            logs[m] = exp(logs[m] - top)
            total += logs[m]
    factor = (1.0 - 2.0 * side) / total
    for m in range(parts):
        if shape[fixed + m * sites] > -np.inf:
            for k in range(used + int(shape[start + m]), used + int(shape[start + m + 1])):
                if shape[k] < limit:
                    work[int(shape[k])] += factor * logs[m]
    return top + log(total)


@helper
def mixture(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """Call the inner pieces, and weigh their slopes by the posterior of the parts that use them."""
    head, site, count = int(shape[at]), int(shape[at + 1]), int(shape[at + 2])
    slots, addresses = int(shape[head + SLOTS]), int(shape[head + ADDRESSES])
    sums, weights = carve(view(out, int(shape[head + INNER_WORK]), 1), slots, 1)
    fill(sums, 2 * slots, 0.0)
    row = 0
    for p in range(at + 3, at + 3 + 4 * count, 4):
        rows = int(shape[p + 2])
        arguments = (call, shape, int(shape[p + 1]), rows, view(x, row, 1), view(d, row, 1), out)
        call_address(int(shape[addresses + int(shape[p])]), arguments)
        sums[int(shape[p + 3])] += log(out[MASS]) + out[LOG_SCALE]
        row += rows
    value = splat(0.0)
    for side in range(2):
        value += (1.0 - 2.0 * side) * _sum(shape, head, site, side, sums, weights)
    out[MASS], out[LOG_SCALE] = splat(1.0), value
    row = 0
    for p in range(at + 3, at + 3 + 4 * count, 4):
        for r in range(row, row + int(shape[p + 2])):
            d[r] *= weights[int(shape[p + 3])]
        row += int(shape[p + 2])
