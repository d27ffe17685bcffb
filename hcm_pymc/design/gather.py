"""Make new designs from parts of others, without reading the data again.

- `select_persons` selects persons, with repeats, as a bootstrap or a simulated population needs.
- `matched_as_persons` makes each observation of one outcome a person of its own, together with the
  observations of other outcomes that go with it. The likelihood of such a person is the probability
  of those answers, which is how predictions are computed. `observations_as_persons` is the case of
  one outcome.

A unit is the person or task that has one latent class; see `hcm_pymc.design.readers.classes`.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.readers.classes import ClassUnits
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.reach import reachable


def rows_of(owner: Ints, persons: Ints, count: int) -> tuple[Ints, Ints]:
    """Find the rows that belong to each of some persons, who may be listed more than once.

    `owner` has the person of each row, out of `count` persons. Returns the rows, and for each the
    position in `persons` that it is for. They are sorted by that position.
    """
    # A (count, rows) matrix that is 1 where the person owns the row.
    member = sparse.csr_array(
        (np.ones(len(owner)), (owner, np.arange(len(owner)))), (count, len(owner))
    )
    entries = member[persons].tocoo()
    return entries.col.astype(int), entries.row.astype(int)


def _grouping(old: Grouping, rows: Ints) -> Grouping:
    """Make a grouping of the groups numbered `rows`, which keeps only their ids."""
    return Grouping(old.noun, np.arange(len(rows)), np.arange(len(rows)), old.ids[rows])


def select_persons(design: Design, persons: Ints) -> Design:
    """Select persons by number, with all their observations. One listed twice becomes two.

    The new design numbers its persons by their positions in `persons`. It is no longer tied to a
    table, so it has no `tasks`, `chain` or `space`.
    """
    count, equations, taken = len(design.weights), {}, {}
    for name, equation in design.equations.items():
        taken[name] = rows, person = rows_of(equation.person, persons, count)
        units = _grouping(equation.units, rows)
        equations[name] = replace(equation.taken(rows), person=person, units=units)
    class_units = design.class_units and _gathered_units(design.class_units, persons, count, taken)
    latents = {name: index.taken(persons) for name, index in design.latents.items()}
    people = _grouping(design.persons, persons)
    return Design(people, {}, latents, equations, design.weights[persons], class_units)


def _gathered_units(
    class_units: ClassUnits, persons: Ints, count: int, taken: Mapping[str, tuple[Ints, Ints]]
) -> ClassUnits:
    """Select the units of some persons. `taken` has `rows_of` each outcome's observations."""
    old_unit, person = rows_of(class_units.person, persons, count)
    # A new unit is a pair of a new person and an old unit. `keys` has each pair as one number, in
    # rising order, so a search for an observation's pair gives the number of its new unit.
    stride = len(class_units.person)
    keys = person * stride + old_unit
    unit_of = {
        name: np.searchsorted(keys, new_person * stride + class_units.of[name][observations])
        for name, (observations, new_person) in taken.items()
        if name in class_units.of
    }
    return replace(
        class_units,
        ids=class_units.ids[old_unit],
        person=person,
        criteria=[replace(x.taken(old_unit), person=person) for x in class_units.criteria],
        of=unit_of,
        priorities={
            name: [priority[taken[name][0]] for priority in by_class]
            for name, by_class in class_units.priorities.items()
            if name in unit_of
        },
        possible=class_units.possible[:, old_unit],
    )


def matched_as_persons(design: Design, main: Equation, matches: Mapping[str, Ints]) -> Design:
    """Make a design in which each observation of the outcome `main` is a person.

    `matches` names the outcomes to keep, and has for each the observation that every new person
    gets. A new person has the causes of the latents and of the class of the person that they came
    from. Latents that these outcomes do not need are left out.
    """
    each = np.arange(len(main.person))
    equations = {
        name: replace(_taken(x, matches[name]), person=each)
        for name, x in design.equations.items()
        if name in matches
    }
    class_units = design.class_units and _matched_units(design.class_units, matches)
    with_criteria = (*equations.values(), *(class_units.criteria if class_units else ()))
    needed = reachable(
        [latent for x in with_criteria for latent in x.latents],
        {name: x.latents for name, x in design.latents.items()},
    )
    causes = {k: x.taken(main.person) for k, x in design.latents.items() if k in needed}
    return Design(main.units, {}, causes, equations, np.ones(len(each)), class_units)


def _taken(equation: Equation, observations: Ints) -> Equation:
    """Select observations, without copying the design matrix if they are all, in their order."""
    is_all = np.array_equal(observations, np.arange(len(equation.person)))
    return equation if is_all else equation.taken(observations)


def _matched_units(class_units: ClassUnits, matches: Mapping[str, Ints]) -> ClassUnits | None:
    """Give the units of `matched_as_persons`, or None if no outcome depends on the class."""
    stride = len(class_units.person)
    # A new unit is a pair of a new person and an old unit, written as one number. Two outcomes
    # share a class only if they shared it before.
    pairs = {
        name: np.arange(len(rows)) * stride + class_units.of[name][rows]
        for name, rows in matches.items()
        if name in class_units.of
    }
    if not pairs:
        return None
    keys = np.unique(np.concatenate(list(pairs.values())))
    person, old_unit = np.divmod(keys, stride)
    return replace(
        class_units,
        ids=class_units.ids[old_unit],
        person=person,
        criteria=[replace(x.taken(old_unit), person=person) for x in class_units.criteria],
        of={name: np.searchsorted(keys, x) for name, x in pairs.items()},
        priorities={
            name: [priority[matches[name]] for priority in by_class]
            for name, by_class in class_units.priorities.items()
            if name in pairs
        },
        possible=class_units.possible[:, old_unit],
    )


def observations_as_persons(design: Design, equation: Equation, answers: Array) -> Design:
    """Make a design in which each observation of one outcome is a person, with a given answer.

    Their likelihood is the probability (or density) of their entry in `answers`, given the
    predictors alone.
    """
    answered = replace(design, equations={equation.name: replace(equation, answers=answers)})
    return matched_as_persons(answered, equation, {equation.name: np.arange(len(answers))})
