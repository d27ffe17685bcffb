"""Persons with their latents, tastes and classes drawn, for what has no closed form."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.latent_class.class_outcomes import copy_for
from hcm_pymc.core.latent_class.model import ClassGraph
from hcm_pymc.core.model import Graph
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.index import OutcomeModel

_OBSERVATIONS = 30_000
SKEW = "latent skew"


def even_normals(count: int, size: int) -> Array:
    """Give (count, size) standard normals that cover their space evenly, the same each time."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(max(size, 1), rng=np.random.default_rng(0)).random_base2(
        (count - 1).bit_length()
    )
    return np.asarray(ndtri(points[:count, :size] + 2.0**-31))


def copies(graph: Graph, equation: Equation) -> int:
    """Say how often to take each person, so that their draws describe the population."""
    criteria = graph.design.sites.criteria if graph.design.sites else []
    is_random = any(x.tastes or x.index.latents for x in (equation, *criteria))
    return math.ceil(_OBSERVATIONS / len(equation.person)) if is_random else 1


class Kind(NamedTuple):
    """The classes that have one utility; without classes, the one class 0."""

    classes: list[int]
    outcome: OutcomeModel


class Population:
    """The persons of a design, for one outcome. Errors are rows of standard normals by name."""

    def __init__(self, graph: Graph, design: Design, name: str) -> None:
        self._graph, self.design, self.equation = graph, design, design.equations[name]
        self._structure = graph.structure.of(design.latents).without_zeros(graph.parameters.fixed)
        self._fixed = graph.parameters.named(graph.parameters.fixed)
        self._of_latents = [*self._structure.names, *[SKEW] * bool(self._structure.skew)]
        self._mixer = None
        if isinstance(graph, ClassGraph) and design.sites and name in design.sites.of:
            self._mixer = graph.augmented_of(replace(design, equations={}))
        values = graph.parameters.values(np.zeros(len(graph.parameters.labels)))
        spreads = (
            x.outcome.tastes.spread(values, self._fixed, True) for x in self.kinds(self.equation)
        )
        every = [*self._of_latents, *(x for spread in spreads for x in spread.names)]
        self.names = list(dict.fromkeys(every + (self._mixer.names if self._mixer else [])))

    def kinds(self, equation: Equation) -> list[Kind]:
        """Make the outcome of each kind of class that has an index, on any predictors."""
        graph: Any = self._graph
        if self._mixer is None:
            return [Kind([0], outcome_model(equation))]
        variants = (x for x in graph.sharing.variants[equation.name] if x.name)
        return [Kind(x.classes, outcome_model(copy_for(equation, x))) for x in variants]

    def errors(self) -> dict[str, Array]:
        """Give everybody errors."""
        return dict(
            zip(self.names, even_normals(len(self.design.weights), len(self.names)).T, strict=True)
        )

    def _rows(self, errors: Mapping[str, Array], names: list[str]) -> Array:
        return np.reshape([errors[x] for x in names], (len(names), len(self.design.weights)))

    def chances(self, point: Array, errors: Mapping[str, Array]) -> Array:
        """Give the (observations, classes) probabilities, given the errors."""
        if self._mixer is None or self.design.sites is None:
            return np.ones((len(self.equation.person), 1))
        found = self._mixer.class_probabilities(point, self._rows(errors, self._mixer.names).T)
        return found[self.design.sites.of[self.equation.name]]

    def considered(self, c: int) -> Any:
        """Flag the (observations, width) alternatives that a class can take."""
        sites, name = self.design.sites, self.equation.name
        each = sites.priorities.get(name) if sites else None
        return self.equation.available & (True if each is None else each[c] > 0)

    def states(
        self, kinds: list[Kind], point: Array, errors: Mapping[str, Array]
    ) -> Iterator[tuple[Any, dict[str, Array], dict[str, Array]]]:
        """Give the arguments of each kind's `OutcomeModel.index_at`."""
        values, structure = self._graph.parameters.values(point), self._structure
        latents = structure.latents(values, structure.errors(self._rows(errors, self._of_latents)))
        for _, outcome in kinds:
            spread = outcome.tastes.spread(values, self._fixed, True)
            yield (
                values,
                latents,
                outcome.tastes.departures(spread, self._rows(errors, spread.names)),
            )
