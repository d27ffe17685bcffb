"""Factors of count outcomes: the Poisson and negative binomial probabilities of a count y.

The inputs are the log of the mean, y and log(y!). The negative binomial has a fourth, the log of
its dispersion a, with which the variance is mean + a mean^2.
"""

from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer
from hcm_pymc.kernels.lanes import Lanes, any_lane, maximum, minimum, splat, where
from hcm_pymc.kernels.mvncd.block import Call
from hcm_pymc.kernels.special import exp, log1p

# From here on, four terms of Stirling's series are good to 1e-14.
_STIRLING = 16
# A mean of exp(this) rules any count out, and sums and products of it stay finite.
_LARGEST_LOG = 300.0


@helper
def mean(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Return the mean count, exp(x[0]), in the place of a probability. Predictions use this."""
    out[MASS], out[LOG_SCALE] = 1.0, x[0]
    d[0] = 1.0


@helper
def poisson(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the Poisson probability, mean^y exp(-mean) / y!."""
    mu = exp(minimum(x[0], _LARGEST_LOG))
    out[MASS], out[LOG_SCALE] = 1.0, x[1] * minimum(x[0], _LARGEST_LOG) - mu - x[2]
    d[0], d[1], d[2] = x[1] - mu, 0.0, 0.0


@helper
def _stirling(y: Lanes, alpha: Lanes) -> tuple[Lanes, Lanes]:
    """Give log Gamma(1 / alpha + y) + y log(alpha), up to a constant, and its slope in log alpha.

    It is written in log1p, so that nothing cancels as alpha goes to 0.
    """
    r, log1p_y_alpha = 1.0 / alpha, log1p(y * alpha)
    u = alpha / (1.0 + y * alpha)
    v = u * u
    series = u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v / 1680)))
    d_series = v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))
    value = (r + y - 0.5) * log1p_y_alpha - y + series
    return value, y - 0.5 * y * u + r * (d_series - log1p_y_alpha)


@helper
def negative_binomial(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the negative binomial probability with the dispersion a.

    P = prod(1 + i a for i < y) mean^y / ((1 + a mean)^(y + 1 / a) y!). The log of the product is
    summed term by term up to `_STIRLING`, and by Stirling's series beyond.
    """
    y, alpha = x[1], exp(x[3])
    rising = d_rising = splat(0.0)
    for i in range(1, _STIRLING):
        if any_lane(y > i):
            step = where(y > i, i * alpha, 0.0)
            rising += log1p(step)
            d_rising += step / (1.0 + step)
    if any_lane(y > _STIRLING):
        last, first = _stirling(maximum(y, _STIRLING), alpha), _stirling(splat(_STIRLING), alpha)
        rising += last[0] - first[0]
        d_rising += last[1] - first[1]
    excess = exp(minimum(x[0] + x[3], _LARGEST_LOG))
    log1p_excess = log1p(excess) + maximum(x[0] + x[3] - _LARGEST_LOG, 0.0)
    d_denominator = (y + 1.0 / alpha) * (excess / (1.0 + excess))
    out[MASS], out[LOG_SCALE] = 1.0, rising + y * x[0] - (y + 1.0 / alpha) * log1p_excess - x[2]
    d[0], d[1], d[2], d[3] = (
        y - d_denominator,
        0.0,
        0.0,
        d_rising + log1p_excess / alpha - d_denominator,
    )
