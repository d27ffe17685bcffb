"""The full likelihood: one normal rectangle a person, given their continuous answers."""

from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.graph.likelihoods.base import Likelihood
from hcm_pymc.graph.likelihoods.expansion import Expansion
from hcm_pymc.graph.likelihoods.packing import pack
from hcm_pymc.graph.outcomes.base import ONE
from hcm_pymc.kernels.gaussian import evaluate
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.kernels.threads import run_shared


class FullLikelihood(Likelihood):
    """For normal errors, and indices that are linear in normal latents."""

    name = "full"

    def __init__(self, expansion: Expansion, mvncd: str = "auto") -> None:
        self._quantities, self._one = expansion.program, expansion.position[ONE]
        self._tables, owner, shapes = pack(expansion)
        self._lanes = np.flatnonzero(owner >= 0)
        dimensions = np.repeat(shapes[:, 1], len(owner) // max(len(shapes), 1))[self._lanes]
        super().__init__(expansion.design, mvncd, owner[self._lanes], dimensions)
        self._lane_weights = np.where(owner >= 0, self.weights[owner], 0.0)
        costs = methods.seconds_per_problem(mvncd, dimensions)
        self._largest_problems = float(costs.sum() / costs.max(initial=1e-8))

    def _evaluate(self, quantities: Array, rows: int, **sampling: Any) -> tuple[Array, Array]:
        """Give each person's weighted log-likelihood, and the kernel's rows of gradient."""
        method = methods.resolve(self.mvncd, *self._span, **sampling)
        arguments = (method.addresses, method.options, self._tables, quantities)
        logp, gradient = np.empty(len(self._lane_weights)), np.zeros((rows, len(quantities)))
        seconds = self._largest_problems * methods.seconds_per_problem(self.mvncd, self._span[1])
        run_shared(evaluate, (*arguments, self._lane_weights, logp, gradient), seconds)
        gradient[:, self._one] = 0.0  # infinite limits leave NaN there
        by_person = np.bincount(self._owner, logp[self._lanes], minlength=len(self.weights))
        return by_person * self.weights, gradient

    def by_person(self, parameters: Array) -> Array:
        """Return each person's log-likelihood, times their weight."""
        return self._evaluate(self._quantities(parameters), 0)[0]

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""
        quantities, pullback = self._quantities.with_pullback(parameters)
        by_person, chunks = self._evaluate(quantities, len(self._tables[0]) - 1)
        return float(by_person.sum()), pullback(chunks.sum(axis=0))

    def with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Return `by_person` and its Jacobian, (persons, parameters). `sampling` is for "qmc"."""
        quantities, jacobian = self._quantities.with_jacobian(parameters)
        by_person, lanes = self._evaluate(quantities, len(self._lane_weights), **sampling)
        shape = (len(self.weights), len(lanes))
        gather: Any = sparse.csr_array(
            (np.ones(len(self._lanes)), (self._owner, self._lanes)), shape
        )
        return by_person, gather @ lanes @ jacobian
