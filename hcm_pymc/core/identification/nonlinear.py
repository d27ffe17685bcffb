"""Refuse parameters of formulas that the data cannot tell from others.

A margin (see `margins`) is not linear in such a parameter, so its derivatives depend on where they
are taken. A start is a poor place: a coefficient of 0 hides what is inside its term, and a power of
1 makes "time + I(time ** power)" one column twice. So the Jacobian is taken at arbitrary points
near the start, and a parameter is refused only if it lacks full rank at each of them. The latents
and the errors of random coefficients count as observed, so that no sound model is refused.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.formula_parameters.pieces import of_formulas
from hcm_pymc.core.identification.arbitrary import arbitrary_values, latents_for
from hcm_pymc.core.identification.rank import SINGULAR
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.representation import NONE
from hcm_pymc.core.parameters.blocks import FORMULA_ROLE
from hcm_pymc.core.parameters.coefficients import coefficient_labels
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.predictor import Predictor
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.errors import IdentificationError, listing, show

_STEP = 1e-5  # of the differences, in a parameter's typical size
_NOISE = 1e-8  # a derivative below this share of the index is a rounding error
_POINTS = 3


class _Told(NamedTuple):
    """Numbers that the data could at best tell: a function `of` the parameters `labels`."""

    of: Callable[[Mapping[str, float]], Array]
    labels: Sequence[str]


def check_formula_parameters(design: Design, parameters: ParameterSet) -> None:
    """Refuse a parameter in the outcomes or the latents of a design that is not identified."""
    if any(_is_inner(x, parameters) for x in parameters.free):
        latents, told = latents_for(design, parameters), list[_Told]()
        for name, index in design.latents.items():
            causes = Predictor(_without_functions(index), coefficient_labels(name, index))
            told.append(_Told(partial(_centred_causes, causes, latents), _labels(causes)))
        told += [_of_outcome(x, design, latents) for x in design.equations.values()]
        _check(told, design, parameters)


def check_in_membership(design: Design, parameters: ParameterSet, others: Sequence[str]) -> None:
    """Refuse a parameter of membership that is not identified. The `others` are used elsewhere."""
    assert design.class_units
    if any(p.role == FORMULA_ROLE and p.label not in others for p in parameters):
        latents = latents_for(design, parameters)
        told = [_of_outcome(x, design, latents, True) for x in design.class_units.criteria]
        told = [x._replace(labels=[y for y in x.labels if y not in others]) for x in told]
        _check(told, design, parameters)


def _without_functions(index: Index) -> Index:
    return replace(index, offsets=of_formulas(index.offsets))


def _labels(predictor: Predictor) -> list[str]:
    """List the coefficients of a predictor, and the parameters inside its terms."""
    parts = (*predictor.index.offsets, *predictor.index.varying)
    return [*filter(None, predictor.labels), *(y for x in parts for y in x.function.labels)]


def _centred_causes(
    causes: Predictor, latents: Mapping[str, Array], values: Mapping[str, float]
) -> Array:
    """Give what causes a latent, less its mean, which the outcomes' constants absorb."""
    # The column of a cause that is another latent is 0.
    total = causes.at(values, latents, np.arange(causes.index.matrix.shape[0]))
    return np.asarray(total - total.mean())


def _of_outcome(
    equation: Equation, design: Design, latents: Mapping[str, Array], is_criterion: bool = False
) -> _Told:
    """Describe the margins of an outcome's answers, or those that a criterion could have."""
    outcome = outcome_model(equation.with_indices(_without_functions))
    outcome = outcome if is_criterion else outcome.for_checks()
    tastes, persons = outcome.tastes, len(design.weights)
    normals = np.random.default_rng(1).standard_normal((2 * len(tastes.all), persons))
    within = tastes.draw_within(np.random.default_rng(2))
    # Each name that a limit asks for gets the next position.
    position: dict[str, int] = defaultdict(lambda: len(position))
    rows = None if is_criterion else outcome.rows(position)

    def margins(values: Mapping[str, float]) -> Array:
        spread = tastes.spread(values, {}, True)
        departures = tastes.departures(spread, normals[: len(spread.names)]) | within
        index = outcome.index_at(values, latents, departures)
        if rows is None:
            level = index.mean() if outcome.cut_labels else 0.0
            return np.ravel(index[:, 1:] - index[:, :1] if index.shape[1] > 1 else index - level)
        task, plus, minus = np.broadcast_arrays(*rows[:3])
        difference = (plus != NONE) * index[task, plus] - (minus != NONE) * index[task, minus]
        limits, scale = np.array([values.get(name, 1.0) for name in position]), 1.0
        if outcome.log_scale and index.shape[1] == 1:  # the utilities have their scale already
            scale = np.exp(outcome.log_scale.at(values, latents, equation.person))[task]
        found, counts = [], design.weights[equation.person[task]] > 0
        for limit in (rows.lower, rows.upper):
            margin = (limit.multiplier * limits[limit.position] - difference) * scale
            found.append(margin[np.isfinite(limit.multiplier) & counts])
        return np.concatenate(found)

    predictors = [Predictor(outcome.index, outcome.coefficients), outcome.log_scale]
    predictors += [*tastes.means.values(), *(x for _, x in outcome.exponents)]
    labels = [x for predictor in predictors if predictor for x in _labels(predictor)]
    return _Told(margins, [*labels, *tastes.sd.values(), *tastes.within.values(), *position])


def _check(told: Sequence[_Told], design: Design, parameters: ParameterSet) -> None:
    """Refuse a parameter of a formula that is not identified at any of a few points."""
    # A parameter that is tied to one of another kind, such as a nest's, may be identified by that.
    read = {label for x in told for label in x.labels}
    free = [x for x in parameters.free if read.issuperset(parameters.group[x])]
    free = [x for x in free if not parameters.by_label[x].is_effect or _is_inner(x, parameters)]
    faults = []
    for values in islice(arbitrary_values(design, parameters), _POINTS):
        with np.errstate(all="ignore"):
            gram = sum(_gram(x, values, free, parameters) for x in told)
        if np.isfinite(gram).all():
            faults.append(_first_fault(np.asarray(gram), free, parameters))
            if not faults[-1]:
                return
    if faults and len(faults[0]) == 1:
        raise IdentificationError(
            f"The data say nothing about {show(faults[0][0])}: near its starting value it changes "
            "no answer's probability. That is so for a power of a 0/1 variable, for a bend outside "
            "the range of the data, and for a term that is the same for all alternatives of a "
            "task. Take it out, start it elsewhere, or fix it with fixed=."
        )
    if faults:
        raise IdentificationError(
            f"The data cannot tell {listing(faults[0])} apart: a change in {show(faults[0][0])} "
            "can be undone by the others. A term has a coefficient of its own, so no parameter may "
            "multiply all of it, unless it is in offset(). Likewise, constants and cut points "
            "absorb what is added to every row, and a variable with two values has no curvature. "
            "Take one out, or fix it with fixed=."
        )


def _is_inner(label: str, parameters: ParameterSet) -> bool:
    return parameters.by_label[label].role == FORMULA_ROLE


def _gram(
    told: _Told, values: Mapping[str, float], free: Sequence[str], parameters: ParameterSet
) -> Array:
    """Give J'J, for the derivatives J of some numbers in each of `free` over its typical size."""
    own = [k for k, x in enumerate(free) if not set(told.labels).isdisjoint(parameters.group[x])]
    gram, columns = np.zeros((len(free), len(free))), []
    least = _NOISE * max(1.0, np.abs(told.of(values)).max(initial=0.0)) if own else 0.0
    for p in (parameters.by_label[free[k]] for k in own):
        step, group = _STEP * p.scale, parameters.group[p.label]
        above, below = (
            told.of(parameters.named({**values, **dict.fromkeys(group, values[p.label] + x)}))
            for x in (step, -step)
        )
        slopes = (above - below) / (2 * _STEP)
        columns.append(sparse.csr_array(slopes[None] * (np.abs(slopes).max(initial=0.0) > least)))
    if own:
        jacobian = sparse.vstack(columns, format="csr")
        gram[np.ix_(own, own)] = (jacobian @ jacobian.T).toarray()
    return gram


def _first_fault(gram: Array, free: Sequence[str], parameters: ParameterSet) -> list[str]:
    """Find a parameter of a formula that is not identified, and then those that can undo it."""
    length = np.sqrt(np.diag(gram))
    inner = [k for k, x in enumerate(free) if _is_inner(x, parameters)]
    if idle := [free[k] for k in inner if not length[k]]:
        return idle[:1]
    length = np.where(length > 0, length, 1.0)
    sizes, directions = np.linalg.eigh(gram / np.outer(length, length))
    # The projection on the directions that change nothing.
    ridges = directions[:, sizes < SINGULAR] @ directions[:, sizes < SINGULAR].T
    for k in (k for k in inner if ridges[k, k] > 1e-6):
        others = np.flatnonzero(np.abs(ridges[k]) > 1e-3 * ridges[k, k]).tolist()
        return [free[k], *(free[j] for j in others if j != k)]
    return []
