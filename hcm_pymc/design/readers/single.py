"""Read the equations that have one index: ordered, continuous and count outcomes, and latents."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hcm_pymc.arrays import Flags, Ints
from hcm_pymc.design.equation import INTERCEPT, Equation, Index
from hcm_pymc.design.formulas.formula import Formula, Term
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.levels import find_levels, match
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import canonical, check_complete, numbers, predictor
from hcm_pymc.errors import DataError, SpecificationError, listing, show, unavailable, warn
from hcm_pymc.spec.outcomes import Count, Levelled, Ordinal, SingleIndex


def read_index(
    table: Table, units: Grouping, formula: Formula, latents: Collection[str], constant: bool
) -> Index:
    """Evaluate a formula once for each person or task."""
    columns = {}
    for name in formula.variables:
        table.place(name, formula.use, latents)
        column = table.column(name, formula.use)
        values = predictor(table, column, formula.use, formula.is_factor(name))
        columns[name] = units.collapse(table, values)
    matrix = formula.evaluate(columns, len(units))
    formula.check_finite(table, matrix, units.first_row)
    if constant:
        matrix = np.column_stack([np.ones(len(units)), matrix])
    constants = [Term(INTERCEPT, is_constant=True)] if constant else []
    return Index((*constants, *formula.terms), sparse.csr_array(matrix))


class SingleReader(Reader):
    """Reads an ordinal, binary, continuous or count outcome."""

    def __init__(self, spec: SingleIndex, latents: Collection[str], table: Table) -> None:
        super().__init__(spec, latents)
        self.formula = Formula(spec.formula, f"the formula of {show(spec.label)}", latents)
        use = f"thresholds= of {show(spec.label)}"
        self.thresholds = Formula(getattr(spec, "thresholds", None), use, latents)
        self.formulas = [self.formula, self.thresholds]
        if isinstance(spec, Levelled):
            self.levels = self.codes = find_levels(self.response(table), spec)
        if self.thresholds.latents:
            raise unavailable(f"A latent in {use}", "Put it in the outcome's formula.")
        if self.thresholds.variables and len(self.levels) < 3:
            raise SpecificationError(
                f"{use} moves the gaps between cut points, but {len(self.levels)} levels leave "
                "no gap. Put its terms in the outcome's formula."
            )

    def read(self, table: Table, units: Grouping, persons: Ints, answered: bool) -> Equation:
        """Add the predictors of the gaps between cut points."""
        equation = super().read(table, units, persons, answered)
        if not self.thresholds.variables:
            return equation
        return replace(equation, thresholds=read_index(table, units, self.thresholds, (), False))

    def predictors(self, table: Table, units: Grouping) -> tuple[Index, Flags]:
        """Read the design matrix. An ordinal outcome has cut points in place of a constant."""
        constant = not isinstance(self.spec, Ordinal)
        index = read_index(table, units, self.formula, self.latents, constant)
        return index, np.ones((len(units), 1), dtype=bool)

    def answers(self, table: Table, units: Grouping, available: NDArray[Any]) -> NDArray[Any]:
        """Read the response, once for each person or task."""
        column = self.response(table)
        if not self.levels:
            values = numbers(table, column, self.spec.missing)
            check_complete(table, column, np.isinf(values), self.title)
            if isinstance(self.spec, Count):
                _check_counts(table, column.name, values)
            return units.once(table, column.name, values)
        known = {level: position for position, level in enumerate(self.levels)}
        positions = match(table, column, known, self.spec.missing, "levels")
        unused = [level for level in self.levels if known[level] not in positions]
        if isinstance(self.spec, Ordinal) and 0 < len(unused) < len(self.levels):
            warn(
                f"Nobody gave the answer {listing(unused)} to {show(self.spec.label)}. The level "
                'is kept, but its cut point rests on the prior, and "ml" has no finite '
                "estimate of it. Use another method, or take the level out of levels=."
            )
        return units.once(table, column.name, positions)


def _check_counts(table: Table, name: Any, values: NDArray[Any]) -> None:
    if (wrong := (values < 0) | (values % 1 > 0)).any():
        count, where = table.rows(wrong)
        strays = listing(map(canonical, np.unique(values[wrong])), 4)
        raise DataError(
            f"Column {show(name)} has {strays} in {count} {where}, but a count is a whole number "
            "of 0 or more. List codes for no answer in missing=, or use hcm.Continuous."
        )
