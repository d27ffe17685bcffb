"""Tests between two models: by the likelihood ratio, by predictions, and of models not nested.

The likelihood ratio is twice the gain in log-likelihood. `reference` chooses its distribution, or
`parametric_bootstrap` simulates it. Under a composite likelihood the statistic is scaled as
Chandler and Bate (2007) do. All take the states at the maxima, and `compare` has their public
forms.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr
from threadpoolctl import threadpool_limits

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    SpecificationError,
    listing,
    warn,
)
from hcm_pymc.results.classes import of_classes
from hcm_pymc.results.comparison.comparable import groups_of
from hcm_pymc.results.comparison.criteria import estimated, sandwich
from hcm_pymc.results.comparison.measures import choice_measures, person_scores, scores_on
from hcm_pymc.results.comparison.nesting import SDS, Nesting, nesting_of
from hcm_pymc.results.comparison.parametric_bootstrap import simulated_ratios, tolerance
from hcm_pymc.results.comparison.reference import reference
from hcm_pymc.results.resampling import Replications
from hcm_pymc.results.state import FitState


def class_count(core: ModelCore) -> int:
    """Give the number of latent classes, which is 1 for a model without any."""
    return len(of_classes(core).classes.names) if core.spec.classes else 1


def likelihood_ratio(
    first: FitState, second: FitState, bootstrap: Replications | None = None
) -> pd.Series[float]:
    """Test the fit with fewer classes or parameters against the other, which contains it."""
    small, large = sorted(
        (first, second), key=lambda state: (class_count(state.core), len(estimated(state.core)))
    )
    df = len(estimated(large.core)) - len(estimated(small.core))
    has_more_classes = class_count(large.core) > class_count(small.core)
    with threadpool_limits(1, "blas"):
        nesting = None if has_more_classes and df > 0 else nesting_of(small, large)
    if (gain := large.loglik - small.loglik) < -tolerance(small, large):
        warn(
            f"The larger model has the lower log-likelihood, by {-gain:.2f}, so its search stopped "
            "at a lesser mode. Fit it again with starts=10.",
            ConvergenceWarning,
        )
    statistic = 2 * max(gain, 0.0)
    if bootstrap:
        return _by_bootstrap(statistic, df, simulated_ratios(small, large, bootstrap), bootstrap)
    assert nesting
    if nesting.idle:
        warn(
            f"In the smaller model, {listing(nesting.idle)} has no effect, so the distribution of "
            "the statistic is only a guess. Add bootstrap=199 to simulate it.",
            ApproximationWarning,
        )
    adjustment = _adjustment(large, nesting) if large.core.likelihood.is_composite else 1.0
    with threadpool_limits(1, "blas"):
        name, null = reference(large.core, nesting)
    statistic *= adjustment
    found = {"statistic": statistic, "df": df, "p_value": null.p_value(statistic)}
    return _result(found | {"adjustment": adjustment}, name, null.critical_value())


def _by_bootstrap(
    statistic: float, df: int, ratios: Array, asked: Replications
) -> pd.Series[float]:
    """Rank the statistic among simulated ones, as one more of them."""
    # Ratios that are 0 but for the tolerance of the search count as equal.
    p_value = (1 + np.sum(ratios >= statistic - 1e-4)) / (1 + len(ratios))
    found = {"statistic": statistic, "df": df, "p_value": p_value, "adjustment": 1.0}
    found |= {"replications": asked.number, "failed": asked.number - len(ratios)}
    critical_value = float(np.quantile(ratios, 0.95, method="weibull"))
    return _result(found, "parametric bootstrap", critical_value)


def _result(found: dict[str, float], distribution: str, critical_value: float) -> pd.Series[float]:
    is_usual = distribution == f"chi-square({found['df']:g})"
    name = "likelihood ratio test" + ("" if is_usual else f", {distribution}")
    result = pd.Series(found, name=name, dtype=float)
    result.attrs = {"distribution": distribution, "critical_value": critical_value}
    return result


def _adjustment(large: FitState, nesting: Nesting) -> float:
    """Give Chandler and Bate's factor: the Wald statistic by the sandwich over that by H^-1."""
    parameters, spread, matrix = large.core.parameters, sandwich(large), nesting.matrix
    # The likelihood is quadratic in the square of an sd and in the cube of a skew. To first order,
    # these reach 0 after a half and a third of the way.
    powers = {x: 2.0 for x in nesting.sides if parameters.by_label[x].role in SDS}
    powers |= {x: 3 for group in nesting.skews for x in group}
    powers |= {x: 2 if len(sds) == 1 else np.inf for x, sds in nesting.correlations.items()}
    estimates = zip(parameters.labels, large.estimate.point, strict=True)
    violation = matrix @ [(y - nesting.values[x]) / powers.get(x, 1) for x, y in estimates]
    robust, naive = (
        violation @ np.linalg.lstsq(matrix @ covariance @ matrix.T, violation, rcond=None)[0]
        for covariance in (spread.covariance, spread.naive)
    )
    return float(robust / naive) if naive > 0 else 1.0


def predictive_ratio(first: FitState, second: FitState, data: Data | None) -> pd.Series[float]:
    """Compare the log-likelihoods of the outcomes alone, as Bhat, Dubey and Nagel (2015) do."""
    small, large = sorted((first, second), key=lambda x: choice_measures(x)["choice_parameters"])
    few, many = (choice_measures(x)["choice_parameters"] for x in (small, large))
    if many == few:
        raise SpecificationError(
            "The choices have as many parameters in both models, so neither is a special case of "
            "the other. Use hcm.non_nested_test, or fit.score(held_out)."
        )
    (lower, weights), (higher, others) = (_choice_logliks(x, data) for x in (small, large))
    if data is None:
        coarsest = min((x.core.design for x in (small, large)), key=lambda x: len(x.weights))
        lower, higher = (
            np.bincount(groups_of(x.core.design, coarsest), y).astype(float)
            for x, y in ((small, lower), (large, higher))
        )
        weights = coarsest.weights
    elif len(weights) != len(others):
        raise SpecificationError(
            "The fits group the rows into other persons. Give both one person=."
        )
    gains = higher - lower
    statistic = 2 * weights @ gains
    sd = 2 * np.linalg.norm(weights * (gains - np.average(gains, weights=weights)))
    found = {"statistic": statistic, "df": many - few}
    found |= {"p_value": chdtrc(many - few, max(statistic, 0.0)), "sd": sd}
    if data is not None:
        found["paired_p_value"] = ndtr(-statistic / sd) if sd else 1.0
    return pd.Series(found, name="predictive likelihood ratio test", dtype=float)


def _choice_logliks(state: FitState, data: Data | None) -> tuple[Array, Array]:
    """Give each person's unweighted log-likelihood of the outcomes alone, and their weight."""
    core, points = state.core, state.estimate.point[None]
    scores, weights = (
        (person_scores(core, core.design, points, with_indicators=False), core.design.weights)
        if data is None
        else scores_on(state, data, points)
    )
    if "choice_loglik" not in scores:
        raise DataError("data has answers to the indicators alone. Add those to the outcomes.")
    return scores["choice_loglik"].to_numpy(), weights


def non_nested(first: FitState, second: FitState) -> pd.Series[float]:
    """Bound the probability that the fit with the higher adjusted rho-squared has it by chance.

    The bound is Phi(-sqrt(-2 d null_loglik + k)), where the better fit's rho-squared is higher by d
    and it has k more parameters.
    """
    measures = [choice_measures(state) for state in (first, second)]
    if "null_loglik" not in measures[0]:
        raise SpecificationError("A number or a count has no rho-squared. Use hcm.compare.")
    better = int(measures[1]["adjusted_rho_squared"] > measures[0]["adjusted_rho_squared"])
    difference, more_parameters = (
        measures[better][name] - measures[1 - better][name]
        for name in ("adjusted_rho_squared", "choice_parameters")
    )
    statistic = np.sqrt(max(-2 * difference * measures[0]["null_loglik"] + more_parameters, 0.0))
    found = {
        "better": better,
        "difference": difference,
        "statistic": statistic,
        "p_value": ndtr(-statistic),
    }
    return pd.Series(found, name="non-nested test")
