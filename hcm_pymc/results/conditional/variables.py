"""Turn the state of a chain into what an analyst knows by name: latents, coefficients and classes.

The names are those of ``model.build(form="generative")``. A latent has its own name, the random
coefficients of an outcome are "<outcome>_random", and the class is "class".
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.latent_class.copies import copy_for, is_ignored
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Taste
from hcm_pymc.results.prediction.narrowing import as_latent_class
from hcm_pymc.results.prediction.person_slopes import PersonSlopes

CLASS = "class"
# The name of the error that all skewed latents share, as the augmented likelihood calls it.
_SKEW_ERROR = "latent skew"


def coefficients_name(outcome: OutcomeModel) -> str:
    """Name the variable that holds an outcome's random coefficients."""
    return f"{outcome.name}_random"


def with_random_coefficients(design: Design) -> list[OutcomeModel]:
    """Give the model of each outcome or criterion of membership that has random coefficients."""
    criteria = design.class_units.criteria if design.class_units else []
    return [outcome_model(x) for x in (*design.equations.values(), *criteria) if x.tastes]


class PersonVariables:
    """The latents and random coefficients of a design's persons."""

    def __init__(self, core: ModelCore, design: Design) -> None:
        self._parameters, self._design = core.parameters, design
        self._persons = len(design.weights)
        self._fixed = core.parameters.named(core.parameters.fixed)
        self._structure = core.structure.of(design.latents).without_zeros(core.parameters.fixed)
        self._outcomes = with_random_coefficients(design)
        class_core = as_latent_class(core)
        variants = class_core.sharing.variants if class_core else {}
        # For each outcome that depends on the class, each variant with a utility and its model.
        self._copies = {
            y.name: [
                (x, outcome_model(copy_for(y.equation, x))) for x in variants[y.name] if x.name
            ]
            for y in self._outcomes
            if y.name in variants
        }
        models = [*self._outcomes, *(x for own in self._copies.values() for _, x in own)]
        self._by_person = {x.name: PersonSlopes(x, self._persons) for x in models}

    def of_errors(
        self, point: Array, errors: Mapping[str, Array], classes: Ints | None
    ) -> dict[str, NDArray[np.generic]]:
        """Give the variables from the errors of the augmented likelihood, by name, and any classes.

        A coefficient that depends on the class is that of the class drawn, and has a row for each
        unit of membership. It is 0 in a class that ignores its term or uses no utility.
        """
        values, structure = self._parameters.values(point), self._structure

        def stacked(names: Sequence[str]) -> Array:
            return np.reshape([errors[x] for x in names], (len(names), self._persons))

        def coefficients(outcome: OutcomeModel, tastes: Sequence[Taste]) -> Array:
            spread = outcome.tastes.spread(values, self._fixed, True)
            departures = outcome.tastes.departures(spread, stacked(spread.names))
            return self._coefficients(outcome, tastes, values, latents, departures)

        of_latents = stacked(structure.names + [_SKEW_ERROR] * bool(structure.skew))
        latents = structure.latents(values, structure.errors(of_latents))
        found: dict[str, NDArray[np.generic]] = {**latents}
        for outcome in self._outcomes:
            tastes, units = outcome.equation.tastes, self._design.class_units
            if outcome.name not in self._copies:
                found[coefficients_name(outcome)] = coefficients(outcome, tastes)
                continue
            assert units and classes is not None
            by_unit = found[coefficients_name(outcome)] = np.zeros((len(classes), len(tastes)))
            for variant, copy in self._copies[outcome.name]:
                members = np.isin(classes, variant.classes)
                is_used = [not is_ignored(x.of, variant.ignored) for x in tastes]
                by_unit[members] = coefficients(copy, tastes)[units.person[members]] * is_used
        return found if classes is None else found | {CLASS: classes}

    def of_own_parts(
        self, point: Array, t: Mapping[str, Array], rng: np.random.Generator
    ) -> dict[str, NDArray[np.generic]]:
        """Give the variables from the vector t of the full likelihood, by name; see `Expansion`."""
        values, structure = self._parameters.values(point), self._structure
        latents = structure.solved({name: t[name] for name in structure.names}, values)
        found: dict[str, NDArray[np.generic]] = {**latents}
        for outcome in self._outcomes:
            tastes, sds = outcome.equation.tastes, outcome.tastes.sd
            spread = outcome.tastes.spread(values, self._fixed, False)
            own = np.reshape([t[x] for x in spread.names], (len(spread.names), self._persons))
            departures = outcome.tastes.departures(spread, own)
            effects = [x.term for x in tastes if x.of.is_constant]
            if effects and effects[0] not in departures and self._fixed.get(sds[effects[0]]) != 0:
                # The likelihood has the agent effects as differences from the first, which is then
                # normal given those. Each effect that it implies has a prior of its own.
                differences = np.array([np.zeros(self._persons), *map(departures.get, effects[1:])])
                precisions = 1 / np.maximum([values[sds[x]] ** 2 for x in effects], 1e-200)
                total = precisions.sum()
                first = rng.normal(-precisions @ differences / total, total**-0.5)
                departures |= dict(zip(effects, first + differences, strict=True))
            found[coefficients_name(outcome)] = self._coefficients(
                outcome, tastes, values, latents, departures
            )
        return found

    def _coefficients(
        self,
        outcome: OutcomeModel,
        tastes: Sequence[Taste],
        values: Mapping[str, float],
        latents: Mapping[str, Array],
        departures: Mapping[str, Array],
    ) -> Array:
        """Give the (persons, tastes) coefficients, each as its mean over the person's tasks."""
        slopes = self._by_person[outcome.name].at(values, latents, departures)
        # A term's first column is the one without latents. A class may lack an agent effect.
        by_term = {x[0]: y for x, y in reversed(list(zip(outcome.columns, slopes, strict=True)))}
        own = (by_term.get(x.term, 0.0) for x in tastes)
        return np.column_stack([np.broadcast_to(x, self._persons) for x in own])
