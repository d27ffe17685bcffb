"""Offsets: parts of an index that are any differentiable function of data and parameters.

A column of a design matrix is fixed, and its coefficient multiplies it. An offset has no
coefficient, and its values change with parameters of its own. It is how a function of ``terms=``
enters a utility, an indicator, the causes of a latent or the membership of classes.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.tables.table import Column

# The data of a `RowFunction`: for each of its variables, an array with an entry for each row.
RowData: TypeAlias = Mapping[str, NDArray[np.generic]]


class RowFunction(ABC):
    """A number for each row of data, which depends on that row alone and on some parameters.

    Its methods may be called from several threads at once, and it can be pickled.

    Attributes
    ----------
    name : str
        Its name in formulas.
    variables : sequence of str
        The columns or attributes that it reads.
    labels : sequence of str
        The labels of its parameters. An argument `parameters` has their values, in this order.
    """

    name: str
    variables: Sequence[str]
    labels: Sequence[str]

    @abstractmethod
    def read(self, columns: Mapping[str, Column], rows: int) -> RowData:
        """Turn the columns of its variables, which have `rows` entries, into its data."""

    @abstractmethod
    def values(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows,) values."""

    @abstractmethod
    def pullback(self, data: RowData, parameters: Array, weights: Array) -> Array:
        """Give the gradient of ``weights @ values`` in the parameters."""

    @abstractmethod
    def jacobian(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows, labels) derivatives of the values."""

    @abstractmethod
    def slope_in(self, variable: str) -> "RowFunction":
        """Give the derivative of each row's value in that row's entry of a numeric variable.

        It takes the same data and parameters.
        """

    def jumps(self, variable: str, values: Array) -> bool:
        """Tell whether it has a step in a variable, within the range of some of its values."""
        return False


@dataclass(frozen=True, eq=False)
class Offset:
    """A `RowFunction` on some data, and where its values are added to an index.

    Attributes
    ----------
    function : RowFunction
    data : RowData
        What ``function.read`` gave.
    placement : (rows of the index, rows of the data) sparse array
        The index gets ``placement @ values``.
    term : int or None
        In `Index.varying`, the position of the term whose column gets those values instead.
    """

    function: RowFunction
    data: RowData
    placement: sparse.csr_array
    term: int | None = None

    def at(self, values: Mapping[str, float]) -> Array:
        """Give what is added to each row of the index, from the parameters by label."""
        parameters = np.array([values[x] for x in self.function.labels], dtype=float)
        return np.asarray(self.placement @ self.function.values(self.data, parameters))

    def taken(self, rows: Ints) -> "Offset":
        """Give the offset of some rows of the index, in the order given and with any repeats."""
        return replace(self, placement=self.placement[rows])

    def scaled(self, factors: Array) -> "Offset":
        """Multiply each row of the index by its factor."""
        placement = sparse.csr_array(sparse.diags_array(factors) @ self.placement)
        placement.eliminate_zeros()
        return replace(self, placement=placement)

    def patterns(self) -> Array:
        """Give each row of the index a number. Rows that share it have the same offset."""
        size = self.placement.shape[1]
        columns = [np.zeros(size), *(self.data[name] for name in self.function.variables)]
        _, pattern = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        return np.asarray(self.placement @ np.random.default_rng(0).uniform(1, 2, size)[pattern])
