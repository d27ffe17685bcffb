"""The probability that one unit's or two units' spread errors S e lie within limits.

A skewed error is a normal one given that a further normal, with correlation `skew`, is positive.
"shared" has one such normal for all, and is exact. "independent" has one a unit: those of the
units in question are kept, and the sum of all other errors is taken as normal.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.spatial.multiplier import Moments
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.kernels.mvncd.batch import solve_arrays


class Terms(NamedTuple):
    """Probabilities of one or two units each, and the weights of their logs."""

    units: Ints
    span: Any  # their place among the pairs
    weights: Array
    mvncd: str
    is_correction: bool = False


class Rectangles(NamedTuple):
    """Log-probabilities, and their slopes: (terms, units) in each limit, (terms,) in the others.

    That in the lag leaves out what passes through the limits.
    """

    logp: Array
    lower: Array
    upper: Array
    lag: Array
    skew: Array


def dimensions(form: str | None, units: int) -> int:
    """Count the dimensions of the probability of one or two units."""
    return units + {None: 0, "shared": 1, "independent": units}[form]


def _square(diagonal: Array, above: Array, below: Array) -> Array:
    if diagonal.shape[1] == 1:
        return diagonal[:, :, None]
    return np.column_stack([diagonal[:, 0], above, below, diagonal[:, 1]]).reshape(-1, 2, 2)


def _gathered(
    moments: Moments, form: str | None, units: Ints, span: slice
) -> tuple[Array, Array, Array]:
    """Give S S', the weights of the errors that are kept skewed, and the sums of the others."""
    shared = moments.covariance[span]
    covariance = _square(moments.variance.take(units), shared, shared)
    if form is None:
        return covariance, covariance[..., :0], covariance[..., :0]
    total = moments.total.take(units)
    if form == "shared":
        return covariance, total[..., None], 0 * total
    kept = _square(moments.own.take(units), *moments.across[span].T)
    return covariance, kept, total - np.einsum("tij->ti", kept)


def _outer(x: Array) -> Array:
    return np.asarray(sum(x[:, :, None, c] * x[:, None, :, c] for c in range(x.shape[2])))


def _inner(x: Array, y: Array) -> Array:
    return np.asarray(np.einsum("tij,tij->t", x, y))


def rectangles(
    limits: Array,
    units: Ints,
    span: slice,
    moments: tuple[Moments, Moments],
    form: str | None,
    skew: float,
    mvncd: str,
) -> Rectangles:
    """Solve for the (terms, 1 or 2) `units`, given their (2, terms, 1 or 2) limits.

    Pairs are those in `span` of the moments, which come with their slopes in the lag.
    """
    (count, k), size = units.shape, dimensions(form, units.shape[1])
    method = methods.resolve(mvncd, size, size)
    (covariance, kept, rest), (d_covariance, d_kept, d_rest) = (
        _gathered(x, form, units, span) for x in moments
    )
    if form is None:
        out = solve_arrays(method, limits[0], limits[1], covariance, True)
        return Rectangles(*out[:3], _inner(out.d_cov, d_covariance), np.zeros(count))

    # The share of an error's variance that only the kept ones have, over the square of the skew.
    ratio = 1.0 if form == "shared" else HALF_NORMAL_MEAN**2
    share, excess = ratio * skew**2, _outer(kept) - covariance
    cov, ends = np.empty((count, size, size)), np.empty((2, count, size))
    cov[:, :k, :k], cov[:, k:, k:] = covariance + share * excess, np.eye(size - k)
    cov[:, :k, k:] = skew * kept
    cov[:, k:, :k] = cov[:, :k, k:].transpose(0, 2, 1)
    ends[..., :k], ends[0, :, k:], ends[1, :, k:] = (
        limits - HALF_NORMAL_MEAN * skew * rest,
        0,
        np.inf,
    )
    out = solve_arrays(method, ends[0], ends[1], cov, True)

    lower, upper = out.d_lower[:, :k], out.d_upper[:, :k]
    inside, across = out.d_cov[:, :k, :k], 2 * out.d_cov[:, :k, k:]
    shift = -HALF_NORMAL_MEAN * (lower + upper)
    through_kept = 2 * share * sum(inside[:, :, j, None] * kept[:, None, j] for j in range(k))
    in_lag = (1 - share) * _inner(inside, d_covariance) + _inner(
        through_kept + skew * across, d_kept
    )
    in_skew = 2 * ratio * skew * _inner(inside, excess) + _inner(across, kept)
    return Rectangles(
        out.logp + (size - k) * math.log(2),
        lower,
        upper,
        in_lag + skew * np.einsum("ti,ti->t", shift, d_rest),
        in_skew + np.einsum("ti,ti->t", shift, rest),
    )
