"""The orders in which the alternatives of a ranking can come, as answers to be predicted.

An order lists the first few alternatives, or all of them, by position and from the best down. An
alternative that is not available in a task comes last there, and several such come in the order of
the model's alternatives. So the probabilities of all orders of one length sum to 1 in every task.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import permutations
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.results.prediction.names import level_position

# The argument ``ranking=``: True for all whole orders, a number of places, or one order.
Ranking: TypeAlias = bool | int | Sequence[Hashable]

_MOST_ORDERS = 5040  # those of seven alternatives


class Orders(NamedTuple):
    """Orders of which exactly one is the answer.

    Attributes
    ----------
    orders : list of tuple of int
    labels : list of str
        The names, such as "car > bus", of the first few of them, which are the ones asked for.
    """

    orders: list[tuple[int, ...]]
    labels: list[str]


def orders_by_outcome(
    core: ModelCore, names: Sequence[str], ranking: Ranking | None
) -> dict[str, Orders]:
    """List the orders that ``ranking=`` asks for, by the name of each ranking among `names`."""
    if ranking is None or (isinstance(ranking, bool | np.bool_) and not ranking):
        return {}
    ranked = [x for x in core.design.equations.values() if x.answers.ndim == 2]
    if not (asked := [x for x in ranked if x.name in names]):
        way_out = (
            f"Name {listing(x.name for x in ranked)} in outcome=" if ranked else "Leave it out"
        )
        raise SpecificationError(
            f"ranking= is for a Ranking, and there is none among {listing(names)}. {way_out}."
        )
    return {x.name: _read_orders(x, ranking) for x in asked}


def _read_orders(equation: Equation, ranking: Ranking) -> Orders:
    """List the orders that ``ranking=`` asks for, and any others that make up all answers."""
    width = len(equation.levels)
    if isinstance(ranking, Integral | np.bool_):
        places = width if isinstance(ranking, bool | np.bool_) else int(ranking)
        if not 1 <= places <= width:
            raise SpecificationError(
                f"ranking={ranking} must be from 1 to {width}, the number of alternatives of "
                f"{show(equation.name)}."
            )
        if (count := math.perm(width, places)) > _MOST_ORDERS:
            raise SpecificationError(
                f"{show(equation.name)} has {count:,} such orders, and the limit is "
                f"{_MOST_ORDERS:,}. Ask for the first places, as in ranking=2, or for one order, "
                f"as in ranking=[{listing(equation.levels, width)}]."
            )
        asked, others = list(permutations(range(width), places)), []
    else:
        order = _read_order(equation, ranking)
        # Any other answer agrees with the order up to some place, and differs there.
        others = [
            (*order[:place], j)
            for place in range(len(order))
            for j in range(width)
            if j not in order[: place + 1]
        ]
        asked = [order]
    labels = [" > ".join(str(equation.levels[j]) for j in order) for order in asked]
    return Orders(asked + others, labels)


def _read_order(equation: Equation, ranking: object) -> tuple[int, ...]:
    """Find the positions of the alternatives in one order that the analyst wrote."""
    is_list = isinstance(ranking, Iterable) and not isinstance(ranking, str | Mapping | set)
    names = list(ranking) if is_list else []  # type: ignore[call-overload]
    order = tuple(level_position("ranking=", equation, x) for x in names)
    if not order or len(set(order)) < len(order):
        raise SpecificationError(
            "ranking= takes True for all orders, a number of places, or a list of different "
            f"alternatives from the best down, such as [{listing(equation.levels[:2])}]."
        )
    return order


def ranks_of(order: Sequence[int], available: Flags) -> tuple[Array, Flags]:
    """Write an order as (tasks, alternatives) ranks, and flag the tasks in which it can occur."""
    ranks, is_possible = np.full(available.shape, np.nan), np.ones(len(available), dtype=bool)
    is_left = np.ones(available.shape[1], dtype=bool)
    for place, j in enumerate(order):
        # An unavailable alternative can be next only if it is the first of those that are left,
        # and none of those is available.
        is_next = (j == is_left.argmax()) & ~available[:, is_left].any(axis=1)
        is_possible &= available[:, j] | is_next
        ranks[available[:, j], j], is_left[j] = place + 1, False
    ranks[~is_possible] = np.nan
    return ranks, is_possible
