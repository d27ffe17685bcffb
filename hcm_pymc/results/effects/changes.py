"""The marginal utilities of a population, from which values in money are made."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.gather import gathered, rows_of
from hcm_pymc.design.variables import Variable, columns_of
from hcm_pymc.errors import DataError, SpecificationError, listing, show, suggest
from hcm_pymc.core.model import Graph
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.results.prediction.population import Population, copies
from hcm_pymc.results.prediction.predict import pick_outcome, read_design
from hcm_pymc.results.prediction.segments import Segments

_STEP = 1e-7


def _slopes(graph: Graph, data: Any, equation: Equation, variable: str) -> Equation:
    """Give the equation whose index is the slope of this one's in a variable, or in a term."""
    index, known = equation.index, columns_of(graph.designer)
    terms = [term.name for term in index.terms]
    labels = outcome_model(equation).coefficients
    if variable in known and not known[variable]:
        found = Variable(graph.designer, data, equation.name, variable)
        step = _STEP * (np.abs(found.values).mean() or 1.0)
        moved = found.changed(found.parts, lambda x: x + step)
        other = read_design(graph, moved, [equation.name]).equations[equation.name]
        # Rounding takes off the noise of the difference, so that equal slopes stay equal.
        matrix = sparse.csr_array((other.index.matrix - index.matrix) / step)
        is_whole = np.abs(matrix.data - matrix.data.round()) < 1e-5 * np.abs(matrix.data.round())
        matrix.data = np.where(is_whole, matrix.data.round(), matrix.data)
    elif variable in (*terms, *labels):
        k = [*terms, *labels].index(variable) % len(terms)
        has = index.matrix[:, [k]].toarray().reshape(-1, index.width).any(axis=0)
        cells = np.flatnonzero(equation.available & has)
        matrix = sparse.csr_array((np.ones(len(cells)), (cells, 0 * cells + k)), index.matrix.shape)
    else:
        raise SpecificationError(
            f"{show(variable)} is no numeric variable and no term of {show(equation.name)}. "
            f"{suggest(variable, [*(x for x in known if not known[x]), *terms])}"
        )
    if not matrix.count_nonzero():
        raise SpecificationError(
            f"{show(variable)} is not in the utility of {show(equation.name)}, which has "
            f"{listing(terms)}. Name one of those."
        )
    return replace(equation, index=replace(index, matrix=matrix))


class Market:
    """A population in which each person is taken several times, with their segments."""

    def __init__(self, graph: Graph, data: Any, outcome: Any, by: Any) -> None:
        self._graph, self.name = graph, pick_outcome(graph, outcome)
        self._data = graph.designer.data if data is None else data
        self._design = read_design(graph, self._data, [self.name])
        self.segments = Segments(graph.designer, self._data, self.name, by)
        own, count = self._design.equations[self.name], len(self._design.weights)
        self._persons = np.repeat(np.arange(count), copies(graph, own))
        self.rows = rows_of(own.person, self._persons, count)[0]
        self.people = self.population(self._design)
        self.errors = self.people.errors()

    def population(self, design: Design) -> Population:
        """Take the persons of a design as often as its own."""
        own = design.equations[self.name]
        if not np.array_equal(own.person, self._design.equations[self.name].person):
            raise DataError("The data before and after must have the same rows, in the same order.")
        alone = replace(design, equations={self.name: own})
        return Population(self._graph, gathered(alone, self._persons), self.name)

    def marginal(self, variable: str) -> list[Any]:
        """Give the kinds whose index is the marginal utility of a variable."""
        slopes = _slopes(self._graph, self._data, self._design.equations[self.name], variable)
        own = self.people.equation
        return self.people.kinds(replace(own, index=slopes.index.taken(self.rows)))

    def indices(self, kinds: list[Any], point: Array) -> list[Array]:
        """Evaluate some kinds."""
        states = self.people.states(kinds, point, self.errors)
        return [kind.outcome.index_at(*x) for kind, x in zip(kinds, states, strict=True)]
