"""Measure each latent from the shift that the means of the errors give it.

With z = shift + z', a term b x z is b x z' + (b shift) x. The last part goes to the terms that have
the column x without the latent, such as a constant or a main effect, or else to the cut points. A
product of latents leaves such a part for each smaller product. If one of a term's parts has nowhere
to go, the term keeps its latents as they are, and is recorded.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.standardized.rewriting import Rewriting
from hcm_pymc.design.equation import Index

_ROUNDING = 1e-9
Latents = tuple[str, ...]
# Adds a (points,) change to a coefficient, or does something that has the same effect.
Absorb = Callable[[Array], None]


class Target(NamedTuple):
    """A term that can take up a change: its sorted latents, its column, and how it does so."""

    latents: Latents
    column: Array
    absorb: Absorb


def _smaller_products(latents: Latents, shifted: Collection[str]) -> Iterator[tuple[Latents, ...]]:
    """Give each way to replace some of a product's latents by their shifts: those, and the rest."""
    for is_replaced in product(*([False, True][: 1 + (x in shifted)] for x in latents)):
        if any(is_replaced):
            marked = list(zip(latents, is_replaced, strict=True))
            yield tuple(x for x, k in marked if k), tuple(sorted(x for x, k in marked if not k))


def weights_of(column: Array, targets: Sequence[Target]) -> list[tuple[float, Absorb]] | None:
    """Write a column as a weighted sum of those of some targets, or give None if it is none."""
    size = np.abs(column).max(initial=0.0)
    if not size:
        return []
    for target in targets:
        if np.abs(target.column - column).max() <= _ROUNDING * size:
            return [(1.0, target.absorb)]
    if not (targets := [x for x in targets if x.column.any()]):
        return None
    matrix = np.column_stack([x.column for x in targets])
    sizes = np.abs(matrix).max(axis=0)
    weights = np.linalg.lstsq(matrix / sizes, column, rcond=None)[0]
    if np.abs(matrix @ (weights / sizes) - column).max() > _ROUNDING * size:
        return None
    used = np.flatnonzero(np.abs(weights) > _ROUNDING * size)
    return [(float(weights[k] / sizes[k]), targets[k].absorb) for k in used]


def _column(matrix: sparse.csr_array, k: int) -> Array:
    return np.asarray(matrix[:, [k]].toarray().ravel())


def as_it_counts(outcome: OutcomeModel, column: Array) -> Array:
    """Reduce a column of an outcome's index to what the answers depend on.

    In a choice, that is its differences from the first alternative that is available.
    """
    if outcome.index.width == 1:
        return column
    rows, available = column.reshape(-1, outcome.index.width), outcome.equation.available
    first = rows[np.arange(len(rows)), available.argmax(axis=1)]
    return np.where(available, rows - first[:, None], 0.0).ravel()


def targets_in(state: Rewriting, outcome: OutcomeModel) -> list[Target]:
    """List the terms of an outcome's index that add to it linearly, and any free cut points."""
    matrix, parameters, targets = outcome.matrix_at(state.first), state.core.parameters, []
    for k, term in enumerate(outcome.index.terms):
        label = outcome.coefficients[k]
        is_linear = k not in outcome.tastes.constrained and k != outcome.equation.cost
        is_plain = not (term.effect or term.exponent or len(term.products) > 1)
        if is_linear and is_plain and label in state.new and label not in parameters.dropped:
            column = as_it_counts(outcome, _column(matrix, k))
            targets.append(Target(tuple(sorted(term.latents)), column, partial(state.add, label)))
    if outcome.cut_labels and not any(x.is_constant for x in outcome.index.terms):
        targets.insert(0, Target((), np.ones(matrix.shape[0]), partial(state.raise_index, outcome)))
    return targets


class Origins:
    """Moves the latents' shifts into the parameters of a `Rewriting`.

    `means` has the mean of each skewed latent's error, in units of that error before the skew.

    Attributes
    ----------
    shifts : dict
        The (points,) shift of each latent that is skewed, or is caused by one that is.
    """

    def __init__(self, state: Rewriting, means: Mapping[str, Array]) -> None:
        self._state, structure = state, state.core.structure
        shifted = [x for x in structure.names if set(structure.with_causes([x])) & set(means)]
        values, parts = dict(state.old), []
        for own in structure.paths.values():
            # The part without latents needs no path, since it is in the shift of the effect.
            paths = {tuple(sorted(x)): label for label, x in own.items() if label in state.new}
            for label, latents in own.items():
                smaller = [x for x in _smaller_products(latents, shifted) if x[1]]
                if all(rest in paths for _, rest in smaller):
                    parts += [(paths[rest], label, replaced) for replaced, rest in smaller]
                else:
                    values[label] = 0.0
                    state.uncentred.append(label)
        solved = structure.solved({x: means.get(x, 0.0) for x in structure.names}, values)
        self.shifts = {x: solved[x] for x in shifted}
        for target, label, replaced in parts:
            state.add(target, state.old[label] * math.prod(solved[x] for x in replaced))

    def move(self, outcome: OutcomeModel) -> list[Callable[[], None]]:
        """Centre the latents in all the formulas of an outcome.

        A shift in an exponent or in a scale is a factor on other parameters. It must wait until all
        that is added to them is there, so this returns the steps that multiply.
        """
        state, index, tastes = self._state, outcome.index, outcome.tastes
        if self.shifts.keys().isdisjoint(outcome.equation.latents):
            return []
        later: list[Callable[[], None]] = []

        def as_factor(multiply: Absorb) -> Absorb:
            return lambda change: later.append(partial(multiply, np.exp(change)))

        matrix, targets = outcome.matrix_at(state.first), targets_in(state, outcome)
        columns = [
            as_it_counts(outcome, _column(matrix, c)) if latents else np.zeros(0)
            for c, (_, latents) in enumerate(index.columns)
        ]
        self._move_terms(outcome.name, index, outcome.coefficients, columns, targets)
        for taste in (x for x in tastes.all if x.mean):
            location = None if taste.column is None else outcome.coefficients[taste.column]
            constant: Absorb | None = (
                partial(state.add, location) if location in state.new else None
            )
            self._move_predictor(outcome.name, *tastes.means[taste.term], constant)
        for terms, (exponent, labels) in outcome.exponents:
            multiplied = [outcome.coefficients[k] for k in terms]
            constant = None
            if all(x in state.new for x in multiplied) and not any(
                x.column in terms for x in tastes.all
            ):
                constant = as_factor(partial(_multiply_all, state, multiplied))
            self._move_predictor(outcome.name, exponent, labels, constant, has_own_terms=False)
        if outcome.log_scale:
            constant = as_factor(partial(state.multiply_index, outcome))
            can = state.can_multiply_index(outcome)
            self._move_predictor(outcome.name, *outcome.log_scale, constant if can else None)
        return later

    def _move_predictor(
        self,
        name: str,
        index: Index,
        labels: Sequence[str | None],
        constant: Absorb | None,
        has_own_terms: bool = True,
    ) -> None:
        """Centre the latents in a taste's mean, an exponent or a scale, which have no constant.

        `constant` stands in for one. Without `has_own_terms` the coefficients take up nothing,
        since they may be used elsewhere too.
        """
        matrix = index.at(self._state.first).matrix
        columns = [_column(matrix, k) for k in range(len(index.terms))]
        targets = [Target((), np.ones(matrix.shape[0]), constant)] if constant else []
        targets += [
            Target(tuple(sorted(term.latents)), column, partial(self._state.add, label))
            for term, label, column in zip(index.terms, labels, columns, strict=True)
            if has_own_terms and label and label in self._state.new
        ]
        self._move_terms(name, index, labels, columns, targets)

    def _move_terms(
        self,
        name: str,
        index: Index,
        labels: Sequence[str | None],
        columns: Sequence[Array],
        targets: Sequence[Target],
    ) -> None:
        """Centre each term whose parts the targets can all take up. `name` is the outcome's."""
        state = self._state
        for (k, latents), column in zip(index.columns, columns, strict=True):
            term, label = index.terms[k], labels[k]
            parts = [
                (replaced, weights_of(column, [x for x in targets if x.latents == rest]))
                for replaced, rest in _smaller_products(latents, self.shifts)
                if not (term.effect or term.exponent)
            ]
            is_shifted = not self.shifts.keys().isdisjoint(latents)
            if is_shifted and (not parts or any(weights is None for _, weights in parts)):
                shown = term.pooled.name if term.effect else term.name
                is_listed = label in state.new and not term.effect
                state.uncentred.append(str(label) if is_listed else f"{shown} of {name}")
                continue
            for replaced, weights in parts:
                change = math.prod(self.shifts[x] for x in replaced)
                change = change * (state.old[label] if label else 1.0)
                for weight, absorb in weights or ():
                    absorb(np.asarray(weight * change))


def _multiply_all(state: Rewriting, labels: Sequence[str], factor: Array) -> None:
    for label in labels:
        state.multiply(label, factor)
