"""The random coefficients of one outcome, called tastes, which vary over persons.

A taste is its mean plus its sd times a standardised error; a lognormal one is plus or minus the
exponential of that. An agent effect is a random constant. A skew-normal error is a normal one given
that a second normal, with which it has the correlation `skew`, is positive. Correlated tastes share
that second normal.

`Tastes` makes the parameters, and writes the tastes as linear functions of independent variables,
which the likelihoods integrate over and the simulations draw.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.autodiff import Scalar, sqrt
from hcm_pymc.core.parameters.blocks import Block, Parameter, Values
from hcm_pymc.core.parameters.correlations import Correlations, Skews
from hcm_pymc.core.parameters.triangular import correlation_cholesky, dot, solve
from hcm_pymc.core.structure.predictor import Predictor
from hcm_pymc.design.equation import Equation, Taste
from hcm_pymc.spec.prior import Prior

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
# Differences of agent effects fill every utility, which costs too much with more alternatives.
_MOST_DIFFERENCED = 6
_TINY = 1e-12  # keeps the square roots smooth where sds are 0


class Form(NamedTuple):
    """A distribution, written as ``sign * link(location + spread * error)``.

    Attributes
    ----------
    error : {"normal", "uniform", "triangular"}
        The last two lie between -1 and 1.
    link : {"identity", "exp", "positive part"}
    sign : float
    """

    error: str = "normal"
    link: str = "identity"
    sign: float = 1.0


FORMS = {
    "normal": Form(),
    "skew-normal": Form(),
    "uniform": Form("uniform"),
    "triangular": Form("triangular"),
    "lognormal": Form("normal", "exp"),
    "log-uniform": Form("uniform", "exp"),
    "censored-normal": Form("normal", "positive part"),
}
FORMS |= {f"-{k}": x._replace(sign=-1.0) for k, x in FORMS.items() if x.link != "identity"}
# The distributions whose log is the location plus an error, with their signs.
SIGNS = {name: form.sign for name, form in FORMS.items() if form.link == "exp"}


class Spread(NamedTuple):
    """An outcome's tastes as linear functions of independent variables t.

    The variables are standard normal, except as `skew_weights` and `half_normals` say.

    Attributes
    ----------
    names : list of str
        The name of each variable. The latent classes' copies of an outcome use the same names, and
        so share the variables.
    terms : dict
        Term -> (offset, weights by the number of the variable). The taste, or its log, is its mean
        + offset + weights . t. If its error is uniform or triangular, ``weights . t`` is instead
        the standard normal variable that has the same quantile as that error.
    skew_weights : list of dict
        The weights w, by the number of the variable, of each factor 2 Phi(w . t) that skews the
        density of t.
    half_normals : list of int
        The numbers of the variables that are half normal.
    """

    names: list[str]
    terms: dict[str, tuple[Scalar, dict[int, Scalar]]]
    skew_weights: list[dict[int, Scalar]]
    half_normals: list[int]


def half_normal(normal: Array) -> tuple[Array, Array]:
    """Map standard normal values to half normal ones of equal quantile, with the derivative."""
    half = -ndtri_exp(log_ndtr(-normal) - math.log(2))
    return half, 0.5 * np.exp(0.5 * (half**2 - normal**2))


class Tastes:
    """The random coefficients of one outcome.

    Attributes
    ----------
    all : tuple of Taste
    sd, skew : dict
        Term -> the label of its sd, or of its spread if its error is bounded; and of its skew, if
        it is skew-normal.
    within : dict
        Term -> the label of the sd or the spread of its error within a person, if it has one.
    forms : dict
        Term -> its `Form`.
    means : dict
        Term -> the `Predictor` that moves its location, if it has one.
    signs : dict
        The number of each term with a lognormal coefficient -> the sign of that coefficient.
    """

    def __init__(self, equation: Equation) -> None:
        self.name, self.all = equation.name, equation.tastes
        self._original_name = equation.original_name or self.name
        self._correlated, self._width = equation.spec.correlated, equation.index.width
        self.forms = {x.term: FORMS[x.distribution] for x in self.all}
        kinds = {k: "sd" if x.error == "normal" else "spread" for k, x in self.forms.items()}
        self.sd = {term: f"{self.name}_random_{kind}[{term}]" for term, kind in kinds.items()}
        within = (x.term for x in self.all if x.within)
        self.within = {x: f"{self.name}_random_within_{kinds[x]}[{x}]" for x in within}
        self.means = {
            x.term: Predictor(
                x.mean, [f"{self.name}_random_mean[{x.term}, {y.name}]" for y in x.mean.terms]
            )
            for x in self.all
            if x.mean
        }
        skewed = (x.term for x in self.all if x.distribution == "skew-normal")
        self.skew = {term: f"{self.name}_random_skew[{term}]" for term in skewed}
        lognormal = (x for x in self.all if x.distribution in SIGNS)
        self.signs = {x.column: SIGNS[x.distribution] for x in lognormal if x.column is not None}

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
        self._mark_redundant(blocks)
        return blocks

    def _mark_redundant(self, blocks: Sequence[Block]) -> None:
        """Let the sd, skew and correlations of a redundant term be fixed at 0 with its mean."""
        marks = {
            taste.term: tuple((self.name, x) for x in taste.of.redundancies if x.is_dropped)
            for taste in self.all
            if taste.column not in self.signs
        }
        by_label = {own[x]: marks.get(x, ()) for own in (self.sd, self.skew) for x in own}
        for a, b in combinations(self.all, 2) if self._correlated else ():
            by_label[self.correlation(a, b)] = marks.get(a.term, ()) + marks.get(b.term, ())
        for block in blocks:
            block.parameters = [
                replace(p, redundancies=by_label[p.label]) for p in block.parameters
            ]

    def spread(self, values: Values, fixed: Mapping[str, float], generative: bool) -> Spread:
        """Write the tastes whose sd is not fixed at 0 in terms of independent variables.

        If `generative`, the variables can be drawn directly: skew adds a half normal one. Otherwise
        they serve an integral, with as few dimensions as possible: skew is a factor on their
        density, and agent effects on all alternatives become differences.
        """
        varying = [x for x in self.all if fixed.get(self.sd[x.term]) != 0]
        spread = Spread([], {}, [], [])
        effects = [x for x in varying if x.of.is_constant]
        is_plain = not (generative or self._correlated or any(x.term in self.skew for x in effects))
        if is_plain and len(effects) == self._width and 1 < self._width <= _MOST_DIFFERENCED:
            self._add_differences(spread, effects, values)
            varying = [x for x in varying if x not in effects]
        for group in [varying] if self._correlated else [[x] for x in varying]:
            self._add_group(spread, group, values, generative)
        return spread

    def _add_differences(self, spread: Spread, effects: list[Taste], values: Values) -> None:
        """Measure the agent effects of all alternatives from the first, which saves a dimension."""
        # The differences have the variances `shared + own`, and all have the covariance `shared`.
        shared, *own = (values[self.sd[x.term]] * values[self.sd[x.term]] for x in effects)
        sds = [sqrt(shared + x + _TINY * (1.0 + shared)) for x in own]
        factor = correlation_cholesky(len(own), lambda j, i: shared / (sds[j] * sds[i]))
        for taste, sd, row in zip(effects[1:], sds, factor, strict=True):
            spread.terms[taste.term] = (0.0, {j: sd * x for j, x in enumerate(row)})
            spread.names.append(f"{self._original_name}[{taste.term}]")

    def _add_group(
        self, spread: Spread, group: list[Taste], values: Values, generative: bool
    ) -> None:
        """Add to `spread` a group of tastes that correlate with each other, or a single taste."""
        first, is_skewed = len(spread.names), any(x.term in self.skew for x in group)
        skews = [values[self.skew[x.term]] if x.term in self.skew else 0.0 for x in group]
        extra = int(is_skewed and generative)

        # The half normal variable, if `extra` is 1, comes first, and the tastes follow it.
        def correlation(j: int, i: int) -> Scalar:
            if j < extra:
                return skews[i - 1]
            return values[self.correlation(group[j - extra], group[i - extra])]

        factor = correlation_cholesky(extra + len(group), correlation)
        if extra:
            spread.half_normals.append(first)
            spread.names.append(f"{self._original_name}[{group[0].term}] skew")
        elif is_skewed:
            regression = solve(factor, skews)
            residual_sd = sqrt(1.0 - dot(regression, regression))
            spread.skew_weights.append(
                {first + j: x / residual_sd for j, x in enumerate(regression)}
            )
        for taste, skew, row in zip(group, skews, factor[extra:], strict=True):
            # Standardise the error, so that a skew changes neither the taste's mean nor its sd.
            mean = HALF_NORMAL_MEAN * skew
            is_normal = self.forms[taste.term].error == "normal"
            scale = values[self.sd[taste.term]] / sqrt(1.0 - mean * mean) if is_normal else 1.0
            weights = {first + j: scale * x for j, x in enumerate(row)}
            spread.terms[taste.term] = (-scale * mean, weights)
            spread.names.append(f"{self._original_name}[{taste.term}]")

    def departures(self, spread: Spread, errors: Array) -> dict[str, Array]:
        """Give each taste, or its log, less its mean, from (variables, persons) normal errors."""
        t = errors.copy()
        t[spread.half_normals] = half_normal(t[spread.half_normals])[0]
        return {
            term: offset + sum(weight * t[a] for a, weight in weights.items())
            for term, (offset, weights) in spread.terms.items()
        }
