"""The answers of normal outcomes as one list of propensities, each seen or between limits."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Flags, Ints
from hcm_pymc.core.structure.correlated_errors import covariance, lean
from hcm_pymc.core.likelihoods.expansion import Expansion, Terms, joined
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.representation import Linear, Rows, between_rows, constant


class System(NamedTuple):
    """A row for each propensity.

    Attributes
    ----------
    person, answer : (rows,) int
        The rows of one answer are a task's differences of utilities.
    part : (rows,) int
        Errors are independent between parts.
    seen, linked, tilt : (rows,) bool
        Whether it equals its upper limit; whether its part has latents; and whether it stands for
        skew, as a normal that is known to be positive.
    pairs : (entries, 2) int
        The rows of each entry of `covariance`, in one triangle. Entries of one pair add up.
    """

    person: Ints
    answer: Ints
    part: Ints
    seen: Flags
    linked: Flags
    tilt: Flags
    lower: Linear
    upper: Linear
    terms: Terms
    pairs: Ints
    covariance: Linear


def _leaning(expansion: Expansion, outcome: OutcomeModel, rows: Rows) -> Iterator[Terms]:
    """Give the terms of the rows' errors in the latents' errors: own parts less their causes."""
    person, position = outcome.equation.person[rows.observation], expansion.position
    for j, name in enumerate(outcome.error_names):
        if name not in expansion.correlated.endogenous:
            continue
        sign = np.broadcast_to(1.0 * (rows.plus == j) - (rows.minus == j), person.shape)
        row = np.flatnonzero(sign)
        for a, (latent, causes) in enumerate(expansion.design.latents.items()):
            yield Terms(row, 0 * row + 1 + a, 0 * row + position[lean(name, latent)], sign[row])
            places = np.array(
                [position[lean(name, x)] for x in expansion.structure.labels[latent]], int
            )
            own = causes.matrix[person[row]].tocoo()
            yield Terms(row[own.row], 0 * own.row, places[own.col], -own.data * sign[row[own.row]])


def _of_outcome(expansion: Expansion, outcome: OutcomeModel, rows: Rows | None = None) -> System:
    rows = rows or outcome.rows(expansion.position)
    leaning = list(_leaning(expansion, outcome, rows))
    pairs, own = outcome.covariance(rows, expansion.position)
    count = len(rows.observation)
    return System(
        outcome.equation.person[rows.observation],
        rows.observation,
        rows.observation,
        np.full(count, rows.seen),
        np.full(count, bool(leaning or expansion.coordinates_of(outcome))),
        np.full(count, False),
        rows.lower,
        rows.upper,
        joined([expansion.terms(outcome, outcome.contrast(*rows[:3])), *leaning]),
        pairs.T,
        own,
    )


def _stacked(systems: Sequence[System]) -> System:
    """Put systems after each other, with their rows, answers and parts numbered through."""
    moved, rows, answers = [], 0, 0
    for x in systems:
        own = x._replace(answer=x.answer + answers, part=x.part + answers, pairs=x.pairs + rows)
        moved.append(own._replace(terms=x.terms._replace(row=x.terms.row + rows)))
        rows += len(x.person)
        answers += 1 + int(max(x.answer.max(initial=0), x.part.max(initial=0)))
    return joined(moved)


def of_group(expansion: Expansion, group: Sequence[OutcomeModel]) -> System:
    """Describe outcomes whose errors correlate: their answers at one observation are one part."""
    rows = [outcome.rows(expansion.position) for outcome in group]
    own = [_of_outcome(expansion, *pair) for pair in zip(group, rows, strict=True)]
    whole, first = _stacked(own), np.cumsum([0, *(len(x.person) for x in own)])
    pairs, covariances = [whole.pairs], [whole.covariance]
    for a, b in combinations_with_replacement(range(len(group)), 2):
        names = [[covariance(x, y) for y in group[b].error_names] for x in group[a].error_names]
        places = np.array([[[expansion.position.get(x, -1) for x in line] for line in names]])
        if places.max() >= 0:
            where, added = between_rows(rows[a], rows[b], places)
            pairs.append(where.T + first[[a, b]])
            covariances.append(added)
    return whole._replace(
        part=np.concatenate([x.answer for x in own]),
        linked=np.full(len(whole.person), whole.linked.any()),
        pairs=np.concatenate(pairs),
        covariance=joined(covariances),
    )


def of_all(expansion: Expansion) -> System:
    """Describe all outcomes, and the skew of each person who has an answer that it reaches."""
    correlated = expansion.correlated
    systems = [of_group(expansion, group) for group in correlated.groups]
    systems += [_of_outcome(expansion, x) for x in expansion.outcomes if x.name not in correlated]
    persons = np.unique(np.concatenate([x.person[x.linked] for x in systems]))
    each, yes = np.arange(len(persons)), np.ones(len(persons), dtype=bool)
    lower, upper, ones = (
        constant(np.full(len(persons), x), expansion.position) for x in (0, np.inf, 1)
    )
    rows, pairs = (persons, each, each, ~yes, yes, yes), np.column_stack([each, each])
    tilts = [System(*rows, lower, upper, x, pairs, ones) for x in expansion.tilted(persons)]
    return _stacked([*tilts, *systems])


def places_within(group: Ints, *keys: Ints | Flags) -> Ints:
    """Count the members of each group from 0, in the order of the keys, the first leading."""
    order, counts = np.lexsort((*keys[::-1], group)), np.bincount(group)
    place = np.empty(len(group), dtype=int)
    place[order] = np.arange(len(group)) - (np.cumsum(counts) - counts)[group[order]]
    return place
