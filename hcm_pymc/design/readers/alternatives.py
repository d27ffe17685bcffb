"""The alternatives of a choice: their names, their order, and the codes that stand for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hcm_pymc.design.tables.values import Column, canonical, check_spellings, factorize, in_order
from hcm_pymc.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    listing,
    show,
    suggest,
)
from hcm_pymc.spec.choice import Choice

# Where an attribute that is not listed is looked for.
PATTERNS = ("{name}_{alt}", "{alt}_{name}", "{name}.{alt}", "{name}{alt}")
MOST_ALTERNATIVES = 1_000


@dataclass(frozen=True)
class Alternatives:
    """The names in order, the first being the base, and the position of each code."""

    names: tuple[Any, ...]
    of_code: dict[Any, int]
    declared: bool

    @property
    def codes(self) -> tuple[Any, ...]:
        """The first code of each alternative."""
        first = {position: code for code, position in reversed(self.of_code.items())}
        return tuple(first[position] for position in range(len(self.names)))

    def by_position(self, given: Mapping[Any, Any], argument: str) -> dict[int, Any]:
        """Key an argument by position. Its keys may be names or codes."""
        known = {canonical(code): position for code, position in self.of_code.items()}
        known |= {canonical(name): position for position, name in enumerate(self.names)}
        found = {}
        for key, value in given.items():
            if canonical(key) not in known:
                hint = "" if self.declared else " If it is in no row, declare it in alternatives=."
                raise SpecificationError(
                    f"{argument} names {show(key)}, which is no alternative. "
                    f"{suggest(key, self.names)}{hint}"
                )
            if known[canonical(key)] in found:
                raise SpecificationError(f"{argument} names {show(key)} twice. Keep one entry.")
            found[known[canonical(key)]] = value
        return dict(sorted(found.items()))


def find_alternatives(spec: Choice, column: Column) -> Alternatives:
    """Give the declared alternatives, or else those that occur in a column."""
    declared: Any = spec.alternatives
    if declared is None:
        _, labels = factorize(column, () if spec.task else spec.missing)
        way_out = "Correct them, or declare one spelling of each in alternatives=."
        check_spellings(column.name, labels, way_out)
        declared = in_order(column, labels)
    if not isinstance(declared, Mapping):
        if not pd.Index([canonical(code) for code in declared]).is_unique:
            raise SpecificationError(f"alternatives repeats an entry: {listing(declared)}.")
        declared = {code: code for code in declared}
    names = tuple(dict.fromkeys(declared.values()))
    if len(names) < 2:
        raise DataError(
            f"Choice {show(spec.label)} has fewer than two alternatives ({listing(names)}) in "
            f"column {show(column.name)}. Check the column, or declare all in alternatives=."
        )
    if len(names) > MOST_ALTERNATIVES:
        raise DataError(
            f"Choice {show(spec.label)} has {len(names):,} alternatives ({listing(names, 3)}), and "
            f"the limit is {MOST_ALTERNATIVES:,}. If the column is a number, use hcm.Continuous. "
            "If each task offers a few of many, number them within the task, with constants=False."
        )
    of_code = {code: names.index(name) for code, name in declared.items()}
    return Alternatives(names, of_code, spec.alternatives is not None)


def find_nests(spec: Choice, alternatives: Alternatives) -> dict[str, tuple[int, ...]]:
    """Give the positions of each nest's alternatives."""
    nests: dict[str, tuple[int, ...]] = {}
    for name, members in (spec.nests or {}).items():
        where = f"nests[{show(name)}]"
        positions = tuple(alternatives.by_position(dict.fromkeys(members), where))
        if len(positions) < len(members):
            raise SpecificationError(f"{where} repeats an alternative: {listing(members)}.")
        if len(positions) < 2:
            raise IdentificationError(
                f"{where} has fewer than two alternatives, so its parameter changes no "
                "probability. Take it out: an alternative in no nest stands alone."
            )
        if len(positions) == len(alternatives.names) and len(spec.nests or ()) == 1:
            raise IdentificationError(
                f"{where} holds every alternative, so its parameter cannot be told from the size "
                "of the coefficients. Nest only the alternatives that are alike."
            )
        if twins := [other for other in nests if nests[other] == positions]:
            raise IdentificationError(
                f"{where} has the same alternatives as {listing(twins)}. Keep one of the two."
            )
        nests[str(name)] = positions
    return nests
