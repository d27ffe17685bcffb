"""Read the decision protocol of a latent class as a priority for each alternative of each task.

Priorities give all protocols one form. A class takes an available alternative of the highest
priority, and cannot choose at all if that is 0. Among equals it goes by utility if its protocol is
`Utility`, and otherwise by chance. For instance, `Captive` gives its alternative 1 and all others
0. In a binary or ordinal outcome the levels take the place of alternatives. `ClassReader` stores
the priorities in `ClassUnits`.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.functions import Functions
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.tables.levels import match
from hcm_pymc.design.tables.survey import Source
from hcm_pymc.design.tables.values import check_complete
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.spec.protocols import Captive, Inertia, Lexicographic, Protocol, Utility


class LexicographicRule(NamedTuple):
    """The data by which a lexicographic class decides.

    Attributes
    ----------
    attributes : tuple of Index
        The one column of each attribute, the most important first.
    signs : tuple of int
        For each, 1 if more is better, and -1 if less is.
    """

    attributes: tuple[Index, ...]
    signs: tuple[int, ...]

    def keys(self) -> list[Array]:
        """Give each attribute as (tasks, alternatives) values, of which the higher is better."""
        each = zip(self.attributes, self.signs, strict=True)
        return [sign * x.matrix.toarray().reshape(-1, x.width) for x, sign in each]

    def priorities(self) -> Array:
        """Give as an alternative's priority the number of alternatives that do not beat it."""
        keys = self.keys()
        priorities: Array = np.empty(keys[0].shape)
        for j in range(priorities.shape[1]):
            # Entry (task, i) is 1 if j beats i on the first attribute in which they differ, -1 if
            # i beats j, and 0 while they are tied.
            comparison = np.zeros(priorities.shape)
            for key in keys:
                comparison = np.where(comparison == 0, np.sign(key[:, [j]] - key), comparison)
            priorities[:, j] = (comparison >= 0).sum(axis=1)
        return priorities


class PriorityReader:
    """Reads the priorities of one class, called `name`, in one choice or ranking.

    Attributes
    ----------
    own : (alternatives,) float
        1 for each alternative that the class can ever take, and 0 for the others.
    """

    def __init__(
        self, protocol: Protocol, reader: ChoiceReader, name: str, functions: Functions
    ) -> None:
        self._protocol, self._reader, self._use = protocol, reader, f"the class {show(name)}"
        self.own: Array = np.ones(len(reader.levels))
        self._attributes: dict[str, Formula] = {}
        if isinstance(protocol, Lexicographic):
            self._attributes = {
                x: Formula(x, self._use, (), functions) for x in protocol.attributes
            }
            for formula in self._attributes.values():
                formula.refuse_additions()
            reader.formulas += self._attributes.values()
        elif isinstance(protocol, Captive | Utility):
            named = (
                [protocol.alternative] if isinstance(protocol, Captive) else protocol.alternatives
            )
            if named is not None:
                places = reader.alternatives.by_position(
                    dict.fromkeys(named), f"Class {show(name)}"
                )
                self.own = np.isin(range(len(self.own)), list(places)).astype(float)

    def read(self, source: Source) -> tuple[Array, LexicographicRule | None]:
        """Give the (tasks, alternatives) priorities, and any attributes that they follow from."""
        if isinstance(self._protocol, Lexicographic):
            rule = self._rule(source, self._protocol)
            return rule.priorities(), rule
        if isinstance(self._protocol, Inertia):
            alternatives = self._reader.alternatives
            known = {x: j for j, x in enumerate(alternatives.names)} | alternatives.of_code
            return _usual(source, self._protocol, known, "alternatives", self._use), None
        return np.broadcast_to(self.own, (len(source.units), len(self.own))), None

    def _rule(self, source: Source, protocol: Lexicographic) -> LexicographicRule:
        """Read the attributes of a lexicographic rule, and refuse one that cannot decide."""
        offered = self._reader.rows(source.table, source.units) >= 0
        rule = LexicographicRule((), ())
        for name, formula in self._attributes.items():
            is_new = formula.is_new
            index = self._reader.attribute(source.table, source.units, formula)
            if len(index.terms) != 1:
                raise SpecificationError(
                    f"Lexicographic in {self._use} has {show(name)}, which is not one number an "
                    "alternative. Give numeric attributes, as a list if there are several."
                )
            sign = 1 if name in protocol.highest else -1
            rule = LexicographicRule((*rule.attributes, index), (*rule.signs, sign))
            key = rule.keys()[-1]
            best = key.max(axis=1, where=offered, initial=-np.inf, keepdims=True)
            if is_new and not (offered & (key < best)).any():
                raise SpecificationError(
                    f"Lexicographic in {self._use} has {show(name)}, which is the same for all "
                    "alternatives of every task. Name an attribute that differs between them."
                )
        return rule


class LevelPriorityReader:
    """Reads the priorities of one class, called `name`, in one binary or ordinal outcome.

    Attributes
    ----------
    own : (levels,) float
        1 for each level that the class can ever give, and 0 for the others.
    """

    def __init__(self, protocol: Protocol, reader: Reader, name: str) -> None:
        self._protocol, self._use = protocol, f"the class {show(name)}"
        self._known = {level: k for k, level in enumerate(reader.levels)}
        self.own: Array = np.ones(len(reader.levels))
        if isinstance(protocol, Captive):
            if protocol.alternative not in self._known:
                raise SpecificationError(
                    f"The class {show(name)} is captive to {show(protocol.alternative)}, but the "
                    f"levels of {show(reader.spec.label)} are {listing(reader.levels)}. Name one "
                    "of them, or give the class a dict of protocols by outcome."
                )
            self.own = np.eye(len(self.own))[self._known[protocol.alternative]]

    def read(self, source: Source) -> tuple[Array, None]:
        """Give the (tasks, levels) priorities, which follow from no attributes."""
        if isinstance(self._protocol, Inertia):
            return _usual(source, self._protocol, self._known, "levels", self._use), None
        return np.broadcast_to(self.own, (len(source.units), len(self.own))), None


def _usual(
    source: Source, protocol: Inertia, known: Mapping[Hashable, int], noun: str, use: str
) -> Array:
    """Give priority to what `Inertia` keeps to in each task. `known` has the answers' positions."""
    table = source.table
    column = table.column(protocol.column, use)
    usual = match(table, column, known, None, noun)
    check_complete(table, column, np.isnan(usual), use)
    usual = source.units.one_value_each(table, column.name, usual)
    return 1.0 * (usual[:, None] == np.arange(1 + max(known.values())))
