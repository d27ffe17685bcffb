"""Join the answers of normal outcomes into one list of propensities.

A *propensity* is the normal variable behind an answer: an index plus its error. A continuous answer
is the propensity's observed value, an ordinal answer puts it between two cut points, and a probit
choice bounds a difference of utilities for each rival. `gaussian.likelihood` takes the list of all
outcomes, and `factor_layout` those of outcomes whose errors correlate.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Flags, Ints
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.scaled_pairs import covariance_tables
from hcm_pymc.core.likelihoods.terms import Terms, joined
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.representation import Linear, Rows, between_rows, constant
from hcm_pymc.core.structure.correlated_errors import weight_on_latent


class Propensities(NamedTuple):
    """A list of propensities, with a row for each.

    Attributes
    ----------
    person : (rows,) int
    answer : (rows,) int
        A number that the rows of one answer share, such as a task's differences of utilities.
    part : (rows,) int
        A number that rows share if their errors may correlate. Other errors are independent.
    observed : (rows,) bool
        Whether the propensity equals its upper limit. Otherwise it lies between its limits.
    has_latents : (rows,) bool
        Whether any row of its part depends on the latents.
    is_skew : (rows,) bool
        Whether it belongs to no answer, but makes the latents skew-normal: they are normal given
        that this propensity is positive.
    lower, upper : Linear
        The limits of each row.
    terms : Terms
        The index of each row.
    pairs : (entries, 2) int
        The two rows of each entry of `covariance`, in one order only.
    covariance : Linear
        The errors' variances and covariances. Entries of the same pair add up.
    """

    person: Ints
    answer: Ints
    part: Ints
    observed: Flags
    has_latents: Flags
    is_skew: Flags
    lower: Linear
    upper: Linear
    terms: Terms
    pairs: Ints
    covariance: Linear


def _endogenous_terms(expansion: Expansion, outcome: OutcomeModel, rows: Rows) -> Iterator[Terms]:
    """Yield the terms that arise where an outcome's error correlates with the latents' errors.

    Such an error is its regression on the latents' errors, plus an independent rest. A latent's
    error is its own part less its causes, so the regression adds a loading and a constant to the
    index.
    """
    person, position = outcome.equation.person[rows.observation], expansion.position
    for j, name in enumerate(outcome.error_names):
        if name not in expansion.correlated.endogenous:
            continue
        # How error j enters each row's difference of indices: 1, -1 or 0.
        sign = np.broadcast_to(1.0 * (rows.plus == j) - (rows.minus == j), person.shape)
        row = np.flatnonzero(sign)
        for a, latent in enumerate(expansion.design.latents):
            yield Terms(
                row, 0 * row + 1 + a, 0 * row + position[weight_on_latent(name, latent)], sign[row]
            )
            own = expansion.weighted_causes(latent, name, person[row])
            yield own._replace(row=row[own.row], multiplier=-own.multiplier * sign[row[own.row]])


def _of_outcome(
    expansion: Expansion, outcome: OutcomeModel, rows: Rows | None = None
) -> Propensities:
    """List one outcome's propensities. Each of its observations is one answer and one part."""
    rows = rows or outcome.rows(expansion.position)
    endogenous = list(_endogenous_terms(expansion, outcome, rows))
    pairs, own = outcome.covariance(rows, expansion.position)
    count = len(rows.observation)
    return Propensities(
        outcome.equation.person[rows.observation],
        rows.observation,
        rows.observation,
        np.full(count, rows.observed, dtype=bool),
        np.full(count, bool(endogenous or expansion.count_features(outcome))),
        np.full(count, False),
        rows.lower,
        rows.upper,
        joined([expansion.terms(outcome, *rows[:3]), *endogenous]),
        pairs.T,
        own,
    )


def _stacked(lists: Sequence[Propensities]) -> Propensities:
    """Join lists one after another, and renumber their rows, answers and parts to be distinct."""
    moved, rows, answers = [], 0, 0
    for x in lists:
        own = x._replace(answer=x.answer + answers, part=x.part + answers, pairs=x.pairs + rows)
        moved.append(own._replace(terms=x.terms._replace(row=x.terms.row + rows)))
        rows += len(x.person)
        answers += 1 + int(max(x.answer.max(initial=0), x.part.max(initial=0)))
    return joined(moved)


def joint_propensities(expansion: Expansion, group: Sequence[OutcomeModel]) -> Propensities:
    """List the propensities of outcomes whose errors correlate.

    All their rows at one observation form one part, which has the number of that observation.
    """
    rows = [outcome.rows(expansion.position) for outcome in group]
    own = [_of_outcome(expansion, *pair) for pair in zip(group, rows, strict=True)]
    # `first` is the first row of each outcome in the joined list.
    whole, first = _stacked(own), np.cumsum([0, *(len(x.person) for x in own)])
    pairs, covariances = [whole.pairs], [whole.covariance]
    for a, b in combinations_with_replacement(range(len(group)), 2):
        positions, which = covariance_tables(group[a], group[b], expansion.position)
        if positions.max() >= 0:
            where, added = between_rows(rows[a], rows[b], positions, which)
            pairs.append(where.T + first[[a, b]])
            covariances.append(added)
    return whole._replace(
        part=np.concatenate([x.answer for x in own]),
        has_latents=np.full(len(whole.person), whole.has_latents.any()),
        pairs=np.concatenate(pairs),
        covariance=joined(covariances),
    )


def all_propensities(expansion: Expansion) -> Propensities:
    """List the propensities of all outcomes, after those of skew for each person with latents."""
    correlated = expansion.correlated
    lists = [joint_propensities(expansion, group) for group in correlated.groups]
    lists += [_of_outcome(expansion, x) for x in expansion.outcomes if x.name not in correlated]
    persons = np.unique(np.concatenate([x.person[x.has_latents] for x in lists]))
    # A propensity of skew is w . errors plus a standard normal, and lies between 0 and infinity.
    each, yes = np.arange(len(persons)), np.ones(len(persons), dtype=bool)
    lower, upper, ones = (
        constant(np.full(len(persons), x), expansion.position) for x in (0, np.inf, 1)
    )
    rows, pairs = (persons, each, each, ~yes, yes, yes), np.column_stack([each, each])
    skews = [
        Propensities(*rows, lower, upper, x, pairs, ones) for x in expansion.skew_terms(persons)
    ]
    return _stacked([*skews, *lists])
