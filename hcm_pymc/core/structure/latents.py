"""The structural model: each latent is its causes, other latents among them, plus an error.

The errors are standard normal with a correlation matrix. With skew they are those normals given
that a further one is positive, and `latent_skew` is their correlation with it (Azzalini and Dalla
Valle 1996). A latent's own part is its observed causes plus its error.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import product
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Index
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.core.parameters.blocks import Block, Derived, Parameter, Values
from hcm_pymc.core.parameters.coefficients import coefficient_labels, slopes
from hcm_pymc.core.parameters.correlations import Correlations, Skews
from hcm_pymc.core.parameters.autodiff import Scalar, sqrt
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN, half_normal
from hcm_pymc.core.parameters.triangular import Triangle, correlation_factor, dot, precision
from hcm_pymc.reach import reachable

# Of a lone skew's beta prior: nearly flat, since half the range is hardly skewed at all.
SKEW_SHAPE = 1.25


def correlation_label(first: str, second: str) -> str:
    """Give the label of the correlation of two latents, named in their order."""
    return f"latent_corr[{first}, {second}]"


class Structure:
    """Some latents, with all that cause them.

    Attributes
    ----------
    skew : dict
        The label of each skewed latent's skew.
    paths : dict
        For each latent, the label of each product of latents among its causes.
    """

    def __init__(self, causes: Mapping[str, Index], skewed: Collection[str] = ()) -> None:
        self.causes, self.names = causes, list(causes)
        self.skew = {name: f"latent_skew[{name}]" for name in causes if name in skewed}
        self.labels = {name: coefficient_labels(name, index) for name, index in causes.items()}
        self.paths = {
            name: {
                x: t.latents
                for x, t in zip(self.labels[name], index.terms, strict=True)
                if t.latents
            }
            for name, index in causes.items()
        }
        self._parents = {name: index.latents for name, index in causes.items()}
        self._order: list[str] | None = None
        try:
            self._order = list(TopologicalSorter(self._parents).static_order())
        except CycleError as loop:
            if products := [x for own in self.paths.values() for x in own if len(own[x]) > 1]:
                raise SpecificationError(
                    f"The latents {listing(loop.args[1][1:])} cause each other, and "
                    f"{listing(products)} is of a product of latents. Such equations need not have "
                    "one solution. Take out the product or the feedback."
                ) from None

    def of(self, causes: Mapping[str, Index]) -> "Structure":
        """Make the structure of some of the latents, on other data."""
        return Structure(causes, self.skew)

    def without_zeros(self, fixed: Mapping[str, float]) -> "Structure":
        """Leave out the skews that are fixed at 0."""
        return Structure(
            self.causes, [x for x, label in self.skew.items() if fixed.get(label) != 0]
        )

    def with_causes(self, names: Iterable[str]) -> list[str]:
        """Add to some latents all that cause them."""
        return reachable(names, self._parents)

    def blocks(self, correlated: bool) -> list[Block]:
        """Make the parameters. The skews come first, since all others are measured given them."""
        shape = SKEW_SHAPE + (len(self.names) - 1) / 2
        orthogonal = not correlated and len(self.skew) > 1
        blocks: list[Block] = [
            Skews(
                "latent_skew",
                {x: x for x in self.skew},
                shape if correlated else SKEW_SHAPE,
                orthogonal,
            )
        ]
        blocks += [slopes(name, "coef", x, "cause", (name,)) for name, x in self.causes.items()]
        if correlated:
            skews = [self.skew.get(name) for name in self.names]
            blocks.append(Correlations("latent_corr", self.names, skews=skews))
        return blocks

    def standardised(self, p: Parameter) -> Parameter:
        """Measure a coefficient in the sds of its latents' errors, which shrink with their skew."""
        labels = [self.skew[name] for name in p.latents if name in self.skew]
        if not labels or p.role not in ("cause", "path", "loading"):
            return p
        return replace(p, gain=Derived(partial(self._gain, p.latents, p.role != "loading"), labels))

    def _gain(self, latents: Sequence[str], explains_first: bool, values: Values) -> Scalar:
        means = [self._error_mean(name, values) for name in latents]
        sds = [sqrt(1.0 - mean * mean) for mean in means]
        return (sds.pop(0) if explains_first else 1.0) / math.prod(sds)

    def _error_mean(self, name: str, values: Values) -> Scalar:
        return HALF_NORMAL_MEAN * values[self.skew[name]] if name in self.skew else 0.0

    def means(self) -> dict[str, Derived]:
        """Give each latent at the mean causes and errors."""
        found = {}
        for name in self.names:
            own = self.of({x: self.causes[x] for x in self.with_causes([name])})
            labels = [*own.skew.values(), *(x for labels in own.labels.values() for x in labels)]
            middles = {x: index.matrix.mean(axis=0) for x, index in own.causes.items()}
            found[name] = Derived(partial(own._mean, name, middles), labels)
        return found

    def _mean(self, name: str, middles: Mapping[str, Any], values: Values) -> Scalar:
        own = {
            x: dot(self.slopes(x, values), middles[x]) + self._error_mean(x, values)
            for x in self.names
        }
        return self.solved(own, values)[name]

    def slopes(self, name: str, values: Values) -> list[Scalar]:
        """Give the coefficients of a latent's causes."""
        return [values[label] for label in self.labels[name]]

    def solved(self, own: Mapping[str, Any], values: Values) -> dict[str, Any]:
        """Give the latents from their own parts, which may be anything that adds and multiplies."""
        latents = dict(own)
        if self._order is not None:
            for name in self._order:
                for label, others in self.paths[name].items():
                    term = math.prod((latents[x] for x in others[1:]), start=latents[others[0]])
                    latents[name] = latents[name] + term * values[label]
            return latents
        rows = {name: {x: values[k] for k, (x,) in self.paths[name].items()} for name in own}
        for name, row in rows.items():  # Gauss-Jordan elimination
            loop = 1.0 / (1.0 - row.pop(name, 0.0))
            latents[name] = latents[name] * loop
            row.update({x: weight * loop for x, weight in row.items()})
            for other in (other for other in rows if name in rows[other]):
                weight = rows[other].pop(name)
                latents[other] = latents[other] + latents[name] * weight
                rows[other].update({x: rows[other].get(x, 0.0) + weight * row[x] for x in row})
        return latents

    def skews(self, values: Values) -> list[Scalar]:
        """Give each latent's skew."""
        return [values[self.skew[name]] if name in self.skew else 0.0 for name in self.names]

    def factor(self, values: Values, given_skew: bool = False) -> Triangle:
        """Give the Cholesky factor of the normals, alone or given the one that skews them."""
        skews, extra = self.skews(values), int(given_skew and bool(self.skew))

        def correlation(j: int, i: int) -> Scalar:
            if j < extra:
                return skews[i - 1]
            return values.get(correlation_label(self.names[j - extra], self.names[i - extra]), 0.0)

        return [row[extra:] for row in correlation_factor(extra + len(skews), correlation)[extra:]]

    def tilt(self, values: Values) -> list[Scalar]:
        """Give the weights of the factor 2 Phi(weights . errors) on the errors' normal density."""
        skews, inverse = self.skews(values), precision(self.factor(values))
        lean = [dot(inverse[a * len(skews) :], skews) for a in range(len(skews))]
        rest = sqrt(1.0 - dot(lean, skews))
        return [x / rest for x in lean]

    @property
    def size(self) -> int:
        """The number of independent errors: one a latent, and then a half normal one for skew."""
        return len(self.names) + bool(self.skew)

    def errors(self, normals: Array) -> Array:
        """Turn rows of standard normals into the independent errors."""
        return np.vstack([normals[:-1], half_normal(normals[-1])[0]]) if self.skew else normals

    def own_errors(self, values: Mapping[str, float], errors: Array) -> Array:
        """Give a row of errors for each latent, from rows of independent ones."""
        rows = zip(self.factor(values, True), self.skews(values), strict=True)
        own = [
            np.array(weights) @ errors[: len(weights)] + skew * errors[-1] for weights, skew in rows
        ]
        return np.reshape(own, (len(own), *errors.shape[1:]))

    def latents(self, values: Mapping[str, float], errors: Array) -> dict[str, Array]:
        """Give every person's latents, from rows of independent errors."""
        own = {
            name: self.causes[name].matrix @ np.array(self.slopes(name, values)) + error
            for name, error in zip(self.names, self.own_errors(values, errors), strict=True)
        }
        return self.solved(own, values)

    def rule_for_means(self, products: Iterable[Sequence[str]]) -> list[tuple[Array, float]]:
        """Give independent errors and weights, over which products of latents have their means."""
        inner = (latents for own in self.paths.values() for latents in own.values())
        degree = max(map(len, products), default=1) * math.prod(map(len, inner))
        axes = [np.polynomial.hermite_e.hermegauss(degree // 2 + 1)] * len(self.names)
        if self.skew:
            x, weights = np.polynomial.legendre.leggauss(24)
            spread = 4 * (x + 1), weights * np.exp(-8 * (x + 1) ** 2)
            axes.append(spread if degree > 1 else (np.array([HALF_NORMAL_MEAN]), np.ones(1)))
        nodes = product(*(zip(x, weights / weights.sum(), strict=True) for x, weights in axes))
        return [(np.array([x for x, _ in node]), math.prod(w for _, w in node)) for node in nodes]
