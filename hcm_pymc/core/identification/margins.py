"""How far each propensity lies inside its limits, as a linear function of the parameters.

The data identify what moves these margins, and separation is a way to widen all at once.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.count import CountModel
from hcm_pymc.core.outcomes.generalized_ordinal import GeneralizedOrdinalModel
from hcm_pymc.core.outcomes.ordinal import OrdinalModel
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.spec.outcomes import Count, Ordinal


def margins(design: Design, parameters: Parameters, latents: dict[str, Any]) -> sparse.csr_array:
    """Give the (finite limits, free parameters) slopes, at given values of the latents."""
    size = len(parameters.labels)
    position = defaultdict(lambda: size, parameters.position)  # all else goes to a spare column
    parts = []
    for equation in design.equations.values():
        is_count = isinstance(equation.spec, Count)
        outcome = (
            CountModel(equation) if is_count else outcome_model(_without_empty_levels(equation))
        )
        if isinstance(outcome, GeneralizedOrdinalModel):
            # With no slopes in the gaps, their constants move the cut points as freely.
            for (cut, _), gap in zip(outcome.cuts[1:], outcome.gaps, strict=True):
                position[cut] = position[gap[0]]
            outcome = OrdinalModel(outcome.equation)
        rows = outcome.rows(position)
        count, person = len(rows.observation), equation.person[rows.observation]
        index = outcome.contrast(*rows[:3])[:, : len(outcome.index.columns)].tocoo()
        for column, (_, own) in enumerate(outcome.index.columns):
            for name in own:
                has = index.col == column
                index.data[has] *= latents[name][person[index.row[has]]]
        labels = (outcome.coefficients[k] for k, _ in outcome.index.columns)
        columns = np.array([position[label] for label in labels], dtype=int)
        slopes = sparse.csr_array((index.data, (index.row, columns[index.col])), (count, size + 1))
        for sign, limit in ((-1, rows.lower), (1, rows.upper)):
            cuts = sparse.csr_array(
                (limit.factor, (np.arange(count), limit.position)), slopes.shape
            )
            kept = np.isfinite(limit.factor) & (design.weights[person] > 0)
            parts.append(sign * (cuts - slopes)[np.flatnonzero(kept)][:, :size])
    return sparse.vstack(parts, format="csr") @ parameters.free_to_all()


def _without_empty_levels(equation: Equation) -> Equation:
    """Renumber an ordinal outcome's levels past those that nobody gave, which warn elsewhere."""
    if not isinstance(equation.spec, Ordinal):
        return equation
    given = np.flatnonzero(equation.counts)
    answers = np.where(np.isnan(equation.answers), np.nan, np.searchsorted(given, equation.answers))
    return replace(equation, answers=answers, levels=tuple(equation.levels[k] for k in given))
