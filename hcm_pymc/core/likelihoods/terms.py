"""Sparse rows that are linear both in the quantities and in the features of the latents.

An index such as a utility is a sum of such terms. `expansion` makes them from an outcome's design
matrix, and `propensities` and `factor_layout` pass them on to the kernels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from hcm_pymc.arrays import Array, Flags, Ints

T = TypeVar("T")


class Terms(NamedTuple):
    """Each term adds ``multiplier * quantities[position] * features[feature]`` to a `row`.

    The four arrays have an entry for each term. Feature 0 is the constant 1, and feature 1 + a is
    latent a.
    """

    row: Ints
    feature: Ints
    position: Ints
    multiplier: Array

    @classmethod
    def constant(cls, row: Ints, position: Ints | int, multiplier: Array | float) -> "Terms":
        """Make terms that involve no latent. A single position or multiplier serves all rows."""
        return cls(
            row, np.zeros_like(row), np.full(len(row), position), np.full(len(row), multiplier)
        )

    def take(self, chosen: Flags) -> "Terms":
        """Return some of the terms."""
        return Terms(
            self.row[chosen], self.feature[chosen], self.position[chosen], self.multiplier[chosen]
        )


def joined(parts: Sequence[T]) -> T:
    """Concatenate arrays, or named tuples of arrays field by field, to any depth."""
    given: Any = parts
    if not isinstance(given[0], tuple):
        return cast("T", np.concatenate(given))
    return type(parts[0])(*map(joined, zip(*given, strict=True)))
