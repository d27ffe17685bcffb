"""Read all the equations of a model from a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formula import Formula
from hcm_pymc.design.layout import Layout, read_layout
from hcm_pymc.design.long import LongReader
from hcm_pymc.design.ranking import LongRankingReader, WideRankingReader
from hcm_pymc.design.reader import Reader
from hcm_pymc.design.single import SingleReader, read_index
from hcm_pymc.design.table import Table
from hcm_pymc.design.values import check_complete, numbers
from hcm_pymc.design.wide import WideReader
from hcm_pymc.errors import DataError, SpecificationError, listing, show, unavailable
from hcm_pymc.spec.choice import Choice, Ranking
from hcm_pymc.spec.model import ModelSpec


@dataclass(frozen=True)
class Design:
    """A model's data: the causes of each latent, a person a row, and each outcome's equation."""

    table: Table
    layout: Layout
    latents: dict[str, Index]
    equations: dict[str, Equation]
    weights: Array


class Designer:
    """Reads the table that a model is defined on, and then other tables in the same way."""

    def __init__(self, spec: ModelSpec, data: Any) -> None:
        self._spec = spec
        table = Table(data)
        self._task = _task_column(spec)
        self._causes = {
            name: Formula(formula, f"the causes of {show(name)}", spec.latents)
            for name, formula in spec.latents.items()
        }
        self._readers = {
            outcome.label: _reader(outcome, spec, table)
            for outcome in (*spec.indicators, *spec.outcomes)
        }
        self._check_names(table)
        layout = read_layout(table, spec.options.person, self._task)
        self.design = self._read(table, layout, list(self._readers), answered=True)

    def for_prediction(self, data: Any, outcome: str) -> Design:
        """Read what explains one outcome from new data, which need not hold any answer."""
        table, person = Table(data), self._spec.options.person
        layout = read_layout(table, person if person and person in table else None, self._task)
        return self._read(table, layout, [outcome], answered=False)

    def with_answers(self, answers: Mapping[str, Array]) -> pd.DataFrame:
        """Copy the model's table, with other answers in the response columns."""
        table = self.design.table
        frame = table.frame.copy()
        for name, reader in self._readers.items():
            columns = reader.written(table, self.design.equations[name].units, answers[name])
            for response, column in zip(reader.spec.columns, columns, strict=True):
                frame.isetitem(table.place(response, name), column.array)
        return frame

    def _read(self, table: Table, layout: Layout, names: list[str], answered: bool) -> Design:
        indicators = {outcome.label for outcome in self._spec.indicators}
        persons = layout.persons
        equations = {
            name: self._readers[name].read(
                table, persons if name in indicators else layout.tasks, persons, answered
            )
            for name in names
        }
        needed = {latent for equation in equations.values() for latent in equation.index.latents}
        latents = {
            name: read_index(table, persons, formula, (), constant=False)
            for name, formula in self._causes.items()
            if answered or name in needed
        }
        weights = self._weights(table, layout) if answered else np.ones(len(persons))
        return Design(table, layout, latents, equations, weights)

    def _weights(self, table: Table, layout: Layout) -> Array:
        name = self._spec.options.weights
        if name is None:
            return np.ones(len(layout.persons))
        column = table.column(name, "weights=")
        values = numbers(table, column)
        check_complete(table, column, ~np.isfinite(values), "weights=")
        if (values < 0).any() or not values.any():
            count, where = table.rows(values < 0 if values.any() else values == 0)
            raise DataError(
                f"The weights in column {show(name)} are negative, or all zero, in {count} "
                f"{where}. Correct them or drop these rows."
            )
        return layout.persons.once(table, name, values)

    def _check_names(self, table: Table) -> None:
        for name, formula in self._causes.items():
            if name in table:
                raise SpecificationError(
                    f"The latent {show(name)} has the name of a column, so a formula could mean "
                    "either. Rename one of them."
                )
            if formula.latents:
                raise unavailable(
                    f"A latent that causes another ({listing(formula.latents)} in {formula.use})",
                    "Leave it out; the latents' errors are correlated by default.",
                )
        responses = {name for reader in self._readers.values() for name in reader.spec.columns}
        formulas = [formula for reader in self._readers.values() for formula in reader.formulas]
        for formula in (*self._causes.values(), *formulas):
            if used := [name for name in formula.variables if name in responses]:
                raise unavailable(
                    f"An outcome as a predictor ({listing(used)} in {formula.use})",
                    "Leave it out of the formula, or out of the outcomes.",
                )


def _reader(outcome: Any, spec: ModelSpec, table: Table) -> Reader:
    if not isinstance(outcome, Choice):
        return SingleReader(outcome, spec.latents, table)
    is_ranking = isinstance(outcome, Ranking)
    wide, long = (WideRankingReader, LongRankingReader) if is_ranking else (WideReader, LongReader)
    return (wide if outcome.task is None else long)(outcome, spec.latents, table)


def _task_column(spec: ModelSpec) -> str | None:
    tasks = {outcome.task for outcome in spec.outcomes if isinstance(outcome, Choice)}
    if len(tasks) > 1:
        raise SpecificationError(
            f"The choices read one table with different task= ({listing(tasks)}). "
            "Make them all wide, or all long with the same task column."
        )
    return tasks.pop() if tasks else None
