"""Cholesky factors of small matrices, in scalar arithmetic that `autodiff` can record.

A lower triangular matrix is a list of rows, each of which ends on the diagonal. The bounds of
correlations and the covariances of latents and of random coefficients are computed with these.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from hcm_pymc.core.parameters.autodiff import Scalar, sqrt

Triangle: TypeAlias = list[list[Scalar]]


def dot(x: Sequence[Scalar], y: Sequence[Scalar]) -> Scalar:
    """Give the inner product, taking the shorter vector as padded with zeros."""
    return sum((a * b for a, b in zip(x, y, strict=False)), 0.0)


def solve(factor: Triangle, right: Sequence[Scalar]) -> list[Scalar]:
    """Solve ``factor @ x = right`` for x, by forward substitution."""
    x: list[Scalar] = []
    for row, value in zip(factor, right, strict=True):
        x.append((value - dot(row, x)) / row[-1])
    return x


def correlation_cholesky(size: int, correlation: Callable[[int, int], Scalar]) -> Triangle:
    """Give the Cholesky factor of the correlation matrix with ``correlation(j, i)`` for j < i."""
    factor: Triangle = []
    for i in range(size):
        row = solve(factor, [correlation(j, i) for j in range(i)])
        factor.append([*row, sqrt(1.0 - dot(row, row))])
    return factor


def precision(factor: Triangle) -> list[Scalar]:
    """Give the inverse of ``factor @ factor.T`` as one list, row after row."""
    size = len(factor)
    columns = [solve(factor, [float(i == j) for i in range(size)]) for j in range(size)]
    return [dot(left, right) for left in columns for right in columns]
