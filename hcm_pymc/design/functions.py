"""The functions of ``terms=``, as the `Designer` meets them while it reads a model's data.

A function is defined in three steps. `prepared` has it find which variables it reads. The readers
then lay those out like the variables of any formula. Last, `check_values` has it learn from those
first data, and checks that it is finite there and in any later data.
"""

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.design.equation import Index
from hcm_pymc.design.exponents import exponents_of
from hcm_pymc.design.formula_checks import named_like
from hcm_pymc.design.formulas.formula import Declared, Formula
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.offsets import Offset
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.table import Column, Table
from hcm_pymc.design.tables.values import factorize, in_order
from hcm_pymc.design.term_columns import ExampleColumns
from hcm_pymc.design.term_function import LEVEL, MissingFunction, TermData, TermFunction
from hcm_pymc.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    counted,
    listing,
    show,
)
from hcm_pymc.spec.model import ModelSpec

Functions: TypeAlias = Declared


def functions_of(spec: ModelSpec) -> Functions:
    """Give the names that a model declares for its formulas: functions, and parameters' starts."""
    return {**_term_functions(spec), **spec.options.starts}


def _term_functions(spec: ModelSpec) -> dict[str, TermFunction]:
    return {k: x for k, x in (spec.options.terms or {}).items() if isinstance(x, TermFunction)}


def for_class(declared: Functions, formula: Formula, name: str) -> Functions:
    """Give a class its own copy of each function that a formula names. Parameters are shared."""
    named = (x for x in formula.functions if isinstance(x, TermFunction))
    return {**declared, **{x.name: x.copy_for(name) for x in named}}


def prepared(spec: ModelSpec, tables: Sequence[Table]) -> Functions:
    """Check the names of `functions_of` a model, and have each function find what it reads."""
    if not (declared := functions_of(spec)):
        return declared
    functions = _term_functions(spec)
    columns, outcomes = ExampleColumns(spec, tables), (*spec.indicators, *spec.outcomes)
    taken = dict.fromkeys(spec.latents, "a latent") | {x.label: "an outcome" for x in outcomes}
    for name in spec.options.starts:
        other = "a function of terms=" if name in functions else taken.get(name)
        if other or columns.is_taken(name):
            raise named_like(name, other or "a column or an attribute")
    for name, function in functions.items():
        if what := taken.get(name) or (columns.is_taken(name) and "a column or an attribute"):
            raise SpecificationError(
                f"{function.title} has the name of {what}, so a formula could mean either. "
                "Give the term another."
            )
        for outcome in (x for x in outcomes if name in (x.random or ())):
            raise SpecificationError(
                f"random= of {show(outcome.label)} names {function.title}, which has no "
                "coefficient to vary. Make a term of the formula random, or index a variable by "
                "the column of persons inside the function."
            )
        function.find_variables(columns)
    return declared


def used_in(formulas: Iterable[Formula], spec: ModelSpec) -> list[TermFunction]:
    """List the functions that some formulas name, each once. All of a model's must be named."""
    named = (x for formula in formulas for x in formula.functions)
    used = list(dict.fromkeys(x for x in named if isinstance(x, TermFunction)))
    if unused := [x for x in _term_functions(spec) if x not in {own.key for own in used}]:
        raise SpecificationError(
            f"terms= has {listing(unused)}, which no formula names. Add it to one, as in "
            f'"cost + {unused[0]}", or take it out.'
        )
    return used


def offsets_of(inputs: Sequence[Inputs], index_rows: int) -> tuple[Offset, ...]:
    """Give the offsets of all the formulas of an index: first those of ``terms=``, one for each."""
    functions = (x for own in inputs for x in own.function_offsets(index_rows))
    return (*functions, *(x for own in inputs for x in own.written_offsets(index_rows)))


def with_inputs(index: Index, inputs: Sequence[Inputs]) -> Index:
    """Give an index its matrix's inputs, with their offsets, varying columns and exponents."""
    rows = index.matrix.shape[0]
    varying = tuple(x for own in inputs for x in own.varying(rows))
    index = replace(index, inputs=tuple(inputs), offsets=offsets_of(inputs, rows), varying=varying)
    return replace(index, exponents=exponents_of(index, inputs))


def numbers_read(index: Index) -> dict[str, Array]:
    """Give the (observations, width) values of each numeric variable that only functions read.

    It is 0 where no function reads it. Checks and profiles treat it as they do a term's column.
    """
    found: dict[str, Array] = {}
    in_matrix = {term.generic_name for term in index.terms}
    for offset in index.offsets:
        places = offset.placement.tocoo()
        for name, values in offset.data.items():
            if values.dtype == float and name not in in_matrix:
                column = found.setdefault(name, np.zeros(index.matrix.shape[0]))
                column[places.row] = values[places.col]
    return {name: column.reshape(-1, index.width) for name, column in found.items()}


@dataclass(frozen=True, eq=False)
class _Use:
    """One place of a function: the formula that names it, and the observations of its index."""

    function: TermFunction
    offset: Offset
    inputs: Inputs
    index: Index
    units: Grouping


def check_values(indices: Sequence[tuple[Index, Grouping]]) -> None:
    """Refuse a function that is not finite in a design's indices, each with its observations.

    If these are the first data, the functions learn from them.
    """
    uses = [
        _Use(offset.function, offset, inputs, index, units)
        for index, units in indices
        for offset, inputs in zip(
            index.offsets, (x for x in index.inputs for _ in x.formula.functions), strict=False
        )
        if isinstance(offset.function, TermFunction)
    ]
    new = [x for x in uses if x.function.levels is None]
    levels = _levels(new)
    for function in dict.fromkeys(x.function for x in new):
        function.learn([x.offset.data for x in new if x.function is function], levels[function])
    for use in (x for x in uses if not isinstance(x.function, MissingFunction)):
        function, is_new = use.function, use in new
        if function.fitted_rows is not None:
            digests = {_digest(*x) for x in indices}
            function.fitted_indices |= digests if is_new else set()
            if not digests <= function.fitted_indices:
                raise function.only_for_fitted_rows()
        data, start = use.offset.data, function.start
        values = function.values(data, start)
        _check_finite(use, np.isfinite(values), function.title)
        if is_new:
            if not np.isfinite(function.pullback(data, start, np.ones(len(values)))).all():
                # If the Jacobian singles out no rows, all are named.
                finite = np.asarray(np.isfinite(function.jacobian(data, start)).all(axis=1))
                _check_finite(use, finite & ~finite.all(), f"The gradient of {function.title}")
            _check_differs(use)


def _levels(uses: Sequence[_Use]) -> dict[TermFunction, dict[str, list[Hashable]]]:
    """Find each function's factors. One name has the same levels in all, being one dimension."""
    columns: dict[str, list[Column]] = {}
    factors: dict[TermFunction, set[str]] = {x.function: set() for x in uses}
    for function, offset in ((x.function, x.offset) for x in uses):
        assert isinstance(offset.data, TermData)
        for name, column in offset.data.columns.items():
            columns.setdefault(name, []).append(column)
            if isinstance(column.dtype, pd.CategoricalDtype) or function.reads[name] == LEVEL:
                factors[function].add(name)
    levels = {}
    for name in set().union(*factors.values()):
        each = [in_order(column, factorize(column)[1]) for column in columns[name]]
        every = {level for own in each for level in own}
        whole = [own for own in each if len(own) == len(every)]
        levels[name] = whole[0] if whole else in_order(pd.Series([], dtype=object), every)
    return {x: {name: levels[name] for name in x.variables if name in factors[x]} for x in factors}


def _digest(index: Index, units: Grouping) -> bytes:
    """Tell the observations of an index from any others, by their ids and their predictors."""
    matrix, data = index.matrix, (x for offset in index.offsets for x in offset.data.values())
    arrays = (matrix.indptr, matrix.indices, matrix.data, *data)
    text = repr(units.ids.tolist()).encode()
    return hashlib.sha256(
        b"".join([text, *(np.asarray(x, float).tobytes() for x in arrays)])
    ).digest()


def _check_finite(use: _Use, is_finite: Flags, subject: str) -> None:
    """Refuse the rows of a function's data that are not flagged, and say where they are."""
    if is_finite.all():
        return
    function, offset, inputs, units = use.function, use.offset, use.inputs, use.units
    rows = np.flatnonzero(offset.placement @ (~is_finite).astype(float))
    ids = units.ids[np.unique(rows // use.index.width)].tolist()
    first = int(np.argmin(is_finite))
    levels, shown = function.levels or {}, {k: offset.data[k][first] for k in function.variables}
    shown |= {name: own[shown[name]] for name, own in levels.items()}
    shown |= {x.name: x.start[0] for x in function.records if not x.axes}
    at = ", ".join(
        f"{k} = {x:g}" if isinstance(x, float) else f"{k} = {x}" for k, x in shown.items()
    )
    raise DataError(
        f"{subject} in {inputs.formula.use} is NaN or infinite at its initial values in "
        f"{counted(len(ids), units.noun)} ({listing(ids, 3)}){f', as where {at}' * bool(at)}. "
        "Correct these rows, guard the function with pt.where, or give a variable another initval=."
    )


def _check_differs(use: _Use) -> None:
    """Refuse a generic term that is the same for all alternatives, and so cancels in a choice."""
    function, offset, inputs = use.function, use.offset, use.inputs
    if len(inputs.alternatives) < 2 or offset.placement.nnz < len(inputs.rows):
        return
    task = inputs.rows // use.index.width

    def differs(values: NDArray[np.generic]) -> bool:
        any_of_task = np.empty(task.max() + 1, values.dtype)
        any_of_task[task] = values
        return bool((values != any_of_task[task]).any())

    if function.fitted_rows is None and not any(
        differs(offset.data[x]) for x in function.variables
    ):
        raise IdentificationError(
            f"{function.title} reads nothing that differs between the alternatives of a task, so "
            f"in {inputs.formula.use} it cancels. Name it in specific= of some alternatives, or "
            "have it read an attribute."
        )
