"""Fit the model again and again: to resampled persons, or to simulated answers."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.errors import ConvergenceWarning, EstimationError, warn
from hcm_pymc.core.model import Graph
from hcm_pymc.core.symmetry import align
from hcm_pymc.inference.methods import refit
from hcm_pymc.inference.parallel import run_all
from hcm_pymc.inference.settings import check_counts, generator
from hcm_pymc.results import summary
from hcm_pymc.results.intervals import Sample, tails

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit


def _once(
    graph: Graph,
    point: Array,
    is_simulated: bool,
    method: str,
    options: Any,
    prob: float,
    seed: int,
) -> pd.DataFrame | None:
    """Give the summary of one fit that starts from `point`; None if it has not converged."""
    rng, design = generator(seed), graph.design
    if is_simulated:
        design = graph.answered_with(graph.simulate(point, rng))
    else:
        count = len(design.weights)
        design = replace(
            design, weights=design.weights * rng.multinomial(count, np.ones(count) / count)
        )
    start = dict(zip(graph.parameters.labels, point, strict=True))
    found = refit(graph.on(design), method, start, seed, options)
    return None if found.problems else _like(graph, summary.table(graph, found, prob), point)


def _like(graph: Graph, table: pd.DataFrame, point: Array) -> pd.DataFrame:
    """Turn the latents and order the classes as they are at a point."""
    own = table["estimate"].to_numpy()
    turned = align(graph, own[None, None].copy(), point)[0, 0]
    # A parameter that has only moved or changed its sign takes its interval along.
    source = np.abs(np.abs(turned)[:, None] - np.abs(own)).argmin(axis=1)
    source = np.where(np.abs(turned) == np.abs(own), np.arange(len(own)), source)
    gaps = table.iloc[source, 2:4].to_numpy() - own[source, None]
    gaps = np.where((turned * own[source] < 0)[:, None], -gaps[:, ::-1], gaps)
    columns = np.column_stack([turned, table["sd"].to_numpy()[source], turned[:, None] + gaps])
    return pd.DataFrame(columns, table.index, table.columns[:4])


def _all(work: Any, replications: int, random_seed: Any, executor: Any, progressbar: bool) -> Array:
    """Give the (replications, parameters, 4) estimates, sds and intervals, if converged."""
    check_counts(replications=replications)
    seeds = generator(random_seed).integers(2**31, size=replications).tolist()
    each = run_all(work, seeds, executor, "Replications" if progressbar else None)
    if not (tables := [x for x in each if x is not None]):
        raise EstimationError('No replication has converged. Try method="map", or a simpler model.')
    if len(tables) < replications:
        warn(
            f"{replications - len(tables)} of {replications} replications have not converged, and "
            'are left out. With method="map", priors hold them in.',
            ConvergenceWarning,
        )
    return np.array(tables)


def bootstrap(
    fit: "Fit",
    replications: int = 200,
    *,
    method: str | None = None,
    random_seed: Any = None,
    executor: Any = None,
    progressbar: bool = True,
    prob: float = 0.95,
    **kwargs: Any,
) -> pd.DataFrame:
    """Tabulate each parameter's sd and percentile interval over fits to resampled persons.

    The units of a spatial model depend on each other, so its answers are simulated from the fit
    instead. The other arguments are as for `cross_validate`.
    """
    graph, point, ends = fit._graph, fit._estimate.point, tails(prob)
    method, is_simulated = method or fit._refitting, bool(graph.spec.spatial or graph.is_augmented)
    work = partial(_once, graph, point, is_simulated, method, kwargs, prob)
    points = np.vstack(
        [point, _all(work, replications, random_seed, executor, progressbar)[..., 0]]
    )
    return Sample(points, True, ends).table(points, fit.params.index)


def recovery(
    graph: Graph, point: Array, method: str, options: Any, prob: float, **others: Any
) -> pd.DataFrame:
    """Tabulate how well fits to simulated answers find the values that made them."""
    tails(prob)
    found = _all(partial(_once, graph, point, True, method, options, prob), **others)
    estimates, sds, low, high = found.transpose(2, 0, 1)
    columns = {
        "truth": point,
        "bias": estimates.mean(axis=0) - point,
        "sd": estimates.std(axis=0),
        "reported_sd": sds.mean(axis=0),
        "coverage": ((low <= point) & (point <= high)).mean(axis=0),
    }
    table = pd.DataFrame(columns, pd.Index(graph.parameters.labels, name="label"))
    return table.drop(index=list(graph.parameters.fixed))
