"""The two forms in which an outcome describes its answers to the likelihoods.

`Rows` puts limits on propensities, a propensity being an index plus its error. The likelihoods of
normal errors join the rows of all outcomes into one multivariate normal probability for a person.

`Factors` names a kernel that gives the probability of one answer given the latents, and that
kernel's inputs. Quadrature multiplies a person's factors, and integrates over the latents.

Both give their numbers as `Linear`: multiples of quantities, which are parameters or functions of
parameters. That is how the gradient finds its way back to the parameters.
"""

from collections.abc import Callable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.core.parameters.blocks import ONE as ONE
from hcm_pymc.design.offsets import Offset

# In place of the number of an index: no index.
NONE = -1


class Linear(NamedTuple):
    """An array of numbers that are each ``multiplier * quantities[position]``."""

    position: Ints
    multiplier: Array


class Rows(NamedTuple):
    """An outcome's answers, as limits on propensities ``index[plus] - index[minus] + error``.

    They are the likelihood if the errors are normal. For any outcome, they tell which way the
    answers move the coefficients.

    Attributes
    ----------
    observation : (rows,) int
        Which of the equation's observations each row belongs to, in increasing order.
    plus, minus : (rows,) int, or one int for all rows
        Which of the observation's indices; `minus` may be `NONE`.
    lower, upper : Linear
        The limits, which may be infinite.
    observed : (rows,) bool, or one bool for all rows
        Whether the propensity's value is known, so that it has a density. Both limits then equal
        that value.
    """

    observation: Ints
    plus: Ints | int
    minus: Ints | int
    lower: Linear
    upper: Linear
    observed: Flags | bool = False


class Factors(NamedTuple):
    """Factors of the likelihood that one kernel of `kernels.factors` computes, all of one shape.

    Each input of a factor is ``index[plus] - index[minus] + offset``, where the indices are those
    of the factor's observation. The kernel's docstring says what its inputs mean.

    Attributes
    ----------
    kernel : function
    observation : (factors,) int
    plus, minus, offset
        They broadcast to (factors, inputs). `NONE` leaves an index out.
    shape : tuple of int
        Whole numbers that the kernel reads, such as the size of a tie or the layout of nests.
    work : int
        How much scratch space the kernel needs.
    dimension : int
        The dimension of its multivariate normal probability, if it computes one.
    part : int
        Which slot of their outcome the factors fill in a sum over classes, if it has several.
    scales_offset : bool
        Whether the outcome's scale multiplies every input, as it does the cut points of an ordinal
        outcome. Otherwise it multiplies those that have an index.
    log_scale : Linear, optional
        One number that is added to the log of that scale, even if the outcome has no ``scale=``.
    """

    kernel: Callable[..., None]
    observation: Ints
    plus: ArrayLike
    minus: ArrayLike
    offset: Linear
    shape: tuple[int, ...] = ()
    work: int = 0
    dimension: int = 0
    part: int = 0
    scales_offset: bool = False
    log_scale: Linear | None = None


class LimitOffsets(NamedTuple):
    """Row quantities in the predictor of an outcome's own limits: offsets times a quantity.

    `name` is that of the first, and `factor` is the position of that quantity.
    """

    name: str
    offsets: tuple[Offset, ...]
    factor: int


def row_quantity(name: str, term: int | None, factor: int) -> str:
    """Name the first of the quantities that an index has for each of its rows.

    They hold the varying column of a term, or the offsets if `term` is None, times the quantity at
    the position `factor`.
    """
    return f"column {term} of {name} times quantity {factor}"


def constant(values: ArrayLike, position: Mapping[str, int]) -> Linear:
    """Write plain numbers as `Linear`."""
    return Linear(np.full(np.shape(values), position[ONE]), np.asarray(values, dtype=float))


def quantity(name: str, position: Mapping[str, int]) -> Linear:
    """Write one quantity as `Linear`."""
    return Linear(np.array(position[name]), np.array(1.0))


def side_by_side(*columns: Linear) -> Linear:
    """Join vectors or single numbers as the columns of the (factors, inputs) offsets."""
    # The positions and the multipliers of the columns, in turn.
    parts = np.broadcast_arrays(*(part for column in columns for part in column))
    return Linear(np.column_stack(parts[::2]), np.column_stack(parts[1::2]))


def independent_errors(rows: Rows, variance: int | Ints) -> tuple[Ints, Linear]:
    """Give the covariance of rows with independent errors.

    `variance` is the place of a quantity, for all rows or for each.
    """
    count = len(rows.observation)
    return np.tile(np.arange(count), (2, 1)), Linear(np.full(count, variance), np.ones(count))


def between_rows(
    first: Rows, second: Rows, places: Ints, which: Ints | None = None
) -> tuple[Ints, Linear]:
    """Give the covariances of the rows of two outcomes, from those of their indices' errors.

    Parameters
    ----------
    first, second : Rows
        Rows covary if they have the same observation. If the two are one object, each pair of rows
        is listed in one order only.
    places : (tables, first's width, second's width) int
        The place among the quantities of the covariance of two indices' errors; -1 if it is zero.
    which : (observations,) int, optional
        The table of each observation, if there are several.

    Returns
    -------
    pairs : (2, entries) int
        A row of `first` and a row of `second`. A pair may come several times, to be added up.
    covariances : Linear
    """
    # Row r of `first` shares its observation with rows start[r]:end[r] of `second`. `i` and `j`
    # list all these pairs.
    start = np.searchsorted(second.observation, first.observation, "left")
    end = np.searchsorted(second.observation, first.observation, "right")
    i = np.repeat(np.arange(len(start)), end - start)
    j = np.arange(len(i)) + np.repeat(end - np.cumsum(end - start), end - start)
    i, j = (i[i >= j], j[i >= j]) if first is second else (i, j)
    table = 0 if which is None else which[first.observation[i]]
    # NONE is -1, so it picks the added last row or column, which says that the covariance is zero.
    padded, found = np.pad(places, [(0, 0), (0, 1), (0, 1)], constant_values=-1), []
    # The covariance of two differences has four terms.
    for (a, left), (b, right) in product(*(((1, x.plus), (-1, x.minus)) for x in (first, second))):
        of_first = np.broadcast_to(left, first.observation.shape)[i]
        of_second = np.broadcast_to(right, second.observation.shape)[j]
        found.append([i, j, padded[table, of_first, of_second], np.full(len(i), a * b)])
    entries = np.hstack(found)
    i, j, place, sign = entries[:, entries[2] >= 0]
    return np.array([i, j]), Linear(place, 1.0 * sign)
