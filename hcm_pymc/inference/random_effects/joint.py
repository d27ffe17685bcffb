"""The joint density of the random effects and all other parameters, with their `Layout`.

A composite likelihood counts each answer many times. As it stands it would claim to know each
effect too well, and take their noise for variation between groups. So it is raised to a power that
gives it the right curvature in the effects on average (Ribatet, Cooley and Davison 2012).
"""

from collections.abc import Callable, Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.random_effects.layout import Layout, find_layout

# The ratio between the power that some effects need and the one in use, from which it matters.
_MOST_MISFIT = 1.3


class JointPosterior(Posterior):
    """A `Posterior` that has random effects. `adapt_to` must be called first, and finds the layout.

    Attributes
    ----------
    power : float
        The power to which the likelihood is raised. It is 1, unless that is composite.
    holds_hyperparameters : bool
        If True, the gradient in the hyperparameters is given as 0, so a search leaves them as they
        are. The joint mode is then proper, and is a cheap first step towards the marginal one.
    latest_roots : tuple of arrays, or None
        The roots and shapes of the latest `Conditional` of a search, from which the next starts.
    """

    def __init__(self, core: ModelCore, use_priors: bool = True, jacobian: bool = False) -> None:
        super().__init__(core, use_priors, jacobian)
        self.power, self.holds_hyperparameters = 1 / core.likelihood.overcount, False
        self.latest_roots: tuple[Array, Array, Array] | None = None
        self._layout: Layout | None = None

    @property
    def layout(self) -> Layout:
        """Where each kind of parameter stands in a point."""
        assert self._layout, "the posterior is not yet adapted to a point"
        return self._layout

    def adapt_to(self, point: Array, effort: str = "fine", around: Sequence[Array] = ()) -> None:
        """Use a likelihood that is accurate near a point. The first call also finds the layout."""
        super().adapt_to(point, effort, around)
        if self._layout is None and self(point)[0] > -np.inf:
            self._layout = find_layout(self, point, self.prior_gradient)

    def adapt_power(self, point: Array) -> list[str]:
        """Set the power of a composite likelihood, from the scores of the effects at a point.

        Gives the variables of effects that would need quite another power.
        """
        if not self.likelihood.is_composite:
            return []
        basis, values = self.jacobian(point)[:, self.layout.effects], self.parameters(point)
        curvature = np.diag(self.likelihood.outer_product(values, basis))
        variance = np.diag(self.likelihood.score_variance(values, basis))
        # An effect counts less where the data say less of it than a standard normal prior.
        weights = 1 / (curvature + self.likelihood.overcount)
        if weights @ variance > 0:
            self.power = min(1.0, float(weights @ curvature / (weights @ variance)))
        labels, misfits = np.array(self.transform.free)[self.layout.effects], []
        for block in self.core.parameters.blocks:
            own = weights * np.isin(labels, block.labels)
            smaller, larger = sorted([own @ curvature, self.power * own @ variance])
            misfits += [block.variable] * bool(larger > _MOST_MISFIT * smaller)
        return misfits

    def _tempered(self, parameters: Array) -> tuple[float, Array]:
        value, gradient = self.likelihood.with_gradient(parameters)
        return self.power * value, self.power * gradient

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the log-density and its gradient; -inf and zeros wherever either is not finite."""
        value, gradient = self.given(self._tempered, point)
        if self.holds_hyperparameters and self._layout:
            gradient[self._layout.hyper] = 0.0
        return value, gradient

    def prior_gradient(self, point: Array) -> Array:
        """Return the gradient of the log-density without the likelihood."""
        return self.given(lambda parameters: (0.0, np.zeros(len(parameters))), point)[1]

    def likelihood_gradient(self, point: Array) -> Array:
        """Return the gradient of the log-likelihood alone, times its power."""
        return self.given(self._tempered, point, with_prior=False)[1]

    def outer_product(self, point: Array) -> Array:
        """Return the (size, size) BHHH estimate of minus the Hessian of the log-likelihood."""
        outer = self.power * super().outer_product(point)
        if self.holds_hyperparameters:
            outer[self.layout.hyper] = outer[:, self.layout.hyper] = 0.0
        return outer


def posterior_of(core: ModelCore, use_priors: bool = True, jacobian: bool = False) -> Posterior:
    """Make a model's `Posterior`, which is a `JointPosterior` if the model has random effects."""
    return (JointPosterior if core.parameters.effects else Posterior)(core, use_priors, jacobian)


def curvature_along(gradient: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """Give minus the Hessian times each column of (size, columns) small `steps`, by differences."""
    base = gradient(point)
    changes = [base - gradient(point + step) for step in steps.T]
    return np.reshape(changes, steps.T.shape).T
