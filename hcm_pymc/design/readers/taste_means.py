"""Read the predictors that ``hcm.Taste(mean=...)`` gives a random coefficient.

They are columns of the person or of the task, and latents. Each formula is evaluated once for each
observation, without a constant, since the coefficient's own parameter is that.
"""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from hcm_pymc.design.equation import Equation
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.functions import Functions
from hcm_pymc.design.readers.alternatives import PATTERNS
from hcm_pymc.design.readers.index import read_index
from hcm_pymc.design.readers.random_coefficients import find_tastes
from hcm_pymc.design.readers.sign_changes import warn_of_sign_changes
from hcm_pymc.design.tables.table import Table
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.spec.choice import Choice
from hcm_pymc.spec.outcomes import Outcome


class TasteReader:
    """Reads the random coefficients of one outcome.

    Attributes
    ----------
    formulas : dict
        A key of ``random=`` -> the formula of its mean, if it has one.
    """

    def __init__(self, spec: Outcome, latents: Collection[str], functions: Functions) -> None:
        self._spec, self._latents = spec, latents
        self.formulas: dict[str, Formula] = {}
        self._is_new = True
        for key, taste in spec.tastes.items():
            if taste.mean is not None:
                use = f"mean= of {show(key)} in {show(spec.label)}"
                self.formulas[key] = Formula(taste.mean, use, latents, functions)
                self.formulas[key].refuse_effects()

    def with_tastes(self, equation: Equation, table: Table) -> Equation:
        """Give an equation its random coefficients."""
        means = {}
        for key, formula in self.formulas.items():
            for name in formula.variables:
                self._refuse_attribute(equation, table, formula, name)
            index = read_index(table, equation.units, formula, self._latents, False)
            if index.terms or index.offsets:
                means[key] = index
        tastes = find_tastes(self._spec, equation.index, equation.levels, means)
        equation = replace(equation, tastes=tastes)
        if self._is_new:
            warn_of_sign_changes(equation)
        self._is_new = False
        return equation

    def _refuse_attribute(
        self, equation: Equation, table: Table, formula: Formula, name: str
    ) -> None:
        """Refuse a variable whose value depends on the alternative."""
        spec, units = self._spec, equation.units
        if not isinstance(spec, Choice):
            return
        if name in (spec.attributes or {}):
            differs = True
        elif name in table:
            codes = pd.factorize(table.column(name, formula.use))[0]
            differs = (codes != codes[units.first_row][units.of_row]).any()
        else:
            columns = (x.format(name=name, alt=alt) for x in PATTERNS for alt in equation.levels)
            differs = spec.task is None and any(x in table for x in columns)
        if differs:
            raise SpecificationError(
                f"{formula.use} names {show(name)}, which differs between the alternatives of a "
                "task. A task has one coefficient for all of them, so mean= takes only columns of "
                "the person or the task, and latents. Use such a column, or put an interaction "
                f"with {show(name)} in the utilities."
            )
