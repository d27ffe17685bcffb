"""Keep the levels that a formula's factors had in the first data, and hold new data to them."""

import pandas as pd

from hcm_pymc.design.tables.table import Column
from hcm_pymc.design.tables.text import spellings
from hcm_pymc.errors import DataError, listing, show

MOST_LEVELS = 500


class FactorLevels:
    """The levels of the columns of the formula that was written at the place `use`.

    Attributes
    ----------
    of : dict
        Column -> its levels in the first data, or None if it held numbers.
    """

    def __init__(self, use: str) -> None:
        self._use = use
        self.of: dict[str, pd.Index | None] = {}

    def coded(self, name: str, column: Column, has_coefficients: bool) -> Column:
        """Give a factor the levels of the first data, and refuse a column that cannot match.

        A group, whose levels have no ordinary coefficients, may have any levels.
        """
        levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else None
        before = self.of.setdefault(name, levels)
        if (before is None) != (levels is None):
            kind = "numbers" if before is None else f"the levels {listing(before)}"
            raise DataError(f"Column {show(name)} held {kind} in the fitted data. Make it so here.")
        if levels is None or before is None or not has_coefficients:
            return column
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"Column {show(name)} in {self._use} is a factor of {len(levels):,} levels "
                f"({listing(levels, 3)}), and the limit is {MOST_LEVELS}. Merge levels, or make "
                'it numeric. If it holds ids, use person= and random={"Intercept": "normal"}, or '
                f'the term "(1 | {name})".'
            )
        if unseen := [level for level in levels if level not in before]:
            raise DataError(
                f"Column {show(name)} has the level {spellings(unseen)}, which has no coefficient: "
                f"the fitted data had {listing(before)}. Recode or drop those rows."
            )
        return column.cat.set_categories(before)
