"""Standardise the errors of outcomes that a skew reaches, and give all errors' own correlations.

Let C be normals with a variance of 1 and correlations R. Given that a further normal is positive,
they have some means m, the variances 1 - m^2, and the covariances R - m m'. That holds for the
errors of the latents, and for those of outcomes that correlate with them. The error of a spatial
model is one such variable for each unit.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.spatial.propensities import LAG
from hcm_pymc.core.standardized.origins import Target, as_it_counts, targets_in, weights_of
from hcm_pymc.core.standardized.rewriting import Rewriting
from hcm_pymc.core.structure.correlated_errors import weight_on_latent
from hcm_pymc.core.structure.latents import correlation_label


def error_sd(mean: Array) -> Array:
    """Give the sd of a skewed error from its mean."""
    return np.sqrt(1 - mean**2)


def centre_endogenous(state: Rewriting, means: Mapping[str, Array]) -> dict[str, Array]:
    """Move the means of errors that correlate with skewed latents into their outcomes' constants.

    `means` has those of the latents' errors. This returns the others, over their sds before skew.
    """
    correlated, found = state.core.correlated, {}
    if not (means and correlated.endogenous):
        return {}
    weights = correlated.quantities(state.old)
    for outcome in (x for x in state.core.outcomes if x.name in correlated):
        names, sds = outcome.error_names, outcome.error_sds(state.old)
        for k, name in enumerate(names):
            if name is None or name not in correlated.endogenous:
                continue
            mean = np.sum([weights[weight_on_latent(name, x)] * means[x] for x in means], axis=0)
            found[name] = mean / sds[k]
            column = np.tile(np.eye(len(names))[k], len(outcome.equation.person))
            _add_mean(state, outcome, name, as_it_counts(outcome, column), mean)
    return found


def _add_mean(
    state: Rewriting, outcome: OutcomeModel, name: str, column: Array, mean: Array
) -> None:
    """Add an error's mean times a column to an index, unless a factor comes between the two."""
    targets: list[Target] = [x for x in targets_in(state, outcome) if not x.latents]
    has_factor = outcome.log_scale or outcome.equation.cost is not None
    if has_factor or (weights := weights_of(column, targets)) is None:
        state.errors_kept.append(name)
        return
    for weight, absorb in weights:
        absorb(weight * mean)


def rescale_errors(state: Rewriting, means: Mapping[str, Array]) -> None:
    """Make each outcome's error in `means` as large as its parameters say."""
    for outcome in state.core.outcomes:
        for name in (x for x in outcome.error_names if x and x in means):
            label, is_single = outcome.error_scale.sd, outcome.index.width == 1
            if is_single and isinstance(label, str):
                state.multiply(label, error_sd(means[name]))
            elif is_single and state.can_multiply_index(outcome):
                state.multiply_index(outcome, 1 / error_sd(means[name]))
            else:
                state.errors_kept.append(name)


def change_correlations(state: Rewriting, means: Mapping[str, Array]) -> None:
    """Replace the correlations of the underlying normals by those of the errors themselves.

    Two skewed errors correlate even if their normals do not. Such a pair gets a label of its own.
    """
    latents = state.core.structure.names
    labels = {pair: correlation_label(*pair) for pair in combinations(latents, 2)}
    labels |= state.core.correlated.labels
    for a, b in combinations(means, 2):
        labels.setdefault((a, b), f"error_corr[{a}, {b}]")
    for (a, b), label in labels.items():
        if label in state.new or (a in means and b in means):
            first, second = (means.get(x, np.zeros(1)) for x in (a, b))
            covariance = state.old.get(label, 0.0) - first * second
            state.new[label] = covariance / (error_sd(first) * error_sd(second))


def standardize_spatial(state: Rewriting, mean: Array) -> None:
    """Standardise the independently skewed errors of a spatial model, whose mean is `mean`.

    The multiplier spreads that mean as it does a constant. Without a constant the cut points take
    it up, which they can if all rows of the weights have the same sum.
    """
    (outcome,), space = state.core.outcomes, state.core.design.space
    ones, spread = np.ones(len(outcome.equation.person)), mean
    has_constant = any(x.is_constant for x in outcome.index.terms)
    if space and space.weights is not None and not has_constant:
        sums = np.asarray(space.weights @ ones)
        spread = mean / (1 - state.old[LAG] * sums.mean())
        if np.ptp(sums) > 1e-6:
            state.errors_kept.append(outcome.name)
    if not state.errors_kept:
        _add_mean(state, outcome, outcome.name, ones, spread)
    rescale_errors(state, {outcome.name: mean})
