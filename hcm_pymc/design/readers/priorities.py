"""Read the decision protocol of a latent class as a priority for each alternative of each task.

Priorities give all protocols one form. A class takes an available alternative of the highest
priority, and cannot choose at all if that is 0. Among equals it goes by utility if its protocol is
`Utility`, and otherwise by chance. For instance, `Captive` gives its alternative 1 and all others
0. `ClassReader` stores the priorities in `ClassUnits`.
"""

from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.tables.levels import match
from hcm_pymc.design.tables.survey import Source
from hcm_pymc.design.tables.values import check_complete
from hcm_pymc.errors import SpecificationError, show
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

    def __init__(self, protocol: Protocol, reader: ChoiceReader, name: str) -> None:
        self._protocol, self._reader, self._use = protocol, reader, f"the class {show(name)}"
        self.own: Array = np.ones(len(reader.levels))
        self._attributes: dict[str, Formula] = {}
        if isinstance(protocol, Lexicographic):
            self._attributes = {x: Formula(x, self._use, ()) for x in protocol.attributes}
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
            usual = self._usual(source, self._protocol)
            return 1.0 * (usual[:, None] == np.arange(len(self.own))), None
        return np.broadcast_to(self.own, (len(source.units), len(self.own))), None

    def _usual(self, source: Source, protocol: Inertia) -> Array:
        """Read the position of the alternative that `Inertia` keeps to in each task."""
        table, alternatives = source.table, self._reader.alternatives
        column = table.column(protocol.column, self._use)
        known = {x: j for j, x in enumerate(alternatives.names)} | alternatives.of_code
        usual = match(table, column, known, None, "alternatives")
        check_complete(table, column, np.isnan(usual), self._use)
        return source.units.one_value_each(table, column.name, usual)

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
