"""The table of estimates, sds and intervals, which `Fit.summary` gives and the reports print."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.pool_blocks import SD_ROLES
from hcm_pymc.core.standardized.parameters import (
    is_standard,
    skewness,
    skewness_labels,
    standardize,
)
from hcm_pymc.errors import check_option
from hcm_pymc.inference.diagnostics import of_chains
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results import intervals


def table(
    core: ModelCore, estimate: Estimate, prob: float, standardized: bool = False
) -> pd.DataFrame:
    """Tabulate the estimates, with Wald intervals at a mode and equal-tailed ones otherwise."""
    ends = intervals.tails(prob)
    check_option("standardized", standardized, [False, True])
    tails = np.array(list(ends.values()))
    # `limits` is (2, parameters): the lower ends, and the upper ones.
    if estimate.is_mode:
        limits = _wald(core, core.parameters.labels, estimate.point, estimate.sd, tails)
        # A skew at its limit has no sd, but it has a profile.
        of_skews = {y for x in estimate.boundaries if x.kind == "skew" for y in x.labels}
        at_limit = {core.parameters.position[x] for x in core.skews if x in of_skews}
        # A parameter whose distribution is far from normal, such as a skew, has draws of its own.
        for position, draws in estimate.shaped.items():
            if np.isfinite(estimate.sd[position]) or position in at_limit:
                limits[:, position] = np.quantile(draws, tails)
        for label, bounds in core.parameters.bounds.items():
            position = core.parameters.position[label]
            limits[:, position] = np.clip(limits[:, position], *bounds)
    else:
        limits = np.quantile(estimate.draws, tails, axis=(0, 1))
    interval = dict(zip(ends, limits, strict=True))
    columns = {"estimate": estimate.point, "sd": estimate.sd, **interval, **estimate.diagnostics}
    plain = pd.DataFrame(columns, index=pd.Index(core.parameters.labels, name="label"))
    if not standardized or is_standard(core):
        return plain
    return _standardized(core, estimate, plain, tails)


def _wald(core: ModelCore, labels: list[str], point: Array, sd: Array, tails: Array) -> Array:
    """Give the (2, labels) ends of Wald's intervals."""
    limits = point + np.outer(ndtri(tails), sd)
    # The sd of random effects is often near 0, and their correlation near 1 or -1.
    for position, p in enumerate(map(core.parameters.by_label.get, labels)):
        if p and p.role in SD_ROLES:
            limits[:, position] = np.maximum(limits[:, position], 0.0)
        elif p and p.role == "group correlation":
            limits[:, position] = np.clip(limits[:, position], -1.0, 1.0)
    return np.asarray(limits)


def _standardized(
    core: ModelCore, estimate: Estimate, plain: pd.DataFrame, tails: Array
) -> pd.DataFrame:
    """Standardise a summary. A parameter that standardising does not change keeps its row."""
    chains, length, size = estimate.draws.shape
    points = np.vstack([estimate.point, estimate.draws.reshape(-1, size)])
    labels, values, notes = standardize(core, points)
    first = len(core.skews)  # the place of the model's first label
    is_same = np.isclose(values[:, first : first + size], points, rtol=1e-12, atol=0).all(axis=0)
    if estimate.is_mode:
        sds = dict(estimate.standardized_sds) or _sds_of_draws(estimate, values, first)
        point, sd, others = values[0], sds.pop("sd"), sds
        limits = _wald(core, labels, point, sd, tails)
        is_correlation = [x.startswith(("latent_corr[", "error_corr[")) for x in labels]
        limits = np.where(is_correlation, np.clip(limits, -1.0, 1.0), limits)
    else:
        draws = values[1:].reshape(chains, length, -1)
        found = Estimate.from_draws(estimate.method, draws, estimate.likelihood)
        point, sd, limits = found.point, found.sd, np.quantile(draws, tails, axis=(0, 1))
        others = of_chains(draws, sd > 0) if "r_hat" in estimate.diagnostics else {}
    interval = dict(zip(plain.columns[2:4], limits, strict=True))
    columns = {"estimate": point, "sd": sd, **interval, **others}
    result = pd.DataFrame(columns, pd.Index(labels, name="label")).reindex(columns=plain.columns)
    result.loc[plain.index[plain["sd"].isna()], plain.columns[1:]] = np.nan
    result.loc[plain.index[is_same]] = plain[is_same]
    if estimate.is_mode:
        _set_irregular_rows(core, estimate, plain, result)
    result.attrs["notes"] = notes
    return result


def _set_irregular_rows(
    core: ModelCore, estimate: Estimate, plain: pd.DataFrame, result: pd.DataFrame
) -> None:
    """Fill in the rows of the standardised `result` for which the delta method fails."""
    interval, sds = list(plain.columns[2:4]), [x for x in plain.columns if x.endswith("sd")]
    for skew, label in skewness_labels(core).items():
        result.loc[label, interval] = skewness(plain[interval].loc[skew].to_numpy())
        # The delta method would give a skewness near 0 no error at all.
        if (drawn := estimate.shaped.get(core.parameters.position[skew])) is not None:
            ratios = plain[sds].loc[skew] / plain["sd"][skew]
            result.loc[label, sds] = skewness(drawn).std() * ratios.to_numpy()
    # The sd of random effects has an error of its own on a boundary, and only changes its unit.
    for label in (x for boundary in estimate.boundaries for x in boundary.labels):
        if core.parameters.by_label[label].role in SD_ROLES and plain["estimate"][label]:
            factor = result["estimate"][label] / plain["estimate"][label]
            result.loc[label] = factor * plain.loc[label]


def _sds_of_draws(estimate: Estimate, values: Array, first: int) -> dict[str, Array]:
    """Stand in for the standardised sds, which a fit that an earlier version saved lacks.

    `values` has the standardised mode and draws, with the model's labels from the place `first`.
    Each other kind of standard error keeps the ratio to `sd` that it has in the plain summary.
    """
    sds = {"sd": (values[1:] - values[0]).std(axis=0)}
    for name, other in estimate.diagnostics.items():
        sds[name] = sds["sd"].copy()
        ratios = np.divide(other, estimate.sd, out=np.ones(len(other)), where=estimate.sd > 0)
        sds[name][first : first + len(other)] *= ratios
    return sds
