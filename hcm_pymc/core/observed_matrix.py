"""All answers as one matrix with a row a person, which is how PyMC observes them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design


class AnswerSheet:
    """An outcome has one column, or as many as the most tasks of a person. Gaps are NaN.

    A ranking has that many for each alternative.
    """

    def __init__(self, design: Design) -> None:
        self.columns: list[str] = []
        self._cells = {}
        for name, equation in design.equations.items():
            turn = pd.Series(equation.person).groupby(equation.person).cumcount().to_numpy()
            names = [f"{name}[{t + 1}]" for t in range(turn.max() + 1)] if turn.any() else [name]
            person = equation.person
            if equation.answers.ndim == 2:
                names = [f"{task}@{level}" for task in names for level in equation.levels]
                width = len(equation.levels)
                person, turn = person[:, None], width * turn[:, None] + np.arange(width)
            self._cells[name] = (person, len(self.columns) + turn)
            self.columns += names
        ids = design.persons.ids
        usable = ids.is_unique and not isinstance(ids, pd.MultiIndex)
        self.persons = ids.tolist() if usable else list(range(len(ids)))
        self.observed = self.write({name: x.answers for name, x in design.equations.items()})

    def write(self, answers: Mapping[str, Array]) -> Array:
        """Lay answers out."""
        sheet = np.full((len(self.persons), len(self.columns)), np.nan)
        for name, cells in self._cells.items():
            sheet[cells] = answers[name]
        return sheet

    def read(self, sheet: Array) -> dict[str, Array]:
        """Take answers back."""
        return {name: sheet[cells] for name, cells in self._cells.items()}
