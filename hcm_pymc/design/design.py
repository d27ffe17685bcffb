"""Read all the equations of a model from its data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design.recursive_outcomes import Chain, find_causes
from hcm_pymc.design.readers.classes import ClassReader, Sites
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.readers.long import LongReader
from hcm_pymc.design.readers.ranking import LongRankingReader, WideRankingReader
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.single import SingleReader, read_index
from hcm_pymc.design.tables.survey import Source, Survey, read_survey
from hcm_pymc.design.tables.table import Table, is_several
from hcm_pymc.design.tables.values import check_complete, numbers
from hcm_pymc.design.readers.wide import WideReader
from hcm_pymc.errors import DataError, SpecificationError, listing, show, unavailable
from hcm_pymc.reach import reachable
from hcm_pymc.spec.choice import Choice, Ranking
from hcm_pymc.spec.model import ModelSpec


@dataclass(frozen=True)
class Design:
    """A model's data: the causes of each latent, a person a row, and each outcome's equation.

    Among a latent's causes, a term of other latents has a column of zeros. `tasks` has those of
    each table that outcomes are read from. `chain` is there if some outcomes cause others, and
    `space`, a `Space`, in a spatial model.
    """

    persons: Grouping
    tasks: dict[Any, Grouping]
    latents: dict[str, Index]
    equations: dict[str, Equation]
    weights: Array
    sites: Sites | None = None
    chain: Chain | None = None
    space: Any = None


class Designer:
    """Reads the data that a model is defined on, and then other data in the same way."""

    def __init__(self, spec: ModelSpec, data: Any) -> None:
        self._spec = spec
        self._survey = survey = read_survey(data, spec.options.person)
        self._keys = {outcome.label: survey.key_of(outcome) for outcome in spec.outcomes}
        self._tasks = _task_columns(spec, self._keys)
        self._causes = {
            name: Formula(formula, f"the causes of {show(name)}", spec.latents)
            for name, formula in spec.latents.items()
        }
        people = self.people()
        tables = {name: survey.tables[key] for name, key in self._keys.items()}
        self.readers = {
            outcome.label: _reader(outcome, spec, tables.get(outcome.label, people.table))
            for outcome in (*spec.indicators, *spec.outcomes)
        }
        self.classes = ClassReader(spec, self.readers) if spec.classes else None
        self._check_names(people.table)
        self.causes, self._usual = find_causes(self.readers), dict[str, float]()
        self.design = self._read(survey, people, list(self.readers), list(self.readers))
        for name in (x for own in self.causes.values() for x in own):
            equation = self.design.equations[name]
            self._usual[name] = float(equation.answers[equation.answered[0]])

    @property
    def data(self) -> Any:
        """The model's table or tables. They are not to be changed."""
        frames = {key: table.frame for key, table in self._survey.tables.items()}
        return frames.get(None, frames)

    def with_causes(self, outcomes: Sequence[str]) -> list[str]:
        """Add to some outcomes all those that cause them."""
        return reachable(outcomes, self.causes)

    def for_prediction(
        self, data: Any, outcomes: Sequence[str], given: Collection[str] = ()
    ) -> Design:
        """Read what explains some outcomes from new data, with only the `given` ones' answers."""
        names = [x for x in self.readers if x in outcomes]
        return self._read(*self._survey_for(data, outcomes), names, given)

    def source(self, data: Any, outcome: str) -> Source:
        """Give the table and the observations that an outcome has in some data."""
        survey, people = self._survey_for(data, [outcome])
        if outcome not in self._keys:
            return people
        key = self._keys[outcome]
        return survey.tasks(None if None in survey.tables else key, self._tasks.get(key))

    def people_of(self, data: Any, outcomes: Sequence[str]) -> Source:
        """Give the persons as `for_prediction` reads them."""
        return self._survey_for(data, outcomes)[1]

    def _survey_for(self, data: Any, outcomes: Sequence[str]) -> tuple[Survey, Source]:
        person = self._spec.options.person
        keys = {x: self._keys[x] for x in outcomes if x in self._keys}
        if not is_several(data):
            person = person if person and person in Table(data) else None
        for outcome, key in keys.items():
            if is_several(data) and key not in data:
                raise DataError(
                    f"data has the tables {listing(data)}, but {show(outcome)} was read from "
                    f"{'one DataFrame' if key is None else show(key)}. Pass it in the same way."
                )
        survey, task = read_survey(data, person), self._tasks.get(next(iter(keys.values()), None))
        return survey, survey.people(task)

    def whole(self, data: Any, answered: bool) -> Design:
        """Read all the equations from new data, with or without their answers."""
        survey, names = read_survey(data, self._spec.options.person), list(self.readers)
        return self._read(survey, self.people(survey), names, names if answered else ())

    def people(self, survey: Survey | None = None) -> Source:
        """Give the persons' table and rows, by default of the model's own data."""
        return (survey or self._survey).people(self._tasks.get(None))

    def with_answers(self, answers: Mapping[str, Array]) -> Any:
        """Copy the model's table or tables, with other answers in the response columns."""
        tables = self._survey.tables
        frames = {key: table.frame.copy() for key, table in tables.items()}
        for name, reader in self.readers.items():
            units = self.design.equations[name].units
            holders = (
                {self._keys[name]: units}
                if name in self._keys
                else self._survey.holders(reader.spec.column, units)
            )
            for key, rows in holders.items():
                columns = reader.written(tables[key], rows, answers[name])
                for response, column in zip(reader.spec.columns, columns, strict=True):
                    frames[key].isetitem(tables[key].place(response, name), column.array)
        return frames.get(None, frames)

    def _read(
        self, survey: Survey, people: Source, names: list[str], answered: Collection[str]
    ) -> Design:
        is_one = None in survey.tables
        keys = [self._keys[name] for name in names if name in self._keys]
        tasks = {
            key: survey.tasks(None if is_one else key, self._tasks.get(key))
            for key in dict.fromkeys(keys or [None] * is_one)
        }
        sources = {x: tasks[self._keys[x]] if x in self._keys else people for x in names}
        chain, read = Chain(self.readers, self.causes, sources, self._usual), dict[str, Equation]()
        for name in chain.causes:
            read[name] = chain.read(name, {k: x.answers for k, x in read.items()}, name in answered)
        equations = {name: replace(read[name], table=self._keys.get(name)) for name in names}
        is_whole = len(answered) == len(self.readers)
        sites = self.classes.read(people, tasks, equations) if self.classes else None
        every = [*equations.values(), *(sites.criteria if sites else ())]
        entering = [latent for equation in every for latent in equation.index.latents]
        needed = reachable(entering, {name: x.latents for name, x in self._causes.items()})
        latents = {
            name: _read_causes(people, formula)
            for name, formula in self._causes.items()
            if is_whole or name in needed or self._spec.is_joint
        }
        weights = self.weights(people) if is_whole else np.ones(len(people.units))
        units = {key: x.units for key, x in tasks.items()}
        return Design(
            people.units,
            units,
            latents,
            equations,
            weights,
            sites,
            chain if any(chain.causes.values()) else None,
        )

    def weights(self, people: Source) -> Array:
        """Read the sample weight of each of some units."""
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
        return people.units.once(table, name, values)

    def _check_names(self, table: Table) -> None:
        for name, formula in self._causes.items():
            if name in table:
                raise SpecificationError(
                    f"The latent {show(name)} has the name of a column, so a formula could mean "
                    "either. Rename one of them."
                )
            if name in formula.latents:
                raise SpecificationError(f"{show(name)} is among its own causes. Take it out.")
        responses = {name for reader in self.readers.values() for name in reader.spec.columns}
        formulas = [formula for reader in self.readers.values() for formula in reader.formulas]
        formulas += self.classes.formulas if self.classes else []
        self.formulas = [*self._causes.values(), *formulas]
        for formula in (*self._causes.values(), *formulas * (not self._spec.is_joint)):
            if used := [name for name in formula.variables if name in responses]:
                raise unavailable(
                    f"An outcome as a predictor ({listing(used)} in {formula.use})",
                    "Leave it out of the formula. In hcm.GHDM, an outcome can cause another.",
                )


def _reader(outcome: Any, spec: ModelSpec, table: Table) -> Reader:
    if not isinstance(outcome, Choice):
        return SingleReader(outcome, spec.latents, table)
    is_ranking = isinstance(outcome, Ranking)
    wide, long = (WideRankingReader, LongRankingReader) if is_ranking else (WideReader, LongReader)
    return (wide if outcome.task is None else long)(outcome, spec.latents, table)


def _read_causes(people: Source, formula: Formula) -> Index:
    index = read_index(people.table, people.units, formula, (), constant=False)
    for term in (term for term in index.terms if term.latents and term.variables):
        raise SpecificationError(
            f"{show(term.name)} in {formula.use} multiplies a latent by a column, which only the "
            "formula of an outcome may do. Put the two in as separate terms."
        )
    observed = sparse.diags_array(np.array([not term.latents for term in index.terms], float))
    return Index(index.terms, sparse.csr_array(index.matrix @ observed)) if index.latents else index


def _task_columns(spec: ModelSpec, keys: Mapping[str, Any]) -> dict[Any, str | None]:
    """Give the column of tasks of each table that has a choice."""
    columns: dict[Any, str | None] = {}
    for choice in (outcome for outcome in spec.outcomes if isinstance(outcome, Choice)):
        if (first := columns.setdefault(keys[choice.label], choice.task)) != choice.task:
            raise SpecificationError(
                "The choices read one table with different task= "
                f"({listing([first, choice.task])}). Make them all wide, or all long with the same "
                "task column, or give each its own table in a dict."
            )
    return columns
