"""What things are worth in money: ratios of marginal utilities, and consumer surplus."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import brentq

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.gather import gathered, rows_of
from hcm_pymc.design.variables import Variable, columns_of
from hcm_pymc.errors import DataError, SpecificationError, listing, show, suggest, warn
from hcm_pymc.graph.classes.graph import ClassGraph
from hcm_pymc.graph.graph import Graph
from hcm_pymc.graph.outcomes import outcome_model
from hcm_pymc.graph.outcomes.utility import UtilityModel
from hcm_pymc.results.population import Population, copies
from hcm_pymc.results.predict import pick_outcome, read_design
from hcm_pymc.results.segments import Segments

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

_STEP = 1e-7
_SPREAD = {"people 10%": 0.1, "people 90%": 0.9}
ALL = "all"


def _slopes(graph: Graph, data: Any, equation: Equation, variable: str) -> Equation:
    """Give the equation whose index is the slope of this one's in a variable, or in a term."""
    index, known = equation.index, columns_of(graph.designer)
    terms = [term.name for term in index.terms]
    labels = outcome_model(equation).coefficients
    if variable in known and not known[variable]:
        found = Variable(graph.designer, data, equation.name, variable)
        step = _STEP * (np.abs(found.values).mean() or 1.0)
        moved = found.changed(found.parts, lambda x: x + step)
        other = read_design(graph, moved, [equation.name]).equations[equation.name]
        # Rounding takes off the noise of the difference, so that equal slopes stay equal.
        matrix = sparse.csr_array((other.index.matrix - index.matrix) / step)
        is_whole = np.abs(matrix.data - matrix.data.round()) < 1e-5 * np.abs(matrix.data.round())
        matrix.data = np.where(is_whole, matrix.data.round(), matrix.data)
    elif variable in (*terms, *labels):
        k = [*terms, *labels].index(variable) % len(terms)
        has = index.matrix[:, [k]].toarray().reshape(-1, index.width).any(axis=0)
        cells = np.flatnonzero(equation.available & has)
        matrix = sparse.csr_array((np.ones(len(cells)), (cells, 0 * cells + k)), index.matrix.shape)
    else:
        raise SpecificationError(
            f"{show(variable)} is no numeric variable and no term of {show(equation.name)}. "
            f"{suggest(variable, [*(x for x in known if not known[x]), *terms])}"
        )
    if not matrix.count_nonzero():
        raise SpecificationError(
            f"{show(variable)} is not in the utility of {show(equation.name)}, which has "
            f"{listing(terms)}. Name one of those."
        )
    return replace(equation, index=replace(index, matrix=matrix))


class _Market:
    """A population in which each person is taken several times, with their segments."""

    def __init__(self, graph: Graph, data: Any, outcome: Any, by: Any) -> None:
        self._graph, self.name = graph, pick_outcome(graph, outcome)
        self._data = graph.designer.data if data is None else data
        self._design = read_design(graph, self._data, [self.name])
        self.segments = Segments(graph.designer, self._data, self.name, by)
        own, count = self._design.equations[self.name], len(self._design.weights)
        self._persons = np.repeat(np.arange(count), copies(graph, own))
        self.rows = rows_of(own.person, self._persons, count)[0]
        self.people = self.population(self._design)
        self.errors = self.people.errors()

    def population(self, design: Design) -> Population:
        """Take the persons of a design as often as its own."""
        own = design.equations[self.name]
        if not np.array_equal(own.person, self._design.equations[self.name].person):
            raise DataError("The data before and after must have the same rows, in the same order.")
        alone = replace(design, equations={self.name: own})
        return Population(self._graph, gathered(alone, self._persons), self.name)

    def marginal(self, variable: str) -> list[Any]:
        """Give the kinds whose index is the marginal utility of a variable."""
        slopes = _slopes(self._graph, self._data, self._design.equations[self.name], variable)
        own = self.people.equation
        return self.people.kinds(replace(own, index=slopes.index.taken(self.rows)))

    def indices(self, kinds: list[Any], point: Array) -> list[Array]:
        """Evaluate some kinds."""
        states = self.people.states(kinds, point, self.errors)
        return [kind.outcome.index_at(*x) for kind, x in zip(kinds, states, strict=True)]


def _quantiles(values: Array, weights: Array, of: Ints, count: int, levels: list[float]) -> Array:
    """Give the (segments, levels) weighted quantiles; NaN for a segment with no values."""
    found, kept = np.full((count, len(levels)), np.nan), ~np.isnan(values) & (weights > 0)
    for k in np.unique(of[kept]):
        own = kept & (of == k)
        found[k] = np.quantile(values[own], levels, weights=weights[own], method="inverted_cdf")
    return found


def _ratios(market: _Market, tops: list[Any], bottoms: list[Any], point: Array) -> Iterator[Any]:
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
    market = _Market(graph, data, outcome, by)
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


def consumer_surplus(
    fit: "Fit",
    data: Any,
    cost: str,
    outcome: str | None = None,
    *,
    base: Any = None,
    by: Any = None,
    draws: int = 200,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Tabulate the mean gain of a task, in units of the cost, when the data change to `data`.

    It is the change in the expected utility of the best alternative (under logit, the logsum)
    over the person's marginal utility of money, which is taken as constant (Small and Rosen 1981).
    The other arguments are as for `scenario`.
    """
    graph, sample = fit._graph, fit._sample(draws, prob)
    market = _Market(graph, base, outcome, by)
    if not isinstance(outcome_model(market.people.equation), UtilityModel):
        raise SpecificationError(
            f"{show(market.name)} is no choice, so it has no consumer surplus. Use fit.scenario."
        )
    both = market.people, market.population(read_design(graph, data, [market.name]))
    kinds, costs = [x.kinds(x.equation) for x in both], market.marginal(cost)
    segments, found, doubts = market.segments, [], np.zeros(2)
    weights, of = segments.weights[market.rows], segments.of[market.rows]
    for point in sample.points:
        chances, sums = market.people.chances(point, market.errors), np.zeros((3, len(of)))
        states = zip(
            *(x.states(k, point, market.errors) for x, k in zip(both, kinds, strict=True)),
            strict=True,
        )
        for k, (pair, slopes) in enumerate(zip(states, market.indices(costs, point), strict=True)):
            indices = [own[k].outcome.index_at(*x) for own, x in zip(kinds, pair, strict=True)]
            money = -slopes.sum(axis=1) / np.maximum(np.count_nonzero(slopes, axis=1), 1)
            outcome_of: Any = kinds[0][k].outcome
            for c in kinds[0][k].classes:
                offers = [x.considered(c) for x in both]
                share = (
                    weights * chances[:, c] * ((money != 0) & offers[0].any(1) & offers[1].any(1))
                )
                before, after = (
                    outcome_of.expected_best(
                        np.where(has | (share == 0)[:, None], x, -np.inf), pair[0][0]
                    )
                    for x, has in zip(indices, offers, strict=True)
                )
                sums += share * np.array(
                    [(after - before) / np.where(share > 0, money, 1), money**0, money < 0]
                )
        found.append(np.bincount(of, sums[0]) / np.bincount(of, sums[1]))
        doubts = doubts if len(found) > 1 else sums[1:].sum(axis=1) / weights.sum()
    if doubts[0] < 1 - 1e-9:
        warn(
            f"The surplus leaves out {1 - doubts[0]:.1%} of the tasks, in which {show(cost)} has "
            "no effect, so that nothing has a value in money. It is the mean of the others."
        )
    if doubts[1] > 1e-4:
        warn(
            f"{doubts[1]:.1%} of people like a higher {show(cost)}, and for others it hardly "
            f'matters, so the surplus is unreliable. Use random={{{show(cost)}: "-lognormal"}}.'
        )
    return sample.table(found, segments.index())
