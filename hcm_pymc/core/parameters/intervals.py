"""Map one real number into the `Bounds` of one parameter and back; see `transforms`.

An argument `scale` is the parameter's typical size, and `given` has the analyst's bounds on it.
"""

import math

from hcm_pymc.core.parameters.autodiff import Scalar, exp, log, softplus
from hcm_pymc.core.parameters.blocks import Bounds
from hcm_pymc.core.parameters.bounded import clipped
from hcm_pymc.spec.parameters import Interval, ends_of

# In unconstrained units: a start keeps the first from the analyst's bounds, and a value that is
# within the second of one counts as on it.
_OFF_BOUND, _ON_BOUND = 0.1, 1e-4
_LEAST_MARGIN = 1e-150


def margins_of(value: Scalar, bounds: Bounds) -> list[Scalar]:
    """Give how far a value lies inside each bound that it has, the lower one first."""
    below = [] if bounds.lower is None else [value - bounds.lower]
    return below if bounds.upper is None else [*below, bounds.upper - value]


def times_gain(x: Scalar, bounds: Bounds) -> Scalar:
    """Multiply by the gain, if there is one."""
    return x if bounds.gain is None else x * bounds.gain


def to_value(u: Scalar, bounds: Bounds, scale: float) -> tuple[Scalar, Scalar]:
    """Map one real number into its bounds. Also give the log Jacobian, without the gain."""
    if bounds.standardised:
        location, spread = bounds.standardised
        if bounds.lower is None:
            return location + spread * u, log(spread)
        return bounds.lower + exp(location + spread * u), location + spread * u + log(spread)
    if bounds.lower is None and bounds.upper is None:
        return bounds.shift + times_gain(scale, bounds) * u, math.log(scale)
    if bounds.lower is None or bounds.upper is None:
        gap = times_gain(scale, bounds) * exp(u)
        value = bounds.lower + gap if bounds.upper is None else bounds.upper - gap
        return value, u + math.log(scale)
    width = bounds.upper - bounds.lower
    return bounds.lower + width * exp(-softplus(-u)), log(width) - softplus(u) - softplus(-u)


def from_value(value: Scalar, bounds: Bounds, scale: float, least: Scalar = None) -> Scalar:
    """Map a value within its bounds to the real line, as the inverse of `to_value`.

    No margin is taken as smaller than `least`.
    """
    margins = [clipped(x, least, None) for x in margins_of(value, bounds)]
    if bounds.standardised:
        location, spread = bounds.standardised
        return ((log(margins[0]) if margins else value) - location) / spread
    if not margins:
        return (value - bounds.shift) / times_gain(scale, bounds)
    return log(margins[0] / (margins[1] if len(margins) == 2 else times_gain(scale, bounds)))


def in_units(given: Interval, bounds: Bounds, scale: float) -> tuple[Scalar, Scalar]:
    """Give the analyst's bounds as unconstrained values. One beyond `bounds` comes out far away."""
    lower, upper = (x if x is None else from_value(x, bounds, scale, _LEAST_MARGIN) for x in given)
    is_reversed = bounds.lower is None and bounds.upper is not None
    return (upper, lower) if is_reversed else (lower, upper)


def is_on_bound(value: float, given: Interval, bounds: Bounds, scale: float) -> bool:
    """Tell whether a value is on one of the analyst's bounds, or beyond it."""
    lower, upper = ends_of(in_units(given, bounds, scale))
    u = from_value(value, bounds, scale)
    return not min(u - lower, upper - u) > _ON_BOUND * min(1.0, upper - lower)


def off_bound(value: float, given: Interval, bounds: Bounds, scale: float) -> float:
    """Move such a value to a little inside the analyst's bounds."""
    lower, upper = ends_of(in_units(given, bounds, scale))
    step = min(_OFF_BOUND, (upper - lower) / 2)
    u = clipped(from_value(value, bounds, scale), lower + step, upper - step)
    return float(to_value(u, bounds, scale)[0])
