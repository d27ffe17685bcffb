"""Functions of the coordinates t that are integrated over."""

from itertools import product
from typing import Any, NamedTuple

from hcm_pymc.core.parameters.autodiff import Scalar


class Feature(NamedTuple):
    """A product of coordinates, times exp(growth . t) for each of some lognormal tastes."""

    coordinates: tuple[int, ...] = ()
    growths: tuple[int, ...] = ()


class Sum(dict[Feature, Scalar]):
    """The weight of each of some features. Sums add, and multiply each other or a scalar."""

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(self | other | {f: x + other[f] for f, x in self.items() if f in other})

    def __mul__(self, other: Any) -> "Sum":
        if not isinstance(other, Sum):
            return Sum({feature: x * other for feature, x in self.items()})
        total = Sum()
        for (f, x), (g, y) in product(self.items(), other.items()):
            feature = Feature(*(tuple(sorted(a + b)) for a, b in zip(f, g, strict=True)))
            total[feature] = total[feature] + x * y if feature in total else x * y
        return total
