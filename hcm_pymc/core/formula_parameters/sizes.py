"""Measure how much each parameter of a formula moves its index.

A parameter is linear if every piece is a straight line in it, as in ``offset(b * cost)``. Its unit
is then that of a coefficient: the index's typical size over that of the derivative. The unit of any
other, such as a power, is a part of the change that would alter its term's shape by the term's own
size. Neither depends on the units of the data.

A power also changes its column's size, by orders of magnitude if the column is far from 1. The
`growth` of a column says by how much, so that what multiplies it can be measured accordingly.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.formula_parameters.pieces import Piece
from hcm_pymc.core.parameters.blocks import PRIOR_WIDTH

# A column whose size changes by less than this share, over one unit of a parameter, does not grow.
_LEAST_GROWTH = 0.1
_HALVINGS = 6  # of a step at whose end a column is not finite


class Sizes:
    """The units of the parameters of some pieces.

    Parameters
    ----------
    pieces : sequence of Piece
    starts : mapping
        The starting value of every parameter.
    fixed : collection of str
        Those that are fixed at that value.

    Attributes
    ----------
    linear : list of str
        The linear parameters that are not fixed.
    multipliers : list of str
        Those of them that move an index even where all the others are 0.
    curved : list of str
        The other parameters that are not fixed.
    units : dict
        The unit of each of them.
    """

    def __init__(
        self, pieces: Sequence[Piece], starts: Mapping[str, float], fixed: Collection[str]
    ) -> None:
        self._pieces, self._starts = pieces, starts
        free = [x for x in starts if x not in fixed and any(x in y.labels for y in pieces)]
        self.linear = [x for x in free if self._is_linear(x)]
        self.curved = [x for x in free if x not in self.linear]
        # In b * (time + c * time ** 2), c moves nothing until b has a size. So each round measures
        # the parameters that move an index, given those that have been measured before.
        values = self.at_zero
        self.units = self._measured(self.linear, values)
        self.multipliers = list(self.units)
        while waiting := [x for x in self.linear if x not in self.units]:
            found = self._measured(waiting, values | self.units)
            self.units |= found or {waiting[0]: abs(starts[waiting[0]]) or 1.0}
        found = self._measured(self.curved, values | self.units)
        if waiting := [x for x in self.curved if x not in found]:  # they may hide each other at 0
            moved = {x: 1.1 * starts[x] or 0.01 for x in self.curved}
            found |= self._measured(waiting, values | self.units | moved)
        self.units |= {x: found.get(x, abs(starts[x]) or 1.0) / PRIOR_WIDTH for x in self.curved}

    @property
    def at_zero(self) -> dict[str, float]:
        """The starting values, with the linear parameters at 0."""
        return {**self._starts, **dict.fromkeys(self.linear, 0.0)}

    def _is_linear(self, label: str) -> bool:
        values = {name: x or 1e-6 for name, x in self._starts.items()}
        trials = (values[label], 0.0, 2 * abs(values[label]) + 1)
        for piece in (x for x in self._pieces if label in x.labels):
            # Only the parts that hold it need be evaluated.
            own = piece._replace(parts=tuple(x for x in piece.parts if label in x.function.labels))
            first, *others = (own.slopes(values | {label: x})[label] for x in trials)
            if not all(np.allclose(x, first, rtol=1e-9, atol=0) for x in others):
                return False
        return True

    def _measured(self, labels: Sequence[str], values: Mapping[str, float]) -> dict[str, float]:
        """Give the change that moves an index by its typical size, for the labels that move one."""
        found: dict[str, float] = {}
        for piece in (x for x in self._pieces if set(labels).intersection(x.labels)):
            slopes, typical = piece.slopes(values), piece.unit
            # What coefficients and constants can absorb does not count as a change of shape.
            absorbed = [piece.rows, *(slopes[x] for x in slopes if x in self.linear)]
            if piece.coefficients:
                absorbed = [piece.rows, piece.at(values)]
                typical = piece.size(absorbed[1])
            for label in (x for x in labels if x in slopes):
                size = piece.size(slopes[label])
                if label in self.curved and size > 0:
                    rest = piece.size(_residual(slopes[label], absorbed))
                    size = rest if rest > 1e-3 * size else size
                if size > 0 and typical > 0:
                    found[label] = min(found.get(label, np.inf), typical / size)
        return found

    def growth(self, piece: Piece, multiplier: str | None = None) -> dict[str, float]:
        """Give the slope of the log of a column's size, in each curved parameter that moves it.

        The column is the piece, or its derivative in a `multiplier`.
        """
        found, column = {}, self._column_of(piece, multiplier)
        for label in (x for x in self.curved if x in piece.labels):
            (low, below), (high, above) = self._ends(piece, column, label)
            change = np.log(piece.size(above)) - np.log(piece.size(below))
            if (
                high > low
                and abs(slope := change / (high - low)) * self.units[label] > _LEAST_GROWTH
            ):
                found[label] = float(slope)
        return {label: x for label, x in found.items() if np.isfinite(x)}

    def drifts(self, piece: Piece, multiplier: str | None = None) -> list[Array]:
        """Give how a column changes, apart from its size, over a unit of each curved parameter."""
        column = self._column_of(piece, multiplier)
        own = column({})
        ends = (
            y for x in self.curved if x in piece.labels for _, y in self._ends(piece, column, x)
        )
        drifts = (x * piece.size(own) / piece.size(x) - own for x in ends if x.any())
        return [x for x in drifts if np.isfinite(x).all()]

    def _column_of(
        self, piece: Piece, multiplier: str | None
    ) -> Callable[[Mapping[str, float]], Array]:
        if multiplier is None:
            return lambda changes: piece.at({**self._starts, **changes})
        return lambda changes: piece.slopes({**self.at_zero, **changes})[multiplier]

    def _ends(
        self, piece: Piece, column: Callable[[Mapping[str, float]], Array], label: str
    ) -> list[tuple[float, Array]]:
        """Give a parameter and the column a unit below and above the start, or as far as can be."""
        found = []
        for side in (-1, 1):
            steps = [*(side * self.units[label] / 2**k for k in range(_HALVINGS)), 0.0]
            for value in (self._starts[label] + step for step in steps):
                if piece.size(there := column({label: value})) > 0:
                    break
            found.append((value, there))
        return found


def _residual(column: Array, others: Sequence[Array]) -> Array:
    """Give what is left of a column after its regression on others."""
    usable = [x / np.abs(x).max() for x in others if x.any() and np.isfinite(x).all()]
    matrix = np.column_stack(usable)
    return np.asarray(column - matrix @ np.linalg.lstsq(matrix, column, rcond=None)[0])
