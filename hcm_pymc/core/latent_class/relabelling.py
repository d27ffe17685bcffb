"""Classes of one form can swap names, and an ordered criterion can run backwards.

Fixed values, ties and priors that tell the classes apart prevent that. No bound is used: results
are relabelled afterwards.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.reach import components
from hcm_pymc.spec.classes import MEMBERSHIP, Classes
from hcm_pymc.spec.membership import LogitMembership, Membership, OrdinalCriteria


class _Move(NamedTuple):
    """Parameters become ``signs * parameters[source]``."""

    source: Ints
    signs: Array


class Relabelling:
    """The symmetries of the classes. It works on (..., parameters) arrays.

    Attributes
    ----------
    groups : list of lists
        The classes that can swap.
    """

    def __init__(
        self,
        membership: Membership,
        classes: Classes,
        labels: Sequence[Mapping[str, str | None]],
        criteria: Sequence[OutcomeModel],
        parameters: Parameters,
    ) -> None:
        self._parameters, self._classes = parameters, classes
        self._scales = np.array([p.scale for p in parameters])
        # A row a class, with -1 for a parameter that it lacks.
        places = [[parameters.position.get(x or "", -1) for x in own.values()] for own in labels]
        self._places = np.array(places, dtype=int).reshape(len(labels), -1)
        self.groups: list[list[int]] = []
        self._reversals: list[_Move] = []
        if criteria and isinstance(membership, LogitMembership):
            self._find_groups(membership, criteria[0])
        elif isinstance(membership, OrdinalCriteria):
            moves = (self._reversal(d, x) for d, x in enumerate(criteria))
            self._reversals = [move for move in moves if move and self._keeps(move)]

    def _moved(self, order: Sequence[int] | Ints) -> _Move:
        """Give class c the parameters of class ``order[c]``."""
        source, has = np.arange(len(self._scales)), self._places >= 0
        source[self._places[has]] = self._places[np.asarray(order)][has]
        return _Move(source, np.ones(len(source)))

    def _keeps(self, move: _Move) -> bool:
        own = self._parameters
        image = {x: own.labels[k] for x, k in zip(own.labels, move.source, strict=True)}
        sign = dict(zip(own.labels, move.signs, strict=True))
        return (
            all(own.fixed.get(image[x]) == sign[x] * value for x, value in own.fixed.items())
            and all(own.priors.get(image[x]) == prior for x, prior in own.priors.items())
            and all(sign[x] > 0 or priors.is_symmetric(prior) for x, prior in own.priors.items())
            and all(
                {(image[y], sign[y]) for y in group} == {(y, sign[x]) for y in own.group[image[x]]}
                for x, group in own.group.items()
            )
        )

    def _find_groups(self, membership: LogitMembership, criterion: OutcomeModel) -> None:
        own, count, rules = self._parameters, len(self._places), self._classes.rules
        is_even = not membership.agent_effects and criterion.spec.covariance == "iid"
        is_free = all(
            x in own.free
            and len(own.group[x]) == 1
            and (x not in own.priors or priors.is_symmetric(own.priors[x]))
            for x in criterion.coefficients
        )
        if isinstance(membership.formula, Mapping) or not is_free or not (is_even or count == 2):
            return
        places = np.array([own.position[x] for x in criterion.coefficients])
        slopes = places[count - 1 :].reshape(count - 1, -1)
        self._membership = np.column_stack([places[: count - 1], slopes])
        partners: dict[int, list[int]] = {c: [] for c in range(count)}
        for a, b in combinations(partners, 2):
            order = [{a: b, b: a}.get(c, c) for c in partners]
            if rules[a] == rules[b] and self._keeps(self._moved(order)):
                partners[a].append(b)
                partners[b].append(a)
        self.groups = [sorted(group) for group in components(partners) if len(group) > 1]

    def _reversal(self, d: int, criterion: OutcomeModel) -> _Move | None:
        cells, rules, top = self._classes.cells, self._classes.rules, len(criterion.equation.levels)
        order = [cells.index((*x[:d], top - 1 - x[d], *x[d + 1 :])) for x in cells]
        if rules != [rules[c] for c in order]:
            return None
        move, position = self._moved(order), self._parameters.position
        cuts = [position[f"{criterion.name}_cut[{k}]"] for k in range(1, top)]
        pairs = combinations((str(x.dimension) for x in self._classes.criteria), 2)
        name = str(self._classes.criteria[d].dimension)
        odd = [f"{MEMBERSHIP}_corr[{a}, {b}]" for a, b in pairs if name in (a, b)]
        move.source[cuts] = cuts[::-1]
        move.signs[cuts + [position[x] for x in odd + criterion.coefficients if x in position]] = -1
        return move

    def alike_in_form(self) -> Iterator[tuple[int, int, Ints, Ints]]:
        """Give each pair of classes with one protocol, and the places of their own parameters."""
        for a, b in combinations(range(len(self._places)), 2):
            if self._classes.rules[a] == self._classes.rules[b]:
                differs = self._places[a] != self._places[b]
                yield a, b, self._places[a, differs], self._places[b, differs]

    def permuted(self, values: Array, order: Sequence[int] | Ints) -> Array:
        """Give class c the place of class ``order[c]``, and rebase membership."""
        result = values[..., self._moved(order).source]
        utilities = np.insert(values[..., self._membership], 0, 0.0, axis=-2)[..., order, :]
        result[..., self._membership] = utilities[..., 1:, :] - utilities[..., :1, :]
        return result

    def ordered(self, point: Array, sizes: Array) -> Array:
        """Put the larger classes first, and the levels of a criterion from the least sensitive."""
        order = np.arange(len(sizes))
        for group in self.groups:
            order[group] = np.array(group)[np.argsort(-sizes[group], kind="stable")]
        point = self.permuted(point, order) if self.groups else point
        logged = np.array([p.role == "log coefficient" for p in self._parameters])
        for source, signs in self._reversals:
            own, strength = self._places[0], np.where(logged, point, np.abs(point))
            changed = own[(own >= 0) & (source[own] != own)]
            if len(changed) and strength[changed[0]] > strength[source[changed[0]]]:
                point = signs * point[source]
        return point

    def aligned(self, draws: Array, point: Array) -> Array:
        """Relabel each draw so that its classes lie nearest to those of a point."""
        flat = draws.reshape(-1, len(point)).copy()
        for source, signs in self._reversals:
            turned = signs * flat[:, source]
            far, near = (np.sum(((x - point) / self._scales) ** 2, axis=1) for x in (flat, turned))
            flat[near < far] = turned[near < far]
        orders = np.tile(np.arange(len(self._places)), (len(flat), 1))
        for group in self.groups:
            own = self._places[group][:, self._places[group[0]] >= 0]
            own = own[:, own[0] != own[1]]
            agreement = (point / self._scales**2)[own] @ flat[:, own].swapaxes(1, 2)
            best = [linear_sum_assignment(x, maximize=True)[1] for x in agreement]
            orders[:, group] = np.array(group)[best]
        for order in np.unique(orders, axis=0) if self.groups else ():
            alike = (orders == order).all(axis=1)
            flat[alike] = self.permuted(flat[alike], order)
        return flat.reshape(draws.shape)
