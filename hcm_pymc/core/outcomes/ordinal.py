"""Ordered probit and logit: level k is the answer when cut[k - 1] < index + error < cut[k]."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.parameters.blocks import Block, CutPoints, Derived, Values
from hcm_pymc.core.parameters.coefficients import column_moments, negated
from hcm_pymc.core.outcomes.index import LOGISTIC_SD, OutcomeModel
from hcm_pymc.core.outcomes.representation import NONE, ONE, Linear, Pieces, Rows, constant, side_by_side
from hcm_pymc.kernels.factors.ordered import ordered_logit, ordered_probit
from hcm_pymc.kernels.truncated import FAR


class OrdinalModel(OutcomeModel):
    """An ordinal outcome, whose error is standard normal or standard logistic."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.is_normal = self.spec.link == "probit"

    @property
    def unit(self) -> float:
        """The sd of the error."""
        return 1.0 if self.is_normal else LOGISTIC_SD

    @property
    def cuts(self) -> list[tuple[str, float]]:
        """Each cut point, as a quantity and a factor."""
        return [(f"{self.name}_cut[{k}]", 1.0) for k in range(1, len(self.equation.levels))]

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients and the cut points."""
        return self._index_and_cuts(latent_means, len(self.cuts))

    def _index_and_cuts(self, latent_means: Mapping[str, Derived], count: int) -> list[Block]:
        means, sizes = column_moments(self.index)
        centre = self._mean_index(means, latent_means)
        cuts = CutPoints(f"{self.name}_cut", count, centre, self.unit)
        return [*self._coefficient_blocks(sizes, {}), cuts]

    def _cut_places(self, position: Mapping[str, int]) -> tuple[Linear, Ints]:
        """Give each distinct set of cut points, and which one each observation has."""
        names, factors = zip(*self.cuts, strict=True)
        sets = Linear(np.array([[position[name] for name in names]]), np.array(factors))
        return sets, np.zeros(len(self.equation.person), dtype=int)

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Bound one propensity an answer by the cut points on either side."""
        answered, (cuts, which) = self.equation.answered, self._cut_places(position)
        level = self.equation.answers[answered].astype(int)
        places = np.pad(cuts.position, [(0, 0), (1, 1)], constant_values=position[ONE])
        factors = np.array([-np.inf, *cuts.factor, np.inf])
        lower, upper = (Linear(places[which[answered], k], factors[k]) for k in (level, level + 1))
        return Rows(answered, 0, NONE, lower, upper)

    def pieces(self, position: Mapping[str, int]) -> list[Pieces]:
        """Give the probability between those cut points."""
        rows, kernel = self.rows(position), ordered_probit if self.is_normal else ordered_logit
        places, factors = side_by_side(constant(0.0, position), rows.lower, rows.upper)
        offset = Linear(places, np.clip(factors, -FAR, FAR))
        return [Pieces(kernel, rows.observation, [0, NONE, NONE], NONE, offset)]

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add the error."""
        errors = (rng.standard_normal if self.is_normal else rng.logistic)(size=len(index))
        return self.answer(index[:, 0] + errors, values)

    def answer(self, propensity: Array, values: Values) -> Array:
        """Count the cut points below each propensity."""
        cuts = [factor * values.get(name, 1.0) for name, factor in self.cuts]
        return np.searchsorted(cuts, propensity).astype(float)

    def _rough(self, loadings: Mapping[str, float]) -> tuple[dict[str, float], Array]:
        """Give the loadings, and the cut points that match the shares of the levels."""
        sd = self.unit / np.sqrt(1 - sum(loading**2 for loading in loadings.values()))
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

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients."""
        means, sizes = column_moments(self.index)
        return self._coefficient_blocks(sizes, {0: negated(self._mean_index(means, latent_means))})

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Match the share of yes."""
        offsets, cuts = self._rough(loadings)
        return offsets | {self.coefficients[0]: -cuts[0]}
