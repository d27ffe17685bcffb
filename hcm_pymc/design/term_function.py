"""The base class of a function in ``terms=``, which turns columns into the arrays that it gets.

`hcm_pymc.graphs.terms` implements it with PyMC. `MissingFunction` takes its place in a saved fit
that was opened without the function.
"""

import re
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple, Never, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.design.offsets import RowData, RowFunction
from hcm_pymc.design.tables.table import Column
from hcm_pymc.design.tables.text import spellings
from hcm_pymc.design.tables.values import factorize
from hcm_pymc.errors import DataError, SpecificationError, listing, show
from hcm_pymc.spec.terms import TermRecord
from hcm_pymc.spec.variables import Variable

# The one key in the data of a function that reads no variable, whose array counts the rows.
ROW = "(row)"
# What a function makes of a column of numbers; see `TermRecord`.
NUMBER, POSITION, LEVEL = "number", "position", "level"


class TermData(dict[str, NDArray[np.generic]]):
    """The arrays of a function's variables in some rows.

    Attributes
    ----------
    columns : dict
        The columns that they are made from, as long as the levels of the factors are not known.
    computed : dict
        What a function has computed from these arrays alone, under a key of its own choice.
    """

    def __init__(self, arrays: RowData | None = None) -> None:
        super().__init__(arrays or {})
        self.columns: dict[str, Column] = {}
        self.computed: dict[Hashable, Callable[..., list[NDArray[np.generic]]]] = {}

    def __reduce__(self) -> tuple[type[Self], tuple[RowData]]:
        return type(self), (dict(self),)


def count_rows(data: RowData) -> int:
    """Give the number of rows in a function's data."""
    return len(next(iter(data.values())))


class Deterministic(NamedTuple):
    """A ``pm.Deterministic`` that a function makes.

    Attributes
    ----------
    axes : dict
        The coordinates along each of its dimensions in the first data, by name.
    has_rows : bool
        Whether it has an entry for each row.
    dims : tuple or None
        The dimensions as the analyst gave them.
    """

    axes: dict[str, list[Hashable]]
    has_rows: bool
    dims: tuple[str | None, ...] | None


class TermFunction(RowFunction):
    """A function of ``terms=``. The first data fix its parameters, levels and statistics.

    Attributes
    ----------
    key : str
        Its key in ``terms=``, which is its `name` unless it is a copy.
    reads : dict
        Each of its variables -> NUMBER, POSITION or LEVEL.
    levels : dict or None
        The levels of each factor, in the order of their codes. None until the first data are read.
    records : tuple of Variable
        Its random variables, whose entries have the `labels`.
    prior : object
        Their `JointPrior`, or None if the function is missing.
    deterministics : dict
        The `Deterministic` variables that it makes, by name.
    fitted : RowData
        The first data, those of one formula after another.
    fitted_rows : int or None
        The number of rows in the first data, if it applies to those alone, as when it holds an
        array with an entry for each.
    fitted_indices : set of bytes
        For such a function, a digest of each index in the first data.
    """

    def __init__(self, name: str) -> None:
        self.name = self.key = name
        self.reads: dict[str, str] = {}
        self.levels: dict[str, list[Hashable]] | None = None
        self.records: tuple[Variable, ...] = ()
        self.variables = self.labels = ()
        self.deterministics: dict[str, Deterministic] = {}
        self.fitted: RowData = {}
        self.prior: object = None
        self.fitted_rows: int | None = None
        self.fitted_indices: set[bytes] = set()
        self.copies: dict[str, TermFunction] = {}

    @property
    def title(self) -> str:
        """The function as a message names it: 'terms["wiggle"]'."""
        return f"terms[{show(self.key)}]"

    @abstractmethod
    def find_variables(self, columns: Mapping[str, Column]) -> None:
        """Set `reads` and `variables`, unless they are known. `columns` has examples of each."""

    @abstractmethod
    def define(self, data: RowData) -> None:
        """Make the parameters, given the first data of all the formulas that name the function."""

    @abstractmethod
    def deterministics_on(self, data: RowData) -> Callable[[Array], dict[str, Array]]:
        """Give the function from parameters to the value of each of the `deterministics`."""

    @abstractmethod
    def twin(self, suffix: str) -> "TermFunction":
        """Make a function that reads the same variables, and whose own names end in the suffix."""

    def copy_for(self, name: str) -> "TermFunction":
        """Give the copy of the function that has the parameters of one latent class."""
        if name not in self.copies:
            suffix = "_" + re.sub(r"\W+", "_", name)
            self.copies[name] = own = self.twin(suffix)
            own.name, own.key = self.name + suffix, self.key
        return self.copies[name]

    def record(self) -> TermRecord:
        """Describe the function as plain data."""
        copies = {name: x.record() for name, x in self.copies.items()}
        return TermRecord(self.name, self.reads, self.records, copies)

    @property
    def start(self) -> Array:
        """The initial value of each parameter."""
        return np.array([x for record in self.records for x in record.start], dtype=float)

    def read(self, columns: Mapping[str, Column], rows: int) -> RowData:
        """Give the arrays of some columns. Those of the first data are filled in by `learn`."""
        data = TermData({} if self.variables else {ROW: np.arange(rows)})
        if self.levels is None:
            data.columns = dict(columns)
            return data
        if self.fitted_rows not in (None, rows):
            raise self.only_for_fitted_rows()
        data.update({name: self._array(name, columns[name]) for name in self.variables})
        return data

    def learn(self, first: Iterable[RowData], levels: Mapping[str, list[Hashable]]) -> None:
        """Fix the levels of the factors, fill in all the first data, and define the function."""
        self.levels, parts = dict(levels), [x for x in first if isinstance(x, TermData)]
        for data in parts:
            data.update({name: self._array(name, data.columns[name]) for name in self.variables})
            data.columns = {}
        self.fitted = TermData({k: np.concatenate([x[k] for x in parts]) for k in parts[0]})
        self.define(self.fitted)
        self.labels = [label for record in self.records for label in record.labels]

    def _array(self, name: str, column: Column) -> NDArray[np.generic]:
        """Give the codes of a factor, whole numbers for a position, and otherwise floats."""
        if self.levels and name in self.levels:
            which, labels = factorize(column)
            code = {level: k for k, level in enumerate(self.levels[name])}
            if new := [x for x in labels if x not in code]:
                raise DataError(
                    f"Column {show(name)} has the level {spellings(new[:5])}, for which "
                    f"{self.title} has no code: the fitted data had {listing(code)}. Recode or "
                    f'drop those rows. "(1 | {name})" in a formula can predict for new levels.'
                )
            return np.array([code[x] for x in labels], dtype=np.int64)[which]
        if isinstance(column.dtype, pd.CategoricalDtype):
            raise DataError(
                f"Column {show(name)} held numbers in the fitted data. Make it so here."
            )
        values = column.to_numpy(dtype=float, copy=True)
        if self.reads[name] != POSITION:
            return values
        if (values % 1).any():
            raise DataError(
                f"{self.title} indexes by {show(name)}, which must then hold whole numbers, but it "
                f"has {listing(np.unique(values[values % 1 != 0]).tolist(), 3)}. Round them."
            )
        return values.astype(np.int64)

    def only_for_fitted_rows(self) -> DataError:
        """Make the error for other data, if the function applies to the fitted rows alone."""
        return DataError(
            f"{self.title} holds an array or a variable with an entry for each of the "
            f"{self.fitted_rows:,} fitted rows, or goes by their order, so it does not apply to "
            'other data. Put such values in a column of the table, and read them as data["name"].'
        )


class MissingFunction(TermFunction):
    """A function of a saved fit that was not given again. It has labels, but no values.

    `summaries` has what the file says of each function's values, to be saved again.
    """

    def __init__(self, record: TermRecord, summaries: Mapping[str, Array]) -> None:
        super().__init__(record.name)
        self.summary = summaries.get(record.name)
        self.reads, self.variables = dict(record.reads), tuple(record.reads)
        self.records = record.records
        self.copies = {name: MissingFunction(x, summaries) for name, x in record.copies.items()}
        for copy in self.copies.values():
            copy.key = self.key

    def find_variables(self, columns: Mapping[str, Column]) -> None:
        """Keep the saved variables."""

    def define(self, data: RowData) -> None:
        """Keep the saved parameters."""

    def refuse(self, *_arguments: object) -> Never:
        """Say that the function is needed, and how to supply it."""
        raise SpecificationError(
            f"This needs the function {self.title}, and a saved file holds no code. Give it again: "
            f"hcm.load(path, terms={{{show(self.key)}: ...}})."
        )

    twin = deterministics_on = values = pullback = jacobian = slope_in = refuse  # type: ignore[assignment]
