"""Build the design matrix of the utilities of a choice or a ranking.

The matrix has a row for each task and alternative, numbered ``task * alternatives + alternative``,
which is 0 where the alternative is not available. Its columns are the constants, the generic terms,
and then each alternative's own terms. `ChoiceReader` builds it for wide and long tables alike. A
subclass says which row (`rows`) and which column (`source`) of the table has each value.
"""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Flags, Ints
from hcm_pymc.design.equation import INTERCEPT, Equation, Index
from hcm_pymc.design.exponents import check_same
from hcm_pymc.design.formula_checks import check_finite, check_offsets_differ
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.formulas.pooled import ALTERNATIVE
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.functions import Functions, with_inputs
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.readers.alternatives import find_alternatives, find_nests
from hcm_pymc.design.readers.attributes import Attributes, Values
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.index import read_index
from hcm_pymc.design.readers.latent_attributes import LatentAttributes
from hcm_pymc.design.readers.random_coefficients import find_cost
from hcm_pymc.design.readers.redundant_terms import mark_redundant
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.table import Column, Table
from hcm_pymc.design.tables.values import check_complete, flags
from hcm_pymc.errors import DataError, IdentificationError, show
from hcm_pymc.spec.choice import Choice


class ChoiceReader(Reader):
    """Reads the predictors of a choice or a ranking, whatever the layout of its table.

    The argument `named_in` is the column in which the alternatives are found, if they are not
    declared.

    Attributes
    ----------
    alternatives : Alternatives
        Their names and codes.
    generic, scale : Formula
        The formulas of the generic terms and of the log of the scale.
    specific : dict
        Position of an alternative -> the formula of its own terms.
    """

    spec: Choice
    verb = "chosen"  # what a message says of an alternative that is in the answer

    def __init__(
        self,
        spec: Choice,
        latents: Collection[str],
        table: Table,
        named_in: Column,
        functions: Functions,
    ) -> None:
        super().__init__(spec, latents)
        self.alternatives = find_alternatives(spec, named_in)
        self.levels, self.codes = self.alternatives.names, self.alternatives.codes
        self._latent_attributes = LatentAttributes(spec, self.alternatives, latents, table)
        latents = [*latents, *self._latent_attributes.by_name]
        use = f"the generic terms of {show(spec.label)}"
        self.generic = Formula(spec.generic, use, latents, functions)
        self.specific = {
            j: Formula(text, f"the utility of {show(self.levels[j])}", latents, functions)
            for j, text in self.alternatives.by_position(spec.specific or {}, "specific").items()
        }
        self.scale = Formula(spec.scale, f"scale= of {show(spec.label)}", self.latents, functions)
        self.scale.refuse_effects()
        self.formulas = [self.generic, *self.specific.values(), self.scale]
        self._nests = find_nests(spec, self.alternatives)
        self._attributes_of: dict[Formula, Attributes] = {}

    def read(self, table: Table, units: Grouping, persons: Ints, answered: bool) -> Equation:
        """Read the outcome, with its scale, its nests and the position of its cost term."""
        equation = super().read(table, units, persons, answered)
        scale = read_index(table, units, self.scale, self.latents, constant=False)
        cost = find_cost(self.spec, equation.index)
        own = scale if scale.terms or scale.offsets else None
        return replace(equation, scale=own, nests=self._nests, cost=cost)

    @abstractmethod
    def rows(self, table: Table, tasks: Grouping) -> Ints:
        """Give the (tasks, alternatives) rows of the table, with -1 for what is not available."""

    @abstractmethod
    def source(self, table: Table, name: str, alternative: int, formula: Formula) -> str | None:
        """Name the column that has a variable for an alternative, or give None if it has none."""

    def predictors(self, table: Table, units: Grouping) -> tuple[Index, Flags]:
        """Stack the constants, the generic terms, and each alternative's own terms."""
        rows = self.rows(table, units)
        if (is_empty := rows.max(axis=1) < 0).any():
            count, where = table.rows(is_empty[units.of_row])
            raise DataError(
                f"{self.title} has no available alternative in {count} {where}. "
                "Correct the availability or drop these rows."
            )
        width = len(self.levels)
        terms, blocks = [], []
        if self.spec.constants:
            terms += [Term(INTERCEPT, is_constant=True, alternative=x) for x in self.levels[1:]]
            # Column c is the constant of alternative c + 1.
            task, c = np.nonzero(rows[:, 1:] >= 0)
            ones = (np.ones(len(task)), (task * width + c + 1, c))
            blocks.append(sparse.coo_array(ones, shape=(rows.size, width - 1)))
        inputs: list[Inputs] = []
        for j, formula in [(None, self.generic), *self.specific.items()]:
            among = list(range(width)) if j is None else [j]
            block, read = self._evaluate(table, formula, rows, among)
            blocks.append(block)
            inputs += [replace(x, first_term=len(terms)) for x in read]
            own = [self._latent_attributes.resolve(x, among) for x in _terms(formula, read)]
            terms += own if j is None else [replace(x, alternative=self.levels[j]) for x in own]
        attributes = self._attributes_of[self.generic]
        marked = mark_redundant(terms, attributes, self._latent_attributes.by_name, self.levels)
        matrix = sparse.hstack(blocks, format="coo").tocsr()
        index = Index(marked, matrix, width, frozenset(attributes.absent))
        return with_inputs(index, inputs), rows >= 0

    def attribute(
        self, table: Table, units: Grouping, formula: Formula, among: list[int] | None = None
    ) -> Index:
        """Evaluate a formula that is not in the utilities, with a row a task and alternative.

        It is 0 for an alternative that is unavailable, or is not `among` those given by position.
        """
        rows = self.rows(table, units)
        matrix, inputs = self._evaluate(
            table, formula, rows, among or list(range(len(self.levels)))
        )
        return with_inputs(Index(_terms(formula, inputs), matrix.tocsr(), len(self.levels)), inputs)

    def _evaluate(
        self, table: Table, formula: Formula, rows: Ints, among: list[int]
    ) -> tuple[sparse.coo_array, tuple[Inputs, ...]]:
        """Evaluate a formula for the alternatives `among`, as (tasks * alternatives, terms).

        They are evaluated together, so that a factor or a transform has one coding for them all.
        The formula's inputs come back too, unless it reads nothing or no alternative is available.
        """
        # The formula is evaluated on the available tasks of one alternative after another.
        # `table_rows` has their rows in the table, and `matrix_rows` those in the result.
        tasks = {j: np.flatnonzero(rows[:, j] >= 0) for j in among}
        table_rows = {j: rows[own, j] for j, own in tasks.items()}
        matrix_rows = np.concatenate([own * rows.shape[1] + j for j, own in tasks.items()])
        if not len(matrix_rows):
            if formula.is_new:
                raise IdentificationError(
                    f"{show(self.levels[among[0]])} is available in no task, so nothing tells "
                    f"{formula.use}. Correct the availability, or leave the alternative out."
                )
            return sparse.coo_array((rows.size, len(formula.terms))), ()
        variables = {x: self._values(table, formula, x, table_rows) for x in formula.variables}
        attributes = self._attributes_of.setdefault(formula, Attributes(formula, self.levels))
        if is_new := formula.is_new:
            attributes.learn(variables, tasks)
            if formula is self.generic:
                formula.by_group.split_constants(self.levels, attributes.of_task)
        sizes = {j: len(own) for j, own in tasks.items()}
        read = {x: attributes.stacked(table, x, values, sizes) for x, values in variables.items()}
        ends = np.cumsum([0, *sizes.values()])
        columns = {name: stacked.values for name, stacked in read.items()}
        if formula.by_group.needs_alternative:
            positions = pd.Categorical(matrix_rows % len(self.levels), range(len(self.levels)))
            columns[ALTERNATIVE] = pd.Series(positions)
        inputs = Inputs(
            formula.covering(columns),
            columns,
            matrix_rows,
            alternatives={self.levels[j]: slice(*ends[k : k + 2]) for k, j in enumerate(sizes)},
            sources={
                (name, self.levels[j]): str(self.source(table, name, j, formula))
                for name, values in variables.items()
                for j in values
            },
            lacks={name: stacked.is_absent for name, stacked in read.items()},
        )
        matrix = inputs.matrix()
        check_finite(inputs, matrix, table, np.concatenate(list(table_rows.values())))
        if formula is self.generic:
            check_same(inputs, matrix, len(self.levels))
        if is_new and formula is self.generic:
            check_offsets_differ(inputs, len(self.levels))
        matrix.eliminate_zeros()
        kept = (inputs,) if inputs.is_needed else ()
        return inputs.placed(matrix, (rows.size, matrix.shape[1])), kept

    def _values(
        self, table: Table, formula: Formula, name: str, table_rows: dict[int, Ints]
    ) -> Values:
        """Get a variable's values at the `table_rows` of each alternative that has a column."""
        sources = {j: self.source(table, name, j, formula) for j in table_rows}
        named = dict.fromkeys(x for x in sources.values() if x is not None)
        columns = {x: table.column(x, formula.use) for x in named}
        return {j: columns[x].iloc[table_rows[j]] for j, x in sources.items() if x is not None}

    def read_availability(self, table: Table, name: str) -> Flags:
        """Read a 0/1 column of availability, as a flag for each row of the table."""
        column = table.column(name, "available=")
        values = flags(table, column, "an availability")
        check_complete(table, column, np.isnan(values), "available=")
        return np.asarray(values == 1)

    def refuse_unavailable(self, table: Table, rows: Flags | Ints, j: int, column: object) -> None:
        """Raise the error for `rows` whose answer has alternative `j`, though `column` is 0."""
        count, where = table.rows(rows)
        raise DataError(
            f"{show(self.levels[j])} is {self.verb} in {count} where {show(column)} is 0 "
            f"{where}. Correct the availability column or drop these rows."
        )


def _terms(formula: Formula, inputs: tuple[Inputs, ...]) -> tuple[Term, ...]:
    """Give the terms of a formula, with those for any new levels of groups in its inputs."""
    return tuple((inputs[0].formula if inputs else formula).terms)
