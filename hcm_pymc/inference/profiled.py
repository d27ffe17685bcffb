"""What a profile is made of: the quantity that is held, and the log-density that is maximised.

The log-density is the one whose mode the fit found, with any random effects integrated out. It is
confined to the mode's side of the model's symmetries. Otherwise a skew that is held at the other
sign would only reflect its latent, and a class that is held away from its estimate would change
places with another, both at no loss of likelihood.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import reflections
from hcm_pymc.inference.boundaries.probing import probe
from hcm_pymc.inference.boundaries.ranges import range_limits
from hcm_pymc.inference.boundaries.responses import response_limits
from hcm_pymc.inference.constrained import Smooth
from hcm_pymc.inference.optimizer import Mode
from hcm_pymc.inference.random_effects.joint import JointPosterior
from hcm_pymc.inference.random_effects.marginal import Marginal, MarginalMode
from hcm_pymc.spec.parameters import ends_of

# The first steps take no direction as flatter than this, nor the start as nearer to a bound.
_LEAST_CURVATURE, _OFF_BOUND = 0.01, 2e-4
_FARTHER_INSIDE = 2.5  # in the log of the distance from a boundary


def _no_limits(parameters: Array) -> tuple[float, float]:
    return -np.inf, np.inf


class Quantity(NamedTuple):
    """A function of the parameters in label order, whose profile is wanted.

    Attributes
    ----------
    function : callable
        Gives the value, and its gradient in those parameters.
    limits : callable
        Gives the least and the greatest value that it can take beside those parameters.
    scale : float
        Its typical size, by which nearness to a limit is judged.
    """

    function: Smooth
    limits: Callable[[Array], tuple[float, float]] = _no_limits
    scale: float = 1.0


def quantity_of(posterior: Posterior, label: str) -> Quantity:
    """Describe one parameter, with the limits of the model, of its prior and of ``bounds=``."""
    parameters = posterior.core.parameters
    leader = next((x for x in parameters.group[label] if x in parameters.free), label)
    p, position = parameters.by_label[leader], parameters.position[leader]
    block = next(x for x in parameters.blocks if leader in x.labels)
    unit, is_signless = (
        np.eye(1, len(parameters.labels), position)[0],
        leader in parameters.signless,
    )

    def function(values: Array) -> tuple[float, Array]:
        sign = -1.0 if is_signless and values[position] < 0 else 1.0
        return sign * values[position], sign * unit

    def limits(values: Array) -> tuple[float, float]:
        by_label = parameters.values(values)
        own = block.bounds(block.labels.index(leader), by_label)
        own = parameters.narrowed(leader, posterior.transform.final_bounds(p, own, by_label))
        lower, upper = ends_of(own[:2])
        return max(lower, 0.0) if is_signless else lower, upper

    return Quantity(function, limits, p.scale)


class Surface:
    """The log-density around a mode, in the unconstrained parameters that are not random effects.

    Attributes
    ----------
    positions : (size,) int
        Where those parameters stand in a point of the posterior.
    start : (size,)
        The mode, moved a hair off any bound, where a parameter would have no slope.
    covariance : (size, size)
        The inverse of minus the Hessian at the mode.
    gradients : int
        How often the log-density has been evaluated.
    """

    def __init__(self, posterior: Posterior, mode: Mode) -> None:
        self.posterior, self.mode, self.gradients = posterior, mode, 0
        self.positions, root = np.arange(posterior.size), mode.root(_LEAST_CURVATURE)
        self._response = np.eye(posterior.size)
        if isinstance(posterior, JointPosterior) and isinstance(mode, MarginalMode):
            self.positions, root = posterior.layout.outer, np.eye(posterior.size)
            root[np.ix_(mode.positions, mode.positions)] = mode.outer_root(_LEAST_CURVATURE)
            self._response[:, mode.positions] = mode.response
        # What the mode holds on a boundary has no variance there, but is free along a profile.
        idle = mode.directions[:, np.isinf(mode.curvatures)]
        covariance = root @ root.T + idle @ idle.T + np.diag(1.0 * ~root.any(axis=1))
        self.covariance = covariance[np.ix_(self.positions, self.positions)]
        self._at_mode = posterior.parameters(mode.point)
        at_bound = [*posterior.on_bounds(mode.point)]
        self.start = mode.point + _OFF_BOUND * np.isin(posterior.transform.free, at_bound)
        self.start, self._latest = self.start[self.positions], mode.point
        self._marginal: Marginal | None = None
        scales = np.array([p.scale for p in posterior.core.parameters])
        # For each latent, weights whose sum with the parameters is positive in its own direction.
        self._directions = [
            np.isin(np.arange(len(scales)), x.loadings) * self._at_mode / scales**2
            for x in reflections(posterior.core, use_priors=False)
            if x.is_symmetry
        ]

    def whole(self, x: Array) -> Array:
        """Give the point of the posterior, with any random effects at their latest means."""
        point = self._latest.copy()
        point[self.positions] = x
        return point

    def parameters(self, x: Array) -> Array:
        """Give all the parameters, in label order."""
        return self.posterior.parameters(self.whole(x))

    def of(self, quantity: Quantity) -> Smooth:
        """Write a quantity as a function of the unconstrained parameters."""

        def held(x: Array) -> tuple[float, Array]:
            value, gradient = self.posterior.given(quantity.function, self.whole(x), False)
            return value, gradient[self.positions]

        return held

    @cached_property
    def ways_inside(self) -> list[Array]:
        """For each boundary of the mode, moves to where the log-density has fallen, and beyond.

        On the boundary itself the gradient vanishes, so no search would leave it.
        """
        posterior, mode, moves = self.posterior, self.mode, []
        is_held = mode.is_held.copy()
        is_held[list(mode.at_bound) if isinstance(mode, MarginalMode) else []] = True
        if not is_held.any():
            return []

        def height(point: Array) -> tuple[float, Array]:
            self.begin_search()
            return self(point[self.positions])

        for limit in (
            *response_limits(posterior, mode.point),
            *range_limits(posterior, mode.point),
        ):
            if is_held[list(limit.held)].all():
                found = probe(height, limit, mode.point, mode.value)
                if found and found.reached:
                    for t in found.reached.edge - np.array([0.0, _FARTHER_INSIDE]):
                        moves.append((limit.path(found.point, t) - mode.point)[self.positions])
        return moves

    def _memberships(self, values: Array) -> Array:
        assert isinstance(self.posterior.likelihood, QuadratureLikelihood)
        return self.posterior.likelihood.class_probabilities(values)

    @cached_property
    def _members(self) -> Array:
        """The (units, classes) weighted probabilities of membership at the mode."""
        design = self.posterior.core.design
        assert design.class_units
        return design.weights[design.class_units.person, None] * self._memberships(self._at_mode)

    def keeps_classes(self, x: Array) -> bool:
        """Tell whether no other order of any classes would keep more of the mode's members.

        Their parameters could not tell, since one that runs off to infinity would decide alone.
        """
        from scipy.optimize import linear_sum_assignment  # slow to import

        if not self.posterior.core.spec.classes:
            return True
        kept = self._members.T @ self._memberships(self.parameters(x))
        best = kept[linear_sum_assignment(kept, maximize=True)].sum()
        return bool(best <= np.trace(kept) * (1 + 1e-9))

    def begin_search(self) -> None:
        """Forget the highest point so far, from which the random effects were being fitted."""
        self._marginal = None

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Return the log-density and its gradient, or -inf where a latent is reflected."""
        values = self.parameters(x)
        if not np.isfinite(values).all() or any(x @ values < 0 for x in self._directions):
            return -np.inf, np.zeros(len(x))
        self.gradients += 1
        if not isinstance(self.posterior, JointPosterior):
            return self.posterior(x)
        if self._marginal is None:
            response = self._response[:, self.positions]
            guesses = self._latest + response @ (x - self._latest[self.positions]), self.whole(x)
            first = max(guesses, key=lambda point: self.posterior(point)[0])
            if self.posterior(first)[0] == -np.inf:
                return -np.inf, np.zeros(len(x))
            self._marginal = Marginal(self.posterior, first)
            self._marginal.response = response
        found = self._marginal(x)
        self._latest = self._marginal.best.conditional.point
        return found
