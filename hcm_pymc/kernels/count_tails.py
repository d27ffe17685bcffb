"""The tails of Poisson and negative binomial counts, with their derivatives."""

import math

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.jit import entry, helper

SIGN, LOG_TAIL, D_LOG_MEAN, D_LOG_DISPERSION = range(4)
# Past this the upper tail is summed itself, since 1 less the lower one would lose its digits.
_NEARLY_ALL = math.log(0.9999)
_LARGE, _MOST_TERMS = 1e100, 100_000


@helper
def _store(
    out: Array, sign: float, level: float, total: float, by_mean: float, other: float
) -> None:
    out[SIGN], out[LOG_TAIL] = sign, level + np.log(total)
    out[D_LOG_MEAN], out[D_LOG_DISPERSION] = by_mean / total, other / total


@entry
def count_tails(counts: Array, log_means: Array, dispersion: float) -> Array:
    """Give (counts, 2, 4): a tail at y - 1 and at y, of sign 1 for P(Y <= y), or else -1.

    The probabilities come from the ratio of each to the one before. Poisson has a dispersion of 0.
    """
    out = np.zeros((len(counts), 2, 4))
    for i in range(len(counts)):
        y, mean = int(counts[i]), math.exp(log_means[i])
        damping = 1.0 / (1.0 + dispersion * mean)
        level = -math.log1p(dispersion * mean) / dispersion if dispersion > 0 else -mean
        score = -level - mean * damping  # of the latest probability, in the log of the dispersion
        log_p, p, total, by_mean, other = level, 1.0, 0.0, 0.0, 0.0
        for k in range(y + 1):
            if k == y and y > 0:
                _store(out[i, 0], 1.0, level, total, by_mean, other)
            total, by_mean, other = total + p, by_mean + p * (k - mean) * damping, other + p * score
            if k < y:
                ratio = (1.0 + dispersion * k) * mean * damping / (k + 1)
                score += damping - 1.0 / (1.0 + dispersion * k)
                p, log_p = p * ratio, log_p + np.log(ratio)
                if p > _LARGE:
                    level, total, by_mean, other, p = (
                        level + np.log(p),
                        total / p,
                        by_mean / p,
                        other / p,
                        1.0,
                    )
        _store(out[i, 1], 1.0, level, total, by_mean, other)
        if out[i, 1, LOG_TAIL] > _NEARLY_ALL:
            p, own, total, by_mean, other = 1.0, score, 0.0, 0.0, 0.0
            for k in range(y, y + _MOST_TERMS):
                p *= (1.0 + dispersion * k) * mean * damping / (k + 1)
                score += damping - 1.0 / (1.0 + dispersion * k)
                total, by_mean, other = (
                    total + p,
                    by_mean + p * (k + 1 - mean) * damping,
                    other + p * score,
                )
                if not p > 1e-17 * total:
                    break
            _store(out[i, 1], -1.0, log_p, total, by_mean, other)
            if y > 0:
                _store(
                    out[i, 0], -1.0, log_p, total + 1.0, by_mean + (y - mean) * damping, other + own
                )
    return out
