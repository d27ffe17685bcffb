"""The values of the functions in ``terms=``, and of the ``pm.Deterministic`` variables in them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.offsets import RowData
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import predictor
from hcm_pymc.design.term_function import MissingFunction, TermData, TermFunction, count_rows
from hcm_pymc.errors import SpecificationError, show, suggest
from hcm_pymc.results.state import FitState

if TYPE_CHECKING:
    import xarray


def _own(core: ModelCore, function: TermFunction, points: Array) -> Array:
    """Pick a function's parameters from (..., parameters) points."""
    return points[..., [core.parameters.position[x] for x in function.labels]]


def deterministics(core: ModelCore, draws: Array, with_rows: bool) -> dict[str, xarray.DataArray]:
    """Compute the terms' deterministic variables at (chains, draws, parameters).

    Those with an entry for each row of the data are large, and are left out unless `with_rows`.
    """
    import xarray

    found = {}
    for function in core.designer.functions:
        wanted = {k: x for k, x in function.deterministics.items() if with_rows or not x.has_rows}
        if not wanted:
            continue
        own, evaluate = _own(core, function, draws), function.deterministics_on(function.fitted)
        shapes = {name: tuple(map(len, x.axes.values())) for name, x in wanted.items()}
        arrays = {name: np.empty(draws.shape[:2] + shape) for name, shape in shapes.items()}
        for place in np.ndindex(draws.shape[:2]):
            values = evaluate(own[place])
            for name, array in arrays.items():
                array[place] = values[name]
        for name, x in wanted.items():
            found[name] = xarray.DataArray(arrays[name], x.axes, ("chain", "draw", *x.axes))
    return found


def term_values(
    state: FitState, name: str, data: pd.DataFrame | None, draws: int, prob: float
) -> pd.DataFrame:
    """Tabulate a term, or a deterministic variable in one; see `Fit.term_values`."""
    function = _function_with(state.core, name)
    rows = _distinct(function) if data is None else _read(function, Table(data))
    sample, index = state.sample(draws, prob), _index(function, rows)
    points = _own(state.core, function, sample.points)
    if name == function.name:
        return sample.table([function.values(rows, x) for x in points], index)
    evaluate, own = function.deterministics_on(rows), function.deterministics[name]
    values = np.array([evaluate(x)[name] for x in points], dtype=float)
    if not own.has_rows or values.ndim > 2:
        axes = (
            own.axes
            if not own.has_rows
            else dict(zip(own.axes, map(range, values.shape[1:]), strict=True))
        )
        index = (
            _simple(pd.MultiIndex.from_product(axes.values(), names=list(axes)))
            if axes
            else pd.Index([name])
        )
    return sample.table(values, index)


def _function_with(core: ModelCore, name: str) -> TermFunction:
    """Find the function that has a name, or that makes a deterministic variable of that name."""
    functions = core.designer.functions
    known = {k: x for x in functions for k in x.deterministics} | {x.name: x for x in functions}
    if isinstance(name, str) and name in known:
        return known[name]
    for missing in (x for x in functions if isinstance(x, MissingFunction)):
        missing.refuse()
    raise SpecificationError(
        f"{show(name)} is no term of terms=, nor a pm.Deterministic in one. {suggest(name, known)}"
    )


def _distinct(function: TermFunction) -> RowData:
    """Give the distinct rows of the fitted data in order, or all if their position matters."""
    fitted = function.fitted
    if function.fitted_rows is not None:
        return fitted
    columns = np.column_stack([fitted[x] for x in function.variables] or [np.zeros(1)])
    first = np.unique(columns, axis=0, return_index=True)[1]
    return TermData({name: x[first] for name, x in fitted.items()})


def _read(function: TermFunction, table: Table) -> RowData:
    """Read a table that has a column for each variable of a function, under its own name."""
    if function.fitted_rows is not None:
        raise function.only_for_fitted_rows()
    use, levels = function.title, function.levels or {}
    columns = {
        name: predictor(table, table.column(name, use), use, name in levels)
        for name in function.variables
    }
    return function.read(columns, len(table))


def _index(function: TermFunction, rows: RowData) -> pd.Index:
    """Label some rows by the values of a function's variables."""
    if not function.variables:
        return pd.RangeIndex(count_rows(rows))
    levels = function.levels or {}
    columns = [pd.Index(levels[x])[rows[x]] if x in levels else rows[x] for x in function.variables]
    return _simple(pd.MultiIndex.from_arrays(columns, names=list(function.variables)))


def _simple(index: pd.MultiIndex) -> pd.Index:
    return index if index.nlevels > 1 else index.get_level_values(0)
