"""The exponential, the logarithm and the normal distribution on `Lanes`, good to about 1e-15.

The functions of the C library take one number at a time, so kernels use these. Each is a
polynomial after a change of variable, and takes the same steps in every lane. Phi and phi are the
standard normal distribution function and density.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.lanes import (
    Lanes,
    any_lane,
    exponent_to_mantissa,
    mantissa_to_exponent,
    maximum,
    minimum,
    splat,
    where,
)

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
INV_SQRT_2PI = 1 / math.sqrt(2 * math.pi)

# Adding this rounds to an integer n, and leaves the biased exponent of 2**n in the low bits.
_SHIFT = 2.0**52 + 1023
# log(2) in two parts; the first has so few bits that its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06

# The Taylor coefficients of exp(x) in x, and of 2 atanh(s) / s in s^2.
_EXP = np.array([1 / math.factorial(n) for n in range(14)])
_ATANH = np.array([2 / (2 * n + 1) for n in range(10)])
_MILLS_SCALE = 4.0


def gauss_legendre(count: int) -> tuple[Array, Array]:
    """Give the nodes and weights of the Gauss-Legendre rule of `count` nodes on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes / 2 + 0.5, weights / 2


def _mills_coefficients() -> Array:
    """Fit (x + c) M(x) as a polynomial in t = (x - c) / (x + c), which maps [0, inf] to [-1, 1].

    M is the Mills ratio, and c is `_MILLS_SCALE`.
    """

    def scaled(t: float) -> float:
        x = _MILLS_SCALE * (1 + t) / (1 - t)
        if x < 2:
            ratio = math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2) * math.sqrt(math.pi / 2)
        else:
            ratio = 0.0
            for n in range(200, -1, -1):  # Laplace's continued fraction
                ratio = max(n, 1) / (x + ratio)
        return (x + _MILLS_SCALE) * ratio

    nodes = chebyshev.chebpts1(96)
    series = chebyshev.chebfit(nodes, [scaled(t) for t in nodes], 21)
    return chebyshev.cheb2poly(series).astype(np.float64)


_MILLS = _mills_coefficients()


@inlined
def polynomial(x: Lanes, coefficients: Array) -> Lanes:
    """Evaluate a polynomial with an even number of coefficients, the constant first.

    The even and the odd powers are summed apart, so that the processor can work on both at once.
    """
    n, square = len(coefficients), x * x
    even, odd = splat(coefficients[n - 2]), splat(coefficients[n - 1])
    for k in range(n // 2 - 2, -1, -1):
        even = even * square + coefficients[2 * k]
        odd = odd * square + coefficients[2 * k + 1]
    return odd * x + even


@inlined
def exp(x: Lanes) -> Lanes:
    """Return exp(x): exactly 0 below -700, where products of it would turn denormal and slow."""
    # x = n log(2) + rest for a whole number n, so exp(x) = 2**n exp(rest).
    bounded = minimum(maximum(x, -700.0), 709.0)
    shifted = bounded * (1 / math.log(2)) + _SHIFT
    n = shifted - _SHIFT
    rest = bounded - n * _LOG2_HIGH - n * _LOG2_LOW
    return where(x < -700.0, 0.0, polynomial(rest, _EXP) * mantissa_to_exponent(shifted))


@inlined
def log(x: Lanes) -> Lanes:
    """Return log(x) for x below 1e307: -inf at 0, and NaN below it."""
    # x = 2**n m with m within a factor sqrt(2) of 1, and log(m) = 2 atanh((m - 1) / (m + 1)).
    n = exponent_to_mantissa(x * math.sqrt(2)) - _SHIFT
    mantissa = x * mantissa_to_exponent(_SHIFT - n)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    value = n * _LOG2_HIGH + (s * polynomial(s * s, _ATANH) + n * _LOG2_LOW)
    return where(x > 0.0, value, where(x == 0.0, -np.inf, np.nan))


@inlined
def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x), with full precision near 0."""
    rounded = (1.0 + x) - 1.0
    return where(rounded == 0.0, x, log(1.0 + x) * (x / rounded))


@inlined
def normal_pdf(x: Lanes) -> Lanes:
    """Return the standard normal density."""
    return exp(-0.5 * x * x) * INV_SQRT_2PI


@inlined
def mills(x: Lanes) -> Lanes:
    """Return the Mills ratio M(x) = Phi(-x) / phi(x), for finite x >= 0."""
    inverse = 1.0 / (x + _MILLS_SCALE)
    return polynomial((x - _MILLS_SCALE) * inverse, _MILLS) * inverse


@inlined
def normal_mass(a: Lanes, b: Lanes) -> Lanes:
    """Return Phi(b) - Phi(a). It underflows past 37 sds, and cancels on a narrow interval."""
    # Reflect the interval into the left tail, where the Mills ratio keeps its precision.
    flip = a + b > 0.0
    a, b = where(flip, -b, a), where(flip, -a, b)
    tail = normal_pdf(b) * mills(abs(b))
    mass = where(b < 0.0, tail, 1.0 - tail)
    if any_lane(a > -40.0):
        mass -= normal_pdf(a) * mills(-a)
    return mass
