"""Errors that correlate with those of other outcomes, or of latents, as ``correlate=`` asks.

Each error has a name: that of its outcome or latent, or "mode@car" for one alternative's. An
outcome's error is written as its regression on the latents' errors, plus a residual that is normal
and independent of them. So a correlation with a latent acts as one more loading, and the likelihood
still works with errors that are independent of the latents.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, product

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Block, Values
from hcm_pymc.core.parameters.correlations import SomeCorrelations
from hcm_pymc.core.parameters.triangular import dot, precision
from hcm_pymc.core.structure.latents import Structure, correlation_label
from hcm_pymc.errors import SpecificationError, listing, show, suggest
from hcm_pymc.reach import components


class CorrelatedErrors:
    """The correlated pairs of errors among some outcomes and latents.

    Attributes
    ----------
    labels : dict
        Pair of errors -> the label of their correlation. Within a pair, latents come before
        outcomes, and each are in the model's order.
    outcome_of : dict
        The name of each error of an outcome -> that outcome.
    errors : dict
        Outcome in some pair -> the name of the error of each of its indices; None if that is zero.
    groups : list of lists of OutcomeModel
        Those outcomes, in groups that are independent of each other given the latents.
    endogenous : dict
        Error of an outcome -> the latents that it correlates with, if there are any.
    aliases : dict
        A probit's own label for a correlation of its errors -> its label here. Once a probit is in
        a pair, all its correlations are entries of the one matrix of this class.
    """

    def __init__(
        self, outcomes: Sequence[OutcomeModel], pairs: Sequence[Sequence[str]], structure: Structure
    ) -> None:
        self._outcomes, self._structure = {x.name: x for x in outcomes}, structure
        latents = structure.names
        self.outcome_of = {y: x.name for x in outcomes for y in x.error_names if y}
        self._asked_names = [name for pair in pairs for name in pair]
        named = (product(*map(self._errors_named, pair)) for pair in pairs)
        asked = {frozenset(pair) for each in named for pair in each}
        used = {self.outcome_of[x] for pair in asked for x in pair if x in self.outcome_of}
        self.errors = {x.name: x.error_names for x in outcomes if x.name in used}
        self._names = [x for own in self.errors.values() for x in own if x]
        within = {
            k: x for name in self.errors for k, x in self._outcomes[name].correlations.items()
        }
        asked |= set(map(frozenset, within))
        kept = [x for x in combinations([*latents, *self._names], 2) if frozenset(x) in asked]
        self.labels = {pair: f"error_corr[{pair[0]}, {pair[1]}]" for pair in kept}
        self.aliases = {label: self.labels[pair] for pair, label in within.items()}
        with_latents = {x: [a for a in latents if (a, x) in self.labels] for x in self._names}
        self.endogenous = {x: own for x, own in with_latents.items() if own}
        # Given the latents, all the errors that correlate with any of them correlate.
        links = [x for x in kept if x[0] not in latents] + list(combinations(self.endogenous, 2))
        links = [(self.outcome_of[a], self.outcome_of[b]) for a, b in links]
        partners = {x: [y for link in links if x in link for y in link] for x in self.errors}
        self.groups = [[x for x in outcomes if x.name in own] for own in components(partners)]

    def _errors_named(self, name: str) -> list[str]:
        """List the errors that a name in ``correlate=`` stands for.

        The list is empty if the name is of no error of these outcomes and latents.
        """
        if name in self._structure.names:
            return [name]
        if name in self._outcomes:
            own = self._outcomes[name].error_names
            # The name of a choice stands for the errors of all its alternatives but the first.
            return [x for x in own[len(own) > 1 :] if x]
        return [name] if name in self.outcome_of else []

    def __contains__(self, name: str) -> bool:
        return name in self.errors

    def check(self) -> None:
        """Refuse a name of no error or of two, and outcomes that are not observed together."""
        every = [(y, x.name) for x in self._outcomes.values() for y in x.error_names if y]
        every += [(x, x) for x in self._structure.names]
        for name in (x for x in self._asked_names if not self._errors_named(x)):
            raise SpecificationError(
                f"correlate= names {show(name)}, which has no error of its own. "
                f'{suggest(name, self.outcome_of)} Under covariance="full", the errors are '
                "differences from the base."
            )
        for name in (*self._asked_names, *self._names):
            if len(owners := [owner for error, owner in every if error == name]) > 1:
                raise SpecificationError(
                    f"In correlate=, {show(name)} could be an error of any of {listing(owners)}. "
                    "Rename one of them; an outcome takes name=."
                )
        for first, *others in self.groups:
            person = first.equation.person
            if apart := [x.name for x in others if not np.array_equal(x.equation.person, person)]:
                raise SpecificationError(
                    f"correlate= links {show(first.name)} with {listing(apart)}, but they are not "
                    "observed on the same tasks. Read them from one table, and where people have "
                    "several tasks, do not pair an indicator with an outcome."
                )

    def block(self, latents_correlate: bool) -> Block:
        """Make the correlations, bounded so that with those of the latents they are valid."""
        latents = self._structure.names
        given = {x: correlation_label(*x) for x in combinations(latents, 2) if latents_correlate}
        return SomeCorrelations(
            "error_corr", [*latents, *self._names], list(self.labels), latents, given
        )

    def _correlation(self, values: Values, a: str, b: str) -> Scalar:
        """Give the correlation of two different errors, which is 0 unless they are a pair."""
        label = self.labels.get((a, b)) or self.labels.get((b, a))
        return values[label] if label else 0.0

    def _regressions(self, values: Values) -> dict[str, list[Scalar]]:
        """Regress each endogenous error, standardised, on the latents' errors."""
        latents = self._structure.names
        inverse = precision(self._structure.cholesky(values)) if self.endogenous else []
        each = {x: [self._correlation(values, a, x) for a in latents] for x in self.endogenous}
        # `inverse` lists the matrix row by row, and `dot` stops at the end of the shorter list.
        return {
            x: [dot(inverse[a * len(latents) :], own) for a in range(len(latents))]
            for x, own in each.items()
        }

    def _explained(
        self, values: Values, weights: Mapping[str, list[Scalar]], a: str, b: str
    ) -> Scalar:
        """Give the part of the correlation of errors `a` and `b` that the latents explain."""
        if a not in weights or b not in weights:
            return 0.0
        return dot(weights[a], [self._correlation(values, x, b) for x in self._structure.names])

    def _sds(self, values: Values) -> dict[str, Scalar]:
        """Give the sd of each error of the outcomes in `errors`."""
        each = (
            zip(own, self._outcomes[x].error_sds(values), strict=True)
            for x, own in self.errors.items()
        )
        return {name: sd for pairs in each for name, sd in pairs if name}

    def quantities(self, values: Values) -> dict[str, Scalar]:
        """Give the functions of parameters that the pairs add to the likelihood, by name.

        They are what the covariances of the residuals have beyond each outcome's own
        (`covariance`), and the weights of the errors' regressions on the latents
        (`weight_on_latent`).
        """
        sd, weights, found = self._sds(values), self._regressions(values), {}
        for a, b in product(self._names, repeat=2):
            is_paired = self.outcome_of[a] != self.outcome_of[b] and {(a, b), (b, a)} & set(
                self.labels
            )
            if is_paired or (a in weights and b in weights):
                total = self._correlation(values, a, b) if is_paired else 0.0
                residual = total - self._explained(values, weights, a, b)
                found[covariance(a, b)] = residual * sd[a] * sd[b]
        for x, own in weights.items():
            for latent, weight in zip(self._structure.names, own, strict=True):
                found[weight_on_latent(x, latent)] = weight * sd[x]
                slopes = self._structure.slopes(latent, values)
                for label, slope in zip(self._structure.labels[latent], slopes, strict=True):
                    found[weight_on_latent(x, label)] = weight * sd[x] * slope
        return found

    def residuals(
        self, values: Values, group: Sequence[OutcomeModel]
    ) -> tuple[list[str], list[list[Scalar]], list[list[Scalar]]]:
        """Write the errors of one of `groups` as regressions on the latents' errors.

        This returns the names of the errors, their (errors, latents) weights, and the (errors,
        errors) covariance of the residuals.
        """
        sd, weights = self._sds(values), self._regressions(values)
        names = [x for outcome in group for x in self.errors[outcome.name] if x]

        def residual(a: str, b: str) -> Scalar:
            total = 1.0 if a == b else self._correlation(values, a, b)
            return sd[a] * sd[b] * (total - self._explained(values, weights, a, b))

        zeros = [0.0] * len(self._structure.names)
        scaled = [[sd[x] * weight for weight in weights.get(x, zeros)] for x in names]
        return names, scaled, [[residual(a, b) for b in names] for a in names]

    def draw(
        self, values: Mapping[str, float], latent_errors: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Draw the (observations, width) errors by outcome, given (latents, persons) errors."""
        sd, weights, drawn = self._sds(values), self._regressions(values), dict[str, Array]()
        for group in self.groups:
            names = [x for outcome in group for x in self.errors[outcome.name] if x]
            residual_cov = [
                [
                    (a == b)
                    + self._correlation(values, a, b)
                    - self._explained(values, weights, a, b)
                    for b in names
                ]
                for a in names
            ]
            person = group[0].equation.person
            normals = np.linalg.cholesky(residual_cov) @ rng.standard_normal(
                (len(names), len(person))
            )
            by_error: dict[str | None, Array] = {None: np.zeros(len(person))}
            for x, normal in zip(names, normals, strict=True):
                by_error[x] = sd[x] * (
                    normal + dot(weights.get(x, []), list(latent_errors[:, person]))
                )
            drawn |= {
                x.name: np.column_stack([by_error[y] for y in self.errors[x.name]]) for x in group
            }
        return drawn


def covariance(a: str | None, b: str | None) -> str:
    """Name the quantity that the pairs add to the covariance of two errors, given the latents."""
    return f"covariance of {a} and {b}"


def weight_on_latent(error: str | None, of: str) -> str:
    """Name the weight of an outcome's error in its regression on the error of the latent `of`.

    A latent's error is its own part less its observed causes. So `of` may also be the label of a
    cause's coefficient, and the quantity is then the weight times that coefficient.
    """
    return f"regression of {error} on {of}"
