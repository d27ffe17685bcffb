"""The log-density that the fitting methods work on, in unconstrained coordinates."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.transforms import Coordinates
from hcm_pymc.core.parameters.autodiff import Program, Scalar
from hcm_pymc.core.model import Graph


class Posterior:
    """The likelihood, times the prior if `use_priors`.

    With `jacobian` it is the density of the coordinates, to be sampled. Without, it is the
    density of the parameters, whose mode does not depend on the coordinates.
    """

    def __init__(self, graph: Graph, use_priors: bool = True, jacobian: bool = False) -> None:
        self.graph, self.use_priors, self.likelihood = graph, use_priors, graph.likelihood
        self.coordinates = Coordinates(graph.parameters, use_priors)
        self.size = len(self.coordinates.free)

        def record(point: Sequence[Scalar]) -> list[Scalar]:
            values, log_prior, log_jacobian = self.coordinates.constrain(point)
            total = log_prior + log_jacobian if jacobian else log_prior
            return [*(values[label] for label in graph.parameters.labels), total]

        self._program = Program(self.size, record)

    def suit(self, point: Array, effort: str = "fine", around: Sequence[Array] = ()) -> None:
        """Use a likelihood that is accurate near a point; see `Likelihood.suited`."""
        if np.isfinite(outputs := self._program(point)).all():
            self.likelihood = self.graph.likelihood.suited(outputs[:-1], effort, around)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the log-density and its gradient; -inf and zeros wherever either is not finite."""
        return self.given(self.likelihood.with_gradient, point)

    def given(
        self, loglik: Callable[[Array], tuple[float, Array]], point: Array
    ) -> tuple[float, Array]:
        """Do the same with another log-likelihood."""
        outputs, pullback = self._program.with_pullback(point)
        if np.isfinite(outputs).all():
            value, gradient = loglik(outputs[:-1])
            gradient = pullback(np.append(gradient, 1.0))
            if np.isfinite(value) and np.isfinite(gradient).all():
                return value + outputs[-1], gradient
        return -np.inf, np.zeros(self.size)

    def parameters(self, point: Array) -> Array:
        """Map coordinates to all the parameters, in label order."""
        return self._program(point)[:-1]

    def around(self, centre: Array, moves: Array) -> Array:
        """Map moves from a point to parameters, shortening any that a fixed value rules out."""
        drawn = []
        for move in moves.reshape(-1, self.size):
            for halvings in range(60):
                outputs = self._program(centre + move / 2**halvings)
                if outputs[-1] > -np.inf:
                    break
            drawn.append(outputs[:-1])
        return np.reshape(drawn, (*moves.shape[:-1], -1))

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives of the parameters in the coordinates."""
        return self._program.with_jacobian(point)[1][:-1]

    def locate(self, values: Mapping[str, float] | Array) -> Array:
        """Give the coordinates of values, moved inside the constraints if they are not."""
        if not isinstance(values, Mapping):
            values = dict(zip(self.graph.parameters.labels, values, strict=True))
        placed = self.coordinates.inside(values, {})
        return np.array(self.coordinates.unconstrain(placed.values), dtype=float)

    def scores(self, point: Array) -> Array:
        """Return the gradient of each person's weighted log-likelihood."""
        outputs, jacobian = self._program.with_jacobian(point)
        return np.asarray(self.likelihood.with_scores(outputs[:-1])[1] @ jacobian[:-1])

    def outer_product(self, point: Array) -> Array:
        """Return the BHHH estimate of minus the Hessian of the log-likelihood."""
        outputs, jacobian = self._program.with_jacobian(point)
        return self.likelihood.outer_product(outputs[:-1], jacobian[:-1])

    def score_variance(self, point: Array, robust: bool = False) -> Array:
        """Return the variance of the gradient of the log-likelihood."""
        outputs, jacobian = self._program.with_jacobian(point)
        return self.likelihood.score_variance(outputs[:-1], jacobian[:-1], robust)
