"""Each person's coefficients, in a model whose coefficients may differ between their tasks.

A predictor in ``mean=`` may be a column of the task, and ``within=True`` gives each task an error.
A person's coefficient is then the mean over their tasks, and over the distribution of that error.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.equation import Index


class PersonSlopes:
    """Averages the slopes of an outcome's model over the observations of each of its `persons`.

    For a person who has no observation, a slope that depends on data is NaN.
    """

    def __init__(self, outcome: OutcomeModel, persons: int) -> None:
        equation = outcome.equation
        self._absent = np.setdiff1d(np.arange(persons), equation.person)
        person = np.append(equation.person, self._absent)
        if len(self._absent):  # each of them borrows the data of the first observation
            rows = np.append(np.arange(len(equation.person)), np.zeros_like(self._absent))
            outcome = outcome.with_equation(replace(equation.taken(rows), person=person))
        self._outcome = outcome
        shares = 1 / np.bincount(person)[person]
        self._averaging = sparse.csr_array((shares, (person, np.arange(len(person)))))
        terms = {x.term for x in equation.tastes if x.mean and _reads_data(x.mean)}
        numbers = {k for x in equation.index.exponents if _reads_data(x.index) for k in x.terms}
        self._needs_data = [name in terms or k in numbers for name, k, _ in outcome.columns]

    def at(
        self,
        values: Mapping[str, float],
        latents: Mapping[str, Array],
        departures: Mapping[str, Array | float],
    ) -> list[Array]:
        """Give what multiplies each column of the outcome: one number, or one for each person."""
        found = []
        slopes = self._outcome.slopes(values, latents, departures)
        for slope, needs_data in zip(slopes, self._needs_data, strict=True):
            found.append(self._averaging @ slope if slope.ndim else slope)
            if needs_data:
                found[-1][self._absent] = np.nan
        return found


def _reads_data(index: Index) -> bool:
    return bool(index.offsets) or any(term.variables for term in index.terms)
