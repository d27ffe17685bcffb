"""The parameters of an ordinal or binary outcome: their labels, default priors and starts.

Free cut points take the place of a constant. Symmetric ones leave room for a constant, and the one
cut point of a binary outcome is symmetric, and so is 0. An item that has the cut points of another
gets a constant and an sd in their place.
"""

from collections.abc import Mapping
from itertools import chain

import numpy as np
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import LOGISTIC_SD, CategoricalModel
from hcm_pymc.core.outcomes.cut_points import SymmetricCutPoints, mirrored
from hcm_pymc.core.outcomes.scale import (
    scale_blocks,
)
from hcm_pymc.core.parameters.blocks import (
    Block,
    CutPoints,
    Derived,
    Polynomial,
    StandardDeviation,
)
from hcm_pymc.core.parameters.coefficients import column_moments, negated
from hcm_pymc.core.parameters.index_priors import with_levels
from hcm_pymc.design.equation import Equation
from hcm_pymc.spec.ordered import Levelled


class OrdinalParameters(CategoricalModel):
    """The part of `OrdinalModel` that says which parameters it has.

    Attributes
    ----------
    sd : str or None
        The label of the factor on its error, if its cut points are those of another item.
    """

    spec: Levelled

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.sd = f"{self.name}_sd" if self.spec.first_item else None

    @property
    def unit(self) -> float:
        """The sd of the error."""
        return 1.0 if self.spec.has_normal_error else LOGISTIC_SD

    def label_of(self, kind: str, coordinate: object) -> str:
        """Label a parameter of the cut points. Shared ones are those of the first item."""
        is_own = self.equation.original_name or not self.spec.first_item
        return f"{self.name if is_own else self.spec.first_item}_{kind}[{coordinate}]"

    @property
    def cut_labels(self) -> list[str]:
        """The label of each cut point that does not follow from others."""
        return [self.label_of("cut", k) for k in self.spec.free_cuts(len(self.equation.levels))]

    @property
    def cuts(self) -> list[tuple[str, float]]:
        """Each cut point, as the name of a quantity and its multiplier."""
        if self.spec.has_symmetric_cuts:
            return mirrored(self.cut_labels, len(self.equation.levels))
        return [(label, 1.0) for label in self.cut_labels]

    @property
    def cut_weights(self) -> Array:
        """The multiplier of each of `cut_labels` in each cut point."""
        return np.array([[k * (name == x) for x in self.cut_labels] for name, k in self.cuts])

    @property
    def borrowed(self) -> dict[str, str]:
        """The first item's cut points, if this is a later one."""
        first, labels = self.spec.first_item, chain(self.cut_labels, *self.gap_labels)
        return {self.name + x.removeprefix(first): x for x in labels} if first else {}

    @property
    def cut_constraints(self) -> set[str]:
        """Whether the cut points are symmetric, and whose they are."""
        found = {"symmetric"} if self.spec.has_symmetric_cuts else set()
        return found | ({f"those of {self.spec.first_item}"} if self.sd else set())

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients, the cut points or else the sd, and the scale's coefficients.

        The priors put the index at the mean predictors in the middle of the cut points.
        """
        means, sizes = column_moments(self.index)
        index = self.mean_index(means, latent_means)
        centres = {0: [*negated(index), *self.middle()]} if self.spec.has_constant else {}
        own = [StandardDeviation(self.sd, 1.0)] if self.sd else self.cut_blocks(index)
        blocks = [*self.coefficient_blocks(sizes, centres, latent_means), *own]
        with_levels(blocks, self.index)
        return [*blocks, *scale_blocks(self)]

    def middle(self) -> Polynomial:
        """Give the middle of the cut points, for an outcome with a constant."""
        labels = [] if self.spec.has_symmetric_cuts else self.cut_labels
        return [(1 / len(labels), (label,)) for label in labels]

    def cut_blocks(self, mean_index: Polynomial) -> list[Block]:
        """Make the parameters of the cut points. Free ones are measured from the mean index."""
        variable, levels = f"{self.name}_cut", len(self.equation.levels)
        if self.spec.has_symmetric_cuts:
            return [SymmetricCutPoints(variable, self.spec.free_cuts(levels), levels, self.unit)]
        return [CutPoints(variable, len(self.cut_labels), mean_index, self.unit)]

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Rescale standardised loadings, and match the shares of the levels."""
        sd = self.unit / np.sqrt(1 - sum(loading**2 for loading in loadings.values()))
        counts = self.equation.counts + 0.5
        cuts = sd * ndtri(np.cumsum(counts)[:-1] / counts.sum())
        found = {label: sd * loading for label, loading in loadings.items()}
        if self.spec.has_constant:
            found[self.coefficients[0]] = -cuts.mean()
        if self.sd:
            return found | {self.sd: 1.0}
        is_symmetric = self.spec.has_symmetric_cuts
        return found | self.cut_start((cuts - cuts[::-1]) / 2 if is_symmetric else cuts)

    def cut_start(self, cuts: Array) -> dict[str, float]:
        """Start from given values of all cut points. Each is measured from the one before."""
        free = cuts[len(cuts) - len(self.cut_labels) :]
        return dict(zip(self.cut_labels, np.diff(free, prepend=0.0), strict=True))
