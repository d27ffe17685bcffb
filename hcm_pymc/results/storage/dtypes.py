"""Describe time zones and pandas' own dtypes as plain lists, and make them again from those.

`codec` stores a column's values in a form that any installation can read, and beside them this
description of the dtype. Where a library such as pyarrow is absent, the values keep that form.
"""

import datetime
import importlib.util
import re
import zoneinfo
from typing import Any, TypeAlias

import pandas as pd
from pandas.api.extensions import ExtensionArray

from hcm_pymc.errors import DataError

# The name of a kind of zone or dtype, and then what tells one of that kind from another.
Description: TypeAlias = list[Any]


def describe_zone(zone: datetime.tzinfo) -> Description:
    """Describe a time zone by its library and name, or by its fixed offset in seconds."""
    library, offset = type(zone).__module__.split(".")[0], zone.utcoffset(None)
    if isinstance(zone, zoneinfo.ZoneInfo) and zone.key:
        return ["zoneinfo", zone.key]
    if library == "pytz" and (name := getattr(zone, "zone", None)):
        return ["pytz", name]
    # dateutil's zones have their name only in their repr, as a part of the path of their file.
    if path := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w[\w/+-]*)'\)", repr(zone)):
        return ["dateutil", path[1]]
    if repr(zone) == "tzlocal()":
        return ["local"]
    if offset is not None:
        return ["offset", offset.total_seconds(), zone.tzname(None), library]
    raise DataError(f"The time zone {zone!r} has neither a name nor a fixed offset.")


def make_zone(kind: str, *parts: Any) -> datetime.tzinfo | None:
    """Make the zone that `describe_zone` described. zoneinfo stands in for an absent pytz."""
    from dateutil import tz  # type: ignore[import-untyped]

    if kind == "local":
        return tz.tzlocal()
    if kind == "offset":
        seconds, name, library = parts
        if library == "dateutil":
            return tz.tzoffset(name, seconds) if seconds or name != "UTC" else tz.tzutc()
        unnamed = datetime.timezone(offset := datetime.timedelta(seconds=seconds))
        return unnamed if name in (None, str(unnamed)) else datetime.timezone(offset, name)
    if not re.fullmatch(r"\w[\w/+-]*", parts[0]):
        raise ValueError(f"{parts[0]!r} is no name of a time zone")
    if kind == "dateutil":
        return tz.gettz(parts[0])
    if kind == "pytz" and importlib.util.find_spec("pytz"):
        return importlib.import_module("pytz").timezone(parts[0])
    return zoneinfo.ZoneInfo(parts[0])


def describe(dtype: object) -> Description | None:
    """Describe a dtype with a zone, of text, or from Arrow. Any other needs no description."""
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ["zoned", *describe_zone(dtype.tz)]
    if isinstance(dtype, pd.StringDtype):
        return ["text", dtype.name, dtype.storage]
    if isinstance(dtype, pd.ArrowDtype):
        return ["arrow", *_describe_arrow(dtype.pyarrow_dtype)]
    return None


def convert(values: ExtensionArray, kind: str, *parts: Any) -> ExtensionArray:
    """Give values the dtype that `describe` described, if this installation has it."""
    if kind == "zoned":
        return pd.Series(values).dt.tz_convert(make_zone(*parts)).array
    try:
        if kind == "text":
            name, storage = parts
            if name == "string":
                return pd.array(values.to_numpy(), pd.StringDtype(storage))
            # "str" is the text of pandas 3, with NaN for no value. Pandas 2.2 cannot make it.
            return pd.array(values.to_numpy(), pd.StringDtype(storage, float("nan")))
        import pyarrow  # type: ignore[import-untyped]
    except (ImportError, TypeError):
        return values
    items = [None if x is pd.NA else x for x in values]
    return pd.arrays.ArrowExtensionArray(pyarrow.array(items, _make_arrow(*parts)))


def _describe_arrow(kind: Any) -> Description:
    """Describe an Arrow type by the pyarrow function that makes it, and that one's arguments."""
    from pyarrow import types

    if types.is_timestamp(kind):
        return ["timestamp", kind.unit, kind.tz]
    if types.is_decimal(kind):
        return [f"decimal{kind.bit_width}", kind.precision, kind.scale]
    if types.is_fixed_size_binary(kind):
        return ["binary", kind.byte_width]
    if types.is_dictionary(kind):
        return [
            "dictionary",
            *map(_describe_arrow, (kind.index_type, kind.value_type)),
            kind.ordered,
        ]
    if types.is_list(kind) or types.is_fixed_size_list(kind):
        return ["list_", _describe_arrow(kind.value_type), getattr(kind, "list_size", -1)]
    if types.is_large_list(kind):
        return ["large_list", _describe_arrow(kind.value_type)]
    if types.is_map(kind):
        return ["map_", *map(_describe_arrow, (kind.key_type, kind.item_type))]
    if types.is_struct(kind):
        return ["struct", *([x.name, _describe_arrow(x.type)] for x in kind)]
    return ["type_for_alias", str(kind)]


def _make_arrow(name: str, *parts: Any) -> object:
    import pyarrow

    if name == "struct":
        return pyarrow.struct([(field, _make_arrow(*kind)) for field, kind in parts])
    if not re.fullmatch(
        r"timestamp|decimal\d+|binary|dictionary|list_|large_list|map_|type_for_alias", name
    ):
        raise ValueError(f"{name!r} is no Arrow type")
    return getattr(pyarrow, name)(*(_make_arrow(*x) if isinstance(x, list) else x for x in parts))
