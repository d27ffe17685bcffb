"""Keep what the analyst has added to `Fit.idata`, such as a log-likelihood group, in a saved fit.

Numeric variables go into the file's NetCDF groups, where ArviZ finds them too. What NetCDF cannot
hold as it is goes into the JSON, with a record of each group that differs from the fit's own.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypedDict

import pandas as pd

from hcm_pymc import compat
from hcm_pymc.errors import DataError
from hcm_pymc.results.storage.codec import Encoder

if TYPE_CHECKING:
    import xarray


class VariableRecord(TypedDict):
    """A variable or coordinate. Its `values` are flat, or None if the NetCDF group has them."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    attrs: dict[Hashable, object]
    is_coordinate: bool
    values: pd.Index | None


class GroupRecord(TypedDict):
    """A group of the analyst's, or one of the fit's own groups that they have changed."""

    variables: dict[Hashable, VariableRecord]
    attrs: dict[Hashable, object]


def groups_of(idata: Any, prefix: str = "") -> Iterator[tuple[str, xarray.Dataset]]:
    """Give each group of an InferenceData or a DataTree. One inside another is named "a/b"."""
    for name in compat.group_names(idata):
        yield prefix + name, compat.group(idata, name)
        if getattr(idata[name], "children", None):
            yield from groups_of(idata[name], f"{prefix}{name}/")


def record(
    name: str, group: xarray.Dataset, stored: xarray.Dataset
) -> tuple[GroupRecord, xarray.Dataset]:
    """Describe a group, and add to `stored`, its NetCDF group, the variables that fit in there."""
    variables: dict[Hashable, VariableRecord] = {}
    levels = {x for index in group.indexes.values() if index.nlevels > 1 for x in index.names}
    for key, variable in group.variables.items():
        if key in levels:  # the MultiIndex of their dimension has them
            continue
        is_index = key in group.indexes and variable.dims == (key,)
        is_numeric = variable.dtype.kind in "biuf" and variable.dtype.char not in "eg"
        fits_in = all(map(_is_plain, [name, key, *variable.dims])) and all(
            stored.sizes.get(dim, size) == size and (dim in stored.dims or dim not in stored)
            for dim, size in variable.sizes.items()
        )
        if fits_in and key not in stored.variables and (is_numeric or is_index):
            bare = variable.dims, variable.values if is_numeric else as_text(group.indexes[key])
            stored = stored.assign_coords({key: bare}) if is_index else stored.assign({key: bare})
        values = None
        if not (is_numeric and key in stored.variables and stored.variables[key].equals(variable)):
            values = group.indexes[key] if is_index else _flat(variable)
            values = values.rename(f"{key} of idata.{name}") if values.nlevels == 1 else values
        variables[key] = VariableRecord(
            dims=variable.dims,
            shape=variable.shape,
            attrs=_storable(variable.attrs),
            is_coordinate=key in group.coords,
            values=values,
        )
    return GroupRecord(variables=variables, attrs=_storable(group.attrs)), stored


def restore(described: GroupRecord, stored: xarray.Dataset | None) -> xarray.Dataset:
    """Make a group again from its record and its NetCDF group."""
    import xarray

    group = xarray.Dataset(attrs=described["attrs"])
    for key, x in described["variables"].items():
        if isinstance(x["values"], pd.MultiIndex):
            group = group.assign_coords(xarray.Coordinates.from_pandas_multiindex(x["values"], key))
            continue
        if x["values"] is None:
            assert stored is not None
            values = stored.variables[key].values
        elif x["dims"] == (key,):
            values = x["values"].rename(key)
        else:
            values = x["values"].to_numpy().reshape(x["shape"])
        variable = {key: (x["dims"], values, x["attrs"])}
        group = group.assign_coords(variable) if x["is_coordinate"] else group.assign(variable)
    return group


def as_text(labels: pd.Index) -> list[str]:
    """Write labels as NetCDF takes them: as valid UTF-8, without the null character."""
    return [str(x).replace("\0", "").encode(errors="replace").decode() for x in labels]


def _flat(variable: xarray.Variable) -> pd.Index:
    values = variable.values.ravel()
    if values.dtype.char in "eg":  # pandas has no index of half or extended precision
        values = values.astype(float)
    return pd.Index(
        values, dtype=object if values.dtype.kind in "OSU" else None, tupleize_cols=False
    )


def _is_plain(name: Hashable) -> bool:
    """Tell whether NetCDF takes a name, and the file does not need it for its own group."""
    return (
        isinstance(name, str)
        and name.isprintable()
        and "/" not in name
        and (name not in ("", ".", "hcm_pymc"))
    )


def _storable(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """Copy attributes, with text in place of any value that cannot be saved."""
    stored = dict(attrs)
    for key, value in attrs.items():
        try:
            Encoder()(value)
        except DataError:
            stored[key] = str(value)
    return stored
