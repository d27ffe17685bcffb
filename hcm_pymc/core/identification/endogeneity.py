"""Checks of the GHDM: what tells a latent's effect from its correlation with an error."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hcm_pymc.errors import IdentificationError, show, warn
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors
from hcm_pymc.core.identification.rank import first_dependent, stand_ins
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.continuous import ScoreModel
from hcm_pymc.core.outcomes.representation import NONE
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.spec.outcomes import Ordinal


def check_exclusions(
    outcome: OutcomeModel,
    structure: Structure,
    correlated: CorrelatedErrors,
    parameters: Parameters,
) -> None:
    """Refuse a correlation whose regressor, a latent's error, the outcome's terms already span."""
    pairs = [
        (latent, j, label)
        for j, name in enumerate(outcome.error_names)
        for latent in correlated.endogenous.get(name or "", ())
        if name and (label := correlated.labels[latent, name]) in parameters.free
    ]
    if not pairs:
        return
    rng, equation, width = stand_ins(), outcome.equation, outcome.index.width
    values = {x: rng.uniform(0.1, 0.45) for x in parameters.labels} | parameters.fixed
    errors = {k: rng.standard_normal(x.matrix.shape[0]) for k, x in structure.causes.items()}
    means = {
        k: x.matrix @ np.array(structure.slopes(k, values)) for k, x in structure.causes.items()
    }
    own = {k: x / (x.std() or 1.0) + errors[k] for k, x in means.items()}
    latents = structure.solved(own, values)
    person = np.repeat(equation.person, width)
    columns: dict[str, Any] = {}
    for (k, names), column in zip(
        outcome.index.columns, outcome.index.split.toarray().T, strict=True
    ):
        if (label := outcome.coefficients[k]) not in parameters.fixed:
            term = column * np.prod([latents[x][person] for x in names], axis=0)
            leader = parameters.group[label][0]
            columns[leader] = columns.get(leader, 0.0) + term
    columns |= {"": np.ones(len(person))} if isinstance(outcome.spec, Ordinal) else {}
    for latent, j, label in pairs:
        columns[label] = errors[latent][person] * (np.arange(len(person)) % width == j)
    rows = outcome.rows(defaultdict(int))
    stacked = np.column_stack(list(columns.values())).reshape(len(equation.person), width, -1)
    matrix = stacked[rows.observation, rows.plus]
    matrix = (
        matrix if np.all(rows.minus == NONE) else matrix - stacked[rows.observation, rows.minus]
    )
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    loose = [list(columns)[k] for k in first_dependent(matrix.T @ matrix)]
    for latent, _, label in (pair for pair in pairs if pair[2] in loose):
        raise IdentificationError(
            f"The data cannot tell {show(label)} from the effect of {show(latent)} on "
            f"{show(outcome.name)}: that needs an excluded covariate. Give {show(latent)} a cause "
            f"that is not in the formula of {show(outcome.name)}, or take the pair out of "
            "correlate=."
        )


def check_scores(outcomes: Sequence[OutcomeModel], structure: Structure) -> None:
    """Warn of scores that are not on the scale of their latent: no constant, and an sd of 1."""
    for score in (x for x in outcomes if isinstance(x, ScoreModel)):
        (latent,), answered = score.index.latents, score.equation.answered
        causes = structure.causes[latent].matrix[score.equation.person[answered]].toarray()
        matrix, answers = np.insert(causes, 0, 1.0, axis=1), score.equation.answers[answered]
        slopes = np.linalg.lstsq(matrix, answers, rcond=None)[0]
        sd = float(np.std(answers - matrix @ slopes))
        se = sd * np.sqrt(np.linalg.pinv(matrix.T @ matrix)[0, 0])
        is_shifted = abs(slopes[0]) > max(0.25, 4 * se)
        if not (structure.skew or structure.paths[latent]) and (is_shifted or not 0.5 < sd < 2):
            warn(
                f"The score {show(score.name)} stands for {show(latent)} itself, which has no "
                f"constant and an error of sd 1. On its causes it has a constant of "
                f"{slopes[0]:.2g} and an sd of {sd:.2g}. Subtract the one, and divide by the other."
            )
