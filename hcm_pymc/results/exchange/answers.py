"""The real and the simulated answers, as a variable for each outcome that ArviZ can plot.

Its plots need numbers and cannot take gaps. So observations without an answer are left out, and
answers that are not whole numbers in the data, such as the names of alternatives, are numbered.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Equation
from hcm_pymc.results.idata import SAMPLE_DIMS
from hcm_pymc.results.storage.additions import as_text

if TYPE_CHECKING:
    import xarray


def coordinate(ids: pd.Index) -> NDArray[np.generic]:
    """Give ids in a form that NetCDF takes: numbers or text, or positions if some are equal."""
    if isinstance(ids, pd.CategoricalIndex):
        ids = ids.astype(ids.categories.dtype)
    labels = ids.to_numpy()
    labels = labels if labels.dtype.kind in "iuf" else np.array(as_text(ids), dtype=object)
    return labels if pd.Index(labels).is_unique else np.arange(len(ids))


def free_dim(dim: str, variables: Collection[Hashable]) -> str:
    """Give the name for a dim, which may not be that of a variable."""
    return free_dim(f"{dim}_id", variables) if dim in variables else dim


def legend(numbers: Iterable[object], levels: Iterable[object]) -> dict[str, str]:
    """Give the attribute of a variable that says which level each of its numbers stands for."""
    pairs = zip(numbers, as_text(levels), strict=True)
    return {"levels": ", ".join(f"{number}: {level}" for number, level in pairs)}


def _numbers_of_levels(equation: Equation) -> NDArray[np.int32]:
    """Give the code of each level in the data if all are whole numbers, and else its position."""
    codes = equation.codes
    numbers = [float(x) for x in codes if isinstance(x, int | float | np.number | np.bool_)]
    are_whole = len(numbers) == len(codes) and all(x % 1 == 0 and abs(x) < 1e4 for x in numbers)
    return np.array(numbers if are_whole else range(len(codes)), dtype=np.int32)


def _coded(equation: Equation, is_whole: bool, answers: Array) -> NDArray[np.generic]:
    """Take the answered observations out of answers that are coded as `Equation.answers`."""
    answers = answers[equation.answered]
    if answers.ndim == 2:
        return np.nan_to_num(answers).astype(np.int32)
    if equation.codes:
        return np.asarray(_numbers_of_levels(equation)[answers.astype(int)])
    return answers.astype(np.int64) if is_whole else answers


def as_dataset(
    core: ModelCore, surveys: Iterable[Mapping[str, Array]], shape: tuple[int, ...] = ()
) -> xarray.Dataset:
    """Gather surveys: one alone, or as many as fill a `shape` of (chains, draws)."""
    import xarray

    equations = core.design.equations
    is_whole = {x.name: x.support().is_discrete for x in core.outcomes}
    coded = [{k: _coded(x, is_whole[k], y[k]) for k, x in equations.items()} for y in surveys]
    dataset, indicators = xarray.Dataset(), {outcome.label for outcome in core.spec.indicators}
    for name, equation in equations.items():
        answers, answered = np.array([x[name] for x in coded]), equation.answered
        dim = "task" if equation.table is None else f"{equation.table}_task"
        dim = "person" if name in indicators else dim
        dims = [dim if len(answered) == len(equation.person) else f"{name}_answer"]
        coords, attrs = [coordinate(equation.units.ids)[answered]], {}
        if equation.answers.ndim == 2:
            dims.append(f"{name}_alternative")
            coords.append(coordinate(pd.Index(equation.levels, tupleize_cols=False)))
            attrs = {"levels": "the rank, or 0 if the alternative is not ranked"}
        elif equation.codes:
            attrs = legend(_numbers_of_levels(equation), equation.levels)
        dims = [free_dim(x, equations) for x in dims]
        dataset.coords.update(dict(zip(dims, coords, strict=True)))
        all_dims = [*SAMPLE_DIMS[: len(shape)], *dims]
        dataset[name] = (all_dims, answers.reshape(*shape, *answers.shape[1:]), attrs)
    return dataset
