"""Set fits side by side."""

import pandas as pd

from hcm_pymc.errors import ConvergenceWarning, SpecificationError, show, warn
from hcm_pymc.graph.classes.graph import ClassGraph
from hcm_pymc.results import criteria
from hcm_pymc.results.fit import Fit

_NOISE = 0.05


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
