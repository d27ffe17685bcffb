"""The likelihoods of jointly normal answers: one rectangle a person, or one a pair of answers.

Both are given the continuous answers. Skew is one more propensity, known to be positive.
"""

import math
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.gaussian import batching as seating
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.gaussian.packing import pack
from hcm_pymc.core.likelihoods.propensities import System, of_all
from hcm_pymc.core.outcomes.continuous import ScoreModel
from hcm_pymc.core.outcomes.probit_count import ProbitCountModel
from hcm_pymc.core.outcomes.representation import ONE
from hcm_pymc.kernels.gaussian.evaluate import compiled, evaluate
from hcm_pymc.kernels.gaussian.layout import GRADIENT, SIGNED, VALUE
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.kernels.threads import run_shared

# A count, and each answer's slopes in the logs of its mean and its dispersion.
Pulled = tuple[ProbitCountModel, Array]


class FullLikelihood(Likelihood):
    """For normal errors, and indices that are linear in normal or skew-normal latents."""

    name = "full"

    def __init__(self, expansion: Expansion, mvncd: str = "auto") -> None:
        self._expansion, system = expansion, of_all(expansion)
        plans = self._plans(system, mvncd) if len(system.person) else []
        owner, dimensions = np.hstack([np.zeros((2, 0), int), *(plan.problems for plan in plans)])
        is_whole = (
            np.concatenate([[], *([not plan.spare] * plan.problems.shape[1] for plan in plans)]) > 0
        )
        super().__init__(expansion.design, mvncd, owner, dimensions, is_whole)
        self._counts = [
            x for x in expansion.outcomes if isinstance(x, ProbitCountModel) and x.own_limits
        ]
        self._solvers = [plan.solver for plan in plans]
        self._tables = pack(expansion, system, plans) if plans else None
        owner = np.concatenate([np.zeros(0, int), *(plan.owner for plan in plans)])
        self._lanes = np.flatnonzero(owner >= 0)
        self._persons, self._lane_weights = (
            owner[self._lanes],
            np.where(owner >= 0, self.weights[owner], 0.0),
        )
        self._doubling = math.log(2) * np.bincount(system.person, system.tilt, len(self.weights))
        self._seconds = float(methods.seconds_per_problem(mvncd, dimensions).sum())

    def _plans(self, system: System, mvncd: str) -> list[seating.Plan]:
        """Make a unit of a person's rows that share the latents, and one of each other part."""
        key = np.where(system.linked, system.person, system.person.max() + 1 + system.part)
        gather = partial(seating.Units, system, key=key, latents=self._expansion.size)
        units = gather(np.arange(len(key)))
        is_long = seating.prefers_panel(units, mvncd)[units.of_row]
        is_long &= not any(isinstance(x, ScoreModel) for x in self._expansion.outcomes)
        kinds = ((seating.panel_plan, is_long), (seating.dense_plan, ~is_long))
        return [plan(gather(np.flatnonzero(rows))) for plan, rows in kinds if rows.any()]

    def using(self, mvncd: str) -> Self:
        """Lay it out anew, for another method."""
        return type(self)(self._expansion, mvncd)

    def _evaluate(
        self, q: Array, mode: int, rows: int, **sampling: Any
    ) -> tuple[Array, Array, list[Pulled]]:
        """Give each person's weighted log-likelihood, and the kernel's rows of gradient.

        The rest of the gradient is through the limits of counts.
        """
        logp, gradient = np.empty(len(self._lane_weights)), np.zeros((rows, len(q)))
        position = self._expansion.position
        limits = [x.limits(q, position) for x in self._counts]
        whole = np.concatenate([q, *(values.ravel() for values, _ in limits)])
        own = np.zeros(len(whole) - len(q))
        if self._tables:
            method = methods.resolve(self.mvncd, *self._span, **sampling)
            solvers = np.array([compiled(x).address for x in self._solvers], dtype=np.intp)
            arguments = (method.addresses, method.options, solvers, self._tables, mode, whole)
            run_shared(
                evaluate, (*arguments, self._lane_weights, logp, gradient, own), self._seconds
            )
        gradient[:, position[ONE]] = 0.0  # infinite limits leave NaN there
        by_person = np.bincount(self._persons, logp[self._lanes], minlength=len(self.weights))
        bars = np.split(own, np.cumsum([x.own_limits for x in self._counts]))
        pulled = [
            (count, np.einsum("as,ask->ak", bar.reshape(-1, 2), slopes))
            for count, bar, (_, slopes) in zip(self._counts, bars, limits, strict=False)
        ]
        return (by_person + self._doubling) * self.weights, gradient, pulled

    def by_person(self, parameters: Array) -> Array:
        """Return each person's log-likelihood, times their weight."""
        return self._evaluate(self._expansion.program(parameters), VALUE, 0)[0]

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""
        quantities, pullback = self._expansion.program.with_pullback(parameters)
        count = len(self._tables.chunk_start) - 1 if self._tables else 0
        by_person, chunks, pulled = self._evaluate(quantities, GRADIENT, count)
        gradient = chunks.sum(axis=0)
        for outcome, slopes in pulled:
            places, terms, which = outcome.limit_terms(self._expansion.position)
            gradient[places] += (terms.T @ slopes)[np.arange(len(which)), which]
        return float(by_person.sum()), pullback(gradient)

    def with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Return `by_person` and its Jacobian, (persons, parameters). `sampling` is for "qmc"."""
        return self._with_scores(parameters, GRADIENT, **sampling)

    def _with_scores(self, parameters: Array, mode: int, **sampling: Any) -> tuple[Array, Array]:
        quantities, jacobian = self._expansion.program.with_jacobian(parameters)
        by_person, lanes, pulled = self._evaluate(
            quantities, mode, len(self._lane_weights), **sampling
        )
        where, shape = (self._persons, self._lanes), (len(self.weights), len(lanes))
        scores: Any = sparse.csr_array((np.ones(len(self._lanes)), where), shape) @ lanes
        for outcome, slopes in pulled:
            places, terms, which = outcome.limit_terms(self._expansion.position)
            person = outcome.equation.person[outcome.equation.answered]
            np.add.at(scores, (person[:, None], places), terms * slopes[:, which])
        return by_person, scores @ jacobian


class PairwiseLikelihood(FullLikelihood):
    """The density of a person's continuous answers, times each pair of their others given those.

    It is the composite likelihood of Bhat, Dubey and Nagel (2015), with each pair's probability
    divided by that of the propensity of skew.
    """

    name = "pairwise"
    is_composite = True

    def _plans(self, system: System, mvncd: str) -> list[seating.Plan]:
        rows = np.flatnonzero(~system.seen & ~system.tilt)
        answers = np.bincount(
            system.person[rows[np.unique(system.answer[rows], return_index=True)[1]]]
        )
        self.overcount = float(np.maximum(answers - 1, 1)[answers > 0].mean()) if len(rows) else 1.0
        units = seating.Units(
            system, np.arange(len(system.person)), system.person, self._expansion.size
        )
        return [seating.pairwise_plan(units)]

    def steering_scores(self, parameters: Array) -> Array:
        """Give each pair an arbitrary sign, which leaves the sum of the pairs' outer products."""
        return self._with_scores(parameters, SIGNED)[1]
