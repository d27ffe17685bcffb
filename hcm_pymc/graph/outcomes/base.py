"""What an outcome type must say: its parameters, its normal propensities, and how to draw it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.equation import Equation
from hcm_pymc.graph.blocks import Block, Polynomial, Values
from hcm_pymc.graph.coefficients import coefficient_labels
from hcm_pymc.graph.expression import Scalar

# The name of the quantity that is always 1, by which a constant counts as linear.
ONE = "1"


class Linear(NamedTuple):
    """Numbers that are each ``factor * quantities[position]``."""

    position: Ints
    factor: Array


class Rows(NamedTuple):
    """An outcome's answers, as limits on propensities ``index @ coefficients + error``.

    Attributes
    ----------
    observation : (rows,) int
        Which of the equation's observations each row belongs to, in increasing order.
    index : sparse (rows, terms)
    lower, upper : Linear
        For a `seen` outcome, `upper` is the answer itself.
    pairs : (2, entries) int
        Rows i >= j of one observation, whose errors have the covariance in `covariance`.
    """

    observation: Ints
    index: sparse.csr_array
    lower: Linear
    upper: Linear
    pairs: Ints
    covariance: Linear
    seen: bool = False


def constant(values: Array, position: Mapping[str, int]) -> Linear:
    """Write plain numbers as `Linear`."""
    return Linear(np.full(len(values), position[ONE]), np.asarray(values, dtype=float))


class OutcomeModel(ABC):
    """The statistical model of one equation."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.name, self.index = equation, equation.name, equation.index
        self.coefficients = coefficient_labels(self.name, self.index)

    @abstractmethod
    def blocks(self, latent_means: Mapping[str, Polynomial]) -> list[Block]:
        """Make its parameters."""

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the functions of parameters that `rows` refers to, by name."""
        return {}

    @abstractmethod
    def rows(self, position: Mapping[str, int]) -> Rows:
        """Describe the answers. `position` finds parameters and derived quantities by name."""

    @abstractmethod
    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw answers, given the (observations, width) index."""

    def start(self, loadings: Mapping[str, float]) -> dict[str, float]:
        """Give rough values, as offsets from their rooms, from standardised loadings by label."""
        return {}

    def index_at(self, values: Values, latents: Mapping[str, Array]) -> Array:
        """Compute the (observations, width) index, given each person's latents."""
        total = np.zeros((len(self.equation.units), self.index.width))
        slopes = np.array([values[label] for label in self.coefficients])
        for latent in (None, *self.index.latents):
            chosen = [term.latent == latent for term in self.index.terms]
            part = (self.index.matrix @ (slopes * chosen)).reshape(total.shape)
            total += part if latent is None else part * latents[latent][self.equation.person, None]
        return total
