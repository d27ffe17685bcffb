"""An approximate likelihood checks itself at the estimate.

A rule of quadrature is compared with finer ones, and a method for normal probabilities with "qmc"
on some of the persons.
"""

from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import ApproximationWarning, show, warn
from hcm_pymc.core.model import Graph
from hcm_pymc.core.likelihoods.selection import needing_full
from hcm_pymc.core.likelihoods.base import Accuracy, Likelihood
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.spatial.likelihood import SpatialLikelihood
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.mvncd import methods

_MOST_FOR_QMC = 64  # dimensions; a longer panel is compared with quadrature
_SECONDS, _FEWEST, _MOST = 0.3, 16, 256
# An error matters if it could turn a likelihood-ratio test, or moves an estimate by this many sds.
_POINTS_THAT_MATTER, _SDS_THAT_MATTER = 2.0, 0.25
# Large errors of either sign leave their sum too noisy to judge, so their size counts too.
_POINTS_A_PERSON = 0.02
_POINTS_OF_A_RULE = 1.0
_SURE = 3.0  # standard errors of the check itself


class Checked(NamedTuple):
    """The log-likelihood at the estimate, its error, and sentences on where that comes from."""

    loglik: float
    accuracy: Accuracy
    notes: tuple[str, ...]


def check(graph: Graph, estimate: Estimate) -> Checked:
    """Evaluate the log-likelihood, and warn if an approximation would change a conclusion."""
    likelihood, notes = graph.likelihood.suited(estimate.point), []
    loglik = float(likelihood.by_person(estimate.point).sum())
    errors = {
        f"mvncd={show(likelihood.mvncd)}": _check_pairs(likelihood, estimate.point)
        if isinstance(likelihood, SpatialLikelihood)
        else _check_mvncd(graph, estimate.point, estimate.draws)
    }
    if isinstance(likelihood, QuadratureLikelihood) and likelihood.rule:
        errors["quadrature"] = _check_rule(graph, likelihood, estimate, loglik)
        purpose = (
            "The log-likelihood alone is by quadrature, on"
            if graph.is_augmented
            else "Quadrature used"
        )
        notes.append(f"{purpose} {likelihood.rule.described}.")
    for source, (error, se) in errors.items():
        if se:
            size = (
                "below 0.01"
                if abs(error) + 2 * se < 0.01
                else f"about {error:.2f} (give or take {se:.2f})"
            )
            notes.append(f"The error of the log-likelihood under {source} is {size}.")
    each = np.array(list(errors.values()))
    total = Accuracy(float(each[:, 0].sum()), float(np.linalg.norm(each[:, 1])))
    return Checked(loglik, total, tuple(notes))


def _check_rule(
    graph: Graph, likelihood: QuadratureLikelihood, estimate: Estimate, loglik: float
) -> Accuracy:
    accuracy, point, is_fixed = likelihood.accuracy, estimate.point, likelihood.rules.is_fixed
    shift, effects = 0.0, []
    finer = likelihood.suited(point, automatic=True) if is_fixed else likelihood
    # Only Sobol points have an se of their own, and many of them beat the automatic rule.
    if is_fixed and not 0 < accuracy.se < finer.accuracy.se:
        value, gradient = finer.with_gradient(point)
        accuracy = Accuracy(loglik - value + finer.accuracy.error, finer.accuracy.se)
        # A coarse rule can have the right value at a false mode.
        gap = likelihood.with_gradient(point)[1] - gradient
        shift = np.abs(gap @ _influence(graph, estimate.draws)).max(initial=0.0)
    # The rule that the fit used was suited to the mode, from which a posterior mean may lie far.
    used = loglik if graph.is_augmented else float(estimate.likelihood.by_person(point).sum())
    worst = max(abs(accuracy.error), accuracy.se, abs(used - loglik) / 2)
    if worst > _points_that_matter(likelihood):
        effects.append(f"puts the log-likelihood off by about {worst:.1f}")
    if shift > _SDS_THAT_MATTER:
        effects.append(f"moves an estimate by about {shift:.1f} sd")
    if effects:
        way_out = (
            "Leave out grid_nodes= and sobol_points=, and the rule is refined as far as needed."
            if is_fixed
            else 'Check it against likelihood="augmented" by "nuts", or set sobol_points= higher.'
        )
        warn(f"Quadrature {' and '.join(effects)}. {way_out}", ApproximationWarning)
    return accuracy


def _influence(graph: Graph, draws: Array) -> Array:
    """Give the matrix that turns an error of the gradient into moves of the estimates, in sds."""
    covariance = np.atleast_2d(np.cov(draws.reshape(-1, draws.shape[-1]).T, ddof=0))
    varies = np.isin(graph.parameters.labels, graph.parameters.free) & (np.diag(covariance) > 0)
    return np.asarray(covariance[:, varies] / np.sqrt(np.diag(covariance)[varies]))


def _points_that_matter(likelihood: Likelihood) -> float:
    """Allow for the noise of Sobol points, which grows with the sample and moves no estimate."""
    weights = likelihood.weights
    return float(_POINTS_OF_A_RULE * weights.mean() * np.sqrt(max(1.0, len(weights) / 1000)))


def _check_pairs(likelihood: SpatialLikelihood, point: Array) -> Accuracy:
    found = likelihood.error_of_pairs(point)
    if abs(found.error) - _SURE * found.se > _POINTS_THAT_MATTER * likelihood.overcount:
        better = "qmc" if likelihood.mvncd == "auto" else "auto"
        warn(
            f"mvncd={show(likelihood.mvncd)} puts the log-likelihood off by about "
            f"{found.error:.1f}. Fit again with mvncd={show(better)} before you rely on this fit.",
            ApproximationWarning,
        )
    return found


def _check_mvncd(graph: Graph, point: Array, draws: Array) -> Accuracy:
    likelihood = graph.likelihood
    inexact, dimensions = likelihood.approximated()
    if not len(inexact):
        return Accuracy(0.0, 0.0)
    is_long = likelihood.name == "full" and int(dimensions.max()) > _MOST_FOR_QMC
    is_long = is_long and not needing_full(graph.outcomes, graph.correlated)
    cost = methods.seconds_per_problem("qmc", dimensions).sum() / len(inexact)
    cost *= WIDTH if likelihood.adapts else 1
    count = min(len(inexact), int(np.clip(_SECONDS / cost, _FEWEST, _MOST)))
    chosen = np.sort(np.random.default_rng(0).choice(inexact, count, replace=False))
    equations = graph.design.equations.items()
    sample = graph.answered_with(
        {k: np.where(np.isin(x.person, chosen), x.answers.T, np.nan).T for k, x in equations}
    )
    influence = _influence(graph, draws)

    def measured(likelihood: Likelihood, **sampling: object) -> Array:
        logliks, scores = likelihood.with_scores(point, **sampling)
        return np.column_stack([logliks[chosen], scores[chosen] @ influence])

    own, noise = graph.likelihood_of(sample).suited(point, "least"), 0.0
    if is_long:
        finer = graph.likelihood_of(sample, kind="quadrature").suited(point)
        runs, noise = np.array([measured(finer)] * 2), finer.accuracy.se * len(inexact) / count
    else:
        finer, sampling = own.using("qmc"), {"apart": True, "exact_where_possible": True}
        scrambles = (range(k, k + 1) for k in range(methods.SCRAMBLES))
        runs = np.array([measured(finer, scrambles=each, **sampling) for each in scrambles])
    gaps = len(inexact) * (measured(own) - runs)
    weights = graph.design.weights[chosen]
    gaps[..., 0] -= len(inexact) * _log_bias(runs[..., 0], weights)
    total = gaps.mean(axis=(0, 1))
    between_runs = gaps.mean(axis=1).var(axis=0, ddof=1) / len(runs)
    between_persons = gaps.mean(axis=0).var(axis=0) * (1 / count - 1 / len(inexact))
    se = np.sqrt(between_runs + between_persons)
    se[0] = np.hypot(se[0], noise)

    clear = (np.abs(total) - _SURE * se) / likelihood.overcount
    each = gaps[..., 0] / (len(inexact) * weights * likelihood.overcount)
    typical = np.mean(np.abs(each.mean(axis=0)) - _SURE * each.std(axis=0) / np.sqrt(len(runs)))
    effects = []
    if clear[0] > _POINTS_THAT_MATTER:
        effects.append(f"puts the log-likelihood off by about {total[0]:.1f}")
    if typical > _POINTS_A_PERSON:
        effects.append(f"is off by over {typical:.2f} in the log-likelihood of an average person")
    if (shift := clear[1:].max(initial=0.0)) > _SDS_THAT_MATTER:
        effects.append(f"moves an estimate by over {shift:.1f} sd")
    if effects:
        better = "qmc" if likelihood.mvncd in ("auto", "ep") else "auto"
        way_out = 'likelihood="quadrature"' if is_long else f"mvncd={show(better)}"
        warn(
            f"mvncd={show(likelihood.mvncd)} {' and '.join(effects)}. "
            f"Fit again with {way_out} before you rely on this fit.",
            ApproximationWarning,
        )
    return Accuracy(float(total[0]), float(se[0]))


def _log_bias(logliks: Array, weights: Array) -> Array:
    """Give how far the mean of (runs, persons) weighted logs lies below the log of the mean."""
    logp = logliks / weights
    pooled, error = methods.pool(logp)
    return weights * (pooled + error**2 / 2 - logp.mean(axis=0))
