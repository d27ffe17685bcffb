"""What a person's answers say of their latents and their tastes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.errors import SpecificationError, show, unavailable
from hcm_pymc.core.model import Graph
from hcm_pymc.core.likelihoods.selection import needing_full
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.results.prediction.population import Population, even_normals
from hcm_pymc.results.prediction.predict import pick_outcome
from hcm_pymc.spec.outcomes import Binary

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

_PROBE, _FAINT = "(probe)", 0.01
# The points of each round that moves the proposal, and of the last.
_ROUNDS, _POINTS = (128, 128, 256), 512
_WIDER = 1.25


def _by_moments(graph: Graph, design: Design, points: Array) -> Array:
    structure, total = graph.structure, 0.0
    likelihood = graph.likelihood_of(design, kind="quadrature").suited(points.mean(axis=0))
    assert isinstance(likelihood, QuadratureLikelihood)
    for point in points:
        values, errors = graph.parameters.values(point), likelihood.mean_errors(point).T
        own = {
            name: causes.matrix @ np.array(structure.slopes(name, values)) + error
            for (name, causes), error in zip(design.latents.items(), errors, strict=True)
        }
        total += np.array(list(structure.solved(own, values).values()))
    return np.asarray(total / len(points))


def _by_probing(graph: Graph, design: Design, name: str, points: Array) -> Array:
    """Ask one more question, with a faint loading: its log odds are a multiple of the mean."""
    count, logs = len(design.weights), []
    index = Index((Term(name, (name,)),), sparse.csr_array(np.ones((count, 1))))
    probed, offered = (
        graph.with_numbers({f"{_PROBE}_coef[{name}]": _FAINT}),
        np.ones((count, 1), bool),
    )
    for answer in (np.zeros(count), np.ones(count)):
        own = design.persons, np.arange(count), index, answer, (0, 1), (0, 1), offered
        equations = design.equations | {_PROBE: Equation(Binary(_PROBE), *own)}
        asked = replace(design, equations=equations, weights=np.ones(count))
        likelihood = probed.likelihood_of(asked, kind="auto").suited(points.mean(axis=0))
        logs.append(np.mean([likelihood.by_person(point) for point in points], axis=0))
    return np.asarray((logs[1] - logs[0]) / (4 * (ndtr(_FAINT) - 0.5)))


def latent_scores(fit: "Fit", data: Any = None, *, draws: int = 100) -> pd.DataFrame:
    """Give the mean of each latent, given a person's causes and all their answers.

    A row is a person. `data` and `draws` are as for `predict`, but `data` needs its answers.
    """
    graph, points = fit._graph, fit._points(draws)
    if not (names := graph.structure.names):
        raise SpecificationError("This model has no latents, so it has no scores.")
    design = graph.design if data is None else graph.designer.whole(data, answered=True)
    has_products = any(len(x) > 1 for own in graph.structure.paths.values() for x in own.values())
    if has_products or needing_full(graph.outcomes, graph.correlated):
        scores = np.array([_by_probing(graph, design, name, points) for name in names])
    else:
        scores = _by_moments(graph, design, points)
    return pd.DataFrame(scores.T, design.persons.ids, names)


def _weighted_means(each: Iterator[tuple[Array, Array]]) -> Array:
    """Average (persons, ...) values by the exponentials of their (persons,) log weights."""
    top, total, sums = np.array(-np.inf), np.zeros(1), np.zeros(1)
    for logs, values in each:
        new = np.maximum(top, np.maximum(logs, -1e300))
        kept, added = np.exp(top - new)[:, None], np.exp(logs - new)[:, None]
        top, total, sums = new, total * kept + added, sums * kept + added * values
    return np.asarray(sums / total)


class _Sampler:
    """Importance sampling of each person's errors, from a normal that moves to their posterior."""

    def __init__(self, graph: Graph, design: Design, point: Array) -> None:
        self.likelihood = graph.augmented_of(replace(design, weights=np.ones(len(design.weights))))
        count, size = len(design.weights), len(self.likelihood.names)
        self._mean, self._root = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))

        def moments(errors: Array) -> Array:
            return np.hstack([errors, (errors[:, None] * errors[..., None]).reshape(count, -1)])

        for points in _ROUNDS * bool(size):
            found = self.means(point, moments, points)
            mean, squares = found[:, :size], found[:, size:].reshape(count, size, size)
            # Part of the last spread is kept, in case few points had any weight.
            old = self._root @ self._root.swapaxes(1, 2)
            spread = 0.85 * (squares - mean[:, None] * mean[..., None]) + 0.15 * old
            self._mean, self._root = mean, np.asarray(np.linalg.cholesky(spread), dtype=float)

    def means(self, point: Array, function: Callable[[Array], Array], points: int) -> Array:
        """Give the posterior means of a function of the (persons, size) errors."""

        def weighted(normal: Array) -> tuple[Array, Array]:
            errors = self._mean + self._root @ (_WIDER * normal)
            prior = (normal @ normal - np.sum(errors**2, axis=1)) / 2
            return self.likelihood.by_person(point, errors) + prior, function(errors)

        size = self._mean.shape[1]
        return _weighted_means(map(weighted, even_normals(points if size else 1, size)))


def _pooling(outcome: OutcomeModel) -> tuple[list[str], Array]:
    """Give the terms without latents, and which columns' coefficients add up to each one's."""
    columns, matrix = outcome.columns, outcome.matrix.tocsc()
    own = [k for k, (_, _, latents) in enumerate(columns) if not latents]
    adds = [
        [
            m == k or bool(x[2] and not (matrix[:, [k]] - matrix[:, [m]]).count_nonzero())
            for m, x in enumerate(columns)
        ]
        for k in own
    ]
    return [columns[k][0] for k in own], np.array(adds, dtype=float).reshape(len(own), len(columns))


def individual_tastes(
    fit: "Fit", data: Any = None, outcome: str | None = None, *, draws: int = 8
) -> pd.DataFrame:
    """Tabulate the mean and sd of each person's coefficients, given all their answers.

    A row is a person and a term whose coefficient varies: at random, by class, or with a latent.
    Classes that use no utility are left out. The arguments are as for `latent_scores`.
    """
    graph, points = fit._graph, fit._points(draws)
    name = pick_outcome(graph, outcome)
    design = graph.design if data is None else graph.designer.whole(data, answered=True)
    people, pooled = (
        Population(graph, design, name),
        graph.outcomes[list(design.equations).index(name)],
    )
    (terms, pooling), kinds = _pooling(pooled), people.kinds(people.equation)
    varies = (
        [term in pooled.tastes.sd for term in terms] | (pooling.sum(axis=1) > 1) | (len(kinds) > 1)
    )
    if not varies.any():
        raise SpecificationError(
            f"No coefficient of {show(name)} varies between people. Add random=, classes, or a "
            'term such as "cost:green".'
        )
    if reason := needing_full(graph.outcomes, graph.correlated):
        raise unavailable(f"A taste in a model in which {reason}", "Use fit.latent_scores().")
    sampler, count = _Sampler(graph, design, points.mean(axis=0)), len(design.weights)
    places = pooled.columns
    heeded = [dict(zip(x.columns, abs(x.matrix).sum(axis=0) > 0, strict=True)) for _, x in kinds]

    def tastes(point: Array, errors: Array) -> Array:
        chances, total = np.ones((count, 1)), np.zeros((count, 1 + 2 * len(terms)))
        if design.sites and name in design.sites.of:
            each = sampler.likelihood.class_probabilities(point, errors)
            chances = np.column_stack([np.bincount(design.sites.person, x, count) for x in each.T])
        given = dict(zip(sampler.likelihood.names, errors.T, strict=True))
        for kind, has, state in zip(kinds, heeded, people.states(kinds, point, given), strict=True):
            own = dict(zip(kind.outcome.columns, kind.outcome.slopes(*state), strict=True))
            slopes = [np.broadcast_to(own[x] if has.get(x) else 0.0, count) for x in places]
            values = (pooling @ slopes).T
            total += chances[:, kind.classes].sum(axis=1)[:, None] * np.hstack(
                [np.ones((count, 1)), values, values**2]
            )
        return total

    sums = sum(
        sampler.means(x, partial(tastes, x), _POINTS // math.isqrt(len(points))) for x in points
    )
    with np.errstate(invalid="ignore"):
        mean, square = np.split(np.asarray(sums)[:, 1:] / np.asarray(sums)[:, :1], 2, axis=1)
    index = pd.MultiIndex.from_product(
        [design.persons.ids.to_flat_index(), np.array(terms)[varies]],
        names=[design.persons.ids.name or "person", "term"],
    )
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    return pd.DataFrame({"estimate": mean[:, varies].ravel(), "sd": sd[:, varies].ravel()}, index)
