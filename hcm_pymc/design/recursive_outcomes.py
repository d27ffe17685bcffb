"""Outcomes that are among the predictors of others."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.tables.survey import Source
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import Column, canonical
from hcm_pymc.errors import IdentificationError, SpecificationError, counted, listing, show, warn
from hcm_pymc.spec.choice import Choice, Ranking


def find_causes(readers: Mapping[str, Reader]) -> dict[str, list[str]]:
    """Give the outcomes that cause each, with every cause before its effects."""
    owner = {column: name for name, x in readers.items() for column in x.spec.columns}
    causes = {
        name: list(
            dict.fromkeys(owner[y] for x in reader.formulas for y in x.variables if y in owner)
        )
        for name, reader in readers.items()
    }
    try:
        order = list(TopologicalSorter(causes).static_order())
    except CycleError as loop:
        raise IdentificationError(
            f"The outcomes form a cycle ({' -> '.join(map(show, loop.args[1]))}), whose "
            "probabilities would not add up to 1. Take one out of the next one's formula; "
            "correlate= can still link the two."
        ) from None
    for effect, cause in ((x, y) for x in order for y in causes[x]):
        if isinstance(spec := readers[cause].spec, Ranking) or getattr(spec, "task", None):
            raise SpecificationError(
                f"{show(cause)} is a cause of {show(effect)}, but a ranking, or a choice in a long "
                "table, has no one value a task. Use a Choice with one column, or correlate=."
            )
    return {name: causes[name] for name in order}


class _Overlaid(Table):
    """A table in which some columns are replaced, or added."""

    def __init__(self, table: Table, columns: Mapping[str, Column]) -> None:
        self._table, self._columns, self.frame = table, columns, table.frame

    def __contains__(self, name: str) -> bool:
        return name in self._columns or name in self._table

    def place(self, name: str, use: str, others: Iterable[str] = ()) -> int:
        """Find a column's position, which is -1 if it is laid over."""
        return -1 if name in self._columns else self._table.place(name, use, others)

    def column(self, name: str, use: str) -> Column:
        """Get a column, indexed by position."""
        return self._columns[name] if name in self._columns else self._table.column(name, use)

    def rows(self, which: NDArray[Any]) -> tuple[str, str]:
        """Describe rows as the table does."""
        return self._table.rows(which)


class Chain:
    """Reads outcomes from their sources, with any answers as the values of their causes."""

    def __init__(
        self,
        readers: Mapping[str, Reader],
        causes: Mapping[str, list[str]],
        sources: Mapping[str, Source],
        usual: Mapping[str, float],
    ) -> None:
        self._readers, self._sources, self._usual = readers, sources, usual
        self.causes = {name: own for name, own in causes.items() if name in sources}

    def _of_rows(self, cause: str, effect: str, answers: Array) -> Array:
        """Give a cause's answer on each row of an effect's table."""
        own, other = self._sources[cause], self._sources[effect]
        if own.table is other.table:
            return answers[own.units.of_row]
        person = own.person[own.units.first_row]
        if len(np.unique(person)) < len(person):
            raise SpecificationError(
                f"{show(cause)} is a cause of {show(effect)}, but is in another table, where a "
                "person has several answers. Put the two in one table."
            )
        by_person = np.full(1 + max(person.max(), other.person.max()), np.nan)
        by_person[person] = answers
        return by_person[other.person]

    def _column(self, cause: str, answers: Array) -> Column:
        """Write answers as the data does. A choice is a factor, and a gap gets a stand-in."""
        reader, given = self._readers[cause], answers[~np.isnan(answers)]
        filled = np.nan_to_num(answers, nan=given[0] if len(given) else self._usual[cause])
        codes, name = [canonical(code) for code in reader.codes], reader.spec.column
        if not codes:
            return pd.Series(filled, name=name)
        if all(isinstance(x, Real) for x in codes) and not isinstance(reader.spec, Choice):
            return pd.Series(np.array(codes)[filled.astype(int)], name=name)
        levels = pd.Index(codes, dtype=object)
        return pd.Series(pd.Categorical.from_codes(filled.astype(int), levels), name=name)

    def read(self, name: str, answers: Mapping[str, Array], answered: bool) -> Equation:
        """Read an outcome, given those of its causes. It has no answer where they have none."""
        table, units, person = self._sources[name]
        causes = {x: self._of_rows(x, name, answers[x]) for x in self.causes[name]}
        columns = {self._readers[x].spec.column: self._column(x, own) for x, own in causes.items()}
        equation = self._readers[name].read(
            _Overlaid(table, columns) if columns else table, units, person, answered
        )
        for cause, own in causes.items():
            if len(lost := np.intersect1d(units.of_row[np.isnan(own)], equation.answered)):
                equation.answers[lost] = np.nan
                warn(
                    f"{show(name)} is left out for {counted(len(lost), units.noun)} "
                    f"({listing(units.ids[lost].tolist(), 3)}), where its cause {show(cause)} has "
                    "no answer. Their other answers still count. Fill the cause in to keep it."
                )
        return equation

    def given(self, equation: Equation, answers: Mapping[str, Array]) -> Equation:
        """Give an equation the predictors that other answers of its causes make."""
        if not self.causes[equation.name]:
            return equation
        other = self.read(equation.name, answers, answered=False)
        return replace(equation, index=other.index, scale=other.scale, thresholds=other.thresholds)
