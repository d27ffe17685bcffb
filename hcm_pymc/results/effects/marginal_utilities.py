"""Marginal utilities in a simulated population, for willingness to pay and consumer surplus.

Utility is linear in the columns of its design matrix. So its derivative in a variable is the same
index with each column replaced by that column's derivative (`utility_slopes`), and
`OutcomeModel.index_at` evaluates it like any utility. It differs between persons with their
covariates, latents, random coefficients and class. Each person is therefore copied several times,
and each copy gets its own draw.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.gather import rows_of, select_persons
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import DataError, SpecificationError, listing, show
from hcm_pymc.results.arguments import Names
from hcm_pymc.results.effects.ranges import range_of
from hcm_pymc.results.effects.utility_slopes import Named
from hcm_pymc.results.prediction.population import ClassGroup, Population, copies_needed
from hcm_pymc.results.prediction.predict import pick_outcome, read_design
from hcm_pymc.results.prediction.segments import Segments

_STEEPEST = 1e100  # stands for an infinite slope, such as a root's at 0, which a 0 may multiply


class Slopes(NamedTuple):
    """The marginal utility of one variable or term.

    Attributes
    ----------
    named : Named
        The variable or term.
    groups : list of ClassGroup
        Each group's model, whose index is the marginal utility at given coefficients.
    differences : list of (array, list of ClassGroup, list of ClassGroup)
        What it adds by moving the coefficients: the groups of each `Difference`, with its weights.
    population : Population
        The persons whom those models are for.
    is_absent : (width,) bool
        Whether an alternative lacks the attribute, or has a placeholder for it.
    steepest : float
        What stands for an infinite slope.
    """

    named: Named
    groups: list[ClassGroup]
    differences: list[tuple[Array, list[ClassGroup], list[ClassGroup]]]
    population: Population
    is_absent: Flags
    steepest: float

    @property
    def is_censored(self) -> bool:
        """Whether any of its terms has a censored coefficient."""
        return any(
            x.tastes.forms[taste.term].link == "positive part" and x.matrix[:, [taste.column]].nnz
            for _, x in self.groups
            for taste in x.equation.tastes
            if taste.column is not None
        )

    def is_finite(self, values: Mapping[str, float]) -> bool:
        """Tell whether all the slopes of the columns and offsets are finite at some parameters."""
        indices = (x.outcome.index.at(values) for x in self.groups)
        return all(
            np.isfinite(y).all() for x in indices for y in (x.matrix.data, x.offset_at(values))
        )

    def models(self, values: Mapping[str, float]) -> list[OutcomeModel]:
        """Give each group's model, with its columns at some parameters and all of them finite."""
        models = []
        for _, outcome in self.groups:
            index = outcome.index.at(values)
            if index is not outcome.index or not np.isfinite(index.matrix.data).all():
                matrix = index.matrix.copy()
                matrix.data = self.finite(matrix.data)
                index = replace(index, matrix=matrix)
                outcome = outcome.with_equation(replace(outcome.equation, index=index))
            models.append(outcome)
        return models

    def finite(self, slopes: Array) -> Array:
        """Put `steepest` in the place of infinite slopes."""
        return np.nan_to_num(slopes, posinf=self.steepest, neginf=-self.steepest)


class MarginalUtilities:
    """The marginal utilities of one outcome, for copies of the persons in some data.

    The observations of all the copies are called simulated observations. `may_change` says that
    `population_of` will be asked for them in other data.

    Attributes
    ----------
    core : ModelCore
        The model.
    name : str
        The outcome.
    population : Population
        The copies of the persons.
    errors : dict
        The standard normals that were drawn for the copies. They are the same at all values of the
        parameters, so that an interval reflects the parameters alone.
    segments : Segments
        The segments of the original observations.
    weights : (simulated observations,) float
        The sample weights.
    segment_of : (simulated observations,) int
        The number of the segment.
    """

    def __init__(
        self,
        core: ModelCore,
        data: Data | None,
        outcome: str | None,
        by: Names | None,
        may_change: bool = False,
    ) -> None:
        self.core, self.name = core, pick_outcome(core, outcome)
        self._data = core.designer.data if data is None else data
        self._design = design = read_design(core, self._data, [self.name])
        self.segments = Segments(core.designer, self._data, self.name, by)
        self._equation, persons = design.equations[self.name], len(design.weights)
        # The original person of each copy, and the original of each simulated observation.
        copies = copies_needed(design, self._equation, may_change)
        self._persons = np.repeat(np.arange(persons), copies)
        self._observations = rows_of(self._equation.person, self._persons, persons)[0]
        self.weights = self.segments.weights[self._observations]
        self.segment_of = self.segments.of[self._observations]
        self.population = self.population_of(design)
        self.errors = self.population.draw_errors()

    def population_of(self, design: Design) -> Population:
        """Make the same copies of the persons in a design, which may have other predictors."""
        equation = design.equations[self.name]
        if not np.array_equal(equation.person, self._equation.person):
            raise DataError("The data before and after must have the same rows, in the same order.")
        one_outcome = replace(design, equations={self.name: equation})
        return Population(self.core, select_persons(one_outcome, self._persons), self.name)

    def of(self, name: str, for_surplus: bool = False) -> Slopes:
        """Make the models of the marginal utility of a variable or a term.

        `for_surplus` gives a utility to every choice set, and leaves an infinite slope out.
        """
        named = Named.find(self.core.designer, self._data, self._design, self.name, name)
        slopes, steps = self.slopes_in(named, self.population, for_surplus), named.steps
        moves = slopes.differences or any(x.placement.nnz for x in named.slopes.varying)
        if not moves and not named.slopes.is_nonzero.any():
            reason = f"acts only through the jump of {listing(steps)}" if steps else "is not"
            raise SpecificationError(
                f"{show(name)} {reason} in the utility of {show(self.name)}, which has "
                f"{listing(x.name for x in named.slopes.terms if not x.effect)}. Name one of those."
            )
        if steps:
            named.variables[0].warn_of_steps(steps)
        return slopes

    def slopes_in(self, named: Named, population: Population, for_surplus: bool) -> Slopes:
        """Do as `of`, for a variable or term in the data of one of `population_of`."""

        def groups(equation: Equation) -> list[ClassGroup]:
            copied = equation.with_indices(lambda x: x.taken(self._observations))
            own = replace(population.equation, index=copied.index, tastes=copied.tastes)
            return (population.groups_by_taste if for_surplus else population.class_groups)(own)

        return Slopes(
            named,
            groups(replace(named.equation, index=named.slopes)),
            [(x.weights, groups(x.first), groups(x.second)) for x in named.through_coefficients()],
            population,
            named.is_absent,
            _STEEPEST * (not for_surplus),
        )

    def at(self, slopes: Slopes, point: Array) -> list[Array]:
        """Give the (simulated observations, width) marginal utilities of each group."""
        found, each = [], list(slopes.population.index_inputs(slopes.groups, point, self.errors))
        for g, outcome in enumerate(slopes.models(each[0].values) if each else ()):
            values, latents, departures = each[g]
            # An agent effect without a column in the design matrix has no slope in anything.
            departures = departures | {x.term: np.zeros(()) for x in outcome.effects}
            total = slopes.finite(outcome.index_at(values, latents, departures))
            for weights, *pair in slopes.differences:
                first, second = (x[g].outcome.index_at(values, latents, departures) for x in pair)
                total += weights * (first - second)
            found.append(total)
        return found

    def ranges(self, slopes: Slopes, point: Array) -> list[Array]:
        """Give the (2, simulated observations, width) ends of each group's marginal utilities."""
        found, each = [], list(slopes.population.index_inputs(slopes.groups, point, self.errors))
        for g, outcome in enumerate(slopes.models(each[0].values) if each else ()):
            ends = range_of(outcome, each[g])
            for weights, *pair in slopes.differences:  # those may have either sign
                first, second = (x[g].outcome.index_at(*each[g]) for x in pair)
                ends[:, weights * (first - second) != 0] = [[-np.inf], [np.inf]]
            found.append(ends)
        return found

    def costs_of_change(
        self, cost: Slopes, design: Design, values: Mapping[str, float]
    ) -> tuple[Array, Array, Flags]:
        """Give the cost before and after a change to `design`, and flag changes in other terms.

        Each is (simulated observations, width), at the parameters `values`.
        """
        indices = self._equation.index, design.equations[self.name].index
        before, after = (cost.named.values(x, values)[self._observations] for x in indices)
        return before, after, cost.named.has_other_changes(indices[1], values)[self._observations]
