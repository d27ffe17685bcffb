"""What an outcome type must say: its parameters, the probability of an answer, how to draw one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.equation import Equation
from hcm_pymc.graph.blocks import Block, Derived, Parameter, Polynomial, Values
from hcm_pymc.graph.coefficients import (
    coefficient,
    coefficient_labels,
    log_coefficient,
    mean_index,
)
from hcm_pymc.graph.expression import Scalar
from hcm_pymc.graph.tastes import Tastes

# The name of the quantity that is always 1, by which a constant counts as linear.
ONE = "1"
LOGISTIC_SD = np.pi / np.sqrt(3)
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


class OutcomeModel(ABC):
    """The statistical model of one equation."""

    # Whether `rows` and `covariance` are its likelihood.
    is_normal = False
    # Whether they also are under quadrature, in the place of `pieces`.
    is_rectangle = False
    # Why no other likelihood takes it, as the end of a sentence; empty if any does.
    needs_full = ""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.name, self.index = equation, equation.name, equation.index
        self.spec: Any = equation.spec
        self.coefficients = coefficient_labels(self.name, self.index)
        self.tastes = Tastes(equation)
        # The agent effects that have no constant for a mean.
        self.effects = [taste for taste in equation.tastes if taste.column is None]
        scale = equation.scale
        self.scales = [] if scale is None else coefficient_labels(self.name, scale, "scale")

    @property
    def unit(self) -> float:
        """About how much the index varies."""
        return 1.0

    @abstractmethod
    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make its parameters."""

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the functions of parameters that `pieces` refers to, by name."""
        return {}

    @abstractmethod
    def rows(self, position: Mapping[str, int]) -> Rows:
        """Describe the answers. `position` finds parameters and derived quantities by name."""

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Give the functions of parameters that `covariance` refers to, by name."""
        return {}

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give pairs of rows i >= j of one observation, and the covariance of their errors."""
        count = len(rows.observation)
        return np.tile(np.arange(count), (2, 1)), constant(np.ones(count), position)

    @abstractmethod
    def pieces(self, position: Mapping[str, int]) -> list[Pieces]:
        """Describe the probability of each answer, given the latents."""

    @abstractmethod
    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw answers, given the (observations, width) index."""

    @property
    def error_names(self) -> list[str | None]:
        """The name of the normal error of each index; None where it has none."""
        return [self.name]

    def error_sds(self, values: Values) -> list[Scalar]:
        """Give the sd of each of those."""
        return [1.0]

    @property
    def correlations(self) -> dict[tuple[str, str], str]:
        """The label of each pair of those that correlate."""
        return {}

    @property
    def constants(self) -> dict[str, float]:
        """The values of labels that it uses, and that are no parameters."""
        return {}

    @property
    def own_limits(self) -> int:
        """How many of the limits of `rows` are each a quantity of their own."""
        return 0

    @property
    def open_ties(self) -> Ints:
        """The observations that make no rectangle."""
        return np.zeros(0, dtype=int)

    def answer(self, propensity: Array, values: Values) -> Array:
        """Give the answers that the indices plus their errors make. A single index is a vector."""
        return propensity

    def usual_values(self) -> dict[str, float]:
        """Give starting values that no data suggest."""
        return {}

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Give rough values, as offsets from their rooms, from standardised loadings by label."""
        return {}

    @property
    def columns(self) -> list[tuple[str, int | None, tuple[str, ...]]]:
        """The name, the term and the latents of each column of `matrix`."""
        own = [(self.index.terms[k].name, k, latents) for k, latents in self.index.columns]
        return [*own, *((taste.term, None, ()) for taste in self.effects)]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """`Index.split`, with a further column for each of `effects`."""
        alternative = np.arange(self.index.matrix.shape[0]) % self.index.width
        dummies = alternative[:, None] == np.array([x.alternative for x in self.effects])
        return sparse.hstack([self.index.split, sparse.csr_array(dummies * 1.0)], format="csr")

    def contrast(self, observation: Ints, plus: Any, minus: Any) -> sparse.csr_array:
        """Give the rows ``matrix[plus] - matrix[minus]`` of some observations."""
        observation, *sides = (x.ravel() for x in np.broadcast_arrays(observation, plus, minus))
        side, row = np.nonzero(np.array(sides) != NONE)
        column = observation[row] * self.index.width + np.array(sides)[side, row]
        shape = (len(observation), self.matrix.shape[0])
        return sparse.csr_array((1.0 - 2 * side, (row, column)), shape) @ self.matrix

    def _mean_index(self, means: Array, latent_means: Mapping[str, Derived]) -> Polynomial:
        linear = [k not in self.tastes.signs for k in range(len(means))]
        return mean_index(self.coefficients, self.index, means * linear, latent_means)

    def _parameters(self, units: Array, centres: Mapping[int, Polynomial]) -> list[Parameter]:
        terms = enumerate(zip(self.coefficients, self.index.terms, units, strict=True))
        return [
            log_coefficient(label, unit)
            if k in self.tastes.signs
            else coefficient(label, term, unit, centres.get(k))
            for k, (label, term, unit) in terms
        ]

    def units(self, sizes: Array) -> Array:
        """Give the typical size of each coefficient, from that of its column."""
        plain = np.array([term.is_constant for term in self.index.terms], dtype=bool) | (sizes == 0)
        return self.unit / np.where(plain, 1.0, sizes)

    def _taste_blocks(self, parameters: list[Parameter], unit: float) -> list[Block]:
        columns = (taste.column for taste in self.equation.tastes)
        return self.tastes.blocks([unit if k is None else parameters[k].scale for k in columns])

    def _coefficient_blocks(self, sizes: Array, centres: Mapping[int, Polynomial]) -> list[Block]:
        parameters = self._parameters(self.units(sizes), centres)
        block = Block(f"{self.name}_coef", [term.name for term in self.index.terms], parameters)
        return [block, *self._taste_blocks(parameters, self.unit)]

    def index_at(
        self, values: Values, latents: Mapping[str, Array], departures: Mapping[str, Any]
    ) -> Array:
        """Compute the (observations, width) index, from each person's latents and tastes."""
        person, slopes = self.equation.person, []
        for name, k, own in self.columns:
            slope = (0.0 if k is None else values[self.coefficients[k]]) + departures.get(name, 0.0)
            if k in self.tastes.signs:
                slope = self.tastes.signs[k] * np.exp(slope)
            slopes.append(math.prod((latents[x] for x in own), start=slope))
        if (cost := self.equation.cost) is not None:
            slopes = [x if k == cost else -slopes[cost] * x for k, x in enumerate(slopes)]
        total = self.matrix @ np.array([0.0 if np.ndim(x) else x for x in slopes])
        total = total.reshape(-1, self.index.width)
        for k in (k for k, x in enumerate(slopes) if np.ndim(x)):
            column = self.matrix @ (np.arange(len(slopes)) == k)
            total += column.reshape(total.shape) * slopes[k][person, None]
        return np.asarray(total)
