"""The public functions that set several fits side by side.

Each checks the fits that it is given, and passes their states on to the module that does the work.
`Fit` does not import this module.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar

import pandas as pd

from hcm_pymc.errors import ConvergenceWarning, SpecificationError, show, warn
from hcm_pymc.inference.settings import check_counts
from hcm_pymc.results.calls import explained
from hcm_pymc.results.classes import of_classes
from hcm_pymc.results.comparison import comparable, hypothesis_tests, loo
from hcm_pymc.results.comparison.criteria import information_criteria
from hcm_pymc.results.fit import Fit
from hcm_pymc.results.state import FitState

_Name = TypeVar("_Name", bound=Hashable)


@explained
def compare(fits: Mapping[_Name, Fit], *, draws: int = 1000) -> pd.DataFrame:
    """Rank fits of the same answers, the best first, by the criterion that suits them.

    - Posteriors of full likelihoods, all by "nuts" or "advi", are ranked by leave-one-person-out
      cross-validation, `elpd_loo` (Vehtari, Gelman and Gabry 2017). More is better.
    - Composite likelihoods are ranked by `clic`, and all else by `aic`. Less is better.

    Fits of other data or outcomes are refused, and so is a composite likelihood against a full one.

    Parameters
    ----------
    fits : dict
        Two fits or more, by the names that the table is to have.
    draws : int
        The most draws of each fit that the cross-validation uses.

    Returns
    -------
    DataFrame
        A row for each fit, with its `rank`, the criterion, and the `difference` by which it falls
        short of the best. `aic` has `bic` beside it, and `clic` has `clbic`. `elpd_loo` comes with
        standard errors and the worst `pareto_k`, which should be below 0.7.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> trips = hcm.datasets.load_optima()
    >>> fits = {
    ...     x: hcm.ChoiceModel(trips, hcm.Binary("season_ticket", x)).fit("ml", progressbar=False)
    ...     for x in ("male", "male + cars_2plus")
    ... }
    >>> hcm.compare(fits).index[0]
    'male + cars_2plus'
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise SpecificationError(
            'compare takes a dict of two fits or more, like {"a": fit_a, "b": fit_b}.'
        )
    check_counts(draws=draws)
    _check_fits(named := {show(name): fit for name, fit in fits.items()})
    comparable.check_same_scale({name: fit.state.core for name, fit in named.items()})
    states: dict[Hashable, FitState] = {name: fit.state for name, fit in fits.items()}
    coarsest = min((x.core.design for x in states.values()), key=lambda x: len(x.weights))
    if any(x.estimate.is_mode or x.core.likelihood.is_composite for x in states.values()):
        rows = {name: information_criteria(x, coarsest.weights.sum()) for name, x in states.items()}
        table = pd.DataFrame.from_dict(rows, orient="index")
        criterion = table["clic" if "clic" in table else "aic"]
        table["difference"] = criterion - criterion.min()
    else:
        table = loo.table(states, coarsest, draws)
    table = table.sort_values("difference", kind="stable").rename_axis("model")
    table.insert(0, "rank", range(1, len(table) + 1))
    return table


@explained
def compare_classes(fits: Iterable[Fit] | Mapping[_Name, Fit]) -> pd.DataFrame:
    """Tabulate fits of `LatentClass` to the same answers, such as with 1, 2 and 3 classes.

    The lowest BIC, whose sample size is the number of persons, is the usual choice. The criteria
    are taken at `Fit.params`, so they are meant for "ml" and "map".

    Parameters
    ----------
    fits : list or dict of fits
        The rows are labelled by the keys of a dict, and otherwise by the number of classes.

    Returns
    -------
    DataFrame
        A row for each fit, with its number of `parameters`, `loglik`, `AIC`, `BIC`, `entropy`, the
        "smallest share" of a class, and whether it has `converged`.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> items = hcm.Ordinal(["Mobil14", "Mobil16", "Mobil17"], missing=[-2, -1, 6])
    >>> trips = hcm.datasets.load_optima()
    >>> models = [hcm.LatentClass(trips, classes=k, indicators=items, person="ID") for k in (1, 2)]
    >>> fits = [model.fit("map", random_seed=1, progressbar=False) for model in models]
    >>> int(hcm.compare_classes(fits)["BIC"].idxmin())
    2
    """
    listed = fits.values() if isinstance(fits, Mapping) else fits
    given = list(listed) if isinstance(listed, Iterable) else [listed]
    if not given or not all(isinstance(fit, Fit) for fit in given):
        raise SpecificationError("compare_classes takes a list or a dict of fits of LatentClass.")
    cores, rows = [of_classes(fit.state.core) for fit in given], []
    comparable.check_same_frequencies(cores)
    for fit, core in zip(given, cores, strict=True):
        criteria = information_criteria(fit.state)
        rows.append(
            {
                "classes": len(core.classes.names),
                "parameters": criteria["parameters"],
                "loglik": fit.loglik,
                "AIC": criteria["aic"],
                "BIC": criteria["bic"],
                "entropy": fit.entropy(),
                "smallest share": core.class_shares(fit.params.to_numpy()[None]).min(),
                "converged": fit.converged,
            }
        )
    table = pd.DataFrame(rows)
    return table.set_axis(list(fits)) if isinstance(fits, Mapping) else table.set_index("classes")


@explained
def likelihood_ratio_test(restricted: Fit, full: Fit) -> pd.Series[float]:
    """Test a model against a larger one of which it is a special case.

    A parameter that the smaller model lacks is taken as 0, or as 1 for a nest. A composite
    likelihood counts each answer many times, so its statistic is multiplied by an adjustment
    (Chandler and Bate 2007).

    Parameters
    ----------
    restricted : Fit
        The smaller model, fitted by "ml".
    full : Fit
        The larger model, fitted by "ml" to the same answers, with as many classes.

    Returns
    -------
    Series
        The `statistic`, its degrees of freedom `df`, the `p_value` and the `adjustment`.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> trips = hcm.datasets.load_optima()
    >>> small, large = (
    ...     hcm.ChoiceModel(trips, hcm.Binary("season_ticket", x)).fit("ml", progressbar=False)
    ...     for x in ("male", "male + cars_2plus")
    ... )
    >>> print(hcm.likelihood_ratio_test(small, large)["df"])
    1.0
    """
    fits = {"The restricted fit": restricted, "the full fit": full}
    _check_fits(fits)
    for fit in fits.values():
        if fit.method != "ml":
            raise SpecificationError(
                f'A likelihood-ratio test takes fits by "ml", not {show(fit.method)}. Fit them so, '
                "or use hcm.compare."
            )
    comparable.check_same_scale({name: fit.state.core for name, fit in fits.items()})
    return hypothesis_tests.likelihood_ratio(restricted.state, full.state)


@explained
def non_nested_test(first: Fit, second: Fit) -> pd.Series[float]:
    """Test whether one fit's higher adjusted rho-squared could be chance.

    Parameters
    ----------
    first, second : Fit
        Fits of the same choices. They need not be nested, nor have the same indicators.

    Returns
    -------
    Series
        Which fit is `better` (0 for the first, 1 for the second), the `difference` in adjusted
        rho-squared, and a normal `statistic`. `p_value` is the upper bound of Ben-Akiva and Swait
        (1986) on the probability of so large a difference if the other model were true.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> trips = hcm.datasets.load_optima()
    >>> by_sex, by_cars = (
    ...     hcm.ChoiceModel(trips, hcm.Binary("season_ticket", x)).fit("ml", progressbar=False)
    ...     for x in ("male", "cars_2plus")
    ... )
    >>> int(hcm.non_nested_test(by_sex, by_cars)["better"])
    0
    """
    fits = {"The first fit": first, "the second": second}
    _check_fits(fits)
    cores = {name: fit.state.core for name, fit in fits.items()}
    comparable.check_same_answers(cores, choices_only=True)
    return hypothesis_tests.non_nested(first.state, second.state)


def _check_fits(fits: Mapping[str, Fit]) -> None:
    """Refuse what is no fit, and warn of a fit that has not converged. The keys name them."""
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise SpecificationError(
                f"{name} is a {type(fit).__name__}. Pass what model.fit() gives."
            )
        if not fit.converged:
            warn(f"{name} has not converged, so the comparison may mislead.", ConvergenceWarning)
