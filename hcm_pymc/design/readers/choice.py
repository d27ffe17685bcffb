"""Read a choice. Wide and long tables both become a table of the row of each available option."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.readers.alternatives import find_alternatives, find_nests
from hcm_pymc.design.equation import INTERCEPT, Equation, Index
from hcm_pymc.design.formulas.formula import Formula, Term
from hcm_pymc.design.readers.latent_attributes import LatentAttributes
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.single import read_index
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.readers.random_coefficients import find_cost
from hcm_pymc.design.tables.values import Column, check_complete, flags, in_order, predictor
from hcm_pymc.errors import DataError, IdentificationError, show, unavailable
from hcm_pymc.spec.choice import Choice


class ChoiceReader(Reader):
    """Builds the utilities' design matrix. A subclass says where the values stand."""

    _verb = "chosen"

    def __init__(
        self, spec: Choice, latents: Collection[str], table: Table, named_in: Column
    ) -> None:
        super().__init__(spec, latents)
        self.alternatives = find_alternatives(spec, named_in)
        self.levels, self.codes = self.alternatives.names, self.alternatives.codes
        self._latent_attributes = LatentAttributes(spec, self.alternatives, latents, table)
        latents = [*latents, *self._latent_attributes.by_name]
        self.generic = Formula(spec.generic, f"the generic terms of {show(spec.label)}", latents)
        self.specific = {
            j: Formula(text, f"the utility of {show(self.levels[j])}", latents)
            for j, text in self.alternatives.by_position(spec.specific or {}, "specific").items()
        }
        self.scale = Formula(spec.scale, f"scale= of {show(spec.label)}", latents)
        if self.scale.latents:
            raise unavailable(
                f"A latent in {self.scale.use}", 'Let it multiply the terms, as in "time:safety".'
            )
        self.formulas = [self.generic, *self.specific.values(), self.scale]
        self._nests = find_nests(spec, self.alternatives)

    def read(self, table: Table, units: Grouping, persons: Ints, answered: bool) -> Equation:
        """Add the scale, the nests and the cost."""
        equation = super().read(table, units, persons, answered)
        scale = read_index(table, units, self.scale, (), constant=False)
        cost = find_cost(self.spec, equation.index)
        return replace(equation, scale=scale if scale.terms else None, nests=self._nests, cost=cost)

    @abstractmethod
    def rows(self, table: Table, tasks: Grouping) -> Ints:
        """Give the table row of each task and alternative, or -1 where it is not available."""

    @abstractmethod
    def source(self, table: Table, name: str, alternative: int, formula: Formula) -> str | None:
        """Name the column that holds a variable for an alternative; None if it is left out."""

    def predictors(self, table: Table, units: Grouping) -> tuple[Index, Flags]:
        """Stack the constants, the generic terms, and each alternative's own terms."""
        rows = self.rows(table, units)
        if (stranded := rows.max(axis=1) < 0).any():
            count, where = table.rows(stranded[units.of_row])
            raise DataError(
                f"{self.title} has no available alternative in {count} {where}. "
                "Correct the availability or drop these rows."
            )
        width = len(self.levels)
        terms, blocks = [], []
        for j in range(1, width) if self.spec.constants else ():
            terms.append(Term(f"{INTERCEPT}@{self.levels[j]}", is_constant=True))
            cells = np.flatnonzero(rows[:, j] >= 0) * width + j
            blocks.append(_spread(np.ones((len(cells), 1)), cells, rows.size))
        blocks.append(self._evaluate(table, self.generic, rows, list(range(width))))
        resolve = self._latent_attributes.resolve
        terms += [resolve(term, list(range(width))) for term in self.generic.terms]
        for j, formula in self.specific.items():
            blocks.append(self._evaluate(table, formula, rows, [j]))
            terms += [
                replace(resolve(t, [j]), name=f"{t.name}@{self.levels[j]}") for t in formula.terms
            ]
        return Index(tuple(terms), sparse.hstack(blocks, format="csr"), width), rows >= 0

    def attribute(
        self, table: Table, units: Grouping, formula: Formula, among: list[int] | None = None
    ) -> Array:
        """Evaluate a further formula, as (tasks, alternatives, terms); 0 where unavailable."""
        rows = self.rows(table, units)
        matrix = self._evaluate(table, formula, rows, among or list(range(len(self.levels))))
        return np.asarray(matrix.toarray().reshape(*rows.shape, matrix.shape[1]))

    def _evaluate(
        self, table: Table, formula: Formula, rows: Ints, among: list[int]
    ) -> sparse.csr_array:
        """Evaluate a formula on all its alternatives at once, so that a factor has one coding."""
        used = {j: rows[rows[:, j] >= 0, j] for j in among}
        cells = np.concatenate([np.flatnonzero(rows[:, j] >= 0) * rows.shape[1] + j for j in among])
        if not len(cells):
            if formula.is_new:
                raise IdentificationError(
                    f"{show(self.levels[among[0]])} is available in no task, so nothing tells "
                    f"{formula.use}. Correct the availability, or leave the alternative out."
                )
            return sparse.csr_array((rows.size, len(formula.terms)))
        read = {name: self._stacked(table, formula, name, used) for name in formula.variables}
        matrix = formula.evaluate({name: pair[0] for name, pair in read.items()}, len(cells))
        for k, term in enumerate(formula.terms):
            for column, left_out in (read[name] for name in term.variables):
                is_factor = isinstance(column.dtype, pd.CategoricalDtype)
                matrix[left_out & (is_factor | ~np.isfinite(matrix[:, k])), k] = 0.0
        formula.check_finite(table, matrix, np.concatenate(list(used.values())))
        return _spread(matrix, cells, rows.size)

    def _stacked(
        self, table: Table, formula: Formula, name: str, used: dict[int, Ints]
    ) -> tuple[Column, Flags]:
        """Stack a variable over the alternatives, and mark where it is left out."""
        sources = {j: self.source(table, name, j, formula) for j in used}
        raw = {j: table.column(s, formula.use) for j, s in sources.items() if s is not None}
        parts = [
            predictor(table, column.iloc[used[j]], formula.use, formula.is_factor(name))
            for j, column in raw.items()
            if len(used[j])
        ]
        left_out = np.concatenate([np.full(len(used[j]), j not in raw) for j in used])
        if not any(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
            values = np.zeros(len(left_out))
            values[~left_out] = np.concatenate([np.empty(0), *parts])
            return pd.Series(values), left_out
        stacked = pd.concat([part.astype(object) for part in parts]).rename(name)
        factor = predictor(table, stacked, formula.use, as_factor=True)
        order = in_order(pd.concat([x.iloc[:0] for x in raw.values()]), factor.cat.categories)
        codes = np.zeros(len(left_out), dtype=int)
        codes[~left_out] = factor.cat.reorder_categories(order).cat.codes
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(order, dtype=object))), left_out

    def _is_available(self, table: Table, name: str) -> Flags:
        column = table.column(name, "available=")
        values = flags(table, column, "an availability")
        check_complete(table, column, np.isnan(values), "available=")
        return np.asarray(values == 1)

    def _refuse_unavailable(self, table: Table, rows: NDArray[Any], j: int, column: str) -> None:
        count, where = table.rows(rows)
        raise DataError(
            f"{show(self.levels[j])} is {self._verb} in {count} where {show(column)} is 0 "
            f"{where}. Correct the availability column or drop these rows."
        )


def _spread(matrix: Array, cells: Ints, size: int) -> sparse.csr_array:
    """Put the rows of a dense matrix at `cells` of a sparse one."""
    i, k = np.nonzero(matrix)
    return sparse.csr_array((matrix[i, k], (cells[i], k)), shape=(size, matrix.shape[1]))
