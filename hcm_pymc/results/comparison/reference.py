"""Choose the distribution to which the likelihood ratio of two nested models is referred.

`nesting` says which restrictions are on a boundary, and which are skews at 0. This module measures
the covariance of their scores in the data, at the smaller model's estimate, and
`inference.null_distributions` simulates the statistic from that (Hansen 1996). Variances change
second moments and skews third ones, so their parts of the statistic are taken as independent.
"""

import math

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference import null_distributions as nulls
from hcm_pymc.inference.random_effects.marginal import marginal_at
from hcm_pymc.results.comparison.nesting import SDS, Nesting

# An sd has no score at 0, so scores are taken this many typical sizes inside each limit.
_INSIDE = 0.1
# The length of the unconstrained skews at which likelihoods are differenced: a skew of about 0.5.
# The skewness is then only 0.035, and less would be lost in the error of a numerical integral.
_SKEW_STEP = 1.0


def reference(large: ModelCore, nesting: Nesting) -> tuple[str, nulls.Null]:
    """Give the name of the distribution of the statistic under the smaller model, and itself."""
    groups, sides = [x for x in nesting.skews if len(x) > 1], nesting.sides
    # A covariance with a variance that remains may have either sign, like any other parameter.
    pairs = {x: sds for x, sds in nesting.correlations.items() if len(set(sds)) == 2}
    df = nesting.df - len(nesting.void) - len(sides) - len(pairs) - sum(map(len, groups))
    if not groups and not sides:
        return f"chi-square({df})", nulls.chi_squares(df)
    if not groups and len(sides) == 1:
        return f"chi-bar-square({df}, {df + 1})", nulls.chi_squares(df, df + 1)
    rng, names, parts = np.random.default_rng(0), [f"chi-square({df})"] * bool(df), []
    if sides:
        places = {label: k for k, label in enumerate(sides)}
        entries = [(k, k) for k in places.values()]
        entries += [(places[a], places[b]) for a, b in pairs.values()]
        covariance = _of_limits(large, nesting, list(pairs))
        parts.append(nulls.on_covariances(covariance, entries, rng))
        names = [f"chi-bar-square({df} to {df + len(entries)})"]
    for skews in groups:
        parts.append(nulls.on_cubes(_of_third_moments(large, nesting, skews), len(skews), rng))
        names.append(f"maximum over directions of {len(skews)} skews")
    return " + ".join(names), nulls.of_parts(df, parts, rng)


def _near_smaller(large: ModelCore, nesting: Nesting) -> dict[str, float]:
    """Give the values of the smaller model, with each that is on a limit moved a little inside."""
    scales = {x: large.parameters.by_label[x].scale for x in nesting.sides}
    moved = {x: nesting.values[x] + side * _INSIDE * scales[x] for x, side in nesting.sides.items()}
    return nesting.values | moved


def _of_limits(large: ModelCore, nesting: Nesting, correlations: list[str]) -> Array:
    """Give the covariance of the estimates on a limit, and then of the vanishing covariances.

    Each is signed so that it can only rise, and each variance or covariance is relative to the
    product of its sds.
    """
    posterior, parameters = Posterior(large, use_priors=False), large.parameters
    point = posterior.locate(values := _near_smaller(large, nesting))
    if parameters.effects:
        posterior, marginal = marginal_at(large, posterior.parameters(point))
        point = marginal.best.conditional.point
        information = marginal.outer_product(point[marginal.positions])
        jacobian = posterior.jacobian(point) @ marginal.response
    else:
        posterior.adapt_to(point)
        information, jacobian = posterior.score_variance(point), posterior.jacobian(point)
    sizes = np.sqrt(np.maximum(np.diag(information), 1e-12))
    inverse = np.linalg.inv(information / np.outer(sizes, sizes) + 1e-8 * np.eye(len(sizes)))
    slopes = [
        2 / values[x] if parameters.by_label[x].role in SDS else side
        for x, side in nesting.sides.items()
    ]
    rows = jacobian[[parameters.position[x] for x in (*nesting.sides, *correlations)]] / sizes
    rows *= np.array(slopes + [1.0] * len(correlations))[:, None]
    return np.asarray(rows @ inverse @ rows.T)


def _of_third_moments(large: ModelCore, nesting: Nesting, skews: list[str]) -> Array:
    """Give the covariance of the scores of the third moments that some skews change.

    A step in the unconstrained skews keeps the means and variances. So the difference between a
    person's log-likelihoods at opposite skews is a cubic form in their direction, whose
    coefficients are that person's scores. What the other parameters' scores explain of them is
    taken out.
    """
    posterior = Posterior(large, use_priors=False)
    point, free = posterior.locate(_near_smaller(large, nesting)), posterior.transform.free
    posterior.adapt_to(point)
    count = 2 * math.comb(len(skews) + 2, 3)
    directions = np.random.default_rng(0).standard_normal((count, len(skews)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    steps = _SKEW_STEP * directions @ np.eye(len(free))[[free.index(x) for x in skews]]

    def logliks(step: Array) -> Array:
        return posterior.likelihood.by_person(posterior.parameters(point + step))

    # Fixed correlations leave the skews less room.
    while min(posterior(point + x)[0] for x in (*steps, *-steps)) == -np.inf and steps.any():
        steps /= 2
    differences = np.array([logliks(x) - logliks(-x) for x in steps])
    scores = np.linalg.lstsq(nulls.cubes(directions), differences, rcond=None)[0].T
    by_label, weights = large.parameters.by_label, large.design.weights
    is_other = [by_label[x].role != "skew" and not by_label[x].is_effect for x in free]
    roots = np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
    scores, others = scores / roots, posterior.scores(point)[:, is_other] / roots
    residuals = scores - others @ np.linalg.lstsq(others, scores, rcond=1e-8)[0]
    return np.asarray(residuals.T @ residuals)
