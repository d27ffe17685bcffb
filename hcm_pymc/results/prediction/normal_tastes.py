"""Each person's coefficients given their answers, in a model that has only the full likelihood.

Such a model, as a GHDM with a count or a score, has no likelihood given the latents to sample from.
But all its coefficients are linear in the latents and in the errors of the random coefficients. So
the model can be given one more continuous indicator, y = coefficient + s * error. Given a person's
answers, y has the mean of their coefficient, and its variance plus s^2. With a large s it is normal
to a close approximation, so its log density at three values of y gives both.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index, Taste
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.spec.outcomes import Continuous

_ADDED = "(added indicator)"
# The sd of the added indicator's error, in sds of the coefficient over the population. The bias
# from a skewed posterior falls with its square, and the rounding error grows with it.
_NOISE = 10.0


def moments_at(
    core: ModelCore, design: Design, outcome: OutcomeModel, adds: Array, point: Array
) -> tuple[Array, Array]:
    """Give the (persons, terms) posterior means and variances of some total coefficients.

    `adds` is (terms, columns), with a 1 for each of the outcome's columns that is part of a total.
    """
    values = core.parameters.values(point)
    variables, tastes = _tastes(core, outcome, values)
    means, variances = [], []
    for row in adds:
        constant, loadings, weights, rest = 0.0, dict[str, float](), np.zeros(len(variables)), 0.0
        for name, k, latents in (outcome.columns[m] for m in np.flatnonzero(row)):
            slope = 0.0 if k is None else values[outcome.coefficients[k]]
            if latents:  # just one, since the full likelihood takes no product of latents
                loadings[latents[0]] = loadings.get(latents[0], 0.0) + slope
            else:
                offset, weights, rest = tastes.get(name, (0.0, weights, 0.0))
                constant += slope + offset
        on_errors = dict(zip(variables, weights, strict=True))
        mean, variance = _moments(core, design, outcome.name, loadings, on_errors, point)
        means.append(constant + mean)
        variances.append(variance + rest)
    return np.transpose(means), np.transpose(variances)


def _tastes(
    core: ModelCore, outcome: OutcomeModel, values: Mapping[str, float]
) -> tuple[list[str], dict[str, tuple[float, Array, float]]]:
    """Write each random coefficient, less its mean, in the variables of the full likelihood.

    Returns the term that each variable is named after, and by term an offset, the weights on those
    variables, and the variance of a rest that is independent of all answers.
    """
    fixed = core.parameters.named(core.parameters.fixed)
    spread = outcome.tastes.spread(values, fixed, False)
    variables = list(spread.terms)
    tastes = {
        term: (float(offset), np.array([own.get(a, 0.0) for a in range(len(variables))]), 0.0)
        for term, (offset, own) in spread.terms.items()
    }
    sds = outcome.tastes.sd
    for first in (x for x in sds if x not in tastes and fixed.get(sds[x]) != 0):
        # The likelihood has the agent effects as differences from the first alternative's, and
        # these come first among the variables. Regress that effect on them, and add it back.
        count, variance = outcome.index.width - 1, values[sds[first]] ** 2
        differences = np.array([tastes[x][1] for x in variables[:count]])
        regression = np.linalg.lstsq(differences, np.full(count, -variance), rcond=None)[0]
        rest = variance - float(regression @ regression)
        tastes |= {x: (0.0, tastes[x][1] + regression, rest) for x in variables[:count]}
        tastes[first] = (0.0, regression, rest)
    return variables, tastes


def _moments(
    core: ModelCore,
    design: Design,
    name: str,
    loadings: Mapping[str, float],
    weights: Mapping[str, float],
    point: Array,
) -> tuple[Array, Array]:
    """Give the (persons,) posterior mean and variance of a sum of latents and errors of tastes.

    `loadings` are by latent, and `weights` by the term of a taste of the outcome `name`.
    """
    persons = len(design.weights)
    size = float(np.linalg.norm([*loadings.values(), *weights.values()]))
    if not size:
        return np.zeros(persons), np.zeros(persons)
    indicator = _added_indicator(design, name, list(loadings), list(weights))
    added = outcome_model(indicator)
    # In units of `size`, y has an error of sd `_NOISE`.
    slopes = [*(x / size for x in loadings.values()), *[0.0] * len(weights)]
    numbers = dict(zip(added.coefficients, slopes, strict=True))
    numbers |= {added.tastes.sd[term]: x / size for term, x in weights.items()}
    extended = core.with_numbers(numbers | {str(added.error_scale.sd): _NOISE})
    logs = []
    for y in (-_NOISE, 0.0, _NOISE):
        equations = design.equations | {_ADDED: replace(indicator, answers=np.full(persons, y))}
        answered = replace(design, equations=equations, weights=np.ones(persons))
        logs.append(extended.likelihood_of(answered, kind="auto").by_person(point))
    slope, curvature = (logs[2] - logs[0]) / (2 * _NOISE), (logs[0] - 2 * logs[1] + logs[2])
    variance_of_y = -(_NOISE**2) / curvature
    return size * slope * variance_of_y, size**2 * np.maximum(variance_of_y - _NOISE**2, 0.0)


def _added_indicator(
    design: Design, name: str, latents: Sequence[str], terms: Sequence[str]
) -> Equation:
    """Make an indicator of some latents, and of the errors of some tastes of the outcome `name`."""
    persons = len(design.weights)
    columns = (*(Term(f"({x})", (x,)) for x in latents), *(Term(x) for x in terms))
    return Equation(
        spec=Continuous(_ADDED),
        units=design.persons,
        person=np.arange(persons),
        index=Index(columns, sparse.csr_array(np.ones((persons, len(columns))))),
        answers=np.zeros(persons),
        levels=(),
        codes=(),
        available=np.ones((persons, 1), bool),
        tastes=tuple(Taste(Term(x), "normal", len(latents) + k) for k, x in enumerate(terms)),
        # Outcomes with one original name share the errors of their tastes.
        original_name=name,
    )
