"""Ordered probit: level k is the answer when cut[k - 1] < index + error < cut[k]."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.graph.blocks import Block, CutPoints, Polynomial, Values
from hcm_pymc.graph.coefficients import coefficients, column_moments, mean_index, negated
from hcm_pymc.graph.outcomes.base import ONE, Linear, OutcomeModel, Rows, constant


class OrdinalModel(OutcomeModel):
    """An ordinal outcome, whose error has variance 1."""

    @property
    def cuts(self) -> list[tuple[str, float]]:
        """Each cut point, as a quantity and a factor."""
        return [(f"{self.name}_cut[{k}]", 1.0) for k in range(1, len(self.equation.levels))]

    def blocks(self, latent_means: Mapping[str, Polynomial]) -> list[Block]:
        """Make the coefficients and the cut points."""
        means, sizes = column_moments(self.index)
        centre = mean_index(self.name, self.index, means, latent_means)
        cuts = CutPoints(f"{self.name}_cut", len(self.cuts), centre)
        return [coefficients(self.name, self.index, sizes), cuts]

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Bound one propensity an answer by the cut points on either side."""
        answered = self.equation.answered
        level = self.equation.answers[answered].astype(int)
        edges = [(ONE, -np.inf), *self.cuts, (ONE, np.inf)]
        places = np.array([position[name] for name, _ in edges])
        factors = np.array([factor for _, factor in edges])
        lower, upper = (Linear(places[k], factors[k]) for k in (level, level + 1))
        pairs = np.tile(np.arange(len(answered)), (2, 1))
        variance = constant(np.ones(len(answered)), position)
        return Rows(answered, self.index.matrix[answered], lower, upper, pairs, variance)

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Count the cut points below each propensity."""
        cuts = [factor * values.get(name, 1.0) for name, factor in self.cuts]
        return np.searchsorted(cuts, index[:, 0] + rng.standard_normal(len(index))).astype(float)

    def _rough(self, loadings: Mapping[str, float]) -> tuple[dict[str, float], Array]:
        """Give the loadings, and the cut points that match the shares of the levels."""
        sd = 1 / np.sqrt(1 - sum(loading**2 for loading in loadings.values()))
        counts = self.equation.counts + 0.5
        cuts = sd * ndtri(np.cumsum(counts)[:-1] / counts.sum())
        return {label: sd * loading for label, loading in loadings.items()}, cuts

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Match the shares of the levels."""
        offsets, cuts = self._rough(loadings)
        labels = [label for label, _ in self.cuts]
        return offsets | dict(zip(labels, np.diff(cuts, prepend=0.0), strict=True))


class BinaryModel(OrdinalModel):
    """Two levels, with a constant in the index and the cut point at 0."""

    @property
    def cuts(self) -> list[tuple[str, float]]:
        """The one cut point."""
        return [(ONE, 0.0)]

    def blocks(self, latent_means: Mapping[str, Polynomial]) -> list[Block]:
        """Make the coefficients."""
        means, sizes = column_moments(self.index)
        centre = negated(mean_index(self.name, self.index, means, latent_means))
        return [coefficients(self.name, self.index, sizes, centres={0: centre})]

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Match the share of yes."""
        offsets, cuts = self._rough(loadings)
        return offsets | {self.coefficients[0]: -cuts[0]}
