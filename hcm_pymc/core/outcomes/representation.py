"""How an outcome describes its answers to the likelihoods: as rows with limits, or as pieces."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Ints

# The name of the quantity that is always 1, by which a constant counts as linear.
ONE = "1"
NONE = -1
_SIDES: tuple[Any, ...] = ("left", "right")


class Linear(NamedTuple):
    """Numbers that are each ``factor * quantities[position]``."""

    position: Ints
    factor: NDArray[Any]


class Rows(NamedTuple):
    """An outcome's answers, as limits on propensities ``index[plus] - index[minus] + error``.

    They are the likelihood if the errors are normal. For any outcome, they tell which way the
    answers pull the coefficients.

    Attributes
    ----------
    observation : (rows,) int
        Which of the equation's observations each row belongs to, in increasing order.
    plus, minus : (rows,) int
        Which of the observation's indices; `minus` may be `NONE`.
    lower, upper : Linear
        For a `seen` outcome, `upper` is the answer itself.
    """

    observation: Ints
    plus: Any
    minus: Any
    lower: Linear
    upper: Linear
    seen: bool = False


class Pieces(NamedTuple):
    """Answers that one function of `kernels.pieces` takes in one shape.

    A row of a piece is either ``index[plus] - index[minus]`` or an offset, or for a number both.

    Attributes
    ----------
    observation : (pieces,) int
    plus, minus, offset
        They broadcast to (pieces, rows). `NONE` leaves an index out.
    work : int
        The scratch space that the function needs.
    dimension : int
        That of the normal probability, if it calls an MVNCD method.
    part : int
        Which slot of its outcome they fill in a sum over classes, if it has several.
    """

    kernel: Any
    observation: Ints
    plus: Any
    minus: Any
    offset: Linear
    shape: tuple[int, ...] = ()
    work: int = 0
    dimension: int = 0
    part: int = 0


def constant(values: Any, position: Mapping[str, int]) -> Linear:
    """Write plain numbers as `Linear`."""
    return Linear(np.full(np.shape(values), position[ONE]), np.asarray(values, dtype=float))


def side_by_side(*columns: Linear) -> Linear:
    """Join numbers that broadcast to one length, as the offsets of pieces."""
    parts = np.broadcast_arrays(*(part for column in columns for part in column))
    return Linear(np.column_stack(parts[::2]), np.column_stack(parts[1::2]))


def quantity(name: str, position: Mapping[str, int]) -> Linear:
    """Write one quantity as `Linear`."""
    return Linear(np.array(position[name]), np.array(1.0))


def between_rows(first: Rows, second: Rows, places: Ints, which: Any = 0) -> tuple[Ints, Linear]:
    """Give the covariance of rows of one observation, from that of their indices' errors.

    `places` is (tables, first's indices, second's), with -1 for 0, and `which` picks the table of
    each observation. A pair may come several times, to be added up. Rows of one outcome pair once.
    """
    start, end = (np.searchsorted(second.observation, first.observation, x) for x in _SIDES)
    i = np.repeat(np.arange(len(start)), end - start)
    j = np.arange(len(i)) + np.repeat(end - np.cumsum(end - start), end - start)
    i, j = (i[i >= j], j[i >= j]) if first is second else (i, j)
    table = which[first.observation[i]] if np.ndim(which) else which
    padded, found = np.pad(places, [(0, 0), (0, 1), (0, 1)], constant_values=-1), []
    for (a, left), (b, right) in product(*(((1, x.plus), (-1, x.minus)) for x in (first, second))):
        left, right = (
            np.broadcast_to(x, y.observation.shape) for x, y in ((left, first), (right, second))
        )
        found.append([i, j, padded[table, left[i], right[j]], np.full(len(i), a * b)])
    entries = np.hstack(found)
    i, j, place, sign = entries[:, entries[2] >= 0]
    return np.array([i, j]), Linear(place, 1.0 * sign)
