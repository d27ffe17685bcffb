"""The probability and moments of a standard normal on an interval, however narrow or remote.

Ordered probits need the probability, and the approximations in `mvncd` need the moments too.
A recurrence gives them for most intervals. It cancels on one that is narrow or far in a tail, and
there Gauss-Legendre quadrature takes over.
"""

from typing import NamedTuple

from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import Lanes, any_lane, minimum, splat, sqrt, where
from hcm_pymc.kernels.special import LOG_SQRT_2PI, exp, gauss_legendre, log, mills, normal_pdf

# Stands for an infinite limit. Its density is exactly 0 and its fourth power is finite,
# so that no product is inf * 0.
FAR = 1e30

# The recurrence for the moments cancels on an interval beyond _REMOTE or shorter than _NARROW;
# the further out it lies, the wider it must be.
_REMOTE, _NARROW = -6.0, 0.1
_NODES, _WEIGHTS = gauss_legendre(24)
# The quadrature stops where the density has fallen by this many powers of e.
_LOG_CUTOFF = 42.0


class Truncated(NamedTuple):
    """A standard normal given a < x < b. The interval's mass is ``mass * exp(log_scale)``."""

    mass: Lanes
    log_scale: Lanes
    mean: Lanes
    variance: Lanes
    third: Lanes  # the third to fifth central moments
    fourth: Lanes
    fifth: Lanes
    to_lower: Lanes  # a - mean
    to_upper: Lanes  # b - mean
    at_lower: Lanes  # the truncated density at a, which is -d log(mass) / da
    at_upper: Lanes  # the truncated density at b, which is d log(mass) / db


@helper
def _by_quadrature(b: Lanes, width: Lanes) -> Truncated:
    """Describe the interval (b - width, b) by quadrature in t = b - x.

    The density of t is proportional to exp(b t - t^2 / 2).
    """
    span = minimum(width, 2 * _LOG_CUTOFF / (sqrt(b * b + 2 * _LOG_CUTOFF) - b))
    # s_n sums the n-th power of t / span, weighted by the density.
    s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
    for k in range(len(_NODES)):
        node = _NODES[k]
        t = span * node
        term = exp(t * (b - 0.5 * t)) * _WEIGHTS[k]
        s0 += term
        s1 += term * node
        s2 += term * node**2
        s3 += term * node**3
        s4 += term * node**4
        s5 += term * node**5
    m, s2, s3, s4, s5 = s1 / s0, s2 / s0, s3 / s0, s4 / s0, s5 / s0
    mass, gap, square = s0 * span, m * span, span * span
    return Truncated(
        mass,
        -0.5 * b * b - LOG_SQRT_2PI,
        b - gap,
        square * (s2 - m * m),
        -square * span * (s3 - m * (3.0 * s2 - 2.0 * m * m)),
        square * square * (s4 - m * (4.0 * s3 - m * (6.0 * s2 - 3.0 * m * m))),
        -square * square * span * (s5 - m * (5 * s4 - m * (10 * s3 - m * (10 * s2 - 4 * m * m)))),
        gap - width,
        gap,
        exp(width * (b - 0.5 * width)) / mass,
        1.0 / mass,
    )


@inlined
def _by_recurrence(a: Lanes, b: Lanes) -> Truncated:
    """Describe an interval with a + b <= 0 by the recurrence for the central moments M.

    With p the truncated density,
    M[n + 1] = n M[n - 1] - mean M[n] + (a - mean)^n p(a) - (b - mean)^n p(b).
    """
    at_b = normal_pdf(b)
    tail = at_b * mills(abs(b))
    mass, at_a = where(b < 0.0, tail, 1.0 - tail), splat(0.0)
    if any_lane(a > -40.0):
        at_a = normal_pdf(a)
        mass -= at_a * mills(-a)
    inverse = 1.0 / mass
    at_a, at_b = at_a * inverse, at_b * inverse
    mean = at_a - at_b
    x, y = a - mean, b - mean
    px, py = x * at_a, y * at_b
    m2 = 1.0 + px - py
    px, py = px * x, py * y
    m3 = px - py - mean * m2
    px, py = px * x, py * y
    m4 = 3.0 * m2 - mean * m3 + px - py
    m5 = 4.0 * m3 - mean * m4 + px * x - py * y
    return Truncated(mass, splat(0.0), mean, m2, m3, m4, m5, x, y, at_a, at_b)


@inlined
def truncate(a: Lanes, b: Lanes, width: Lanes) -> Truncated:
    """Describe a standard normal given a < x < b.

    `width` is b - a, passed apart because the caller can often form it without cancellation.
    """
    # Reflect the interval into the left tail, where the Mills ratio keeps its precision.
    flip = a + b > 0.0
    a, b = where(flip, -b, a), where(flip, -a, b)
    t = _by_recurrence(a, b)
    cancels = (b < _REMOTE) | (width < _NARROW - 0.02 * minimum(b, 0.0))
    if any_lane(cancels):
        q = _by_quadrature(where(cancels, b, 0.0), width)
        t = Truncated(
            where(cancels, q.mass, t.mass),
            where(cancels, q.log_scale, t.log_scale),
            where(cancels, q.mean, t.mean),
            where(cancels, q.variance, t.variance),
            where(cancels, q.third, t.third),
            where(cancels, q.fourth, t.fourth),
            where(cancels, q.fifth, t.fifth),
            where(cancels, q.to_lower, t.to_lower),
            where(cancels, q.to_upper, t.to_upper),
            where(cancels, q.at_lower, t.at_lower),
            where(cancels, q.at_upper, t.at_upper),
        )
    return Truncated(
        t.mass,
        t.log_scale,
        where(flip, -t.mean, t.mean),
        t.variance,
        where(flip, -t.third, t.third),
        t.fourth,
        where(flip, -t.fifth, t.fifth),
        where(flip, -t.to_upper, t.to_lower),
        where(flip, -t.to_lower, t.to_upper),
        where(flip, t.at_upper, t.at_lower),
        where(flip, t.at_lower, t.at_upper),
    )


@inlined
def log_mass(t: Truncated) -> Lanes:
    """Return the log-probability of the interval."""
    return log(t.mass) + t.log_scale
