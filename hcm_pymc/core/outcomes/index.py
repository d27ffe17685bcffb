"""What an outcome type must say: its parameters, the probability of an answer, how to draw one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.parameters.blocks import Block, Derived, Parameter, Polynomial, Values
from hcm_pymc.core.parameters.coefficients import (
    coefficient,
    coefficient_labels,
    log_coefficient,
    mean_index,
)
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.outcomes.representation import NONE, Linear, Pieces, Rows, constant
from hcm_pymc.core.structure.random_coefficients import Tastes

LOGISTIC_SD = np.pi / np.sqrt(3)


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

    def main_effects(self, latent_means: Mapping[str, Derived]) -> dict[str, Polynomial]:
        """Give the centre of each coefficient whose column also multiplies one of some latents.

        At that centre the column has no effect on a person with the mean latents.
        """
        terms, matrix, centres = (
            self.index.terms,
            self.index.matrix.tocsc(),
            dict[str, Polynomial](),
        )
        for (k, plain), (m, other) in product(enumerate(terms), repeat=2):
            is_plain = plain.variables and not plain.latents and k not in self.tastes.signs
            is_moved = len(other.latents) == 1 and other.latents[0] in latent_means
            if (
                is_plain
                and is_moved
                and not other.of_alternative
                and not (matrix[:, [k]] - matrix[:, [m]]).nnz
            ):
                factors = self.coefficients[m], latent_means[other.latents[0]]
                centres.setdefault(self.coefficients[k], []).append((-1.0, factors))
        return centres if self.equation.cost is None else {}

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

    def slopes(
        self, values: Values, latents: Mapping[str, Array], departures: Mapping[str, Any]
    ) -> list[Any]:
        """Give the coefficient of each of `columns`: a number, or one a person."""
        slopes = []
        for name, k, own in self.columns:
            slope = (0.0 if k is None else values[self.coefficients[k]]) + departures.get(name, 0.0)
            if k in self.tastes.signs:
                slope = self.tastes.signs[k] * np.exp(slope)
            slopes.append(math.prod((latents[x] for x in own), start=slope))
        return slopes

    def index_at(
        self, values: Values, latents: Mapping[str, Array], departures: Mapping[str, Any]
    ) -> Array:
        """Compute the (observations, width) index, from each person's latents and tastes."""
        person, slopes = self.equation.person, self.slopes(values, latents, departures)
        if (cost := self.equation.cost) is not None:
            slopes = [x if k == cost else slopes[cost] * x for k, x in enumerate(slopes)]
        total = self.matrix @ np.array([0.0 if np.ndim(x) else x for x in slopes])
        total = total.reshape(-1, self.index.width)
        for k in (k for k, x in enumerate(slopes) if np.ndim(x)):
            column = self.matrix @ (np.arange(len(slopes)) == k)
            total += column.reshape(total.shape) * slopes[k][person, None]
        return np.asarray(total)
