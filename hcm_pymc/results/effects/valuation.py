"""Willingness to pay and discount rates: ratios of marginal utilities."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.core.latent_class.model import ClassGraph
from hcm_pymc.results.effects.changes import Market

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

_SPREAD = {"people 10%": 0.1, "people 90%": 0.9}
ALL = "all"


def _quantiles(values: Array, weights: Array, of: Ints, count: int, levels: list[float]) -> Array:
    """Give the (segments, levels) weighted quantiles; NaN for a segment with no values."""
    found, kept = np.full((count, len(levels)), np.nan), ~np.isnan(values) & (weights > 0)
    for k in np.unique(of[kept]):
        own = kept & (of == k)
        found[k] = np.quantile(values[own], levels, weights=weights[own], method="inverted_cdf")
    return found


def _ratios(market: Market, tops: list[Any], bottoms: list[Any], point: Array) -> Iterator[Any]:
    """Give, for each class with a utility, its number and the (observations, width) ratios."""
    each = zip(tops, market.indices(tops, point), market.indices(bottoms, point), strict=True)
    for kind, top, bottom in each:
        enters = (abs(kind.outcome.matrix).sum(axis=1) > 0).reshape(top.shape).any(axis=0)
        enters = enters if enters.any() else ~enters  # a class that ignores it would pay nothing
        for c in kind.classes:
            has = market.people.considered(c) & enters & (bottom != 0)
            yield c, np.divide(top, bottom, np.full(top.shape, np.nan), where=has)


def wtp(
    fit: "Fit",
    attribute: str,
    cost: str,
    outcome: str | None = None,
    *,
    data: Any = None,
    by: Any = None,
    draws: int = 200,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Tabulate what people would pay for one unit less of an attribute, in units of the cost.

    It is the ratio of the two marginal utilities, so a value of time is positive, and something
    that people like is negative. A ratio may have no mean, so `estimate` is the median over the
    people, with the interval of that median. "people 10%" and "people 90%" show how much they
    differ, through covariates, latents, random tastes and classes. There is a row for each class,
    and for each alternative if those differ; a class that ignores the cost has none.

    Parameters
    ----------
    attribute, cost : str
        Variables in the formulas, or terms such as ``"comfort[T.high]"`` and ``"time@car"``.
    outcome, data, by, draws, prob
        As for `shares`.
    """
    graph, sample = fit._graph, fit._sample(draws, prob)
    market = Market(graph, data, outcome, by)
    tops, bottoms, segments = market.marginal(attribute), market.marginal(cost), market.segments
    first = dict(_ratios(market, tops, bottoms, sample.points[0]))
    if not (classes := [c for c, x in first.items() if not np.isnan(x).all()]):
        raise SpecificationError(
            f"No alternative has both {show(attribute)} and {show(cost)} in its utility. Name the "
            "cost of the same alternative."
        )
    stacked = np.vstack([first[c] for c in classes])
    has, lowest = ~np.isnan(stacked).all(axis=0), np.fmin.reduce(stacked, axis=1)
    is_shared = np.allclose(lowest, np.fmax.reduce(stacked, axis=1), 1e-5, equal_nan=True)
    places = [slice(None)] if is_shared else [slice(j, j + 1) for j in np.flatnonzero(has)]
    groups = [classes, *([c] for c in classes)] if isinstance(graph, ClassGraph) else [classes]
    weights, of, found = segments.weights[market.rows], segments.of[market.rows], []
    for point in sample.points:
        ratios = dict(_ratios(market, tops, bottoms, point))
        chances = market.people.chances(point, market.errors).T * weights
        found += [
            _quantiles(
                np.concatenate([np.fmin.reduce(ratios[c][:, place], axis=1) for c in group]),
                chances[group].ravel(),
                np.tile(of, len(group)),
                len(segments.labels),
                [0.5, *_SPREAD.values()],
            )
            for group in groups
            for place in places
        ]
    shape = (len(sample.points), -1, len(segments.labels), 1 + len(_SPREAD))
    values = np.reshape(found, shape).swapaxes(1, 2).reshape(shape[0], -1, shape[-1])
    levels: dict[str, Any] = {}
    if isinstance(graph, ClassGraph):
        levels["class"] = [ALL, *(graph.classes.names[c] for c in classes if len(groups) > 1)]
    if not is_shared:
        levels["alternative"] = [
            x for x, own in zip(market.people.equation.levels, has, strict=True) if own
        ]
    table = sample.table(values[..., 0], segments.index(**levels), median=True)
    spread = sample.estimate(values[..., 1:], median=True)
    return table.assign(**dict(zip(_SPREAD, spread.T, strict=True)))


def _rate(factor: float, years: float) -> float:
    """Give the rate at which a yearly 1, paid at the end of each year, is now worth `factor`."""
    if not factor > 0:
        return math.inf if factor <= 0 else math.nan
    if years == math.inf:
        return 1 / factor

    def excess(growth: float) -> float:
        return (-math.expm1(-years * growth) / math.expm1(growth) if growth else years) - factor

    lowest = -math.log(max(factor, 1.0)) / max(years, 1.0) - 1e-3
    return math.expm1(brentq(excess, lowest, math.log1p(2 / factor)))


def discount_rate(
    fit: "Fit", price: str, yearly_cost: str, years: float = math.inf, **others: Any
) -> pd.DataFrame:
    """Tabulate the implicit discount rate, at which people trade a price against a yearly cost.

    Both are in the same money, and the cost is paid at the end of each of `years` years. The rate
    is infinite for somebody who does not mind that cost. The rest is as for `wtp`, without `sd`.
    """
    if not isinstance(years, int | float) or not years >= 1:
        raise SpecificationError(f"years={years!r} must be a number of 1 or more.")
    table = wtp(fit, yearly_cost, price, **others).drop(columns="sd")
    # The rate falls as the ratio rises, so the quantiles change ends.
    order = table.columns[[0, 2, 1, *range(len(table.columns) - 1, 2, -1)]]
    return table[order].map(_rate, years=years).set_axis(table.columns, axis=1)
