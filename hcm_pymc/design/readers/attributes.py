"""Stack the variables of a formula over the alternatives, and find which an alternative lacks.

An opt-out ("none of these") has no price and no brand. A table may say so in several ways: it has
no column for them, their cells are blank, or they hold a placeholder such as 0, "-" or "none".
`Attributes` learns from the first table which (alternative, variable) pairs are absent in any of
these ways, so that `ChoiceReader` makes the same utilities from each.
"""

from collections.abc import Hashable, Mapping
from enum import Enum
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Flags, Ints
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.tables.literal import is_literal
from hcm_pymc.design.tables.table import Column, Table
from hcm_pymc.design.tables.values import (
    canonical,
    check_meant_as_levels,
    folded,
    holds_numbers,
    in_order,
    predictor,
)
from hcm_pymc.errors import listing, show, warn

# For each alternative that has a column for a variable, its values in the tasks that offer it.
Values: TypeAlias = Mapping[int, Column]

# What stands for no value in a column of numbers.
_NO_NUMBER = {"-", "--", "\u2013", "\u2014", ".", "na", "n/a", "nan", "none", "null"}


class Absence(Enum):
    """How a table says that an alternative lacks a variable."""

    LEFT_OUT = "no column"
    BLANK = "no value in any task"
    TEXT = "one text in every task, where the other alternatives have numbers"
    ZERO = "0 in every task"
    LEVEL = "one level of its own in every task"


class Stacked(NamedTuple):
    """A variable's values for one alternative after another, and which of them are absent.

    An absent value is 0, or the first level of a factor.
    """

    values: Column
    is_absent: Flags


class Attributes:
    """Reads the variables of one formula for some alternatives, whose names are `alternatives`.

    Attributes
    ----------
    absent : dict
        (position of an alternative, variable) -> how the first table says that it lacks it.
    placeholders : dict
        The value that the pairs among those hold, unless they are blank or left out.
    of_task : set of str
        The variables that are the same for all alternatives of a task, such as a person's age.
    """

    def __init__(self, formula: Formula, alternatives: tuple[Hashable, ...]) -> None:
        self._formula, self._alternatives = formula, alternatives
        self.absent: dict[tuple[int, str], Absence] = {}
        self.placeholders: dict[tuple[int, str], Hashable] = {}
        self.of_task: set[str] = set()

    def learn(self, variables: Mapping[str, Values], tasks: Mapping[int, Ints]) -> None:
        """Find what the first table lacks. `tasks` has those that offer each alternative.

        Blanks and words such as "n/a" show by themselves that an attribute is absent. A zero, a
        level or another text does so only in an opt-out: an alternative with no attribute at all.
        A level of its own is also absent from one whose other attributes are fixed numbers.
        """
        offered = [j for j, own in tasks.items() if len(own)]
        if len(offered) < 2:
            return
        # Of each attribute that varies over tasks, the alternatives that may lack it.
        suspects: dict[str, dict[int, Absence]] = {}
        unvarying = set(offered)  # the alternatives that are the same in all tasks
        for name, values in variables.items():
            own = {j: values[j] for j in offered if j in values}
            if len(own) == len(offered) and _is_of_task(own, tasks):
                self.of_task.add(name)
                continue
            constant = {j: column.iloc[0] for j, column in own.items() if _is_constant(column)}
            unvarying -= own.keys() - constant.keys()
            found = _suspects(own, constant, self._formula.is_factor(name))
            if any(map(is_literal, own.values())):  # a placeholder is then a value like any other
                found = {}
            found |= {j: Absence.LEFT_OUT for j in tasks if j not in values}
            if found or len(constant) < len(own):
                suspects[name] = found
        opt_outs = set(offered).intersection(*suspects.values())
        for name, found in suspects.items():
            for j, absence in found.items():
                if absence in (Absence.LEFT_OUT, Absence.BLANK):
                    self.absent[j, name] = absence
                    continue
                value = canonical(variables[name][j].iloc[0])
                is_no_number = absence is Absence.TEXT and folded(value) in _NO_NUMBER
                if j in opt_outs or is_no_number or (absence is Absence.LEVEL and j in unvarying):
                    self.absent[j, name], self.placeholders[j, name] = absence, value
                elif absence is Absence.TEXT:
                    warn(
                        f"{show(name)} is {show(value)} for {show(self._alternatives[j])} and a "
                        f"number for other alternatives, so {self._formula.use} read it as a "
                        "factor. Give it a number, leave it blank if it does not apply, or write "
                        f"C({name})."
                    )

    def stacked(self, table: Table, name: str, values: Values, sizes: Mapping[int, int]) -> Stacked:
        """Stack a variable over the alternatives. `sizes` has how many tasks offer each."""
        formula, empty = self._formula, (Absence.BLANK, Absence.TEXT)
        unread = {j: x for j, x in values.items() if self.absent.get((j, name)) in empty}
        self._warn_of_unread(name, unread)
        read = {j: column for j, column in values.items() if j not in unread}
        parts = [
            predictor(table, column, formula.use, formula.is_factor(name))
            for column in read.values()
            if len(column)
        ]
        # The alternative of each stacked value.
        alternative = np.repeat(list(sizes), list(sizes.values()))
        is_absent = ~np.isin(alternative, list(read))
        if not parts and (levels := formula.levels(name)) is not None:
            first = pd.Categorical.from_codes(np.zeros(len(is_absent), dtype=int), levels)
            return Stacked(pd.Series(first), is_absent)
        if not any(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
            numbers = np.zeros(len(is_absent))
            numbers[~is_absent] = np.concatenate([np.empty(0), *parts])
            # New data may give a number to an alternative that had only zeros, and it counts.
            zeros = [j for j in read if self.absent.get((j, name)) is Absence.ZERO]
            is_absent |= np.isin(alternative, zeros) & (numbers == 0)
            return Stacked(pd.Series(numbers), is_absent)
        joined = pd.concat([part.astype(object) for part in parts]).rename(name)
        # `learn` has warned of one word beside numbers, and this warns of several.
        words = [part for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
        if len(words) < len(parts) and any(part.nunique() > 1 for part in words):
            check_meant_as_levels(joined, formula.use)
        factor = predictor(table, joined, formula.use, as_factor=True)
        order = in_order(pd.concat([x.iloc[:0] for x in read.values()]), factor.cat.categories)
        codes = np.zeros(len(is_absent), dtype=int)
        codes[~is_absent] = factor.cat.reorder_categories(order).cat.codes
        coded = pd.Categorical.from_codes(codes, pd.Index(order, dtype=object))
        return Stacked(pd.Series(coded), is_absent)

    def _warn_of_unread(self, name: str, unread: Values) -> None:
        """Warn of values in new data for alternatives that lacked a variable in the first."""
        given = [
            self._alternatives[j]
            for j, column in unread.items()
            for value in column.dropna().unique()
            if folded(value) not in ("", 0, *_NO_NUMBER)
            and value != self.placeholders.get((j, name))
        ]
        if given:
            warn(
                f"{listing(dict.fromkeys(given))} had no {show(name)} in the fitted data, so its "
                f"values here are not used. Leave them blank, or fit with 0 in those rows."
            )


def _is_blank(value: object) -> bool:
    """Tell whether a cell has no value, or only spaces."""
    return not value.strip() if isinstance(value, str) else bool(np.all(pd.isna(value)))


def _is_constant(column: Column) -> bool:
    """Tell whether a column has one value in all rows, or is blank in all."""
    if _is_blank(column.iloc[0]):
        return all(map(_is_blank, column.dropna().unique()))
    # The first rows settle it for most columns.
    return all(x.nunique(dropna=False) == 1 for x in (column.iloc[:20], column))


def _is_of_task(values: Values, tasks: Mapping[int, Ints]) -> bool:
    """Tell whether a variable has one value in each task, whatever the alternative."""
    size = 1 + max(tasks[j][-1] for j in values)
    seen, is_seen = np.empty(size, dtype=object), np.zeros(size, dtype=bool)
    for j, column in values.items():
        own, again = column.astype(object).where(column.notna(), None).to_numpy(), is_seen[tasks[j]]
        if (seen[tasks[j]][again] != own[again]).any():
            return False
        seen[tasks[j]], is_seen[tasks[j]] = own, True
    return True


def _suspects(
    values: Values, constant: Mapping[int, object], is_factor: bool
) -> dict[int, Absence]:
    """Find the alternatives whose `constant` value of a variable may mean that they lack it."""
    found = {j: Absence.BLANK for j, value in constant.items() if _is_blank(value)}
    if len(found) == len(values):
        return {}
    varying = [column for j, column in values.items() if j not in constant]
    others = {j: canonical(value) for j, value in constant.items() if j not in found}
    if not varying or not others:
        return found
    if not is_factor and all(map(holds_numbers, varying)):
        found |= {j: Absence.ZERO for j, value in others.items() if value == 0}
        return found | {j: Absence.TEXT for j in others if not holds_numbers(values[j])}
    levels = {canonical(x) for column in varying for x in column.dropna().unique()}
    return found | {j: Absence.LEVEL for j, value in others.items() if value not in levels}
