"""The algebra in which `expansion` writes a coefficient as a function of the latents.

Let t be the vector of a person's latents that is integrated over. A *feature* is a function of t
such as 1, t[0], t[0] t[1] or exp(rate . t). Every coefficient is a weighted sum of features. For
example, a normal random coefficient is mean * 1 + sd * t[0], and a lognormal one is
exp(mean) * exp(sd t[0]). Products of such sums arise from interactions with attitudes, and in
willingness-to-pay space.
"""

from itertools import product
from typing import NamedTuple

from hcm_pymc.core.parameters.autodiff import Scalar


class Feature(NamedTuple):
    """A product of elements of t and of exponentials exp(rate . t). ``Feature()`` is 1.

    Attributes
    ----------
    variables : tuple of int
        The elements of t in increasing order, repeated for a power.
    lognormals : tuple of int
        The numbers of the lognormal coefficients whose exponentials it includes, likewise.
    of_task : tuple of int
        The numbers of the task features (see `task_features`) that it includes, likewise.
    """

    variables: tuple[int, ...] = ()
    lognormals: tuple[int, ...] = ()
    of_task: tuple[int, ...] = ()

    def times(self, other: "Feature") -> "Feature":
        """Return the product of two features."""
        return Feature(*(tuple(sorted(x + y)) for x, y in zip(self, other, strict=True)))


class FeatureSum(dict[Feature, Scalar]):
    """A weighted sum of features, as a dict of their weights. It supports ``+`` and ``*``."""

    def __add__(self, other: "FeatureSum") -> "FeatureSum":
        in_both = {feature: x + other[feature] for feature, x in self.items() if feature in other}
        return FeatureSum(self | other | in_both)

    def __mul__(self, other: "FeatureSum | Scalar") -> "FeatureSum":
        if not isinstance(other, FeatureSum):
            return FeatureSum({feature: x * other for feature, x in self.items()})
        total = FeatureSum()
        for (first, x), (second, y) in product(self.items(), other.items()):
            feature = first.times(second)
            total[feature] = total[feature] + x * y if feature in total else x * y
        return total
