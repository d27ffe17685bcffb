"""Add new observations to the answers that persons have already given, their history.

The ratio of the likelihoods with and without the new answers is a prediction given the history. A
new task shares the person's latents and random coefficients with the old ones, and has errors of
its own. An item that a person answers only once, such as an indicator, has one error, so there the
new answer takes the place of the old one.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.new_levels import aligned
from hcm_pymc.design.offsets import Offset
from hcm_pymc.design.readers.classes import ClassUnits


def answers_by_person(history: Design, name: str) -> Array:
    """Give each person's answer to an outcome, or NaN unless they have just one observation."""
    equation, persons = history.equations[name], len(history.weights)
    answers = np.full((persons, *equation.answers.shape[1:]), np.nan)
    answers[equation.person] = equation.answers
    answers[np.bincount(equation.person, minlength=persons) != 1] = np.nan
    return answers


def with_observations(
    history: Design, new: Design, replacing: Mapping[str, Flags], per_task: bool
) -> Design:
    """Add an observation of some outcomes to the answers of each person in a history.

    Parameters
    ----------
    history : Design
        The earlier answers. The causes of the latents, and of a person's class, are taken from it.
    new : Design
        The same persons in the same order, each with one observation of each of its outcomes.
    replacing : dict
        Outcome -> the (persons,) flags of those whose new observation takes the place of the only
        one that they have in the history.
    per_task : bool
        Whether each task draws its own latent class. Otherwise a new task has its person's class.
    """
    equations, orders, persons = dict(history.equations), {}, len(history.weights)
    for name, added in new.equations.items():
        old = equations[name]
        equations[name], count = _stacked(old, added), len(old.person)
        if name in replacing:
            is_only = np.bincount(old.person, minlength=persons) == 1
            replaced = np.flatnonzero((replacing[name] & is_only)[old.person])
            equations[name].answers[replaced] = np.nan
            # Errors correlate between observations at the same position. So the new observation,
            # which is number `count + person`, changes places with the old one.
            order, successors = np.arange(count + persons), count + old.person[replaced]
            order[replaced], order[successors] = successors, replaced
            equations[name], orders[name] = equations[name].taken(order), order
    class_units = history.class_units
    if class_units and new.class_units:
        class_units = _with_units(class_units, new.class_units, per_task)
        unit_of = {k: x[orders.get(k, slice(None))] for k, x in class_units.of.items()}
        priorities = {
            name: [x[orders.get(name, slice(None))] for x in by_class]
            for name, by_class in class_units.priorities.items()
        }
        class_units = replace(class_units, of=unit_of, priorities=priorities)
    return replace(history, equations=equations, weights=new.weights, class_units=class_units)


def with_blanks(design: Design, templates: Collection[Equation]) -> Design:
    """Give every person an unanswered observation of more outcomes, with any valid predictors.

    Outcomes whose errors correlate must have the same observations, so an observation that is
    added to one of them needs such a partner in the others.
    """
    each, equations = np.arange(len(design.weights)), dict(design.equations)
    for template in templates:
        copied = template.taken(0 * each)
        equations[template.name] = replace(copied, person=each, answers=copied.answers * np.nan)
    return replace(design, equations=equations)


def _with_units(old: ClassUnits, new: ClassUnits, per_task: bool) -> ClassUnits:
    """Join the class units of a history and of the new observations."""
    if per_task:
        added = {name: x + len(old.person) for name, x in new.of.items()}
        old = replace(
            old,
            person=np.append(old.person, new.person),
            criteria=list(map(_stacked, old.criteria, new.criteria)),
            possible=np.hstack([old.possible, new.possible]),
        )
    else:
        added, old = new.of, replace(old, possible=old.possible & new.possible)
    priorities = {
        name: [np.vstack(x) for x in zip(old.priorities[name], by_class, strict=True)]
        for name, by_class in new.priorities.items()
    }
    unit_of = {name: np.append(old.of[name], x) for name, x in added.items()}
    return replace(old, of=old.of | unit_of, priorities=old.priorities | priorities)


def _stacked_index(first: Index, second: Index) -> Index:
    """Put the rows of one index after those of another, which has the same formulas."""
    first, second = aligned(first, second)
    matrix, count = (
        sparse.vstack([first.matrix, second.matrix], format="csr"),
        first.matrix.shape[0],
    )
    rows = sparse.eye_array(matrix.shape[0], format="csr")
    halves = (first, rows[:, :count]), (second, rows[:, count:])

    def moved(offset: Offset, to: sparse.csr_array) -> Offset:
        return replace(offset, placement=sparse.csr_array(to @ offset.placement))

    exponents = zip(first.exponents, second.exponents, strict=True)
    return replace(
        first,
        matrix=matrix,
        offsets=tuple(moved(x, to) for index, to in halves for x in index.offsets),
        varying=tuple(moved(x, to) for index, to in halves for x in index.varying),
        exponents=tuple(
            x._replace(
                terms=tuple(sorted({*x.terms, *y.terms})), index=_stacked_index(x.index, y.index)
            )
            for x, y in exponents
        ),
    )


def _stacked(first: Equation, second: Equation) -> Equation:
    """Put the observations of one equation after those of another for the same outcome."""
    ranks, width = max(first.answers.ndim, second.answers.ndim) == 2, first.index.width
    answers = [
        # Beside a ranking, a choice is written as a ranking with only a first place.
        np.where(x[:, None] == np.arange(width), 1.0, np.nan) if ranks and x.ndim == 1 else x
        for x in (first.answers, second.answers)
    ]
    return replace(
        first,
        person=np.concatenate([first.person, second.person]),
        answers=np.concatenate(answers),
        available=np.concatenate([first.available, second.available]),
        index=_stacked_index(first.index, second.index),
        tastes=tuple(
            x._replace(mean=x.mean and y.mean and _stacked_index(x.mean, y.mean))
            for x, y in zip(first.tastes, second.tastes, strict=True)
        ),
        scale=first.scale and second.scale and _stacked_index(first.scale, second.scale),
        thresholds=(
            first.thresholds
            and second.thresholds
            and _stacked_index(first.thresholds, second.thresholds)
        ),
    )
