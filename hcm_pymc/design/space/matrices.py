"""Check spatial weights that the analyst made, and put them in the order of the table's units.

A NumPy or SciPy matrix is matched to the rows by position. A DataFrame and libpysal's weights are
matched by id. An `argument` is the one that gave the weights, for messages.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.design.space.rules import check_size
from hcm_pymc.design.tables.ids import find_ids
from hcm_pymc.errors import DataError, SpecificationError, counted, listing


def _positions(known: pd.Index, ids: pd.Index) -> Ints:
    """Find ids among the `known` ones, or give -1. A file may have made any kind of id text."""
    positions = find_ids(known, ids)
    return positions if (positions >= 0).all() else find_ids(known.map(str), ids.map(str))


def _with_ids(given: Any, argument: str) -> tuple[Any, Iterable[Hashable] | None]:
    """Give the dense or sparse matrix of some weights, and the ids of its rows if it has any."""
    if isinstance(given, pd.DataFrame):
        columns = _positions(given.columns, given.index)
        if not np.array_equal(np.sort(columns), np.arange(given.shape[1])):
            raise DataError(
                f"{argument} is a DataFrame whose index and columns are not the same ids. Label "
                "both with the units' ids, or pass .to_numpy() to match the rows by position."
            )
        return given.to_numpy()[:, columns], given.index
    for name in ("id_order", "unique_ids"):  # libpysal's W and Graph
        if hasattr(given, name) and hasattr(given, "sparse"):
            return given.sparse, getattr(given, name)
    if sparse.issparse(given) or isinstance(given, np.ndarray):
        return given, None
    raise SpecificationError(
        f"{argument} is a {type(given).__name__}. It takes hcm.Nearest(10), hcm.DistanceDecay(), "
        "hcm.DistanceBand(r), hcm.SameZone(column), a SciPy or NumPy matrix, a DataFrame "
        "labelled by id, or libpysal weights."
    )


def _order(labels: Iterable[Hashable], ids: pd.Index, argument: str) -> Ints:
    """Give each unit's position among the weights' `labels`, which a file may have made text."""
    own, where = pd.Index(labels), "person=" if ids.name else "the index of the table"
    if not (ids.is_unique and own.is_unique):
        raise DataError(
            f"{argument} is matched to the rows by id, but ids repeat in it or in {where}. Name a "
            "column of unique ids in person=."
        )
    order = _positions(own, ids)
    if (order < 0).any():
        raise DataError(
            f"{argument} lacks {counted(int((order < 0).sum()), 'id')} of {where} "
            f"({listing(ids[order < 0], 3)}); its own ids are {listing(own, 3)}. Name the column "
            "with those ids in person=, or make the weights again from this table."
        )
    if len(own) > len(ids):
        raise DataError(
            f"{argument} has {counted(len(own) - len(ids), 'id')} that the table lacks "
            f"({listing(own.delete(order), 3)}). Keep their rows with a missing answer, or make "
            "the weights again from this table."
        )
    return order


def read_matrix(given: object, ids: pd.Index, argument: str, notes: list[str]) -> sparse.csr_array:
    """Check weights, and give them in the order of `ids`. A match by id is added to `notes`."""
    matrix, own = _with_ids(given, argument)
    if own is None and matrix.shape != (len(ids), len(ids)):
        raise DataError(
            f"{argument} has the shape {matrix.shape}, but the table has "
            f"{counted(len(ids), 'unit')}. Give it a row and a column for each, in the same order."
        )
    if matrix.dtype.kind not in "biuf":
        raise DataError(f"{argument} holds something other than numbers. Convert it to floats.")
    links = matrix.nnz if sparse.issparse(matrix) else int(np.count_nonzero(matrix))
    check_size(len(ids), links, argument)
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    if own is not None:
        order = _order(own, ids, argument)
        matrix = matrix[order][:, order]
        notes.append("The spatial weights are matched to the rows by id.")
    entries = matrix.tocoo()
    for wrong, what, way_out in (
        (~np.isfinite(entries.data), "missing or infinite", "Two units at one point do that."),
        (entries.data < 0, "negative", "Weights say how near a neighbour is."),
        ((entries.row == entries.col) & (entries.data != 0), "on the diagonal", ""),
    ):
        if wrong.any():
            raise DataError(
                f"{argument} has entries that are {what}, in the rows of "
                f"{listing(ids[np.unique(entries.row[wrong])], 3)}. "
                f"{way_out or 'No unit is its own neighbour.'} Correct them, or set them to 0."
            )
    return matrix
