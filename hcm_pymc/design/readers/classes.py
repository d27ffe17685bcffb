"""Read what latent classes need from the data. A site is a person or task with one class."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.equation import INTERCEPT, Equation, Index
from hcm_pymc.design.formulas.formula import Formula, Term
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.readers.priorities import PriorityReader
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.single import read_index
from hcm_pymc.design.tables.survey import Source
from hcm_pymc.design.readers.random_coefficients import find_tastes
from hcm_pymc.errors import DataError, SpecificationError, counted, listing, show, suggest
from hcm_pymc.spec.classes import Criterion, list_classes
from hcm_pymc.spec.membership import ChoiceSets
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.outcomes import Binary
from hcm_pymc.spec.protocols import Inertia, Protocol, Utility


@dataclass(frozen=True)
class Sites:
    """The data of the classes.

    Attributes
    ----------
    person : (sites,) int
    criteria : list
        The equations of membership, with an observation a site and no answers.
    of : dict
        For each outcome that may depend on the class, the site of each observation.
    priorities : dict
        For each choice or ranking, those of each class; see `design.priorities`.
    possible : (classes, sites) bool
        Whether the class has something to choose in each task of the site.
    """

    ids: "pd.Index[Any]"
    noun: str
    person: Ints
    criteria: list[Equation]
    of: dict[str, Ints]
    priorities: dict[str, list[Array]]
    possible: Flags

    def apart(self, equation: Equation) -> "Sites | None":
        """Make each observation of one outcome its own person and site."""
        if (site := self.of.get(equation.name)) is None:
            return None
        each = np.arange(len(site))
        criteria = [replace(x.taken(site), person=each) for x in self.criteria]
        own = {equation.name: each}, self.priorities, self.possible[:, site]
        return Sites(equation.units.ids, equation.units.noun, each, criteria, *own)


class ClassReader:
    """Lists the classes, and reads their criteria and protocols."""

    def __init__(self, spec: ModelSpec, readers: Mapping[str, Reader]) -> None:
        assert spec.classes
        own, self._latents = spec.classes, tuple(spec.latents)
        self._choices = {k: x for k, x in readers.items() if isinstance(x, ChoiceReader)}
        self._per_task = own.per_task
        self._dependent = [x.label for x in spec.outcomes]
        indicators = (readers[x.label] for x in spec.indicators)
        self.class_indicators = [x.spec.label for x in indicators if not x.formulas[0].latents]
        self._of_sets = isinstance(own.membership, ChoiceSets)
        # Criteria of alternatives can use their attributes, if a site is one task.
        self._by_alternative = self._of_sets and (own.per_task or spec.options.person is None)
        if self._of_sets:
            own = replace(own, membership=self._by_name(own.membership))
        first = next(iter(self._choices.values()), None)
        self.classes = classes = list_classes(own, first.levels if first else ())
        self._check_protocols()
        self._formulas = [
            {
                text: Formula(text, f"the criterion {show(x.spec.label)}", self._latents)
                for text in x.formulas
            }
            for x in classes.criteria
        ]
        self.formulas = [formula for each in self._formulas for formula in each.values()]
        for reader in self._choices.values() if self._by_alternative else ():
            reader.formulas += self.formulas
        self.priorities = {
            name: [
                PriorityReader(classes.protocol(c, name), reader, x)
                for c, x in enumerate(classes.names)
            ]
            for name, reader in self._choices.items()
        }

    def _by_name(self, sets: Any) -> ChoiceSets:
        """Key the criteria by the names of the alternatives, in their order."""
        if not self._choices:
            raise SpecificationError("ChoiceSets needs a Choice or a Ranking among the outcomes.")
        alternatives, given = next(iter(self._choices.values())).alternatives, sets.criteria
        given = given if isinstance(given, Mapping) else dict.fromkeys(alternatives.names, given)
        found = alternatives.by_position(given, "ChoiceSets")
        return replace(sets, criteria={alternatives.names[j]: x for j, x in found.items()})

    def _check_protocols(self) -> None:
        for name, rule in zip(self.classes.names, self.classes.rules, strict=True):
            for outcome, protocol in (
                {None: rule}.items() if isinstance(rule, Protocol) else rule.items()
            ):
                if outcome is not None and outcome not in self._dependent:
                    raise SpecificationError(
                        f"The class {show(name)} names {show(outcome)}, which is no outcome. "
                        f"{suggest(outcome, self._dependent)}"
                    )
                is_plain = isinstance(protocol, Utility) and protocol == Utility(
                    ignore=protocol.ignore
                )
                if not is_plain and not (outcome in self._choices if outcome else self._choices):
                    raise SpecificationError(
                        f"The class {show(name)} has {protocol}, which is for a Choice or a "
                        "Ranking. For other outcomes use Utility(), or Utility(ignore=[...])."
                    )
                responses = [x.spec.column for x in self._choices.values()]
                if isinstance(protocol, Inertia) and protocol.column in responses:
                    raise SpecificationError(
                        f"The class {show(name)} keeps to {show(protocol.column)}, which is a "
                        "response of the model. Name a column of earlier or usual choices."
                    )

    def read(
        self, people: Source, tasks: Mapping[Any, Source], equations: Mapping[str, Equation]
    ) -> Sites:
        """Read the sites, for some of the model's equations."""
        sources = dict(tasks) if self._per_task else {None: people}
        ends = np.cumsum([0, *(len(x.units) for x in sources.values())])
        first = dict(zip(sources, ends, strict=False))
        person = np.concatenate([x.person[x.units.first_row] for x in sources.values()])
        of = {
            name: first[x.table] + np.arange(len(x.person)) if self._per_task else x.person
            for name, x in equations.items()
            if name in (*self._dependent, *self.class_indicators)
        }
        priorities = {
            name: [x.read(tasks[equations[name].table]) for x in readers]
            for name, readers in self.priorities.items()
            if name in equations
        }
        possible = np.ones((len(self.classes.names), len(person)), dtype=bool)
        for name, each in priorities.items():
            for c, priority in enumerate(each):
                possible[c, of[name][~(priority * equations[name].available).any(axis=1)]] = False
        units = _joined({key: x.units for key, x in sources.items()})
        if (stranded := ~possible.any(axis=0)).any():
            raise DataError(
                f"No class has anything to choose for {counted(int(stranded.sum()), units.noun)}: "
                f"{listing(units.ids[stranded].tolist(), 5)}. Add one that can take any available "
                "alternative, such as Utility() or Uniform(), or drop those rows."
            )
        criteria = []
        for criterion, formulas in zip(self.classes.criteria, self._formulas, strict=True):
            parts = [
                self._index(criterion, formulas, x, key, equations) for key, x in sources.items()
            ]
            index = replace(parts[0], matrix=sparse.vstack([x.matrix for x in parts], "csr"))
            criteria.append(_equation(criterion, index, units, person))
        return Sites(units.ids, units.noun, person, criteria, of, priorities, possible)

    def _index(
        self,
        criterion: Criterion,
        formulas: Mapping[Any, Formula],
        source: Source,
        key: Any,
        equations: Mapping[str, Equation],
    ) -> Index:
        table, units, width = source.table, source.units, len(criterion.formulas)
        readers = [
            x for k, x in self._choices.items() if k in equations and equations[k].table == key
        ]
        if self._by_alternative and readers:
            (formula,), reader = formulas.values(), readers[0]
            (j,) = reader.alternatives.by_position({criterion.dimension: None}, "ChoiceSets")
            matrix = np.insert(reader.attribute(table, units, formula, [j])[:, j], 0, 1.0, axis=1)
            return Index(
                (Term(INTERCEPT, is_constant=True), *formula.terms), sparse.csr_array(matrix)
            )
        constant = isinstance(criterion.spec, Binary)
        read = {
            k: read_index(table, units, x, self._latents, constant) for k, x in formulas.items()
        }
        if width == 1:
            return read[criterion.formulas[0]]
        places = [sparse.csr_array(x[:, None]) for x in np.eye(width)]
        terms = [Term(f"{INTERCEPT}@{name}", is_constant=True) for name in criterion.levels[1:]]
        columns = [sparse.kron(np.ones((len(units), 1)), place) for place in places[1:]]
        for name, text, place in zip(criterion.levels, criterion.formulas, places, strict=True):
            terms += [replace(x, name=f"{x.name}@{name}") for x in read[text].terms]
            columns.append(sparse.kron(read[text].matrix, place))
        return Index(tuple(terms), sparse.csr_array(sparse.hstack(columns)), width)


def _joined(groupings: Mapping[Any, Grouping]) -> Grouping:
    """Put the tasks of several tables after each other."""
    if len(groupings) == 1:
        return next(iter(groupings.values()))
    ids = pd.MultiIndex.from_tuples([(key, x) for key, own in groupings.items() for x in own.ids])
    return Grouping("task", np.arange(len(ids)), np.arange(len(ids)), ids)


def _equation(criterion: Criterion, index: Index, units: Grouping, person: Ints) -> Equation:
    spec, levels = criterion.spec, criterion.levels
    answers, available = np.full(len(person), np.nan), np.ones((len(person), index.width), bool)
    tastes = find_tastes(spec, index, levels)
    return Equation(spec, units, person, index, answers, levels, levels, available, tastes)
