"""The predicted mean of an outcome that is a number, over latents, random coefficients and classes.

The outcome says what its mean is given the latents (`OutcomeModel.mean`). If that is the index, a
polynomial in the latents, its expectation is computed exactly. Any other mean is integrated by the
quadrature that integrates the likelihood. So is an index with latents in a latent class model whose
membership has latents too, since the class and the index are then dependent.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.latent_class.copies import copy_for
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import Mean
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.core.structure.random_coefficients import Tastes
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.gather import observations_as_persons
from hcm_pymc.results.prediction.narrowing import as_latent_class


def means(core: ModelCore, design: Design, equation: Equation, points: Array) -> Iterator[Array]:
    """Yield the (observations,) mean answers at each row of parameters in `points`."""
    # Each observation becomes a person. The answers of 0 are placeholders.
    design = observations_as_persons(design, equation, np.zeros(len(equation.person)))
    core, effects = core.with_new_effects(design)
    return effects.averaged(partial(_given_effects, core, design, equation.name), points)


def _given_effects(core: ModelCore, design: Design, name: str, points: Array) -> Iterator[Array]:
    """Yield the means of persons with one observation each, at points that have all effects."""
    structure, equation = core.structure.of(design.latents), design.equations[name]
    mean, criteria = (
        outcome_model(equation).mean(),
        design.class_units.criteria if design.class_units else [],
    )
    is_dependent = equation.latents and any(x.latents for x in criteria)
    if not mean.is_index or not _has_exact_mean(equation) or is_dependent:
        return _integrated(core, design, mean, points)
    by_label, class_core = map(core.parameters.values, points), as_latent_class(core)
    if class_core is None or design.class_units is None:
        return (_mean_index(structure, equation, values) for values in by_label)
    copies = [
        (x.classes, copy_for(equation, x)) for x in class_core.sharing.variants[equation.name]
    ]

    def over_classes(values: dict[str, float], probabilities: Array) -> Array:
        """Weight each class's mean by the (observations, classes) prior probabilities."""
        weighted = [
            probabilities[:, classes].sum(axis=1) * _mean_index(structure, copy, values)
            for classes, copy in copies
        ]
        return np.asarray(np.sum(weighted, axis=0))

    return map(over_classes, by_label, class_core.class_probabilities(design, points, False))


def _has_exact_mean(equation: Equation) -> bool:
    """Tell whether `_mean_index` can average an index: a polynomial, with lognormal factors."""
    tastes = Tastes(equation)
    return not (
        equation.index.exponents
        or any(x.index.latents for x in tastes.means.values())
        or any(x.link != "identity" and x[:2] != ("normal", "exp") for x in tastes.forms.values())
    )


def _integrated(core: ModelCore, design: Design, mean: Mean, points: Array) -> Iterator[Array]:
    """Integrate each part of a mean, for a design in which each observation is a person."""
    parts = [
        (sign, core.likelihood_of(design, [part], "auto").adapted_to(points.mean(axis=0)))
        for sign, part in mean.parts
    ]
    for point in points:
        yield mean.constant + np.sum([sign * np.exp(x.by_person(point)) for sign, x in parts], 0)


def _mean_index(structure: Structure, equation: Equation, values: dict[str, float]) -> Array:
    """Give each observation's expected index, over the latents and the random coefficients."""
    outcome, total = outcome_model(equation), np.zeros(len(equation.person))
    # A lognormal coefficient has the mean exp(mu + sd^2 / 2). Any other is at its mean already.
    lognormal = [x.term for x in equation.tastes if x.column in outcome.tastes.signs]
    departures = {term: values[outcome.tastes.sd[term]] ** 2 / 2 for term in lognormal}
    for errors, weight in structure.rule_for_means(x for _, x in equation.index.columns):
        latents = structure.latents(values, errors)
        total += weight * outcome.index_at(values, latents, departures)[:, 0]
    return total
