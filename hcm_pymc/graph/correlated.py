"""Indicators whose errors correlate."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.graph.blocks import Block, Values
from hcm_pymc.graph.correlations import SomeCorrelations
from hcm_pymc.graph.expression import Scalar
from hcm_pymc.graph.outcomes.base import OutcomeModel
from hcm_pymc.graph.triangular import correlation_factor
from hcm_pymc.reach import components


class CorrelatedErrors:
    """The pairs among some outcomes, and the groups that those link.

    Attributes
    ----------
    labels : dict
        The label of each pair of names, which are in the order of the outcomes.
    """

    def __init__(self, outcomes: Sequence[OutcomeModel], pairs: Sequence[Sequence[str]]) -> None:
        self._outcomes, asked = {x.name: x for x in outcomes}, {frozenset(pair) for pair in pairs}
        kept = [pair for pair in combinations(self._outcomes, 2) if frozenset(pair) in asked]
        self.labels = {pair: f"error_corr[{pair[0]}, {pair[1]}]" for pair in kept}
        partners = {
            x: [y for pair in kept if x in pair for y in pair if y != x] for x in self._outcomes
        }
        linked = (group for group in components(partners) if len(group) > 1)
        self.groups = [[x for x in outcomes if x.name in group] for group in linked]

    def __contains__(self, name: str) -> bool:
        return any(outcome.name == name for group in self.groups for outcome in group)

    def block(self) -> Block:
        """Make the parameters."""
        return SomeCorrelations("error_corr", list(self._outcomes), list(self.labels))

    def covariances(self, values: Values) -> dict[str, Scalar]:
        """Give each pair's covariance, under its label followed by " covariance"."""
        sd = {x.name: x.error_sd(values) for group in self.groups for x in group}
        return {f"{x} covariance": values[x] * sd[a] * sd[b] for (a, b), x in self.labels.items()}

    def draw(self, values: Mapping[str, float], rng: np.random.Generator) -> dict[str, Array]:
        """Draw the standardised errors of the outcomes in the groups."""
        names = [outcome.name for group in self.groups for outcome in group]
        if not names:
            return {}
        factor = correlation_factor(
            len(names), lambda j, i: values.get(self.labels.get((names[j], names[i]), ""), 0.0)
        )
        normals = rng.standard_normal((len(names), len(self.groups[0][0].equation.person)))
        return {
            x: np.array(row) @ normals[: len(row)] for x, row in zip(names, factor, strict=True)
        }
