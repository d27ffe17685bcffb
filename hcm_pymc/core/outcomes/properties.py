"""The records in which an outcome states its support, the scale of its error and any gaps."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Flags


class Support(NamedTuple):
    """The values that an answer can take, as a rule for summing or integrating over them.

    The probability of any set of answers is the sum over its `values` of the weight times the
    likelihood of that value. Joint and conditional predictions are such sums.

    Attributes
    ----------
    values : (values,) float
        Coded as `Equation.answers`, so a level is its position.
    weights : (values,) float
        1 for a value that has a probability, and the quadrature weight for one that has a density.
    is_edge : (values,) bool
        The last values on a side where the true support goes further. If they have much
        probability, the rule is too short for the data at hand.
    is_discrete : bool
        Whether all values are whole numbers with a probability of their own.
    mass_points : dict
        For a number, the values at which many answers are expected, by the name under which
        predictive checks report their share.
    """

    values: Array
    weights: Array
    is_edge: Flags
    is_discrete: bool
    mass_points: Mapping[str, float] = MappingProxyType({})

    @classmethod
    def of_levels(cls, count: int) -> "Support":
        """Make the support of `count` ordered levels or alternatives."""
        return cls(np.arange(count, dtype=float), np.ones(count), np.zeros(count, dtype=bool), True)


class ErrorScale(NamedTuple):
    """What the identification checks need to know of an outcome's own error.

    Attributes
    ----------
    sd : str or float
        The label of the parameter that sets the error's size, or that size if it is fixed. It is
        0 for an outcome without an error.
    has_units : bool
        Whether the answers give the index a scale. They do for a number. Choices and ordered
        levels tell only the ratio of the index to its error.
    is_additive : bool
        Whether the answer depends on the index and the error through their sum alone. A random
        constant can then be told from the error only if persons answer more than once.
    """

    sd: str | float
    has_units: bool
    is_additive: bool = True


class Gap(NamedTuple):
    """The distance between two cut points, whose log is linear in the terms of ``thresholds=``.

    Attributes
    ----------
    number : int
        That of the cut point above it.
    labels : list of str
        The labels of its constant, and then of its slopes.
    terms : list of int
        The position of each slope's term in `Equation.thresholds`.
    """

    number: int
    labels: list[str]
    terms: list[int]


# That of a logit or a probit, whose error has a variance that is fixed by convention.
NORMALISED = ErrorScale(1.0, has_units=False)
