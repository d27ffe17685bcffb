"""Which rows belong to which person and task."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import Column, check_complete, check_spellings
from hcm_pymc.errors import DataError, counted, listing, show


@dataclass(frozen=True)
class Grouping:
    """Rows gathered into persons or tasks, numbered as they first occur."""

    noun: str
    of_row: Ints
    first_row: Ints
    ids: "pd.Index[Any]"

    def __len__(self) -> int:
        return len(self.first_row)

    def once(self, table: Table, name: Any, values: NDArray[Any]) -> Array:
        """Take the one value of each group from its rows, passing over NaN."""
        taken = np.full(len(self), np.nan)
        present = ~np.isnan(values)
        taken[self.of_row[present]] = values[present]
        differs = np.unique(self.of_row[present & (taken[self.of_row] != values)])
        if len(differs):
            _, where = table.rows(self.of_row == differs[0])
            raise DataError(
                f"Column {show(name)} must have one value a {self.noun}, but differs between the "
                f"rows of {counted(len(differs), self.noun)}: "
                f"{listing(self.ids[differs].tolist(), 3)}. Look at the rows of the first {where}, "
                f"and correct the column or the {self.noun} ids."
            )
        return taken

    def collapse(self, table: Table, column: Column) -> Column:
        """Reduce a predictor to one value a group."""
        if len(self) < len(column):
            self.once(table, column.name, pd.factorize(column)[0].astype(float))
        return column.iloc[self.first_row]


@dataclass(frozen=True)
class Layout:
    """The persons and the tasks of a table."""

    persons: Grouping
    tasks: Grouping


def read_layout(table: Table, person: str | None, task: str | None) -> Layout:
    """Group the rows. Without `task` each row is a task; without `person` each task a person."""
    everyone = np.arange(len(table))
    tasks = Grouping("task", everyone, everyone, table.frame.index)
    persons = None if person is None else _group(table, "person", person)
    if task is not None:
        tasks = _group(table, "task", task)
    if persons is None:
        return Layout(tasks, tasks)
    if np.any(persons.of_row != persons.of_row[tasks.first_row][tasks.of_row]):
        # The task numbers start again with each person.
        of_row = pd.factorize(persons.of_row * len(tasks) + tasks.of_row)[0]
        first = np.unique(of_row, return_index=True)[1]
        ids = [group.ids[group.of_row[first]] for group in (persons, tasks)]
        tasks = Grouping("task", of_row, first, pd.MultiIndex.from_arrays(ids))
    return Layout(persons, tasks)


def _group(table: Table, noun: str, name: str) -> Grouping:
    column = table.column(name, f"{noun}=")
    of_row, uniques = pd.factorize(column)
    check_complete(table, column, of_row < 0, f"{noun}=")
    ids = pd.Index(uniques.tolist(), name=name)
    # Survey ids such as "aB3" and "Ab3" are different people, so only spaces are suspect.
    padded = (x for x in ids.tolist() if isinstance(x, str) and x != x.strip())
    for clash in (x for x in padded if x.strip() in ids):
        check_spellings(name, [clash.strip(), clash], "Strip the spaces from the ids.")
    return Grouping(noun, of_row, np.unique(of_row, return_index=True)[1], ids)
