"""What the fitting methods ask of a likelihood."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.errors import DataError, show
from hcm_pymc.kernels.mvncd import methods


class Accuracy(NamedTuple):
    """The approximate log-likelihood less the true one, as estimated, and its standard error."""

    error: float = 0.0
    se: float = 0.0


class Likelihood(ABC):
    """The log-likelihood of each person, as a function of all parameters in label order.

    `owner` and `dimensions` describe its normal probabilities: whose each is, and how large. One
    that `is_whole` goes to the method `mvncd` as it is.
    """

    name: str
    # Whether `suited` changes anything.
    adapts = False
    # Whether it counts answers more than once, and how often on average.
    is_composite, overcount = False, 1.0
    # The variance of a composite score is taken as at least this many times the curvature.
    least_spread = 0.0

    def __init__(
        self, design: Design, mvncd: str, owner: Ints, dimensions: Ints, is_whole: Any = True
    ) -> None:
        self.weights, self.mvncd = design.weights, mvncd
        self._owner, self._dimensions = owner, dimensions
        dimensions = np.where(is_whole, dimensions, 1)
        self._span = int(dimensions.min(initial=999)), int(dimensions.max(initial=1))
        if (dimensions > (most := methods.most_dimensions(mvncd))).any():
            worst = dimensions.argmax()
            raise DataError(
                f"The answers of person {show(design.persons.ids[owner[worst]])} make a "
                f"normal probability of {dimensions[worst]} dimensions, and mvncd={show(mvncd)} "
                f"takes {most} at most. Check person=, choose another method, or use likelihood="
                '"quadrature", which takes one task at a time.'
            )

    def approximated(self) -> tuple[Ints, Ints]:
        """Give the persons whose normal probabilities are approximate, and their dimensions."""
        rough = ~methods.is_exact(self.mvncd, self._dimensions) & (self.weights[self._owner] > 0)
        return np.unique(self._owner[rough]), self._dimensions[rough]

    @property
    def accuracy(self) -> Accuracy:
        """The error of its rule, at the point that it was suited to."""
        return Accuracy()

    def using(self, mvncd: str) -> Self:
        """Copy it, with another method for the normal probabilities."""
        other = copy.copy(self)
        other.mvncd = mvncd
        return other

    def suited(self, point: Array, effort: str = "fine", around: Sequence[Array] = ()) -> Self:
        """Give a copy that is accurate at a point, and nearly so at those `around` it.

        It depends on its arguments alone. The effort "rough" is enough to steer a search, and
        "least" to compare methods for the normal probabilities.
        """
        return self

    def finer(self) -> Self | None:
        """Give a copy with less noise, if it has any that the analyst did not ask for."""
        return None

    def steering_scores(self, parameters: Array) -> Array:
        """Return a row a person, whose outer product is about minus the Hessian."""
        return self.with_scores(parameters)[1]

    def outer_product(self, parameters: Array, basis: Array) -> Array:
        """Return the BHHH estimate of minus the Hessian, along the columns of `basis`."""
        return self._spread(self.steering_scores(parameters) @ basis)

    def score_variance(self, parameters: Array, basis: Array, robust: bool = False) -> Array:
        """Return the variance of the gradient along them. `robust` takes weights as a sample's."""
        scores = self.with_scores(parameters)[1] @ basis
        return np.asarray(scores.T @ scores) if robust else self._spread(scores)

    def _spread(self, scores: Array) -> Array:
        """Sum the outer products of the persons' scores, with the weights as frequencies."""
        return np.asarray(
            scores.T @ (scores / np.where(self.weights > 0, self.weights, 1)[:, None])
        )

    @abstractmethod
    def by_person(self, parameters: Array) -> Array:
        """Return each person's log-likelihood, times their weight."""

    @abstractmethod
    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""

    @abstractmethod
    def with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Return `by_person` and its Jacobian, (persons, parameters). `sampling` is for "qmc"."""
