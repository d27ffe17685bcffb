"""Starting values from cheap separate fits: shares of levels, and one factor for each latent."""

from collections import Counter
from itertools import combinations

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.parameters.coefficients import coefficient_labels
from hcm_pymc.core.parameters.transforms import Coordinates
from hcm_pymc.core.model import Graph
from hcm_pymc.core.structure.latents import correlation_label
from hcm_pymc.inference.starts.random_coefficients import SKEW, taste_start


def rough_start(
    graph: Graph, use_priors: bool, given: dict[str, float] | None = None
) -> dict[str, float]:
    """Give a value for every parameter, inside the constraints. `given` overrides the guesses."""
    items = {
        name: {
            label: outcome
            for outcome in graph.outcomes
            for label, term in zip(outcome.coefficients, outcome.index.terms, strict=True)
            if term.name == name and outcome.index.width == 1
        }
        for name in graph.design.latents
    }
    loaded = Counter(outcome.name for own in items.values() for outcome in own.values())
    persons, loadings, scores = len(graph.design.weights), {}, {}
    values: dict[str, float] = {}
    for name, own in items.items():
        answers = np.array([_standardised(x.equation, persons) for x in own.values()])
        factor = _one_factor(answers.reshape(-1, persons))
        for (label, outcome), loading in zip(own.items(), factor, strict=True):
            loadings[label] = loading / np.sqrt(loaded[outcome.name])
        scores[name] = _z_scores(factor @ answers.reshape(-1, persons))
        causes = graph.design.latents[name].matrix.toarray()
        sd = np.maximum(causes.std(axis=0), 1e-300)
        slopes = np.linalg.lstsq((causes - causes.mean(axis=0)) / sd, scores[name], rcond=None)[0]
        labels = coefficient_labels(name, graph.design.latents[name])
        values |= dict(zip(labels, slopes / sd, strict=True))
    structure = graph.structure
    for pair in combinations(scores, 2):
        paths = [
            x for a, b in (pair, pair[::-1]) for x, own in structure.paths[a].items() if own == (b,)
        ]
        labels = paths or [correlation_label(*pair)]
        values |= dict.fromkeys(
            labels, 0.8 * np.mean(scores[pair[0]] * scores[pair[1]]) / len(labels)
        )
    values |= {x: min(SKEW, 0.9 / len(structure.skew) ** 0.5) for x in structure.skew.values()}
    offsets: dict[str, float] = {}
    tastes: dict[str, float] = {}
    for outcome in graph.outcomes:
        tastes |= taste_start(outcome, graph.parameters) | graph.parameters.public(
            outcome.usual_values()
        )
        offsets |= outcome.start({x: loadings[x] for x in outcome.coefficients if x in loadings})

    coordinates = Coordinates(graph.parameters, use_priors)
    placed = coordinates.inside(values | tastes | (given or {}), offsets)
    if not placed.log_prior > -np.inf:  # the guessed values may not suit a fixed correlation
        tastes |= {p.label: 0.1 for p in graph.parameters if p.role == "skew"}
        placed = coordinates.inside(dict.fromkeys(values, 0.0) | tastes | (given or {}), offsets)
    return placed.values


def _z_scores(x: Array) -> Array:
    return (x - x.mean()) / (x.std() or 1.0)


def _standardised(equation: Equation, persons: int) -> Array:
    """Give each person's mean answer in sds, and 0 if they gave none."""
    person = equation.person[equation.answered]
    total = np.bincount(person, _z_scores(equation.answers[equation.answered]), persons)
    return total / np.maximum(np.bincount(person, minlength=persons), 1)


def _one_factor(answers: Array) -> Array:
    """Give standardised loadings by principal axes, the first positive and none near 0 or 1."""
    if len(answers) < 2:
        return np.full(len(answers), 0.5)
    corr = answers @ answers.T / answers.shape[1]
    np.fill_diagonal(corr, 0.0)
    values, vectors = np.linalg.eigh(corr + np.diag(np.abs(corr).max(axis=0)))
    loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0.0)) * np.copysign(1, vectors[0, -1])
    return np.asarray(np.copysign(np.clip(np.abs(loadings), 0.1, 0.85), loadings))
