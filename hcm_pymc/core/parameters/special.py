"""The special functions in the constants of densities, in arithmetic that `autodiff` can record.

The constant of a prior matters once its arguments are hyperparameters. A recorded program has only
arithmetic, exp and log, and cannot branch. So each function here is one formula for all arguments,
which is good to about 1e-12. On plain numbers they call SciPy.
"""

import math
from functools import cache

import numpy as np
from scipy import special

from hcm_pymc.core.parameters.autodiff import Scalar, exp, log, maximum

# The coefficients of 1/x, 1/x^3, ... in Stirling's series, which is accurate from about x = 10.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_STEPS_UP = 10


def log_gamma(x: Scalar) -> Scalar:
    """Give the log of the gamma function of a positive x."""
    if isinstance(x, float | int):
        return special.gammaln(x)
    # Gamma(x) = Gamma(x + n) / (x (x + 1) ... (x + n - 1)).
    product, y, series = math.prod(x + k for k in range(_STEPS_UP)), x + _STEPS_UP, 0.0
    for coefficient in reversed(_STIRLING):
        series = coefficient + series / (y * y)
    return (y - 0.5) * log(y) - y + 0.5 * math.log(2 * math.pi) + series / y - log(product)


def log_beta(a: Scalar, b: Scalar) -> Scalar:
    """Give the log of the beta function."""
    if isinstance(a, float | int) and isinstance(b, float | int):
        return special.betaln(a, b)
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


@cache
def _tail_series() -> list[float]:
    """Give the Chebyshev series in 2 t - 1 of log(P(Z > z) / t) + z^2 / 2, for t = 3 / (3 + z)."""

    def remainder(y: Scalar) -> Scalar:
        t = (y + 1) / 2
        return np.log(special.erfcx((3 / t - 3) / math.sqrt(2)) / (2 * t))

    return [float(x) for x in np.polynomial.chebyshev.chebinterpolate(remainder, 26)]


def _log_tail(z: Scalar) -> Scalar:
    """Give log P(Z > z) of a standard normal Z for z >= 0, by Clenshaw's recurrence."""
    t, (first, *others) = 3 / (3 + z), _tail_series()
    y, latest, before = 2 * t - 1, 0.0, 0.0
    for coefficient in reversed(others):
        latest, before = coefficient + 2 * y * latest - before, latest
    return first + y * latest - before + log(t) - 0.5 * z * z


def _log_ndtr(x: Scalar) -> Scalar:
    """Give the log of the standard normal distribution function."""
    if isinstance(x, float | int):
        return special.log_ndtr(x)
    # One of the two terms is at 0, where it is log(1/2).
    above = maximum(x, 0.0)
    return _log_tail(above - x) + log(1 - exp(_log_tail(above))) + math.log(2)


def log_normal_mass(lower: Scalar, upper: Scalar) -> Scalar:
    """Give the log probability that a standard normal lies between two limits. None is no limit."""
    if lower is None or upper is None:
        return 0.0 if lower is upper else _log_ndtr(upper if lower is None else -lower)
    # Reflect the interval into the left tail, where the logs keep their precision.
    move = maximum(lower + upper, 0.0)
    below_upper = _log_ndtr(upper - move)
    return below_upper + log(1 - exp(_log_ndtr(lower - move) - below_upper))
