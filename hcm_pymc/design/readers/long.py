"""Read a choice from a long table: a row for each alternative of each task."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.levels import match
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import Column, check_complete, factorize, flags, folded
from hcm_pymc.errors import DataError, counted, listing, show
from hcm_pymc.spec.choice import Choice


class LongReader(ChoiceReader):
    """An alternative without a row in a task is not available there."""

    def __init__(self, spec: Choice, latents: Collection[str], table: Table) -> None:
        super().__init__(spec, latents, table, table.column(str(spec.alternative), "alternative="))

    def _alternative_of_row(self, table: Table) -> Ints:
        column = table.column(self.spec.alternative, "alternative=")
        positions = match(table, column, self.alternatives.of_code, None, "alternatives")
        check_complete(table, column, np.isnan(positions), "alternative=")
        return positions.astype(int)

    def rows(self, table: Table, tasks: Grouping) -> Ints:
        """Find the row of each task and alternative."""
        cells = tasks.of_row * len(self.levels) + self._alternative_of_row(table)
        if (repeated := np.bincount(cells)[cells] > 1).any():
            count, where = table.rows(repeated)
            raise DataError(
                f"{count} {where} share their {show(self.spec.task)} and "
                f"{show(self.spec.alternative)} with another row. Drop the duplicates; or, if "
                "task numbers start again with each person, pass person=."
            )
        rows = np.full((len(tasks), len(self.levels)), -1)
        kept = np.arange(len(table))
        if self.spec.available is not None:
            kept = kept[self._is_available(table, self.spec.available)]
        rows.flat[cells[kept]] = kept
        return rows

    def source(self, table: Table, name: str, alternative: int, formula: Formula) -> str | None:
        """Every variable is a column."""
        table.place(name, formula.use, self.latents)
        return name

    def answers(self, table: Table, units: Grouping, available: NDArray[Any]) -> NDArray[Any]:
        """Find the one row of each task that is marked as chosen."""
        use = "the response of a long table"
        marks = flags(table, self.response(table), use, self.spec.missing)
        answered = np.bincount(units.of_row, ~np.isnan(marks)) > 0
        chosen = np.bincount(units.of_row, marks == 1)
        for wrong, what in ((chosen > 1, "more than one"), (answered & (chosen == 0), "no")):
            if wrong.any():
                tasks, (_, where) = units.ids[wrong].tolist(), table.rows(wrong[units.of_row])
                raise DataError(
                    f"Column {show(self.spec.column)} marks {what} alternative as chosen in "
                    f"{counted(len(tasks), 'task')} ({listing(tasks, 3)}), on "
                    f"the rows {where}. Mark exactly one, or set the task's rows to NaN."
                )
        rows = np.flatnonzero(marks == 1)
        task, alternative = units.of_row[rows], self._alternative_of_row(table)[rows]
        clash = ~available[task, alternative]
        for j in np.unique(alternative[clash]):
            self._refuse_unavailable(
                table, rows[clash & (alternative == j)], j, self.spec.available
            )
        answers = np.full(len(units), np.nan)
        answers[task] = alternative
        return answers

    def written(self, table: Table, units: Grouping, answers: Array) -> list[Column]:
        """Mark the chosen rows, with the marks that the column uses."""
        column, chosen = self.response(table), answers[units.of_row]
        labels = factorize(column, self.spec.missing)[1]
        yes = next(label for label in labels if folded(label) in (1, "true", "yes"))
        no = next((label for label in labels if folded(label) in (0, "false", "no")), 0)
        marks = np.where(np.isnan(chosen), np.nan, chosen == self._alternative_of_row(table))
        return [self._overwrite(column, (no, yes), marks, keep_gaps=False)]
