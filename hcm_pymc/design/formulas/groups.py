"""Read the terms ``(... | group)`` of a formula, and code a group as a dummy for each level.

The notation is lme4's (Bates, Maechler, Bolker and Walker 2015). On the left of the bar are the
terms whose coefficients vary, with a constant unless it says ``0 +``. Their effects correlate,
unless the bar is ``||``. On the right, ``a:b`` is a group for each pair of levels, and ``a/b``
stands for the two groups ``a`` and ``a:b``. `Formula` multiplies each column on the left by each
dummy of the group.
"""

import copy
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Term as ParsedTerm
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.design.formulas.expression import Call, Name
from hcm_pymc.design.formulas.parsing import expression_of
from hcm_pymc.design.formulas.terms import Effect
from hcm_pymc.design.tables.table import Column
from hcm_pymc.design.tables.text import spellings
from hcm_pymc.design.tables.values import canonical, folded
from hcm_pymc.errors import DataError, SpecificationError, listing, show, warn

# Text in quotes or backticks, a bracket, or a sign that can divide a formula.
_TOKENS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[()\[\]{}+]|\|\|?""")


class GroupTerm(NamedTuple):
    """One term ``(... | group)``, with one group.

    Attributes
    ----------
    varying : list of formulaic terms
        Those on the left, without the constant.
    has_constant, is_correlated : bool
    columns : tuple of str
        The columns whose combinations of values are the levels.
    """

    varying: list[ParsedTerm]
    has_constant: bool
    is_correlated: bool
    columns: tuple[str, ...]


def _split(text: str, signs: tuple[str, ...]) -> list[str]:
    """Cut a text at each of some signs that is in no brackets. The signs are kept, in between."""
    pieces, start, depth = [], 0, 0
    for token in _TOKENS.finditer(text):
        depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        if depth < 0:  # a bracket closes that did not open here, as within "(a) * (b)"
            return [text]
        if not depth and token[0] in signs:
            pieces += [text[start : token.start()], token[0]]
            start = token.end()
    return [*pieces, text[start:]]


def without_groups(text: str, use: str) -> tuple[str, list[GroupTerm]]:
    """Take the terms ``(... | group)`` out of a formula, and give the rest and those terms."""
    rest, found = [], list[GroupTerm]()
    for piece in (x.strip() for x in _split(text, ("+",))[::2]):
        is_enclosed = piece.startswith("(") and piece.endswith(")")
        if is_enclosed and len(sides := _split(piece[1:-1], ("|", "||"))) == 3:
            found += _group_terms(sides[0], sides[1], sides[2], f"{piece} in {use}")
        else:
            rest.append(piece)
    return (" + ".join(rest) or "1") if found else text, found


def _group_terms(left: str, bar: str, right: str, where: str) -> Iterator[GroupTerm]:
    """Yield a term for each group that the right side stands for."""
    example = 'Write it as in "(1 | zone)" or "(0 + cost | region)".'
    try:
        sides = [formulaic.Formula(x) if x.strip() else None for x in (left, right)]
    except Exception as error:
        cause = str(error).splitlines()[0]
        raise SpecificationError(f"Could not read {where}: {cause} {example}") from error
    varying, groups = (list(x) if isinstance(x, formulaic.SimpleFormula) else [] for x in sides)
    groups = [x for x in groups if x != "1"]
    if not varying or not groups:
        raise SpecificationError(f"{where} needs terms before its bar and a group after. {example}")
    for group in groups:
        columns = []
        for factor in group.factors:
            match expression_of(factor, where):
                case Name(name) | Call("C", (Name(name),)):
                    columns.append(name)
                case _:
                    raise SpecificationError(
                        f"{where} has the group {show(factor.expr)}, but a group is a column, or "
                        'columns joined by ":" or "/". Compute it as a column of the table.'
                    )
        slopes = [x for x in varying if x != "1"]
        yield GroupTerm(slopes, len(slopes) < len(varying), bar == "|", tuple(columns))


class Group:
    """The levels of one group, which the first data fix.

    Attributes
    ----------
    columns : tuple of str
        The columns whose combinations of values are the levels.
    name : str
        Those names, joined by colons.
    levels : dict
        The canonical values of each level -> the position of its dummy. The new levels, which the
        first data did not have, come last.
    """

    def __init__(self, columns: tuple[str, ...], use: str) -> None:
        self.columns, self.name, self._use = columns, ":".join(columns), use
        self.levels: dict[tuple[Hashable, ...], int] = {}
        self._fitted = 0  # how many levels the first data had

    def _read(self, data: Mapping[str, Column]) -> tuple[list[tuple[Hashable, ...]], Ints]:
        """Give the levels that occur, in order, and the position of each row's among them."""
        # A column is numeric if the formula also uses it as a number.
        factors = [pd.Categorical(data[name]) for name in self.columns]
        codes, of_row = np.unique([x.codes for x in factors], axis=1, return_inverse=True)
        labels = [x.categories[own].tolist() for x, own in zip(factors, codes, strict=True)]
        return [tuple(map(canonical, x)) for x in zip(*labels, strict=True)], of_row.ravel()

    def learn(self, data: Mapping[str, Column]) -> None:
        """Fix the levels from the first data."""
        self.levels = {level: k for k, level in enumerate(self._read(data)[0])}
        self._fitted = len(self.levels)
        if self._fitted < 2:
            raise DataError(
                f"The group {show(self.name)} in {self._use} has one level only, so nothing can "
                "vary between its levels. Take the term out."
            )

    def covering(self, data: Mapping[str, Column]) -> "Group":
        """Give the group with any new levels of some data too, or else itself."""
        if not (new := [x for x in self._read(data)[0] if x not in self.levels]):
            return self
        known = {tuple(map(folded, level)): level for level in self.levels}
        for level in [x for x in new if tuple(map(folded, x)) in known][:1]:
            pair = [":".join(map(str, x)) for x in (level, known[tuple(map(folded, level))])]
            warn(
                f"{show(self.name)} has the new level {spellings(pair[:1])}, which is predicted "
                f"from the population. If it is the fitted {spellings(pair[1:])}, spell it so."
            )
        other = copy.copy(self)
        other.levels = {level: k for k, level in enumerate([*self.levels, *new])}
        return other

    def effects(self, correlated: str) -> list[Effect]:
        """Describe the effect of each level; see `Effect`."""
        return [
            Effect(self.name, ":".join(map(str, level)), correlated, k >= self._fitted)
            for level, k in self.levels.items()
        ]

    def dummies(self, data: Mapping[str, Column]) -> sparse.csr_array:
        """Give the (rows, levels) dummies."""
        levels, of_row = self._read(data)
        # The readers cover all levels of their data, so only an effect's changes can make others.
        if unknown := [":".join(map(str, x)) for x in levels if x not in self.levels]:
            warn(
                f"This change gives {show(self.name)} the level {listing(unknown, 3)}, which "
                f"{self._use} has no effect for, so it is taken as 0. To average over the effect "
                "of a new level, use fit.scenario."
            )
        column = np.array([self.levels.get(x, -1) for x in levels], dtype=int)[of_row]
        rows = np.flatnonzero(column >= 0)
        shape = (len(of_row), len(self.levels))
        return sparse.csr_array((np.ones(len(rows)), (rows, column[rows])), shape)
