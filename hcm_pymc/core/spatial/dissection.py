"""Selected entries of the inverse of a sparse positive definite matrix.

Nested dissection (George 1973) cuts the units into a tree of small dense fronts. One pass up the
tree factors the matrix, and one pass down gives the inverse wherever the factor has an entry
(Takahashi, Fagan and Chin 1973). On a map, that costs about units^1.5.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.space.rules import MOST_DENSE, too_dense

_LEAF, _STRIP, _CORNERS = 96, 128, 4


def invert(matrix: Array) -> tuple[Array, float]:
    """Give the inverse of a dense positive definite matrix, and its log-determinant."""
    if not len(matrix):
        return matrix, 0.0
    root, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    logdet = 2 * np.log(np.diagonal(root)).sum()
    inverse = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    for k in range(0, len(inverse), _STRIP):  # mirror it, in strips that fit the cache
        inverse[k : k + _STRIP, k:] += np.tril(inverse[k:, k : k + _STRIP], -1).T
    return inverse.T, float(logdet)


def _halves(links: Any) -> Ints:
    """Label units -1 or 1 for two sides with no link between them, and 0 for the rest."""
    count, part = csgraph.connected_components(links, connection="strong")
    if count > 1:
        sizes = np.bincount(part)
        is_early = np.cumsum(sizes) - sizes / 2 < len(part) / 2
        is_early[0], is_early[-1] = True, False
        return np.where(is_early[part], -1, 1)
    # Of the lines midway between two far corners, take the one that crosses the fewest units.
    corner, steps = csgraph.breadth_first_order(links, 0, return_predecessors=False)[-1], []
    for _ in range(_CORNERS):
        steps.append(csgraph.dijkstra(links, indices=corner, unweighted=True))
        corner = np.min(steps, axis=0).argmax()
    smooth, (first, second) = links @ (links @ np.transpose(steps)), np.triu_indices(_CORNERS, 1)
    gaps = (smooth[:, first] - smooth[:, second]) / (links @ links.sum(axis=1))[:, None]
    is_late = gaps > np.median(gaps, axis=0)
    sides = np.where(is_late, 1, np.where(links @ is_late > 0, 0, -1))
    is_split = (sides > 0).any(axis=0) & (sides < 0).any(axis=0)
    between = np.where(is_split, np.sum(sides == 0, axis=0), len(sides))
    return np.asarray(sides[:, between.argmin()] * (2 * between.min() < len(sides)))


class _Front(NamedTuple):
    """Units start to stop in the new order, and the later ones that they are linked to."""

    start: int
    stop: int
    border: Ints
    children: list[tuple[int, Ints]]  # each with the place of its border in this front
    cells: tuple[Ints, Ints]  # the place in this front of its rows' entries


class Dissection:
    """The tree for matrices whose entries, and those wanted of their inverse, lie in `pattern`."""

    def __init__(self, pattern: Any) -> None:
        parts: list[tuple[Ints, list[int]]] = []

        def cut(units: Ints, links: Any) -> int:
            side = _halves(links) if len(units) > _LEAF else np.zeros(len(units))
            halves = (np.flatnonzero(side == sign) for sign in (-1, 1))
            children = [cut(units[x], links[x][:, x]) for x in halves if len(x)]
            parts.append((units[side == 0], children))
            return len(parts) - 1

        pattern = sparse.csr_array(pattern)
        cut(np.arange(pattern.shape[0]), pattern)
        self._order = np.concatenate([own for own, _ in parts])
        self._upper = upper = sparse.triu(pattern[self._order][:, self._order], format="csr")
        rows = upper.tocoo().row
        self.entries = self._order[rows], self._order[upper.indices]
        self._fronts: list[_Front] = []
        stop = 0
        for own, children in parts:
            start, stop = stop, stop + len(own)
            span, below = self._span(start, stop), [self._fronts[k].border for k in children]
            units = np.unique(np.concatenate([np.arange(start, stop), upper.indices[span], *below]))
            if len(units) > MOST_DENSE:
                raise too_dense("The spatial weights or the pairs link units that are far apart")
            places = [np.searchsorted(units, x) for x in below]
            cells = rows[span] - start, np.searchsorted(units, upper.indices[span])
            linked = list(zip(children, places, strict=True))
            self._fronts.append(_Front(start, stop, units[len(own) :], linked, cells))

    def _span(self, start: int, stop: int) -> slice:
        return slice(self._upper.indptr[start], self._upper.indptr[stop])

    def factor(self, values: Array) -> tuple[list[tuple[Array, Array]], float]:
        """Factor the matrix with these values at `entries`. Gives its log-determinant too."""
        factors, updates, logdet = [], dict[int, Array](), 0.0
        for k, front in enumerate(self._fronts):
            own = front.stop - front.start
            matrix = np.zeros((own + len(front.border),) * 2)
            matrix[front.cells] = matrix[front.cells[::-1]] = values[self._span(*front[:2])]
            for child, place in front.children:
                cells = place[:, None] * len(matrix) + place
                np.add.at(matrix.ravel(), cells.ravel(), updates.pop(child).ravel())
            inverse, part = invert(matrix[:own, :own])
            reach = inverse @ matrix[:own, own:]
            updates[k], logdet = matrix[own:, own:] - matrix[own:, :own] @ reach, logdet + part
            factors.append((inverse, reach))
        return factors, logdet

    def solve(self, factors: list[tuple[Array, Array]], right: Array) -> Array:
        """Multiply columns by the inverse."""
        x, steps = right[self._order], list(zip(self._fronts, factors, strict=True))
        for (start, stop, border, *_), (_, reach) in steps:
            x[border] -= reach.T @ x[start:stop]
        for (start, stop, border, *_), (inverse, reach) in reversed(steps):
            x[start:stop] = inverse @ x[start:stop] - reach @ x[border]
        return x[np.argsort(self._order)]

    def inverse(self, factors: list[tuple[Array, Array]]) -> sparse.csr_array:
        """Give the inverse on the pattern."""
        values, known = np.empty(self._upper.nnz), {len(factors) - 1: np.zeros((0, 0))}
        for k in reversed(range(len(factors))):
            front, (inverse, reach), outer = self._fronts[k], factors[k], known.pop(k)
            across = -reach @ outer
            own, whole = len(inverse), np.empty((len(inverse) + len(outer),) * 2)
            whole[:own, :own], whole[:own, own:] = inverse - across @ reach.T, across
            whole[own:, :own], whole[own:, own:] = across.T, outer
            values[self._span(*front[:2])] = whole[front.cells]
            known |= {child: whole[place].take(place, axis=1) for child, place in front.children}
        values[self.entries[0] == self.entries[1]] /= 2
        half = sparse.csr_array((values, self.entries), self._upper.shape)
        return sparse.csr_array(half + half.T)
