"""Gibbs sampling of a multivariate normal that is truncated to a rectangle (Geweke 1991).

With the precision Q and the linear term b, the log-density is -x' Q x / 2 + b' x. Given the others,
entry i is normal with the precision Q[i, i] and the mean (b[i] - sum over j != i of Q[i, j] x[j]) /
Q[i, i], within its limits.
"""

import math

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.jit import entry, helper

# An interval around 0 that is narrower than this is sampled from uniform proposals.
_NARROW = 2.5


@helper
def _standard_normal_between(lower: float, upper: float, rng: np.random.Generator) -> float:
    """Draw a truncated standard normal by rejection, at any depth in the tails (Robert 1995)."""
    if not lower < upper:
        return lower
    sign = -1.0 if lower + upper < 0 else 1.0
    a, b = (-upper, -lower) if sign < 0 else (lower, upper)
    while True:
        if a > 0:  # an exponential proposal, cut off at b
            rate = (a + math.hypot(a, 2.0)) / 2
            z = a - math.log1p(rng.random() * math.expm1(-rate * (b - a))) / rate
            is_accepted = rng.random() < math.exp(-((z - rate) ** 2) / 2)
        elif b - a < _NARROW:
            z = a + (b - a) * rng.random()
            is_accepted = rng.random() < math.exp(-z * z / 2)
        else:
            z = rng.standard_normal()
            is_accepted = a < z < b
        if is_accepted:
            return sign * z


@entry
def sweep(
    precision: tuple[Array, Ints, Ints],
    linear: Array,
    limits: Array,
    x: Array,
    sweeps: int,
    rng: np.random.Generator,
) -> None:
    """Draw each entry of `x` in turn, `sweeps` times over.

    `precision` holds the data, the columns and the row starts of a CSR matrix. `limits` is (2,
    entries). An entry whose limits are equal is observed, and takes that value.
    """
    data, columns, row_start = precision
    for _ in range(sweeps):
        for i in range(len(x)):
            if limits[0, i] == limits[1, i]:
                x[i] = limits[0, i]
                continue
            own, total = 0.0, linear[i]
            for k in range(row_start[i], row_start[i + 1]):
                if columns[k] == i:
                    own = data[k]
                else:
                    total -= data[k] * x[columns[k]]
            mean, root = total / own, math.sqrt(own)
            lower, upper = (limits[0, i] - mean) * root, (limits[1, i] - mean) * root
            x[i] = mean + _standard_normal_between(lower, upper, rng) / root
