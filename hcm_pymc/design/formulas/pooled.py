"""The columns that one term ``(... | group)`` adds to a design matrix.

Each is a column of the terms on the left of the bar, times the dummy of one level of the group.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

from hcm_pymc.design.formulas.coding import Coder, Product, full_rank
from hcm_pymc.design.formulas.terms import INTERCEPT, Effect, Term

# The name of the variable that has the position of each row's alternative, which a choice supplies.
ALTERNATIVE = "(alternative)"


@dataclass(frozen=True)
class Varying:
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

    def for_levels(self, effects: Sequence[Effect]) -> list[Term]:
        """Give each of `terms` once for each level. The levels vary fastest."""
        return [
            replace(term, variables=term.variables.union(self.group), effect=effect)
            for term in self.terms
            for effect in effects
        ]


def columns_of(term: Term, expressions: Product, coders: Mapping[str, Coder]) -> list[Term]:
    """Describe the columns of a product. Those of the first expression vary fastest."""
    parts = [coders[text].parts[is_reduced] for text, is_reduced in expressions.items()]
    return [replace(term, parts=x[::-1]) for x in product(*parts[::-1])]


def varying_columns(
    written: Sequence[tuple[Term, float]],
    has_constant: bool,
    group: tuple[str, ...],
    correlated: str,
    coders: Mapping[str, Coder],
    alternatives: Sequence[Hashable],
) -> list[Varying]:
    """Code the left side of a bar: a constant if it has one, and then the `written` terms.

    With `alternatives`, the constant is one for each of them. Only differences between utilities
    matter, so the first has none if there are two, or if its effects would correlate with others.
    That is the rule of ``random=``.
    """
    categorical = {text for text, coder in coders.items() if coder.is_categorical}
    texts = ([part.text for part in term.parts] for term, _ in written)
    found = [
        Varying(each, multiplier, columns_of(term, each, coders), group, correlated)
        for (term, multiplier), own in zip(
            written, full_rank(texts, categorical, has_constant), strict=True
        )
        for each in own
    ]
    if not has_constant:
        return found
    correlated = correlated if found else ""
    if not alternatives:
        return [Varying({}, 1.0, [Term(INTERCEPT)], group, correlated), *found]
    has_base = len(alternatives) == 2 or bool(correlated)
    constants = [Term(INTERCEPT, alternative=x) for x in alternatives[has_base:]]
    return [Varying({ALTERNATIVE: has_base}, 1.0, constants, group, correlated), *found]
