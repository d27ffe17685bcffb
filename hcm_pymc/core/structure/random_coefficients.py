"""Coefficients that vary over persons.

A taste is its mean plus its sd times a standardised error; a lognormal one is the exponential of
that. A skew-normal error is a normal one given that a second normal, with which it has the
correlation `skew`, is positive. Correlated tastes share that second normal.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import INTERCEPT, Equation, Taste
from hcm_pymc.core.parameters.blocks import Block, Parameter, Values
from hcm_pymc.core.parameters.correlations import Correlations, Skews
from hcm_pymc.core.parameters.autodiff import Scalar, sqrt
from hcm_pymc.core.parameters.triangular import correlation_factor, dot, solve
from hcm_pymc.spec.prior import Prior

SIGNS = {"lognormal": 1.0, "-lognormal": -1.0}
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
# Differences of agent effects fill every utility, which costs too much with more alternatives.
_MOST_DIFFERENCED = 6
_TINY = 1e-12  # keeps the roots smooth where sds are 0


class Spread(NamedTuple):
    """How tastes depend on some independent standard normal coordinates t.

    Attributes
    ----------
    names : list of str
        One for each coordinate. The classes' copies of an outcome have the same.
    terms : dict
        Term -> (offset, weights): the taste, or its log, is its mean + offset + weights . t.
    tilts : list
        The weights of each factor 2 Phi(weights . t) on the density of t.
    halves : list of int
        The coordinates that are half normal instead.
    """

    names: list[str]
    terms: dict[str, tuple[Scalar, dict[int, Scalar]]]
    tilts: list[dict[int, Scalar]]
    halves: list[int]


def half_normal(normal: Array) -> tuple[Array, Array]:
    """Map standard normal quantiles to half normal ones, and give the slope of that map."""
    half = -ndtri_exp(log_ndtr(-normal) - math.log(2))
    return half, 0.5 * np.exp(0.5 * (half**2 - normal**2))


class Tastes:
    """The random coefficients of one outcome."""

    def __init__(self, equation: Equation) -> None:
        self.name, self.all = equation.name, equation.tastes
        self._stem = equation.stem or self.name
        self._correlated, self._width = equation.spec.correlated, equation.index.width
        self.sd = {x.term: f"{self.name}_random_sd[{x.term}]" for x in self.all}
        skewed = (x.term for x in self.all if x.distribution == "skew-normal")
        self.skew = {term: f"{self.name}_random_skew[{term}]" for term in skewed}
        # The lognormal ones, by their place in the index.
        logged = (x for x in self.all if x.distribution in SIGNS)
        self.signs = {x.column: SIGNS[x.distribution] for x in logged if x.column is not None}

    def correlation(self, first: Taste, second: Taste) -> str:
        """Give the label of the correlation of two tastes, named in their order."""
        return f"{self.name}_random_corr[{first.term}, {second.term}]"

    def blocks(self, units: Sequence[float]) -> list[Block]:
        """Make the sds, skews and correlations, given the typical size of each taste."""
        sds = []
        for taste, unit in zip(self.all, units, strict=True):
            label = self.sd[taste.term]
            prior = Prior(
                "Gamma", alpha=2, beta=(2.0 if taste.column in self.signs else 1.0) / unit
            )
            sds.append(Parameter(label, "taste sd", prior, scale=unit, latents=(label,)))
        keys = list(self.sd.values())
        blocks = [
            Block(f"{self.name}_random_sd", list(self.sd), sds),
            Skews(f"{self.name}_random_skew", {term: self.sd[term] for term in self.skew}),
        ]
        if self._correlated:
            skews = [self.skew.get(term) for term in self.sd]
            blocks.append(Correlations(f"{self.name}_random_corr", list(self.sd), keys, skews))
        return blocks

    def spread(self, values: Values, fixed: Mapping[str, float], generative: bool) -> Spread:
        """Describe the tastes whose sd is not fixed at 0.

        If `generative`, skew is a half normal coordinate. Otherwise it is a tilt, which spares
        quadrature that dimension.
        """
        varying = [x for x in self.all if fixed.get(self.sd[x.term]) != 0]
        spread = Spread([], {}, [], [])
        effects = [x for x in varying if x.term.partition("@")[0] == INTERCEPT]
        is_plain = not (generative or self._correlated or any(x.term in self.skew for x in effects))
        if is_plain and len(effects) == self._width and 1 < self._width <= _MOST_DIFFERENCED:
            self._add_differences(spread, effects, values)
            varying = [x for x in varying if x not in effects]
        for group in [varying] if self._correlated else [[x] for x in varying]:
            self._add(spread, group, values, generative)
        return spread

    def _add_differences(self, spread: Spread, effects: list[Taste], values: Values) -> None:
        """Measure the agent effects of all alternatives from the first, which saves a dimension."""
        shared, *own = (values[self.sd[x.term]] * values[self.sd[x.term]] for x in effects)
        widths = [sqrt(shared + x + _TINY * (1.0 + shared)) for x in own]
        factor = correlation_factor(len(own), lambda j, i: shared / (widths[j] * widths[i]))
        for taste, width, row in zip(effects[1:], widths, factor, strict=True):
            spread.terms[taste.term] = (0.0, {j: width * x for j, x in enumerate(row)})
            spread.names.append(f"{self._stem}[{taste.term}]")

    def _add(self, spread: Spread, group: list[Taste], values: Values, generative: bool) -> None:
        first, is_skewed = len(spread.names), any(x.term in self.skew for x in group)
        skews = [values[self.skew[x.term]] if x.term in self.skew else 0.0 for x in group]
        extra = int(is_skewed and generative)

        def correlation(j: int, i: int) -> Scalar:
            if j < extra:
                return skews[i - 1]
            return values[self.correlation(group[j - extra], group[i - extra])]

        factor = correlation_factor(extra + len(group), correlation)
        if extra:
            spread.halves.append(first)
            spread.names.append(f"{self._stem}[{group[0].term}] skew")
        elif is_skewed:
            lean = solve(factor, skews)
            rest = sqrt(1.0 - dot(lean, lean))
            spread.tilts.append({first + j: x / rest for j, x in enumerate(lean)})
        for taste, skew, row in zip(group, skews, factor[extra:], strict=True):
            mean = HALF_NORMAL_MEAN * skew
            width = values[self.sd[taste.term]] / sqrt(1.0 - mean * mean)
            weights = {first + j: width * x for j, x in enumerate(row)}
            spread.terms[taste.term] = (-width * mean, weights)
            spread.names.append(f"{self._stem}[{taste.term}]")

    def departures(self, spread: Spread, errors: Array) -> dict[str, Array]:
        """Give each taste, or its log, less its mean, from standard normal rows of errors."""
        t = errors.copy()
        t[spread.halves] = half_normal(t[spread.halves])[0]
        return {
            term: offset + sum(weight * t[a] for a, weight in weights.items())
            for term, (offset, weights) in spread.terms.items()
        }
