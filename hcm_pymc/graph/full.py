"""The full likelihood: one normal rectangle a person, given their continuous answers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.errors import DataError, check_option, show
from hcm_pymc.graph.expression import Program, Scalar
from hcm_pymc.graph.outcomes import outcome_model
from hcm_pymc.graph.outcomes.base import ONE
from hcm_pymc.graph.packing import pack
from hcm_pymc.kernels.gaussian import evaluate
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.kernels.threads import run_shared


class FullLikelihood:
    """The log-likelihood of each person, as a function of all parameters in label order."""

    name = "full"

    def __init__(self, design: Design, labels: Sequence[str], mvncd: str = "auto") -> None:
        check_option("mvncd", mvncd, methods.NAMES)
        self.weights, self.mvncd = design.weights, mvncd
        outcomes = [outcome_model(equation) for equation in design.equations.values()]
        position: dict[str, int] = {}

        def quantities(parameters: Sequence[Scalar]) -> list[Scalar]:
            values = dict(zip(labels, parameters, strict=True))
            for outcome in outcomes:
                values |= outcome.derived(values)
            position.update({name: k for k, name in enumerate([*values, ONE])})
            return list(values.values())

        self._quantities = Program(len(labels), quantities)
        self._tables, owner, shapes = pack(design, outcomes, position)
        self._lanes = np.flatnonzero(owner >= 0)
        self._owner = owner[self._lanes]
        self._lane_weights = np.where(owner >= 0, self.weights[owner], 0.0)
        self._dimensions = np.repeat(shapes[:, 1], len(owner) // max(len(shapes), 1))[self._lanes]
        self._span = int(self._dimensions.min(initial=999)), int(self._dimensions.max(initial=1))
        self._seconds = float(methods.seconds_per_problem(mvncd, self._dimensions).sum())
        if (self._dimensions > (most := methods.most_dimensions(mvncd))).any():
            worst = self._dimensions.argmax()
            who = show(design.layout.persons.ids[self._owner[worst]])
            raise DataError(
                f"The answers of person {who} make a normal probability of "
                f"{self._dimensions[worst]} dimensions, and mvncd={show(mvncd)} takes {most} at "
                "most. Check person=, choose another method, or use fewer of that person's tasks."
            )

    def approximated(self) -> tuple[Ints, Ints]:
        """Give the persons whose likelihood is approximate, and the dimensions that make it so."""
        rough = ~methods.is_exact(self.mvncd, self._dimensions) & (self.weights[self._owner] > 0)
        return np.unique(self._owner[rough]), self._dimensions[rough]

    def _evaluate(self, quantities: Array, rows: int, **sampling: Any) -> tuple[Array, Array]:
        """Give each person's weighted log-likelihood, and the kernel's rows of gradient."""
        method = methods.resolve(self.mvncd, *self._span, **sampling)
        arguments = (method.addresses, method.options, self._tables, np.append(quantities, 1.0))
        logp, gradient = np.empty(len(self._lane_weights)), np.zeros((rows, len(quantities) + 1))
        run_shared(evaluate, (*arguments, self._lane_weights, logp, gradient), self._seconds)
        by_person = np.bincount(self._owner, logp[self._lanes], minlength=len(self.weights))
        return by_person * self.weights, gradient[:, :-1]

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
