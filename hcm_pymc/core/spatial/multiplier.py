"""The spatial multiplier S = (I - lag W)^-1 and the covariance S S', exactly and at one lag.

A pairwise likelihood needs only a few of their entries, which `Moments` lists. `Multiplier` finds
them from one Cholesky factorisation, and `series` interpolates its results in the lag. `spread`
multiplies by S, for simulation and prediction.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.core.spatial.dissection import Dissection, invert
from hcm_pymc.design.space.rules import Weights

_ROUNDING = 1e-12  # where the power series of S is cut off


class Moments(NamedTuple):
    """What a likelihood needs of S and S S', or the derivatives of that in the lag.

    Attributes
    ----------
    columns : (units, terms) float
        S X.
    total, own : (units,) float
        The sum of each row of S, and its diagonal.
    variance : (units,) float
        The diagonal of S S'.
    covariance : (pairs,) float
        S S' at each pair.
    across : (pairs, 2) float
        S[i, j] and S[j, i] for each pair (i, j). It has no rows unless it was asked for.
    logdet : (1,) float
        The log-determinant of I - lag W.
    """

    columns: Array
    total: Array
    own: Array
    variance: Array
    covariance: Array
    across: Array
    logdet: Array


class _Precision(NamedTuple):
    """The parts of the precision ``I - lag * linear + lag^2 * square``.

    With dense weights they are matrices. With sparse ones they are vectors of values at
    ``tree.entries``. `diagonal` indexes the diagonal in either.
    """

    diagonal: tuple[Ints, ...] | Flags
    linear: Array
    square: Array
    tree: Dissection | None


def spread(weights: Weights | None, lags: ArrayLike, columns: Array) -> Array:
    """Multiply (units, count) columns by S, at one lag or at a lag for each column.

    It sums the series I + lag W + (lag W)^2 + ..., or factors I - lag W for each distinct lag,
    whichever is cheaper.
    """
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
    """Computes `Moments` from the precision (I - lag W)' (I - lag W), whose inverse is S S'.

    `pairs` is (pairs, 2), and `columns` is the design matrix X. `with_across` asks for
    `Moments.across`, which only an independent skew needs.
    """

    def __init__(
        self, weights: Weights | None, pairs: Ints, columns: Array, with_across: bool
    ) -> None:
        self._weights, self._pairs = weights, pairs
        self._across = pairs if with_across else pairs[:0]
        # S times the added column of ones gives the sums of its rows.
        self._columns = np.column_stack([columns, np.ones(len(columns))])

    @cached_property
    def _parts(self) -> _Precision:
        """The parts of the precision that do not depend on the lag."""
        w, units = self._weights, len(self._columns)
        assert w is not None
        if not sparse.issparse(w):
            return _Precision(np.diag_indices(units), w + w.T, w.T @ w, None)
        near = sparse.csr_array(w + sparse.eye_array(units))
        pairs, across = (
            sparse.csr_array((np.ones(len(x)), tuple(x.T)), w.shape)
            for x in (self._pairs, self._across)
        )
        # The entries of the precision, of the pairs, and those of S S' that give S at the pairs.
        pattern = near.T @ near + pairs + (across + across.T) @ near
        tree = Dissection((pattern + pattern.T > 0).astype(float))
        rows, columns = tree.entries
        linear, square = (sparse.csr_array(x)[rows, columns] for x in (w + w.T, w.T @ w))
        return _Precision(rows == columns, linear, square, tree)

    def at(self, lag: float) -> Moments:
        """Compute the moments at one lag."""
        w, x, units = self._weights, self._columns, np.arange(len(self._columns))
        if w is None or lag == 0:
            ones, none = x[:, -1], np.zeros(len(self._pairs))
            return Moments(
                x[:, :-1], ones, ones, ones, none, np.zeros(self._across.shape), np.zeros(1)
            )
        diagonal, linear, square, tree = self._parts
        # S X is the inverse of the precision times (I - lag W)' X.
        precision, right = lag * (lag * square - linear), x - lag * (w.T @ x)
        precision[diagonal] += 1
        covariance: Array | sparse.csr_array
        if tree is None:
            covariance, logdet = invert(precision)
            solved = covariance @ right
        else:
            factors, logdet = tree.factor(precision)
            covariance, solved = tree.inverse(factors), tree.solve(factors, right)

        def of_covariance(rows: Ints, columns: Ints) -> Array:
            return np.asarray(covariance[rows, columns] if len(rows) else np.zeros(0))

        def of_multiplier(rows: Ints, columns: Ints) -> Array:
            """Give entries of S, as S S' (I - lag W)', a few rows at a time to bound the memory."""
            result, step = of_covariance(rows, columns), 64 if tree is None else 50_000
            for k in (slice(start, start + step) for start in range(0, len(rows), step)):
                result[k] -= lag * (covariance[rows[k]] * w[columns[k]]).sum(axis=1)
            return result

        across = of_multiplier(self._across.ravel(), self._across[:, ::-1].ravel())
        return Moments(
            solved[:, :-1],
            solved[:, -1],
            of_multiplier(units, units),
            of_covariance(units, units),
            of_covariance(*self._pairs.T),
            across.reshape(-1, 2),
            np.array([logdet / 2]),
        )
