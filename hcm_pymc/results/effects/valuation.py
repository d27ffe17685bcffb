"""Willingness to pay and implicit discount rates, which are ratios of marginal utilities.

Willingness to pay is (dV / d attribute) / (dV / d cost), for a utility V. It differs between
persons, and is described by its median and two other quantiles in a simulated population
(`MarginalUtilities`). It has a mean too, unless a random denominator can come arbitrarily near 0.

The willingness to pay in purchase price for one unit less of a yearly cost is the present value of
an annuity, (1 - (1 + r)^-years) / r. Solving that for r gives the implicit discount rate. It
rises with the inverse of that ratio, which stays finite for somebody who hardly minds the price.
"""

import math
from collections.abc import Callable, Hashable
from numbers import Real

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.tables.table import Data
from hcm_pymc.design.variables import check_names
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.results.arguments import Names
from hcm_pymc.results.effects.marginal_utilities import MarginalUtilities
from hcm_pymc.results.intervals import Sample
from hcm_pymc.results.prediction.narrowing import as_latent_class
from hcm_pymc.results.state import FitState

# The quantiles over persons that are reported beside the median, by the names of their columns.
_OTHER_QUANTILES = {"people 10%": 0.1, "people 90%": 0.9}
_QUANTILES = [0.5, *_OTHER_QUANTILES.values()]
_ALL_CLASSES = "all"
# Stands for the 0 of a censored coefficient, with its sign. A ratio beyond `_HUGE` is infinite.
_CENSORED, _HUGE = 1e-200, 1e150


def _summaries(values: Array, weights: Array, segment_of: Ints, segments: int) -> Array:
    """Give the weighted quantiles and then the mean of values, without NaNs, in a row a segment."""
    result = np.full((segments, len(_QUANTILES) + 1), np.nan)
    kept = ~np.isnan(values) & (weights > 0)
    for k in np.unique(segment_of[kept]):
        own = kept & (segment_of == k)
        quantiles = np.quantile(
            values[own], _QUANTILES, weights=weights[own], method="inverted_cdf"
        )
        with np.errstate(invalid="ignore"):  # a discount rate may be infinite
            result[k] = *quantiles, np.average(values[own], weights=weights[own])
    return result


def _lent_to_free_alternatives(slopes: Array, is_free: Flags) -> Array:
    """Give the alternatives without a cost the marginal utility of the others, where those agree.

    `slopes` is (observations, width), and `is_free` flags those alternatives.
    """
    if not is_free.any():
        return slopes
    known = np.where(slopes != 0, slopes, np.nan)
    lowest, highest = np.fmin.reduce(known, axis=1), np.fmax.reduce(known, axis=1)
    common = np.where(np.isclose(lowest, highest, atol=0), lowest, 0.0)
    return np.where(is_free, common[:, None], slopes)


def _may_vanish(ends: Array) -> Flags:
    """Flag the random marginal utilities that can come near 0, from their (2, ...) ends."""
    return np.asarray((ends[0] <= 0) & (ends[1] >= 0) & (ends[0] < ends[1]))


class _Ratios:
    """The ratio of two marginal utilities over people, for each row of a table of results.

    Parameters
    ----------
    marginal : MarginalUtilities
        The simulated population.
    attribute, cost : str
        The names of the two variables or terms.
    ratio : callable
        Gives the ratio from the marginal utilities of the attribute and of the cost.
    point : array
        The parameters whose ratios decide which classes and alternatives get rows.

    Attributes
    ----------
    index : pandas.Index
        The labels of the rows.
    """

    def __init__(
        self,
        marginal: MarginalUtilities,
        attribute: str,
        cost: str,
        ratio: Callable[[Array, Array], Array],
        point: Array,
    ) -> None:
        self._marginal, self._ratio = marginal, ratio
        self._attribute, self._cost = marginal.of(attribute), marginal.of(cost)
        first = self._by_class(point)
        if not (classes := [c for c, x in first.items() if not np.isnan(x).all()]):
            raise SpecificationError(
                f"No alternative has both {show(attribute)} and {show(cost)} in its utility. Name "
                "the cost of the same alternative."
            )
        levels: dict[str, list[Hashable]] = {}
        self._class_sets, self._alternative_sets = [classes], [slice(None)]
        if class_core := as_latent_class(marginal.core):
            self._class_sets += [[c] for c in classes]
            levels["class"] = [_ALL_CLASSES, *(class_core.classes.names[c] for c in classes)]
        if alternatives := _distinct_alternatives(np.vstack([first[c] for c in classes])):
            self._alternative_sets = [slice(j, j + 1) for j in alternatives]
            levels["alternative"] = [marginal.population.equation.levels[j] for j in alternatives]
        self.index = marginal.segments.index(**levels)

    def _denominators(self, point: Array) -> list[Array]:
        """Give each group's marginal utilities of the cost, which are 0 only where it has no part.

        Somebody whose censored coefficient is 0 would pay any price, and counts in the quantiles.
        """
        slopes = self._marginal.at(self._cost, point)
        if not self._cost.is_censored:
            return slopes
        each = zip(slopes, self._marginal.ranges(self._cost, point), strict=True)
        return [
            np.where((x == 0) & _may_vanish(ends), np.where(ends[0] < 0, -1, 1) * _CENSORED, x)
            for x, ends in each
        ]

    def _by_class(self, point: Array) -> dict[int, Array]:
        """Give the (simulated observations, width) ratios of each class with a utility.

        One is NaN if the alternative lacks the attribute or the cost, or is closed to the class.
        """
        marginal, ratios = self._marginal, {}
        slopes = marginal.at(self._attribute, point), self._denominators(point)
        for group, numerator, denominator in zip(self._attribute.groups, *slopes, strict=True):
            # The (width,) flags of the alternatives whose utility has the attribute anywhere.
            is_nonzero = group.outcome.index.is_nonzero.reshape(numerator.shape)
            enters = (is_nonzero | (numerator != 0)).any(axis=0)
            if not enters.any():  # a class that ignores the attribute would pay 0, in any of them
                enters = ~self._attribute.is_absent
            denominator = _lent_to_free_alternatives(denominator, self._cost.is_absent)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                ratio = self._ratio(numerator, denominator)
            ratio = np.where(np.abs(ratio) > _HUGE, np.copysign(np.inf, ratio), ratio)
            for c in group.classes:
                exists = marginal.population.choice_sets(c) & enters & (denominator != 0)
                ratios[c] = np.where(exists, ratio, np.nan)
        return ratios

    def _summarised(self, ratios: dict[int, Array], point: Array) -> Array:
        """Give the quantiles and then the mean of the classes' `ratios`, for each row."""
        marginal = self._marginal
        # The (classes, simulated observations) class probabilities, times the sample weights.
        weights = (
            marginal.population.class_probabilities(point, marginal.errors).T * marginal.weights
        )
        # The alternatives of a set agree, so `fmin` just picks a ratio that is not NaN.
        by_set = [
            _summaries(
                np.concatenate([np.fmin.reduce(ratios[c][:, columns], axis=1) for c in class_set]),
                weights[class_set].ravel(),
                np.tile(marginal.segment_of, len(class_set)),
                len(marginal.segments.labels),
            )
            for class_set in self._class_sets
            for columns in self._alternative_sets
        ]
        return np.stack(by_set, axis=1).reshape(len(self.index), -1)  # the segments outermost

    def at(self, point: Array) -> Array:
        """Give the (rows, summaries) quantiles over people, and then the mean of the draws."""
        return self._summarised(self._by_class(point), point)

    def has_mean(self, point: Array) -> Flags:
        """Flag the rows in which nobody's denominator can come arbitrarily near 0."""
        ratios, may_vanish = self._by_class(point), dict[int, Array]()
        each = map(_may_vanish, self._marginal.ranges(self._cost, point))
        for group, flags in zip(self._cost.groups, each, strict=True):
            flags = np.where(self._cost.is_absent, flags.any(axis=1, keepdims=True), flags)
            may_vanish |= {c: np.where(np.isnan(ratios[c]), np.nan, flags) for c in group.classes}
        values = self._marginal.core.parameters.values(point)
        is_safe = self._summarised(may_vanish, point)[:, -1] == 0
        return np.asarray(is_safe & self._attribute.is_finite(values))


def _distinct_alternatives(ratios: Array) -> list[int] | None:
    """List the alternatives that have any of the (rows, width) ratios; None if they all agree."""
    lowest, highest = np.fmin.reduce(ratios, axis=1), np.fmax.reduce(ratios, axis=1)
    if np.allclose(lowest, highest, 1e-5, equal_nan=True):
        return None
    return [int(j) for j in np.flatnonzero(~np.isnan(ratios).all(axis=0))]


def _table(sample: Sample, quantiles: Array, index: pd.Index) -> pd.DataFrame:
    """Tabulate (points, rows, quantiles) values: the median with its interval, and the others."""
    table = sample.table(quantiles[..., 0], index, median=True)
    others = sample.estimate(quantiles[..., 1:], median=True)
    return table.assign(**dict(zip(_OTHER_QUANTILES, others.T, strict=True)))


def wtp(
    state: FitState,
    attribute: str,
    cost: str,
    outcome: str | None,
    *,
    data: Data | None,
    by: Names | None,
    draws: int,
    prob: float,
) -> pd.DataFrame:
    """Tabulate what people would pay for one unit less of an attribute, in units of the cost.

    `Fit.wtp` describes the arguments and the result.
    """
    sample, marginal = state.sample(draws, prob), MarginalUtilities(state.core, data, outcome, by)
    check_names(attribute=attribute, cost=cost)
    ratios = _Ratios(marginal, attribute, cost, np.divide, sample.points[0])
    values = np.array([ratios.at(point) for point in sample.points])
    means = sample.estimate(values[..., -1], median=True)
    table = _table(sample, values[..., :-1], ratios.index)
    return table.assign(mean=np.where(ratios.has_mean(state.estimate.point), means, np.nan))


def _perpetuity_rate(yearly_cost: Array, price: Array) -> Array:
    """Give the rate for a cost that is paid for ever, from the two marginal utilities.

    It falls through 0 as the price ceases to matter, and is infinite for somebody who minds the
    price and not the yearly cost.
    """
    return np.where((price < 0) & (yearly_cost >= 0), np.inf, price / yearly_cost)


def _rate(perpetuity_rate: float, years: float) -> float:
    """Give the discount rate at which 1 a year has the present value 1 / `perpetuity_rate`."""
    from scipy.optimize import brentq  # slow to import

    if years == math.inf or not math.isfinite(perpetuity_rate):
        return perpetuity_rate
    if perpetuity_rate <= 0:  # the limit as the present value grows
        return -1.0
    present_value = 1 / perpetuity_rate

    def excess(log_growth: float) -> float:
        """Give the annuity's value at log(1 + rate), less the value that is sought."""
        annuity = -math.expm1(-years * log_growth) / math.expm1(log_growth) if log_growth else years
        return annuity - present_value

    # The root lies between these. At the lower end the last payment alone is worth more than the
    # present value, and at the upper end a perpetuity is worth only half of it.
    lowest = -math.log(max(present_value, 1.0)) / max(years, 1.0) - 1e-3
    return math.expm1(brentq(excess, lowest, math.log1p(2 / present_value)))


def discount_rate(
    state: FitState,
    price: str,
    yearly_cost: str,
    years: float,
    *,
    outcome: str | None,
    data: Data | None,
    by: Names | None,
    draws: int,
    prob: float,
) -> pd.DataFrame:
    """Tabulate the implicit discount rate, at which people trade a price against a yearly cost.

    `Fit.discount_rate` describes the arguments and the result.
    """
    if not isinstance(years, Real) or not years >= 1:
        raise SpecificationError(f"years={years!r} must be a number of 1 or more.")
    sample, marginal = state.sample(draws, prob), MarginalUtilities(state.core, data, outcome, by)
    check_names(price=price, yearly_cost=yearly_cost)
    # Minus the rate puts people in the order of their willingness to pay, and swaps the quantiles.
    ratios = _Ratios(
        marginal, yearly_cost, price, lambda x, y: -_perpetuity_rate(x, y), sample.points[0]
    )
    rates = -np.array([ratios.at(point)[:, [0, 2, 1]] for point in sample.points])
    table = _table(sample, rates, ratios.index).drop(columns="sd")
    # A median between two draws is taken as `wtp` takes it, so that the two tables agree.
    with np.errstate(divide="ignore"):
        as_wtp = 1 / sample.estimate(1 / rates, median=True)
    columns = ["estimate", *_OTHER_QUANTILES]
    table[columns] = np.where((rates > 0).all(axis=0), as_wtp, table[columns])
    return table.map(_rate, years=years)
