"""Read the values of a column as numbers, flags or labels, whatever dtype holds them."""

import re
import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.tables.table import Table
from hcm_pymc.errors import DataError, listing, show

Column: TypeAlias = "pd.Series[Any]"  # named, and indexed by position in the table

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_FORMATTED = re.compile(r"[$€£]?\s?[+-]?\d[\d.,'’\s]*\s?[%$€£]?")


def canonical(value: Any) -> Any:
    """Give the one form of a label: True, 1.0 and "1" are all 1."""
    if isinstance(value, str) and _NUMBER.fullmatch(text := value.strip()):
        value = int(text) if text.lstrip("+-").isdigit() else float(text)
    if isinstance(value, Real | np.bool_):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[arg-type]
    return value


def folded(value: Any) -> Any:
    """Give a label without its letter case, its outer spaces and the encoding of its accents."""
    return (
        unicodedata.normalize("NFKC", value).strip().casefold() if isinstance(value, str) else value
    )


def factorize(column: Column, missing: Iterable[Any] = ()) -> tuple[Ints, list[Any]]:
    """Give codes (-1 for no value) and canonical labels, in order of first occurrence."""
    codes, uniques = pd.factorize(column)
    absent = {canonical(code) for code in missing}
    labels: dict[Any, int] = {}
    numbers = [
        -1 if label in absent or label != label else labels.setdefault(label, len(labels))
        for label in map(canonical, uniques.tolist())
    ]
    return np.array([*numbers, -1])[codes], list(labels)


def check_spellings(name: Any, labels: Iterable[Any], way_out: str) -> None:
    """Refuse labels that differ only in letter case or outer spaces."""
    spellings: dict[Any, list[Any]] = {}
    for label in labels:
        spellings.setdefault(folded(label), []).append(label)
    if clashes := [listing(group) for group in spellings.values() if len(group) > 1]:
        raise DataError(
            f"Column {show(name)} spells one label in several ways: {'; '.join(clashes)}. {way_out}"
        )


def holds_numbers(column: Column) -> bool:
    """Tell whether a column is meant as numbers, be it numeric or mostly text that looks so."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype):
        return True
    codes, labels = factorize(column)
    looks = np.array([isinstance(x, Real) or bool(_FORMATTED.fullmatch(str(x))) for x in labels])
    return not labels or bool(looks[codes[codes >= 0]].mean() > 0.5)


def numbers(table: Table, column: Column, missing: Iterable[Any] = ()) -> Array:
    """Read a column as floats, with NaN for no value."""
    if types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        codes = [code for code in map(canonical, missing) if isinstance(code, Real)]
        values[np.isin(values, np.array(codes, dtype=float))] = np.nan
        return values
    which, labels = factorize(column, missing)
    if wrong := [k for k, label in enumerate(labels) if not isinstance(label, Real)]:
        count, where = table.rows(column.index.to_numpy()[np.isin(which, wrong)])
        texts = [labels[k] for k in wrong]
        raise DataError(
            f"Column {show(column.name)} should hold numbers, but has {listing(texts, 3)} "
            f"in {count} {where}. {_likely_cause(texts)}"
        )
    return np.array([*labels, np.nan], dtype=float)[which]


def _likely_cause(texts: list[Any]) -> str:
    if not isinstance(texts[0], str):
        return f"Convert these {type(texts[0]).__name__} values to numbers."
    formatted = [text for text in map(str, texts) if _FORMATTED.fullmatch(text)]
    if any("," in text for text in formatted):
        return (
            "The comma may be a decimal comma or a thousands separator: "
            'read the file with decimal="," or thousands=",".'
        )
    if formatted:
        return "Remove the thousands separator or unit, for instance with thousands= of read_csv."
    return "Correct them, or read them as no value with na_values= of read_csv."


def check_complete(table: Table, column: Column, bad: Flags, use: str) -> None:
    """Refuse the rows in which a column that must have a value has none."""
    if bad.any():
        count, where = table.rows(column.index.to_numpy()[bad])
        raise DataError(
            f"Column {show(column.name)}, which {use} needs, is missing (NaN) or infinite "
            f"in {count} {where}. Fill these values in or drop the rows."
        )


def predictor(table: Table, column: Column, use: str, as_factor: bool = False) -> Column:
    """Read a column that a formula uses: finite numbers, or the levels of a factor."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not as_factor and holds_numbers(column):
        values = numbers(table, column)
        check_complete(table, column, ~np.isfinite(values), use)
        return pd.Series(values, index=column.index, name=column.name)
    codes, labels = factorize(column)
    check_complete(table, column, codes < 0, use)
    if any(not isinstance(label, str | Real) for label in labels) and not (
        as_factor or is_categorical
    ):
        raise DataError(
            f"Column {show(column.name)}, which {use} needs, holds {column.dtype} values. "
            "Convert them to numbers, or wrap the name in C() for one level a value."
        )
    check_spellings(column.name, labels, "Give each level one spelling.")
    levels = pd.Index(in_order(column, labels), dtype=object)
    factor = pd.Categorical.from_codes(levels.get_indexer(pd.Index(labels))[codes], levels)
    return pd.Series(factor, index=column.index, name=column.name)


def in_order(column: Column, labels: Iterable[Any]) -> list[Any]:
    """Put labels in the order of a categorical's categories, or else sort them, numbers first."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = [canonical(category) for category in column.dtype.categories.tolist()]
        return sorted(labels, key=order.index)
    return sorted(labels, key=lambda x: (0, x, "") if isinstance(x, Real) else (1, 0, str(x)))


def flags(table: Table, column: Column, use: str, missing: Iterable[Any] = ()) -> NDArray[Any]:
    """Read a 0/1 or True/False column as floats, with NaN for no value."""
    codes, labels = factorize(column, missing)
    known = {0: 0.0, 1: 1.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
    if wrong := [k for k, label in enumerate(labels) if folded(label) not in known]:
        count, where = table.rows(column.index.to_numpy()[np.isin(codes, wrong)])
        raise DataError(
            f"Column {show(column.name)}, {use}, must be 0 or 1, but is "
            f"{listing([labels[k] for k in wrong], 3)} in {count} {where}. Recode it."
        )
    return np.array([*(known[folded(label)] for label in labels), np.nan])[codes]
