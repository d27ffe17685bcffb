"""Call a function of ``terms=`` inside a PyMC model of its own, and check what it returns.

The function gets its data as shared variables, since some of PyMC, such as its approximate Gaussian
processes, evaluates them while the graph is built.
"""

import re
import traceback
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor.variable import TensorVariable

from hcm_pymc.design.offsets import RowData
from hcm_pymc.design.tables.table import Column
from hcm_pymc.design.tables.values import factorize, holds_numbers, in_order
from hcm_pymc.design.term_function import LEVEL, NUMBER, POSITION
from hcm_pymc.errors import DataError, HCMError, SpecificationError, show, suggest
from hcm_pymc.graphs.evaluation.interpreter import uncompiled
from hcm_pymc.spec.records import described

Levels: TypeAlias = Mapping[str, Sequence[Hashable]]


class Data:
    """The argument of the analyst's function: ``data[name]`` is a tensor with an entry a row."""

    def __init__(self, array_of: Callable[[str], NDArray[np.generic]], title: str) -> None:
        self._array_of, self._title = array_of, title
        self.tensors: dict[str, TensorVariable] = {}

    def __getitem__(self, name: str) -> TensorVariable:
        if not isinstance(name, str):
            raise SpecificationError(
                f"{self._title} asks for data[{described(name)}], but data takes one name at a "
                'time. Write pt.stack([data["a"], data["b"]], axis=1) for several columns.'
            )
        if name not in self.tensors:
            self.tensors[name] = pytensor.shared(self._array_of(name), name, shape=(None,))
        return self.tensors[name]


Function: TypeAlias = Callable[[Data], object]


class _Model(pm.Model):  # type: ignore[misc]
    """A model that adds a suffix to the name of each variable."""

    suffix = ""

    def name_for(self, name: str) -> str:
        return name if name.endswith(self.suffix) else name + self.suffix


class Called(NamedTuple):
    """The model in which a function was called, the tensors that it read, and its result."""

    model: pm.Model
    data: dict[str, TensorVariable]
    result: TensorVariable


def _call(function: Function, data: Data, levels: Levels, suffix: str) -> tuple[pm.Model, object]:
    """Call a function in a new model, which is no part of any that the analyst has open."""
    coords = {name: [_plain(x) for x in own] for name, own in levels.items()}
    with uncompiled(), _Model(coords=coords, model=None) as model:
        model.suffix = suffix
        return model, function(data)


def _plain(level: Hashable) -> Hashable:
    return level if isinstance(level, str | int | float) else str(level)


def call(function: Function, title: str, arrays: RowData, levels: Levels, suffix: str) -> Called:
    """Call a function on its data. `title` names it in errors, and `suffix` ends its names."""

    def array_of(name: str) -> NDArray[np.generic]:
        if name not in arrays:
            raise SpecificationError(
                f"{title} reads {show(name)} in some calls only. Have it read the same columns "
                "whatever their values."
            )
        return arrays[name]

    data = Data(array_of, title)
    try:
        model, result = _call(function, data, levels, suffix)
    except Exception as error:
        raise _failure(title, error) from error
    try:
        tensor = pt.as_tensor_variable(result)
    except (TypeError, ValueError, NotImplementedError):
        tensor = None
    if tensor is None or np.dtype(tensor.dtype).kind not in "biuf":
        what = "nothing" if result is None else described(result)
        raise SpecificationError(
            f"{title} returns {what}. It must return one tensor of real numbers, with an entry for "
            'each row, such as pm.Normal("slope") * data["age"].'
        )
    return Called(model, data.tensors, tensor)


def find_reads(function: Function, title: str, columns: Mapping[str, Column]) -> dict[str, str]:
    """Find which variables a function reads, and how, by calling it on examples of each.

    A call fails if the function uses a dimension before it is known to be one, or indexes by a
    column of whole numbers. It is then called again with that put right.
    """
    levels: dict[str, Sequence[Hashable]] = {}
    reads: dict[str, str] = {}
    whole: dict[str, None] = {}  # the numeric variables that could be positions

    def array_of(name: str) -> NDArray[np.generic]:
        if name not in columns:
            raise DataError(
                f"{title} reads data[{show(name)}], but the table has no such column or attribute. "
                f"{suggest(name, columns)} A term cannot read a latent, or another term."
            )
        column = columns[name]
        if reads.setdefault(name, NUMBER) == LEVEL or not holds_numbers(column):
            which, labels = factorize(column)
            code = {level: k for k, level in enumerate(in_order(column, labels))}
            return np.array([code[x] for x in labels], dtype=np.int64)[which[which >= 0]]
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        values = np.where(np.isfinite(values), values, np.r_[values[np.isfinite(values)], 1.0][0])
        if not (values % 1).any():
            whole[name] = None
        return values.astype(np.int64) if reads[name] == POSITION else values

    def failure() -> Exception | None:
        """Call the function, with each factor that it is found to name as a dimension."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the call on the real data gives them
                _call(function, Data(array_of, title), levels, "")
        except Exception as error:
            # PyMC quotes a dimension that it does not know, or says "Dimension zone is not ...".
            quoted = re.findall(r"'([^']+)'|Dimension (.+) is not", str(error))
            names = [a or b for a, b in quoted] if isinstance(error, KeyError | ValueError) else []
            names = [x for x in names if x not in levels and x in columns]
            if isinstance(error, HCMError) or not names:
                return error
            for name in names:
                levels[name] = in_order(columns[name], factorize(columns[name])[1])
                reads[name] = LEVEL
            return failure()
        return None

    if (error := failure()) is None:
        return reads
    # Make all whole numbers positions, and then keep only those that must be.
    last: Exception | None = error
    while last and (numbers := [x for x in whole if reads[x] == NUMBER]):
        reads |= dict.fromkeys(numbers, POSITION)
        last = failure()
    if last:
        raise _failure(title, last) from last
    for name in [x for x in reads if reads[x] == POSITION]:
        reads[name] = NUMBER
        if failure():
            reads[name] = POSITION
    return reads


def _failure(title: str, error: Exception) -> HCMError:
    """Make the error for an exception inside a function, with the analyst's line that raised it."""
    if isinstance(error, HCMError):
        return type(error)(str(error))
    frames = traceback.extract_tb(error.__traceback__)
    own = next((x for x in frames if x.filename != __file__), None)
    where = f" at the line {own.line!r}" if own and own.line else ""
    cause = (str(error).strip().splitlines() or [""])[0].rstrip(".")
    return SpecificationError(
        f"{title} raised {type(error).__name__}{where}: {cause}. It is called with one argument, "
        'data, inside a PyMC model. data["name"] is a PyTensor vector, so compute with pm.math or '
        "pytensor.tensor."
    )
