"""The posterior in coordinates where it is close to a standard normal, for ADVI and NUTS."""

from typing import Any

import numpy as np

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.graph.graph import Graph
from hcm_pymc.graph.posterior import Posterior
from hcm_pymc.graph.symmetry import align
from hcm_pymc.inference.mode import find_mode
from hcm_pymc.inference.settings import Settings

VARIABLE = "whitened"
# No direction is stretched beyond this curvature, which is about that of a default prior.
_LEAST_CURVATURE = 0.1


class Whitened:
    """Centres the posterior on its mode, and scales it by the curvature there."""

    def __init__(self, graph: Graph, settings: Settings) -> None:
        self._posterior = Posterior(graph, jacobian=True)
        mode, self.notes = find_mode(self._posterior, settings)
        self._centre, self._root = mode.point, mode.root(_LEAST_CURVATURE)
        self.size = self._posterior.size

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the log-density and its gradient."""
        value, gradient = self._posterior(self._centre + self._root @ z)
        return value, gradient @ self._root

    def parameters(self, z: Array) -> Array:
        """Map draws to the parameters, each latent the same way up as at the mode."""
        draws = self._posterior.around(self._centre, z @ self._root.T)
        return align(self._posterior.graph, draws, self._posterior.parameters(self._centre))

    def scattered(self, rng: np.random.Generator) -> Array:
        """Draw a start for a chain, twice as spread as the posterior so that R-hat has meaning."""
        z = 2 * rng.standard_normal(self.size)
        while self(z)[0] == -np.inf:
            z /= 2
        return z

    def _as_vector(self, data: Any, z: Array) -> tuple[Array, Array]:
        value, gradient = self(z)
        return np.array([value]), gradient[None]

    def pymc_model(self) -> Any:
        """Give the same density as a PyMC model of one vector."""
        compat.arviz()
        import pymc as pm

        from hcm_pymc.ops.vector import CallbackOp

        op: Any = CallbackOp(self._as_vector, 1)
        with pm.Model(model=None) as model:
            pm.Potential("density", op(0.0, pm.Flat(VARIABLE, shape=self.size))[0][0])
        return model
