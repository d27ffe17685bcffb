"""Integrate over the effects of new levels of groups, which the fitted data did not have.

Such an effect is a draw from its population: the Cholesky factor of its pool's covariance times
standard normals. `NewEffects` appends the effects to the parameters, so that any likelihood or
prediction can be evaluated at given values of them, and has the rules that average over those.
"""

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.coefficients import coefficient_labels
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.pool_blocks import Covariance
from hcm_pymc.core.parameters.pools import Pools
from hcm_pymc.design.design import Design
from hcm_pymc.design.new_levels import indices_of, new_effects_of, numbered_within_persons

# Ever finer rules: the Gauss-Hermite nodes along each axis by the number of dimensions, and the
# Sobol points in more dimensions than that.
_NODES = {1: (3, 5, 9, 17, 33, 65, 129), 2: (3, 5, 7, 11, 17, 33), 3: (3, 4, 5, 7, 9, 13)}
_SOBOL_POINTS = (32, 64, 128, 256, 512, 1024)
USUAL_RULE = 3  # the place in those lists of the rule for a smooth function, such as a mean
_LEAST_WEIGHT = 1e-10  # a node with less is left out
_MOST_HELD = 5_000_000  # the most values of parameters that are held in memory at a time


class Rule(NamedTuple):
    """The (nodes, dimensions) standard `normals` of a quadrature rule, and their `weights`."""

    normals: Array
    weights: Array


def even_normals(count: int, size: int) -> Array:
    """Give (count, size) standard normals from scrambled Sobol points, the same on every call."""
    from scipy.stats import qmc  # slow to import

    sobol = qmc.Sobol(max(size, 1), rng=np.random.default_rng(0))
    uniforms = sobol.random_base2((count - 1).bit_length())
    # Half a step of the points' 30 bits keeps them away from 0, whose quantile is infinite.
    return np.asarray(ndtri(uniforms[:count, :size] + 2.0**-31))


@cache
def rules(size: int) -> list[Rule]:
    """List ever finer rules for some independent standard normals. All are symmetric about 0."""
    if size not in _NODES:
        halves = (even_normals(count // 2, size) for count in _SOBOL_POINTS)
        return [Rule(np.vstack([x, -x]), np.full(2 * len(x), 0.5 / len(x))) for x in halves]
    found = []
    for count in _NODES[size]:
        x, weights = np.polynomial.hermite_e.hermegauss(count)
        nodes = np.array(list(product(range(count), repeat=size)))
        weights = (weights / weights.sum())[nodes].prod(axis=1)
        kept = weights > _LEAST_WEIGHT
        found.append(Rule(x[nodes[kept]], weights[kept] / weights[kept].sum()))
    return found


class Dimension(NamedTuple):
    """One standard normal behind the new effects.

    Attributes
    ----------
    pool : hashable
        What tells its pool from others, with the alternative if several share the pool.
    level : hashable
        The level whose effect it is behind, or the number of all those that share it.
    """

    pool: Hashable
    level: Hashable


class NewEffects:
    """The effects of the new levels in a design, as functions of independent standard normals.

    Parameters
    ----------
    parameters : ParameterSet
        Those of the model.
    design : Design
    copies_of : callable
        Gives the names under which the likelihood evaluates an outcome, a latent or a criterion.
        With latent classes, an outcome has one for each variant.
    by_person : bool
        Whether all that is computed concerns one person at a time, so that the levels of different
        persons can share a dimension.
    one_class : bool
        Whether a person has one class throughout, so that the classes can share a dimension.

    Attributes
    ----------
    parameters : ParameterSet
        A copy, with the labels of the new effects after those of the model.
    dimensions : list of Dimension
    """

    def __init__(
        self,
        parameters: ParameterSet,
        design: Design,
        copies_of: Callable[[str], Sequence[str]],
        by_person: bool,
        one_class: bool,
    ) -> None:
        self._own, labels, dimensions = parameters, list[str](), dict[Dimension, int]()
        # For each covariance and each level that has it, the positions of the level's effects
        # among the new ones, and those of their normals among the dimensions.
        places: dict[Covariance, list[list[list[int]]]] = {}
        for own in (x for x in indices_of(design) if new_effects_of(x.of)):
            numbers, effects = numbered_within_persons(own), new_effects_of(own.of)
            for name in copies_of(own.name):
                of_terms = coefficient_labels(name, own.of)
                for columns, covariance in Pools(name, own.of).vectors:
                    effect = effects.get(columns[0])
                    if effect is None or of_terms[columns[0]] in parameters.position:
                        continue
                    level = numbers[effect.group, effect.level] if by_person else effect.level
                    owner = own.name if one_class else (*parameters.public({covariance.sds[0]: 0}),)
                    terms = (own.of.terms[k] for k in columns)
                    keys = ((owner, x.pooled.name, x.alternative, effect.group) for x in terms)
                    axes = [
                        dimensions.setdefault(Dimension(x, level), len(dimensions)) for x in keys
                    ]
                    positions = list(range(len(labels), len(labels) + len(columns)))
                    places.setdefault(covariance, []).append([positions, axes])
                    labels += [of_terms[k] for k in columns]
        self._places = {key: np.array(x).swapaxes(0, 1) for key, x in places.items()}
        self.dimensions, self._count, self.parameters = list(dimensions), len(labels), parameters
        if labels:
            self.parameters = other = copy.copy(parameters)
            other.labels = [*parameters.labels, *labels]
            other.position = {label: k for k, label in enumerate(other.labels)}

    @property
    def size(self) -> int:
        """The number of dimensions, which is 0 if the design has no new level."""
        return len(self.dimensions)

    def extended(self, point: Array, normals: Array) -> Array:
        """Append to a point the new effects, for each row of the (rows, size) `normals`."""
        effects = np.zeros((len(normals), self._count))
        values = self._own.values(point) if self._places else {}
        for covariance, (positions, axes) in self._places.items():
            factor = np.zeros((len(covariance.sds),) * 2)
            for i, row in enumerate(covariance.cholesky(values)):
                factor[i, : len(row)] = row
            effects[:, positions] = normals[:, axes] @ factor.T
        return np.hstack([np.tile(point, (len(normals), 1)), effects])

    def averaged(
        self, function: Callable[[Array], Iterable[Array]], points: Array
    ) -> Iterator[Array]:
        """Yield the mean over the new effects of a smooth function, at each row of `points`.

        `function` takes rows of the extended parameters, and yields an array for each.
        """
        if not self.size:
            yield from function(points)
            return
        normals, weights = rules(self.size)[USUAL_RULE]
        step = math.ceil(_MOST_HELD / (len(weights) * len(self.parameters.labels)))
        for batch in np.split(points, range(step, len(points), step)):
            found = iter(function(np.vstack([self.extended(x, normals) for x in batch])))
            for _ in batch:
                at_nodes = zip(weights, islice(found, len(weights)), strict=True)
                yield np.asarray(sum(weight * x for weight, x in at_nodes))
