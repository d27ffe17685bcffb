"""Starting values for random tastes and for willingness to pay, from a plain logit."""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.index import LOGISTIC_SD, OutcomeModel
from hcm_pymc.core.outcomes.utility import UtilityModel
from hcm_pymc.core.parameters.parameter_set import Parameters

# The likelihood is flat at zero skew, so a search starts well away from it.
SKEW = 0.6
# The first sd of a taste, and the least size of a coefficient that must not be 0, in their units.
_SD, _LEAST = 0.5, 0.05
_NEWTON_STEPS = 5


def taste_start(outcome: OutcomeModel, parameters: Parameters) -> dict[str, float]:
    """Give values for an outcome's coefficients and tastes, if it needs more than zeros."""
    tastes, cost, signs = outcome.tastes, outcome.equation.cost, outcome.tastes.signs
    values = {label: _SD * parameters.by_label[label].scale for label in tastes.sd.values()}
    values |= dict.fromkeys(tastes.skew.values(), SKEW)
    if not isinstance(outcome, UtilityModel) or (not tastes.all and cost is None):
        return values
    units = outcome.units(outcome.moments()[1])
    slopes = _plain_logit(outcome, units / outcome.unit) * outcome.unit / LOGISTIC_SD
    if cost is not None:
        sign = signs.get(cost, math.copysign(1, slopes[cost]))
        money = sign * max(sign * slopes[cost], _LEAST * units[cost])
        slopes, units = slopes / money, units / abs(money)
        slopes[cost], units[cost] = money, abs(money) / 2
        for taste in (x for x in tastes.all if x.column not in signs):
            unit = outcome.unit / abs(money) if taste.column is None else units[taste.column]
            values[tastes.sd[taste.term]] = _SD * unit
    for k, sign in signs.items():
        slopes[k] = math.log(max(sign * slopes[k], _LEAST * units[k]))
    return values | dict(zip(outcome.coefficients, slopes, strict=True))


def _plain_logit(outcome: UtilityModel, units: Array) -> Array:
    """Take Newton steps on the terms without latents, with a ridge of one unit."""
    rows, units = (
        outcome.rows(defaultdict(int)),
        units * [not x.latents for x in outcome.index.terms],
    )
    x = outcome.contrast(*rows[:3])[:, : len(units)] @ sparse.diags_array(units)
    is_new = (np.diff(rows.observation, prepend=-1) != 0) | (np.diff(rows.minus, prepend=-1) != 0)
    contest, slopes = np.cumsum(is_new) - 1, np.zeros(len(units))
    for _ in range(_NEWTON_STEPS):
        odds = np.exp(np.minimum(x @ slopes, 30.0))
        shares = odds / (1 + np.bincount(contest, odds))[contest]
        means = sparse.csr_array((shares, (contest, np.arange(len(shares))))) @ x
        information = (x.T @ sparse.diags_array(shares) @ x - means.T @ means).toarray()
        step = np.linalg.solve(information + np.eye(len(units)), shares @ x + slopes)
        slopes -= step / max(1.0, np.abs(step).max(initial=0.0) / 2)
    return slopes * units
