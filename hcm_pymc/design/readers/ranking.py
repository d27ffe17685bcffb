"""Read a ranking from a wide or a long table.

Its predictors are read as those of a choice. Its answers are a (tasks, alternatives) array of
ranks, with 1 for the best and NaN for an alternative that is below all those with a rank.
`rank_gaps` gives a rank to the blanks that are not, such as those between a best and a worst.
"""

from abc import abstractmethod
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.design.functions import Functions
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.readers.long import LongReader
from hcm_pymc.design.readers.rank_gaps import find_gaps
from hcm_pymc.design.readers.wide import WideReader
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.no_answer import LIST_IN_MISSING
from hcm_pymc.design.tables.table import Column, Table
from hcm_pymc.design.tables.values import canonical, numbers
from hcm_pymc.errors import DataError, SpecificationError, counted, listing, show, warn
from hcm_pymc.spec.choice import Choice


class _RankingReader(ChoiceReader):
    """Reads and writes columns of ranks, for both layouts of table."""

    verb = "ranked"

    def _ranks(self, table: Table, name: str) -> Array:
        """Read a column of ranks, which must lie between 1 and the number of alternatives."""
        ranks = numbers(
            table, table.column(name, self.title), self.spec.missing_in(name), LIST_IN_MISSING
        )
        if (wrong := (ranks < 1) | (ranks > len(self.levels))).any():
            count, where = table.rows(wrong)
            found = listing(map(canonical, np.unique(ranks[wrong])), 4)
            raise DataError(
                f"Column {show(name)} has {found} in {count} {where}, but ranks run from 1 (best) "
                f"to {len(self.levels)}. If it means unranked, add missing=[{found}]; turn "
                "scores into ranks with DataFrame.rank."
            )
        return ranks

    @abstractmethod
    def given_ranks(self, table: Table, units: Grouping, available: Flags) -> Array:
        """Read the (tasks, alternatives) ranks as the table has them."""

    def answers(self, table: Table, units: Grouping, available: Flags) -> Array:
        """Read the ranks, and tie the alternatives without one where they lie above the worst."""
        ranks = self.given_ranks(table, units, available)
        if table.is_literal:  # the first release put all blanks below the worst rank
            return ranks
        rank_of_blanks, is_unclear = find_gaps(ranks, available)
        if is_unclear.any():
            _, where = table.rows(is_unclear[units.of_row])
            warn(
                f"{self.title} skips a rank in {counted(int(is_unclear.sum()), 'task')} {where}, "
                "and does not say which alternative without a rank has it. These are taken to lie "
                "below the rank after the gap. Fill the rank in, or number the ranks without a gap."
            )
        return np.where(np.isnan(ranks) & available, rank_of_blanks[:, None], ranks)

    def _as_given(self, table: Table, units: Grouping, answers: Array) -> Array:
        """Blank, in other `answers`, the rank that stands for the table's blanks in each task."""
        if table.is_literal:
            return answers
        available = self.rows(table, units) >= 0
        rank_of_blanks, _ = find_gaps(self.given_ranks(table, units, available), available)
        return np.where(answers == rank_of_blanks[:, None], np.nan, answers)

    def _column(self, ranks: Array) -> Column:
        """Write ranks as a column, of integers unless some are NaN or fractions."""
        return pd.Series(ranks.astype(int) if (ranks % 1 == 0).all() else ranks)


class WideRankingReader(_RankingReader, WideReader):
    """Reads a ranking from a wide table, in which each alternative has a column of ranks."""

    def __init__(
        self, spec: Choice, latents: Collection[str], table: Table, functions: Functions
    ) -> None:
        super().__init__(spec, latents, table, functions)
        assert isinstance(spec.response, Mapping)
        self._responses = self.alternatives.by_position(spec.response, "The response")
        if absent := [x for j, x in enumerate(self.levels) if j not in self._responses]:
            raise SpecificationError(
                f"The response of {self.title} has no column for {listing(absent)}. "
                "Add one, or take it out of alternatives=."
            )

    def column_of_alternatives(self, spec: Choice, table: Table) -> Column:
        """Make a column of the keys of the response, whose order is that of the alternatives."""
        names = pd.Index(list(spec.response), dtype=object)
        return pd.Series(pd.Categorical(names, names), name="response")

    def given_ranks(self, table: Table, units: Grouping, available: Flags) -> Array:
        """Read the rank of each alternative."""
        ranks = np.column_stack([self._ranks(table, name) for name in self._responses.values()])
        for j, name in self.availability_columns.items():
            if (clash := ~np.isnan(ranks[:, j]) & ~available[units.of_row, j]).any():
                self.refuse_unavailable(table, clash, j, name)
        columns = zip(self._responses.values(), ranks.T, strict=True)
        return np.column_stack([units.one_value_each(table, *x) for x in columns])

    def response_columns(self, table: Table, units: Grouping, answers: Array) -> list[Column]:
        """Give the columns of ranks, with NaN for no rank."""
        answers = self._as_given(table, units, answers)
        position = {name: j for j, name in self._responses.items()}
        return [self._column(answers[units.of_row, position[name]]) for name in self.spec.columns]


class LongRankingReader(_RankingReader, LongReader):
    """Reads a ranking from a long table, in which each row has the rank of its alternative."""

    def given_ranks(self, table: Table, units: Grouping, available: Flags) -> Array:
        """Gather the ranks of each task."""
        given, alternative = self._ranks(table, self.spec.column), self.alternative_of_row(table)
        clash = ~np.isnan(given) & ~available[units.of_row, alternative]
        for j in np.unique(alternative[clash]):
            self.refuse_unavailable(table, clash & (alternative == j), j, self.spec.available)
        ranks = np.full(available.shape, np.nan)
        ranks[units.of_row, alternative] = given
        return ranks

    def response_columns(self, table: Table, units: Grouping, answers: Array) -> list[Column]:
        """Give the column of ranks, with NaN for no rank."""
        answers = self._as_given(table, units, answers)
        return [self._column(answers[units.of_row, self.alternative_of_row(table)])]
