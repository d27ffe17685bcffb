"""The change in consumer surplus when the data of a choice change (Small and Rosen 1981).

For one task of one person, given their latents, random coefficients and class, it is

    (E[highest utility after] - E[highest utility before]) / marginal utility of money.

Under logit the expectation is the logsum. The marginal utility of money is minus that of the cost,
before the change. The result is the weighted mean over the tasks of a simulated population. It is
exact if the change leaves that marginal utility and the scale as they were, and otherwise it holds
to first order. A warning says when that matters.

Small changes obey Roy's identity: a toll costs its size times the probability of paying it. So if
the marginal utility of money differs between alternatives, each one's change is valued at its own.
Somebody who has no utility, or ignores the cost, gains what they pay less. Any other change to what
they choose has no value in money.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.design.tables.table import Data
from hcm_pymc.design.variables import check_names
from hcm_pymc.errors import SpecificationError, show, warn
from hcm_pymc.results.arguments import Names
from hcm_pymc.results.effects.changes import check_changes_count
from hcm_pymc.results.effects.marginal_utilities import MarginalUtilities, Slopes
from hcm_pymc.results.effects.utility_slopes import Named
from hcm_pymc.results.prediction.predict import read_design
from hcm_pymc.results.state import FitState

_STEP = 1e-5  # in utility, of the difference that gives a probability from the expected maximum
# How much the gains may differ, in proportion, at the marginal utility of money after the change.
_MOST_DIFFERENCE = 0.2


def _gain_in_money(
    expected_best: Callable[[Array], Array], before: Array, after: Array, money: Array
) -> Array:
    """Give each task's gain, from (tasks, width) utilities and marginal utilities of `money`.

    A utility is -inf outside the choice set. `money` is 0 for an alternative without a cost, which
    takes that of the others. The gain is NaN in a task where no alternative has one.
    """
    stays = np.isfinite(before) & np.isfinite(after)
    change = np.subtract(after, before, np.zeros(before.shape), where=stays)
    # The task's marginal utility of money is that of the alternatives that change, if they have
    # one. An alternative that leaves the choice set counts as a change of 1.
    has_cost = money != 0
    weights = has_cost * (np.abs(change) + (np.isfinite(before) & ~stays))
    weights = np.where(weights.any(axis=1, keepdims=True), weights, has_cost)
    with np.errstate(invalid="ignore", divide="ignore"):
        common = (weights * money).sum(axis=1) / weights.sum(axis=1)
        # Restate each alternative's change as the one that is worth as much at the common rate.
        restated = after + change * np.where(has_cost, common[:, None] / money - 1, 0.0)
        return np.asarray((expected_best(restated) - expected_best(before)) / common)


class _Change:
    """The gains of a simulated population when the data of its choice change to `data`."""

    def __init__(self, marginal: MarginalUtilities, data: Data, cost: str) -> None:
        self._marginal, self._slopes = marginal, marginal.of(cost, for_surplus=True)
        self.is_censored = self._slopes.is_censored
        self._design = design = read_design(marginal.core, data, [marginal.name])
        self._populations = marginal.population, marginal.population_of(design)
        self._groups = [x.groups_by_taste() for x in self._populations]
        after = Named.find(marginal.core.designer, data, design, marginal.name, cost)
        self._slopes_after = marginal.slopes_in(after, self._populations[1], for_surplus=True)

    def _costs(self, point: Array) -> tuple[Array, Array, Flags]:
        """Give each alternative's cost before and after, and whether any other term changes."""
        values = self._marginal.core.parameters.values(point)
        return self._marginal.costs_of_change(self._slopes, self._design, values)

    def _choice_sets(self, class_number: int) -> tuple[list[Flags], Flags]:
        """Give a class's choice sets before and after, and flag the tasks in which it has both.

        Any other task gets all the alternatives, so that its gain stays finite.
        """
        before, after = (x.choice_sets(class_number) for x in self._populations)
        can_choose = np.asarray(before.any(axis=1) & after.any(axis=1))
        return [x | ~can_choose[:, None] for x in (before, after)], can_choose

    def _gains_by_utility(self, point: Array, money: Slopes) -> Iterator[tuple[int, Array, Flags]]:
        """Yield each class with a utility, its gains, and the tasks in which it likes a cost."""
        marginal, values = self._marginal, self._marginal.core.parameters.values(point)
        utilities = [
            population.indices(groups, point, marginal.errors)
            for population, groups in zip(self._populations, self._groups, strict=True)
        ]
        each = zip(self._groups[0], marginal.at(money, point), *utilities, strict=True)
        for group, slopes, *pair in each:
            expected_best = partial(group.outcome.expected_best, values=values)
            for c in group.classes:
                sets, can_choose = self._choice_sets(c)
                before, after = (np.where(x, y, -np.inf) for x, y in zip(sets, pair, strict=True))
                gain = _gain_in_money(expected_best, before, after, -slopes)
                # Who ignores the cost keeps their choice, unless something else changes.
                if (keeps := ~slopes.any(axis=1) & (before == after).all(axis=1)).any():
                    gain = np.where(keeps, self._saving(expected_best, before, point), gain)
                yield c, np.where(can_choose, gain, np.nan), slopes.sum(axis=1) > 0

    def _saving(
        self, expected_best: Callable[[Array], Array], utilities: Array, point: Array
    ) -> Array:
        """Give the expected fall in the cost of a choice that goes by (tasks, width) `utilities`.

        The probability of an alternative is the slope of the expected maximum in its utility.
        """
        fall = np.subtract(*self._costs(point)[:2])
        step = _STEP / (np.abs(fall).max() or 1.0)
        higher, lower = (expected_best(utilities + x * fall) for x in (step, -step))
        return (higher - lower) / (2 * step)

    def _gain_by_rule(self, class_number: int, point: Array) -> Array:
        """Give the fall in what a class without a utility pays; NaN if more than that changes."""
        sets, can_choose = self._choice_sets(class_number)
        *costs, is_altered = self._costs(point)
        before, after = (
            np.average(cost, axis=1, weights=chosen)
            for cost, chosen in zip(costs, sets, strict=True)
        )
        available = [x.equation.available for x in self._populations]
        is_altered = is_altered | (available[0] != available[1])
        is_valued = can_choose & ~(is_altered & (sets[0] | sets[1])).any(axis=1)
        return np.where(is_valued, before - after, np.nan)

    def sums(self, point: Array, at_end: bool = False) -> Array:
        """Give three (simulated observations,) sums over the classes, stacked as rows.

        They are the weighted gain, the weight, and the weight of those who like a higher cost. A
        class's weight is the sample weight times its probability, or 0 if its gain has no value.
        With `at_end`, money has the marginal utility that it has after the change.
        """
        marginal, money = self._marginal, self._slopes_after if at_end else self._slopes
        probabilities = marginal.population.class_probabilities(point, marginal.errors)
        by_utility = {c: own for c, *own in self._gains_by_utility(point, money)}
        sums = np.zeros((3, len(marginal.weights)))
        for c, probability in enumerate(probabilities.T):
            gain, likes_cost = by_utility.get(c) or (self._gain_by_rule(c, point), False)
            weight = marginal.weights * probability * ~np.isnan(gain)
            sums += [weight * np.nan_to_num(gain), weight, weight * likes_cost]
        return sums

    def moves_scale(self, point: Array) -> bool:
        """Tell whether the change gives any task another scale."""
        scales = [
            [
                x.log_scale.at(values, latents, x.equation.person)
                for (_, x), (values, latents, _) in zip(
                    groups,
                    population.index_inputs(groups, point, self._marginal.errors),
                    strict=True,
                )
                if x.log_scale
            ]
            for population, groups in zip(self._populations, self._groups, strict=True)
        ]
        return not np.allclose(scales[0], scales[1])


def _warn_if_not_constant(change: _Change, cost: str, point: Array, sums: Array) -> None:
    """Warn if a change moves the scale, or the marginal utility of money by much."""
    if change.moves_scale(point):
        warn(
            "The change moves the scale of the utilities, so the surplus depends on which utility "
            "is taken as 0, and is no value in money. Keep the predictors of scale= as they were."
        )
        return
    (gain, weight, _), (at_end, weight_at_end, _) = sums, change.sums(point, at_end=True)
    both = np.isclose(weight, weight_at_end)
    if np.abs(at_end - gain)[both].sum() > _MOST_DIFFERENCE * np.abs(gain[both]).sum():
        warn(
            f"The surplus takes the marginal utility of {show(cost)} as it was before the change, "
            f"which gives {gain.sum() / weight.sum():.3g}. The change moves it, and as it is "
            f"afterwards it gives {at_end.sum() / weight_at_end.sum():.3g}. For a large change in "
            "costs, add up the surpluses of smaller steps, each with base=. A change in people's "
            "traits, such as their income, has no surplus."
        )


def _warn_if_unreliable(cost: str, valued: float, wrong_sign: float, is_censored: bool) -> None:
    """Warn if the share of tasks `valued` in money is below 1, or any has the `wrong_sign`."""
    advice = f'so the surplus is unreliable. Use random={{{show(cost)}: "-lognormal"}}.'
    if valued < 1 - 1e-9:
        warn(
            f"The surplus leaves out {1 - valued:.1%} of the tasks, in which {show(cost)} has "
            "no effect on the choice, so that a change in anything else has no value in money. It "
            "is the mean of the others."
            + f" For some of those it hardly matters, {advice}"
            * is_censored
        )
    if wrong_sign > 1e-4:
        warn(
            f"{wrong_sign:.1%} of people like a higher {show(cost)}, and for others it hardly "
            f"matters, {advice}"
        )


def consumer_surplus(
    state: FitState,
    data: Data,
    cost: str,
    outcome: str | None,
    *,
    base: Data | None,
    by: Names | None,
    draws: int,
    prob: float,
) -> pd.DataFrame:
    """Tabulate the mean gain of a task, in units of the cost, when the data change to `data`.

    `Fit.consumer_surplus` describes the arguments and the result.
    """
    sample = state.sample(draws, prob)
    marginal = MarginalUtilities(state.core, base, outcome, by, may_change=True)
    check_names(cost=cost)
    if marginal.population.equation.index.width == 1:
        raise SpecificationError(
            f"{show(marginal.name)} is no choice, so it has no consumer surplus. Use fit.scenario."
        )
    if data is None:
        raise SpecificationError(
            "consumer_surplus needs the data after the change, as in data.assign(cost_car=2)."
        )
    change = _Change(marginal, data, cost)
    before = state.core.designer.data if base is None else base
    check_changes_count(state.core, before, data, [marginal.name], held=(), is_all=True)
    segment_of, total, surpluses = marginal.segment_of, marginal.weights.sum(), []
    for k, point in enumerate(sample.points):
        gain, weight, wrong_sign = sums = change.sums(point)
        surpluses.append(np.bincount(segment_of, gain) / np.bincount(segment_of, weight))
        if k == 0:  # the mode, if the fit has one
            _warn_if_unreliable(
                cost, weight.sum() / total, wrong_sign.sum() / total, change.is_censored
            )
            _warn_if_not_constant(change, cost, point, sums)
    return sample.table(np.array(surpluses), marginal.segments.index())
