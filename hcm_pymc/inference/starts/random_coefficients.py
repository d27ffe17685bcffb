"""Starting values for random coefficients (tastes), and for utilities in willingness-to-pay space.

Most coefficients of a choice can start at zero. These cannot: the mean of a lognormal is a log, and
a willingness to pay has no effect while the cost coefficient is zero. So they start from a few
Newton steps of a plain multinomial logit. `rough_start` calls this for every outcome.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import LOGISTIC_SD, OutcomeModel
from hcm_pymc.core.parameters.parameter_set import ParameterSet

# The likelihood has no slope at zero skew, so a search starts well away from it.
SKEW = 0.6
# The first sd of a taste, and the least size of a coefficient that must not be 0, in their units.
_FIRST_SD, _LEAST_SIZE = 0.5, 0.05
_NEWTON_STEPS = 5


def taste_start(outcome: OutcomeModel, parameters: ParameterSet) -> dict[str, float]:
    """Give starting values by label for an outcome's tastes, and for its coefficients if needed.

    They are needed in a choice or a ranking that has tastes, or is in willingness-to-pay space.
    """
    # `cost` is the position of the cost term in willingness-to-pay space, and otherwise None.
    # `signs` gives the sign of each coefficient that keeps one, by its position.
    tastes, cost, signs = outcome.tastes, outcome.equation.cost, outcome.tastes.constrained
    spreads = (*tastes.sd.values(), *tastes.within.values())
    values = {label: _FIRST_SD * parameters.by_label[label].scale for label in spreads}
    values |= dict.fromkeys(tastes.skew.values(), SKEW)
    has_alternatives = outcome.index.width > 1
    if not has_alternatives or (not tastes.all and cost is None):
        return values
    units = outcome.units(outcome.column_sizes())
    slopes = _plain_logit(outcome, units / outcome.unit) * outcome.unit / LOGISTIC_SD
    if cost is not None:
        # Divide the other coefficients by that of cost, which must be clear of zero.
        sign = signs.get(cost, math.copysign(1, slopes[cost]))
        cost_slope = sign * max(sign * slopes[cost], _LEAST_SIZE * units[cost])
        slopes, units = slopes / cost_slope, units / abs(cost_slope)
        slopes[cost], units[cost] = cost_slope, abs(cost_slope) / 2
        for taste in (x for x in tastes.all if x.column not in tastes.signs):
            unit = outcome.unit / abs(cost_slope) if taste.column is None else units[taste.column]
            for label in filter(None, (tastes.sd[taste.term], tastes.within.get(taste.term))):
                values[label] = _FIRST_SD * unit / tastes.forms[taste.term].sd_of_error
    for k, sign in signs.items():
        size = max(sign * slopes[k], _LEAST_SIZE * units[k])
        slopes[k] = math.log(size) if k in tastes.signs else size
    return values | dict(zip(outcome.coefficients, slopes, strict=True))


def _plain_logit(outcome: OutcomeModel, units: Array) -> Array:
    """Give rough coefficients of a multinomial logit, by a few Newton steps from zero.

    `units` has the typical size of each coefficient, which is also the sd of a ridge penalty on it.
    Terms with latents and random effects are left out, and get 0.
    """
    # A row compares an alternative with one that beat it. Its limits are not needed, so any
    # positions of the parameters will do.
    rows = outcome.rows(defaultdict(int))
    kept = [k for k, term in enumerate(outcome.index.terms) if not term.latents and not term.effect]
    found, units = np.zeros(len(units)), units[kept]
    # (rows, terms): the attributes of the loser less those of the winner, in those units.
    x = outcome.contrast(*rows[:3])[:, kept] @ sparse.diags_array(units)
    # Neighbouring rows with the same task and winner make one choice set, whose number each gets.
    starts_set = np.diff([rows.observation, rows.minus], prepend=-1).any(axis=0)
    choice_set, slopes = np.cumsum(starts_set) - 1, np.zeros(len(units))
    for _ in range(_NEWTON_STEPS):
        odds = np.exp(np.minimum(x @ slopes, 30.0))
        shares = odds / (1 + np.bincount(choice_set, odds))[choice_set]
        # (choice sets, terms): the mean of x over the alternatives, where the winner's x is 0.
        means = sparse.csr_array((shares, (choice_set, np.arange(len(shares))))) @ x
        information = (x.T @ sparse.diags_array(shares) @ x - means.T @ means).toarray()
        step = np.linalg.solve(information + np.eye(len(units)), shares @ x + slopes)
        slopes -= step / max(1.0, np.abs(step).max(initial=0.0) / 2)
    found[kept] = slopes * units
    return found
