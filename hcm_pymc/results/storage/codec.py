"""Write descriptions and tables as JSON beside plain arrays, which `decoding` reads without pickle.

JSON's own types stand as they are. A numeric array is ``{"array": offset, "shape": ..., "dtype":
...}``, which points into one string of bytes. Anything else is ``{"type": name, "parts": [...]}``.
A column may also have "as", which describes its dtype as `dtypes` does. `file` stores the JSON and
the bytes.
"""

import dataclasses
import datetime
import decimal
import fractions
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from scipy import sparse

from hcm_pymc.design.term_function import TermFunction
from hcm_pymc.errors import DataError, show, warn
from hcm_pymc.results.storage import dtypes
from hcm_pymc.results.storage.decoding import RECORDS, decode, exact_dtype
from hcm_pymc.spec.prior import Prior, PymcPrior

Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"


class Encoder:
    """Call it on a value to get its JSON.

    The numeric arrays that it meets pile up in `arrays`, as little-endian bytes one after another.
    A column that would not come back as it is becomes text, with a warning. `as_text` names those.
    """

    def __init__(self) -> None:
        self.arrays = bytearray()
        self.as_text: list[str] = []

    def _tagged(self, name: object, *parts: object) -> dict[str, Json]:
        return {"type": str(name), "parts": [self(part) for part in parts]}

    def __call__(self, x: object) -> Json:
        """Encode a value, and all that it holds."""
        if isinstance(x, np.generic) and x.dtype.kind in "biufcSU":
            x = x.item()
        if isinstance(x, float) and not np.isfinite(x):
            return self._tagged("float", str(x))
        if x is None or isinstance(x, bool | int | float | str | _Encoded):
            return x
        if isinstance(x, list):
            return [part if type(part) is str else self(part) for part in x]
        if isinstance(x, np.ndarray) and x.dtype.kind in "biufc":
            start, dtype = len(self.arrays), x.dtype.newbyteorder("<")
            self.arrays += x.astype(dtype).tobytes()
            return {"array": start, "shape": x.shape, "dtype": dtype.str}
        return self._tagged(*self._parts(x))

    def _parts(self, x: Any) -> tuple[object, ...]:
        """Give the name of a value's type, and then the parts that it is made from."""
        if isinstance(x, Prior):
            return "prior", x.family, x.arguments
        # Of the analyst's code, only what describes it is kept.
        x = x.record() if isinstance(x, TermFunction) else x
        x = dataclasses.replace(x, source=None) if isinstance(x, PymcPrior) else x
        if type(x) in RECORDS.values():
            return type(x).__name__, {k.name: getattr(x, k.name) for k in dataclasses.fields(x)}
        if isinstance(x, pd.DataFrame):
            columns = [self._column(x.iloc[:, k]) for k in range(x.shape[1])]
            return "frame", x.index, x.columns, columns
        if isinstance(x, pd.MultiIndex):
            return "levels", list(x.levels), list(x.codes), list(x.names)
        if isinstance(x, pd.Index):
            has_freq = isinstance(x, pd.DatetimeIndex | pd.TimedeltaIndex) and x.freq
            return "index", self._column(x), x.name, *([x.freqstr] if has_freq else [])
        if isinstance(x, np.ndarray):
            return "ndarray", list(x.ravel()), x.dtype.str, x.shape
        if sparse.issparse(x):
            entries = sparse.coo_array(x)
            return "sparse", entries.data, entries.row, entries.col, entries.shape
        # libpysal has two classes of weights, which name their ids differently.
        for ids in (name for name in ("id_order", "unique_ids") if hasattr(x, name)):
            return "weights", x.sparse, list(getattr(x, ids))
        if isinstance(x, Mapping):
            return "dict", list(x), list(x.values())
        if isinstance(x, tuple | range):
            return "tuple", *x
        return self._scalar(x)

    @staticmethod
    def _scalar(x: object) -> tuple[object, ...]:
        """Give the type's name and the parts of a single value that JSON has no type for."""
        if x is pd.NA or x is pd.NaT:
            return ("NA" if x is pd.NA else "NaT",)
        if isinstance(x, pd.Interval):
            return "interval", x.left, x.right, x.closed
        if isinstance(x, pd.Period):
            return "period", x.ordinal, x.freqstr
        if isinstance(x, np.datetime64 | np.timedelta64):
            return "numpy time", int(x.astype(np.int64)), x.dtype.name
        if isinstance(x, datetime.datetime | pd.Timedelta):
            tzinfo = getattr(x, "tzinfo", None)
            zone = dtypes.describe_zone(tzinfo) if tzinfo else None
            if isinstance(x, pd.Timestamp | pd.Timedelta):
                return "pandas time", x.to_numpy(), zone
            return "datetime", str(x.replace(tzinfo=None)), x.fold, zone
        if isinstance(x, datetime.timedelta):
            return "timedelta", x.days, x.seconds, x.microseconds
        if isinstance(x, bytes | bytearray):
            return "bytes", x.hex()
        for name, kind in _WRITTEN_AS_TEXT.items():
            if isinstance(x, kind):
                return name, str(x)
        raise DataError(f"A {type(x).__name__} cannot be saved. Use text or numbers in its place.")

    def _column(self, column: pd.Series | pd.Index) -> "_Encoded":
        """Encode a column or an index, as text if its values would not come back as they are."""
        start = len(self.arrays)
        try:
            encoded = self._values(column)
            if _is_plain(column) or _are_equal(decode(encoded, self.arrays), column.array):
                return encoded
            cause = f"Its values, of type {column.dtype}, would not come back as they are."
        except DataError as error:
            cause = str(error)
        except (TypeError, ValueError, LookupError, OverflowError, NotImplementedError):
            cause = f"Its type, {column.dtype}, cannot be saved."
        del self.arrays[start:]
        is_column = isinstance(column, pd.Series)
        self.as_text.append(f"{'Column' if is_column else 'The index'} {show(column.name)}")
        way_out = ' If the model does not read it, data="used" leaves it out.' if is_column else ""
        warn(f"{self.as_text[-1]} is saved as text. {cause}{way_out}")
        texts = [None if gap else str(x) for x, gap in zip(column, column.isna(), strict=True)]
        return _Encoded(self._tagged("column", "object", texts))

    def _values(self, column: pd.Series | pd.Index) -> "_Encoded":
        """Encode the values of a column or an index, with their dtype."""
        encoded = _Encoded(self._tagged(*self._column_parts(column)))
        if described := dtypes.describe(column.dtype):
            encoded["as"] = described
        return encoded

    def _column_parts(self, column: pd.Series | pd.Index) -> tuple[object, ...]:
        """Give the name of a column's type, and then the parts that it is made from."""
        dtype, values = column.dtype, column.array

        def index(labels: pd.Index) -> _Encoded:
            return _Encoded(self._tagged("index", self._values(labels), labels.name))

        if isinstance(values, pd.Categorical):
            return "categorical", values.codes, index(values.categories), values.ordered
        if isinstance(values, pd.arrays.IntervalArray):
            return "intervals", index(values.left), index(values.right), values.closed
        if isinstance(values, pd.arrays.PeriodArray):
            return "periods", values.asi8, str(dtype)
        if isinstance(values, pd.arrays.SparseArray):
            return "sparse column", values.to_dense(), values.fill_value
        if isinstance(values, pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray):
            naive = f"{'datetime64' if dtype.kind == 'M' else 'timedelta64'}[{values.unit}]"
            return "times", values.asi8, naive, "UTC" if getattr(dtype, "tz", None) else None
        if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
            return "column", dtype.name, column.to_numpy()
        if isinstance(dtype, pd.ArrowDtype):  # as lists, and not as arrays, if they are nested
            items = values.__arrow_array__().to_pylist()
            return "column", "object", [pd.NA if x is None else x for x in items]
        name = dtype.name if isinstance(values, _MASKED) else "object"
        return "column", name, column.to_numpy(object).tolist()


def _is_plain(column: pd.Series | pd.Index) -> bool:
    """Tell whether a column has NumPy's numbers or only text, which always come back."""
    dtype = column.dtype
    if pd.api.types.is_object_dtype(dtype):
        return all(type(x) is str for x in column.to_numpy())
    return isinstance(dtype, pd.StringDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind in "biufc"
    )


def _are_equal(found: ExtensionArray, given: ExtensionArray) -> bool:
    """Compare the values of two columns. Times in two zones are equal if they are the same time."""
    first, second = (pd.Series(x, dtype=exact_dtype(x)) for x in (found, given))
    if first.equals(second):
        return True
    # A NaN within a dict, or in an Arrow column, equals nothing. Its text is still the same.
    pairs = zip(first, second, strict=True)
    return all(repr(x) == repr(y) or (x == y) is True for x, y in pairs)


# The single values that are made again from their text.
_WRITTEN_AS_TEXT = {
    "date": datetime.date,
    "time": datetime.time,
    "decimal": decimal.Decimal,
    "fraction": fractions.Fraction,
    "complex": complex,
    "uuid": uuid.UUID,
}
# The arrays of pandas that hold numbers or flags with missing values.
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


class _Encoded(dict[str, Json]):
    """JSON that `Encoder` has already made, and so passes on as it is."""
