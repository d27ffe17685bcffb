"""Write descriptions and tables as JSON beside plain arrays, and read them back without pickle.

JSON's own types stand as they are. Anything else is ``{"type": name, "parts": [...]}``, and only
the types that are listed here can be made from that.
"""

import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.errors import DataError, show, warn
from hcm_pymc.spec import choice, classes, membership, model, outcomes, protocols, spatial
from hcm_pymc.spec.prior import Prior

_RECORDS: dict[str, Any] = {
    name: kind
    for module in (choice, classes, membership, model, outcomes, protocols, spatial)
    for name, kind in vars(module).items()
    if dataclasses.is_dataclass(kind) and kind is not Prior
}


class LabelledWeights(NamedTuple):
    """What is kept of libpysal's weights, which read alike."""

    sparse: Any
    id_order: list[Any]


def _array(name: str, values: Any) -> Any:
    if not isinstance(values, np.ndarray):
        values = np.fromiter(values, dtype=object, count=len(values))
    return pd.Series(values, dtype=values.dtype).astype(name).array


def _times(ticks: Any, dtype: str, zone: str | None) -> Any:
    times = pd.Series(ticks.astype(np.int64).view(dtype))
    return (times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times).array


def _frame(index: Any, names: Any, columns: list[Any]) -> pd.DataFrame:
    each = {k: pd.Series(x, dtype=_dtype(x)) for k, x in enumerate(columns)}
    return pd.DataFrame(each).set_axis(index).set_axis(names, axis=1)


def _dtype(values: Any) -> Any:
    return (
        getattr(values.dtype, "numpy_dtype", None)
        if isinstance(values, pd.arrays.NumpyExtensionArray)
        else values.dtype
    )


_MAKERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *parts: parts,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "float": float,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": decimal.Decimal,
    "interval": pd.Interval,
    "prior": lambda family, arguments: Prior(family, **arguments),
    "sparse": lambda *x: sparse.csr_array(sparse.coo_array((x[0], x[1:3]), shape=x[3])),
    "weights": LabelledWeights,
    "column": _array,
    "times": _times,
    "categorical": pd.Categorical.from_codes,
    "index": lambda values, name: pd.Index(
        values, dtype=_dtype(values), name=name, tupleize_cols=False
    ),
    "multiindex": pd.MultiIndex.from_arrays,
    "intervals": pd.IntervalIndex.from_arrays,
    "frame": _frame,
}


class Encoder:
    """Gathers the numeric arrays of what it encodes, as little-endian bytes one after another."""

    def __init__(self) -> None:
        self.arrays = bytearray()

    def _tagged(self, name: str, *parts: Any) -> dict[str, Any]:
        return {"type": name, "parts": [self(part) for part in parts]}

    def __call__(self, x: Any) -> Any:
        """Give what JSON can hold."""
        x = x.item() if isinstance(x, np.number | np.bool_ | np.str_) else x
        if isinstance(x, float) and not np.isfinite(x):
            return self._tagged("float", str(x))
        if x is None or isinstance(x, bool | int | float | str | _Encoded):
            return x
        if isinstance(x, list):
            return [self(part) for part in x]
        if isinstance(x, np.ndarray) and x.dtype.kind in "biuf":
            start, dtype = len(self.arrays), x.dtype.newbyteorder("<")
            self.arrays += x.astype(dtype).tobytes()
            return {"array": start, "shape": x.shape, "dtype": dtype.str}
        return self._tagged(*self._parts(x))

    def _parts(self, x: Any) -> tuple[Any, ...]:
        if isinstance(x, Prior):
            return "prior", x.family, x.arguments
        if _RECORDS.get(type(x).__name__) is type(x):
            return type(x).__name__, {k.name: getattr(x, k.name) for k in dataclasses.fields(x)}
        if isinstance(x, pd.DataFrame):
            columns = [self._column(x.iloc[:, k]) for k in range(x.shape[1])]
            return "frame", x.index, x.columns, columns
        if isinstance(x, pd.MultiIndex):
            return "multiindex", [x.get_level_values(k) for k in range(x.nlevels)]
        if isinstance(x, pd.IntervalIndex):
            return "intervals", x.left, x.right, x.closed, x.name
        if isinstance(x, pd.Index):
            return "index", self._column(x), x.name
        if sparse.issparse(x):
            entries = sparse.coo_array(x)
            return "sparse", entries.data, entries.row, entries.col, entries.shape
        for ids in (name for name in ("id_order", "unique_ids") if hasattr(x, name)):
            return "weights", x.sparse, list(getattr(x, ids))
        if isinstance(x, Mapping):
            return "dict", list(x), list(x.values())
        if isinstance(x, tuple | range):
            return "tuple", *x
        return self._scalar(x)

    @staticmethod
    def _scalar(x: Any) -> tuple[Any, ...]:
        if x is pd.NA or x is pd.NaT:
            return ("NA" if x is pd.NA else "NaT",)
        if isinstance(x, pd.Interval):
            return "interval", x.left, x.right, x.closed
        kinds = {"timestamp": datetime.datetime, "date": datetime.date, "time": datetime.time}
        for name, kind in (kinds | {"decimal": decimal.Decimal}).items():
            if isinstance(x, kind):
                return name, str(x)
        raise DataError(f"A {type(x).__name__} cannot be saved. Use text or numbers in its place.")

    def _column(self, column: Any) -> "_Encoded":
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            parts = "categorical", column.array.codes, dtype.categories, dtype.ordered
            return _Encoded(self._tagged(*parts))
        if isinstance(dtype, pd.DatetimeTZDtype) or (
            isinstance(dtype, np.dtype) and dtype.kind in "mM"
        ):
            plain, zone = getattr(dtype, "base", dtype), getattr(dtype, "tz", None)
            ticks = column.to_numpy(plain).view(np.int64)
            return _Encoded(self._tagged("times", ticks, str(plain), zone and str(zone)))
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            return _Encoded(self._tagged("column", dtype.name, column.to_numpy()))
        # Arrow's and pandas' text types differ between installations; their values do not.
        name = dtype.name if isinstance(column.array, _MASKED) else "object"
        try:
            return _Encoded(self._tagged("column", name, list(column.to_numpy(object))))
        except DataError as error:
            warn(f"Column {show(column.name)} is saved as text. {error}")
            return _Encoded(self._tagged("column", name, [str(x) for x in column]))


_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


class _Encoded(dict[str, Any]):
    """What needs no more encoding."""


def decode(x: Any, arrays: Any) -> Any:
    """Undo `Encoder`. What it did not write raises KeyError, TypeError or ValueError."""
    if isinstance(x, list):
        return [decode(part, arrays) for part in x]
    if not isinstance(x, dict):
        return x
    if "array" in x:
        flat = np.frombuffer(arrays, x["dtype"], math.prod(x["shape"]), x["array"])
        return flat.reshape(x["shape"]).copy()
    name, parts = x["type"], decode(x["parts"], arrays)
    return _RECORDS[name](**parts[0]) if name in _RECORDS else _MAKERS[name](*parts)
