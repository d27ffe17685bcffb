"""Each person's latents and coefficients, given their predictors and all their answers.

These are moments of the person's posterior distribution, averaged over values of the parameters.
The module serves `Fit.latent_scores` and `Fit.individual_tastes`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.likelihoods.selection import needing_full
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.design.new_levels import has_new_levels
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.results.prediction.group_slopes import GroupSlopes
from hcm_pymc.results.prediction.importance import ImportanceSampler
from hcm_pymc.results.prediction.names import pick_outcome
from hcm_pymc.results.prediction.normal_tastes import moments_at
from hcm_pymc.results.prediction.person_slopes import PersonSlopes
from hcm_pymc.results.prediction.population import Population
from hcm_pymc.results.state import FitState
from hcm_pymc.spec.outcomes import Binary

# The name and the loading of the indicator that `_score_by_added_indicator` adds to the model.
_ADDED_INDICATOR, _SMALL_LOADING = "(added indicator)", 0.01
# The importance draws at one value of the parameters. With several values, each takes fewer.
_DRAWS = 512


def _scores_by_quadrature(core: ModelCore, design: Design, points: Array) -> Array:
    """Give the (latents, persons) posterior means, from those of the latents' errors.

    This needs latents that are linear in their errors, so no product of latents may be a cause.
    """
    structure, total = core.structure.of(design.latents), 0.0
    likelihood = core.likelihood_of(design, kind="quadrature").adapted_to(points.mean(axis=0))
    assert isinstance(likelihood, QuadratureLikelihood)
    for point in points:
        values, errors = core.parameters.values(point), likelihood.mean_errors(point).T
        # Each latent's observed causes plus its error. `solved` adds the paths between latents.
        direct = {
            name: structure.explained(name, values) + error
            for name, error in zip(structure.names, errors, strict=True)
        }
        total += np.array(list(structure.solved(direct, values).values()))
    return np.asarray(total / len(points))


def _score_by_added_indicator(core: ModelCore, design: Design, latent: str, points: Array) -> Array:
    """Give the (persons,) posterior means of one latent z, from any likelihood.

    The model gets one more binary indicator, with P(1 | z) = Phi(a z) for a small loading a. Given
    the person's other answers, its log odds are 4 (Phi(a) - 1/2) E[z], up to terms in a^3.
    """
    persons, logliks = len(design.weights), []
    index = Index((Term(latent, (latent,)),), sparse.csr_array(np.ones((persons, 1))))
    size = core.markers.sizes.get(latent, 1.0)
    with_observation = core.with_numbers(
        {f"{_ADDED_INDICATOR}_coef[{latent}]": _SMALL_LOADING / size}
    )
    for answer in (0.0, 1.0):
        indicator = Equation(
            spec=Binary(_ADDED_INDICATOR),
            units=design.persons,
            person=np.arange(persons),
            index=index,
            answers=np.full(persons, answer),
            levels=(0, 1),
            codes=(0, 1),
            available=np.ones((persons, 1), bool),
        )
        equations = design.equations | {_ADDED_INDICATOR: indicator}
        answered = replace(design, equations=equations, weights=np.ones(persons))
        likelihood = with_observation.likelihood_of(answered, kind="auto").adapted_to(
            points.mean(axis=0)
        )
        logliks.append(np.mean([likelihood.by_person(point) for point in points], axis=0))
    return np.asarray(size * (logliks[1] - logliks[0]) / (4 * (ndtr(_SMALL_LOADING) - 0.5)))


def latent_scores(state: FitState, data: Data | None, *, draws: int) -> pd.DataFrame:
    """Give the mean of each latent, given a person's causes and all their answers.

    `Fit.latent_scores` describes the arguments and the result.
    """
    core, points = state.core, state.points(draws)
    if not (names := core.structure.names):
        raise SpecificationError("This model has no latents, so it has no scores.")
    design = core.design if data is None else core.designer.read_all(data, answered=True)
    has_products = any(
        len(x) > 1 for paths in core.structure.paths.values() for x in paths.values()
    )
    if has_products or has_new_levels(design) or needing_full(core.outcomes, core.correlated):
        scores = np.array([_score_by_added_indicator(core, design, name, points) for name in names])
    else:
        scores = _scores_by_quadrature(core, design, points)
    return pd.DataFrame(scores.T, design.persons.ids, names)


def _total_coefficients(
    outcome: OutcomeModel, values: Mapping[str, float]
) -> tuple[list[str], Array, Flags]:
    """Name the terms without latents, and say which columns make up each one's total coefficient.

    In ``cost + cost:green``, a person's coefficient of cost is b1 + b2 * green. So the
    (terms, columns) matrix has a 1 for a term's own column. A column that has latents or their
    exponential, and whose data are a multiple of the term's, has that multiple. A term with an
    exponential that adds to no other is listed itself, unless it is an offset. The flags tell whose
    totals have latents. Random effects are left to `GroupSlopes`.
    """
    columns, matrix, terms = outcome.columns, outcome.matrix_at(values).tocsc(), outcome.index.terms
    of_column = [None if k is None else terms[k] for _, k, _ in columns]
    ordinary = [m for m, x in enumerate(of_column) if x is None or x.effect is None]
    with_latents = {m: x for m in ordinary if (x := of_column[m]) and x.has_latents}

    def weight(k: int, m: int) -> float:
        if m == k or m not in with_latents:
            return float(m == k)
        own, other = matrix[:, [k]].toarray()[:, 0], matrix[:, [m]].toarray()[:, 0]
        multiple = float(own @ other / (own @ own or 1.0))
        return multiple * np.allclose(other, multiple * own, rtol=1e-9, atol=0.0)

    listed = [m for m in ordinary if m not in with_latents]
    for m in (m for m, x in with_latents.items() if not (x.latents or x.is_offset)):
        listed += [] if any(weight(k, m) for k in listed) else [m]
    listed.sort()
    adds = np.array([[weight(k, m) for m in range(len(columns))] for k in listed])
    adds = adds.reshape(len(listed), len(columns))
    has_latents = np.asarray(adds[:, list(with_latents)].any(axis=1))
    return [columns[k][0] for k in listed], adds, has_latents


def _sampled_moments(
    core: ModelCore,
    design: Design,
    pooled: OutcomeModel,
    adds: Array,
    by_group: GroupSlopes,
    points: Array,
) -> tuple[Array, Array]:
    """Give the (persons, terms) posterior means of some total coefficients, and of their squares.

    `pooled` is the outcome's model without classes, and `adds` has the (terms, columns) matrix of
    `_total_coefficients` at each of the `points`.
    """
    sampler, persons = ImportanceSampler(core, design, points.mean(axis=0)), len(design.weights)
    name, population = pooled.name, Population(sampler.core, design, pooled.name)
    groups, added = population.class_groups(), np.flatnonzero(adds.any(axis=(0, 1)))
    by_person = [PersonSlopes(x.outcome, persons) for x in groups]
    # A column goes by its term's name and its latents, since new levels move the positions.
    columns = [x[::2] for x in pooled.columns]
    columns = [columns[m] for m in added]
    # For each group, whether it uses each column. A class that ignores a term has zeros there.
    # The fitted data tell that, since a column of new data can be zero by chance.
    fitted = Population(core, core.design, name).class_groups()
    values = core.parameters.values(points[0])
    uses = [
        {x.columns[m][::2] for m in np.unique(x.matrix_at(values).nonzero()[1])}
        for x in (y.outcome for y in fitted)
    ]

    def moments(adds: Array, point: Array, errors: Array) -> Array:
        """Give each person's 1, coefficients and their squares, weighted over the classes.

        The first column ends as the total weight of the classes that have a utility.
        """
        class_weights, total = np.ones((persons, 1)), np.zeros((persons, 1 + 2 * len(adds)))
        if design.class_units and name in design.class_units.of:
            # If each task has a class of its own, a person's probabilities are summed over tasks.
            by_unit = sampler.likelihood.class_probabilities(point, errors)
            class_weights = np.column_stack(
                [np.bincount(design.class_units.person, x, persons) for x in by_unit.T]
            )
        by_name = dict(zip(sampler.likelihood.names, errors.T, strict=True))
        each_inputs = population.index_inputs(groups, point, by_name)
        for group, of_group, used, inputs in zip(groups, by_person, uses, each_inputs, strict=True):
            each = of_group.at(*inputs)
            own = dict(zip((x[::2] for x in group.outcome.columns), each, strict=True))
            slopes = [np.broadcast_to(own[x] if x in used else 0.0, persons) for x in columns]
            # A sparse product keeps the NaN of one term out of the others.
            coefficients = (sparse.csr_array(adds[:, added]) @ np.array(slopes)).T
            coefficients += by_group.at(each)
            weight = class_weights[:, group.classes].sum(axis=1)[:, None]
            total += weight * np.hstack([np.ones((persons, 1)), coefficients, coefficients**2])
        return total

    draws_each = _DRAWS // math.isqrt(len(points))
    pairs = zip(points, adds, strict=True)
    sums = np.sum([sampler.posterior_mean(x, partial(moments, y), draws_each) for x, y in pairs], 0)
    with np.errstate(invalid="ignore"):  # NaN for a person whom no class with a utility can explain
        mean, square = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
    return mean, square


def individual_tastes(
    state: FitState, data: Data | None, outcome: str | None, *, draws: int
) -> pd.DataFrame:
    """Tabulate the mean and sd of each person's coefficients, given all their answers.

    `Fit.individual_tastes` describes the arguments and the result.
    """
    core, points = state.core, state.points(draws)
    name = pick_outcome(core, outcome)
    design = core.design if data is None else core.designer.read_all(data, answered=True)
    groups = Population(core, core.design, name).class_groups()
    fitted = core.outcomes[list(design.equations).index(name)]  # the model without classes
    totals = [_total_coefficients(fitted, core.parameters.values(x)) for x in points]
    terms, _, has_latents = totals[0]
    outcome_here = outcome_model(design.equations[name])
    is_random = np.array([term in fitted.tastes.sd for term in terms], dtype=bool)
    is_random |= GroupSlopes(outcome_here, terms, len(design.weights)).varies
    varies = is_random | has_latents | (len(groups) > 1)
    if not varies.any():
        raise SpecificationError(
            f"No coefficient of {show(name)} varies between people. Add random=, classes, or a "
            'term such as "cost:green" or "(cost | region)". What offset() holds has no '
            "coefficient, but fit.wtp gives the spread of its values in money."
        )
    terms = [term for term, x in zip(terms, varies, strict=True) if x]
    adds = np.array([x[varies] for _, x, _ in totals])
    by_group = GroupSlopes(outcome_here, terms, len(design.weights))
    if needing_full(core.outcomes, core.correlated):
        means, variances = np.swapaxes(
            [moments_at(core, design, fitted, *x) for x in zip(adds, points, strict=True)], 0, 1
        )
        of_groups = np.swapaxes([by_group.moments(core.parameters.values(x)) for x in points], 0, 1)
        means, variances = means + of_groups[0], variances + of_groups[1]
        mean, square = means.mean(axis=0), (variances + means**2).mean(axis=0)
    else:
        mean, square = _sampled_moments(core, design, fitted, adds, by_group, points)
    index = pd.MultiIndex.from_product(
        [design.persons.ids.to_flat_index(), terms],
        names=[design.persons.ids.name or "person", "term"],
    )
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    return pd.DataFrame({"estimate": mean.ravel(), "sd": sd.ravel()}, index)
