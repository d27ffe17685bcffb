"""The structural model: each latent is a linear function of its causes, plus an error.

A latent's causes are columns of the person, other latents, or products of latents. The coefficient
of another latent is a path. The own part of a latent is its observed causes plus its error, so that
``latents = own parts + paths @ latents`` where there are no products.

The errors are standard normal with a correlation matrix. With skew they are those normals given
that a further one is positive, and `latent_skew` is their correlation with it (Azzalini and Dalla
Valle 1996).

The error of a latent with a marker is multiplied by `latent_sd`. Its own part is measured in that
sd, so the likelihoods see errors of variance 1 in every model, and `Structure.solved` multiplies.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import product
from typing import TypeVar

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.autodiff import Scalar, sqrt
from hcm_pymc.core.parameters.blocks import PRIOR_WIDTH, Block, Bounds, Derived, Parameter, Values
from hcm_pymc.core.parameters.coefficients import coefficient_labels, slopes
from hcm_pymc.core.parameters.correlations import Correlations, Skews
from hcm_pymc.core.parameters.triangular import Triangle, correlation_cholesky, dot, precision
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN, half_normal
from hcm_pymc.design.equation import Index
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.reach import reachable
from hcm_pymc.spec.prior import Prior

# Both shape parameters of the beta prior of a single skew on (-1, 1). The prior is nearly uniform,
# since half of that range is hardly skewed at all.
SKEW_SHAPE = 1.25

# What stands for a latent: a scalar, a value for each person, weights on errors and causes, or a
# polynomial in the errors. It must add and multiply.
Latent = TypeVar("Latent", bound=Scalar)


def correlation_label(first: str, second: str) -> str:
    """Give the label of the correlation of two latents, named in their order."""
    return f"latent_corr[{first}, {second}]"


def sd_label(name: str) -> str:
    """Give the label of the sd of a latent's error, which is a parameter if it has a marker."""
    return f"latent_sd[{name}]"


class _Sds(Block):
    """The sds of latents' errors."""

    def bounds(self, k: int, values: Values) -> Bounds:
        """Give a lower bound of zero."""
        return super().bounds(k, values)._replace(lower=0.0)


class Structure:
    """The equations of some latents. Any latent that causes one of them must be among them.

    `sizes` has the typical size of the sd of each latent with a marker. Only the methods that make
    parameters need it, since the others find an sd among the values.

    Attributes
    ----------
    names : list of str
    causes : dict
        Latent -> the terms of its equation, with their (persons, terms) design matrix.
    labels : dict
        Latent -> the label of the coefficient of each of those terms.
    skew : dict
        Skewed latent -> the label of its skew.
    sds : dict
        Latent with a marker -> the label of its sd.
    paths : dict
        Latent -> label of a path into it -> the latents whose product that path multiplies.
    """

    def __init__(
        self,
        causes: Mapping[str, Index],
        skewed: Collection[str] = (),
        sizes: Mapping[str, float] | None = None,
    ) -> None:
        self.causes, self.names, self._sizes = causes, list(causes), sizes or {}
        self.sds = {name: sd_label(name) for name in causes if name in self._sizes}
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
        # Causes before their effects, or None if some latents cause each other.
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
        return Structure(causes, self.skew, self._sizes)

    def without_zeros(self, fixed: Mapping[str, float]) -> "Structure":
        """Give the structure in which a latent whose skew is fixed at 0 is plainly normal."""
        skewed = [x for x, label in self.skew.items() if fixed.get(label) != 0]
        return Structure(self.causes, skewed, self._sizes)

    def with_causes(self, names: Iterable[str]) -> list[str]:
        """List some latents together with all that cause them, directly or not."""
        return reachable(names, self._parents)

    def blocks(self, correlated: bool) -> list[Block]:
        """Make the skews, the sds, the causes' coefficients and, if `correlated`, the correlations.

        The skews and the sds come first, since the scales and bounds of the others depend on them.
        """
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
        blocks.append(_Sds("latent_sd", list(self.sds), list(map(self._sd_parameter, self.sds))))
        blocks += [slopes(name, "coef", x, "cause", (name,)) for name, x in self.causes.items()]
        if correlated:
            skews = [self.skew.get(name) for name in self.names]
            blocks.append(Correlations("latent_corr", self.names, skews=skews))
        return blocks

    def _sd_parameter(self, name: str) -> Parameter:
        """Make a latent's sd, with the prior and the gain that its marker's loading would have."""
        size, skew = self._sizes[name], self.skew.get(name)
        gain = Derived(partial(self._gain, [name], False), [skew]) if skew else None
        prior = Prior("HalfNormal", sigma=PRIOR_WIDTH * size)
        return Parameter(self.sds[name], "latent sd", prior, scale=size, gain=gain)

    def standardised(self, p: Parameter) -> Parameter:
        """Measure a coefficient in the sds of its latents' errors, which shrink with their skew.

        A change in a skew then leaves the standardised coefficients as they were. A parameter that
        involves no skewed latent comes back unchanged.
        """
        labels = [self.skew[name] for name in p.latents if name in self.skew]
        if not labels or p.role not in ("cause", "path", "loading", "log scale"):
            return p
        return replace(
            p, gain=Derived(partial(self._gain, p.latents, p.role in ("cause", "path")), labels)
        )

    def _gain(self, latents: Sequence[str], explains_first: bool, values: Values) -> Scalar:
        """Give the ratio of a coefficient to its value with errors of unit variance.

        It is the sd of the latent explained, which is the first if `explains_first`, over the
        product of the sds of the latents that the coefficient multiplies.
        """
        means = [self._error_mean(name, values) for name in latents]
        sds = [sqrt(1.0 - mean * mean) for mean in means]
        return (sds.pop(0) if explains_first else 1.0) / math.prod(sds)

    def _error_mean(self, name: str, values: Values) -> Scalar:
        """Give the mean of a latent's error, which is 0 without skew."""
        return HALF_NORMAL_MEAN * values[self.skew[name]] if name in self.skew else 0.0

    def means(self) -> dict[str, Derived]:
        """Give each latent at the mean causes and errors, as a function of the parameters."""
        found = {}
        for name in self.names:
            own = self.of({x: self.causes[x] for x in self.with_causes([name])})
            labels = [*own.skew.values(), *own.sds.values()]
            labels += [x for of_causes in own.labels.values() for x in of_causes]
            mean_causes = {x: list(index.matrix.mean(axis=0)) for x, index in own.causes.items()}
            found[name] = Derived(partial(own._mean, name, mean_causes), labels)
        return found

    def _mean(self, name: str, mean_causes: Mapping[str, list[float]], values: Values) -> Scalar:
        own = {
            x: dot(self.slopes(x, values), mean_causes[x]) + self._error_mean(x, values)
            for x in self.names
        }
        return self.solved(own, values)[name]

    def sd(self, name: str, values: Values) -> Scalar:
        """Give the sd of a latent's error before any skew, which is 1.0 without a marker."""
        return values.get(sd_label(name), 1.0)

    def inverse_sd(self, name: str, values: Values) -> Scalar:
        """Give the factor that takes a latent's causes and offsets to the units of its own part."""
        return 1.0 / self.sd(name, values)

    def slopes(self, name: str, values: Values) -> list[Scalar]:
        """Give the coefficients of a latent's causes in its own part, which are over its sd."""
        slopes = [values[label] for label in self.labels[name]]
        return [x / values[sd_label(name)] for x in slopes] if sd_label(name) in values else slopes

    def solved(self, own: Mapping[str, Latent], values: Values) -> dict[str, Latent]:
        """Solve the structural equations for the latents, given each own part over its sd."""
        latents = {
            k: x * values[sd_label(k)] if sd_label(k) in values else x for k, x in own.items()
        }
        if self._order is not None:
            for name in self._order:
                for label, others in self.paths[name].items():
                    term = math.prod((latents[x] for x in others[1:]), start=latents[others[0]])
                    latents[name] = latents[name] + term * values[label]
            return latents
        # With feedback the equations are linear, and Gauss-Jordan elimination solves them.
        # `rows[a][b]` is the weight of the latent b in the equation of a.
        rows = {name: {x: values[k] for k, (x,) in self.paths[name].items()} for name in own}
        for name, row in rows.items():
            feedback_gain = 1.0 / (1.0 - row.pop(name, 0.0))
            latents[name] = latents[name] * feedback_gain
            row.update({x: weight * feedback_gain for x, weight in row.items()})
            for other in (other for other in rows if name in rows[other]):
                weight = rows[other].pop(name)
                latents[other] = latents[other] + latents[name] * weight
                rows[other].update({x: rows[other].get(x, 0.0) + weight * row[x] for x in row})
        return latents

    def skews(self, values: Values) -> list[Scalar]:
        """Give each latent's skew, which is 0 for a normal one."""
        return [values[self.skew[name]] if name in self.skew else 0.0 for name in self.names]

    def cholesky(self, values: Values, given_skew: bool = False) -> Triangle:
        """Give the Cholesky factor of the covariance of the normals behind the latents' errors.

        With `given_skew`, that covariance is conditional on the further normal that skews them.
        """
        skews, extra = self.skews(values), int(given_skew and bool(self.skew))

        # The further normal, if `extra` is 1, is variable 0. Its row and column are then dropped.
        def correlation(j: int, i: int) -> Scalar:
            if j < extra:
                return skews[i - 1]
            return values.get(correlation_label(self.names[j - extra], self.names[i - extra]), 0.0)

        return [
            row[extra:] for row in correlation_cholesky(extra + len(skews), correlation)[extra:]
        ]

    def skew_weights(self, values: Values) -> list[Scalar]:
        """Give the w for which the errors e have 2 Phi(w . e) times their normal density.

        With the correlation matrix R and the skews d, ``w = R^-1 d / sqrt(1 - d' R^-1 d)``.
        """
        skews, inverse = self.skews(values), precision(self.cholesky(values))
        # `inverse` lists R^-1 row by row, and `dot` stops at the end of the shorter list.
        regression = [dot(inverse[a * len(skews) :], skews) for a in range(len(skews))]
        residual_sd = sqrt(1.0 - dot(regression, skews))
        return [x / residual_sd for x in regression]

    @property
    def size(self) -> int:
        """The number of independent errors: one a latent, and then a half normal one for skew."""
        return len(self.names) + bool(self.skew)

    def errors(self, normals: Array) -> Array:
        """Turn (size, persons) standard normals into the independent errors."""
        return np.vstack([normals[:-1], half_normal(normals[-1])[0]]) if self.skew else normals

    def own_errors(self, values: Mapping[str, float], errors: Array) -> Array:
        """Give the (latents, persons) errors over their sds, from the independent errors."""
        rows = zip(self.cholesky(values, True), self.skews(values), strict=True)
        own = [
            np.array(weights) @ errors[: len(weights)] + skew * errors[-1] for weights, skew in rows
        ]
        return np.reshape(own, (len(own), *errors.shape[1:]))

    def explained(self, name: str, values: Mapping[str, float]) -> Array:
        """Give each person's part of a latent that is due to its observed causes, over its sd."""
        causes = self.causes[name]
        linear = causes.at(values).matrix @ np.array(self.slopes(name, values))
        return np.asarray(linear + causes.offset_at(values) / self.sd(name, values))

    def latents(self, values: Mapping[str, float], errors: Array) -> dict[str, Array]:
        """Give every person's latents by name, from the (size, persons) independent errors."""
        own = {
            name: self.explained(name, values) + error
            for name, error in zip(self.names, self.own_errors(values, errors), strict=True)
        }
        return self.solved(own, values)

    def rule_for_means(self, products: Iterable[Sequence[str]]) -> list[tuple[Array, float]]:
        """Give a quadrature rule for the means of some products of latents.

        Each node comes as its (size,) independent errors and its weight. The rule is Gauss-Hermite
        in the normal errors, of a degree that makes it exact.
        """
        inner = (latents for own in self.paths.values() for latents in own.values())
        degree = max(map(len, products), default=1) * math.prod(map(len, inner))
        axes = [np.polynomial.hermite_e.hermegauss(degree // 2 + 1)] * len(self.names)
        if self.skew:
            # The half normal error takes Gauss-Legendre nodes on (0, 8), times its density.
            x, weights = np.polynomial.legendre.leggauss(24)
            half_normal_rule = 4 * (x + 1), weights * np.exp(-8 * (x + 1) ** 2)
            axes.append(
                half_normal_rule if degree > 1 else (np.array([HALF_NORMAL_MEAN]), np.ones(1))
            )
        nodes = product(*(zip(x, weights / weights.sum(), strict=True) for x, weights in axes))
        return [(np.array([x for x, _ in node]), math.prod(w for _, w in node)) for node in nodes]
