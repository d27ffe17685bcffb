"""Selected entries of the inverse of a sparse positive definite matrix, for `multiplier`.

Nested dissection (George 1973) finds a small set of units, a separator, whose removal splits the
others into two unlinked halves, and goes on within each half. That makes a tree. A node's front is
the dense matrix of its own units and of its border, the later units that they are linked to once
the node's descendants are eliminated. One pass up the tree factors the matrix, and one pass down
gives the inverse wherever the factor has an entry (Takahashi, Fagan and Chin 1973). For units on a
map, that costs about units^1.5.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.space.rules import MOST_DENSE, too_dense

_LEAF = 96  # a set of no more units than this is not split
_STRIP = 128  # rows that are mirrored at a time
_CORNERS = 4  # units far from each other, between which a separator is sought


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


def _halves(links: sparse.csr_array) -> Ints:
    """Label units -1 or 1 for two sides with no link between them, and 0 for the separator.

    All are 0 if no separator was found with fewer than half of the units.
    """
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
    # (units, pairs of corners): the difference of the distances to the two, averaged over two steps
    # of neighbours so that the line is smooth.
    gaps = (smooth[:, first] - smooth[:, second]) / (links @ links.sum(axis=1))[:, None]
    is_late = gaps > np.median(gaps, axis=0)
    sides = np.where(is_late, 1, np.where(links @ is_late > 0, 0, -1))
    is_split = (sides > 0).any(axis=0) & (sides < 0).any(axis=0)
    between = np.where(is_split, np.sum(sides == 0, axis=0), len(sides))
    return np.asarray(sides[:, between.argmin()] * (2 * between.min() < len(sides)))


class _Front(NamedTuple):
    """One node of the tree. Units are numbered in the order of elimination.

    Attributes
    ----------
    start, stop : int
        The range of its own units, which come first in its dense matrix.
    border : (border,) int
        The later units that follow them in that matrix.
    children : list of (int, array)
        The number of each child, and the places of the child's border in this node's matrix.
    places : (rows, columns)
        Where the entries of its own units' rows of the upper triangle lie in its matrix.
    """

    start: int
    stop: int
    border: Ints
    children: list[tuple[int, Ints]]
    places: tuple[Ints, Ints]


class Dissection:
    """The tree for symmetric matrices with one pattern of entries.

    `pattern` must also cover the entries that are wanted of the inverse.

    Attributes
    ----------
    entries : (rows, columns)
        The entries of one triangle of the pattern, in the order in which `factor` takes values.
    """

    def __init__(self, pattern: sparse.sparray) -> None:
        # The own units and the children of each node. Children come first, and the root last.
        parts: list[tuple[Ints, list[int]]] = []

        def split(units: Ints, links: sparse.csr_array) -> int:
            side = _halves(links) if len(units) > _LEAF else np.zeros(len(units))
            halves = (np.flatnonzero(side == sign) for sign in (-1, 1))
            children = [split(units[x], links[x][:, x]) for x in halves if len(x)]
            parts.append((units[side == 0], children))
            return len(parts) - 1

        pattern = sparse.csr_array(pattern)
        split(np.arange(pattern.shape[0]), pattern)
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
            borders = [np.searchsorted(units, x) for x in below]
            places = rows[span] - start, np.searchsorted(units, upper.indices[span])
            linked = list(zip(children, borders, strict=True))
            self._fronts.append(_Front(start, stop, units[len(own) :], linked, places))

    def _span(self, start: int, stop: int) -> slice:
        """Give the range of `entries` that lie in the rows from `start` to `stop`."""
        return slice(self._upper.indptr[start], self._upper.indptr[stop])

    def factor(self, values: Array) -> tuple[list[tuple[Array, Array]], float]:
        """Factor the matrix with these values at `entries`, and give its log-determinant too.

        With a front written as [[A, B], [B', C]], its own units first, its factors are the inverse
        of A and A^-1 B. It hands the Schur complement C - B' A^-1 B on to its parent.
        """
        factors, updates, logdet = [], dict[int, Array](), 0.0
        for k, front in enumerate(self._fronts):
            own = front.stop - front.start
            matrix = np.zeros((own + len(front.border),) * 2)
            matrix[front.places] = matrix[front.places[::-1]] = values[self._span(*front[:2])]
            for child, place in front.children:
                # The positions, in the flattened front, of the child's border by its border.
                flat_places = place[:, None] * len(matrix) + place
                np.add.at(matrix.ravel(), flat_places.ravel(), updates.pop(child).ravel())
            inverse, part = invert(matrix[:own, :own])
            regression = inverse @ matrix[:own, own:]
            updates[k], logdet = matrix[own:, own:] - matrix[own:, :own] @ regression, logdet + part
            factors.append((inverse, regression))
        return factors, logdet

    def solve(self, factors: list[tuple[Array, Array]], right: Array) -> Array:
        """Multiply the (units, columns) `right` by the inverse of the matrix that was factored."""
        x, steps = right[self._order], list(zip(self._fronts, factors, strict=True))
        for (start, stop, border, *_), (_, regression) in steps:
            x[border] -= regression.T @ x[start:stop]
        for (start, stop, border, *_), (inverse, regression) in reversed(steps):
            x[start:stop] = inverse @ x[start:stop] - regression @ x[border]
        return x[np.argsort(self._order)]

    def inverse(self, factors: list[tuple[Array, Array]]) -> sparse.csr_array:
        """Give the entries of the inverse that lie in the pattern."""
        # `known` has the inverse on the border of each node whose parent is done.
        values, known = np.empty(self._upper.nnz), {len(factors) - 1: np.zeros((0, 0))}
        for k in reversed(range(len(factors))):
            front, (inverse, regression), outer = self._fronts[k], factors[k], known.pop(k)
            across = -regression @ outer
            own, whole = len(inverse), np.empty((len(inverse) + len(outer),) * 2)
            whole[:own, :own], whole[:own, own:] = inverse - across @ regression.T, across
            whole[own:, :own], whole[own:, own:] = across.T, outer
            values[self._span(*front[:2])] = whole[front.places]
            known |= {child: whole[place].take(place, axis=1) for child, place in front.children}
        # Adding the transpose counts the diagonal twice.
        values[self.entries[0] == self.entries[1]] /= 2
        half = sparse.csr_array((values, self.entries), self._upper.shape)
        return sparse.csr_array(half + half.T)
