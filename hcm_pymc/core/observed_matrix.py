"""Lay all answers out as one matrix with a row for each person.

The PyMC model has one observed variable, whose value is this matrix. It is also the observed data
of the fit's ArviZ object.
"""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import DataError, counted, listing, show
from hcm_pymc.spec.outcomes import SingleIndex


class ObservedMatrix:
    """The layout of a design's answers as a (persons, columns) matrix, with NaN in the gaps.

    An outcome has one column, "mode", or as many as the most tasks of any person, "mode[1]",
    "mode[2]" and so on. A ranking has that many for each alternative, as in "mode[1]@car".

    Attributes
    ----------
    columns : list of str
    persons : list
        The persons' ids, or their positions if the ids cannot serve as coordinates.
    observed : (persons, columns) float
        The design's own answers.
    """

    def __init__(self, design: Design) -> None:
        self.columns: list[str] = []
        self._equations = design.equations
        # For each outcome, the row and the column of each of its answers.
        self._entries: dict[str, tuple[Ints, Ints]] = {}
        for name, equation in design.equations.items():
            # How many earlier observations the same person has.
            column = pd.Series(equation.person).groupby(equation.person).cumcount().to_numpy()
            names = (
                [f"{name}[{t + 1}]" for t in range(column.max() + 1)] if column.any() else [name]
            )
            person = equation.person
            if equation.answers.ndim == 2:
                names = [f"{task}@{level}" for task in names for level in equation.levels]
                width = len(equation.levels)
                # The ranks of one task take `width` columns side by side.
                person, column = person[:, None], width * column[:, None] + np.arange(width)
            self._entries[name] = (person, len(self.columns) + column)
            self.columns += names
        ids = design.persons.ids
        usable = ids.is_unique and not isinstance(ids, pd.MultiIndex)
        self.persons = ids.tolist() if usable else list(range(len(ids)))
        self.observed = self.write({name: x.answers for name, x in design.equations.items()})

    def write(self, answers: Mapping[str, Array]) -> Array:
        """Put each outcome's answers, shaped as in the design, into a new matrix."""
        matrix = np.full((len(self.persons), len(self.columns)), np.nan)
        for name, entries in self._entries.items():
            matrix[entries] = answers[name]
        return matrix

    def read(self, matrix: Array) -> dict[str, Array]:
        """Take each outcome's answers out of a matrix. It is the inverse of `write`.

        A matrix of another shape, or an answer that its outcome cannot take, raises a `DataError`.
        """
        if matrix.shape != self.observed.shape:
            raise DataError(
                f"The observed answers have the shape {matrix.shape}, but this model's have "
                f"{self.observed.shape}, a row for each person. For other persons, define the "
                "model again on their table."
            )
        answers = {name: matrix[entries] for name, entries in self._entries.items()}
        for name, values in answers.items():
            is_wrong, reason = _impossible(self._equations[name], values)
            if is_wrong.any():
                rows, columns = np.broadcast_arrays(*self._entries[name])
                raise DataError(
                    f"{show(name)} cannot take {counted(int(is_wrong.sum()), 'observed value')} "
                    f"(the first is {values[is_wrong][0]:g}, in row {rows[is_wrong][0]} of the "
                    f"column {show(self.columns[columns[is_wrong][0]])}): {reason}"
                )
        return answers


def _impossible(equation: Equation, values: Array) -> tuple[Flags, str]:
    """Flag the values that are no answers to an outcome, and say why. NaN is a missing answer."""
    count, is_given = len(equation.levels), ~np.isnan(values)
    if np.isinf(values).any():
        return np.isinf(values), "an answer is finite. Use NaN for no answer."
    if not count:  # only an outcome with a single index has numbers for answers
        return cast(SingleIndex, equation.spec).impossible(values)
    if values.ndim == 2:
        is_rank = np.isin(values, np.arange(1, count + 1)) & equation.available
        return is_given & ~is_rank & (values != 0), (
            f"a rank is a whole number from 1 to {count}, of an available alternative."
        )
    if (is_wrong := is_given & ~np.isin(values, np.arange(count))).any():
        return is_wrong, (
            f"an answer is the position, from 0 to {count - 1}, of one of "
            f"{listing(equation.levels)}. Use NaN for no answer."
        )
    is_chosen = values[:, None] == np.arange(count)
    return (is_chosen & ~equation.available).any(axis=1), (
        "that alternative is not available there. Use NaN for no answer."
    )
