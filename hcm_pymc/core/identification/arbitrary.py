"""Arbitrary values of the parameters, at which the checks look at terms that are not linear.

A design matrix has its varying columns at the starting values, where two of them often coincide.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.formula_parameters.pieces import pieces_of
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.parameters.blocks import FORMULA_ROLE
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.structure.latents import sd_label
from hcm_pymc.core.structure.predictor import Predictor
from hcm_pymc.core.structure.stand_ins import stand_ins
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index

_TRIES = 24


def arbitrary_values(design: Design, parameters: ParameterSet) -> Iterator[dict[str, float]]:
    """Yield values near the start that are not special, and at which every term is finite."""
    transform, rng = ParameterTransform(parameters, use_priors=False), stand_ins()
    start = transform.inside({}, {}).values
    centre = np.array(transform.unconstrain(start))
    criteria = design.class_units.criteria if design.class_units else ()
    outcomes = [outcome_model(x) for x in (*design.equations.values(), *criteria)]
    pieces = [x for x in pieces_of(design.latents, outcomes) if start.keys() >= set(x.labels)]
    is_inner = np.array([parameters.by_label[x].role == FORMULA_ROLE for x in transform.free])
    for attempt in range(_TRIES):
        move = rng.uniform(0.15, 0.4, len(centre)) * rng.choice([-1, 1], len(centre))
        values = transform.constrain(centre + np.where(is_inner, 0.5 ** (attempt // 4), 1) * move)
        with np.errstate(all="ignore"):
            is_finite = all(np.isfinite(x.at(values.values)).all() for x in pieces)
        if is_finite and values.log_prior > -np.inf:
            yield parameters.named(values.values)


def linear_at(design: Design, parameters: ParameterSet) -> Design:
    """Give the design that the checks of linear terms need, with its columns at arbitrary values.

    Those are the values of the parameters of formulas, and of the latents in exponentials.
    """
    criteria = design.class_units.criteria if design.class_units else ()
    equations = [*design.equations.values(), *criteria]
    indices = [*design.latents.values(), *(x for y in equations for x in y.indices)]
    if not any(x.varying or x.exponents for x in indices):
        return design
    if (values := next(arbitrary_values(design, parameters), None)) is None:
        return design
    latents = latents_for(design, parameters)

    def frozen(equation: Equation) -> Equation:
        equation = equation.with_indices(partial(_at, values))
        index, matrix = equation.index, equation.index.matrix.tocoo(copy=True)
        known = (x for x in index.exponents if values.keys() >= set(filter(None, x.labels)))
        for x in (x for x in known if not x.index.varying):  # those of membership may be unknown
            factor = np.exp(Predictor(x.index, x.labels).at(values, latents, equation.person))
            matrix.data *= np.where(
                np.isin(matrix.col, x.terms), factor[matrix.row // index.width], 1
            )
        return replace(equation, index=replace(index, matrix=matrix.tocsr()))

    units = design.class_units
    return replace(
        design,
        latents={name: _at(values, x) for name, x in design.latents.items()},
        equations={name: frozen(x) for name, x in design.equations.items()},
        class_units=units and replace(units, criteria=list(map(frozen, criteria))),
    )


def _at(values: Mapping[str, float], index: Index) -> Index:
    """Fix the varying columns of an index, unless it belongs to a membership that has no values."""
    is_known = all(label in values for x in index.varying for label in x.function.labels)
    return index.at(values) if is_known else index


def latents_for(design: Design, parameters: ParameterSet) -> dict[str, Array]:
    """Give each person's stand-in for each latent."""
    """Give arbitrary values of the latents. One with a marker has the typical size of its sd."""
    rng, sds = stand_ins(), {x: parameters.by_label.get(sd_label(x)) for x in design.latents}
    return {k: rng.normal(0, x.scale if x else 1.0, len(design.weights)) for k, x in sds.items()}
