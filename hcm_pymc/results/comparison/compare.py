"""Set fits side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    SpecificationError,
    listing,
    show,
    warn,
)
from hcm_pymc.core.latent_class.model import ClassGraph
from hcm_pymc.results.comparison import criteria
from hcm_pymc.results.fit import Fit
from hcm_pymc.results.checks.replicate import thinned

_NOISE, _MOST_K = 0.05, 0.7


def _check_fits(fits: dict[str, Fit]) -> None:
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise SpecificationError(
                f"{name} is a {type(fit).__name__}. Pass what model.fit() gives."
            )
        if not fit.converged:
            warn(f"{name} has not converged, so the comparison may mislead.", ConvergenceWarning)


def likelihood_ratio_test(restricted: Fit, full: Fit) -> "pd.Series[float]":
    """Test a model against a larger one that it is a special case of. Both are fitted by "ml".

    What the smaller one lacks is taken as 0. A composite likelihood counts each answer many times,
    so its statistic is multiplied by an `adjustment` (Chandler and Bate 2007).

    Returns
    -------
    Series
        The `statistic`, its degrees of freedom `df`, the `p_value` and the `adjustment`.
    """
    fits = {"The restricted fit": restricted, "the full fit": full}
    _check_fits(fits)
    for fit in (fit for fit in fits.values() if fit.method != "ml"):
        raise SpecificationError(
            f'A likelihood-ratio test takes fits by "ml", not {show(fit.method)}. Fit them so, or '
            "use hcm.compare."
        )
    small, large = sorted(fits.values(), key=lambda fit: len(fit._graph.parameters.free))
    criteria.check_alike({name: fit._graph for name, fit in fits.items()})
    counts = {
        len(x._graph.classes.names) if isinstance(x._graph, ClassGraph) else 1
        for x in (small, large)
    }
    if len(counts) > 1:
        raise SpecificationError(
            "The likelihood ratio between numbers of classes is no chi-square. Use hcm.compare."
        )
    matrix, values = criteria.restrictions(small._graph, large._graph)
    if (gain := large.loglik - small.loglik) < -_NOISE * large._graph.likelihood.overcount:
        warn(
            f"The larger model has the lower log-likelihood, by {-gain:.2f}, so its search stopped "
            "at a lesser mode. Fit it again with starts=10.",
            ConvergenceWarning,
        )
    spread = large._sandwich if large._graph.likelihood.is_composite else None
    return criteria.ratio_test(max(gain, 0.0), matrix @ large.params - values, matrix, spread)


def non_nested_test(first: Fit, second: Fit) -> "pd.Series[Any]":
    """Test whether one fit's higher adjusted rho-squared could be chance, for the same choices.

    The models need not be nested, nor have the same indicators. `p_value` is the upper bound of
    Ben-Akiva and Swait (1986) on the probability of so large a `difference` in favour of the
    `better` one, 0 for the first or 1, if the other were true.
    """
    fits = {"The first fit": first, "the second": second}
    _check_fits(fits)
    criteria.check_same_answers({name: fit._graph for name, fit in fits.items()}, choices_only=True)
    each = [fit._choice_measures for fit in fits.values()]
    if "null_loglik" not in each[0]:
        raise SpecificationError("A number or a count has no rho-squared. Use hcm.compare.")
    better = int(each[1]["adjusted_rho_squared"] > each[0]["adjusted_rho_squared"])
    gap, more = (
        each[better][x] - each[1 - better][x] for x in ("adjusted_rho_squared", "choice_parameters")
    )
    statistic = np.sqrt(max(-2 * gap * each[0]["null_loglik"] + more, 0.0))
    found = {
        "better": better,
        "difference": gap,
        "statistic": statistic,
        "p_value": ndtr(-statistic),
    }
    return pd.Series(found, name="non-nested test")


def _loo(fit: Fit, coarse: Design, draws: int) -> tuple[Array, float, float]:
    """Give the left-out log density of the persons of `coarse`, its penalty and the worst k."""
    graph, design = fit._graph, fit._graph.design
    group = np.zeros(len(design.weights), dtype=int)
    for name, equation in design.equations.items():
        group[equation.person] = coarse.equations[name].person
    if any(
        (group[x.person] != coarse.equations[k].person).any() for k, x in design.equations.items()
    ):
        raise SpecificationError(
            "The fits group the rows into other persons. Give all one person=."
        )
    plain = graph.likelihood_of(replace(design, weights=np.ones(len(group))))
    likelihood, count = plain.suited(fit._estimate.point), len(coarse.weights)
    points = thinned(fit._estimate, min(draws, fit._estimate.draws[..., 0].size))
    logs = np.array([np.bincount(group, likelihood.by_person(x), count) for x in points]).T
    varies, smoothed = np.ptp(logs, axis=1) > 1e-10, np.full(logs.shape, -np.log(len(points)))
    smoothed[varies], k = compat.smoothed_log_weights(logs[varies])
    left_out = coarse.weights * logsumexp(logs + smoothed, axis=1)
    inside = coarse.weights @ (logsumexp(logs, axis=1) - np.log(len(points)))
    return left_out, float(inside - left_out.sum()), float(np.max(k, initial=-np.inf))


def _by_loo(fits: dict[Any, Fit], coarse: Design, draws: int) -> pd.DataFrame:
    each = {name: _loo(fit, coarse, draws) for name, fit in fits.items()}
    best, rows = max((x[0] for x in each.values()), key=np.sum), {}
    for name, (own, penalty, k) in each.items():
        rows[name] = {
            "elpd_loo": own.sum(),
            "se": own.std() * len(own) ** 0.5,
            "effective_parameters": penalty,
            "difference": np.sum(best - own),
            "difference_se": (best - own).std() * len(own) ** 0.5,
            "pareto_k": k,
        }
    if unsure := [name for name, row in rows.items() if row["pareto_k"] > _MOST_K]:
        warn(
            f"LOO is unreliable for {listing(unsure)}: some person moves the posterior too far "
            f"(pareto_k above {_MOST_K}). Check it with fit.cross_validate().",
            ApproximationWarning,
        )
    return pd.DataFrame.from_dict(rows, orient="index")


def compare(fits: Mapping[Any, Fit], *, draws: int = 1000) -> pd.DataFrame:
    """Rank fits of the same answers, the best first, by the criterion that suits them.

    - All by "nuts" or "advi": leave-one-person-out cross-validation, `elpd_loo`, from `draws` draws
      (Vehtari, Gelman and Gabry 2017). More is better.
    - Composite likelihoods: `clic`. Otherwise `aic`, with `bic` beside it. Less is better.

    `difference` is how far each falls short of the best. Fits of other data or outcomes, or
    composite against full ones, are refused.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise SpecificationError(
            'compare takes a dict of two fits or more, like {"a": fit_a, "b": fit_b}.'
        )
    _check_fits(named := {show(name): fit for name, fit in fits.items()})
    criteria.check_alike({name: fit._graph for name, fit in named.items()})
    coarse = min((fit._graph.design for fit in fits.values()), key=lambda x: len(x.weights))
    if any(fit._estimate.is_mode or fit._graph.likelihood.is_composite for fit in fits.values()):
        rows = {name: criteria.criteria(fit, coarse.weights.sum()) for name, fit in fits.items()}
        table = pd.DataFrame.from_dict(rows, orient="index")
        own = table["clic" if "clic" in table else "aic"]
        table["difference"] = own - own.min()
    else:
        table = _by_loo(dict(fits), coarse, draws)
    table = table.sort_values("difference", kind="stable").rename_axis("model")
    table.insert(0, "rank", range(1, len(table) + 1))
    return table
