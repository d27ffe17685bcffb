"""Probit rankings whose ties make no rectangle, and so are summed over their orders.

A term is the log of the probability of some of a person's answers. Each way to settle its ties is a
person of a second design.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, islice, product
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.errors import DataError, listing, show
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.continuous import ContinuousModel

_MOST_ORDERS = 720

Answer = tuple[str, int]  # an outcome, and one of its observations


class _Term(NamedTuple):
    person: int
    sign: float
    answers: list[Answer]


def _terms(
    outcomes: Sequence[OutcomeModel], tied: set[Answer], is_pairwise: bool, are_linked: bool
) -> Iterator[_Term]:
    by_name = {x.name: x for x in outcomes}
    persons = {int(by_name[name].equation.person[k]) for name, k in tied}
    own: dict[int, list[Answer]] = defaultdict(list)
    for x in outcomes:
        answered = x.equation.answered
        for k in answered[np.isin(x.equation.person[answered], list(persons))]:
            own[int(x.equation.person[k])].append((x.name, int(k)))
    for person, answers in sorted(own.items()):
        seen = [x for x in answers if isinstance(by_name[x[0]], ContinuousModel)]
        others = [x for x in answers if x not in seen]
        if is_pairwise:
            pairs = [x for x in combinations(others, min(2, len(others))) if tied.intersection(x)]
            yield from (_Term(person, 1.0, [*seen, *pair]) for pair in pairs)
            yield from [_Term(person, -len(pairs), seen)] * bool(seen)
        elif are_linked:
            yield _Term(person, 1.0, answers)
        else:
            yield from (_Term(person, 1.0, [x]) for x in others if x in tied)


def _settled(
    design: Design, outcomes: Mapping[str, Any], tied: set[Answer], terms: Sequence[_Term]
) -> tuple[Design, Ints]:
    """Give the design with a person for each order of each term, and the term of each."""
    of_person: list[int] = []
    rows: dict[str, list[tuple[int, int, Any]]] = {name: [] for name in outcomes}
    for t, term in enumerate(terms):
        own = [x for x in term.answers if x in tied]
        each = (islice(outcomes[name].settled(k), _MOST_ORDERS + 1) for name, k in own)
        if len(orders := list(islice(product(*each), _MOST_ORDERS + 1))) > _MOST_ORDERS:
            raise DataError(
                f"The ties of person {show(design.persons.ids[term.person])} in "
                f"{listing(dict(own))} have over {_MOST_ORDERS} orders to sum. Leave a large tie "
                'and all below it unranked (NaN), or use kernel="logit".'
            )
        # Outcomes whose errors correlate must keep the same observations, so all get them all.
        places = sorted({k for _, k in term.answers})
        for order, (name, outcome) in product(orders, outcomes.items()):
            if name == next(iter(outcomes)):
                of_person.append(t)
            given, equation = dict(zip(own, order, strict=True)), outcome.equation
            for k in (
                k for k in places if k < len(equation.person) and equation.person[k] == term.person
            ):
                answer = equation.answers[k] * (1.0 if (name, k) in term.answers else np.nan)
                rows[name].append((len(of_person) - 1, k, given.get((name, k), answer)))
    equations = {}
    for name, own_rows in ((name, x) for name, x in rows.items() if x):
        person, observations, answers = map(np.array, zip(*own_rows, strict=True))
        taken = design.equations[name].taken(observations)
        equations[name] = replace(taken, person=person, answers=answers)
    real = np.array([terms[t].person for t in of_person])
    latents = {name: x.taken(real) for name, x in design.latents.items()}
    persons = replace(design.persons, ids=design.persons.ids[real])
    return Design(persons, {}, latents, equations, np.ones(len(real))), np.array(of_person)


class TiedLikelihood(Likelihood):
    """The terms with ties, added to the likelihood of all other answers.

    `make` gives the "full" or the "pairwise" likelihood of a design. If answers `are_linked`, by
    latents or by their errors, a person's cannot be taken apart.
    """

    def __init__(
        self,
        design: Design,
        outcomes: Sequence[OutcomeModel],
        name: str,
        are_linked: bool,
        make: Callable[[Design, str], Likelihood],
    ) -> None:
        tied = {(x.name, int(k)) for x in outcomes for k in x.open_ties}
        terms = list(_terms(outcomes, tied, name == "pairwise", are_linked))
        taken = tied if name == "pairwise" else {x for term in terms for x in term.answers}
        rest = {k: replace(x, answers=x.answers.copy()) for k, x in design.equations.items()}
        for outcome, k in taken:
            rest[outcome].answers[k] = np.nan
        settled, self._term = _settled(design, {x.name: x for x in outcomes}, tied, terms)
        self._rest, self._orders = (
            make(replace(design, equations=rest), name),
            make(settled, "full"),
        )
        person, signs = (np.array(x) for x in list(zip(*terms, strict=True))[:2])
        where, shape = (person, np.arange(len(terms))), (len(design.weights), len(terms))
        self._of_terms = sparse.csr_array((signs * design.weights[person], where), shape)
        self._first = np.searchsorted(self._term, np.arange(len(terms)))
        owner = np.append(self._rest._owner, person[self._term][self._orders._owner])
        dimensions = np.append(self._rest._dimensions, self._orders._dimensions)
        super().__init__(design, self._rest.mvncd, owner, dimensions, is_whole=False)
        self.name, self.is_composite = name, self._rest.is_composite
        self.overcount = self._rest.overcount

    def using(self, mvncd: str) -> Self:
        """Copy it, with another method for the normal probabilities."""
        other = copy.copy(self)
        other.mvncd, other._rest, other._orders = (
            mvncd,
            self._rest.using(mvncd),
            self._orders.using(mvncd),
        )
        return other

    def _tied(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        logs, scores = self._orders.with_scores(parameters, **sampling)
        terms = np.logaddexp.reduceat(logs, self._first)
        slopes = np.add.reduceat(np.exp(logs - terms[self._term])[:, None] * scores, self._first)
        return self._of_terms @ terms, self._of_terms @ slopes

    def by_person(self, parameters: Array) -> Array:
        """Return each person's log-likelihood, times their weight."""
        terms = np.logaddexp.reduceat(self._orders.by_person(parameters), self._first)
        return np.asarray(self._rest.by_person(parameters) + self._of_terms @ terms)

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""
        (value, gradient), (logs, scores) = (
            self._rest.with_gradient(parameters),
            self._tied(parameters),
        )
        return value + float(logs.sum()), gradient + scores.sum(axis=0)

    def with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Return `by_person` and its Jacobian, (persons, parameters). `sampling` is for "qmc"."""
        rest, tied = (
            self._rest.with_scores(parameters, **sampling),
            self._tied(parameters, **sampling),
        )
        return rest[0] + tied[0], rest[1] + tied[1]

    def steering_scores(self, parameters: Array) -> Array:
        """Return a row a person, whose outer product is about minus the Hessian."""
        return self._rest.steering_scores(parameters) + self._tied(parameters)[1]
