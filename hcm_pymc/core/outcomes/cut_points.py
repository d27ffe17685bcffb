"""Which cut points of an ordinal outcome are parameters, and how the others follow from them.

With the levels numbered from 1, cut point k lies between the levels k and k + 1. Symmetric cut
points mirror each other about 0, so only the positive ones are parameters. They keep their numbers:
of five levels they are cut[3] and cut[4], while cut[2] is -cut[3] and cut[1] is -cut[4].
"""

from collections.abc import Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.representation import ONE
from hcm_pymc.core.parameters.blocks import Block, Bounds, Parameter, Values
from hcm_pymc.spec.prior import Prior


def mirrored(labels: Sequence[str], levels: int) -> list[tuple[str, float]]:
    """Give all symmetric cut points as (quantity, multiplier), from the positive ones' labels."""
    middle = [(ONE, 0.0)] if levels % 2 == 0 else []
    return [*((x, -1.0) for x in reversed(labels)), *middle, *((x, 1.0) for x in labels)]


def gap_weights(levels: int, numbers: Sequence[int], is_symmetric: bool) -> Array:
    """Give the (cut points, gaps) matrix that adds up gaps to cut points.

    The gap with the number k lies below cut point k. The sums start from the first cut point, or
    from 0 if the cut points are symmetric.
    """
    below: Array = (np.arange(1, levels)[:, None] >= np.array(numbers, dtype=int)).astype(float)
    if not is_symmetric:
        return below
    if levels % 2:  # the middle level reaches half of its width to either side of 0
        below[:, :1] /= 2
    return below - below[::-1]


class SymmetricCutPoints(Block):
    """The positive cut points of an outcome whose cut points are symmetric about 0.

    Each gap has the gamma prior that it has between free cut points. `numbers` are those of the
    positive cut points, and `unit` is the typical size of the outcome's index.
    """

    def __init__(self, variable: str, numbers: Sequence[int], levels: int, unit: float) -> None:
        parameters = []
        for k in numbers:
            is_half = 2 * k == levels + 1  # it ends the middle level, half of which is below 0
            prior = Prior("Gamma", alpha=2, beta=(1 + is_half) * (levels - 1) / (2 * unit))
            described = "{}" if k == numbers[0] else "{} above the cut below"
            parameters.append(Parameter(f"{variable}[{k}]", "cut point", prior, described))
        super().__init__(variable, numbers, parameters)

    def bounds(self, k: int, values: Values) -> Bounds:
        """Bound a cut point by 0 or the one below, and by the next above that is fixed or tied."""
        upper = next((values[label] for label in self.labels[k + 1 :] if label in values), None)
        below = values[self.labels[k - 1]] if k else 0.0
        return Bounds(below, upper, shift=below)
