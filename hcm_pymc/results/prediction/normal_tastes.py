"""Each person's coefficients given their answers, in a model that has only the full likelihood.

Such a model, as a GHDM with a count or a score, has no likelihood given the latents to sample from.
But all its coefficients are linear in the latents and in the errors of the random coefficients. So
the model can be given one more continuous indicator, y = coefficient + s * error. Given a person's
answers, y has the mean of their coefficient, and its variance plus s^2. With a large s it is normal
to a close approximation, so its log density at three values of y gives both.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index, Taste
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.results.prediction.person_slopes import PersonSlopes
from hcm_pymc.spec.outcomes import Continuous

_ADDED = "(added indicator)"
# The sd of the added indicator's error, in sds of the coefficient over the population. The bias
# from a skewed posterior falls with its square, and the rounding error grows with it.
_NOISE = 10.0


def moments_at(
    core: ModelCore, design: Design, outcome: OutcomeModel, adds: Array, point: Array
) -> tuple[Array, Array]:
    """Give the (persons, terms) posterior means and variances of some total coefficients.

    `adds` is (terms, columns), with the weight of each of the outcome's columns in each total.
    """
    values, persons = core.parameters.values(point), len(design.weights)
    variables, tastes = _tastes(core, outcome, values)
    # A column goes by its term's name and its latents, since new levels move the positions.
    here = outcome_model(design.equations[outcome.name])
    by_person, zero = (
        PersonSlopes(here, persons),
        dict.fromkeys(here.equation.latents, np.zeros(())),
    )

    def totals(latents: Mapping[str, Array]) -> Array:
        """Give the (terms, persons) coefficients at some latents, without their own errors."""
        own = dict(
            zip((x[::2] for x in here.columns), by_person.at(values, latents, {}), strict=True)
        )
        added = np.flatnonzero(adds.any(axis=0))
        slopes = [np.broadcast_to(own[outcome.columns[m][::2]], persons) for m in added]
        return np.asarray(sparse.csr_array(adds[:, added]) @ np.reshape(slopes, (-1, persons)))

    constants = totals(zero)
    loadings = {x: np.nan_to_num(totals(zero | {x: np.ones(())}) - constants) for x in zero}
    means, variances = [], []
    for k, row in enumerate(adds):
        name = next((x for x, _, _ in compress(outcome.columns, row) if x in tastes), None)
        offset, weights, rest = tastes[name] if name else (0.0, np.zeros(len(variables)), 0.0)
        on_latents = {latent: x[k] for latent, x in loadings.items() if x[k].any()}
        on_errors = dict(zip(variables, weights, strict=True))
        mean, variance = _moments(core, design, outcome.name, on_latents, on_errors, point)
        means.append(constants[k] + offset + mean)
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
    loadings: Mapping[str, Array],
    weights: Mapping[str, float],
    point: Array,
) -> tuple[Array, Array]:
    """Give the (persons,) posterior mean and variance of a sum of latents and errors of tastes.

    `loadings` are each person's by latent, and `weights` are by the term of a taste of `name`.
    """
    persons = len(design.weights)
    size = float(np.linalg.norm([*(abs(x).max() for x in loadings.values()), *weights.values()]))
    if not size:
        return np.zeros(persons), np.zeros(persons)
    indicator = _added_indicator(design, name, loadings, list(weights))
    added = outcome_model(indicator)
    # In units of `size`, y has an error of sd `_NOISE`.
    slopes = [1 / size] * len(loadings) + [0.0] * len(weights)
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
    design: Design, name: str, latents: Mapping[str, Array], terms: Sequence[str]
) -> Equation:
    """Make an indicator of the errors of some tastes of the outcome `name`, and of some latents.

    Each latent is multiplied by its (persons,) entry in `latents`.
    """
    persons = len(design.weights)
    columns = (*(Term(f"({x})", (x,)) for x in latents), *(Term(x) for x in terms))
    matrix = np.column_stack([*latents.values(), np.ones((persons, len(terms)))])
    return Equation(
        spec=Continuous(_ADDED),
        units=design.persons,
        person=np.arange(persons),
        index=Index(columns, sparse.csr_array(matrix)),
        answers=np.zeros(persons),
        levels=(),
        codes=(),
        available=np.ones((persons, 1), bool),
        tastes=tuple(Taste(Term(x), "normal", len(latents) + k) for k, x in enumerate(terms)),
        # Outcomes with one original name share the errors of their tastes.
        original_name=name,
    )
