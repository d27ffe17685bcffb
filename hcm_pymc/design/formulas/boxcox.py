"""The transform of Box and Cox (1964), (x ** power - 1) / power, and its derivatives.

At a power of 0 it is log(x). Written as above, it would lose all its digits near that power. With
z = power * log(x), it is log(x) * expm1(z) / z, and its derivative in the power is
log(x) ** 2 * (z * exp(z) - expm1(z)) / z ** 2. Both ratios are smooth at z = 0.
"""

import math

import numpy as np
from scipy import special

from hcm_pymc.arrays import Array

# Below this |z| the second ratio is its series, and above it cancellation costs at most 1e-14.
_SMALL = 0.02
_SERIES = [(k + 1) / math.factorial(k + 2) for k in reversed(range(7))]  # highest power first


def boxcox(x: Array, power: Array) -> Array:
    """Transform x, which may not be negative. At x = 0 it is -1 / power for a positive power."""
    transformed: Array = special.boxcox(x * 1.0, power * 1.0)
    return transformed


def slope_in_x(x: Array, power: Array) -> Array:
    """Differentiate `boxcox` in x."""
    return np.asarray(x ** (power - 1))


def slope_in_power(x: Array, power: Array) -> Array:
    """Differentiate `boxcox` in the power."""
    log = np.log(x)
    z = np.atleast_1d(power * log)
    ratio = (z * np.exp(z) - np.expm1(z)) / (z * z)
    if (is_small := np.abs(z) < _SMALL).any():
        ratio[is_small] = np.polyval(_SERIES, z[is_small])
    return np.where((x == 0) & (power > 0), 1 / np.square(power), log * log * ratio)
