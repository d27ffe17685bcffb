"""The columns that new data add to a design matrix, for levels of a group that were not fitted.

The effect of such a new level is no parameter, and `hcm_pymc.core.new_effects` integrates it out.
Its term has `Effect.is_new`. So two designs of one model can differ in their terms.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.terms import Effect, Term


class OwnedIndex(NamedTuple):
    """An index, with the `name` of its latent or outcome and the `person` of each observation."""

    name: str
    of: Index
    person: Ints


def indices_of(design: Design) -> Iterator[OwnedIndex]:
    """Yield the indices that can have groups: of the latents, the outcomes and membership."""
    everyone = np.arange(len(design.weights))
    yield from (OwnedIndex(name, index, everyone) for name, index in design.latents.items())
    criteria = design.class_units.criteria if design.class_units else ()
    yield from (
        OwnedIndex(x.name, x.index, x.person) for x in (*design.equations.values(), *criteria)
    )


def with_indices(design: Design, function: Callable[[OwnedIndex], Index]) -> Design:
    """Replace each of `indices_of` a design by a function of it."""

    def changed(equation: Equation) -> Equation:
        own = OwnedIndex(equation.name, equation.index, equation.person)
        return replace(equation, index=function(own))

    everyone, units = np.arange(len(design.weights)), design.class_units
    return replace(
        design,
        latents={k: function(OwnedIndex(k, x, everyone)) for k, x in design.latents.items()},
        equations={name: changed(x) for name, x in design.equations.items()},
        class_units=units and replace(units, criteria=list(map(changed, units.criteria))),
    )


def new_effects_of(index: Index) -> dict[int, Effect]:
    """Give the effects of new levels, by the positions of their terms."""
    return {k: x.effect for k, x in enumerate(index.terms) if x.effect and x.effect.is_new}


def _where_used(index: Index) -> sparse.csr_array:
    """Give a matrix with an entry wherever a term is not 0, at any values of the parameters."""
    if not index.varying:
        return index.matrix
    rows = [x.placement.tocoo().row for x in index.varying]
    columns = np.repeat([x.term for x in index.varying], list(map(len, rows)))
    entries = np.ones(len(columns)), (np.concatenate(rows), columns)
    return sparse.csr_array(abs(index.matrix) + sparse.csr_array(entries, index.matrix.shape))


def has_new_levels(design: Design) -> bool:
    """Tell whether any index of a design has a new level."""
    return any(new_effects_of(x.of) for x in indices_of(design))


def aligned(first: Index, second: Index) -> tuple[Index, Index]:
    """Give two indices the same terms: those of the first, and then any others of the second."""
    if first.terms == second.terms:
        return first, second
    terms = {x.name: x for x in (*first.terms, *second.terms)}
    position = {name: k for k, name in enumerate(terms)}

    def widened(index: Index) -> Index:
        places = np.array([position[x.name] for x in index.terms], dtype=int)
        entries, shape = index.matrix.tocoo(), (index.matrix.shape[0], len(terms))
        matrix = sparse.csr_array((entries.data, (entries.row, places[entries.col])), shape)
        return replace(
            index,
            terms=tuple(terms.values()),
            matrix=matrix,
            inputs=(),
            varying=tuple(replace(x, term=int(places[x.term])) for x in index.varying),
            exponents=tuple(
                x._replace(terms=tuple(places[list(x.terms)].tolist())) for x in index.exponents
            ),
        )

    return widened(first), widened(second)


def unanswered_as_new(design: Design, fitted: Design) -> Design:
    """Mark as new each level that no answer in `fitted`, a design with the same terms, tells of.

    In cross-validation those are the levels that lie wholly within the fold that is held out.
    """
    has_answers = np.zeros(len(fitted.weights), dtype=bool)
    for equation in fitted.equations.values():
        has_answers[equation.person[equation.answered]] = True
    known = set()
    for name, index, person in indices_of(fitted):
        outcome = fitted.equations.get(name)
        rows = outcome.answered if outcome else np.flatnonzero(has_answers[person])
        effects = (index.terms[k].effect for k in np.unique(_where_used(index.taken(rows)).indices))
        known |= {(name, x.group, x.level) for x in effects if x}

    def marked(name: str, term: Term) -> Term:
        effect = term.effect
        if not effect or not effect.group or (name, effect.group, effect.level) in known:
            return term
        return replace(term, effect=effect._replace(is_new=True))

    return with_indices(
        design, lambda x: replace(x.of, terms=tuple(marked(x.name, t) for t in x.of.terms))
    )


def numbered_within_persons(own: OwnedIndex) -> dict[tuple[str, str], int]:
    """Give each new level a number, by (group, level), such that no person has one twice.

    A person's likelihood is the same whether or not the others' levels have the same effect as
    theirs. So levels with one number can share a dimension of an integral. Usually all get 0.
    """
    effects = new_effects_of(own.of)
    entries = _where_used(own.of)[:, list(effects)].tocsc()
    persons: dict[tuple[str, str], set[int]] = {}
    for c, effect in enumerate(effects.values()):
        rows = entries.indices[entries.indptr[c] : entries.indptr[c + 1]]
        found = own.person[rows // own.of.width].tolist()
        persons.setdefault((effect.group, effect.level), set()).update(found)
    numbers, taken = {}, dict[str, list[set[int]]]()  # by group, the persons of each number
    for (group, level), members in persons.items():
        each = taken.setdefault(group, [])
        number = next((k for k, x in enumerate(each) if x.isdisjoint(members)), len(each))
        each += [set()] * (number == len(each))
        each[number] |= members
        numbers[group, level] = number
    return numbers


def scattered(own: OwnedIndex, numbers: Mapping[tuple[str, str], int], copy: Ints) -> Index:
    """Put each person in the copy of their new levels that the (persons,) `copy` gives.

    Each copy has its own effects, so that together they can describe a population. Levels that
    have one of the `numbers` share their copies. Those are added as further new levels, with the
    names "0", "1" and so on, and the columns of the old ones become 0.
    """
    index, copies = own.of, int(copy.max()) + 1
    if not (effects := new_effects_of(index)):
        return index
    added: list[Term] = []
    first_added: dict[tuple[object, ...], int] = {}  # of each term without its level, and number
    start, terms = np.full(len(index.terms), -1), list(index.terms)
    for k, effect in effects.items():
        term, number = terms[k], numbers[effect.group, effect.level]
        key = (term.pooled.name, term.alternative, effect.group, number)
        if key not in first_added:
            first_added[key] = len(terms) + len(added)
            levels = range(number * copies, (number + 1) * copies)
            added += [replace(term, effect=effect._replace(level=str(x))) for x in levels]
        # The old column keeps its place, since random coefficients go by their positions.
        start[k] = first_added[key]
        terms[k] = replace(term, effect=effect._replace(level=f"was {effect.level}"))
    entries = index.matrix.tocoo()
    moved = start[entries.col] + copy[own.person[entries.row // index.width]]
    places = entries.row, np.where(start[entries.col] < 0, entries.col, moved)
    matrix = sparse.csr_array((entries.data, places), (entries.shape[0], len(terms) + len(added)))
    copy_of_row = np.repeat(copy[own.person], index.width)
    varying = [x for x in index.varying if x.term not in effects] + [
        replace(x.scaled(1.0 * (copy_of_row == c)), term=int(start[x.term] + c))
        for x in index.varying
        if x.term in effects
        for c in np.unique(copy_of_row[x.placement.tocoo().row])
    ]

    def with_copies(positions: tuple[int, ...]) -> tuple[int, ...]:
        new = {int(start[k]) + c for k in positions if k in effects for c in range(copies)}
        return (*positions, *sorted(new))

    return replace(
        index,
        terms=(*terms, *added),
        matrix=matrix,
        inputs=(),
        varying=tuple(varying),
        exponents=tuple(x._replace(terms=with_copies(x.terms)) for x in index.exponents),
    )
