"""The values from which a formula made some columns of a design matrix.

A reader lays out each variable of a formula with one entry for each observation, or in a choice for
each available alternative of each task. `Inputs` keeps those values with the `Index` that they
gave. So its matrix can be differentiated in a variable, or evaluated at other values of it, in any
of the entries and without the analyst's table.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.formulas.parametric import ABSENT, calls, without
from hcm_pymc.design.formulas.terms import Part
from hcm_pymc.design.offsets import Offset
from hcm_pymc.design.tables.table import Column
from hcm_pymc.design.varying import at_start, varying_columns, written_offsets

# Some entries of some variables: the (entries,) flags of each, by its name in the formula.
Entries: TypeAlias = dict[str, Flags]
# Takes a variable's values, as floats or as a factor's labels, and gives new ones or one for all.
NewValues: TypeAlias = Callable[[Array], object]


def set_to(value: Hashable) -> NewValues:
    """Make the function that gives every entry one number, or one level of a factor."""
    return lambda old: value


@dataclass(frozen=True, eq=False)
class Inputs:
    """The variables of one formula, as they were laid out for a design matrix.

    Attributes
    ----------
    formula : Formula
    values : dict
        Variable -> its (entries,) values, as floats or as a categorical.
    rows : (entries,) int
        The row of the design matrix that each entry gives.
    first_term : int
        The column of the design matrix that has the formula's first term.
    alternatives : dict
        The name of each alternative -> the slice of its entries. Empty outside a choice.
    sources : dict
        (variable, name of an alternative) -> the column of the table that it was read from, if it
        has one. Outside a choice, a variable is read from the column of its own name.
    lacks : dict
        Variable -> the (entries,) flags of where the alternative has no such attribute. The value
        there is 0, or a factor's first level.
    """

    formula: Formula
    values: Mapping[str, Column]
    rows: Ints
    first_term: int = 0
    alternatives: Mapping[Hashable, slice] = field(default_factory=dict)
    sources: Mapping[tuple[str, Hashable], str] = field(default_factory=dict)
    lacks: Mapping[str, Flags] = field(default_factory=dict)

    @property
    def is_needed(self) -> bool:
        """Whether the formula reads a variable, or adds anything that is no fixed column."""
        formula = self.formula
        added = formula.functions or formula.offsets or formula.parameters or formula.exponents
        return bool(self.values or added)

    def read_from(
        self, column: str, attribute: str | None = None, alternative: Hashable | None = None
    ) -> Entries:
        """Flag the entries that came from a column, or only those of an alternative's attribute."""
        size = len(self.rows)
        if not self.alternatives:
            is_read = column in self.values and attribute is None
            return {column: np.ones(size, dtype=bool)} if is_read else {}
        entries: Entries = {}
        for (name, own), source in self.sources.items():
            if source == column and (attribute is None or (name, own) == (attribute, alternative)):
                entries.setdefault(name, np.zeros(size, dtype=bool))[self.alternatives[own]] = True
        entries = {name: flags & ~self.lacks[name] for name, flags in entries.items()}
        return {name: flags for name, flags in entries.items() if flags.any()}

    def with_values(self, entries: Entries, new_values: NewValues) -> "Inputs":
        """Give a copy with other values in some entries."""
        values = dict(self.values)
        for name, flags in entries.items():
            is_factor = isinstance(values[name].dtype, pd.CategoricalDtype)
            old = values[name].to_numpy(dtype=object if is_factor else float)
            new = np.where(flags, np.asarray(new_values(old), dtype=old.dtype), old)
            levels = pd.Index(pd.unique(new), dtype=object) if is_factor else None
            values[name] = pd.Series(new if levels is None else pd.Categorical(new, levels))
        return replace(self, values=values)

    def matrix(self) -> sparse.csr_array:
        """Evaluate the formula, as an (entries, terms) matrix, at the parameters' starts."""
        fixed = self._fixed()
        return self._at_start(fixed, self._varying(fixed))

    def slopes(self, entries: Entries, speed: NewValues) -> sparse.csr_array:
        """Differentiate `matrix` as some entries change, each at the `speed` for its value."""
        return self._at_start(*self._slopes(entries, speed))

    def slopes_in_part(self, part: Part) -> sparse.csr_array:
        """Differentiate `matrix` in a dummy that the formula computes, wherever that is a part."""
        fixed = self._fixed_slopes_in_part(part)
        return self._at_start(fixed, self._varying(fixed))

    def varying(self, index_rows: int) -> tuple[Offset, ...]:
        """Give the columns that vary with parameters, for an index of that many rows."""
        return self._in_index((x for x in self.expressions if x.term is not None), index_rows)

    def varying_slopes(
        self, entries: Entries, speed: NewValues, index_rows: int
    ) -> tuple[Offset, ...]:
        """Differentiate `varying` as `slopes` does the matrix."""
        if not self.formula.parameters:
            return ()
        return self._in_index(self._slopes(entries, speed)[1], index_rows)

    def varying_slopes_in_part(self, part: Part, index_rows: int) -> tuple[Offset, ...]:
        """Differentiate `varying` as `slopes_in_part` does the matrix."""
        if not self.formula.parameters:
            return ()
        return self._in_index(self._varying(self._fixed_slopes_in_part(part)), index_rows)

    @cached_property
    def expressions(self) -> list[Offset]:
        """The columns that vary with parameters, and then each offset(), with a row an entry."""
        formula = self.formula
        varying = self._varying(self._fixed()) if formula.parameters else []
        return varying + written_offsets(formula, self.values, self.lacks, len(self.rows))

    def offsets(self, index_rows: int) -> tuple[Offset, ...]:
        """Give the offsets of the functions of ``terms=`` and then of offset(), as `varying`."""
        return self.function_offsets(index_rows) + self.written_offsets(index_rows)

    def written_offsets(self, index_rows: int) -> tuple[Offset, ...]:
        """Give the offsets that are written as offset(). One may take several, or none."""
        return self._in_index((x for x in self.expressions if x.term is None), index_rows)

    def function_offsets(self, index_rows: int) -> tuple[Offset, ...]:
        """Give an offset for each function of ``terms=``.

        An alternative that lacks all the variables of a function, as an opt-out may, gets 0.
        """
        size, found = len(self.rows), []
        for function in self.formula.functions:
            lacks = [
                self.lacks.get(name, np.zeros(size, dtype=bool)) for name in function.variables
            ]
            entry = np.flatnonzero(~np.all(lacks, axis=0)) if lacks else np.arange(size)
            columns = {name: self.values[name].iloc[entry] for name in function.variables}
            ones = np.ones(len(entry)), (self.rows[entry], np.arange(len(entry)))
            placement = sparse.csr_array(ones, (index_rows, len(entry)))
            found.append(Offset(function, function.read(columns, len(entry)), placement))
        return tuple(found)

    def offset_slopes(
        self, entries: Entries, speed: NewValues, index_rows: int
    ) -> tuple[Offset, ...]:
        """Differentiate `offsets` as `slopes` does the matrix."""
        found = []
        for offset in self.offsets(index_rows):
            for name in (x for x in entries if x in offset.function.variables):
                speeds = np.zeros(index_rows)
                speeds[self.rows] = self._speeds(name, entries[name], speed)
                found.append(
                    replace(offset, function=offset.function.slope_in(name)).scaled(speeds)
                )
        return tuple(found)

    def _fixed(self) -> sparse.csr_array:
        """Evaluate the formula with 1 in place of each expression that holds a parameter."""
        return self._without_lacking(self.formula.sparse_matrix(self.values, len(self.rows)))

    def _fixed_slopes_in_part(self, part: Part) -> sparse.csr_array:
        return self._without_lacking(self.formula.slopes_in_part(self.values, len(self.rows), part))

    def _varying(self, fixed: sparse.csr_array) -> list[Offset]:
        """Multiply `_fixed`, or a derivative of it, by the expressions that it leaves out."""
        formula = self.formula
        return (
            varying_columns(formula, self.values, self.lacks, fixed) if formula.parameters else []
        )

    def _at_start(self, fixed: sparse.csr_array, varying: list[Offset]) -> sparse.csr_array:
        return at_start(self.formula, fixed, varying) if self.formula.parameters else fixed

    def _slopes(self, entries: Entries, speed: NewValues) -> tuple[sparse.csr_array, list[Offset]]:
        """Give the slopes of `_fixed`, and by the product rule those of the varying columns."""
        direction = {name: self._speeds(name, flags, speed) for name, flags in entries.items()}
        fixed = self._without_lacking(self.formula.slopes(self.values, len(self.rows), direction))
        return fixed, self._varying(fixed) + [
            replace(x, function=x.function.slope_in(name)).scaled(speeds)
            for x in self.expressions
            for name, speeds in direction.items()
            if x.term is not None and name in x.function.variables
        ]

    def _in_index(self, offsets: Iterable[Offset], index_rows: int) -> tuple[Offset, ...]:
        """Move some offsets from the entries and the formula's terms to those of an index."""
        found = []
        for offset in offsets:
            own = offset.placement.tocoo()
            places, shape = (self.rows[own.row], own.col), (index_rows, own.shape[1])
            term = None if offset.term is None else self.first_term + offset.term
            placement = sparse.csr_array((own.data, places), shape)
            found.append(replace(offset, placement=placement, term=term))
        return tuple(found)

    def _speeds(self, name: str, flags: Flags, speed: NewValues) -> Array:
        """Give the speed of each entry of a variable, which is 0 unless it is flagged."""
        return np.where(flags, np.asarray(speed(self.values[name].to_numpy(float))), 0.0)

    def _without_lacking(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Set a term to 0 where it lacks a factor, or the number in a spline, boxcox or log."""
        if not any(flags.any() for flags in self.lacks.values()):
            return matrix
        entries = matrix.tocoo()
        for name, lacks in self.lacks.items():
            has_variable = np.array([name in x.variables for x in self.formula.terms], dtype=bool)
            needs = [any(self.needs(x, name) for x in term.parts) for term in self.formula.terms]
            is_void = self.formula.is_factor(name) | ~np.isfinite(entries.data)
            is_void |= np.array(needs, dtype=bool)[entries.col]
            entries.data[lacks[entries.row] & has_variable[entries.col] & is_void] = 0.0
        entries.eliminate_zeros()
        return sparse.csr_array(entries)

    def needs(self, part: Part, name: str) -> bool:
        """Tell whether a part is 0 without a variable, though it is not where that is 0."""
        if part.is_spline or part.parameters or name not in part.variables:
            return part.is_spline
        tree = self.formula.coder(part.text).expression
        if not calls(tree, "boxcox"):
            return False
        return part.variables == {name} or without(tree, {name}, (), ()) is ABSENT

    def placed(self, matrix: sparse.csr_array, shape: tuple[int, int]) -> sparse.coo_array:
        """Put an (entries, terms) matrix at its rows and columns of a design matrix of `shape`."""
        entries = matrix.tocoo()
        places = self.rows[entries.row], self.first_term + entries.col.astype(int)
        return sparse.coo_array((entries.data, places), shape)
