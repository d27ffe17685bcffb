"""What the readers of all outcomes share."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_integer_dtype

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.readers.random_coefficients import find_tastes
from hcm_pymc.design.tables.values import Column, canonical, factorize
from hcm_pymc.errors import DataError, listing, show
from hcm_pymc.spec.outcomes import Outcome


class Reader(ABC):
    """Reads one outcome. It learns levels and codings from the first table, and keeps them."""

    levels: tuple[Any, ...] = ()
    codes: tuple[Any, ...] = ()
    formulas: list[Formula]

    def __init__(self, spec: Outcome, latents: Collection[str]) -> None:
        self.spec: Any = spec
        self.latents = tuple(latents)
        self.title = f"{type(spec).__name__} {show(spec.label)}"

    @abstractmethod
    def predictors(self, table: Table, units: Grouping) -> tuple[Index, Flags]:
        """Read the design matrix, and which of its rows are available."""

    @abstractmethod
    def answers(self, table: Table, units: Grouping, available: NDArray[Any]) -> NDArray[Any]:
        """Read the response, as `Equation.answers`."""

    def read(self, table: Table, units: Grouping, persons: Ints, answered: bool) -> Equation:
        """Read the outcome, given each row's person; if not `answered`, without its response."""
        index, available = self.predictors(table, units)
        answers = np.full(len(units), np.nan)
        if answered:
            answers = self.answers(table, units, available)
            if np.isnan(answers).all():
                raise DataError(
                    f"Column {listing(self.spec.columns)} has no answer at all. "
                    "Check missing=, or leave this outcome out."
                )
        person = persons[units.first_row]
        tastes = find_tastes(self.spec, index, self.levels)
        return Equation(
            self.spec, units, person, index, answers, self.levels, self.codes, available, tastes
        )

    def response(self, table: Table) -> Column:
        """Get the response column."""
        return table.column(self.spec.column, self.title)

    def written(self, table: Table, units: Grouping, answers: Array) -> list[Column]:
        """Give the response columns with other answers, coded as they are, and the same gaps."""
        return [self._overwrite(self.response(table), self.codes, answers[units.of_row])]

    def _overwrite(
        self, column: Column, codes: tuple[Any, ...], answers: NDArray[Any], keep_gaps: bool = True
    ) -> Column:
        which, labels = factorize(column, self.spec.missing)
        rows = np.flatnonzero(((which >= 0) | (not keep_gaps)) & ~np.isnan(answers))
        values = column.to_numpy(dtype=object, copy=True)
        if not codes:
            whole = (answers[rows] % 1 == 0).all() and is_integer_dtype(column.dtype)
            values[rows] = answers[rows].astype(int if whole else float)
            return pd.Series(values).infer_objects()
        spelling = {label: values[np.argmax(which == k)] for k, label in enumerate(labels)}
        spelt = [spelling.get(canonical(code), code) for code in codes]
        values[rows] = np.array(spelt, dtype=object)[answers[rows].astype(int)]
        dtype: Any = column.dtype
        if isinstance(dtype, pd.CategoricalDtype) and not set(spelt) <= set(dtype.categories):
            dtype = pd.CategoricalDtype(list(dict.fromkeys([*spelt, *dtype.categories])))
        return pd.Series(values).astype(dtype)
