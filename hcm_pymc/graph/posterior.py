"""The log-density that the fitting methods work on, in unconstrained coordinates."""

from collections.abc import Mapping, Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.graph.coordinates import Coordinates
from hcm_pymc.graph.expression import Program, Scalar
from hcm_pymc.graph.graph import Graph


class Posterior:
    """The likelihood, times the prior if `use_priors`.

    With `jacobian` it is the density of the coordinates, to be sampled. Without, it is the
    density of the parameters, whose mode does not depend on the coordinates.
    """

    def __init__(self, graph: Graph, use_priors: bool = True, jacobian: bool = False) -> None:
        self.graph, self.use_priors = graph, use_priors
        self.coordinates = Coordinates(graph.parameters, use_priors)
        self.size = len(self.coordinates.free)

        def record(point: Sequence[Scalar]) -> list[Scalar]:
            values, log_prior, log_jacobian = self.coordinates.constrain(point)
            total = log_prior + log_jacobian if jacobian else log_prior
            return [*(values[label] for label in graph.parameters.labels), total]

        self._program = Program(self.size, record)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the log-density and its gradient; -inf and zeros wherever either is not finite."""
        outputs, pullback = self._program.with_pullback(point)
        if np.isfinite(outputs).all():
            value, gradient = self.graph.likelihood.with_gradient(outputs[:-1])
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

    def outer_product(self, point: Array) -> Array:
        """Return the BHHH estimate of the information: the outer product of the persons' scores."""
        outputs, jacobian = self._program.with_jacobian(point)
        likelihood = self.graph.likelihood
        scores = likelihood.with_scores(outputs[:-1])[1] @ jacobian[:-1]
        weights = np.where(likelihood.weights > 0, likelihood.weights, 1.0)
        return np.asarray(scores.T @ (scores / weights[:, None]))
