"""A rule of quadrature, and what its choice may look at."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hcm_pymc.arrays import Array
from hcm_pymc.graph.likelihoods.base import Accuracy
from hcm_pymc.graph.likelihoods.integral import Integral
from hcm_pymc.kernels.quadrature.layout import Nodes

# A rule that takes no longer than this many seconds is refined well past need.
CHEAP = 0.01
# The most nodes of one person, and of all together.
MOST_NODES, MOST_IN_ALL = 2**22, 2**36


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
    """

    integral: Integral
    nodes: Nodes
    offset: Any
    described: str
    accuracy: Accuracy = field(default_factory=Accuracy)

    @property
    def cost(self) -> float:
        """A guess of the seconds that it takes."""
        return self.integral.cost(self.nodes)

    def by_person(self, q: Array, method: Any) -> Array:
        """Give each person's unweighted log-integral, up to a constant of the kind of rule."""
        logs = self.integral.logs(q, self.nodes, method) + self.offset
        return self.integral.combine @ logs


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
