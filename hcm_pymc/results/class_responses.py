"""How the members of each latent class answer, for `Fit.class_responses`.

For an answer y and a class c, the model gives each observation the probability P(y, c), with its
latents and random coefficients integrated out. It is the likelihood of that answer alone, times the
posterior probability of the class. The result is

    P(y | c) = sum over observations of w P(y, c) / sum over observations of w P(c),

so an observation counts by its weight w and by how likely it is to be a member's. The mean of a
number is a sum of likelihoods too (`OutcomeModel.mean`), and is split by class in the same way.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.gather import matched_as_persons
from hcm_pymc.errors import SpecificationError, show, suggest
from hcm_pymc.results.arguments import Names
from hcm_pymc.results.classes import of_classes
from hcm_pymc.results.state import FitState
from hcm_pymc.spec.records import as_tuple

_FEW = 16  # observations serve where all members of a class answer alike


def responses(state: FitState, outcome: Names | None, draws: int, prob: float) -> pd.DataFrame:
    """Tabulate each class's probabilities or means; see `Fit.class_responses`."""
    core, sample = of_classes(state.core), state.sample(draws, prob)
    equations = core.design.equations
    names = list(equations if outcome is None else dict.fromkeys(as_tuple(outcome)))
    for name in names or [""]:
        if name not in equations:
            raise SpecificationError(
                f"outcome={show(name)} is no outcome or indicator. {suggest(name, equations)}"
            )
    values = [_of_outcome(core, equations[x], sample.points) for x in names]
    rows = [
        (x, name, level)
        for x in names
        for name in core.classes.names
        for level in equations[x].levels or ["mean"]
    ]
    return sample.table(np.hstack([x.reshape(len(x), -1) for x in values]), _index(rows))


def _index(rows: Sequence[tuple[Hashable, ...]]) -> pd.MultiIndex:
    """Make an index whose levels keep the model's order, also when the table is unstacked."""
    codes, levels = zip(
        *(pd.factorize(pd.Series(x, dtype=object)) for x in zip(*rows, strict=True)), strict=True
    )
    return pd.MultiIndex(list(levels), list(codes), names=["outcome", "class", "level"])


def _of_outcome(core: LatentClassCore, equation: Equation, points: Array) -> Array:
    """Give the (points, classes, levels) probabilities, or the means as one level."""
    design, weights = _one_answer_each(core.design, equation)
    own = design.equations[equation.name]

    def answering(answers: Array) -> Design:
        return replace(design, equations={own.name: replace(own, answers=answers)})

    if own.levels:
        # Only a choice or a ranking has a column of availability for each level.
        available = np.broadcast_to(own.available, (len(own.person), len(own.levels)))
        sums = [
            _summed(core, answering(np.where(can_be, k, np.nan)), (), can_be, weights, points)
            for k, can_be in enumerate(available.T)
        ]
        return np.asarray(np.stack(sums, axis=-1) / np.sum(sums, axis=0)[..., None])
    design, every = answering(np.zeros(len(own.person))), np.ones(len(own.person), dtype=bool)
    mean = outcome_model(design.equations[own.name]).mean()
    parts = [sign * _summed(core, design, [x], every, weights, points) for sign, x in mean.parts]
    sizes = _summed(core, answering(np.full(len(every), np.nan)), (), every, weights, points)
    return np.asarray(mean.constant + np.sum(parts, axis=0) / sizes)[..., None]


def _one_answer_each(design: Design, equation: Equation) -> tuple[Design, Array]:
    """Give a design in which each person answers only this outcome, once, and their weights."""
    assert design.class_units
    if equation.name not in design.class_units.of:  # an indicator of a latent
        return replace(design, equations={equation.name: equation}), design.weights
    if _is_same_for_all(design, equation):
        rows = np.unique(np.linspace(0, len(equation.person) - 1, _FEW).astype(int))
        weights = np.ones(len(rows))
    else:
        rows, weights = np.arange(len(equation.person)), design.weights[equation.person]
    return matched_as_persons(design, equation.taken(rows), {equation.name: rows}), weights


def _is_same_for_all(design: Design, equation: Equation) -> bool:
    """Tell whether nothing but the class moves the answers, as in a plain latent class analysis."""
    assert design.class_units
    priorities = design.class_units.priorities.get(equation.name, [])
    return (
        not equation.latents
        and all(not x.offsets and all(t.is_constant for t in x.terms) for x in equation.indices)
        and all((x == x[0]).all() for x in (equation.available, *priorities))
        and bool(design.class_units.possible.all())
    )


def _summed(
    core: LatentClassCore,
    design: Design,
    outcomes: Sequence[OutcomeModel],
    counts: Flags,
    weights: Array,
    points: Array,
) -> Array:
    """Give the (points, classes) weighted sums of P(answer, class), over the flagged answers."""
    assert design.class_units
    sums, person = np.zeros((len(points), len(core.classes.names))), design.class_units.person
    if not counts.any():
        return sums
    (equation,) = design.equations.values()
    weights = weights * np.bincount(equation.person, counts, len(weights))
    likelihood = core.likelihood_of(design, outcomes, "auto").adapted_to(points.mean(axis=0))
    assert isinstance(likelihood, QuadratureLikelihood)
    for k, point in enumerate(points):
        with np.errstate(invalid="ignore", divide="ignore"):  # an answer that no class gives
            posterior = np.nan_to_num(likelihood.class_probabilities(point))
            sums[k] = (weights * np.exp(likelihood.by_person(point)))[person] @ posterior
    return sums
