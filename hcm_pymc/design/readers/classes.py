"""Read the data of latent classes: the predictors of membership, and what each class can choose.

A class unit, or unit for short, is what one class is drawn for. It is a person under
``panel="same"``, and a task under ``panel="independent"``. A criterion is an unobserved outcome
that decides the class (see `hcm_pymc.spec.classes`), and is read as an equation with an observation
a unit and no answers. `hcm_pymc.core.latent_class` builds the likelihood from the result,
`ClassUnits`.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.equation import INTERCEPT, Equation, Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.functions import Functions, for_class, functions_of, with_inputs
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.readers.index import read_index
from hcm_pymc.design.readers.priorities import (
    LevelPriorityReader,
    LexicographicRule,
    PriorityReader,
)
from hcm_pymc.design.readers.random_coefficients import find_tastes
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.survey import Source
from hcm_pymc.errors import DataError, SpecificationError, counted, listing, show, suggest
from hcm_pymc.spec.classes import Criterion, list_classes
from hcm_pymc.spec.membership import ChoiceSets, LogitMembership
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.outcomes import SingleIndex
from hcm_pymc.spec.protocols import Inertia, Lexicographic, Protocol, Utility


@dataclass(frozen=True)
class ClassUnits:
    """The units of class membership (persons or tasks), with the data that the classes need.

    Attributes
    ----------
    ids : pandas.Index
        The analyst's id of each unit.
    noun : str
        "person" or "task", for messages.
    person : (units,) int
        The person of each unit.
    criteria : list of Equation
        The equations of membership, with an observation a unit and no answers.
    of : dict
        For each outcome that may depend on the class, the unit of each of its observations.
    priorities : dict
        For each choice or ranking, a (tasks, alternatives) array for each class, which says which
        alternatives it takes first; see `hcm_pymc.design.readers.priorities`. A binary or ordinal
        outcome has them by level, if some class answers it without its index.
    possible : (classes, units) bool
        Whether the class has something to choose in every task of the unit.
    rules : dict
        (outcome, number of a class) -> the attributes behind its priorities, if it is
        lexicographic. Only effects use them, and only on a design as it was read.
    """

    ids: pd.Index
    noun: str
    person: Ints
    criteria: list[Equation]
    of: dict[str, Ints]
    priorities: dict[str, list[Array]]
    possible: Flags
    rules: dict[tuple[str, int], LexicographicRule] = field(default_factory=dict)


class ClassReader:
    """Lists the classes of a model, and reads their criteria and protocols from any data.

    Attributes
    ----------
    classes : Classes
        The classes and their criteria.
    class_indicators : list of str
        The indicators that name no latent, and so measure the class.
    formulas : list of Formula
        The formulas of all the criteria.
    priorities : dict
        For each outcome that has priorities, their reader for each class.
    """

    def __init__(self, spec: ModelSpec, readers: Mapping[str, Reader]) -> None:
        assert spec.classes
        class_spec, self._latents = spec.classes, tuple(spec.latents)
        self._per_task = class_spec.per_task
        self._dependent = [x.label for x in spec.outcomes]
        # Decision protocols and choice sets concern the tasks, and never an indicator.
        self._choices = {k: x for k in self._dependent if isinstance(x := readers[k], ChoiceReader)}
        self._levelled = {x.label: readers[x.label] for x in spec.outcomes if x.has_ordered_levels}
        indicators = (readers[x.label] for x in spec.indicators)
        self.class_indicators = [x.spec.label for x in indicators if not _names_a_latent(x)]
        # Whether a criterion can use its alternative's attributes, which needs a unit to be a task.
        self._by_alternative = False
        if isinstance(class_spec.membership, ChoiceSets):
            self._by_alternative = class_spec.per_task or spec.options.person is None
            class_spec = replace(class_spec, membership=self._by_name(class_spec.membership))
        first = next(iter(self._choices.values()), None)
        classes = list_classes(class_spec, first.levels if first else ())
        self.classes = classes = classes._replace(ruled=tuple(self._choices or self._levelled))
        self._check_protocols()
        membership = class_spec.membership
        is_joint = membership.agent_effects == "correlated" and len(classes.criteria) > 1
        self._partners = tuple(x.spec.label for x in classes.criteria if is_joint)
        self._is_one_formula = is_one_formula = isinstance(
            membership, LogitMembership
        ) and isinstance(membership.formula, str)
        # For each criterion, a formula for each of its `formulas`.
        self._formulas = [
            self._parsed(x, functions_of(spec), is_one_formula) for x in classes.criteria
        ]
        self.formulas = list(dict.fromkeys(x for each in self._formulas for x in each))
        for reader in self._choices.values() if self._by_alternative else ():
            reader.formulas += self.formulas
        self.priorities: dict[str, Sequence[PriorityReader | LevelPriorityReader]] = {
            name: [
                PriorityReader(classes.protocol(c, name), reader, x, functions_of(spec))
                for c, x in enumerate(classes.names)
            ]
            for name, reader in self._choices.items()
        }
        for name, levelled in self._levelled.items():
            protocols = {x: classes.protocol(c, name) for c, x in enumerate(classes.names)}
            if not all(isinstance(x, Utility) for x in protocols.values()):
                self.priorities[name] = [
                    LevelPriorityReader(x, levelled, k) for k, x in protocols.items()
                ]

    def _parsed(
        self, criterion: Criterion, functions: Functions, is_one_formula: bool
    ) -> list[Formula]:
        """Parse the formulas of a criterion. Those of one text are one object, and read once.

        One formula for several classes gives each its own coefficients, and so its own copy of
        any function too.
        """
        use, texts = f"the criterion {show(criterion.spec.label)}", criterion.formulas
        by_text = {text: Formula(text, use, self._latents, functions) for text in texts}
        formulas = [by_text[text] for text in texts]
        if is_one_formula and len(texts) > 2 and formulas[-1].functions:
            for c, level in enumerate(criterion.levels[1:], 1):
                own = for_class(functions, by_text[texts[c]], str(level))
                formulas[c] = Formula(texts[c], use, self._latents, own)
        return formulas

    def _by_name(self, sets: ChoiceSets) -> ChoiceSets:
        """Key the criteria by the names of the alternatives, in their order."""
        if not self._choices:
            raise SpecificationError("ChoiceSets needs a Choice or a Ranking among the outcomes.")
        alternatives, given = next(iter(self._choices.values())).alternatives, sets.criteria
        given = given if isinstance(given, Mapping) else dict.fromkeys(alternatives.names, given)
        criteria, terms = (
            {alternatives.names[j]: x for j, x in alternatives.by_position(own, where).items()}
            for own, where in ((given, "ChoiceSets"), (sets.terms or {}, "terms= of ChoiceSets"))
        )
        if always := [x for x in terms if x not in criteria]:
            raise SpecificationError(
                f"terms= of ChoiceSets names {listing(always)}, which has no criterion and so is "
                "always considered. Give it one, or take its indicators out of terms=."
            )
        return replace(sets, criteria=criteria, terms=terms)

    def _check_protocols(self) -> None:
        """Refuse a protocol that names no outcome, or does not suit the outcome that it is for."""
        for name, rule in zip(self.classes.names, self.classes.rules, strict=True):
            for outcome, protocol in (
                {None: rule}.items() if isinstance(rule, Protocol) else rule.items()
            ):
                if outcome is not None and outcome not in self._dependent:
                    raise SpecificationError(
                        f"The class {show(name)} names {show(outcome)}, which is no outcome. "
                        f"{suggest(outcome, self._dependent)}"
                    )
                meant = {outcome} if outcome else set(self.classes.ruled)
                if meant.isdisjoint(self._choices):
                    _check_without_alternatives(
                        name, protocol, not meant.isdisjoint(self._levelled)
                    )
                responses = [x.spec.column for x in (self._choices | self._levelled).values()]
                if isinstance(protocol, Inertia) and protocol.column in responses:
                    raise SpecificationError(
                        f"The class {show(name)} keeps to {show(protocol.column)}, which is a "
                        "response of the model. Name a column of earlier or usual choices."
                    )

    def read(
        self, people: Source, tasks: Mapping[str | None, Source], equations: Mapping[str, Equation]
    ) -> ClassUnits:
        """Read the units, given the equations of some or all of the model's outcomes."""
        sources = dict(tasks) if self._per_task else {None: people}
        # The units of several tables are numbered one table after another.
        ends = np.cumsum([0, *(len(x.units) for x in sources.values())])
        first_unit = dict(zip(sources, ends, strict=False))
        person = np.concatenate([x.person[x.units.first_row] for x in sources.values()])
        unit_of = {
            name: first_unit[x.table] + np.arange(len(x.person)) if self._per_task else x.person
            for name, x in equations.items()
            if name in (*self._dependent, *self.class_indicators)
        }
        read = {
            name: [x.read(tasks[equations[name].table]) for x in readers]
            for name, readers in self.priorities.items()
            if name in equations
        }
        priorities = {name: [priority for priority, _ in each] for name, each in read.items()}
        rules = {(k, c): x for k, each in read.items() for c, (_, x) in enumerate(each) if x}
        possible = np.ones((len(self.classes.names), len(person)), dtype=bool)
        for name, each in priorities.items():
            for c, priority in enumerate(each):
                can_choose = (priority * equations[name].available).any(axis=1)
                possible[c, unit_of[name][~can_choose]] = False
        units = _joined({key: x.units for key, x in sources.items()})
        if (unserved := ~possible.any(axis=0)).any():
            raise DataError(
                f"No class has anything to choose for {counted(int(unserved.sum()), units.noun)}: "
                f"{listing(units.ids[unserved].tolist(), 5)}. Add one that can take any available "
                "alternative, such as Utility() or Uniform(), or drop those rows."
            )
        criteria = []
        for criterion, formulas in zip(self.classes.criteria, self._formulas, strict=True):
            parts = [
                self._criterion_index(criterion, formulas, x, key, equations)
                for key, x in sources.items()
            ]
            if any(x.terms != parts[0].terms for x in parts):
                raise DataError(
                    f"A group in {formulas[-1].use} has levels in one table of tasks that another "
                    'lacks. Use panel="same", or keep only the levels that all tables have.'
                )
            inputs = tuple(
                replace(own, rows=own.rows + first * part.width)
                for part, first in zip(parts, first_unit.values(), strict=True)
                for own in part.inputs
            )
            matrix = sparse.vstack([x.matrix for x in parts], "csr")
            index = with_inputs(replace(parts[0], matrix=matrix), inputs)
            equation = _criterion_equation(criterion, index, units, person)
            criteria.append(replace(equation, partners=self._partners))
        return ClassUnits(
            units.ids, units.noun, person, criteria, unit_of, priorities, possible, rules
        )

    def _criterion_index(
        self,
        criterion: Criterion,
        formulas: list[Formula],
        source: Source,
        key: str | None,
        equations: Mapping[str, Equation],
    ) -> Index:
        """Read a criterion's design matrix for the units of the table that has the given `key`."""
        table, units, width = source.table, source.units, len(criterion.formulas)
        readers = [
            x for k, x in self._choices.items() if k in equations and equations[k].table == key
        ]
        if self._by_alternative and readers:
            (formula,), reader = formulas, readers[0]
            (j,) = reader.alternatives.by_position({criterion.dimension: None}, "ChoiceSets")
            own = reader.attribute(table, units, formula, [j])
            # Only the rows of that alternative are kept, after a constant.
            matrix = sparse.hstack([np.ones((len(units), 1)), own.matrix[j :: own.width]], "csr")
            kept = tuple(replace(x, rows=x.rows // own.width, first_term=1) for x in own.inputs)
            terms = [Term(INTERCEPT, is_constant=True), *own.terms]
            return Index(tuple(terms), sparse.csr_array(matrix), inputs=kept)
        constant = isinstance(criterion.spec, SingleIndex) and not criterion.spec.has_cut_points
        read = {
            x: read_index(table, units, x, self._latents, constant) for x in dict.fromkeys(formulas)
        }
        if width == 1:
            return read[formulas[0]]
        # Among three classes or more, random effects in all but the first would make that one
        # special. So it gets them too, and all classes' effects of a term have one sd.
        shares_sd = self._is_one_formula and width > 2 and formulas[-1].has_effects
        if shares_sd:
            formulas = [formulas[-1].only_effects(), *formulas[1:]]
            read[formulas[0]] = read_index(table, units, formulas[0], self._latents, constant)
        # The criterion is a choice among the classes, so the matrix has a row a unit and class.
        # A Kronecker product with a class's selector, a unit vector, puts values on its rows.
        selectors = [sparse.csr_array(x[:, None]) for x in np.eye(width)]
        terms = [Term(INTERCEPT, is_constant=True, alternative=x) for x in criterion.levels[1:]]
        columns = [sparse.kron(np.ones((len(units), 1)), selector) for selector in selectors[1:]]
        inputs: list[Inputs] = []
        for c, (name, formula) in enumerate(zip(criterion.levels, formulas, strict=True)):
            inputs += [
                replace(x, rows=x.rows * width + c, first_term=len(terms))
                for x in read[formula].inputs
            ]
            terms += [_of_class(x, name, shares_sd) for x in read[formula].terms]
            columns.append(sparse.kron(read[formula].matrix, selectors[c]))
        matrix = sparse.csr_array(sparse.hstack(columns))
        return Index(tuple(terms), matrix, width, inputs=tuple(inputs))


def _check_without_alternatives(name: str, protocol: Protocol, has_levels: bool) -> None:
    """Refuse the protocol of the class `name` if it has no meaning without alternatives."""
    if isinstance(protocol, Utility) and protocol == Utility(ignore=protocol.ignore):
        return
    if not has_levels:
        raise SpecificationError(
            f"The class {show(name)} has {protocol}, which is for a Choice or a Ranking, a Binary "
            "or an Ordinal. For other outcomes use Utility(), or Utility(ignore=[...])."
        )
    is_subset = isinstance(protocol, Utility) and protocol.alternatives
    if is_subset or isinstance(protocol, Lexicographic):
        raise SpecificationError(
            f"The class {show(name)} has {protocol}, which is for a Choice or a Ranking. For a "
            "Binary or an Ordinal use Captive(level), Inertia(column), Uniform(), or Utility() "
            "with any ignore= and scale=."
        )


def _of_class(term: Term, name: Hashable, shares_sd: bool) -> Term:
    """Give a class its copy of a term. Its random effects correlate with none of another class."""
    if effect := term.effect:
        correlated = effect.correlated and f"{effect.correlated} of {name}"
        effect = effect._replace(correlated=correlated, shares_sd=shares_sd)
    return replace(term, alternative=name, effect=effect)


def _joined(groupings: Mapping[str | None, Grouping]) -> Grouping:
    """Make one grouping of the tasks of several tables, whose ids are (key, id of the task)."""
    if len(groupings) == 1:
        return next(iter(groupings.values()))
    ids = pd.MultiIndex.from_tuples([(key, x) for key, own in groupings.items() for x in own.ids])
    return Grouping("task", np.arange(len(ids)), np.arange(len(ids)), ids)


def _names_a_latent(reader: Reader) -> bool:
    """Tell whether an indicator's index has a latent, for any of its alternatives."""
    own = reader.specific.values() if isinstance(reader, ChoiceReader) else ()
    return any(x.latents for x in (reader.formulas[0], *own))


def _criterion_equation(
    criterion: Criterion, index: Index, units: Grouping, person: Ints
) -> Equation:
    """Make the equation of a criterion, which has no answers."""
    spec, levels = criterion.spec, criterion.levels
    answers, available = np.full(len(person), np.nan), np.ones((len(person), index.width), bool)
    tastes = find_tastes(spec, index, levels)
    return Equation(spec, units, person, index, answers, levels, levels, available, tastes)
