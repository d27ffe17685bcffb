"""Reduce a model's tables to the columns that it reads, for ``fit.save(path, data="used")``.

A column is left out if the model reads the same `Design` without it. That test holds for every
builder and layout. The names in the model's description only serve to keep the trials few.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.design import Design, Designer
from hcm_pymc.design.readers.wide import WideReader
from hcm_pymc.design.space.space import SpatialDesigner
from hcm_pymc.design.tables.table import Data, Table
from hcm_pymc.errors import DataError, HCMError, silenced
from hcm_pymc.spec.model import ModelSpec

# A column, as the key of its table (None if there is just one) and its position there.
_Place = tuple[str | None, int]
_Frames = Mapping[str | None, pd.DataFrame]
# The entry of ``DataFrame.attrs`` that marks a table from which columns were left out.
_MARK = "hcm_pymc_used_columns_only"


def frames_of(data: Data) -> dict[str | None, pd.DataFrame]:
    """Give each table by its key, which is None for a single one."""
    return {None: data} if isinstance(data, pd.DataFrame) else dict(data.items())


def mark_as_reduced(data: Data) -> None:
    """Note in the tables themselves that they have only the columns that a model reads."""
    for frame in frames_of(data).values():
        frame.attrs[_MARK] = True


def is_reduced(data: Data) -> bool:
    """Tell whether `mark_as_reduced` has marked the tables, or those that they were copied from."""
    return any(frame.attrs.get(_MARK) for frame in frames_of(data).values())


def used_columns(core: ModelCore) -> Data:
    """Give the model's table or tables with all their rows, and only the columns that it reads."""
    frames = frames_of(core.designer.data)
    tables = {key: Table(frame) for key, frame in frames.items()}
    kept = {(key, k) for key, frame in frames.items() for k in range(frame.shape[1])}
    needed = _places(tables, _surely_read(core))
    variables = (name for formula in core.designer.formulas for name in formula.variables)
    named = _places(tables, [*_words(core.spec), *variables]) - needed
    design = _design(core.spec, core.designer.data)

    def leave_out(places: list[_Place]) -> None:
        """Leave out these columns all at once if that changes nothing, or else try each half."""
        if not places:
            return
        if _is_same(design, _design(core.spec, _with_columns(frames, kept.difference(places)))):
            kept.difference_update(places)
        elif half := len(places) // 2:
            leave_out(places[:half])
            leave_out(places[half:])

    leave_out(sorted(kept - needed - named))
    leave_out(sorted(named))
    return _with_columns(frames, kept)


def _surely_read(core: ModelCore) -> Iterator[str]:
    """Name columns that need no trial: ids, weights, responses, and those of each alternative."""
    yield from filter(None, [core.spec.options.person, core.spec.options.weights])
    for reader in core.designer.readers.values():
        yield from reader.spec.columns
        if isinstance(reader, WideReader):
            yield from (*reader.sources.values(), *reader.availability_columns.values())
        else:
            yield from (name for formula in reader.formulas for name in formula.variables)


def _words(x: object) -> Iterator[str]:
    """Give every text in a description, as any of them may name a column."""
    if isinstance(x, str):
        yield x
    elif (parts := _parts(x)) is not None:
        for part in parts:
            yield from _words(part)


def _parts(x: object) -> list[object] | None:
    """Give what a record, a dict or a sequence holds, and None for any other value."""
    if dataclasses.is_dataclass(x):
        return [getattr(x, field.name) for field in dataclasses.fields(x)]
    if isinstance(x, Mapping):
        return [*x, *x.values()]
    return list(x) if isinstance(x, list | tuple) else None


def _places(tables: Mapping[str | None, Table], names: Iterable[str]) -> set[_Place]:
    """Find the columns that have these names, in all tables."""
    found = set()
    for name in set(names):
        for key, table in tables.items():
            if name in table:
                try:
                    found.add((key, table.place(name, "")))
                except DataError:  # the name repeats, so the model cannot have read it here
                    continue
    return found


def _with_columns(frames: _Frames, kept: set[_Place]) -> Data:
    """Cut the tables down to some of their columns."""
    reduced = {}
    for key, frame in frames.items():
        part = frame.iloc[:, sorted(k for table, k in kept if table == key)]
        # A row with nothing in it is refused, as would be that of a person who skipped every item.
        if part.isna().all(axis=1).any():
            part = part.assign(**{"(row)": np.arange(len(part))})
        reduced[key] = part
    if None in reduced:
        return reduced[None]
    return {key: frame for key, frame in reduced.items() if key is not None}


def _design(spec: ModelSpec, data: Data) -> Design | None:
    """Read the data as the model does, or give None if it cannot."""
    try:
        with silenced():
            designer = SpatialDesigner(spec, data, False) if spec.spatial else Designer(spec, data)
    except HCMError:
        return None
    return designer.design


def _is_same(a: object, b: object) -> bool:
    """Tell whether two designs, or two parts of them, hold the same arrays and names."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, pd.Index):
        return a.equals(b)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")
    if isinstance(a, sparse.csr_array) and isinstance(b, sparse.csr_array):
        return _is_same(
            (a.shape, a.indptr, a.indices, a.data), (b.shape, b.indptr, b.indices, b.data)
        )
    first, second = _parts(a), _parts(b)
    if first is not None and second is not None:
        return len(first) == len(second) and all(map(_is_same, first, second))
    # Other objects, such as readers, hold no data but what the design has as arrays too.
    return a == b if isinstance(a, str | int) else True
