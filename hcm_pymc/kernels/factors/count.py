"""The probability of a count y. The rows are the log of its mean, y, and log(y!)."""

from typing import Any

from hcm_pymc.kernels.lane_arrays import Grid
from hcm_pymc.kernels.jit import helper
from hcm_pymc.kernels.lanes import Lanes, any_lane, maximum, minimum, splat, where
from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS
from hcm_pymc.kernels.special import exp, log1p

# From here on, four terms of Stirling's series are good to 1e-14.
_STIRLING = 16
# A mean of exp(this) rules any count out, and sums and products of it stay finite.
_LARGEST_LOG = 300.0


@helper
def mean(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """Give the mean in the place of a probability, for predictions."""
    out[MASS], out[LOG_SCALE] = 1.0, x[0]
    d[0] = 1.0


@helper
def poisson(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """P = mean^y exp(-mean) / y!."""
    mu = exp(minimum(x[0], _LARGEST_LOG))
    out[MASS], out[LOG_SCALE] = 1.0, x[1] * minimum(x[0], _LARGEST_LOG) - mu - x[2]
    d[0], d[1], d[2] = x[1] - mu, 0.0, 0.0


@helper
def _stirling(y: Lanes, alpha: Lanes) -> tuple[Lanes, Lanes]:
    """Give log Gamma(1 / alpha + y) + y log(alpha), up to a constant, and its slope in log alpha.

    It is written in log1p, so that nothing cancels as alpha goes to 0.
    """
    r, grown = 1.0 / alpha, log1p(y * alpha)
    u = alpha / (1.0 + y * alpha)
    v = u * u
    series = u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v / 1680)))
    d_series = v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))
    value = (r + y - 0.5) * grown - y + series
    return value, y - 0.5 * y * u + r * (d_series - grown)


@helper
def negative_binomial(call: Any, shape: Any, at: int, n: int, x: Grid, d: Grid, out: Grid) -> None:
    """P = prod(1 + i a for i < y) mean^y / ((1 + a mean)^(y + 1 / a) y!); row 3 is log a."""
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
    grown = log1p(excess) + maximum(x[0] + x[3] - _LARGEST_LOG, 0.0)
    pull = (y + 1.0 / alpha) * (excess / (1.0 + excess))
    out[MASS], out[LOG_SCALE] = 1.0, rising + y * x[0] - (y + 1.0 / alpha) * grown - x[2]
    d[0], d[1], d[2], d[3] = y - pull, 0.0, 0.0, d_rising + grown / alpha - pull
