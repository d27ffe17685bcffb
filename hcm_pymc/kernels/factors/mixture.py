"""A sum over latent classes of products of other factors, as one factor.

This lets quadrature sum over the classes at each node. `core.likelihoods.class_sum` defines the
sum and its terms (unit, slot, part, divisor), and `core.likelihoods.quadrature.class_mixture`
writes the shapes. In short, the logs of the inner factors add up in slots, and

    P = sum over parts of (a fixed number * the product of the part's slots) / divisor.

The divisor is a second such sum, over the slots of class membership alone. It is 1 if all its fixed
numbers are 0.

The inputs are those of the inner factors, one after another. The shape is the position of a header
that all mixtures share, the unit and the number of inner factors. Four numbers follow for each
inner factor: its kind, the position of its shape, its number of inputs and its slot.
"""

import numpy as np

from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, call_address, carve, fill, view
from hcm_pymc.kernels.lanes import Lanes, maximum, splat
from hcm_pymc.kernels.mvncd.block import Call
from hcm_pymc.kernels.special import exp, log

# The fields of the header: the numbers of parts, slots, slots of membership and units; the scratch
# space of an inner factor; and the positions in `shape` of the functions' addresses and of the (2,
# parts, units) logs of the fixed numbers. After these HEADER fields come the `indptr` and `indices`
# of the sparse (parts, slots) matrix that tells which slots a part uses.
PARTS, SLOTS, CRITERIA, SITES, INNER_WORK, ADDRESSES, LOG_FIXED, HEADER = range(8)
# The log of a probability of 0, which leaves differences finite.
_NEVER = -1e30


@helper
def _log_sum(
    shape: Pointer, header: int, unit: int, side: int, sums: LaneArray, work: LaneArray
) -> Lanes:
    """Return the log of the numerator (`side` 0) or of the divisor (`side` 1).

    `sums` holds the log of each slot. The derivatives in them are added to ``work[:slots]``, with a
    minus sign for the divisor.
    """
    parts, slots, units = (
        int(shape[header + PARTS]),
        int(shape[header + SLOTS]),
        int(shape[header + SITES]),
    )
    # The log of part m's fixed number is shape[fixed + m * units]. Slots below `limit` count.
    fixed, limit = int(shape[header + LOG_FIXED]) + side * parts * units + unit, slots
    indptr, indices, logs = header + HEADER, header + HEADER + parts + 1, view(work, slots, 1)
    if side:
        limit = int(shape[header + CRITERIA])
    top, total, is_possible = splat(_NEVER), splat(0.0), False
    for m in range(parts):
        if shape[fixed + m * units] > -np.inf:
            value, is_possible = splat(shape[fixed + m * units]), True
            for k in range(indices + int(shape[indptr + m]), indices + int(shape[indptr + m + 1])):
                if shape[k] < limit:
                    value += sums[int(shape[k])]
            logs[m] = value = maximum(value, _NEVER)
            top = maximum(top, value)
    if not is_possible:
        return splat(0.0 if side else _NEVER)
    for m in range(parts):
        if shape[fixed + m * units] > -np.inf:
            logs[m] = exp(logs[m] - top)
            total += logs[m]
    multiplier = (1.0 - 2.0 * side) / total
    for m in range(parts):
        if shape[fixed + m * units] > -np.inf:
            for k in range(indices + int(shape[indptr + m]), indices + int(shape[indptr + m + 1])):
                if shape[k] < limit:
                    work[int(shape[k])] += multiplier * logs[m]
    return top + log(total)


@helper
def mixture(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the sum over classes.

    The derivatives of each inner factor are weighted by the posterior probability of the parts that
    use its slot, less their share of the divisor.
    """
    header, unit, count = int(shape[at]), int(shape[at + 1]), int(shape[at + 2])
    slots, addresses = int(shape[header + SLOTS]), int(shape[header + ADDRESSES])
    sums, weights = carve(view(out, int(shape[header + INNER_WORK]), 1), slots, 1)
    fill(sums, 2 * slots, 0.0)
    first = 0
    # shape[p : p + 4] describes an inner factor, and `first` is its first input.
    for p in range(at + 3, at + 3 + 4 * count, 4):
        rows = int(shape[p + 2])
        arguments = (
            call,
            shape,
            int(shape[p + 1]),
            rows,
            view(x, first, 1),
            view(d, first, 1),
            out,
        )
        call_address(int(shape[addresses + int(shape[p])]), arguments)
        sums[int(shape[p + 3])] += log(out[MASS]) + out[LOG_SCALE]
        first += rows
    value = splat(0.0)
    for side in range(2):
        value += (1.0 - 2.0 * side) * _log_sum(shape, header, unit, side, sums, weights)
    out[MASS], out[LOG_SCALE] = splat(1.0), value
    first = 0
    for p in range(at + 3, at + 3 + 4 * count, 4):
        for r in range(first, first + int(shape[p + 2])):
            d[r] *= weights[int(shape[p + 3])]
        first += int(shape[p + 2])
