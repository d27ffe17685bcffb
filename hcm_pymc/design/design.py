"""Read all the equations of a model from its data.

A `Design` is all that a likelihood needs of the data, as arrays. The `Designer` makes it from a
`ModelSpec` and the analyst's tables, with one reader for each outcome. `ModelCore` keeps the
`Designer`, so that predictions can read new tables with the levels and codings of the fitted one.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design import functions
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formula_checks import check_all_used
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.readers.classes import ClassReader, ClassUnits
from hcm_pymc.design.readers.cut_points import check_cut_points
from hcm_pymc.design.readers.dispatch import reader_for, task_columns
from hcm_pymc.design.readers.index import read_index
from hcm_pymc.design.readers.sample import check_answers, check_response
from hcm_pymc.design.recursive_outcomes import RecursiveSystem, find_causes
from hcm_pymc.design.space.neighbourhood import Space
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.survey import Source, Survey, read_survey
from hcm_pymc.design.tables.table import Data, Table, is_several, with_reading
from hcm_pymc.design.tables.values import check_complete, numbers
from hcm_pymc.design.unanswered import needs_tasks, without_tasks
from hcm_pymc.errors import DataError, SpecificationError, listing, show, unavailable
from hcm_pymc.reach import reachable
from hcm_pymc.spec.model import ModelSpec


@dataclass(frozen=True)
class Design:
    """The data of a model, as arrays.

    Attributes
    ----------
    persons : Grouping
        The persons, with their ids.
    tasks : dict
        The tasks of each table that outcomes are read from, by the table's key (None if there is
        just one).
    latents : dict
        The design matrix of the causes of each latent, a row a person. A cause that is another
        latent, or a product of latents, has a column of zeros.
    equations : dict
        The data of each outcome, by its name.
    weights : (persons,) float
        The sample weights.
    class_units : ClassUnits or None
        The data of the latent classes, if the model has any.
    chain : RecursiveSystem or None
        The means to read an outcome again, if some outcomes are predictors of others.
    space : Space or None
        The spatial weights and the pairs, in a spatial model.
    """

    persons: Grouping
    tasks: dict[str | None, Grouping]
    latents: dict[str, Index]
    equations: dict[str, Equation]
    weights: Array
    class_units: ClassUnits | None = None
    chain: RecursiveSystem | None = None
    space: Space | None = None


class Designer:
    """Reads the data that a model is defined on, and then other data in the same way.

    Attributes
    ----------
    design : Design
        The model's own data.
    readers : dict
        The reader of each outcome, by its name, the indicators first.
    classes : ClassReader or None
        The reader of the latent classes, if the model has any.
    is_literal : bool
        Whether it reads all data literally, as an older saved fit may need; see `tables.literal`.
    causes : dict
        Outcome -> the outcomes that are among its predictors. Causes come before their effects.
    formulas : list of Formula
        All the formulas of the model.
    functions : list of TermFunction
        The functions of ``terms=`` that they name.
    """

    def __init__(self, spec: ModelSpec, data: Data) -> None:
        self._spec = spec
        self._survey = survey = read_survey(data, spec.options.person)
        self.is_literal = any(table.is_literal for table in survey.tables.values())
        self._table_of = {outcome.label: survey.key_of(outcome) for outcome in spec.outcomes}
        self._task_column = task_columns(spec, self._table_of)
        named = functions.prepared(spec, list(survey.tables.values()))
        self._latent_formulas = {
            name: Formula(formula, f"the causes of {show(name)}", spec.latents, named)
            for name, formula in spec.latents.items()
        }
        people = self.people()
        tables = {name: survey.tables[key] for name, key in self._table_of.items()}
        self.readers = {
            outcome.label: reader_for(outcome, spec, tables.get(outcome.label, people.table))
            for outcome in (*spec.indicators, *spec.outcomes)
        }
        self.classes = ClassReader(spec, self.readers) if spec.classes else None
        self.formulas = [
            *self._latent_formulas.values(),
            *(formula for reader in self.readers.values() for formula in reader.formulas),
            *(self.classes.formulas if self.classes else ()),
        ]
        self.functions = functions.used_in(self.formulas, spec)
        self._check_latent_names(people.table)
        self._check_no_outcome_predicts(
            self._latent_formulas.values() if spec.is_joint else self.formulas
        )
        self.causes, self._placeholders = find_causes(self.readers), dict[str, float]()
        for name, reader in () if self.is_literal else self.readers.items():
            check_response(reader, tables.get(name, people.table))
        self.design = self.read_design(survey, people, list(self.readers), list(self.readers))
        # This comes after the data are read, which finds a misspelt parameter as an unknown name.
        check_all_used(spec.options.starts, self.formulas)
        used = {x for formula in self.formulas for x in formula.variables}
        used |= {x for reader in self.readers.values() for x in reader.spec.columns}
        for name, reader in self.readers.items():
            check_answers(reader, tables.get(name, people.table), self.design.equations[name], used)
        check_cut_points(spec, self.design.equations)
        # Keep a valid answer of each cause, for new data in which it has none.
        for name in (x for own in self.causes.values() for x in own):
            equation = self.design.equations[name]
            self._placeholders[name] = float(equation.answers[equation.answered[0]])

    @property
    def data(self) -> Data:
        """The model's table or tables. They are not to be changed."""
        return _as_data({key: table.frame for key, table in self._survey.tables.items()})

    def with_causes(self, outcomes: Sequence[str]) -> list[str]:
        """Add to some outcomes all those that cause them."""
        return reachable(outcomes, self.causes)

    def for_prediction(
        self, data: Data, outcomes: Sequence[str], given: Collection[str] = ()
    ) -> Design:
        """Read the predictors of some outcomes from new data, and the answers of those `given`.

        The data need no column that only the other outcomes use.
        """
        names = [x for x in self.readers if x in outcomes]
        return self.read_design(*self._survey_for(data, outcomes), names, given)

    def source(self, data: Data, outcome: str) -> Source:
        """Give the table and the observations that an outcome has in some data."""
        survey, people = self._survey_for(data, [outcome])
        if outcome not in self._table_of:
            return people
        key = self._table_of[outcome]
        return survey.tasks(None if None in survey.tables else key, self._task_column.get(key))

    def people_of(self, data: Data, outcomes: Sequence[str]) -> Source:
        """Give the persons of new data, as `for_prediction` reads them for some outcomes."""
        return self._survey_for(data, outcomes)[1]

    def _survey_for(self, data: Data, outcomes: Sequence[str]) -> tuple[Survey, Source]:
        """Read new data and their persons. A single table may lack the column of person ids."""
        person, data = self._spec.options.person, self._read_alike(data)
        keys = {x: self._table_of[x] for x in outcomes if x in self._table_of}
        if not is_several(data):
            person = person if person and person in Table(data) else None
        for outcome, key in keys.items():
            if is_several(data) and key not in data:
                raise _misplaced(outcome, key, data)
        survey, first_key = read_survey(data, person), next(iter(keys.values()), None)
        task = (
            self._task_column_in(survey, first_key) if person else self._task_column.get(first_key)
        )
        return survey, survey.people(task)

    def _read_alike(self, data: Data) -> Data:
        """Mark new data to be read literally, if the model's own are."""
        return with_reading(data, literal=True) if self.is_literal else data

    def read_all(self, data: Data, answered: bool) -> Design:
        """Read all the equations from new data, with or without their answers.

        If `answered`, an outcome may have no answer at all, or no response column. The data then
        need not have its predictors or its table either. The weights are all 1.
        """
        survey = read_survey(self._read_alike(data), self._spec.options.person)
        names = list(self.readers)
        return self.read_design(survey, self.people(survey), names, names if answered else ())

    def people(self, survey: Survey | None = None) -> Source:
        """Give the persons' table and rows, by default of the model's own data."""
        survey = survey or self._survey
        return survey.people(self._task_column_in(survey, None))

    def _task_column_in(self, survey: Survey, key: str | None) -> str | None:
        """Give the column of tasks of a table, or None if it is wide or lists persons alone."""
        task, person = self._task_column.get(key), self._spec.options.person
        table = survey.tables.get(None if None in survey.tables else key)
        if task is None or person is None or table is None or task in table:
            return task
        # A table that names alternatives or has answers is a long one, which needs its tasks.
        outcomes = [x for x in self._spec.outcomes if self._table_of[x.label] == key]
        return task if any(x in table for own in outcomes for x in own.layout_columns) else None

    def _tasks(self, survey: Survey, people: Source, key: str | None) -> Source:
        """Group a table into tasks. If the data lack that table, each person counts as one task."""
        if None in survey.tables or key in survey.tables:
            own_key = None if None in survey.tables else key
            return survey.tasks(own_key, self._task_column_in(survey, key))
        for name in (name for name, own in self._table_of.items() if own == key):
            if self.readers[name].spec.column in people.table:
                raise _misplaced(name, key, survey.tables)
        return people

    def with_answers(self, answers: Mapping[str, Array]) -> Data:
        """Copy the model's table or tables, with other answers in the response columns.

        `answers` has those of every outcome, in the form of `Equation.answers`.
        """
        tables = self._survey.tables
        frames = {key: table.frame.copy() for key, table in tables.items()}
        for name, reader in self.readers.items():
            units = self.design.equations[name].units
            rows_by_table = (
                {self._table_of[name]: units}
                if name in self._table_of
                else self._survey.tables_with(reader.spec.column, units)
            )
            for key, rows in rows_by_table.items():
                columns = reader.response_columns(tables[key], rows, answers[name])
                for response, column in zip(reader.spec.columns, columns, strict=True):
                    frames[key].isetitem(tables[key].place(response, name), column.array)
        return with_reading(_as_data(frames), literal=False)  # a new model may be made of them

    def read_design(
        self, survey: Survey, people: Source, names: list[str], answered: Collection[str]
    ) -> Design:
        """Read the outcomes in `names` from a survey, with the answers of those in `answered`.

        Unless all the model's outcomes are answered, a model other than a GHDM reads only the
        latents that these outcomes need. The weights are 1 in any data but the model's own. A
        subclass may add to the design.
        """
        is_one_table = None in survey.tables
        keys = [self._table_of[name] for name in names if name in self._table_of]
        tasks = {
            key: self._tasks(survey, people, key)
            for key in dict.fromkeys(keys or ([None] if is_one_table else []))
        }
        sources = {x: tasks[self._table_of[x]] if x in self._table_of else people for x in names}
        chain = RecursiveSystem(self.readers, self.causes, sources, self._placeholders)
        read: dict[str, Equation] = {}
        is_all_answered = len(answered) == len(self.readers)
        for name in chain.causes:  # causes first, since their answers are predictors
            is_blank = is_all_answered and not self.readers[name].has_answers(sources[name].table)
            causes = {cause: x.answers for cause, x in read.items()}
            try:
                read[name] = chain.read(name, causes, name in answered and not is_blank)
            except DataError:
                if not is_blank or needs_tasks(self._spec):
                    raise
                read[name] = without_tasks(self.design.equations[name], sources[name])
        equations = {name: replace(read[name], table=self._table_of.get(name)) for name in names}
        class_units = self.classes.read(people, tasks, equations) if self.classes else None
        with_criteria = [*equations.values(), *(class_units.criteria if class_units else ())]
        entering = [latent for equation in with_criteria for latent in equation.latents]
        needed = reachable(entering, {name: x.latents for name, x in self._latent_formulas.items()})
        latents = {
            name: _read_causes(people, formula)
            for name, formula in self._latent_formulas.items()
            if is_all_answered or name in needed or self._spec.is_joint
        }
        weights = self.weights(people) if survey is self._survey else np.ones(len(people.units))
        functions.check_values(
            [
                *((x.index, x.units) for x in with_criteria),
                *((x.scale, x.units) for x in with_criteria if x.scale),
                *((x, people.units) for x in latents.values()),
            ]
        )
        units = {key: x.units for key, x in tasks.items()}
        return Design(
            people.units,
            units,
            latents,
            equations,
            weights,
            class_units,
            chain if any(chain.causes.values()) else None,
        )

    def weights(self, people: Source) -> Array:
        """Read the sample weight of each person, or of each task if `people` has tasks."""
        name, table = self._spec.options.weights, people.table
        if name is None:
            return np.ones(len(people.units))
        column = table.column(name, "weights=")
        values = numbers(table, column)
        check_complete(table, column, ~np.isfinite(values), "weights=")
        if (values < 0).any() or not values.any():
            count, where = table.rows(values < 0 if values.any() else values == 0)
            raise DataError(
                f"The weights in column {show(name)} are negative, or all zero, in {count} "
                f"{where}. Correct them or drop these rows."
            )
        return people.units.one_value_each(table, name, values)

    def _check_latent_names(self, table: Table) -> None:
        """Refuse a latent that has the name of a column, or is among its own causes."""
        for name, formula in self._latent_formulas.items():
            if name in table:
                raise SpecificationError(
                    f"The latent {show(name)} has the name of a column, so a formula could mean "
                    "either. Rename one of them."
                )
            if name in formula.latents:
                raise SpecificationError(f"{show(name)} is among its own causes. Take it out.")

    def _check_no_outcome_predicts(self, formulas: Iterable[Formula]) -> None:
        """Refuse a response column in formulas that may not have one."""
        responses = {name for reader in self.readers.values() for name in reader.spec.columns}
        for formula in formulas:
            if used := [name for name in formula.variables if name in responses]:
                raise unavailable(
                    f"An outcome as a predictor ({listing(used)} in {formula.use})",
                    "Leave it out of the formula. In hcm.GHDM, an outcome can cause another.",
                )


def _misplaced(outcome: str, key: str | None, given: Iterable[object]) -> DataError:
    """Make the error for new data whose tables, `given`, lack the one of an outcome."""
    return DataError(
        f"data has the tables {listing(given)}, but {show(outcome)} was read from "
        f"{'one DataFrame' if key is None else show(key)}. Pass it in the same way."
    )


def _as_data(frames: Mapping[str | None, pd.DataFrame]) -> Data:
    """Give tables in the form that the analyst passed them: a DataFrame, or a dict of them."""
    if None in frames:
        return frames[None]
    return {key: frame for key, frame in frames.items() if key is not None}


def _read_causes(people: Source, formula: Formula) -> Index:
    """Read the design matrix of a latent's causes, with zeros in the terms of other latents."""
    index = read_index(people.table, people.units, formula, (), constant=False)
    for term in (term for term in index.terms if term.has_latents):
        is_product = not (term.exponent or term.is_offset or term.parameters)
        if not is_product or not (term.variables or formula.is_of_latents_alone(term)):
            raise SpecificationError(
                f"{show(term.text)} in {formula.use} is a function of a latent, which only the "
                "formula of an outcome may have. Here a latent, or a product of latents, must be "
                "a term of its own. To give it a known coefficient, use fixed=."
            )
    for term in (term for term in index.terms if term.latents and term.variables):
        raise SpecificationError(
            f"{show(term.name)} in {formula.use} multiplies a latent by a column, which only the "
            "formula of an outcome may do. Put the two in as separate terms."
        )
    observed = sparse.diags_array(np.array([not term.latents for term in index.terms], float))
    matrix = sparse.csr_array(index.matrix @ observed) if index.latents else index.matrix
    return replace(index, matrix=matrix)
