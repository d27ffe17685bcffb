"""Refuse a covariance of probit errors that the data cannot tell from the utilities' scale."""

import numpy as np

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.probit_errors import ProbitErrors
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.stand_ins import stand_ins
from hcm_pymc.errors import IdentificationError, listing, show


def check_covariance(outcome: OutcomeModel, errors: ProbitErrors, parameters: ParameterSet) -> None:
    """Check the free parameters of the `errors` of a probit choice or ranking."""
    if not (free := [x for x in errors.independent() if x in parameters.free]):
        return
    equation, width = outcome.equation, outcome.index.width
    where = f"covariance={show(errors.kind)} of {show(outcome.name)}"
    if equation.available.sum(axis=1).max() == width == 2:
        raise IdentificationError(
            f"{where} cannot be told from the scale of the utilities: two alternatives have one "
            'difference, whose variance is that scale. Use covariance="iid".'
        )
    effects = [outcome.tastes.sd[x.term] for x in equation.tastes if x.of.is_constant]
    effects = [label for label in effects if label in parameters.free]
    if effects and not equation.is_panel and len(free + effects) >= width * (width - 1) // 2:
        raise IdentificationError(
            f"Nobody has more than one answer, so {where} cannot be told from the agent effects "
            f"{listing(effects)}. If people have several rows, pass person=. Otherwise keep "
            "one of the two."
        )
    # The lower ranks of a ranking show the covariance directly.
    is_choice = equation.answers.ndim == 1
    if is_choice and equation.available.all() and not _has_exclusion(outcome, parameters):
        raise IdentificationError(
            f"{where} cannot be told from the scale of the coefficients: every difference of "
            "utilities has the same terms (Keane 1992). Add an attribute that varies between "
            'alternatives, leave a variable out of one more utility, or use covariance="iid".'
        )


def _has_exclusion(outcome: OutcomeModel, parameters: ParameterSet) -> bool:
    """Tell whether the model restricts the differences of utilities in any way.

    It does unless each difference from the base has a free coefficient of its own on every
    regressor that appears in any difference.
    """
    index, tasks, rng = outcome.index, outcome.equation.answered, stand_ins()
    if index.varying or index.exponents or index.offsets:  # a function restricts them by its form
        return True
    latents = {x: rng.random(len(outcome.equation.person)) for x in index.latents}
    columns = [
        c
        for c, (k, _) in enumerate(index.columns)
        if parameters.fixed.get(outcome.coefficients[k]) != 0 and index.terms[k].effect is None
    ]
    # For each task and each column that is kept, the product of the latents that multiply it.
    products = np.ones((len(tasks), len(columns)))
    for place, c in enumerate(columns):
        for name in index.columns[c][1]:
            products[:, place] *= latents[name][tasks]
    differences = (
        outcome.contrast(tasks, j, 0)[:, columns].toarray() * products
        for j in range(1, index.width)
    )
    every = np.hstack([x[:, x.any(axis=0)] for x in differences])
    rank = np.linalg.matrix_rank(every / np.linalg.norm(every, axis=0)) if every.size else 0
    free = {outcome.coefficients[index.columns[c][0]] for c in columns} & set(parameters.free)
    return bool(rank * (index.width - 1) > len(free))
