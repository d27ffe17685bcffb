"""Read a choice from a wide table: a row a task, and a column an attribute and alternative."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Ints
from hcm_pymc.design.readers.alternatives import PATTERNS
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.levels import match
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import Column
from hcm_pymc.errors import DataError, SpecificationError, listing, show, warn
from hcm_pymc.spec.choice import Choice


class WideReader(ChoiceReader):
    """Finds each variable of each alternative among the columns."""

    def __init__(self, spec: Choice, latents: Collection[str], table: Table) -> None:
        super().__init__(spec, latents, table, self._named_in(spec, table))
        by_position = self.alternatives.by_position
        self._available = by_position(self.spec.available, "available")
        self._attributes = {
            name: by_position(columns, f"attributes[{show(name)}]")
            for name, columns in self.spec.attributes.items()
        }
        # The column of each variable and alternative that has been read.
        self.sources: dict[tuple[str, int], str] = {}

    def _named_in(self, spec: Choice, table: Table) -> Column:
        return table.column(spec.column, f"Choice {show(spec.label)}")

    def rows(self, table: Table, tasks: Grouping) -> Ints:
        """Give each task's own row to all its available alternatives."""
        rows = np.repeat(tasks.first_row[:, None], len(self.levels), axis=1)
        for j, name in self._available.items():
            rows[~self._is_available(table, name), j] = -1
        return rows

    def source(self, table: Table, name: str, alternative: int, formula: Formula) -> str | None:
        """Look in `attributes`, then for a column of that name, then by the usual patterns."""
        if name in self._attributes:
            column: str | None = self._attributes[name].get(alternative)
            if column is None and formula in self.specific.values():
                raise SpecificationError(
                    f"{show(name)} is in {formula.use}, but attributes[{show(name)}] has no "
                    f"column for {show(self.levels[alternative])}. Add one, or drop the term."
                )
            if column is not None:
                self.sources[name, alternative] = column
            return column
        if (name, alternative) not in self.sources:
            found = name if name in table else self._by_pattern(table, name, alternative, formula)
            self.sources[name, alternative] = found
        return self.sources[name, alternative]

    def _by_pattern(self, table: Table, name: str, alternative: int, formula: Formula) -> str:
        tried = [[p.format(name=name, alt=alt) for p in PATTERNS] for alt in self.levels]
        found = [[column for column in options if column in table] for options in tried]
        if len(found[alternative]) == 1:
            return found[alternative][0]
        if not any(found):
            table.place(name, formula.use, [*self.latents, *self._attributes])
        problem = (
            f"could be {' or '.join(map(show, found[alternative]))}"
            if found[alternative]
            else f"is in none of the columns {listing(tried[alternative])}"
        )
        raise DataError(
            f"The attribute {show(name)} of {show(self.levels[alternative])} {problem}. Name its "
            f"columns with attributes={{{show(name)}: {{alternative: column}}}}, where an "
            "alternative left out gets zero."
        )

    def _warn_of_unused(self) -> None:
        used = {
            name for formula in self.formulas for name in (*formula.variables, *formula.latents)
        }
        for name in (name for name in self._attributes if name not in used):
            warn(
                f"attributes has {show(name)}, which no formula of {self.title} uses. "
                "Add it to one, or take it out."
            )

    def answers(self, table: Table, units: Grouping, available: NDArray[Any]) -> NDArray[Any]:
        """Read the code of the chosen alternative."""
        self._warn_of_unused()
        known = self.alternatives.of_code
        chosen = match(table, self.response(table), known, self.spec.missing, "alternatives")
        for j, name in self._available.items():
            if (clash := (chosen == j) & ~available[:, j]).any():
                self._refuse_unavailable(table, clash, j, name)
        return chosen
