"""The analyst's table: its columns by name, and its rows as messages name them."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.errors import DataError, counted, listing, show, suggest

_SEPARATORS = {";": '";"', "\t": '"\\t"', ",": '","', "|": '"|"'}


class Table:
    """A private copy of a DataFrame, whose columns are found despite spaces round their names."""

    def __init__(self, data: Any) -> None:
        self.frame = _as_frame(data)
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(self.frame.columns):
            self._places.setdefault(_tidy(name), []).append(place)
        self._check_rows()

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return _tidy(name) in self._places

    @property
    def names(self) -> list[str]:
        """The names of its own columns."""
        return list(self._places)

    def place(self, name: str, use: str, others: Iterable[str] = ()) -> int:
        """Find a column's position. `use` says what wants it; `others` are also valid there."""
        places = self._places.get(_tidy(name), [])
        if len(places) > 1:
            raise DataError(
                f"{len(places)} columns are called {show(name)}, which {use} names. "
                "Rename or drop all but one."
            )
        if not places:
            advice = self._misread(name) or suggest(name, [*others, *self._places])
            raise DataError(f"The table has no column {show(name)}, which {use} names. {advice}")
        return places[0]

    def column(self, name: str, use: str) -> "pd.Series[Any]":
        """Get a column, indexed by position."""
        return self.frame.iloc[:, self.place(name, use)].reset_index(drop=True).rename(name)

    def rows(self, which: NDArray[Any]) -> tuple[str, str]:
        """Describe rows, given as a mask or positions: ("7 rows", "(first at index 3, 5, 8)")."""
        positions = np.flatnonzero(which) if which.dtype == bool else np.unique(which)
        labels = listing(self.frame.index[positions[:3]].tolist())
        first = "first " if len(positions) > 3 else ""
        return counted(len(positions), "row"), f"({first}at index {labels})"

    def _check_rows(self) -> None:
        if self.frame.empty:
            raise DataError("The table is empty. Check the filter or the file that made it.")
        for separator, written in _SEPARATORS.items():
            if len(self._places) == 1 and separator in next(iter(self._places)):
                raise DataError(
                    f"The table's header is one name that holds {written}, so the file was split "
                    f"at the wrong character. Read it with pd.read_csv(path, sep={written})."
                )
        empty = self.frame.iloc[:, 0].isna().to_numpy(copy=True)
        empty[empty] = self.frame[empty].isna().all(axis=1).to_numpy()
        if (
            empty.any()
            and self._is_unnamed()
            and (filled := self.frame.head(20).notna().all(axis=1)).any()
        ):
            raise DataError(
                "Most columns have no name, so a title was read as the header. Read the file "
                f"again with header={filled.to_numpy().argmax() + 1}, or use skiprows=."
            )
        if empty.any():
            count, where = self.rows(empty)
            raise DataError(
                f"The table has {count} with nothing in them {where}. Drop them with "
                'data.dropna(how="all").'
            )

    def _is_unnamed(self) -> bool:
        return 2 * sum(key.startswith("Unnamed: ") for key in self._places) >= len(self._places)

    def _misread(self, name: str) -> str | None:
        """Explain a missing column by a header that was read as data, if it was."""
        # Under a title of one cell, pandas moves all columns but the last into the index.
        if self._is_unnamed() or len(self._places) == 1:
            top = self.frame.head(20).reset_index(allow_duplicates=True).map(_tidy)
            for line in np.flatnonzero((top == name).any(axis=1)) + 1:
                return (
                    f"Row {line} holds that name, so a title was read as the header. "
                    f"Read the file again with header={line}, or skip the title with skiprows=."
                )
        if name in self.frame.index.names:
            return "It is in the index: pass data.reset_index()."
        return None


def is_several(data: Any) -> bool:
    """Tell a dict of tables from anything else."""
    return isinstance(data, Mapping) and any(hasattr(part, "columns") for part in data.values())


def _tidy(name: Any) -> str:
    # The second prefix is the byte-order mark as Latin-1 reads it.
    bare = str(name).removeprefix("\ufeff").removeprefix("\xef\xbb\xbf").strip()
    return unicodedata.normalize("NFC", bare)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy()
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    if is_several(data):
        raise DataError("A dict of tables holds another dict. Give each table a key of its own.")
    raise DataError(
        f"data is a {type(data).__name__}, not a DataFrame. "
        "Make one with pd.read_csv(path) or pd.DataFrame(data)."
    )
