"""A rule of quadrature: an `Integral` together with the nodes on which it is evaluated.

`grid` and `sobol_counts` make a `Rule` in answer to a `Request`, and `QuadratureLikelihood`
evaluates it. Throughout, q is the vector of quantities (see `expansion`).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Accuracy
from hcm_pymc.core.likelihoods.indexing import block_diagonal
from hcm_pymc.core.likelihoods.quadrature.integral import Integral
from hcm_pymc.kernels.mvncd.methods import Method
from hcm_pymc.kernels.quadrature.layout import CENTRE, Nodes

# A rule that takes no longer than this many seconds is refined well past need.
CHEAP_SECONDS = 0.01
# The most nodes of one person, and of all together.
MOST_NODES, MOST_IN_ALL = 2**22, 2**36


class CentreSlopes(NamedTuple):
    """How the centres of Sobol points follow q: they move by ``slopes @ (q - origin)``.

    `slopes` is (integrands * dimensions, quantities). It is sparse if there are row quantities.
    """

    origin: Array
    slopes: Array | sparse.csr_array


@dataclass(frozen=True)
class Rule:
    """An integral and its nodes.

    Attributes
    ----------
    integral : Integral
    nodes : Nodes
    offset : float or (integrands,)
        The log of the constant in the nodes' weights, which the kernel leaves out.
    described : str
        A description for the report, which completes "Quadrature used".
    accuracy : Accuracy
        The rule's error at the point that it was adapted to.
    centre_slopes : CentreSlopes, optional
        How Sobol points follow the posteriors as the parameters change.
    finer : callable, optional
        Makes the rule with four times as many Sobol points, unless the analyst fixed their number.
    """

    integral: Integral
    nodes: Nodes
    offset: Array | float
    described: str
    accuracy: Accuracy = field(default_factory=Accuracy)
    centre_slopes: CentreSlopes | None = None
    finer: "Callable[[], Rule] | None" = None

    def nodes_at(self, q: Array) -> Nodes:
        """Return the nodes, with the centres of Sobol points moved to where they are at q."""
        if self.centre_slopes is None:
            return self.nodes
        placement = self.nodes.placement.copy()
        moves = self.centre_slopes.slopes @ (q - self.centre_slopes.origin)
        placement[:, CENTRE] += moves.reshape(len(placement), -1)
        return self.nodes._replace(placement=placement)

    def _by_person(self, logs: Array) -> Array:
        return self.integral.to_persons @ (logs + self.offset)

    def by_person(self, q: Array, method: Method | None) -> Array:
        """Return the log of each person's integral, unweighted.

        The constants of the latents' density are left to the caller.
        """
        return self._by_person(self.integral.logs(q, self.nodes_at(q), method))

    def with_gradient(self, q: Array, method: Method | None) -> tuple[Array, Array]:
        """Return `by_person`, and the gradient in q of its sum with the persons' weights."""
        logs, gradient, d_centre = self.integral.with_gradient(q, self.nodes_at(q), method)
        if self.centre_slopes:
            gradient += d_centre.ravel() @ self.centre_slopes.slopes
        return self._by_person(logs), gradient

    def with_scores(
        self, q: Array, method: Method | None
    ) -> tuple[Array, Array | sparse.csr_array]:
        """Return `by_person`, and its (persons, quantities) Jacobian."""
        logs, scores, d_centre = self.integral.with_scores(q, self.nodes_at(q), method)
        if self.centre_slopes:
            scores = scores + block_diagonal(d_centre[:, None]) @ self.centre_slopes.slopes
        return self._by_person(logs), self.integral.to_persons @ scores


class Request(NamedTuple):
    """What a rule should be adapted to.

    Attributes
    ----------
    q, around
        The quantities at which it must be accurate, and others at which it should be nearly so.
    effort : str
        "fine", "rough" or "least"; see `Likelihood.adapted_to`.
    method : Method, optional
        The MVNCD method, if any factor needs one.
    weights : (persons,)
    """

    q: Array
    around: list[Array]
    effort: str
    method: Method | None
    weights: Array

    @property
    def relative_weights(self) -> Array:
        """The weights with a mean of 1, since their unit should not change the rule."""
        return self.weights / self.weights.mean()
