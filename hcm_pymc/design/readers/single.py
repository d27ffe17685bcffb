"""Read an outcome that has one formula, such as an ordinal, continuous or count outcome.

`SingleReader` asks the outcome's record which levels or numbers it can take and whether it has cut
points, so a new type of `SingleIndex` needs no change here.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.functions import Functions
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.index import read_index
from hcm_pymc.design.readers.thresholds import read_thresholds, threshold_formulas
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.levels import find_levels, match
from hcm_pymc.design.tables.no_answer import LIST_IN_MISSING
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import canonical, check_complete, numbers
from hcm_pymc.errors import DataError, listing, show
from hcm_pymc.spec.outcomes import Levelled, Ordinal, SingleIndex


class SingleReader(Reader):
    """Reads any `SingleIndex` outcome: one with ordered levels, or one that is a number."""

    spec: SingleIndex

    def __init__(
        self, spec: SingleIndex, latents: Collection[str], table: Table, functions: Functions
    ) -> None:
        super().__init__(spec, latents)
        self.formula = Formula(
            spec.formula, f"the formula of {show(spec.label)}", latents, functions
        )
        scale = spec.scale if isinstance(spec, Levelled) else None
        self.scale = Formula(scale, f"scale= of {show(spec.label)}", latents, functions)
        self.scale.refuse_effects()
        if isinstance(spec, Levelled):
            self.levels = self.codes = find_levels(self.response(table), spec)
        self.thresholds: dict[int | None, Formula] = {}
        if isinstance(spec, Ordinal):
            self.thresholds = threshold_formulas(spec, len(self.levels), latents, functions)
        self.formulas = [self.formula, *self.thresholds.values(), self.scale]

    def read(self, table: Table, units: Grouping, persons: Ints, answered: bool) -> Equation:
        """Read the outcome, with any predictors of its scale and of the gaps between cut points."""
        equation = super().read(table, units, persons, answered)
        scale = read_index(table, units, self.scale, self.latents, constant=False)
        return replace(
            equation,
            scale=scale if scale.terms or scale.offsets else None,
            thresholds=read_thresholds(table, units, self.thresholds),
        )

    def predictors(self, table: Table, units: Grouping) -> tuple[Index, Flags]:
        """Read the design matrix, which has a constant unless cut points take its place."""
        constant = not isinstance(self.spec, Levelled) or self.spec.has_constant
        index = read_index(table, units, self.formula, self.latents, constant)
        return index, np.ones((len(units), 1), dtype=bool)

    def answers(self, table: Table, units: Grouping, available: Flags) -> Array:
        """Read each observation's answer, as a number or as the position of its level."""
        column = self.response(table)
        if not self.levels:
            values = numbers(table, column, self.spec.missing, LIST_IN_MISSING)
            check_complete(table, column, np.isinf(values), self.title)
            wrong, rule = self.spec.impossible(values)
            if wrong.any():
                count, where = table.rows(wrong)
                found = listing(map(canonical, np.unique(values[wrong])), 4)
                raise DataError(
                    f"Column {show(column.name)} has {found} in {count} {where}, but {rule}"
                )
            return units.one_value_each(table, column.name, values)
        known = {level: position for position, level in enumerate(self.levels)}
        positions = match(table, column, known, self.spec.missing, "levels")
        return units.one_value_each(table, column.name, positions)
