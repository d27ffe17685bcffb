"""A rule of quadrature, and what its choice may look at."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Accuracy
from hcm_pymc.core.likelihoods.quadrature.integral import Integral
from hcm_pymc.kernels.quadrature.layout import CENTRE, Nodes

# A rule that takes no longer than this many seconds is refined well past need.
CHEAP = 0.01
# The most nodes of one person, and of all together.
MOST_NODES, MOST_IN_ALL = 2**22, 2**36


class Drift(NamedTuple):
    """The centres of the points move by ``slopes @ (q - origin)``: (units, dimensions)."""

    origin: Array
    slopes: Array


@dataclass(frozen=True)
class Rule:
    """Nodes for an integral.

    Attributes
    ----------
    offset : float or (units,)
        Added to the log of each unit's sum.
    described : str
        Completes "Quadrature used".
    accuracy : Accuracy
        Its error at the point that it was suited to.
    drift : Drift, optional
        How the points follow the posteriors.
    finer : callable, optional
        Makes the rule with four times the points, if it has noise and the analyst left it open.
    """

    integral: Integral
    nodes: Nodes
    offset: Any
    described: str
    accuracy: Accuracy = field(default_factory=Accuracy)
    drift: Drift | None = None
    finer: "Callable[[], Rule] | None" = None

    def nodes_at(self, q: Array) -> Nodes:
        """Give the nodes, where they have drifted to."""
        if self.drift is None:
            return self.nodes
        placing = self.nodes.placing.copy()
        placing[:, CENTRE] += np.tensordot(self.drift.slopes, q - self.drift.origin, 1)
        return self.nodes._replace(placing=placing)

    def _by_person(self, logs: Array) -> Array:
        return self.integral.combine @ (logs + self.offset)

    def by_person(self, q: Array, method: Any) -> Array:
        """Give each person's unweighted log-integral, up to a constant of the kind of rule."""
        return self._by_person(self.integral.logs(q, self.nodes_at(q), method))

    def with_gradient(self, q: Array, method: Any) -> tuple[Array, Array]:
        """Give `by_person`, and the gradient of its weighted sum."""
        logs, gradient, d_centre = self.integral.with_gradient(q, self.nodes_at(q), method)
        if self.drift:
            gradient += np.tensordot(d_centre, self.drift.slopes)
        return self._by_person(logs), gradient

    def with_scores(self, q: Array, method: Any) -> tuple[Array, Any]:
        """Give `by_person`, and its Jacobian."""
        logs, scores, d_centre = self.integral.with_scores(q, self.nodes_at(q), method)
        if self.drift:
            scores = scores + np.einsum("ua,uaq->uq", d_centre, self.drift.slopes)
        return self._by_person(logs), self.integral.combine @ scores


class Request(NamedTuple):
    """The quantities to suit a rule to, those around them, and `Likelihood.suited`'s effort."""

    q: Array
    around: list[Array]
    effort: str
    method: Any
    weights: Array

    @property
    def relative_weights(self) -> Array:
        """The weights with a mean of 1, since their unit should not change the rule."""
        return self.weights / self.weights.mean()
