"""Read a decision protocol as a priority for each alternative of each task.

A class takes an available alternative of the highest priority, and cannot choose at all if that is
0. Among equals it goes by utility if it has one, and otherwise by chance.
"""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.readers.choice import ChoiceReader
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.tables.levels import match
from hcm_pymc.design.tables.survey import Source
from hcm_pymc.design.tables.values import check_complete
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.spec.protocols import Captive, Inertia, Lexicographic, Protocol, Utility


class PriorityReader:
    """Reads one protocol for one choice or ranking."""

    def __init__(self, protocol: Protocol, reader: ChoiceReader, name: str) -> None:
        self._protocol, self._reader, self._use = protocol, reader, f"the class {show(name)}"
        self.own: Array = np.ones(len(reader.levels))
        self._attributes: dict[str, Formula] = {}
        if isinstance(protocol, Lexicographic):
            self._attributes = {x: Formula(x, self._use, ()) for x in protocol.attributes}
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

    def read(self, source: Source) -> Array:
        """Give the (tasks, alternatives) priorities."""
        if isinstance(self._protocol, Lexicographic):
            return self._by_attributes(source, self._protocol)
        if isinstance(self._protocol, Inertia):
            return 1.0 * (self._usual(source, self._protocol)[:, None] == np.arange(len(self.own)))
        return np.broadcast_to(self.own, (len(source.units), len(self.own)))

    def _usual(self, source: Source, protocol: Inertia) -> Array:
        table, alternatives = source.table, self._reader.alternatives
        column = table.column(protocol.column, self._use)
        known = {x: j for j, x in enumerate(alternatives.names)} | alternatives.of_code
        usual = match(table, column, known, None, "alternatives")
        check_complete(table, column, np.isnan(usual), self._use)
        return source.units.once(table, column.name, usual)

    def _by_attributes(self, source: Source, protocol: Lexicographic) -> Array:
        """Count the alternatives that each is as good as."""
        beats = np.zeros((len(source.units), *[len(self.own)] * 2))
        for name, formula in self._attributes.items():
            is_new = formula.is_new
            values = self._reader.attribute(source.table, source.units, formula)
            if values.shape[2] != 1:
                raise SpecificationError(
                    f"Lexicographic in {self._use} has {show(name)}, which is not one number an "
                    "alternative. Give numeric attributes, as a list if there are several."
                )
            gaps = np.sign(values - values.swapaxes(1, 2)) * (1 if name in protocol.highest else -1)
            offered = self._reader.rows(source.table, source.units) >= 0
            if is_new and not gaps[offered[:, :, None] & offered[:, None]].any():
                raise SpecificationError(
                    f"Lexicographic in {self._use} has {show(name)}, which is the same for all "
                    "alternatives of every task. Name an attribute that differs between them."
                )
            beats = np.where(beats == 0, gaps, beats)
        return np.asarray((beats >= 0).sum(axis=2), dtype=float)
