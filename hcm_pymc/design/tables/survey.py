"""One table, or several that are joined on the person.

Each of several tables can use any other's columns that have one value a person.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Ints
from hcm_pymc.design.tables.layout import Grouping, read_layout
from hcm_pymc.design.tables.table import Table, is_several
from hcm_pymc.design.tables.values import Column
from hcm_pymc.errors import DataError, SpecificationError, counted, listing, show, suggest
from hcm_pymc.spec.outcomes import Outcome


class Source(NamedTuple):
    """A table, its rows in groups, and the number of each row's person."""

    table: Table
    units: Grouping
    person: Ints


class Survey:
    """One table, whose key is None."""

    def __init__(self, data: Any, person: str | None) -> None:
        self.tables: dict[Any, Table] = {None: Table(data)}
        self._person = person

    def key_of(self, outcome: Outcome) -> Any:
        """Find the table of an outcome that is observed once a task."""
        if outcome.table is not None:
            raise SpecificationError(
                f"{show(outcome.label)} has table={show(outcome.table)}, but data is one table. "
                "Pass a dict of tables, or leave table= out."
            )
        return None

    def people(self, task: str | None) -> Source:
        """Group rows into persons. Without a column of persons, the tasks of `task` are."""
        persons = read_layout(self.tables[None], self._person, task).persons
        return Source(self.tables[None], persons, persons.of_row)

    def tasks(self, key: Any, task: str | None) -> Source:
        """Group the rows of a table into tasks."""
        layout = read_layout(self.tables[key], self._person, task)
        return Source(self.tables[key], layout.tasks, layout.persons.of_row)

    def holders(self, name: str, people: Grouping) -> dict[Any, Grouping]:
        """Group by person the rows of each table that has a column of its own by this name."""
        return {None: people}


class Joined(Survey):
    """Several tables. The persons are those in any of them."""

    def __init__(self, data: Mapping[Any, Any], person: str | None) -> None:
        if person is None:
            raise SpecificationError(
                "data is a dict of tables, so person= must name the column of ids that joins them."
            )
        self._person = person
        self.tables = {key: _Member(self, key, table) for key, table in data.items()}
        own = {k: read_layout(x, person, None).persons for k, x in self.tables.items()}
        self.ids = pd.Index([x for persons in own.values() for x in persons.ids]).unique()
        self.ids.name = person
        self.person = {k: self.ids.get_indexer(x.ids)[x.of_row] for k, x in own.items()}
        tables_of = np.bincount(np.concatenate([np.unique(x) for x in self.person.values()]))
        for key in (k for k, x in self.person.items() if len(own) > 1 and tables_of[x].max() == 1):
            other = next(k for k in own if k != key)
            raise DataError(
                f"No {show(person)} of the table {show(key)} ({listing(own[key].ids, 3)}) is in "
                f"another, such as {show(other)} ({listing(own[other].ids, 3)}). Write the ids "
                "alike in all: as numbers, or as text."
            )

    def key_of(self, outcome: Outcome) -> Any:
        """Take the table that it names, or that has its name, or the one with its response."""
        keys = [k for k, x in self.tables.items() if outcome.columns[0] in x.names]
        if outcome.table is not None:
            if outcome.table not in self.tables:
                raise SpecificationError(
                    f"{show(outcome.label)} has table={show(outcome.table)}, which is no key of "
                    f"data. {suggest(outcome.table, self.tables)}"
                )
            keys = [key for key in keys if key == outcome.table]
        if not keys:
            among = self.tables if outcome.table is None else [outcome.table]
            names = (name for key in among for name in self.tables[key].names)
            raise DataError(
                f"No table among {listing(among)} has the column {show(outcome.columns[0])}, the "
                f"response of {show(outcome.label)}. {suggest(outcome.columns[0], names)}"
            )
        if len(keys) > 1 and outcome.name not in keys:
            raise SpecificationError(
                f"The tables {listing(keys)} all have {show(outcome.columns[0])}, the response of "
                f"{show(outcome.label)}. Say which to read, as in table={show(keys[0])}."
            )
        return outcome.name if len(keys) > 1 else keys[0]

    def people(self, task: str | None) -> Source:
        """Make a table with a row a person."""
        everyone = np.arange(len(self.ids))
        return Source(_People(self), Grouping("person", everyone, everyone, self.ids), everyone)

    def tasks(self, key: Any, task: str | None) -> Source:
        """Group the rows of a table into tasks."""
        return super().tasks(key, task)._replace(person=self.person[key])

    def holders(self, name: str, people: Grouping) -> dict[Any, Grouping]:
        """Group by person the rows of each table that has a column of its own by this name."""
        keys = (key for key, table in self.tables.items() if name in table.names)
        return {
            key: Grouping("person", self.person[key], people.first_row, self.ids) for key in keys
        }

    def by_person(self, name: str, use: str) -> Column:
        """Gather a column from the tables that have it, with NaN for a person in none of them."""
        keys = [key for key, table in self.tables.items() if name in table.names]
        values = pd.concat([self.tables[key].column(name, use) for key in keys])
        person = np.concatenate([self.person[key] for key in keys])[values.notna()]
        values = values.dropna()
        codes, first = pd.factorize(values)[0], np.full(len(self.ids), -1)
        first[person] = np.arange(len(person))
        if len(differs := np.unique(person[codes != codes[first[person]]])):
            raise DataError(
                f"Column {show(name)} of {listing(keys)} must have one value a person for {use}, "
                f"but differs between the rows of {counted(len(differs), 'person')}: "
                f"{listing(self.ids[differs], 3)}. Correct it, or put it in the table of the tasks "
                "that it describes."
            )
        return pd.Series(values.array.take(first, allow_fill=True), name=name)


class _Member(Table):
    """One of several tables, which borrows the columns that it lacks."""

    def __init__(self, survey: Joined, key: Any, data: Any) -> None:
        self._survey, self._key = survey, key
        try:
            super().__init__(data)
            super().place(str(survey._person), "person=")
        except DataError as error:
            raise DataError(f"data[{show(key)}]: {error}") from None

    def _is_borrowed(self, name: str) -> bool:
        return name not in self.names and any(name in x.names for x in self._survey.tables.values())

    def __contains__(self, name: str) -> bool:
        return super().__contains__(name) or self._is_borrowed(name)

    def place(self, name: str, use: str, others: Iterable[str] = ()) -> int:
        """Find a column's position, which is -1 if it is borrowed."""
        known = [*others, *(x for table in self._survey.tables.values() for x in table.names)]
        return -1 if self._is_borrowed(name) else super().place(name, use, dict.fromkeys(known))

    def column(self, name: str, use: str) -> Column:
        """Get a column, its own or else each row's person's."""
        if not self._is_borrowed(name):
            return super().column(name, use)
        return self._survey.by_person(name, use).iloc[self._persons()].reset_index(drop=True)

    def _persons(self) -> Ints:
        return self._survey.person[self._key]

    def rows(self, which: NDArray[Any]) -> tuple[str, str]:
        """Describe rows, with the name of the table."""
        count, where = super().rows(which)
        return f"{count} of {show(self._key)}", where


class _People(_Member):
    """A row a person, with no column of its own but the id."""

    def __init__(self, survey: Joined) -> None:
        super().__init__(survey, None, survey.ids.to_frame())

    def _persons(self) -> Ints:
        return np.arange(len(self))

    def rows(self, which: NDArray[Any]) -> tuple[str, str]:
        """Describe persons by their ids."""
        ids = self._survey.ids[which].unique()
        return counted(len(ids), "person"), f"({ids.name} {listing(ids, 3)})"


def read_survey(data: Any, person: str | None) -> Survey:
    """Read one table or a dict of them."""
    return Joined(data, person) if is_several(data) else Survey(data, person)
