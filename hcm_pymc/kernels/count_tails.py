"""The cumulative probabilities of Poisson and negative binomial counts, with derivatives.

`core.outcomes.probit_count` turns them into the limits between which a normal propensity gives
the observed count. With mean m and dispersion a, the variance is m + a m^2, and a = 0 is the
Poisson. Each probability comes from the one before:

    P(0) = (1 + a m)^(-1 / a),    P(k + 1) / P(k) = (1 + a k) m / ((1 + a m) (k + 1)).
"""

import math

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.jit import entry, helper

# The last axis of the result of `count_tails`.
SIGN, LOG_TAIL, D_LOG_MEAN, D_LOG_DISPERSION = range(4)
# Past this the upper tail is summed itself, since 1 less the lower one would lose its digits.
_NEARLY_ALL = math.log(0.9999)
# Sums are rescaled when a term passes _LARGE, so that none overflows.
_LARGE, _MOST_TERMS = 1e100, 100_000


@helper
def _store(
    out: Array, sign: float, log_scale: float, total: float, by_mean: float, by_dispersion: float
) -> None:
    """Write one tail, from sums of probabilities and derivatives in units of exp(log_scale)."""
    out[SIGN], out[LOG_TAIL] = sign, log_scale + np.log(total)
    out[D_LOG_MEAN], out[D_LOG_DISPERSION] = by_mean / total, by_dispersion / total


@entry
def count_tails(counts: Array, log_means: Array, dispersion: float) -> Array:
    """Give, for each count y, a tail probability at y - 1 and at y.

    Parameters
    ----------
    counts, log_means : (n,)
    dispersion : float
        0 for the Poisson.

    Returns
    -------
    (n, 2, 4) array
        ``[i, 0]`` is the tail at k = y - 1, and ``[i, 1]`` that at k = y. `SIGN` is 1 if the tail
        is P(Y <= k), and -1 if it is P(Y > k). `LOG_TAIL` is its log, and `D_LOG_MEAN` and
        `D_LOG_DISPERSION` are the derivatives of that in the log mean and the log dispersion.
        ``[i, 0]`` is all zeros where y is 0.
    """
    out = np.zeros((len(counts), 2, 4))
    for i in range(len(counts)):
        y, mean = int(counts[i]), math.exp(log_means[i])
        damping = 1.0 / (1.0 + dispersion * mean)
        log_scale = -math.log1p(dispersion * mean) / dispersion if dispersion > 0 else -mean
        # The derivative of log P(k) in the log of the dispersion, for the latest k.
        score = -log_scale - mean * damping
        # p is P(k), `total` sums it, and `by_mean` and `by_dispersion` sum its derivatives. All
        # four are in units of exp(log_scale).
        log_p, p, total, by_mean, by_dispersion = log_scale, 1.0, 0.0, 0.0, 0.0
        for k in range(y + 1):
            if k == y and y > 0:
                _store(out[i, 0], 1.0, log_scale, total, by_mean, by_dispersion)
            total, by_mean, by_dispersion = (
                total + p,
                by_mean + p * (k - mean) * damping,
                by_dispersion + p * score,
            )
            if k < y:
                ratio = (1.0 + dispersion * k) * mean * damping / (k + 1)
                score += damping - 1.0 / (1.0 + dispersion * k)
                p, log_p = p * ratio, log_p + np.log(ratio)
                if p > _LARGE:
                    log_scale, total, by_mean, by_dispersion, p = (
                        log_scale + np.log(p),
                        total / p,
                        by_mean / p,
                        by_dispersion / p,
                        1.0,
                    )
        _store(out[i, 1], 1.0, log_scale, total, by_mean, by_dispersion)
        if out[i, 1, LOG_TAIL] > _NEARLY_ALL:
            # Sum the upper tail, in units of P(y).
            p, score_at_y, total, by_mean, by_dispersion = 1.0, score, 0.0, 0.0, 0.0
            for k in range(y, y + _MOST_TERMS):
                p *= (1.0 + dispersion * k) * mean * damping / (k + 1)
                score += damping - 1.0 / (1.0 + dispersion * k)
                total, by_mean, by_dispersion = (
                    total + p,
                    by_mean + p * (k + 1 - mean) * damping,
                    by_dispersion + p * score,
                )
                if not p > 1e-17 * total:
                    break
            _store(out[i, 1], -1.0, log_p, total, by_mean, by_dispersion)
            if y > 0:
                _store(
                    out[i, 0],
                    -1.0,
                    log_p,
                    total + 1.0,
                    by_mean + (y - mean) * damping,
                    by_dispersion + score_at_y,
                )
    return out
