"""Find the observations of several outcomes that go together in one row of a prediction.

Outcomes of one table are matched task by task. An indicator, or an outcome in another table that a
person answers once, goes with each of that person's tasks.
"""

from collections.abc import Sequence

import numpy as np

from hcm_pymc.arrays import Ints
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import DataError, SpecificationError, counted, show


def _is_repeated(equation: Equation) -> bool:
    """Tell whether any person has several observations."""
    return bool(np.bincount(equation.person).max() > 1)


def outcome_of_rows(core: ModelCore, design: Design, names: Sequence[str]) -> str:
    """Name the outcome whose observations are the rows, when some are predicted together.

    It is the first that persons answer several times, or else the first that is no indicator.
    """
    per_task = {x.label for x in core.spec.outcomes}
    return max(names, key=lambda x: (_is_repeated(design.equations[x]), x in per_task))


def matching_observations(equation: Equation, main: Equation, is_needed: bool) -> Ints:
    """Give, for each observation of `main`, the observation of `equation` that goes with it.

    That is -1 for a person who has none, which is refused if the observation `is_needed`.
    """
    if equation.units is main.units:
        return np.arange(len(main.person))
    if _is_repeated(equation):
        raise SpecificationError(
            f"{show(equation.name)} and {show(main.name)} are not answered on the same tasks, so "
            "they cannot be predicted together. Ask for outcomes of one table, and for indicators. "
            "To condition on all of a person's answers, use history=."
        )
    of_person = np.full(1 + max(equation.person.max(), main.person.max()), -1)
    of_person[equation.person] = np.arange(len(equation.person))
    matches = of_person[main.person]
    if is_needed and (absent := len(np.unique(main.person[matches < 0]))):
        raise DataError(
            f"The prediction of {show(main.name)} needs the predictors of {show(equation.name)}, "
            f"whose table lacks {counted(absent, 'person')}. Add their rows, or leave them out of "
            "both tables."
        )
    return matches
