"""Rectangles of two and three dimensions, by integrating along the correlations.

The derivative of P in a correlation is the density of that pair at the corners, times the
conditional probability of the third variable (Plackett's identity). So P is its value with the
first variable independent, plus an integral over t in (0, 1), which scales that variable's
correlations. With m its multiple correlation, the integrand is singular at t = 1 / m. In
u = atanh(m t) it is smooth on a scale of 1, so Gauss-Legendre rules on panels (parts of the range)
of a fixed length serve any m.

The result is right to about 1e-15 absolutely, so `exact` sends small probabilities to `adaptive`.
Below, x, y and z are the intervals of the variables, xy, xz and yz are their correlations, and
`has_third` says whether z exists. The *size* of a sum adds the absolute values of its terms, and so
tells how much has cancelled.
"""

import math
from typing import TypeAlias

import numpy as np

from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray
from hcm_pymc.kernels.lanes import Lanes, Mask, any_lane, maximum, minimum, splat, sqrt, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, correlation
from hcm_pymc.kernels.special import exp, gauss_legendre, log, normal_mass, normal_pdf

Interval: TypeAlias = tuple[Lanes, Lanes]  # the lower and the upper limit

_NODES, _WEIGHTS = gauss_legendre(14)
_PANEL = 1.0
# A probability is trusted if it is this large, has lost at most this share of its terms to
# cancellation, and has no interval narrower than this.
_SMALLEST, _CANCELLED, _NARROWEST = 1e-8, 1e-3, 0.01


@inlined
def _given(x: Interval, mean: Lanes, inverse_sd: Lanes) -> Interval:
    """Standardise an interval by a conditional mean and sd."""
    return (x[0] - mean) * inverse_sd, (x[1] - mean) * inverse_sd


@helper
def _corners(
    has_third: bool | np.bool_,
    x: Interval,
    y: Interval,
    z: Interval,
    xy: Lanes,
    xz: Lanes,
    yz: Lanes,
) -> tuple[Lanes, Lanes]:
    """Give the derivative of P in the correlation of x and y, and the size of its terms."""
    precision = 1.0 / ((1.0 - xy) * (1.0 + xy))
    slope = inverse_sd = total = size = splat(0.0)
    if has_third:
        slope = (xz - xy * yz) * precision
        variance = (1.0 - yz) * (1.0 + yz) - slope * (xz - xy * yz)
        inverse_sd = 1.0 / sqrt(maximum(variance, 1e-20))
    for i in range(2):
        for j in range(2):
            if any_lane(maximum(abs(x[i]), abs(y[j])) < 40.0):
                rest = x[i] - xy * y[j]
                term = exp(-0.5 * (rest * rest * precision + y[j] * y[j]))
                if has_third:
                    a, b = _given(z, yz * y[j] + slope * rest, inverse_sd)
                    term *= normal_mass(a, b)
                total += term if i == j else -term
                size += term
    scale = sqrt(precision) * (1 / (2 * math.pi))
    return total * scale, size * scale


@helper
def _gain_from_correlations(
    has_third: bool | np.bool_,
    x: Interval,
    y: Interval,
    z: Interval,
    xy: Lanes,
    xz: Lanes,
    yz: Lanes,
) -> tuple[Lanes, Lanes]:
    """Give what P gains as the correlations of x grow from zero, and the size of its terms."""
    explained = xy * xy + (xz - xy * yz) * (xz - xy * yz) / ((1.0 - yz) * (1.0 + yz))
    m = minimum(sqrt(maximum(explained, 0.01)), 1.0 - 1e-15)
    end, inverse_m = 0.5 * log((1.0 + m) / (1.0 - m)), 1.0 / m
    start = total = size = splat(0.0)
    while any_lane(start < end):
        length = minimum(maximum(end - start, 0.0), _PANEL)
        for k in range(len(_NODES)):
            power = exp(2.0 * (minimum(start, end) + length * _NODES[k]))
            inverse = 1.0 / (power + 1.0)
            t = (power - 1.0) * inverse * inverse_m
            weight = 4.0 * _WEIGHTS[k] * length * power * inverse * inverse * inverse_m
            slope, terms = _corners(has_third, x, y, z, t * xy, t * xz, yz)
            total, size = total + weight * xy * slope, size + weight * abs(xy) * terms
            if has_third:
                slope, terms = _corners(has_third, x, z, y, t * xz, t * xy, yz)
                total, size = total + weight * xz * slope, size + weight * abs(xz) * terms
        start += _PANEL
    return total, size


@helper
def _mass(x: Interval) -> Lanes:
    """Give the standard normal probability of an interval."""
    return normal_mass(x[0], x[1])


@helper
def _pair(x: Interval, y: Interval, xy: Lanes) -> tuple[Lanes, Lanes]:
    """Give the probability of a bivariate rectangle, and the size of its terms."""
    independent = _mass(x) * _mass(y)
    # A plain False would make Numba compile the function again, for that constant.
    gain, size = _gain_from_correlations(np.bool_(False), x, y, y, xy, splat(0.0), splat(0.0))
    return independent + gain, independent + size


@inlined
def _starting_with(
    problem: LaneArray, d: int, i: int
) -> tuple[Interval, Interval, Interval, Lanes, Lanes, Lanes]:
    """Give x, y, z, xy, xz and yz, where x is variable i. In two dimensions z is y."""
    j, k = (i + 1) % d, (i + d - 1) % d
    return (
        (problem[LOWER, i], problem[UPPER, i]),
        (problem[LOWER, j], problem[UPPER, j]),
        (problem[LOWER, k], problem[UPPER, k]),
        correlation(problem, i, j),
        correlation(problem, i, k),
        correlation(problem, j, k),
    )


@helper
def along_correlations(d: int, differentiate: bool, problem: LaneArray, result: LaneArray) -> Mask:
    """Solve a block of 2 or 3 dimensions, and return the lanes whose results can be trusted."""
    x, y, z, xy, xz, yz = _starting_with(problem, d, 0)
    if d == 2:
        p, size = _pair(x, y, xy)
    else:
        p, size = _pair(y, z, yz)
        gain, terms = _gain_from_correlations(d == 3, x, y, z, xy, xz, yz)
        first = _mass(x)
        p, size = first * p + gain, first * size + terms
    result[EXTRA, 0] = log(minimum(p, 1.0))
    trusted = p > maximum(_CANCELLED * size, _SMALLEST)
    for i in range(d):
        trusted = trusted & (problem[EXTRA, i] > _NARROWEST)

    # The derivative in a limit is the density there, times the conditional probability of the other
    # variables. Step i also gives the derivative in the correlation of i with the next.
    for i in range(d if differentiate else 0):
        x, y, z, xy, xz, yz = _starting_with(problem, d, i)
        y_scale, z_scale = 1.0 / sqrt((1.0 - xy) * (1.0 + xy)), 1.0 / sqrt((1.0 - xz) * (1.0 + xz))
        for side in range(2):
            edge = normal_pdf(x[side])
            if any_lane(edge > 0.0):
                at = where(edge > 0.0, x[side], 0.0)
                y_given, z_given = _given(y, xy * at, y_scale), _given(z, xz * at, z_scale)
                partial = (yz - xy * xz) * y_scale * z_scale
                edge *= _mass(y_given) if d == 2 else _pair(y_given, z_given, partial)[0]
            result[side, i] = (edge if side == UPPER else -edge) / p
        if i == 0 or d == 3:
            j = (i + 1) % d
            result[COV + max(i, j), min(i, j)] = 0.5 * _corners(d == 3, x, y, z, xy, xz, yz)[0] / p
    return trusted
