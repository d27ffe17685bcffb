"""Mark the tables of a saved fit that are to be read literally, as they were for format 1.

The first release took each cell as it stood. A blank was a level like any other, "007" and "7" were
two ids, and a number with a Unicode minus was text. A fit on such a table has parameters and
persons that only this reading gives again, so `hcm.load` marks its tables.

The mark is an entry of ``attrs``, which pandas hands on to copies, to selections of rows and to
columns. So it reaches every function that reads a column, and the tables of a scenario too.
"""

import unicodedata
from typing import TypeVar

import pandas as pd

_MARK = "hcm_pymc_read_literally"
_Marked = TypeVar("_Marked", pd.DataFrame, pd.Series)


def is_literal(values: pd.DataFrame | pd.Series) -> bool:
    """Tell whether a table or a column is to be read literally."""
    return bool(values.attrs.get(_MARK))


def marked(values: _Marked, literal: bool = True) -> _Marked:
    """Give a table or a column with the mark, or without it. The one passed stays as it is."""
    if is_literal(values) == literal:
        return values
    copy = values.copy(deep=False)
    copy.attrs = {k: x for k, x in values.attrs.items() if k != _MARK}
    if literal:
        copy.attrs[_MARK] = True
    return copy


def literal_name(name: object) -> str:
    """Give a column's name without outer spaces or a byte-order mark, but with all inside it."""
    bare = str(name).removeprefix("\ufeff").removeprefix("\xef\xbb\xbf").strip()
    return unicodedata.normalize("NFC", bare)
