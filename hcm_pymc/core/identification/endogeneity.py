"""Check the exclusion restriction of an outcome whose error correlates with a latent's.

The correlation acts as a regression on the latent's error. If the outcome's terms include the
latent and all its causes, they already span that error. So, as with an instrumental variable, the
latent needs a cause that the outcome lacks. The check is of the rank of the outcome's design matrix
with the latents' errors added, at arbitrary values of the parameters and the errors.
"""

from collections import defaultdict

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.identification.rank import first_dependent
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.representation import NONE
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.core.structure.stand_ins import stand_ins
from hcm_pymc.errors import IdentificationError, show


def check_exclusions(
    outcome: OutcomeModel,
    structure: Structure,
    correlated: CorrelatedErrors,
    parameters: ParameterSet,
) -> None:
    """Refuse a correlation whose regressor, a latent's error, the outcome's terms already span."""
    # Each free correlation, as its latent, the number of the outcome's index, and its label.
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
    for name in (name for name, x in structure.causes.items() if x.offsets):
        means[name] = means[name] + (means[name].std() or 1.0) * rng.standard_normal(
            len(means[name])
        )
    own = {k: x / (x.std() or 1.0) + errors[k] for k, x in means.items()}
    latents = structure.solved(own, values)
    # A column for each free parameter, whose row ``observation * width + j`` is of the index j.
    person = np.repeat(equation.person, width)
    columns: dict[str, Array] = {}
    split = outcome.index.split.tocsc()
    for c, (k, names) in enumerate(outcome.index.columns):
        label = outcome.coefficients[k]
        if label not in parameters.fixed and outcome.index.terms[k].effect is None:
            column = split[:, [c]].toarray()[:, 0]
            term = column * np.prod([latents[x][person] for x in names], axis=0)
            first_tied = parameters.group[label][0]
            columns[first_tied] = columns.get(first_tied, 0.0) + term
    if outcome.cut_labels and not any(x.is_constant for x in outcome.index.terms):
        columns[""] = np.ones(len(person))  # free cut points take the place of a constant
    for latent, j, label in pairs:
        columns[label] = errors[latent][person] * (np.arange(len(person)) % width == j)
    rows = outcome.rows(defaultdict(int))
    stacked = np.column_stack(list(columns.values())).reshape(len(equation.person), width, -1)
    # Of a choice, only the differences between alternatives count.
    matrix = stacked[rows.observation, rows.plus]
    matrix = (
        matrix if np.all(rows.minus == NONE) else matrix - stacked[rows.observation, rows.minus]
    )
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    unidentified = [list(columns)[k] for k in first_dependent(matrix.T @ matrix)]
    for latent, _, label in (pair for pair in pairs if pair[2] in unidentified):
        raise IdentificationError(
            f"The data cannot tell {show(label)} from the effect of {show(latent)} on "
            f"{show(outcome.name)}: that needs an excluded covariate. Give {show(latent)} a cause "
            f"that is not in the formula of {show(outcome.name)}, or take the pair out of "
            "correlate=."
        )
