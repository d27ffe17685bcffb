"""The full or pairwise likelihood when some answers do not fit its kernel.

A probit ranking with ties may make no single rectangle. Its probability is then a sum over the
*orders* that break the ties, each of which is a rectangle. `set_apart` lists such answers, and the
censored ones that the pairwise likelihood treats in the same way.

A *component* is the log-probability of some of a person's answers: of all of them, or of one pair
with the continuous ones. Each order of each component that has such an answer becomes one person in
a second design. The full likelihood of that design gives the orders' probabilities, which are
summed for each component. The ordinary likelihood takes all remaining answers.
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
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.design import Design
from hcm_pymc.errors import DataError, listing, show

_MOST_ORDERS = 720

Answer = tuple[str, int]  # an outcome, and one of its observations


class _Component(NamedTuple):
    """The joint probability of some of a person's answers, which enters raised to a `power`."""

    person: int
    power: float
    answers: list[Answer]


def set_apart(outcomes: Sequence[OutcomeModel], is_pairwise: bool) -> set[Answer]:
    """List the answers that the plain full or pairwise likelihood cannot take.

    Those are the open ties, and under "pairwise" every answer to a censored outcome. The pairwise
    kernel conditions on what is observed exactly and pairs the rest. If the value of an answer
    decided which of the two happened to it, the composite score would not have mean zero. So such
    an answer is always one of a pair, and each of its pairs is a component of its own.
    """
    return {
        (x.name, int(k))
        for x in outcomes
        for k in (x.equation.answered if is_pairwise and x.reveals == "either" else x.open_ties)
    }


def _components(
    outcomes: Sequence[OutcomeModel], apart: set[Answer], is_pairwise: bool, are_dependent: bool
) -> Iterator[_Component]:
    """Yield the components of the likelihood that involve an answer that is set `apart`."""
    by_name = {x.name: x for x in outcomes}
    persons = {int(by_name[name].equation.person[k]) for name, k in apart}
    own: dict[int, list[Answer]] = defaultdict(list)
    for x in outcomes:
        answered = x.equation.answered
        for k in answered[np.isin(x.equation.person[answered], list(persons))]:
            own[int(x.equation.person[k])].append((x.name, int(k)))
    for person, answers in sorted(own.items()):
        observed = [x for x in answers if by_name[x[0]].reveals == "value"]
        others = [x for x in answers if x not in observed]
        if is_pairwise:
            pairs = [x for x in combinations(others, min(2, len(others))) if apart.intersection(x)]
            yield from (_Component(person, 1.0, [*observed, *pair]) for pair in pairs)
            # Each pair is conditional on the observed values, so divide by their density.
            yield from [_Component(person, -len(pairs), observed)] * bool(observed)
        elif are_dependent:
            yield _Component(person, 1.0, answers)
        else:
            yield from (_Component(person, 1.0, [x]) for x in others if x in apart)


def _design_of_orders(
    design: Design,
    outcomes: Mapping[str, OutcomeModel],
    apart: set[Answer],
    components: Sequence[_Component],
) -> tuple[Design, Ints, dict[str, Ints]]:
    """Return a design with a person for each order of each component, and the component of each.

    Last come, by outcome, the observations of `design` that those of the new design repeat.
    """
    component_of_order: list[int] = []
    # For each outcome, its rows in the new design: the new person, the old observation, the answer.
    rows: dict[str, list[tuple[int, int, Array]]] = {name: [] for name in outcomes}
    for t, component in enumerate(components):
        own = [x for x in component.answers if x in apart]
        each = (islice(outcomes[name].settled(k), _MOST_ORDERS + 1) for name, k in own)
        if len(orders := list(islice(product(*each), _MOST_ORDERS + 1))) > _MOST_ORDERS:
            raise DataError(
                f"The ties of person {show(design.persons.ids[component.person])} in "
                f"{listing(dict(own))} have over {_MOST_ORDERS} orders to sum. Leave a large tie "
                'and all below it unranked (NaN), or use kernel="logit".'
            )
        # Outcomes whose errors correlate must keep the same observations, so all get them all.
        observations_used = sorted({k for _, k in component.answers})
        for order, (name, outcome) in product(orders, outcomes.items()):
            if name == next(iter(outcomes)):
                component_of_order.append(t)
            given, equation = dict(zip(own, order, strict=True)), outcome.equation
            for k in (
                k
                for k in observations_used
                if k < len(equation.person) and equation.person[k] == component.person
            ):
                answer = equation.answers[k] * (1.0 if (name, k) in component.answers else np.nan)
                rows[name].append((len(component_of_order) - 1, k, given.get((name, k), answer)))
    equations, repeated = {}, {}
    for name, own_rows in ((name, x) for name, x in rows.items() if x):
        person, observations, answers = map(np.array, zip(*own_rows, strict=True))
        taken, repeated[name] = design.equations[name].taken(observations), observations
        equations[name] = replace(taken, person=person, answers=answers)
    real_person = np.array([components[t].person for t in component_of_order])
    latents = {name: x.taken(real_person) for name, x in design.latents.items()}
    persons = replace(design.persons, ids=design.persons.ids[real_person])
    weights = np.ones(len(real_person))
    return Design(persons, {}, latents, equations, weights), np.array(component_of_order), repeated


def orders_of(design: Design, outcomes: Sequence[OutcomeModel]) -> tuple[Design, Ints]:
    """Give a design with a person for each way to break a person's ties, and the real persons."""
    apart = set_apart(outcomes, False)
    components = list(_components(outcomes, apart, False, True))
    orders, component, _ = _design_of_orders(
        design, {x.name: x for x in outcomes}, apart, components
    )
    return orders, np.array([x.person for x in components])[component]


class Split(NamedTuple):
    """A design's answers, divided between the ordinary likelihood and the components.

    Attributes
    ----------
    rest : Design
        The design without the answers that the ordinary likelihood must not count.
    orders : Design
        A design with a person for each order of each component.
    observations : dict
        By outcome, the observations of the whole design that those of `orders` repeat.
    component : (orders,) int
        The component of each order, in increasing order.
    person, power : (components,)
        Whose likelihood each component enters, and the power to which it is raised there.
    """

    rest: Design
    orders: Design
    observations: dict[str, Ints]
    component: Ints
    person: Ints
    power: Array


def split(
    design: Design, outcomes: Sequence[OutcomeModel], is_pairwise: bool, are_dependent: bool
) -> Split:
    """Divide a design in which some answers are `set_apart`."""
    apart = set_apart(outcomes, is_pairwise)
    components = list(_components(outcomes, apart, is_pairwise, are_dependent))
    # Under "pairwise" the ordinary likelihood keeps the answers that were paired with one set
    # apart, for their pairs with each other.
    taken = apart if is_pairwise else {x for c in components for x in c.answers}
    rest = {k: replace(x, answers=x.answers.copy()) for k, x in design.equations.items()}
    for outcome, k in taken:
        rest[outcome].answers[k] = np.nan
    by_name = {x.name: x for x in outcomes}
    orders, component, observations = _design_of_orders(design, by_name, apart, components)
    person, power = (np.array(x) for x in list(zip(*components, strict=True))[:2])
    return Split(replace(design, equations=rest), orders, observations, component, person, power)


class TiedLikelihood(Likelihood):
    """The components with answers that are set apart, added to the likelihood of all other answers.

    Parameters
    ----------
    design, outcomes
        The model.
    name : {"full", "pairwise"}
    are_dependent : bool
        Whether a person's answers depend on each other, through latents or correlated errors.
    make : callable
        Returns the "full" or the "pairwise" likelihood of the same model for another design.
    """

    def __init__(
        self,
        design: Design,
        outcomes: Sequence[OutcomeModel],
        name: str,
        are_dependent: bool,
        make: Callable[[Design, str], Likelihood],
    ) -> None:
        rest, orders, _, self._component_of_order, person, powers = split(
            design, outcomes, name == "pairwise", are_dependent
        )
        self._rest, self._orders = make(rest, name), make(orders, "full")
        where, shape = (person, np.arange(len(person))), (len(design.weights), len(person))
        self._to_persons = sparse.csr_array((powers * design.weights[person], where), shape)
        # The orders of a component are consecutive, and this is the first of each.
        self._first_order = np.searchsorted(self._component_of_order, np.arange(len(person)))
        problem_person = np.append(
            self._rest.problem_person, person[self._component_of_order][self._orders.problem_person]
        )
        dimensions = np.append(self._rest.problem_dimension, self._orders.problem_dimension)
        super().__init__(design, self._rest.mvncd, problem_person, dimensions, goes_to_mvncd=False)
        self.name, self.is_composite = name, self._rest.is_composite
        if self.is_composite:
            paired = [x.equation for x in outcomes if x.reveals != "value"]
            answers = np.bincount(np.concatenate([x.person[x.answered] for x in paired]))
            self.overcount = float(np.maximum(answers - 1, 1)[answers > 0].mean())

    def using(self, mvncd: str) -> Self:
        """Return a copy that uses another method for the normal probabilities."""
        other = copy.copy(self)
        other.mvncd = mvncd
        other._rest = self._rest.using(mvncd)
        other._orders = self._orders.using(mvncd)
        return other

    def _components_with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Return each person's weighted sum of components, and its Jacobian."""
        logs, scores = self._orders.with_scores(parameters, **sampling)
        components = np.logaddexp.reduceat(logs, self._first_order)
        # A component's score is the mean of its orders' scores, weighted by their probabilities.
        slopes = np.add.reduceat(
            np.exp(logs - components[self._component_of_order])[:, None] * scores, self._first_order
        )
        return self._to_persons @ components, self._to_persons @ slopes

    def by_person(self, parameters: Array) -> Array:
        """Return each person's log-likelihood, times their weight."""
        components = np.logaddexp.reduceat(self._orders.by_person(parameters), self._first_order)
        return np.asarray(self._rest.by_person(parameters) + self._to_persons @ components)

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""
        value, gradient = self._rest.with_gradient(parameters)
        logs, scores = self._components_with_scores(parameters)
        return value + float(logs.sum()), gradient + scores.sum(axis=0)

    def with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Return `by_person` and its (persons, parameters) Jacobian."""
        rest = self._rest.with_scores(parameters, **sampling)
        own = self._components_with_scores(parameters, **sampling)
        return rest[0] + own[0], rest[1] + own[1]

    def steering_scores(self, parameters: Array) -> Array:
        """Return (persons, parameters) rows whose outer product is about minus the Hessian."""
        return self._rest.steering_scores(parameters) + self._components_with_scores(parameters)[1]
