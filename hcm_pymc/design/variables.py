"""Find a variable of the formulas among the columns, and make tables in which it has changed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Designer
from hcm_pymc.design.readers.long import LongReader
from hcm_pymc.design.tables.survey import Source
from hcm_pymc.design.tables.table import Table, is_several
from hcm_pymc.design.tables.values import factorize, holds_numbers, in_order, numbers
from hcm_pymc.design.readers.wide import WideReader
from hcm_pymc.errors import SpecificationError, show, suggest


class Part(NamedTuple):
    """A column, or in a long table the `rows` of one alternative, under the name of either."""

    label: Any
    column: str
    rows: Any = True


class Variable:
    """A name in the formulas, or a column that stands for one.

    Attributes
    ----------
    parts : list of Part
        One for each alternative if it is an attribute, and otherwise one.
    levels : list or None
        Those of a factor, the base first.
    values : array
        All its finite numbers, if it is no factor.
    """

    def __init__(self, designer: Designer, data: Any, outcome: str, name: str) -> None:
        self.name, self._data = name, data
        source, known = designer.source(data, outcome), columns_of(designer)
        if not isinstance(name, str) or name not in known:
            latent = " For a latent, use fit.scenario(shock={name: 1})." * bool(
                designer.design.latents
            )
            raise SpecificationError(
                f"{show(name)} is in no formula of the model. {suggest(name, known)}{latent}"
            )
        if any(name in x.spec.columns for x in designer.readers.values()):
            raise SpecificationError(
                f"{show(name)} is an outcome, which a prediction sums out. Set its answers in a "
                f"table, and use fit.predict(table, given={show(name)})."
            )
        self.parts = _parts(designer.readers[outcome], source, name) or [Part(name, name)]
        columns = [
            source.table.column(x, "the variable") for x in {x.column: 0 for x in self.parts}
        ]
        self.levels, self.values = None, np.zeros(0)
        if known[name] or not all(map(holds_numbers, columns)):
            self.levels = in_order(columns[0], factorize(pd.concat(columns))[1])
        else:
            values = np.concatenate([numbers(source.table, column) for column in columns])
            self.values = values[np.isfinite(values)]

    def changed(self, parts: list[Part], change: Callable[[Array], Any]) -> Any:
        """Copy the data, with other values in some parts. `change` gets the numbers, if any."""

        def edit(data: Any) -> pd.DataFrame:
            table = Table(data)
            for part in {(x.column, id(x.rows)): x for x in parts if x.column in table}.values():
                column = table.column(part.column, "the variable")
                old = column.to_numpy(object) if self.levels else numbers(table, column)
                new = np.where(part.rows, np.asarray(change(old), dtype=old.dtype), old)
                table.frame.isetitem(table.place(part.column, "the variable"), new)
            return table.frame

        data = self._data
        return {key: edit(x) for key, x in data.items()} if is_several(data) else edit(data)


def columns_of(designer: Designer) -> dict[str, bool]:
    """Give the variables and the columns of attributes, and whether each is read as a factor."""
    known = {name: x.is_factor(name) for x in designer.formulas for name in x.variables}
    for reader in designer.readers.values():
        if isinstance(reader, WideReader):
            known |= {x: known[name] for (name, _), x in reader.sources.items() if name in known}
    return known


def _parts(reader: Any, source: Source, name: str) -> list[Part]:
    if isinstance(reader, WideReader):
        own = {j: column for (x, j), column in sorted(reader.sources.items()) if x == name}
        if set(own.values()) != {name}:
            return [Part(reader.levels[j], column) for j, column in own.items()]
    if isinstance(reader, LongReader):
        table, tasks, _ = source
        codes, rows = factorize(table.column(name, "the variable"))[0], reader.rows(table, tasks)
        if (codes != codes[tasks.first_row][tasks.of_row]).any():
            marks = (np.isin(np.arange(len(table)), x) for x in rows.T)
            return [Part(level, name, x) for level, x in zip(reader.levels, marks, strict=True)]
    return []
