"""The columns that the terms ``(... | group)`` of a formula add to its design matrix.

Each is a column of the terms on the left of a bar, times the dummy of one level of the group.
"""

import copy
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeAlias

from hcm_pymc.design.formulas.coding import Coder, Product, full_rank
from hcm_pymc.design.formulas.expression import Name
from hcm_pymc.design.formulas.groups import Group, GroupTerm
from hcm_pymc.design.formulas.terms import INTERCEPT, Part, Term
from hcm_pymc.design.tables.table import Column
from hcm_pymc.errors import SpecificationError, listing, show

# The name of the variable that has the position of each row's alternative, which a choice supplies.
ALTERNATIVE = "(alternative)"
# Random effects are counted apart from the other parameters.
MOST_EFFECTS = 10_000

# A term as it was written, with its expressions as its parts, and the number that multiplies it.
Written: TypeAlias = tuple[Term, float]


class Varying(NamedTuple):
    """The columns of one product of expressions, which vary between the levels of a group.

    Attributes
    ----------
    expressions : Product
        They are none for a constant.
    multiplier : float
        The number that the product is multiplied by.
    terms : list of Term
        What each of its columns is.
    group : tuple of str
        The columns that make the group.
    correlated : str
        As in `Effect`.
    """

    expressions: Product
    multiplier: float
    terms: list[Term]
    group: tuple[str, ...]
    correlated: str


def columns_of(term: Term, expressions: Product, coders: Mapping[str, Coder]) -> list[Term]:
    """Describe the columns of a product. Those of the first expression vary fastest."""
    parts = [coders[text].parts[is_reduced] for text, is_reduced in expressions.items()]
    return [replace(term, parts=x[::-1]) for x in product(*parts[::-1])]


class GroupColumns:
    """The terms ``(... | group)`` of the formula that was written at the place `use`.

    `scanned` has each with the terms on the left of its bar, and `coders` are the formula's own.

    Attributes
    ----------
    groups : dict
        Each group, by the columns that make it.
    written : list of Written
        All the terms on the left of a bar.
    varying : list of Varying
        Their codings. Set by `learn`.
    terms : list of Term
        Each column of those, once for each level. The levels vary fastest. Set by `learn`.
    """

    def __init__(
        self, scanned: Sequence[tuple[GroupTerm, list[Written]]], coders: dict[str, Coder], use: str
    ) -> None:
        self._scanned, self._coders, self._use = scanned, coders, use
        self.groups = {x.columns: Group(x.columns, use) for x, _ in scanned}
        self.written = [x for _, own in scanned for x in own]
        self.varying: list[Varying] = []
        self.terms: list[Term] = []
        # By group, the alternatives that each get a constant of their own.
        self._alternatives: dict[tuple[str, ...], Sequence[Hashable]] = {}

    def check_names(self, latents: Collection[str], functions: Collection[str]) -> None:
        """Refuse a latent as a group, and a spline or a function of ``terms=`` on either side."""
        for term, written in self._scanned:
            wrong = [x for x in term.columns if x in latents or x in functions]
            for part in (part for x, _ in written for part in x.parts):
                wrong += [part.text] * (part.is_spline or not part.variables.isdisjoint(functions))
            if wrong:
                raise SpecificationError(
                    f"{listing(wrong)} cannot stand there in (... | {':'.join(term.columns)}) of "
                    f"{self._use}. A group is a column, and columns or latents vary between its "
                    'levels. For a curve in each level, write "s(x):group".'
                )

    def split_constants(self, alternatives: Sequence[Hashable], of_task: set[str]) -> None:
        """Give each alternative its own constant in each group made of variables `of_task`.

        An effect that is the same for all alternatives of a task would cancel. Call this before the
        first evaluation, and from then on pass the variable `ALTERNATIVE` if `needs_alternative`.
        """
        for term in (x for x, _ in self._scanned if x.has_constant and set(x.columns) <= of_task):
            self._alternatives[term.columns] = alternatives
            self._coders[ALTERNATIVE] = Coder(Name(ALTERNATIVE), Part(ALTERNATIVE))

    @property
    def needs_alternative(self) -> bool:
        """Whether the columns depend on the alternative of each row."""
        return bool(self._alternatives)

    def learn(self, data: Mapping[str, Column]) -> None:
        """Fix the levels of the groups from the first data, and code what varies between them."""
        for group in self.groups.values():
            group.learn(data)
        self.varying = [
            own
            for k, (term, written) in enumerate(self._scanned)
            for own in self._coded(term, written, f"{k} in {self._use}" * term.is_correlated)
        ]
        pools = Counter((term.name, x.group) for x in self.varying for term in x.terms)
        for name, columns in (pool for pool, count in pools.items() if count > 1):
            raise SpecificationError(
                f"{show(name)} varies by {show(':'.join(columns))} twice in {self._use}. Keep it "
                'in one term: "(x | group)" has a constant too, and "(0 + x | group)" has none.'
            )
        if (count := sum(len(self.groups[columns].levels) for _, columns in pools)) > MOST_EFFECTS:
            raise SpecificationError(
                f"The groups in {self._use} would have {count:,} effects, and the limit is "
                f"{MOST_EFFECTS:,}. Merge levels. For effects of persons, use person= and random=."
            )
        self.terms = self._by_level()

    def _coded(self, term: GroupTerm, written: list[Written], correlated: str) -> list[Varying]:
        """Code the left side of a bar: a constant if it has one, and then the `written` terms."""
        coders, group = self._coders, term.columns
        categorical = {text for text, coder in coders.items() if coder.is_categorical}
        texts = ([part.text for part in x.parts] for x, _ in written)
        products = full_rank(texts, categorical, term.has_constant)
        slopes = [
            Varying(each, multiplier, columns_of(x, each, coders), group, correlated)
            for (x, multiplier), own in zip(written, products, strict=True)
            for each in own
        ]
        if not term.has_constant:
            return slopes
        correlated = correlated if slopes else ""
        if not (alternatives := self._alternatives.get(group)):
            return [Varying({}, 1.0, [Term(INTERCEPT)], group, correlated), *slopes]
        # Only differences between utilities matter. So, as in random=, the first alternative has
        # no effects if there are two, or if its effects would correlate with the others'.
        has_base = len(alternatives) == 2 or bool(correlated)
        constants = [Term(INTERCEPT, alternative=x) for x in alternatives[has_base:]]
        return [Varying({ALTERNATIVE: has_base}, 1.0, constants, group, correlated), *slopes]

    def _by_level(self) -> list[Term]:
        return [
            replace(term, variables=term.variables.union(own.group), effect=effect)
            for own in self.varying
            for term, effect in product(own.terms, self.groups[own.group].effects(own.correlated))
        ]

    def covering(self, data: Mapping[str, Column]) -> "GroupColumns":
        """Give a copy that has columns for the new levels in some data too, or else itself."""
        groups = {key: x.covering(data) for key, x in self.groups.items()}
        if groups == self.groups:
            return self
        other = copy.copy(self)
        other.groups = groups
        other.terms = other._by_level()
        return other
