"""The intervals of skews at a mode, from their profiles.

The likelihood is far from quadratic in a skew, and has no slope at 0. So a skew's interval holds
the values at which the likelihood ratio, with all else maximised, is below a critical value.

For one skew that value is a chi-square's. With several, the search also picks their direction, and
if the errors are nearly normal it picks it from noise. The ratio is then at most that of the test
of normality, whose critical value is used as long as that test does not reject. From there on it
falls by as much as the test's statistic rises, until it is the chi-square's again.

The other skews can have several maxima along a profile. So beyond 0 it is followed a second time,
from the normal model, and the interval takes the end that is further out.

A fit keeps each profile as quantiles, between which lie the intervals of any probability.
"""

import copy
import math

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.standardized.parameters import skew_of, skewness
from hcm_pymc.inference.null_distributions import of_skews
from hcm_pymc.inference.optimizer import InUnits, Iterate, Mode, maximize
from hcm_pymc.inference.profile import Profiler
from hcm_pymc.inference.profiled import Surface, quantity_of

_QUANTILES = 2001  # which puts the ends of the usual intervals among them
# The intervals whose ends are searched for, by the probability that they miss. The ends of others
# are interpolated in the skewness, in which the root of the likelihood ratio is nearly linear.
_SEARCHED = (0.05, 0.01)
_PRECISION = 0.1  # of that search, in standard errors, before it interpolates
_NORMAL_DEVIATES = np.array([0.0, 0.5, 1.0, 1.5, *ndtri([0.95, 0.975, 0.995]), 3.5])
# A profile from the normal model is tried between these skews, whose skewness is 0.04 and 0.8.
_CLEAR_SKEW, _STRONG_SKEW = 0.5, 0.97
_STEPS_TO_NORMAL, _TOLERANCE = 30, 0.02


class SkewProfiles:
    """The profiles of the free skews, which are at `positions` in the unconstrained vector.

    `sandwich` is a root of the sandwich covariance of that vector, if the errors are from one.
    """

    def __init__(
        self, posterior: Posterior, mode: Mode, positions: list[int], sandwich: Array | None
    ) -> None:
        self._posterior, self._mode, self._null = posterior, mode, of_skews(len(positions))
        surface, labels = Surface(posterior, mode), [posterior.transform.free[k] for k in positions]
        self._profilers = {
            x: Profiler(surface, quantity_of(posterior, x), sandwich, _PRECISION) for x in labels
        }
        self._surface, self._sandwich = surface, sandwich
        # The statistic of the test of normality. It stays 0 where it would take a fit of its own.
        self._normal, self._against_normal = self._normal_model(positions), 0.0
        if self._normal:
            inflation = max(x.inflation for x in self._profilers.values())
            self._against_normal = max(2 * (mode.value - self._normal.value) / inflation, 0.0)

    def _normal_model(self, positions: list[int]) -> Iterate | None:
        """Maximise with all skews at 0, if there are several and no random effects."""
        if len(positions) < 2 or self._posterior.core.parameters.effects:
            return None
        is_skew, point = np.isin(np.arange(self._posterior.size), positions), self._mode.point
        # A correlation at the limit that the skews leave it would be 1 or -1 without them.
        start = np.where(is_skew, 0.0, np.where(self._mode.is_held, point.clip(-1, 1), point))
        held = InUnits(self._posterior, start, np.where(is_skew, 0.0, 1.0))
        with np.errstate(all="ignore"):
            found = maximize(held, start, _STEPS_TO_NORMAL, tolerance=_TOLERANCE)
        return found if found.value > -np.inf else None

    def critical_value(self, level: float) -> float:
        """Give the likelihood ratio at the ends of an interval that misses with this chance."""
        regular, of_test = float(chdtri(1, level)), self._null.critical_value(level)
        return max(regular, min(of_test, 2 * of_test - self._against_normal))

    @property
    def widening(self) -> float:
        """How much longer the 95% intervals are than those of a chi-square, in the skewness."""
        return math.sqrt(self.critical_value(0.05) / chdtri(1, 0.05))

    def quantiles(self) -> dict[str, Array]:
        """Give the evenly spaced quantiles of each skew, by label."""
        roots = [0.0, *(self.critical_value(2 * ndtr(-z)) ** 0.5 for z in _NORMAL_DEVIATES[1:])]
        deviates = ndtri(np.linspace(0, 1, _QUANTILES))
        signed = np.sign(deviates) * np.interp(np.abs(deviates), _NORMAL_DEVIATES, roots)
        return {label: self._at_roots(label, signed) for label in self._profilers}

    def _at_roots(self, label: str, wanted: Array) -> Array:
        """Give the skew at which the signed root of the likelihood ratio has each wanted value."""
        profiler = self._profilers[label]
        ((estimate, *_, parameters, _),) = profiler.points
        criticals = [self.critical_value(level) for level in _SEARCHED]
        lower, upper = zip(*map(profiler.interval, criticals), strict=True)
        limits = quantity_of(self._posterior, label).limits(parameters)
        found = np.full(len(wanted), estimate)
        for side, ends in ((-1, lower), (1, upper)):
            # (root, skew) pairs: the ends, and the points that the search passed on its way.
            known = [(x**0.5, end.value) for x, end in zip(criticals, ends, strict=True)]
            known += [
                (x.statistic**0.5, x.value)
                for x in profiler.points
                if side * (x.value - estimate) > 0 < x.statistic < 0.8 * criticals[0]
                if side * (ends[0].value - x.value) > 0
            ]
            if side * estimate < 0:
                known += self._beyond_zero(label, side, ends[0].value, criticals)
            roots, skews = np.array([(0.0, estimate), *sorted(known)]).T
            outwards = np.fmax.accumulate(side * skewness(skews))
            outwards = outwards[np.searchsorted(roots, roots, "right") - 1]  # where two roots tie
            # Beyond the last end, go on along the chord from the estimate.
            roots = np.append(roots, 10 * roots[-1])
            outwards = np.append(outwards, outwards[0] + 10 * (outwards[-1] - outwards[0]))
            own = side * wanted > 0
            found[own] = skew_of(side * np.interp(side * wanted[own], roots, outwards))
            limits = min(limits[0], *skews), max(limits[1], *skews)
        return np.clip(found, *limits)

    def _beyond_zero(
        self, label: str, side: int, end: float, criticals: list[float]
    ) -> list[tuple[float, float]]:
        """Give (root, skew) pairs from the normal model outwards, if that leads past `end`."""
        if self._normal is None or self._against_normal > criticals[-1]:
            return []
        known, tried = [(self._against_normal**0.5, 0.0)], side * max(side * end, _CLEAR_SKEW)
        if abs(tried) > _STRONG_SKEW:
            return known
        surface = copy.copy(self._surface)
        surface.start = self._normal.point.copy()
        surface.start[self._posterior.transform.free.index(label)] = 2 * math.atanh(0.9 * tried)
        quantity = quantity_of(self._posterior, label)
        profiler = Profiler(surface, quantity, self._sandwich, _PRECISION)
        if (found := profiler.at(tried)) and found.statistic < 0.9 * criticals[0]:
            known.append((max(found.statistic, 0.0) ** 0.5, tried))
            known += [(x**0.5, profiler.interval(x)[side > 0].value) for x in criticals]
        return known
