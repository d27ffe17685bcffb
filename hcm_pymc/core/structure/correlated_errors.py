"""Errors that correlate with those of other outcomes, or of latents.

Each error has a name: that of its outcome or latent, or "mode@car". An outcome's error is its
regression on the latents' errors, plus a rest that is normal and independent of them.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, listing, show, suggest
from hcm_pymc.core.parameters.blocks import Block, Values
from hcm_pymc.core.parameters.correlations import SomeCorrelations
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.structure.latents import Structure, correlation_label
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.parameters.triangular import dot, precision
from hcm_pymc.reach import components


class CorrelatedErrors:
    """The pairs among some outcomes and latents, and the groups of outcomes that those link.

    Attributes
    ----------
    labels : dict
        The label of each pair of errors, which are in the order of the latents and the outcomes.
    errors : dict
        For each outcome in a group, the name of each of its indices' errors; None if it is 0.
    endogenous : dict
        For each error that correlates with some latents, those.
    aliases : dict
        A full covariance in a group has its correlations among the `labels`.
    """

    def __init__(
        self, outcomes: Sequence[OutcomeModel], pairs: Sequence[Sequence[str]], structure: Structure
    ) -> None:
        self._outcomes, self._structure = {x.name: x for x in outcomes}, structure
        latents = structure.names
        named = (product(*map(self._meant, pair)) for pair in pairs)
        asked = {frozenset(pair) for each in named for pair in each}
        self._owner = {y: x.name for x in outcomes for y in x.error_names if y}
        used = {self._owner[x] for pair in asked for x in pair if x in self._owner}
        self.errors = {x.name: x.error_names for x in outcomes if x.name in used}
        self._names = [x for own in self.errors.values() for x in own if x]
        within = {
            k: x for name in self.errors for k, x in self._outcomes[name].correlations.items()
        }
        asked |= set(map(frozenset, within))
        kept = [x for x in combinations([*latents, *self._names], 2) if frozenset(x) in asked]
        self.labels = {pair: f"error_corr[{pair[0]}, {pair[1]}]" for pair in kept}
        self.aliases = {label: self.labels[pair] for pair, label in within.items()}
        leaning = {x: [a for a in latents if (a, x) in self.labels] for x in self._names}
        self.endogenous = {x: own for x, own in leaning.items() if own}
        # Given the latents, all the errors that correlate with any of them correlate.
        links = [x for x in kept if x[0] not in latents] + list(combinations(self.endogenous, 2))
        links = [(self._owner[a], self._owner[b]) for a, b in links]
        partners = {x: [y for link in links if x in link for y in link] for x in self.errors}
        self.groups = [[x for x in outcomes if x.name in own] for own in components(partners)]

    def _meant(self, name: str) -> list[str]:
        """List the errors that a name stands for; none if its outcome is not among these."""
        if name in self._structure.names:
            return [name]
        if name in self._outcomes:
            own = self._outcomes[name].error_names
            return [x for x in own[len(own) > 1 :] if x]
        if (outcome := self._outcomes.get(name.partition("@")[0])) is None:
            return []
        if name not in outcome.error_names:
            raise SpecificationError(
                f"correlate= names {show(name)}, which has no error of its own. "
                f'{suggest(name, filter(None, outcome.error_names))} Under covariance="full", '
                "the errors are differences from the base."
            )
        return [name]

    def __contains__(self, name: str) -> bool:
        return name in self.errors

    def check(self) -> None:
        """Refuse a group whose outcomes are not observed together."""
        for first, *others in self.groups:
            person = first.equation.person
            if apart := [x.name for x in others if not np.array_equal(x.equation.person, person)]:
                raise SpecificationError(
                    f"correlate= links {show(first.name)} with {listing(apart)}, but they are not "
                    "observed on the same tasks. Read them from one table, and where people have "
                    "several tasks, do not pair an indicator with an outcome."
                )

    def block(self, latents_correlate: bool) -> Block:
        """Make the parameters."""
        latents = self._structure.names
        given = {x: correlation_label(*x) for x in combinations(latents, 2) if latents_correlate}
        return SomeCorrelations(
            "error_corr", [*latents, *self._names], list(self.labels), latents, given
        )

    def _correlation(self, values: Values, a: str, b: str) -> Scalar:
        label = self.labels.get((a, b)) or self.labels.get((b, a))
        return values[label] if label else 0.0

    def _regressions(self, values: Values) -> dict[str, list[Scalar]]:
        """Give the weights of each standardised error on the latents' errors, if it has any."""
        latents = self._structure.names
        inverse = precision(self._structure.factor(values)) if self.endogenous else []
        each = {x: [self._correlation(values, a, x) for a in latents] for x in self.endogenous}
        return {
            x: [dot(inverse[a * len(latents) :], own) for a in range(len(latents))]
            for x, own in each.items()
        }

    def _explained(self, values: Values, weights: Mapping[str, Any], a: str, b: str) -> Scalar:
        if a not in weights or b not in weights:
            return 0.0
        return dot(weights[a], [self._correlation(values, x, b) for x in self._structure.names])

    def _sds(self, values: Values) -> dict[str, Scalar]:
        each = (
            zip(own, self._outcomes[x].error_sds(values), strict=True)
            for x, own in self.errors.items()
        )
        return {name: sd for pairs in each for name, sd in pairs if name}

    def quantities(self, values: Values) -> dict[str, Scalar]:
        """Give what the pairs add to the outcomes, under the names of `covariance` and `lean`."""
        sd, weights, found = self._sds(values), self._regressions(values), {}
        for a, b in product(self._names, repeat=2):
            is_paired = self._owner[a] != self._owner[b] and {(a, b), (b, a)} & set(self.labels)
            if is_paired or (a in weights and b in weights):
                whole = self._correlation(values, a, b) if is_paired else 0.0
                rest = whole - self._explained(values, weights, a, b)
                found[covariance(a, b)] = rest * sd[a] * sd[b]
        for x, own in weights.items():
            for latent, weight in zip(self._structure.names, own, strict=True):
                found[lean(x, latent)] = weight * sd[x]
                for label in self._structure.labels[latent]:
                    found[lean(x, label)] = weight * sd[x] * values[label]
        return found

    def draw(
        self, values: Mapping[str, float], latent_errors: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Draw the (observations, width) errors of the groups, given a row of errors a latent."""
        sd, weights, drawn = self._sds(values), self._regressions(values), dict[str, Array]()
        for group in self.groups:
            names = [x for outcome in group for x in self.errors[outcome.name] if x]
            rest = [
                [
                    (a == b)
                    + self._correlation(values, a, b)
                    - self._explained(values, weights, a, b)
                    for b in names
                ]
                for a in names
            ]
            person = group[0].equation.person
            normals = np.linalg.cholesky(rest) @ rng.standard_normal((len(names), len(person)))
            own: dict[Any, Array] = {None: np.zeros(len(person))}
            for x, normal in zip(names, normals, strict=True):
                own[x] = sd[x] * (normal + dot(weights.get(x, []), list(latent_errors[:, person])))
            drawn |= {x.name: np.column_stack([own[y] for y in self.errors[x.name]]) for x in group}
        return drawn


def covariance(a: str | None, b: str | None) -> str:
    """Name what the pairs add to the covariance of two errors, given the latents."""
    return f"covariance of {a} and {b}"


def lean(error: str | None, of: str) -> str:
    """Name an error's weight on a latent's error, or that times the coefficient of a cause."""
    return f"lean of {error} on {of}"
