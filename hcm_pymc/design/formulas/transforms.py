"""The transforms that learn from the fitted data, such as ``center`` and ``bs``, and their slopes.

formulaic evaluates them, and keeps what they learn (a mean, the knots) in a dict, their state. A
polynomial or a spline gives several columns, called its basis. Between two knots each is a
polynomial, so its values at a few points there give its derivative exactly.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from hcm_pymc.arrays import Array
from hcm_pymc.design.formulas.derivatives import times

# What one transform has learnt. Its entries are formulaic's.
State: TypeAlias = dict[str, Any]

SCALINGS = frozenset({"center", "scale", "standardize"})
BASES = frozenset({"poly", "bs", "cc", "cr", "cs"})


def as_floats(value: object) -> Array:
    """Give a value as an array of floats, which for a basis is (rows, columns)."""
    if isinstance(value, Mapping):
        return np.column_stack([np.asarray(x, dtype=float) for x in value.values()])
    return np.asarray(value, dtype=float)


def slope_of_scaling(state: State, slope: Array) -> Array:
    """Give the slope of a centred or scaled number. A basis has a state for each column."""
    states = [state] if "scale" in state else list(state.values())
    divisors = [1.0 if x["scale"] is None else x["scale"] for x in states]
    return np.asarray(slope / np.squeeze(divisors))


def slope_of_basis(
    function: str, basis: Callable[[Array], object], state: State, x: Array, slope: Array
) -> Array:
    """Give the (rows, columns) slopes of a fitted `basis` at `x`, whose own slope is `slope`.

    At either end of a spline's range, the slope is the one inside the range.
    """
    slope, columns = np.broadcast_to(slope, x.shape), as_floats(basis(x)).shape[1]
    if function == "poly":
        # It is one piece, which is best sampled over the spread of the fitted data.
        norms = state.get("norms2")
        spread = np.sqrt(norms[1] / norms[0]) if norms else np.where(x == 0, 1.0, np.abs(x) / 2)
        return times(_derivative(basis, x, x - spread, x + spread, columns), slope[:, None])
    knots = np.unique(state["knots"])
    first, last = knots[[0, -1]]
    if function == "cc":  # it repeats outside its range, unless it is told not to
        wrapped = first + (x - first) % (last - first)
        repeats = np.isclose(as_floats(basis(wrapped)), as_floats(basis(x))).all(axis=1)
        x = np.where(((x < first) | (x > last)) & repeats, wrapped, x)
    # The number of the knot that ends each row's piece. From a knot, the direction picks the piece.
    end = np.where(slope < 0, np.searchsorted(knots, x), np.searchsorted(knots, x, "right"))
    end = end.clip(1, len(knots) - 1)
    lower = np.select([x < first, x > last], [x - (last - first), last], knots[end - 1])
    upper = np.select([x < first, x > last], [first, x + (last - first)], knots[end])
    # bs pads its knots with as many copies of the first as its degree. The others are cubic.
    degree = list(state["knots"]).count(first) - 1 if function == "bs" else 3
    return times(_derivative(basis, x, lower, upper, degree), slope[:, None])


def _derivative(
    basis: Callable[[Array], object], x: Array, lower: Array, upper: Array, degree: int
) -> Array:
    """Differentiate a basis that is a polynomial of `degree` from `lower` to `upper`."""
    middle, half = (upper + lower) / 2, (upper - lower) / 2
    nodes = chebyshev.chebpts1(degree + 1)  # inside (-1, 1)
    values = np.stack([as_floats(basis(middle + half * node)) for node in nodes])
    # The (degree + 1, rows, columns) coefficients of the polynomials through those values. Taking
    # off the first value makes a flat piece exactly flat.
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    coefficients = np.tensordot(inverse, values - values[0], 1)
    at = ((x - middle) / half)[:, None]
    slopes = chebyshev.chebval(at, chebyshev.chebder(coefficients), tensor=False)
    return np.asarray(slopes / half[:, None])
