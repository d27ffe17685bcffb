"""An approximate likelihood checks itself at the estimate, against "qmc" on some of the persons."""

from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import ApproximationWarning, show, warn
from hcm_pymc.graph.full import FullLikelihood
from hcm_pymc.graph.graph import Graph
from hcm_pymc.kernels.mvncd import methods

_SECONDS, _FEWEST, _MOST = 0.3, 16, 256
# An error matters if it could turn a likelihood-ratio test, or moves an estimate by this many sds.
_POINTS_THAT_MATTER, _SDS_THAT_MATTER = 2.0, 0.25
# Large errors of either sign leave their sum too noisy to judge, so their size counts too.
_POINTS_A_PERSON = 0.02
_SURE = 3.0  # standard errors of the check itself


class Accuracy(NamedTuple):
    """The approximate log-likelihood less the true one, as estimated, and its standard error."""

    error: float
    se: float


def check_accuracy(graph: Graph, point: Array, draws: Array) -> Accuracy:
    """Estimate the error of the log-likelihood, and warn if it would change a conclusion."""
    likelihood = graph.likelihood
    inexact, dimensions = likelihood.approximated()
    if not len(inexact):
        return Accuracy(0.0, 0.0)
    cost = methods.seconds_per_problem("qmc", dimensions).sum() / len(inexact)
    count = min(len(inexact), int(np.clip(_SECONDS / cost, _FEWEST, _MOST)))
    chosen = np.sort(np.random.default_rng(0).choice(inexact, count, replace=False))
    equations = graph.design.equations.items()
    sample = graph.answered_with(
        {name: np.where(np.isin(x.person, chosen), x.answers, np.nan) for name, x in equations}
    )
    # The sds that the estimates would move by are the scores times this.
    covariance = np.atleast_2d(np.cov(draws.reshape(-1, len(point)), rowvar=False, ddof=0))
    varies = np.isin(graph.parameters.labels, graph.parameters.free) & (np.diag(covariance) > 0)
    influence = covariance[:, varies] / np.sqrt(np.diag(covariance)[varies])

    def measured(likelihood: FullLikelihood, **sampling: object) -> Array:
        logliks, scores = likelihood.with_scores(point, **sampling)
        return np.column_stack([logliks[chosen], scores[chosen] @ influence])

    finer = FullLikelihood(sample, graph.parameters.labels, "qmc")
    scrambles = (range(k, k + 1) for k in range(methods.SCRAMBLES))
    runs = np.array([measured(finer, scrambles=each, apart=True) for each in scrambles])
    gaps = len(inexact) * (measured(graph.likelihood_of(sample)) - runs)
    weights = graph.design.weights[chosen]
    gaps[..., 0] -= len(inexact) * _log_bias(runs[..., 0], weights)
    total = gaps.mean(axis=(0, 1))
    between_runs = gaps.mean(axis=1).var(axis=0, ddof=1) / len(runs)
    between_persons = gaps.mean(axis=0).var(axis=0) * (1 / count - 1 / len(inexact))
    se = np.sqrt(between_runs + between_persons)

    clear = np.abs(total) - _SURE * se
    each = gaps[..., 0] / (len(inexact) * weights)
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
        warn(
            f"mvncd={show(likelihood.mvncd)} {' and '.join(effects)}. "
            f"Fit again with mvncd={show(better)} before you rely on this fit.",
            ApproximationWarning,
        )
    return Accuracy(float(total[0]), float(se[0]))


def _log_bias(logliks: Array, weights: Array) -> Array:
    """Give how far the mean of (runs, persons) weighted logs lies below the log of the mean."""
    logp = logliks / weights
    pooled, error = methods.pool(logp)
    return weights * (pooled + error**2 / 2 - logp.mean(axis=0))
