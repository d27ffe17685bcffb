"""The spatial multiplier S = (I - lag W)^-1, and the covariance S S', exactly and at one lag."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.spatial.dissection import Dissection, invert

_ROUNDING = 1e-12


class Moments(NamedTuple):
    """What a likelihood needs of S, or the slopes of that in the lag."""

    columns: Array  # (units, terms): S X
    total: Array  # (units,): the sum of each row of S
    own: Array  # (units,): its diagonal
    variance: Array  # (units,): the diagonal of S S'
    covariance: Array  # (pairs,)
    across: Array  # (pairs, 2): S at each pair and at its mirror image, if asked for
    logdet: Array  # (1,): of I - lag W


def spread(weights: Any, lags: Any, columns: Array) -> Array:
    """Multiply each of some columns by S, at one lag or at a lag of its own."""
    lags = np.broadcast_to(lags, columns.shape[1])
    if weights is None or not lags.any():
        return columns
    units, distinct = len(columns), np.unique(lags)
    sweeps = math.ceil(math.log(_ROUNDING) / math.log(np.abs(lags).max()))
    # A factorisation costs about as much as so many sweeps of one column.
    cost = 600 if sparse.issparse(weights) else units / 3
    result = columns.copy()
    if sweeps * len(lags) < cost * len(distinct):
        for _ in range(sweeps):
            result = weights @ result
            result *= lags
            result += columns
        return result
    for lag in distinct:
        right = columns[:, lags == lag]
        result[:, lags == lag] = (
            splu(sparse.csc_array(sparse.eye_array(units) - lag * weights)).solve(right)
            if sparse.issparse(weights)
            else np.linalg.solve(np.eye(units) - lag * weights, right)
        )
    return result


class Multiplier:
    """Works on the precision (I - lag W)' (I - lag W), whose inverse is S S'."""

    def __init__(self, weights: Any, pairs: Ints, columns: Array, with_across: bool) -> None:
        self._weights, self._pairs = weights, pairs
        self._across = pairs if with_across else pairs[:0]
        self._columns = np.column_stack([columns, np.ones(len(columns))])

    @cached_property
    def _parts(self) -> tuple[Any, Any, Any, Dissection | None]:
        """The precision's constant, linear and square parts, and their tree if they are sparse."""
        w, units = self._weights, len(self._columns)
        if not sparse.issparse(w):
            return np.diag_indices(units), w + w.T, w.T @ w, None
        near = sparse.csr_array(w + sparse.eye_array(units))
        pairs, across = (
            sparse.csr_array((np.ones(len(x)), tuple(x.T)), w.shape)
            for x in (self._pairs, self._across)
        )
        pattern = near.T @ near + pairs + (across + across.T) @ near
        tree = Dissection((pattern + pattern.T > 0).astype(float))
        rows, columns = tree.entries
        linear, square = (sparse.csr_array(x)[rows, columns] for x in (w + w.T, w.T @ w))
        return rows == columns, linear, square, tree

    def at(self, lag: float) -> Moments:
        """Compute the moments."""
        w, x, units = self._weights, self._columns, np.arange(len(self._columns))
        if w is None or lag == 0:
            ones, none = x[:, -1], np.zeros(len(self._pairs))
            return Moments(
                x[:, :-1], ones, ones, ones, none, np.zeros(self._across.shape), np.zeros(1)
            )
        diagonal, linear, square, tree = self._parts
        precision, right = lag * (lag * square - linear), x - lag * (w.T @ x)
        precision[diagonal] += 1
        covariance: Any
        if tree is None:
            covariance, logdet = invert(precision)
            solved = covariance @ right
        else:
            factors, logdet = tree.factor(precision)
            covariance, solved = tree.inverse(factors), tree.solve(factors, right)

        def entries(rows: Ints, columns: Ints) -> Array:
            return np.asarray(covariance[rows, columns] if len(rows) else np.zeros(0))

        def of_multiplier(rows: Ints, columns: Ints) -> Array:
            """Use S = S S' (I - lag W)'."""
            result, step = entries(rows, columns), 64 if tree is None else 50_000
            for k in (slice(start, start + step) for start in range(0, len(rows), step)):
                result[k] -= lag * (covariance[rows[k]] * w[columns[k]]).sum(axis=1)
            return result

        across = of_multiplier(self._across.ravel(), self._across[:, ::-1].ravel())
        return Moments(
            solved[:, :-1],
            solved[:, -1],
            of_multiplier(units, units),
            entries(units, units),
            entries(*self._pairs.T),
            across.reshape(-1, 2),
            np.array([logdet / 2]),
        )
