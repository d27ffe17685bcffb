"""The lowest and the highest value that a marginal utility can have in the population.

A ratio whose denominator can come near 0 has no mean (Daly, Hess and Train 2012), which no number
of draws would show. So the range of each coefficient is found from its distribution, and the ranges
are added. An end that is never reached, such as the 0 of a lognormal, is moved slightly inwards.
"""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.new_levels import new_effects_of
from hcm_pymc.results.prediction.population import IndexInputs

_TINY = 1e-100
# The density of a triangular error falls to 0 at its ends, so a ratio has a mean if an end is 0.
_REACH = {"normal": np.inf, "uniform": 1.0, "triangular": 1 - 1e-9}
_ANY = np.array([[-np.inf], [np.inf]])


def _times(ends: Array, factors: Array) -> Array:
    """Multiply (2, ...) lower and upper ends by some factors. 0 times an infinite end is 0."""
    with np.errstate(invalid="ignore"):
        return np.sort(np.where((ends == 0) | (factors == 0), 0.0, ends * factors), axis=0)


def _of_coefficient(outcome: OutcomeModel, k: int, inputs: IndexInputs) -> Array:
    """Give the (2, observations or 1) ends of the coefficient of term `k`."""
    tastes, term, values = outcome.tastes, outcome.index.terms[k].name, inputs.values
    location = np.array([values[outcome.coefficients[k]]])
    if (form := tastes.forms.get(term)) is None:
        return np.array([location, location])
    spread = sum(abs(values[x[term]]) for x in (tastes.sd, tastes.within) if term in x)
    reach = spread and spread * _REACH[form.error]
    if mean := tastes.means.get(term):
        location = location + mean.at(values, inputs.latents, outcome.equation.person)
        slopes = zip(mean.index.terms, mean.labels, strict=True)
        if any(x.latents and (label is None or values[label]) for x, label in slopes):
            reach = np.inf
    ends = np.array([location - reach, location + reach])
    if form.link == "exp":
        ends = np.maximum(np.exp(ends), _TINY)
    elif form.link == "positive part":
        ends = np.maximum(ends, 0.0)
    return np.sort(form.sign * ends, axis=0)


def range_of(outcome: OutcomeModel, inputs: IndexInputs) -> Array:
    """Give the (2, observations, width) lower and upper ends of an index.

    They leave out what cancels from a ratio: the scale, and the coefficient of the cost in
    willingness-to-pay space. Agent effects are left out too, as they have no slope in anything.
    """
    index, matrix = outcome.index, outcome.matrix_at(inputs.values).tocsc()
    total = np.zeros((2, matrix.shape[0])) + index.offset_at(inputs.values)
    total, of_new_levels = total.reshape(2, -1, index.width), new_effects_of(index)
    for place, (_, k, latents) in enumerate(outcome.columns):
        if k is None or matrix.indptr[place] == matrix.indptr[place + 1]:
            continue
        if k == outcome.equation.cost:
            ends = np.ones((2, 1))
        else:
            ends = _ANY if k in of_new_levels else _of_coefficient(outcome, k, inputs)
        if latents:
            ends = _times(_ANY, np.abs(ends).max(axis=0))
        if any(k in x.terms for x in index.exponents):
            ends = np.where(ends * [[-1], [1]] > 0, _ANY, ends * _TINY)
        total += _times(ends[..., None], matrix[:, [place]].toarray().reshape(-1, index.width))
    return total
