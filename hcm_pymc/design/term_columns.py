"""Find examples of the values that a name may stand for, before any formula has been read.

A function of ``terms=`` shows which variables it reads only when it is called, and the readers must
know them first. So it is called once on these examples, which have the right kind and range.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from hcm_pymc.design.readers.alternatives import PATTERNS
from hcm_pymc.design.tables.table import Column, Table
from hcm_pymc.spec.model import ModelSpec


class ExampleColumns(Mapping[str, Column]):
    """The values of each column of some tables, and of each attribute of a wide choice.

    An attribute has those of all its columns, one after another.
    """

    def __init__(self, spec: ModelSpec, tables: Sequence[Table]) -> None:
        self._table_of = {name: table for table in tables for name in table.names}
        self._attributes: dict[str, list[str]] = {}
        for outcome in spec.outcomes:
            for name, columns in (getattr(outcome, "attributes", None) or {}).items():
                self._attributes.setdefault(name, []).extend(columns.values())

    def __iter__(self) -> Iterator[str]:
        stems = [x.rpartition("_")[0] for x in self._table_of]
        shared = [x for x in stems if x and stems.count(x) > 1]  # as "time" of "time_car"
        return iter(dict.fromkeys([*self._attributes, *shared, *self._table_of]))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __getitem__(self, name: str) -> Column:
        sources = self._attributes.get(name) or self._columns_called(name)
        tables = dict.fromkeys(self._table_of.values())
        # One of several tables also lends the others' columns, but only those of persons.
        own = [(x, table) for x in sources for table in tables if Table.__contains__(table, x)]
        found = [table.column(x, "terms=") for x, table in own]
        if not found:
            raise KeyError(name)
        return found[0] if len(found) == 1 else pd.concat(found, ignore_index=True)

    def is_taken(self, name: str) -> bool:
        """Tell whether a column or an entry of ``attributes=`` has exactly this name."""
        return name in self._attributes or any(name in x for x in self._table_of.values())

    def _columns_called(self, name: str) -> list[str]:
        """Give the name if it is a column, or else the columns that fit the first pattern."""
        if self.is_taken(name):
            return [name]
        for pattern in PATTERNS:
            shape = re.escape(pattern.format(name=name, alt="\0")).replace("\0", ".+")
            # In "time_car", the alternative of "tim" would be "e_car".
            if found := [x for x in self._table_of if re.fullmatch(shape, x)]:
                is_joined = pattern == "{name}{alt}"
                return [x for x in found if not is_joined or "_" not in x[len(name) :]]
        return []
