"""Read a ranking, whose predictors are laid out as those of a choice."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.readers.long import LongReader
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import Column, canonical, numbers
from hcm_pymc.design.readers.wide import WideReader
from hcm_pymc.errors import DataError, SpecificationError, listing, show
from hcm_pymc.spec.choice import Choice


class _Ranks(ChoiceReader):
    _verb = "ranked"

    def _ranks(self, table: Table, name: str) -> Array:
        ranks = numbers(table, table.column(name, self.title), self.spec.missing)
        if (wrong := (ranks < 1) | (ranks > len(self.levels))).any():
            count, where = table.rows(wrong)
            strays = listing(map(canonical, np.unique(ranks[wrong])), 4)
            raise DataError(
                f"Column {show(name)} has {strays} in {count} {where}, but ranks run from 1 (best) "
                f"to {len(self.levels)}. If it means unranked, add missing=[{strays}]; turn "
                "scores into ranks with DataFrame.rank."
            )
        return ranks

    def _column(self, ranks: Array) -> Column:
        return pd.Series(ranks.astype(int) if (ranks % 1 == 0).all() else ranks)


class WideRankingReader(_Ranks, WideReader):
    """Each alternative has a column of ranks."""

    def __init__(self, spec: Choice, latents: Collection[str], table: Table) -> None:
        super().__init__(spec, latents, table)
        self._responses = self.alternatives.by_position(self.spec.response, "The response")
        if absent := [x for j, x in enumerate(self.levels) if j not in self._responses]:
            raise SpecificationError(
                f"The response of {self.title} has no column for {listing(absent)}. "
                "Add one, or take it out of alternatives=."
            )

    def _named_in(self, spec: Choice, table: Table) -> Column:
        names = pd.Index(list(spec.response), dtype=object)
        return pd.Series(pd.Categorical(names, names), name="response")

    def answers(self, table: Table, units: Grouping, available: NDArray[Any]) -> NDArray[Any]:
        """Read the rank of each alternative."""
        self._warn_of_unused()
        ranks = np.column_stack([self._ranks(table, name) for name in self._responses.values()])
        for j, name in self._available.items():
            if (clash := ~np.isnan(ranks[:, j]) & ~available[:, j]).any():
                self._refuse_unavailable(table, clash, j, name)
        return ranks

    def written(self, table: Table, units: Grouping, answers: Array) -> list[Column]:
        """Give the columns of ranks, with NaN for no rank."""
        position = {name: j for j, name in self._responses.items()}
        return [self._column(answers[:, position[name]]) for name in self.spec.columns]


class LongRankingReader(_Ranks, LongReader):
    """Each row has the rank of its alternative."""

    def answers(self, table: Table, units: Grouping, available: NDArray[Any]) -> NDArray[Any]:
        """Gather the ranks of each task."""
        given, alternative = self._ranks(table, self.spec.column), self._alternative_of_row(table)
        clash = ~np.isnan(given) & ~available[units.of_row, alternative]
        for j in np.unique(alternative[clash]):
            self._refuse_unavailable(table, clash & (alternative == j), j, self.spec.available)
        ranks = np.full(available.shape, np.nan)
        ranks[units.of_row, alternative] = given
        return ranks

    def written(self, table: Table, units: Grouping, answers: Array) -> list[Column]:
        """Give the column of ranks, with NaN for no rank."""
        return [self._column(answers[units.of_row, self._alternative_of_row(table)])]
