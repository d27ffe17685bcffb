"""An outcome as some latent classes have it: without what they ignore, and with their scale.

`sharing` finds the variants, which are the groups of classes that answer an outcome alike.
`copy_for` gives the equation of one that uses the outcome's index, and `rule_model` gives the model
of one that answers by priorities alone.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.core.outcomes.logit import LogitChoiceModel, RankingModel
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.offsets import RowFunction
from hcm_pymc.spec.choice import Choice

CLASS_SCALE = "class_scale"


class Variant(NamedTuple):
    """The classes that answer one outcome alike.

    Attributes
    ----------
    classes : list of int
        Their numbers.
    name : str or None
        The name of their copy of the outcome; None if they use no utility.
    ignored : collection of str
        The names of the terms that they ignore; see `is_ignored`.
    dropped_tastes : set of str
        The terms whose coefficients are random in the pooled model, but have no sd in these
        classes.
    is_scaled : bool
        Whether their utility has a scale parameter of its own.
    """

    classes: list[int]
    name: str | None
    ignored: Collection[str]
    dropped_tastes: set[str]
    is_scaled: bool


def names_of_term(term: Term) -> set[str]:
    """Give the names that can stand for a term: its own, and those of all that is in it."""
    aliases = (term.pooled if term.effect else term).aliases
    return aliases.union(term.variables, term.latents, term.parameters)


def names_of_function(function: RowFunction) -> set[str]:
    """Give the names that can stand for an offset: its own, its variables' and its parameters'."""
    return {function.name, *function.variables, *function.labels}


def is_ignored(term: Term, ignored: Collection[str]) -> bool:
    """Tell whether a term is among those that some names stand for."""
    return not names_of_term(term).isdisjoint(ignored)


def indices_in(equation: Equation) -> list[Index]:
    """List the indices of an outcome whose terms a class can ignore: all but its cut points'."""
    return replace(equation, thresholds=None).indices


def _without(index: Index, ignored: Collection[str]) -> Index:
    """Give the ignored terms columns of zeros, and leave out the ignored offsets."""
    if not ignored:
        return index
    uses = [not is_ignored(term, ignored) for term in index.terms]
    return replace(
        index,
        matrix=index.matrix @ sparse.diags_array(np.array(uses, dtype=float)),
        offsets=tuple(
            x for x in index.offsets if names_of_function(x.function).isdisjoint(ignored)
        ),
        varying=tuple(x for x in index.varying if x.term is not None and uses[x.term]),
    )


def copy_for(equation: Equation, variant: Variant) -> Equation:
    """Give an equation as a variant's classes have it, with all its alternatives and answers.

    A class's scale is one more term of the log scale.
    """
    own = equation.with_indices(lambda index: _without(index, variant.ignored))
    scale, count = own.scale, len(own.person)
    if variant.is_scaled:
        scale = scale or Index((), sparse.csr_array((count, 0)))
        scale = scale.with_term(Term(CLASS_SCALE), np.ones(count))
    return replace(
        own,
        spec=replace(own.spec, name=variant.name),
        scale=scale,
        tastes=tuple(x for x in own.tastes if x.term not in variant.dropped_tastes),
        thresholds=equation.thresholds,
        original_name=equation.name,
    )


def rule_model(equation: Equation) -> LogitChoiceModel:
    """Give a logit over the alternatives or levels of an outcome, for a class without utility.

    At an index that is a large multiple of the class's priorities, its errors only break the ties.
    """
    if equation.spec.has_ordered_levels:
        count, width = len(equation.person), len(equation.levels)
        equation = Equation(
            Choice(equation.name),
            equation.units,
            equation.person,
            Index((), sparse.csr_array((count * width, 0)), width),
            equation.answers,
            equation.levels,
            equation.codes,
            np.ones((count, width), dtype=bool),
            table=equation.table,
        )
    return (RankingModel if equation.answers.ndim == 2 else LogitChoiceModel)(equation)
