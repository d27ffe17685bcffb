"""Make descriptions and tables again from the JSON and the arrays that `codec.Encoder` wrote.

Only the types that are listed here can be made: the records of `hcm_pymc.spec`, and those of
`_MAKERS`. So nothing in a file runs as code.
"""

import contextlib
import dataclasses
import datetime
import decimal
import fractions
import math
import uuid
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray, ExtensionDtype
from scipy import sparse

from hcm_pymc.results.storage import dtypes
from hcm_pymc.spec import (
    choice,
    classes,
    membership,
    model,
    outcomes,
    prior,
    protocols,
    spatial,
    taste,
    terms,
)
from hcm_pymc.spec.prior import Prior

_MODULES = (choice, classes, membership, model, outcomes, prior, protocols, spatial, taste, terms)
# The dataclasses that a file may name. A `Prior` is made from its family and arguments instead.
RECORDS: dict[str, type] = {
    name: kind
    for module in _MODULES
    for name, kind in vars(module).items()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and kind is not Prior
}


class LabelledWeights(NamedTuple):
    """The two attributes of libpysal's weights that a spatial model reads, without libpysal."""

    sparse: sparse.csr_array
    id_order: list[Hashable]


def _objects(values: list[object]) -> NDArray[np.object_]:
    """Make an array with one item for each value, even if that is a list."""
    return np.fromiter(values, dtype=object, count=len(values))


def _make_datetime(text: str, fold: int, zone: dtypes.Description | None) -> datetime.datetime:
    tzinfo = dtypes.make_zone(*zone) if zone else None
    return datetime.datetime.fromisoformat(text).replace(fold=fold, tzinfo=tzinfo)


def _make_pandas_time(
    time: np.datetime64 | np.timedelta64, zone: dtypes.Description | None
) -> pd.Timestamp | pd.Timedelta:
    if isinstance(time, np.timedelta64):
        return pd.Timedelta(time)
    naive = pd.Timestamp(time)
    return naive.tz_localize("UTC").tz_convert(dtypes.make_zone(*zone)) if zone else naive


def _make_index(values: ExtensionArray, name: Hashable, freq: str | None = None) -> pd.Index:
    index = pd.Index(values, dtype=exact_dtype(values), name=name, tupleize_cols=False)
    if freq:
        with contextlib.suppress(ValueError):  # the name of a frequency lacks its holidays
            index.freq = freq
    return index


def _make_column(dtype: str, values: NDArray[np.generic] | list[object]) -> ExtensionArray:
    if not isinstance(values, np.ndarray):
        values = _objects(values)
    return pd.Series(values, dtype=values.dtype).astype(dtype).array


def _make_times(ticks: NDArray[np.int64], dtype: str, zone: str | None) -> ExtensionArray:
    """Make dates or durations from counts of the unit of `dtype`; with a zone, from UTC."""
    times = pd.Series(ticks.astype(np.int64).view(dtype))
    return (times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times).array


def _make_frame(index: pd.Index, names: pd.Index, columns: list[ExtensionArray]) -> pd.DataFrame:
    # Columns go in by position, since their names may repeat.
    by_position = {k: pd.Series(x, dtype=exact_dtype(x)) for k, x in enumerate(columns)}
    return pd.DataFrame(by_position).set_axis(index).set_axis(names, axis=1)


def exact_dtype(values: ExtensionArray) -> np.dtype[np.generic] | ExtensionDtype | None:
    """Give the dtype that keeps pandas from inferring another, such as text for objects."""
    return (
        getattr(values.dtype, "numpy_dtype", None)
        if isinstance(values, pd.arrays.NumpyExtensionArray)
        else values.dtype
    )


# For each name of a type, the function that makes a value from its decoded parts.
_MAKERS: dict[str, Callable[..., object]] = {
    "tuple": lambda *parts: parts,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "float": float,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "timestamp": pd.Timestamp,  # in older files
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": decimal.Decimal,
    "fraction": fractions.Fraction,
    "complex": complex,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "timedelta": datetime.timedelta,
    "datetime": _make_datetime,
    "numpy time": lambda ticks, dtype: np.int64(ticks).view(dtype),
    "pandas time": _make_pandas_time,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "ndarray": lambda values, dtype, shape: _objects(values).astype(dtype).reshape(shape),
    "interval": pd.Interval,
    "prior": lambda family, arguments: Prior(family, **arguments),
    "sparse": lambda *x: sparse.csr_array(sparse.coo_array((x[0], x[1:3]), shape=x[3])),
    "weights": LabelledWeights,
    "column": _make_column,
    "times": _make_times,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "sparse column": lambda values, fill: pd.arrays.SparseArray(values, fill_value=fill),
    "categorical": pd.Categorical.from_codes,
    "index": _make_index,
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "multiindex": pd.MultiIndex.from_arrays,  # in older files
    "intervals": pd.IntervalIndex.from_arrays,
    "frame": _make_frame,
}


def decode(x: object, arrays: bytes | bytearray) -> Any:
    """Make the value again from an `Encoder`'s JSON and its `arrays`.

    JSON that no encoder wrote raises KeyError, TypeError or ValueError.
    """
    if isinstance(x, list):
        return [decode(part, arrays) if isinstance(part, list | dict) else part for part in x]
    if not isinstance(x, dict):
        return x
    if "array" in x:
        values = np.frombuffer(arrays, x["dtype"], math.prod(x["shape"]), x["array"])
        return values.reshape(x["shape"]).copy()
    name, parts = x["type"], decode(x["parts"], arrays)
    value = RECORDS[name](**parts[0]) if name in RECORDS else _MAKERS[name](*parts)
    return dtypes.convert(value, *x["as"]) if "as" in x else value
