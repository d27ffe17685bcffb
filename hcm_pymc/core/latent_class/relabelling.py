"""Undo label switching: put the latent classes of a point or of draws in one order.

Classes with the same protocol can swap names, and the levels of a criterion can run backwards if
they have one protocol, with no change in the likelihood. Fixed values, ties, bounds and priors that
tell the classes apart prevent that. No bound enforces an order, since a search can stall on one.
Results are relabelled afterwards.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.reach import components
from hcm_pymc.spec.classes import MEMBERSHIP, Classes
from hcm_pymc.spec.membership import LogitMembership, Membership, OrdinalCriteria, ProbitMembership


class _Move(NamedTuple):
    """A relabelling, under which the parameters become ``signs * parameters[source]``."""

    source: Ints
    signs: Array


class Relabelling:
    """The symmetries of the classes, as operations on (..., parameters) arrays.

    `labels` is `Sharing.labels`, and `criteria` are the models of membership.

    Attributes
    ----------
    groups : list of lists of int
        The numbers of the classes that can swap with each other, in groups of two or more.
    """

    def __init__(
        self,
        membership: Membership,
        classes: Classes,
        labels: Sequence[Mapping[str, str | None]],
        criteria: Sequence[OutcomeModel],
        parameters: ParameterSet,
    ) -> None:
        self._parameters, self._classes = parameters, classes
        self._scales = np.array([p.scale for p in parameters])
        # The (classes, pooled parameters) position of each class's copy; -1 if it has none.
        places = [[parameters.position.get(x or "", -1) for x in own.values()] for own in labels]
        self._places = np.array(places, dtype=int).reshape(len(labels), -1)
        self.groups: list[list[int]] = []
        self._reversals: list[_Move] = []
        self._is_ordinal = isinstance(membership, OrdinalCriteria)
        if criteria and isinstance(membership, LogitMembership):
            self._find_groups(membership, criteria[0])
        elif classes.cells:
            moves = (
                self._reversal(k, x) for k, x in enumerate(criteria) if not x.index.has_offsets
            )
            self._reversals = [move for move in moves if move and self._is_symmetry(move)]

    def _permutation(self, order: Sequence[int] | Ints) -> _Move:
        """Give class c the parameters of class ``order[c]``."""
        source, has = np.arange(len(self._scales)), self._places >= 0
        source[self._places[has]] = self._places[np.asarray(order)][has]
        return _Move(source, np.ones(len(source)))

    def _is_symmetry(self, move: _Move) -> bool:
        """Tell whether a relabelling leaves the fixed values, bounds, priors and ties intact."""
        given = self._parameters
        image = {x: given.labels[k] for x, k in zip(given.labels, move.source, strict=True)}
        sign = dict(zip(given.labels, move.signs, strict=True))
        return (
            all(given.fixed.get(image[x]) == sign[x] * value for x, value in given.fixed.items())
            and given.keeps_bounds(move.signs, move.source)
            and all(given.priors.get(image[x]) == prior for x, prior in given.priors.items())
            and all(sign[x] > 0 or priors.is_symmetric(prior) for x, prior in given.priors.items())
            and all(
                {(image[y], sign[y]) for y in group}
                == {(y, sign[x]) for y in given.group[image[x]]}
                for x, group in given.group.items()
            )
        )

    def _find_groups(self, membership: LogitMembership, criterion: OutcomeModel) -> None:
        """Find the classes that can swap under a logit or probit membership.

        Membership must have one formula with free coefficients, symmetric priors and no offsets.
        With more than two classes, its errors must also be exchangeable.
        """
        parameters, count, rules = self._parameters, len(self._places), self._classes.rules
        is_iid = not isinstance(membership, ProbitMembership) or membership.covariance == "iid"
        is_exchangeable = is_iid and not membership.agent_effects
        terms = list(zip(criterion.coefficients, criterion.index.terms, strict=True))
        # With more than two classes, each has random effects of its own, which move with it.
        effects = [x for x, term in terms if term.effect and term.effect.shares_sd]
        labels = [x for x, term in terms if not (term.effect and term.effect.shares_sd)]
        is_free = all(
            x in parameters.free
            and len(parameters.group[x]) == 1
            and x not in parameters.bounds
            and (x not in parameters.priors or priors.is_symmetric(parameters.priors[x]))
            for x, term in terms
            if not (term.effect and parameters.fixed.get(x) == 0)
        )
        if (
            isinstance(membership.formula, Mapping)
            or criterion.index.has_offsets
            or not is_free
            or not (is_exchangeable or count == 2)
        ):
            return
        self._effects = np.array([parameters.position[x] for x in effects], int).reshape(count, -1)
        places = np.array([parameters.position[x] for x in labels])
        # The constants come first, and then the slopes class by class. `_membership` has their
        # (classes - 1, terms) positions, without the first class, whose utility is 0.
        slopes = places[count - 1 :].reshape(count - 1, -1)
        self._membership = np.column_stack([places[: count - 1], slopes])
        partners: dict[int, list[int]] = {c: [] for c in range(count)}
        for a, b in combinations(partners, 2):
            order = [{a: b, b: a}.get(c, c) for c in partners]
            if rules[a] == rules[b] and self._is_symmetry(self._permutation(order)):
                partners[a].append(b)
                partners[b].append(a)
        self.groups = [sorted(group) for group in components(partners) if len(group) > 1]

    def _reversal(self, number: int, criterion: OutcomeModel) -> _Move | None:
        """Reverse the levels of a criterion; None if that would change a protocol or a rule."""
        dimensions = [x.dimension for x in self._classes.criteria]
        if dimensions.count(dimensions[number]) > 1 or not self._classes.is_complete:
            return None
        d = list(self._classes.terms).index(dimensions[number])
        class_levels = self._classes.cells
        rules = self._classes.rules
        level_count = len(criterion.equation.levels)
        # For each class, the one with the opposite level of this criterion and the same of others.
        order = [
            class_levels.index((*x[:d], level_count - 1 - x[d], *x[d + 1 :])) for x in class_levels
        ]
        if rules != [rules[c] for c in order]:
            return None
        move, position = self._permutation(order), self._parameters.position
        cuts = [position[x] for x in criterion.cut_labels]
        names = [x.spec.label.removeprefix(f"{MEMBERSHIP}_") for x in self._classes.criteria]
        pairs = [f"[{a}, {b}]" for a, b in combinations(names, 2) if names[number] in (a, b)]
        correlations = [f"{MEMBERSHIP}_{x}{y}" for x in ("corr", "random_corr") for y in pairs]
        # The propensity changes sign, and with it the criterion's cuts, slopes and correlations.
        move.source[cuts] = cuts[::-1]
        others = [position[x] for x in correlations + criterion.coefficients if x in position]
        move.signs[cuts + others] = -1
        return move

    def alike_in_form(self) -> Iterator[tuple[int, int, Ints, Ints]]:
        """Yield each two classes with one protocol, and the positions of what they do not share."""
        for a, b in combinations(range(len(self._places)), 2):
            if self._classes.rules[a] == self._classes.rules[b]:
                differs = self._places[a] != self._places[b]
                yield a, b, self._places[a, differs], self._places[b, differs]

    def permuted(self, values: Array, order: Sequence[int] | Ints) -> Array:
        """Give class c the parameters of class ``order[c]``, and rebase membership on class 0."""
        result = values[..., self._permutation(order).source]
        utilities = np.insert(values[..., self._membership], 0, 0.0, axis=-2)[..., order, :]
        result[..., self._membership] = utilities[..., 1:, :] - utilities[..., :1, :]
        result[..., self._effects] = values[..., self._effects[np.asarray(order)]]
        return result

    def ordered(self, point: Array, sizes: Array) -> Array:
        """Put the classes of a point in their conventional order, given their (classes,) shares.

        Among classes that can swap, the larger come first. The levels of an ordinal criterion start
        at the end where the first parameter that differs between them is smaller in size. A binary
        criterion that only has indicators says yes where the first of them has the higher answers.
        """
        order = np.arange(len(sizes))
        for group in self.groups:
            order[group] = np.array(group)[np.argsort(-sizes[group], kind="stable")]
        point = self.permuted(point, order) if self.groups else point
        roles = np.array([p.role for p in self._parameters])
        for source, signs in self._reversals:
            own, strength = self._places[0], np.where(roles == "cut point", -point, point)
            if self._is_ordinal:
                strength = np.where(roles == "log coefficient", point, np.abs(point))
            changed = own[(own >= 0) & (source[own] != own)]
            if not self._is_ordinal:
                is_level = np.isin(roles[changed], ("constant", "cut point"))
                changed = changed[np.argsort(~is_level, kind="stable")]
            if len(changed) and strength[changed[0]] > strength[source[changed[0]]]:
                point = signs * point[source]
        return point

    def aligned(self, draws: Array, point: Array) -> Array:
        """Relabel each draw so that its classes lie nearest to those of a point."""
        from scipy.optimize import linear_sum_assignment  # slow to import

        rows = draws.reshape(-1, len(point)).copy()
        for source, signs in self._reversals:
            reversed_rows = signs * rows[:, source]
            distance, reversed_distance = (
                np.sum(((x - point) / self._scales) ** 2, axis=1) for x in (rows, reversed_rows)
            )
            rows[reversed_distance < distance] = reversed_rows[reversed_distance < distance]
        orders = np.tile(np.arange(len(self._places)), (len(rows), 1))
        for group in self.groups:
            # The (classes of the group, parameters) positions of what they have and do not share.
            own = self._places[group][:, self._places[group[0]] >= 0]
            own = own[:, own[0] != own[1]]
            # (draws, the point's classes, the draw's classes) inner products, to be matched best.
            agreement = (point / self._scales**2)[own] @ rows[:, own].swapaxes(1, 2)
            best = [linear_sum_assignment(x, maximize=True)[1] for x in agreement]
            orders[:, group] = np.array(group)[best]
        for order in np.unique(orders, axis=0) if self.groups else ():
            alike = (orders == order).all(axis=1)
            rows[alike] = self.permuted(rows[alike], order)
        return rows.reshape(draws.shape)
