"""Refuse coefficients that the data cannot tell apart. A prior would hide them."""

from itertools import combinations

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import INTERCEPT
from hcm_pymc.errors import IdentificationError, listing, show
from hcm_pymc.core.parameters.coefficients import coefficient_labels
from hcm_pymc.core.identification.margins import margins
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.generalized_ordinal import GeneralizedOrdinalModel
from hcm_pymc.core.outcomes.probit import ProbitChoiceModel
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.outcomes import Count

# Columns of unit length count as dependent when a combination of them is shorter than 1e-6.
_SINGULAR = 1e-12
_FARTHEST = 20.0  # sds


def stand_ins() -> np.random.Generator:
    """Give random values for latents, from a seed that no simulated column will have had."""
    return np.random.default_rng(0x9E3779B97F4A7C15)


def check_measured(spec: ModelSpec, design: Design) -> None:
    """Refuse a latent that no indicator measures."""
    indices = [
        design.equations[outcome.label].index
        for outcome in (*spec.indicators, *spec.outcomes * spec.is_joint)
    ]
    if unmeasured := [x for x in spec.latents if not any(x in index.latents for index in indices)]:
        raise IdentificationError(
            f"No indicator measures the latent {listing(unmeasured)}. Name it in the formula of "
            f'some, as in hcm.Ordinal(["q1", "q2", "q3"], "{unmeasured[0]}"), or take it out.'
        )


def check_agent_effects(outcome: OutcomeModel, parameters: Parameters) -> None:
    """Refuse agent effects that only a panel could tell from the outcome's own error."""
    equation, width = outcome.equation, outcome.index.width
    if equation.is_panel or isinstance(equation.spec, Count):
        return
    effects = [x for x in equation.tastes if x.term.partition("@")[0] == INTERCEPT]
    labels = [outcome.tastes.sd[x.term] for x in effects]
    labels += [outcome.tastes.correlation(*pair) for pair in combinations(effects, 2)]
    free = [label for label in labels if label in parameters.free]
    # The differences of the errors have this many covariances, less one for the scale.
    if len(free) > (most := max(width * (width - 1) // 2 - 1, 0)):
        raise IdentificationError(
            f"Nobody has more than one answer to {show(outcome.name)}, so the data cannot tell "
            f"the agent effects {listing(free)} from its own error: they identify {most} of them "
            "at most. If people have several rows, pass person=. Otherwise take them out of "
            "random=."
        )


def check_covariance(outcome: OutcomeModel, parameters: Parameters) -> None:
    """Refuse a covariance of probit errors that the data cannot tell from the utilities' scale."""
    if not isinstance(outcome, ProbitChoiceModel):
        return
    free = [x for x in outcome.errors.independent() if x in parameters.free]
    equation, width = outcome.equation, outcome.index.width
    where = f"covariance={show(outcome.errors.kind)} of {show(outcome.name)}"
    if free and equation.available.sum(axis=1).max() == width == 2:
        raise IdentificationError(
            f"{where} cannot be told from the scale of the utilities: two alternatives have one "
            'difference, whose variance is that scale. Use covariance="iid".'
        )
    effects = [
        outcome.tastes.sd[x.term] for x in equation.tastes if x.term.partition("@")[0] == INTERCEPT
    ]
    effects = [label for label in effects if label in parameters.free]
    if (
        free
        and effects
        and not equation.is_panel
        and len(free + effects) >= width * (width - 1) // 2
    ):
        raise IdentificationError(
            f"Nobody has more than one answer, so {where} cannot be told from the agent effects "
            f"{listing(effects)}. If people have several rows, pass person=. Otherwise keep "
            "one of the two."
        )
    # The lower ranks of a ranking show the covariance directly.
    is_choice = equation.answers.ndim == 1
    if free and is_choice and equation.available.all() and not _has_exclusion(outcome, parameters):
        raise IdentificationError(
            f"{where} cannot be told from the scale of the coefficients: every difference of "
            "utilities has the same terms (Keane 1992). Add an attribute that varies between "
            'alternatives, leave a variable out of one more utility, or use covariance="iid".'
        )


def _has_exclusion(outcome: OutcomeModel, parameters: Parameters) -> bool:
    """Tell whether the coefficients fail to give each difference every term on its own."""
    index, rng = outcome.index, stand_ins()
    tasks, latents = (
        outcome.equation.answered,
        {x: rng.random(len(outcome.equation.person)) for x in index.latents},
    )
    columns = [
        c
        for c, (k, _) in enumerate(index.columns)
        if parameters.fixed.get(outcome.coefficients[k]) != 0
    ]
    factors = np.ones((len(tasks), len(columns)))
    for place, c in enumerate(columns):
        for name in index.columns[c][1]:
            factors[:, place] *= latents[name][tasks]
    differences = (
        outcome.contrast(tasks, j, 0)[:, columns].toarray() * factors for j in range(1, index.width)
    )
    every = np.hstack([x[:, x.any(axis=0)] for x in differences])
    rank = np.linalg.matrix_rank(every / np.linalg.norm(every, axis=0)) if every.size else 0
    free = {outcome.coefficients[index.columns[c][0]] for c in columns} & set(parameters.free)
    return bool(rank * (index.width - 1) > len(free))


def check_scale(outcome: OutcomeModel) -> None:
    """Refuse a predictor of the scale that lies so far from 0 that the coefficients underflow."""
    if (scale := outcome.equation.scale) is None:
        return
    for term, column in zip(scale.terms, scale.matrix.toarray().T, strict=True):
        if np.ptp(column) and np.abs(column).min() > _FARTHEST * column.std():
            raise IdentificationError(
                f"scale= of {show(outcome.name)} has {show(term.name)}, which is never near 0. "
                "The coefficients are those of a task where it is 0, too far from the data to "
                f'estimate. Measure it from a usual value: "I({term.name} - {column.min():g})".'
            )


def check_identified(design: Design, parameters: Parameters) -> None:
    """Check the rank of all equations together, allowing for what is fixed and tied."""
    # Any values that vary over persons can stand in for the latents.
    rng = stand_ins()
    latents = {name: rng.standard_normal(len(design.weights)) for name in design.latents}
    slopes = margins(design, parameters, latents)
    gram = (slopes.T @ slopes).toarray()
    # Constants absorb the mean of a latent, and coefficients that of a scale: both count centred.
    centred = [(coefficient_labels(name, index), index) for name, index in design.latents.items()]
    for x in design.equations.values():
        if x.scale:
            centred.append((coefficient_labels(x.name, x.scale, "scale"), x.scale))
        if x.thresholds:
            gaps = GeneralizedOrdinalModel(x).gaps
            centred += [(gap[1:], x.thresholds.taken(x.answered)) for gap in gaps]
    for labels, index in centred:
        causes = index.matrix.toarray()
        causes -= causes[0]
        causes -= causes.mean(axis=0)
        places = [parameters.position[label] for label in labels]
        follows = parameters.free_to_all()[places].toarray()
        gram += follows.T @ (causes.T @ causes) @ follows

    free, length = np.array(parameters.free), np.sqrt(np.diag(gram))
    roles = [parameters.by_label[label].role for label in free]
    linear = np.isin(
        roles,
        ["coefficient", "constant", "loading", "cause", "log coefficient", "log scale", "log gap"],
    )
    # An outcome with a single answer has no margin at all, and its own warning.
    silent = [x for x in design.equations.values() if x.index.width == 1 and len(x.levels) > 1]
    silent = [x for x in silent if np.count_nonzero(x.counts) == 1]
    linear &= ~np.isin(free, [y for x in silent for y in coefficient_labels(x.name, x.index)])
    if idle := free[linear & (length == 0)].tolist():
        raise IdentificationError(
            f"The data say nothing about {listing(idle)}: the term never varies, or it is the "
            "same for all alternatives of a task. A variable of the person belongs in specific= "
            "(for all alternatives but one). Otherwise take the term out, or fix it with fixed=."
        )
    kept = np.flatnonzero(length)
    dependent = first_dependent(gram[np.ix_(kept, kept)] / np.outer(length[kept], length[kept]))
    if len(dependent):
        raise IdentificationError(
            f"The data cannot tell {listing(free[kept[dependent]].tolist())} apart: one term is a "
            "combination of the others (and of a constant). Identical columns, all dummies of a "
            "factor, or a person's variable in every alternative do that. Take one out, or fix it."
        )


def first_dependent(gram: Array) -> Ints:
    """Find the first column that earlier ones determine, and return all that take part."""
    if len(gram) and np.linalg.eigvalsh(gram)[0] < _SINGULAR:
        for size in range(2, len(gram) + 1):
            values, vectors = np.linalg.eigh(gram[:size, :size])
            if values[0] < _SINGULAR:
                return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-5)
    return np.array([], dtype=int)
