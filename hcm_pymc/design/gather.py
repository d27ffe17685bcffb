"""Make designs out of parts of others."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.reach import reachable


def rows_of(owner: Ints, persons: Ints, count: int) -> tuple[Ints, Ints]:
    """List the rows that each of some persons owns, and which of them each is for."""
    member = sparse.csr_array(
        (np.ones(len(owner)), (owner, np.arange(len(owner)))), (count, len(owner))
    )
    entries = member[persons].tocoo()
    return entries.col.astype(int), entries.row.astype(int)


def _grouping(old: Grouping, rows: Ints) -> Grouping:
    return Grouping(old.noun, np.arange(len(rows)), np.arange(len(rows)), old.ids[rows])


def gathered(design: Design, persons: Ints) -> Design:
    """Take some persons with all their observations. One who is listed twice becomes two."""
    count, equations, taken = len(design.weights), {}, {}
    for name, equation in design.equations.items():
        taken[name] = rows, person = rows_of(equation.person, persons, count)
        units = _grouping(equation.units, rows)
        equations[name] = replace(equation.taken(rows), person=person, units=units)
    if sites := design.sites:
        rows, person = rows_of(sites.person, persons, count)
        # A site is found by its new person and its old number, and they are sorted by both.
        keys = person * len(sites.person) + rows
        own = {name: x for name, x in taken.items() if name in sites.of}
        of = {
            name: np.searchsorted(keys, x[1] * len(sites.person) + sites.of[name][x[0]])
            for name, x in own.items()
        }
        sites = replace(
            sites,
            ids=sites.ids[rows],
            person=person,
            criteria=[replace(x.taken(rows), person=person) for x in sites.criteria],
            of=of,
            priorities={
                k: [y[own[k][0]] for y in x] for k, x in sites.priorities.items() if k in own
            },
            possible=sites.possible[:, rows],
        )
    latents = {name: index.taken(persons) for name, index in design.latents.items()}
    people = _grouping(design.persons, persons)
    return Design(people, {}, latents, equations, design.weights[persons], sites)


def apart(design: Design, equation: Equation, answers: Array) -> Design:
    """Make every observation of one outcome its own person, with the given answer."""
    count, sites = len(equation.person), design.sites and design.sites.apart(equation)
    needed = [y for x in (equation, *(sites.criteria if sites else ())) for y in x.index.latents]
    needed = reachable(needed, {name: x.latents for name, x in design.latents.items()})
    causes = {k: x.taken(equation.person) for k, x in design.latents.items() if k in needed}
    asked = {equation.name: replace(equation, person=np.arange(count), answers=answers)}
    return Design(equation.units, {}, causes, asked, np.ones(count), sites)


def _stacked(first: Equation, second: Equation) -> Equation:
    def both(name: str) -> Any:
        a, b = getattr(first, name), getattr(second, name)
        if isinstance(a, Index):
            return replace(a, matrix=sparse.vstack([a.matrix, b.matrix], format="csr"))
        return a if a is None else np.concatenate([a, b])

    if first.answers.ndim > second.answers.ndim:  # a first place, as a ranking
        ranks = np.where(second.answers[:, None] == np.arange(first.index.width), 1.0, np.nan)
        second = replace(second, answers=ranks)
    fields = ("person", "answers", "available", "index", "scale", "thresholds")
    return replace(first, **{name: both(name) for name in fields})


def extended(history: Design, asked: Design, per_task: bool) -> Design:
    """Add to each person's answers the one observation that they have in a design made `apart`."""
    ((name, new),) = asked.equations.items()
    old, sites, others = history.equations.get(name), history.sites, asked.sites
    equations = history.equations | {name: _stacked(old, new) if old else new}
    if sites and others:
        site = others.of[name] + per_task * len(sites.person)
        if per_task:
            sites = replace(
                sites,
                person=np.append(sites.person, others.person),
                criteria=list(map(_stacked, sites.criteria, others.criteria)),
                possible=np.hstack([sites.possible, others.possible]),
            )
        else:
            sites = replace(sites, possible=sites.possible & others.possible)
        priorities = dict(sites.priorities)
        if name in others.priorities:
            each = zip(*[priorities[name]] * bool(old), others.priorities[name], strict=True)
            priorities[name] = [np.vstack(x) for x in each]
        of = sites.of | {name: np.append(sites.of[name], site) if old else site}
        sites = replace(sites, of=of, priorities=priorities)
    return replace(history, equations=equations, weights=asked.weights, sites=sites)
