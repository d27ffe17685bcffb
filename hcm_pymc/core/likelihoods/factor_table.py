"""The pieces of all outcomes in flat arrays: a piece has rows, and a row has a cell a feature."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.expansion import Expansion, Terms, joined
from hcm_pymc.core.likelihoods.propensities import System, of_group, places_within
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.representation import NONE, ONE, Linear, Pieces
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.kernels.factors.calling import WORK, addresses
from hcm_pymc.kernels.factors.normal import normal_work, rectangle
from hcm_pymc.kernels.factors.ordered import ordered_probit
from hcm_pymc.kernels.truncated import FAR

# Roughly, for one lane.
_SECONDS_A_CELL, _SECONDS_A_WORK_CELL = 1e-9, 1e-9


def starts(counts: Any) -> Ints:
    """Give where each of some runs starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)


def ranges(start: Ints, chosen: Ints) -> Ints:
    """Join the chosen runs of ``start[k]:start[k + 1]``."""
    counts = start[chosen + 1] - start[chosen]
    return np.repeat(start[chosen] - starts(counts)[:-1], counts) + np.arange(counts.sum())


class CellMap:
    """Cells as ``(linear @ q) * exp(log_scale @ q)`` of the quantities q."""

    def __init__(self, linear: sparse.csr_array, log_scale: sparse.csr_array | None = None) -> None:
        self.linear = linear
        self.log_scale = sparse.csr_array(linear.shape) if log_scale is None else log_scale
        self._transposed, self._is_scaled = linear.T, bool(self.log_scale.nnz)

    def __getitem__(self, cells: Ints) -> "CellMap":
        return CellMap(self.linear[cells], self.log_scale[cells])

    @classmethod
    def stacked(cls, maps: Sequence["CellMap"]) -> "CellMap":
        """Put some after each other."""
        return cls(
            *(
                sparse.vstack(x, "csr")
                for x in zip(*((m.linear, m.log_scale) for m in maps), strict=True)
            )
        )

    def __call__(self, q: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the cells, and the map from a gradient in them to one in the quantities."""
        if not self._is_scaled:
            return self.linear @ q, self._transposed.dot
        factor = np.exp(self.log_scale @ q)
        cells = (self.linear @ q) * factor
        return cells, lambda bar: self._transposed @ (bar * factor) + (bar * cells) @ self.log_scale

    def jacobian(self, q: Array) -> sparse.csr_array:
        """Return the derivatives of the cells."""
        if not self._is_scaled:
            return self.linear
        factor, cells = (sparse.diags_array(x) for x in (np.exp(self.log_scale @ q), self(q)[0]))
        return factor @ self.linear + cells @ self.log_scale


@dataclass(frozen=True)
class Cells:
    """Some pieces.

    Attributes
    ----------
    kernels, shapes, work
        The functions, all their shapes, and the most scratch space that one needs.
    kind, shape_at, person, dimension, seconds : (pieces,)
        Its function and its shape; whose it is; the size of its normal probability, if any; and
        a guess of its cost.
    slot : (pieces,)
        Its place in `Mixing`, or -1.
    log_fixed : array, optional
        That of `Mixing`, if some pieces are mixtures. It follows the addresses, after the shapes.
    piece_start, row_start
        The first row of each piece, and the first cell of each row, whose feature is 0.
    """

    kernels: tuple[Any, ...]
    shapes: Array
    work: int
    kind: Ints
    shape_at: Ints
    person: Ints
    dimension: Ints
    seconds: Array
    piece_start: Ints
    row_start: Ints
    feature: Ints
    map: CellMap
    slot: Ints
    log_fixed: Array | None = None

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def cell_start(self) -> Ints:
        """The first cell of each piece."""
        return self.row_start[self.piece_start]

    def take(self, chosen: Ints) -> "Cells":
        """Pick pieces, in any order and any number of times."""
        rows, cells = ranges(self.piece_start, chosen), ranges(self.cell_start, chosen)
        own = ("kind", "shape_at", "person", "dimension", "seconds", "slot")
        return replace(
            self,
            **{name: getattr(self, name)[chosen] for name in own},
            piece_start=starts(np.diff(self.piece_start)[chosen]),
            row_start=starts(np.diff(self.row_start)[rows]),
            feature=self.feature[cells],
            map=self.map[cells],
        )

    def table(self) -> Ints:
        """Give the kernels' table of pieces, with a last line that marks the end of the rows."""
        kind, rows, shape = (
            np.append(x, 0) for x in (self.kind, np.diff(self.piece_start), self.shape_at)
        )
        return np.column_stack([kind, self.piece_start, rows, shape]).astype(np.intp)

    def calling(self, method: methods.Method | None) -> tuple[Any, ...]:
        """Give the first arguments of a kernel."""
        mvncd = ((0, 0, 0), self.shapes) if method is None else (method.addresses, method.options)
        called, shapes = addresses(self.kernels), self.shapes
        if self.log_fixed is not None:
            shapes = np.concatenate([shapes, called, self.log_fixed.ravel()])
        return *mvncd, called, shapes


def lay_out(expansion: Expansion, mvncd: str) -> Cells:
    """Gather the pieces of all outcomes, and those by which skew tilts each person's density."""
    kernels: dict[Any, int] = {}
    shapes, work, columns, features, maps = [0.0], 0, [], [], []
    slots = expansion.mixing.slot if expansion.mixing else {}
    for name, pieces, person, rows, terms, log_scale in _groups(expansion):
        slot = slots[name][pieces.part, pieces.observation] if name in slots else -1
        present = np.zeros((len(person) * rows, 1 + terms.feature.max(initial=0)), dtype=bool)
        present[:, 0] = present[terms.row, terms.feature] = True
        row, feature = np.nonzero(present)
        cell = (np.cumsum(present) - 1).reshape(present.shape)[terms.row, terms.feature]
        shape = (len(row), len(expansion.program.outputs))
        linear = sparse.csr_array((terms.factor, (cell, terms.position)), shape)
        linear.eliminate_zeros()
        maps.append(CellMap(linear, None if log_scale is None else log_scale[row]))
        features.append(feature)
        seconds = _SECONDS_A_CELL * np.bincount(row // rows, minlength=len(person))
        seconds += (
            methods.seconds_per_problem(mvncd, pieces.dimension)
            if pieces.dimension
            else _SECONDS_A_WORK_CELL * pieces.work
        )
        kind = kernels.setdefault(pieces.kernel, len(kernels))
        columns.append(
            np.broadcast_arrays(kind, len(shapes), person, pieces.dimension, seconds, rows, slot)
        )
        shapes += pieces.shape
        work = max(work, pieces.work)
    kinds, shape_at, persons, dimensions, costs, rows_of_piece, slot = (
        np.concatenate(column) for column in zip(*columns, strict=True)
    )
    feature = np.concatenate(features)
    row_start = np.append(np.flatnonzero(feature == 0), len(feature))
    return Cells(
        tuple(kernels),
        np.array(shapes),
        WORK + work,
        kinds,
        shape_at,
        persons,
        dimensions,
        costs,
        starts(rows_of_piece),
        row_start,
        feature,
        CellMap.stacked(maps),
        slot,
    )


def _groups(expansion: Expansion) -> Iterator[tuple[str, Pieces, Ints, int, Terms, Any]]:
    """Give each group of pieces with its outcome, persons, rows a piece, terms and scale."""
    alone = [x for x in expansion.outcomes if x.name not in expansion.correlated]
    for outcome in (x for x in alone if not x.is_rectangle):
        for pieces in outcome.pieces(expansion.position):
            yield (
                outcome.name,
                pieces,
                outcome.equation.person[pieces.observation],
                *_terms(expansion, outcome, pieces),
            )
    for group in (*expansion.correlated.groups, *([x] for x in alone if x.is_rectangle)):
        if len((system := of_group(expansion, group)).person):
            yield from ((group[0].name, *x) for x in _rectangles(system))
    everyone, one = np.arange(len(expansion.design.weights)), expansion.position[ONE]
    # An empty group, so that there is one even if nothing was answered.
    tilts: Sequence[Terms | None] = expansion.tilted(everyone)
    for tilt in tilts or [None]:
        persons = everyone if tilt else everyone[:0]
        terms = Terms(3 * persons + 2, 0 * persons, 0 * persons + one, 0 * persons + FAR)
        terms = joined([terms, tilt._replace(row=3 * tilt.row)]) if tilt else terms
        pieces = Pieces(ordered_probit, persons, NONE, NONE, Linear(terms.position, terms.factor))
        yield "", pieces, persons, 3, terms, None


def _rectangles(system: System) -> Iterator[tuple[Pieces, Ints, int, Terms, Any]]:
    """Make a piece of each part, in groups of one shape."""
    i = places_within(system.part, system.seen)
    shapes = np.column_stack(
        [np.bincount(system.part, x)[system.part] for x in (None, ~system.seen)]
    )
    low, high = np.sort(i[system.pairs], axis=1).T
    for n, d in np.unique(shapes, axis=0).astype(int).tolist():
        own, size = (shapes == (n, d)).all(axis=1), 3 * n + n * (n + 1) // 2
        observations, leading = np.unique(system.part[own], return_index=True)
        first, every = size * np.searchsorted(observations, system.part), np.arange(len(i))
        offsets = [
            (every, n + i, system.lower),
            (every, 2 * n + i, system.upper),
            (system.pairs[:, 0], 3 * n + high * (high + 1) // 2 + low, system.covariance),
        ]
        parts = [(system.terms, i[system.terms.row])]
        parts += [
            (Terms(r, 0 * r, x.position, np.clip(x.factor, -FAR, FAR)), at) for r, at, x in offsets
        ]
        moved = (
            Terms(*(y[own[x.row]] for y in x._replace(row=first[x.row] + at))) for x, at in parts
        )
        pieces = Pieces(
            rectangle, observations, NONE, NONE, system.lower, (n, d), normal_work(n), d
        )
        yield pieces, system.person[own][leading], size, joined(list(moved)), None


def _terms(expansion: Expansion, outcome: OutcomeModel, pieces: Pieces) -> tuple[int, Terms, Any]:
    arrays = np.broadcast_arrays(
        pieces.observation[:, None], pieces.plus, pieces.minus, *pieces.offset
    )
    observation, plus, minus, position, factor = (array.ravel() for array in arrays)
    row = np.flatnonzero(factor)
    offsets = Terms(row, np.zeros_like(row), position[row], factor[row])
    indices = expansion.terms(outcome, outcome.contrast(observation, plus, minus))
    terms = joined([indices, offsets])
    if (scale := outcome.equation.scale) is None:
        return arrays[0].shape[1], terms, None
    slopes = expansion.picking(np.array([expansion.position[x] for x in outcome.scales]))
    log_scale = sparse.diags_array(1.0 * (plus != NONE)) @ scale.matrix[observation] @ slopes
    return arrays[0].shape[1], terms, sparse.csr_array(log_scale)
