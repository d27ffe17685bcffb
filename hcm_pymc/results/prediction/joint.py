"""Joint and conditional predictions, and those through a chain of outcomes.

Each is a sum of likelihoods, over all values of the outcomes asked for and of their causes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import DataError, SpecificationError, counted, listing, show
from hcm_pymc.core.model import Graph
from hcm_pymc.spec.outcomes import Count

_MOST_COMBINATIONS = 5000
# A number is summed on a grid of this many sds of its answers to each side.
_REACH = 7.0
_AT_THE_EDGE = 1e-3


def _support(graph: Graph, name: str, point: Array | None = None) -> Array:
    equation = graph.design.equations[name]
    if equation.levels:
        return np.arange(len(equation.levels), dtype=float)
    answers = equation.answers[equation.answered]
    if isinstance(equation.spec, Count):
        return np.arange(2 * answers.max() + 10)
    own = graph.parameters.position.get(f"{name}_sd")
    step = np.clip(
        np.inf if own is None or point is None else point[own] / 2,
        answers.std() / 20,
        answers.std() / 3,
    )
    reach = max(_REACH * answers.std(), 1.5 * np.abs(answers - answers.mean()).max())
    return np.asarray(answers.mean() + np.arange(-reach, reach, step))


def _observations(graph: Graph, equation: Equation, main: Equation) -> Ints:
    """Give the observation of an equation that goes with each of the main one's."""
    if equation.units is main.units:
        return np.arange(len(main.person))
    if any(x.label == equation.name for x in graph.spec.indicators):
        return main.person
    raise SpecificationError(
        f"{show(equation.name)} and {show(main.name)} are not answered on the same tasks, so they "
        "cannot be predicted together. Ask for outcomes of one table, and for indicators."
    )


class Joint:
    """Some outcomes together, given the answers to others. Their causes are summed out."""

    def __init__(
        self, graph: Graph, design: Design, names: Sequence[str], given: Sequence[str]
    ) -> None:
        self._graph, self._design, self._names, self._given = graph, design, names, given
        involved = graph.designer.with_causes([*names, *given])
        self._summed = [*names, *(x for x in involved if x not in (*names, *given))]
        self._involved, self._supports = involved, [_support(graph, x) for x in self._summed]
        _check(graph, design, names, given, involved, self._supports)
        of_tasks = [x.label for x in graph.spec.outcomes]
        main = next((x for x in (*names, *involved) if x in of_tasks), names[0])
        self.main, self._is_number = design.equations[main], not design.equations[names[0]].levels
        labels = [
            design.equations[x].levels or own.astype(int)
            for x, own in zip(names, self._supports, strict=False)
        ]
        self.columns: Any = pd.MultiIndex.from_product(labels, names=names)
        if len(names) == 1:
            self.columns = pd.Index(list(names if self._is_number else labels[0]))

    def cases(self, point: Array) -> list[Any]:
        """List every combination of values, with numbers on grids that suit a point."""
        graph, names = self._graph, self._summed
        self._supports = [_support(graph, name, point) for name in names]
        _check(graph, self._design, self._names, self._given, self._involved, self._supports)
        each = (dict(zip(names, values, strict=True)) for values in product(*self._supports))
        return [partial(_case, graph, self._design, self.main, x, self._given) for x in each]

    def summed(self, chances: Array) -> Array:
        """Turn the (cases, observations) chances into (observations, columns)."""
        supports, rows = self._supports, chances.shape[1]
        chances = chances.reshape(*map(len, supports), rows)
        for k, name in enumerate(self._summed):
            edge = np.take(chances, [-1] if supports[k][0] == 0 else [0, -1], axis=k)
            is_open = not self._design.equations[name].levels
            if is_open and edge.reshape(-1, rows).sum(axis=0).max() > _AT_THE_EDGE:
                raise DataError(
                    f"On these data {show(name)} would go far past the answers that were fitted. "
                    "Check the units of its predictors, or use model.simulate."
                )
        table = chances.sum(axis=tuple(range(len(self._names), len(supports)))).reshape(-1, rows).T
        return table @ supports[0][:, None] if len(self._names) == 1 and self._is_number else table


def _check(
    graph: Graph,
    design: Design,
    names: Sequence[str],
    given: Sequence[str],
    involved: Sequence[str],
    supports: Sequence[Array],
) -> None:
    if len({*names, *given}) < len(names) + len(given):
        raise SpecificationError("outcome= and given= name an outcome twice. Keep it in one.")
    for equation in (design.equations[name] for name in names if len(names) > 1):
        if not equation.levels and not isinstance(equation.spec, Count):
            raise SpecificationError(
                f"{show(equation.name)} is a number, which has no probabilities. Predict it alone, "
                "with the others in given=."
            )
    if (count := math.prod(map(len, supports))) > _MOST_COMBINATIONS:
        raise SpecificationError(
            f"This prediction would sum over {count:,} combinations of {listing(involved)}, and "
            f"the limit is {_MOST_COMBINATIONS:,}. Put some in given=, or use model.simulate."
        )
    causes = {x for name in involved for x in graph.designer.causes[name]}
    for equation in (design.equations[name] for name in given if name in causes):
        if gaps := len(equation.person) - len(equation.answered):
            raise DataError(
                f"The cause {show(equation.name)} is in given=, but has no answer for "
                f"{counted(gaps, equation.units.noun)}. Fill it in, or leave it out of given=."
            )


def _case(
    graph: Graph, design: Design, main: Equation, values: dict[str, float], given: Sequence[str]
) -> tuple[Design, Flags]:
    """Give the design of some values and the given answers, with each task as a person."""
    answers = {x: np.full(len(design.equations[x].person), value) for x, value in values.items()}
    answers |= {x: design.equations[x].answers for x in given}
    each, equations = np.arange(len(main.person)), {}
    offered = np.ones(len(each), dtype=bool)
    for name, equation in ((k, x) for k, x in design.equations.items() if k in answers):
        equation = replace(equation, answers=answers[name])
        equation = design.chain.given(equation, answers) if design.chain else equation
        own = replace(equation.taken(_observations(graph, equation, main)), person=each)
        if name in values and own.index.width > 1:
            offered &= (has := own.available[:, int(values[name])])
            own.answers[~has] = np.nan
        equations[name] = own
    causes = {name: x.taken(main.person) for name, x in design.latents.items()}
    return Design(main.units, {}, causes, equations, np.ones(len(each))), offered
