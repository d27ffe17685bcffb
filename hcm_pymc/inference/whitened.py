"""The posterior in coordinates where it is close to a standard normal, for ADVI and NUTS."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.core.model import Graph
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import align
from hcm_pymc.inference.godambe import RESCALED, Rescaled
from hcm_pymc.inference.unidentified import resting_on_priors
from hcm_pymc.inference.search import find_mode
from hcm_pymc.inference.settings import Settings, generator

VARIABLE = "whitened"
# No direction is stretched beyond this curvature, which is about that of a default prior.
_LEAST_CURVATURE = 0.1
_FAR_OUT, _FARTHEST = 1.5, 2.5
# The roles whose growth narrows (1) or widens (-1) the posterior of a person's latents.
_NARROWS = {"loading": 1, "taste sd": 1, "error sd": -1}


def typical_points(graph: Graph) -> Array:
    """Give the mode of the posterior, and a few points as far out as its draws go."""
    if not graph.parameters.free:
        return graph.read({})[None]
    with threadpool_limits(1, "blas"):
        return Whitened(graph, Settings(generator(0), False, None)).typical


class Whitened:
    """Centres the posterior on its mode, and scales it by the curvature there.

    The first `free` coordinates are for the parameters. Any others are the errors of the latents,
    which are standard normal a priori. The mode is that with the latents integrated out.
    """

    def __init__(self, graph: Graph, settings: Settings) -> None:
        self._posterior = posterior = Posterior(graph, jacobian=True)
        mode, notes = find_mode(posterior, settings)
        self.notes = notes + resting_on_priors(posterior, mode)
        self._density: Posterior | Rescaled = posterior
        if graph.likelihood.is_composite:
            self._density = Rescaled(posterior, mode)
            mode, self.notes = (
                self._density.mode,
                self.notes + (RESCALED,) * (not graph.is_augmented),
            )
        self._centre, self._root = mode.point, mode.root(_LEAST_CURVATURE)
        self.size = self.free = posterior.size
        moves = _FAR_OUT * generator(0).standard_normal((2, self.free)) @ self._root
        moves = np.vstack([0 * moves[0], moves, -moves, self._to_narrowest()])
        self.typical = posterior.around(self._centre, moves)
        self._augmented = None
        if graph.samples_latents:
            self._augmented = graph.augmented_of(graph.design)
            self.size += len(graph.design.weights) * len(self._augmented.names)
        else:
            posterior.suit(self._centre, around=list(self.typical[1:]))
        self.likelihood = posterior.likelihood

    def _to_narrowest(self) -> Array:
        """Move far out to where the answers say most about the latents, which needs most nodes."""
        posterior = self._posterior
        parameters, free = posterior.graph.parameters, posterior.coordinates.free
        signs = np.sign(posterior.parameters(self._centre)[[parameters.position[x] for x in free]])
        toward = signs * [_NARROWS.get(parameters.by_label[x].role, 0) for x in free]
        return np.asarray(_FARTHEST * toward * np.linalg.norm(self._root, axis=1))

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the log-density and its gradient."""
        point = self._centre + self._root @ z[: self.free]
        if (augmented := self._augmented) is None:
            value, gradient = self._density(point)
            return value, gradient @ self._root
        errors, d_errors = z[self.free :], np.zeros(self.size - self.free)

        def loglik(parameters: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                rows = errors.reshape(-1, len(augmented.names))
                value, gradient, own = augmented.with_gradient(parameters, rows)
            d_errors[:] = np.nan_to_num(own.ravel()) - errors
            return value - 0.5 * float(errors @ errors), gradient

        value, gradient = self._posterior.given(loglik, point)
        return value, np.concatenate([gradient @ self._root, d_errors])

    def parameters(self, z: Array) -> Array:
        """Map draws to the parameters, each latent the same way up as at the mode."""
        draws = self._posterior.around(self._centre, z[..., : self.free] @ self._root.T)
        return align(self._posterior.graph, draws, self._posterior.parameters(self._centre))

    def scattered(self, rng: np.random.Generator) -> Array:
        """Draw a start for a chain, twice as spread as the posterior so that R-hat has meaning."""
        z = rng.standard_normal(self.size)
        z[: self.free] *= 2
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
