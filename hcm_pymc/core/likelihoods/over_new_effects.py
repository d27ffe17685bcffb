"""The likelihood of new data, with the effects of their new levels of groups integrated out.

It is the mean of an ordinary likelihood over the nodes of a rule for those effects (see
`hcm_pymc.core.new_effects`), for each person on their own. It serves predictions and scores. No
model is fitted to it, so it has no derivatives.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, softmax

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.new_effects import USUAL_RULE, NewEffects, rules
from hcm_pymc.design.design import Design

# A rule is fine enough if the next changes the persons' log-likelihoods by less than this on
# average: in one dimension, in two, and in more.
_TOLERANCES = (1e-5, 1e-4, 1e-3)


class OverNewEffects(Likelihood):
    """Averages `given`, the unweighted likelihood of a design at given values of `effects`."""

    adapts = True

    def __init__(self, design: Design, given: Likelihood, effects: NewEffects) -> None:
        none = np.zeros(0, dtype=int)
        super().__init__(design, given.mvncd, none, none)
        self.name, self.given, self._effects, self._rule = given.name, given, effects, USUAL_RULE

    def adapted_to(self, point: Array, effort: str = "fine", around: Sequence[Array] = ()) -> Self:
        """Return a copy with the coarsest rule that is accurate at `point`."""
        other, size = copy.copy(self), self._effects.size
        centre, *sides = self._effects.extended(
            point, np.outer([0, -2, 2], np.ones(size)) / size**0.5
        )
        other.given = self.given.adapted_to(centre, effort, sides)
        logs, other._rule = other._unweighted(point, 0), 0
        for finer in range(1, len(rules(size))):
            last, logs = logs, other._unweighted(point, finer)
            with np.errstate(invalid="ignore"):  # an impossible answer has -inf under any rule
                changes = np.abs(logs - last)
            changes = changes[changes > 1e-12]  # those of the persons in new levels
            if changes.sum() <= len(changes) * _TOLERANCES[min(size, 3) - 1]:
                break
            other._rule = finer
        return other

    def _at_nodes(self, point: Array, rule: int) -> tuple[Array, Array]:
        """Give the extended point of each node, and the (nodes, persons) logs of the summands."""
        normals, weights = rules(self._effects.size)[rule]
        points = self._effects.extended(point, normals)
        return points, np.log(weights)[:, None] + [self.given.by_person(x) for x in points]

    def _unweighted(self, point: Array, rule: int) -> Array:
        return np.asarray(logsumexp(self._at_nodes(point, rule)[1], axis=0))

    def by_person(self, parameters: Array) -> Array:
        """Return each person's log-likelihood, times their weight."""
        return self._unweighted(parameters, self._rule) * self.weights

    def posterior_mean(
        self, point: Array, function: Callable[[Array], Array], person: Ints
    ) -> Array:
        """Average a function of the extended point over the effects, given each person's answers.

        The function gives a (rows, columns) array, and `person` has the person of each row.
        """
        points, logs = self._at_nodes(point, max(self._rule, USUAL_RULE))
        weights = softmax(logs, axis=0)[:, person, None]
        return np.asarray(sum(w * function(x) for w, x in zip(weights, points, strict=True)))

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Refuse, since no model is fitted to data with new levels."""
        raise NotImplementedError("The likelihood of new levels of a group has no gradient.")

    def with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Refuse, since no model is fitted to data with new levels."""
        raise NotImplementedError("The likelihood of new levels of a group has no scores.")
