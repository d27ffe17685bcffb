"""The distribution of a likelihood ratio under the smaller model, where it is no plain chi-square.

In a large sample the scores of the restrictions are normal, and the statistic is the squared length
of their projection on the directions in which the larger model can leave the smaller (Chernoff
1954). Those directions make a cone:

- A parameter that may move either way adds a whole line, and so one degree of freedom.
- A variance at 0 or a parameter on a bound adds half a line. Vanishing variances with covariances
  add the positive semi-definite matrices. The result is a chi-bar-square (Self and Liang 1987).
- L skews that share a half normal error change only the third moments, by t v_i v_j v_k for some
  direction v. The statistic is then the maximum over v of a squared, standardised cubic form.

The length of a standard normal vector is independent of its direction. So the statistic is a
chi-square times the share of the squared length that the projection keeps, and only that share is
simulated, from a fixed seed. Small p-values then stay smooth and above 0.
"""

import functools
import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from hcm_pymc.arrays import Array, Ints

DRAWS = 4000
# A statistic below this is 0 but for the tolerance of the search.
_ZERO = 1e-6
_STEPS_TO_CONE, _STEPS_TO_CUBE = 60, 5
_DIRECTIONS_A_SKEW = 100


class Null(NamedTuple):
    """A mixture, in equal parts, of each entry of `shares` times a chi-square with `df`."""

    df: Ints
    shares: Array

    def p_value(self, statistic: float) -> float:
        """Give the probability of a statistic at least as large."""
        is_positive = self.df * self.shares > 0
        if statistic < _ZERO and not is_positive.all():
            return 1.0
        tails = chdtrc(self.df[is_positive], statistic / self.shares[is_positive])
        return float(tails.sum() / len(self.df))

    def critical_value(self, level: float = 0.05) -> float:
        """Give the statistic whose p-value is `level`."""
        if self.p_value(_ZERO) <= level:
            return 0.0
        # The secant method, on the log of the p-value, which is nearly a straight line.
        last, x = _ZERO, float(chdtri(self.df.max(), level))
        last_gap = math.log(self.p_value(last) / level)
        while abs(gap := math.log(self.p_value(x) / level)) > 1e-7:
            last, last_gap, x = x, gap, max(x - gap * (x - last) / (gap - last_gap), x / 4)
        return x


class Projected(NamedTuple):
    """The (draws,) squared lengths of standard normal vectors, and of their projections."""

    dimensions: int
    whole: Array
    kept: Array


def chi_squares(*df: int) -> Null:
    """Give the mixture in equal parts of chi-squares with these degrees of freedom."""
    return Null(np.array(df), np.ones(len(df)))


def of_parts(df: int, parts: Sequence[Projected], rng: np.random.Generator) -> Null:
    """Give the distribution of a chi-square with `df` plus some independent projections."""
    regular = rng.chisquare(df, DRAWS) if df else np.zeros(DRAWS)
    kept, whole = regular + sum(x.kept for x in parts), regular + sum(x.whole for x in parts)
    return Null(np.full(DRAWS, df + sum(x.dimensions for x in parts)), kept / whole)


def _normals(dimensions: int, rng: np.random.Generator) -> Array:
    """Draw (draws, dimensions) standard normals whose sample covariance is the identity."""
    return np.asarray(np.linalg.qr(rng.standard_normal((DRAWS, dimensions)))[0] * DRAWS**0.5)


def on_covariances(
    covariance: Array, entries: Sequence[tuple[int, int]], rng: np.random.Generator
) -> Projected:
    """Project estimates of some entries of a matrix on the positive semi-definite matrices.

    `entries` has the row and column of each estimate, and includes the whole diagonal. With the
    diagonal alone, this is the projection on numbers that are 0 or more. `covariance` is that of
    the estimates, and its inverse measures the distance.
    """
    rows, columns = np.array(entries).T
    is_diagonal, size = rows == columns, rows.max() + 1
    # Rescale rows and columns alike, which keeps the cone, so that the diagonal has variance 1.
    # The root of 2 then makes the length of a vector that of its matrix.
    units = np.ones(size)
    units[rows[is_diagonal]] = np.diag(covariance)[is_diagonal] ** -0.25
    weights = np.where(is_diagonal, 1.0, math.sqrt(2))
    factors = units[rows] * units[columns] * weights
    values, vectors = np.linalg.eigh(covariance * np.outer(factors, factors))
    values = np.maximum(values, 1e-6 * values[-1])
    normals = _normals(len(entries), rng)
    estimates = normals @ (vectors * np.sqrt(values)).T

    def nearest(x: Array) -> Array:
        """Project on the cone in the plain, Euclidean distance."""
        if is_diagonal.all():
            return np.maximum(x, 0.0)
        matrices = np.zeros((len(x), size, size))
        matrices[:, rows, columns] = matrices[:, columns, rows] = x / weights
        roots, axes = np.linalg.eigh(matrices)
        matrices = (axes * np.maximum(roots, 0.0)[:, None]) @ axes.transpose(0, 2, 1)
        return np.asarray(matrices[:, rows, columns] * weights)

    # The alternating direction method of multipliers (Boyd and others 2011).
    penalty = (values[0] * values[-1]) ** -0.5
    shrink = (vectors / (1 + penalty * values)) @ vectors.T
    inside, dual = nearest(estimates), np.zeros_like(estimates)
    for _ in range(_STEPS_TO_CONE):
        free = inside - dual + (estimates - inside + dual) @ shrink
        before, inside = inside, nearest(free + dual)
        dual += free - inside
        if max(np.std(inside - before), np.std(free - inside)) < 1e-3:
            break
    kept = np.sum((inside @ vectors) ** 2 / values, axis=1)
    whole = np.sum(normals**2, axis=1)
    return Projected(len(entries), whole, np.minimum(kept, whole))


def _triples(skews: int) -> Ints:
    """List the (3, third moments) indices i <= j <= k."""
    return np.array(list(combinations_with_replacement(range(skews), 3))).T


def cubes(directions: Array) -> Array:
    """Give the distinct products v_i v_j v_k of (..., skews) directions."""
    i, j, k = _triples(directions.shape[-1])
    return np.asarray(directions[..., i] * directions[..., j] * directions[..., k])


def on_cubes(covariance: Array, skews: int, rng: np.random.Generator) -> Projected:
    """Maximise the squared, standardised score over the direction of several skews.

    The score in a direction v is ``cubes(v) @ s``, where s has this `covariance`. The search starts
    from the best of many directions, and goes on by Gauss-Newton steps.
    """
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values / values[-1], 1e-9))
    normals = _normals(len(root), rng)
    tried = rng.standard_normal((_DIRECTIONS_A_SKEW * skews, skews))
    images = cubes(tried) @ root
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    directions = tried[np.square(normals @ images.T).argmax(axis=1)]
    (i, j, k), identity = _triples(skews), np.eye(skews)
    kept = np.zeros(DRAWS)
    for _ in range(_STEPS_TO_CUBE if skews > 2 else 1):
        v = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        image = cubes(v) @ root
        score, variance = np.sum(normals * image, axis=1), np.sum(image**2, axis=1)
        kept = np.maximum(kept, score**2 / variance)
        # (draws, skews, third moments): the derivatives of the image in the direction.
        slopes = sum(
            identity[:, a] * (v[:, b] * v[:, c])[:, None]
            for a, b, c in ((i, j, k), (j, i, k), (k, i, j))
        )
        slopes = slopes @ root
        # With t = score / variance, this regression gives t (v / 3 + the step).
        fitted = np.linalg.solve(slopes @ slopes.transpose(0, 2, 1), slopes @ normals[..., None])
        directions = v * (2 / 3 * score / variance)[:, None] + fitted[..., 0]
    return Projected(len(root), np.sum(normals**2, axis=1), kept)


@functools.cache
def of_skews(skews: int) -> Null:
    """Give the distribution for the skews of uncorrelated latents that are measured equally well.

    It needs no data, and is within a few percent of the one that does.
    """
    if skews == 1:
        return chi_squares(1)
    orders = [(1.0, 3.0, 6.0)[len(set(x)) - 1] for x in _triples(skews).T]
    rng = np.random.default_rng(0)
    return of_parts(0, [on_cubes(np.diag(orders), skews, rng)], rng)
