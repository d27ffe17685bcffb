"""List the parts of a model's indices that change with the parameters of formulas.

A piece is one such column, or the sum of an index's ``offset()`` terms.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.coefficients import coefficient_labels, column_moments
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.expression import Call
from hcm_pymc.design.formulas.expression_function import ExpressionFunction
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.offsets import Offset
from hcm_pymc.design.term_function import TermFunction

_CORNERS = ("maximum", "minimum", "fmax", "fmin", "clip", "absolute", "fabs")


class Piece(NamedTuple):
    """A column of an index, as a function of the parameters of formulas.

    Attributes
    ----------
    parts : tuple of Offset
        The column is their sum.
    coefficients : tuple of str, or None
        The labels that multiply it: a coefficient, and its sds if it is random. None for an offset.
    unit : float
        Roughly how much the index varies.
    outcome : OutcomeModel or None
        The outcome, if the index is its own and not that of a latent, a scale or a taste.
    latents : tuple of str
        The latents that multiply it.
    """

    parts: tuple[Offset, ...]
    coefficients: tuple[str, ...] | None
    unit: float = 1.0
    outcome: OutcomeModel | None = None
    latents: tuple[str, ...] = ()

    @property
    def labels(self) -> list[str]:
        """The parameters that it holds."""
        return list(dict.fromkeys(label for x in self.parts for label in x.function.labels))

    @property
    def knots(self) -> set[str]:
        """The names, of parameters and of data, inside a function that has a corner."""
        functions = (x.function for x in self.parts if isinstance(x.function, ExpressionFunction))
        calls = (y for x in functions for y in x.expression.nodes() if isinstance(y, Call))
        return {name for call in calls if call.rule in _CORNERS for name in call.names}

    @property
    def rows(self) -> Array:
        """A 1 for each row of the index that it enters, and a 0 for the others."""
        return np.asarray(sum(abs(x.placement).sum(axis=1) for x in self.parts) != 0, dtype=float)

    def at(self, values: Mapping[str, float]) -> Array:
        """Give the column."""
        return np.sum([x.at(values) for x in self.parts], axis=0)

    def slopes(self, values: Mapping[str, float]) -> dict[str, Array]:
        """Give the column's derivative in each of `labels`."""
        found: dict[str, Array] = {}
        for x in (x for x in self.parts if x.function.labels):
            own = np.array([values[label] for label in x.function.labels], dtype=float)
            jacobian = x.placement @ x.function.jacobian(x.data, own)
            for label, column in zip(x.function.labels, jacobian.T, strict=True):
                found[label] = found.get(label, 0.0) + column
        return found

    def size(self, column: Array) -> float:
        """Give how much a column of the index typically varies, or its size if it never does."""
        if not np.isfinite(column).all():
            return np.nan
        measure: Callable[[Index], Array] = self.outcome.column_sizes if self.outcome else _sds
        width = self.outcome.index.width if self.outcome else 1
        size = measure(Index((Term("column"),), sparse.csr_array(column[:, None]), width))[0]
        whole = float(np.sqrt(np.mean(column**2)))
        return float(size) if size > 1e-9 * whole else whole


def _sds(index: Index) -> Array:
    return column_moments(index)[1]


def of_formulas(offsets: Sequence[Offset]) -> tuple[Offset, ...]:
    """Keep the offsets that formulas make, and leave out the functions of ``terms=``."""
    return tuple(x for x in offsets if not isinstance(x.function, TermFunction))


def pieces_of(
    latents: Mapping[str, Index],
    outcomes: Sequence[OutcomeModel],
    sizes: Mapping[str, float] | None = None,
) -> Iterator[Piece]:
    """List the pieces of the causes of latents, and of all the indices of some outcomes.

    `sizes` has the typical size of each latent with a marker. That of the others is 1.
    """
    sizes = sizes or {}
    for piece in _pieces(latents, outcomes, sizes):
        yield piece._replace(unit=piece.unit / math.prod(sizes.get(x, 1.0) for x in piece.latents))


def _pieces(
    latents: Mapping[str, Index], outcomes: Sequence[OutcomeModel], sizes: Mapping[str, float]
) -> Iterator[Piece]:
    for name, index in latents.items():
        of_causes = [(x,) for x in coefficient_labels(name, index)]
        yield from _of_index(index, of_causes, sizes.get(name, 1.0))
    for outcome in outcomes:
        index, tastes = outcome.index, outcome.tastes
        labels: list[tuple[str, ...]] = [(x,) for x in outcome.coefficients]
        for taste in (x for x in tastes.all if x.column is not None):
            assert taste.column is not None
            is_log = taste.column in tastes.signs
            if not is_log:
                sds = (tastes.sd[taste.term], tastes.within.get(taste.term))
                labels[taste.column] += tuple(filter(None, sds))
            if mean := tastes.means.get(taste.term):
                unit = 1.0 if is_log else outcome.units(outcome.column_sizes())[taste.column]
                yield from _of_index(mean.index, [(x,) if x else () for x in mean.labels], unit)
        yield from _of_index(index, labels, outcome.unit, outcome)
        for predictor in filter(None, [outcome.log_scale, *(x for _, x in outcome.exponents)]):
            yield from _of_index(predictor.index, [(x,) if x else () for x in predictor.labels])


def _of_index(
    index: Index,
    coefficients: Sequence[tuple[str, ...]],
    unit: float = 1.0,
    outcome: OutcomeModel | None = None,
) -> Iterator[Piece]:
    if offsets := of_formulas(index.offsets):
        yield Piece(offsets, None, unit, outcome)
    for k in dict.fromkeys(x.term for x in index.varying):
        assert k is not None
        # A term whose coefficient is 1, as in an exponent, is measured as an offset is.
        is_offset = not coefficients[k] or index.terms[k].is_offset
        parts = tuple(x for x in index.varying if x.term == k)
        yield Piece(
            parts, None if is_offset else coefficients[k], unit, outcome, index.terms[k].latents
        )
