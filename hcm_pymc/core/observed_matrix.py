"""Lay all answers out as one matrix with a row for each person.

The PyMC model has one observed variable, whose value is this matrix. It is also the observed data
of the fit's ArviZ object.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design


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
        """Take each outcome's answers out of a matrix. It is the inverse of `write`."""
        return {name: matrix[entries] for name, entries in self._entries.items()}
