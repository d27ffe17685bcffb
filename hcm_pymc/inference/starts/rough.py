"""A first guess at every parameter, from cheap separate fits.

Each latent gets a one-factor analysis of its indicators, with all answers treated as numbers. That
gives standardised loadings, and a factor score for each person. A regression of the scores on the
causes gives their coefficients, and the correlations of the scores give those of the latents. Each
outcome then turns its loadings into rough values of its own parameters.

The search for the mode starts from this guess, and so does the model of ``model.build()``.
"""

from collections import Counter
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.coefficients import coefficient_labels
from hcm_pymc.core.parameters.pools import without_effects
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.structure.latents import correlation_label
from hcm_pymc.design.equation import Equation
from hcm_pymc.inference.starts.random_coefficients import SKEW, taste_start


def rough_start(
    core: ModelCore, use_priors: bool, given: dict[str, float] | None = None
) -> dict[str, float]:
    """Give a value for every label, inside the constraints. `given` overrides the guesses."""
    loadings, scores = _factor_analysis(core)
    of_latents = _structural_values(core, scores)
    # Outcomes give some values outright, and others as offsets from the shifts of their bounds.
    of_outcomes: dict[str, float] = {}
    offsets: dict[str, float] = {}
    for outcome in core.outcomes:
        of_outcomes |= taste_start(outcome, core.parameters)
        of_outcomes |= core.parameters.public(outcome.usual_values())
        offsets |= outcome.start({x: loadings[x] for x in outcome.coefficients if x in loadings})

    transform, given = ParameterTransform(core.parameters, use_priors), given or {}
    # All those guesses are for errors of variance 1. A marker's loading becomes its latent's sd.
    markers, known = core.markers, core.parameters.fixed | given
    sds = {
        label: known.get(label)
        or abs(offsets.get(markers.labels[x], 0.0) / markers.loadings[x])
        or markers.sizes[x] / 2
        for x, label in core.structure.sds.items()
    }
    of_latents, offsets = markers.converted(of_latents, sds), markers.converted(offsets, sds)
    of_outcomes = markers.converted(of_outcomes, sds) | sds
    start = transform.inside(of_latents | of_outcomes | given, offsets)
    if not start.log_prior > -np.inf:  # the guesses may be impossible beside a fixed correlation
        weak_skews = {p.label: 0.1 for p in core.parameters if p.role == "skew"}
        cautious = dict.fromkeys(of_latents, 0.0) | of_outcomes | weak_skews
        start = transform.inside(cautious | given, offsets)
    if not start.log_prior > -np.inf and core.parameters.bounds:
        start = transform.inside(transform.within_bounds().values | given, offsets)
    return start.values


def _factor_analysis(core: ModelCore) -> tuple[dict[str, float], dict[str, Array]]:
    """Give standardised loadings by label, and each latent's (persons,) standardised scores."""
    # For each latent, the outcomes with a single index that load on it, by the loading's label.
    indicators = {
        name: {
            label: outcome
            for outcome in core.outcomes
            for label, term in zip(outcome.coefficients, outcome.index.terms, strict=True)
            if term.name == name and outcome.index.width == 1
        }
        for name in core.design.latents
    }
    latents_of = Counter(outcome.name for own in indicators.values() for outcome in own.values())
    persons, loadings, scores = len(core.design.weights), {}, {}
    for name, own in indicators.items():
        answers = np.array([_standardised(x.equation, persons) for x in own.values()])
        answers = answers.reshape(-1, persons)  # (indicators, persons), even if there are none
        found = _one_factor(answers)
        if (marker := core.markers.labels.get(name)) in own:
            found *= np.sign(found[list(own).index(marker)] * core.markers.loadings[name])
        for (label, outcome), loading in zip(own.items(), found, strict=True):
            # An indicator of several latents shares its explained variance among them.
            loadings[label] = loading / np.sqrt(latents_of[outcome.name])
        scores[name] = _z_scores(found @ answers)
    return loadings, scores


def _structural_values(core: ModelCore, scores: Mapping[str, Array]) -> dict[str, float]:
    """Guess the causes, paths, correlations and skews of the latents, from their factor scores."""
    structure = core.structure
    values: dict[str, float] = {}
    for name, index in core.design.latents.items():
        index = without_effects(index)  # random effects start at 0
        causes = index.matrix.toarray()
        sd = np.maximum(causes.std(axis=0), 1e-300)
        slopes = np.linalg.lstsq((causes - causes.mean(axis=0)) / sd, scores[name], rcond=None)[0]
        values |= dict(zip(coefficient_labels(name, index), slopes / sd, strict=True))
    # A correlation of two scores goes to the paths between the latents, if they have any.
    for first, second in combinations(scores, 2):
        paths = [
            label
            for effect, cause in ((first, second), (second, first))
            for label, latents in structure.paths[effect].items()
            if latents == (cause,)
        ]
        labels = paths or [correlation_label(first, second)]
        values |= dict.fromkeys(labels, 0.8 * np.mean(scores[first] * scores[second]) / len(labels))
    # Skews of uncorrelated latents are possible only if their squares add up to less than 1.
    skews = structure.skew.values()
    return values | {label: min(SKEW, 0.9 / len(skews) ** 0.5) for label in skews}


def _z_scores(x: Array) -> Array:
    return (x - x.mean()) / (x.std() or 1.0)


def _standardised(equation: Equation, persons: int) -> Array:
    """Give each person's mean answer as a z-score, and 0 if they gave none. It is (persons,)."""
    person = equation.person[equation.answered]
    total = np.bincount(person, _z_scores(equation.answers[equation.answered]), persons)
    return total / np.maximum(np.bincount(person, minlength=persons), 1)


def _one_factor(answers: Array) -> Array:
    """Give the loadings of (indicators, persons) z-scores on one factor, by principal axes.

    The first is positive, and none is near 0 or 1.
    """
    if len(answers) < 2:
        return np.full(len(answers), 0.5)
    corr = answers @ answers.T / answers.shape[1]
    np.fill_diagonal(corr, 0.0)
    # An indicator's largest correlation stands in for its communality.
    values, vectors = np.linalg.eigh(corr + np.diag(np.abs(corr).max(axis=0)))
    loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0.0)) * np.copysign(1, vectors[0, -1])
    return np.asarray(np.copysign(np.clip(np.abs(loadings), 0.1, 0.85), loadings))
