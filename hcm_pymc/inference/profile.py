"""The profile of one parameter, or of a function of them, and the interval that it gives.

The profile at a value is the highest log-density with the parameter held there. The statistic is
twice its drop from the mode, and the interval holds the values at which that is below a critical
value. Under a composite likelihood the statistic is first divided by the ratio of the parameter's
sandwich variance to its variance from the Hessian (Pace, Salvan and Sartori 2011).

The profile is followed outwards from the mode, each point from the one before. The steps are taken
in the unconstrained parameters, so every value that is tried is one that the model allows. The
square root of the statistic is nearly linear, so Newton's method on it finds an end in two or
three points.
"""

import math
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.inference.constrained import Solution, maximize_holding, restored
from hcm_pymc.inference.profiled import Quantity, Surface

# The longest first step in any unconstrained parameter. It doubles with each step that it shortens.
_FIRST_REACH = 2.0
# A profile has no end if it stays high while the quantity moves this far, in unconstrained units,
# or the second distance and then meets an overflow.
_ENDLESS, _OVERFLOWS = 100.0, 25.0
_MOST_POINTS, _MOST_HALVINGS = 30, 10
# From a start at which the statistic has risen by so much, a search could end at another maximum.
_STEEP = 30.0
_NEAR_BOUNDARY = 0.02  # the precision of each search, at least, if the mode is on a boundary
_NEAR_LIMIT = 2e-3  # as a share of the quantity's scale
_HIGHER = 0.01  # a log-density that is this much above the mode's belongs to another maximum


class End(NamedTuple):
    """One end of an interval.

    If `is_limit`, the statistic is still below the critical value there. It is then a limit of the
    quantity, unless it `is_stalled`: the last value to which the profile could be followed.
    """

    value: float
    is_limit: bool = False
    is_stalled: bool = False


class Point(NamedTuple):
    """The value that is held, the log-density, the statistic, and the parameters in label order."""

    value: float
    height: float
    statistic: float
    parameters: Array
    converged: bool


class Profiler:
    """Follows the profile of one quantity, and keeps the points that it has found.

    Parameters
    ----------
    surface : Surface
        The log-density and its mode. One serves any number of quantities.
    quantity : Quantity
        What is held, such as ``quantity_of(posterior, label)``.
    sandwich : (free, free), optional
        A root of the sandwich covariance of the unconstrained parameters, to scale the statistic.
    precision : float
        The search for an end stops this near to it, in standard errors, and then interpolates.
    """

    def __init__(
        self,
        surface: Surface,
        quantity: Quantity,
        sandwich: Array | None = None,
        precision: float = 0.02,
    ) -> None:
        self._surface, self._quantity, self._held = surface, quantity, surface.of(quantity)
        self._precision, self._height, self.inflation = precision, surface.mode.value, 1.0
        value, normal = self._held(start := surface.start)
        self._mode = Solution(start, self._height, 0 * start, value, normal, surface.covariance)
        if sandwich is not None:
            variance = np.sum((normal @ sandwich[surface.positions]) ** 2)
            self.inflation = float(variance / (normal @ surface.covariance @ normal)) or 1.0
        self._found = [(self._mode, surface.posterior.parameters(surface.mode.point))]

    @property
    def points(self) -> list[Point]:
        """All the points so far, the mode among them, by increasing value."""
        return sorted((self._point(*x) for x in self._found), key=lambda x: x.value)

    @property
    def higher(self) -> Point | None:
        """The highest point so far, if it is above the mode, which is then only a local one."""
        best = max(self.points, key=lambda x: x.height)
        return best if best.height > self._height + _HIGHER else None

    def interval(self, critical: float) -> tuple[End, End]:
        """Find the lower and the upper value at which the statistic reaches `critical`."""
        with np.errstate(all="ignore"):
            return self._end(-1, critical), self._end(1, critical)

    def at(self, value: float) -> Point | None:
        """Maximise at one value, from the nearest point. Give None if it cannot be reached."""
        now = min((x for x, _ in self._found), key=lambda x: abs(x.value - value))
        with np.errstate(all="ignore"):
            for attempt in range(_MOST_POINTS):
                if abs(now.value - value) <= 1e-8 * self._quantity.scale:
                    return self._point(*next(x for x in self._found if x[0] is now))
                side, reach = (1 if value > now.value else -1), _FIRST_REACH * 2 ** (attempt / 2)
                longest = self._step(now, side, 2 + math.sqrt(abs(self._statistic(now))), reach)
                start = restored(self._held, now.point, value, now.inverse)
                if start is not None and np.abs(start - now.point).max() < np.abs(longest).max():
                    longest = start - now.point
                found = self._solve(now, longest)
                if found is None or side * (found.value - now.value) <= 0:
                    break
                now = found
        return None

    def _point(self, x: Solution, parameters: Array) -> Point:
        value = float(self._quantity.function(parameters)[0])
        return Point(value, x.height, self._statistic(x), parameters, x.converged)

    def _statistic(self, x: Solution) -> float:
        return 2 * (self._height - x.height) / self.inflation

    def _rise(self, x: Solution, step: Array) -> float:
        """Give the derivative of the statistic along a step."""
        return float(-2 * x.multiplier * (x.normal @ step) / self.inflation)

    def _step(self, x: Solution, side: int, sds: float, reach: float = np.inf) -> Array:
        """Give the step that moves the quantity by `sds` standard errors, with the rest following.

        It moves no parameter by more than `reach`. It stops at a bound, where the map from the
        unconstrained parameters turns back.
        """
        step = x.inverse @ x.normal
        step = side * sds * step * math.sqrt(self.inflation / (step @ x.normal))
        step = step * min(1.0, reach / np.abs(step).max())

        def goes_on(share: float) -> bool:
            value, normal = self._held(x.point + share * step)
            return (
                value > -np.inf and min(side * (value - x.value), side * float(normal @ step)) > 0
            )

        low, high = 0.0, 1.0
        if goes_on(high):
            return step
        while (high - low) * np.abs(step).max() > 1e-4:
            middle = (low + high) / 2
            low, high = (middle, high) if goes_on(middle) else (low, middle)
        return low * step

    def _solve(self, near: Solution, step: Array) -> Solution | None:
        """Maximise at the value that a step leads to. The step is halved until it is allowed."""
        for halvings in range(_MOST_HALVINGS if step.any() else 0):
            if found := self._maximize(near.point + step / 2**halvings, near):
                for move in self._surface.ways_inside:
                    found = self._off_boundary(found, move)
                self._found.append((found, self._surface.parameters(found.point)))
                return found
        return None

    def _maximize(self, start: Array, near: Solution) -> Solution | None:
        # Near a boundary the gradient is slight even where much is still to be gained.
        precision = min(self._precision, _NEAR_BOUNDARY if self._surface.ways_inside else 1.0)
        tolerance = self.inflation * precision**2 / 4
        least = near.height - (_STEEP + 3 * abs(self._statistic(near))) * self.inflation / 2
        self._surface.begin_search()
        found = maximize_holding(self._surface, self._held, start, near, tolerance, least)
        return found if found and self._surface.keeps_classes(found.point) else None

    def _off_boundary(self, x: Solution, move: Array) -> Solution:
        """Search again from inside a boundary that a solution is on, if that promises to gain."""
        if move @ (x.point - self._mode.point) > move @ move / 2:  # it has left that boundary
            return x
        start = restored(self._held, x.point + move, x.value, x.inverse)
        if start is None:
            return x
        self._surface.begin_search()
        there = Solution(start, *self._surface(start), *self._held(start), x.inverse)
        residual = there.gradient - there.multiplier * there.normal
        if not there.height + residual @ x.inverse @ residual / 2 > x.height:
            return x
        found = self._maximize(start, x._replace(point=start, gradient=there.gradient))
        return found if found and found.height > x.height else x

    def _limit(self, x: Solution, side: int) -> float:
        return float(self._quantity.limits(self._surface.parameters(x.point))[side > 0])

    def _end(self, side: int, critical: float) -> End:
        """Step outwards until the statistic passes `critical`, and then close in on that value."""
        target, near = math.sqrt(critical), _NEAR_LIMIT * self._quantity.scale
        inner, outer, doublings, travelled = self._mode, None, 0, 0.0
        if not inner.normal.any():
            return End(math.nan)
        for _ in range(_MOST_POINTS):
            if outer is None:
                root = math.sqrt(max(self._statistic(inner), 0.0))
                rise, sds = self._rise(inner, self._step(inner, side, 1e-3)) / 1e-3, target
                if inner is not self._mode:  # Newton's step, unless the profile is nearly flat
                    sds = target * 2 ** (doublings + 1)
                    sds = min(sds, (target - root) * 2 * root / rise) if rise * root > 0 else sds
                reach = _FIRST_REACH * 2**doublings
                step = self._step(inner, side, sds, reach)
                if found := self._solve(inner, step):
                    doublings += bool(np.abs(found.point - inner.point).max() > 0.9 * reach)
                    own = inner.normal / np.abs(inner.normal).max()
                    travelled += abs(own @ (found.point - inner.point))
            else:
                step = outer.point - inner.point
                share = self._crossing(inner, outer, critical)
                base = inner if share < 0.5 else outer
                found = self._solve(base, inner.point + share * step - base.point)
            if found is None:
                break
            root = math.sqrt(max(self._statistic(found), 0.0))
            slope = -side * found.multiplier / self.inflation  # of half the statistic, outwards
            if abs(root - target) < self._precision and slope > 0:
                end = found.value + side * (target - root) * root / slope
                if side * (self._limit(found, side) - end) > 0:
                    return End(float(end))
            if root > target:
                outer = found
                continue
            limit, before, inner = self._limit(found, side), self._limit(inner, side), found
            gap = abs(limit - found.value)
            is_near = gap < near and abs(limit - before) < near
            if outer is None and is_near and root**2 + 2 * gap * abs(slope) < critical:
                return End(limit, True)
            if outer is None and travelled > _ENDLESS:
                return End(limit, True)
            if outer is not None and np.abs(outer.point - inner.point).max() < 1e-3:
                break
        if outer is not None:  # the profile jumps, or is too noisy for the precision
            return End(
                inner.value + self._crossing(inner, outer, critical) * (outer.value - inner.value)
            )
        limit = self._limit(inner, side)
        if travelled > _OVERFLOWS or abs(limit - inner.value) < near:
            return End(limit, True)
        return End(inner.value, True, True)

    def _crossing(self, inner: Solution, outer: Solution, critical: float) -> float:
        """Estimate the share of the way between two points at which the statistic is `critical`."""
        from scipy.interpolate import CubicHermiteSpline  # slow to import

        step = outer.point - inner.point
        heights = [self._statistic(x) - critical for x in (inner, outer)]
        # Slopes within three times the chord's keep the cubic monotonic.
        slopes = np.clip([self._rise(x, step) for x in (inner, outer)], 0, 3 * np.ptp(heights))
        roots = CubicHermiteSpline([0, 1], heights, slopes).roots(extrapolate=False)
        return float(np.clip(roots[0], 0.01, 0.99)) if len(roots) else 0.5
