"""The change in consumer surplus."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcm_pymc.errors import SpecificationError, show, warn
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.utility import UtilityModel
from hcm_pymc.results.effects.changes import Market
from hcm_pymc.results.prediction.predict import read_design

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit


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
    market = Market(graph, base, outcome, by)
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
