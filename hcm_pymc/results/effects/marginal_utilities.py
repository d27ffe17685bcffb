"""Marginal utilities in a simulated population, for willingness to pay and consumer surplus.

Utility is linear in the columns of its design matrix. So its derivative in a variable is the same
index with each column replaced by that column's derivative (`utility_slopes`), and
`OutcomeModel.index_at` evaluates it like any utility. It differs between persons with their
covariates, latents, random coefficients and class. Each person is therefore copied several times,
and each copy gets its own draw.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.design import Design
from hcm_pymc.design.gather import rows_of, select_persons
from hcm_pymc.design.new_levels import new_effects_of
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import DataError, SpecificationError, listing, show
from hcm_pymc.results.arguments import Names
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
        Each group's model, whose index is the marginal utility.
    is_absent : (width,) bool
        Whether an alternative lacks the attribute, or has a placeholder for it.
    is_finite : bool
        Whether all the slopes of the design matrix are finite.
    """

    named: Named
    groups: list[ClassGroup]
    is_absent: Flags
    is_finite: bool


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
        index, steps = named.slopes(), named.steps
        if not index.is_nonzero.any():
            reason = f"acts only through the jump of {listing(steps)}" if steps else "is not"
            raise SpecificationError(
                f"{show(name)} {reason} in the utility of {show(self.name)}, which has "
                f"{listing(x.name for x in index.terms if not x.effect)}. Name one of those."
            )
        if steps:
            named.variables[0].warn_of_steps(steps)
        matrix, steepest = index.matrix, _STEEPEST * (not for_surplus)
        is_finite = bool(np.isfinite(matrix.data).all())
        matrix.data = np.nan_to_num(matrix.data, posinf=steepest, neginf=-steepest)
        index = index.taken(self._observations)
        equation, population = replace(self.population.equation, index=index), self.population
        groups = (population.groups_by_taste if for_surplus else population.class_groups)(equation)
        return Slopes(named, groups, named.is_absent, is_finite)

    def at(self, slopes: Slopes, point: Array) -> list[Array]:
        """Give the (simulated observations, width) marginal utilities of each group."""
        found, each = [], self.population.index_inputs(slopes.groups, point, self.errors)
        for group, (values, latents, departures) in zip(slopes.groups, each, strict=True):
            # An agent effect without a column in the design matrix has no slope in anything.
            constant = dict.fromkeys((x.term for x in group.outcome.effects), 0.0)
            found.append(group.outcome.index_at(values, latents, {**departures, **constant}))
        return found

    def may_vanish(self, slopes: Slopes, point: Array) -> list[Flags]:
        """Flag each group's marginal utilities that can come near 0 with more than a slight chance.

        One that is normal in any part can, whatever its sd. One with lognormal parts can if its
        parts differ in sign. A ratio with such a denominator has no mean.
        """
        found, each = [], self.population.index_inputs(slopes.groups, point, self.errors)
        for group, inputs in zip(slopes.groups, each, strict=True):
            outcome, cost = group.outcome, group.outcome.equation.cost
            # The sum of the fixed parts, and whether there is a positive or a negative random one.
            fixed = np.zeros(outcome.matrix.shape[0]) + outcome.index.offset_at(inputs[0])
            positive, negative = np.zeros((2, len(fixed)), dtype=bool)
            matrix, of_new_levels = outcome.matrix.tocsc(), new_effects_of(outcome.index)
            for place, slope in enumerate(outcome.slopes(*inputs)):
                term, column = outcome.columns[place][1], matrix[:, [place]].toarray()[:, 0]
                if term is None:
                    continue
                if term == cost:  # in willingness-to-pay space, it cancels from every ratio
                    fixed += column
                elif np.ptp(slope) == 0 and term not in of_new_levels:
                    fixed += column * slope.flat[0]
                elif sign := outcome.tastes.signs.get(term):
                    positive, negative = (
                        positive | (sign * column > 0),
                        negative | (sign * column < 0),
                    )
                else:
                    positive, negative = positive | (column != 0), negative | (column != 0)
            can_cancel = (positive | (fixed > 0)) & (negative | (fixed < 0))
            found.append(can_cancel.reshape(-1, outcome.index.width))
        return found

    def costs_of_change(self, cost: Slopes, design: Design) -> tuple[Array, Array, Flags]:
        """Give the cost before and after a change to `design`, and flag changes in other terms.

        Each is (simulated observations, width).
        """
        before, after = self._equation.index, design.equations[self.name].index
        rows = self._observations
        is_altered = cost.named.has_other_changes(after)[rows]
        return cost.named.values(before)[rows], cost.named.values(after)[rows], is_altered
