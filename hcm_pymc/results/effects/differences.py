"""Find the columns in which the data of a scenario differ from those before it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Ints
from hcm_pymc.design.tables.table import Data, Table, is_several
from hcm_pymc.design.tables.values import canonical
from hcm_pymc.errors import DataError


def tables_of(data: Data) -> dict[str | None, Table]:
    """Copy the table or tables of some data, by their keys."""
    if isinstance(data, Mapping) and is_several(data):
        return {key: Table(x) for key, x in data.items()}
    return {None: Table(data)}


def changed_columns(before: Data, after: Data) -> list[str]:
    """Name the columns that differ or are new. There are none if the tables have other rows."""
    old, new, changed = tables_of(before), tables_of(after), []
    for key, table in new.items():
        if key not in old or (rows := _same_rows(old[key].frame.index, table.frame.index)) is None:
            return []
        for name in table.names:
            try:
                first, second = old[key].column(name, ""), table.column(name, "").iloc[rows]
            except DataError:  # it is new, or several columns have its name
                changed += [name] * (name not in old[key])
                continue
            if not _is_same(first, second.reset_index(drop=True)):
                changed.append(name)
    return list(dict.fromkeys(changed))


def _same_rows(old: pd.Index, new: pd.Index) -> Ints | None:
    """Give the position in `new` of each row of `old`, or None if they have other rows."""
    if old.equals(new):
        return np.arange(len(old))
    if len(old) == len(new) and old.is_unique and new.is_unique and old.isin(new).all():
        return new.get_indexer(old)
    return None


def _is_same(first: pd.Series, second: pd.Series) -> bool:
    """Tell whether two columns hold the same values, whatever their types."""
    if first.equals(second):
        return True
    is_missing = first.isna()
    return is_missing.equals(second.isna()) and all(
        str(canonical(x)) == str(canonical(y))
        for x, y in zip(first[~is_missing], second[~is_missing], strict=True)
    )
