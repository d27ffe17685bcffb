"""Fit a model many times: to resampled persons (the bootstrap), or to simulated answers.

`Fit.bootstrap` and `Model.recover` use this. Each replication has its own seed, so the result does
not depend on where it runs.

Persons who share a random effect are not independent, so such a model has a parametric bootstrap.
Each simulated survey gets new effects, since the estimated ones vary less than their sd says.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.symmetry import align
from hcm_pymc.errors import ConvergenceWarning, EstimationError, listing, warn
from hcm_pymc.inference.frequencies import are_counts
from hcm_pymc.inference.methods import refit
from hcm_pymc.inference.parallel import Executor, run_all
from hcm_pymc.inference.settings import check_counts, generator
from hcm_pymc.results import summary
from hcm_pymc.results.arguments import Seed
from hcm_pymc.results.intervals import Sample, tails
from hcm_pymc.results.state import FitState


class Replications(NamedTuple):
    """How many fits to run, from what seed, where, and whether to show their progress."""

    number: int
    random_seed: Seed
    executor: Executor | None
    progressbar: bool

    def run(self, fit_once: Callable[[int], Array | None]) -> Array:
        """Call `fit_once` with each replication's seed, and stack the results that are not None."""
        check_counts(replications=self.number)
        seeds = generator(self.random_seed).integers(2**31, size=self.number).tolist()
        title = "Replications" if self.progressbar else None
        converged = [x for x in run_all(fit_once, seeds, self.executor, title) if x is not None]
        if not converged:
            raise EstimationError(
                'No replication has converged. Try method="map", or a simpler model.'
            )
        if failed := self.number - len(converged):
            warn(
                f"{failed} of {self.number} replications have not converged, and are left out. "
                'With method="map", priors hold them in.',
                ConvergenceWarning,
            )
        return np.array(converged)


def bootstrap(
    state: FitState,
    method: str | None,
    options: Mapping[str, object],
    prob: float,
    replications: Replications,
) -> pd.DataFrame:
    """Tabulate each parameter's sd and percentile interval; see `Fit.bootstrap`."""
    core, point, ends = state.core, state.estimate.point, tails(prob)
    simulates = bool(core.spec.spatial or core.is_augmented or core.parameters.effects)
    method = state.refit_method if method is None else method
    found = replications.run(partial(_fit_once, core, point, simulates, method, options, prob))
    if are_counts(weights := core.design.weights) and not simulates:
        warn(
            f"The weights are whole numbers, so the bootstrap took them as counts and resampled "
            f"{weights.sum():,.0f} choosers. If they are sampling weights, its sds are too small: "
            f"divide the weights by their mean, and it resamples the {len(weights):,} persons."
        )
    points = np.vstack([point, found[..., 0]])
    return Sample(points, True, ends).table(points, state.params.index)


def recovery(
    core: ModelCore,
    truth: Array,
    method: str,
    options: Mapping[str, object],
    prob: float,
    replications: Replications,
) -> pd.DataFrame:
    """Tabulate how well fits to answers simulated at `truth` find it; see `Model.recover`."""
    tails(prob)  # refuses a wrong `prob` before any fit
    found = replications.run(partial(_fit_once, core, truth, True, method, options, prob))
    estimates, sds, low, high = found.transpose(2, 0, 1)  # each (replications, parameters)
    # A parameter on a boundary has no sd, and mostly no interval. Each mean is over those it has.
    covered = np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))
    columns = {
        "truth": truth,
        "bias": estimates.mean(axis=0) - truth,
        "sd": estimates.std(axis=0),
        "reported_sd": pd.DataFrame(sds).mean().to_numpy(),
        "coverage": pd.DataFrame(covered).mean().to_numpy(),
    }
    table = pd.DataFrame(columns, pd.Index(core.parameters.labels, name="label"))
    is_listed = ~_is_effect(core) & ~table.index.isin(list(core.parameters.fixed))
    if (lacking := np.isnan(sds) & is_listed).any():
        warn(
            f"{listing(table.index[lacking.any(axis=0)], 4)} ended on a boundary in "
            f"{lacking.any(axis=1).sum()} of {len(sds)} fits. The reported_sd and the coverage are "
            "those of the fits that gave an sd or an interval. Try a larger sample."
        )
    return table[is_listed]


def _is_effect(core: ModelCore) -> Flags:
    """Flag the labels of the random effects that are not fixed."""
    return np.array([p.is_effect and p.label not in core.parameters.fixed for p in core.parameters])


def _fit_once(
    core: ModelCore,
    point: Array,
    simulates: bool,
    method: str,
    options: Mapping[str, object],
    prob: float,
    seed: int,
) -> Array | None:
    """Fit one replication from `point`: answers simulated there, or else resampled persons.

    Returns
    -------
    (parameters, 4) or None
        Each estimate, its sd and the two ends of its interval; None if the fit has not converged.
        A random effect has its value in `point` plus the error with which its new one was found.
    """
    rng, design = generator(seed), core.design
    truth = core.with_drawn_effects(np.where(_is_effect(core), np.nan, point), rng)
    if simulates:
        design = core.answered_with(core.simulate(truth, rng))
    else:
        design = replace(design, weights=_resampled_weights(design.weights, rng))
    start = dict(zip(core.parameters.labels, truth, strict=True))
    estimate = refit(core.on(design), method, start, seed, options)
    if estimate.problems:
        return None
    found = _aligned(core, summary.table(core, estimate, prob), truth)
    return np.asarray(found + np.outer(point - truth, [1, 0, 1, 1]))


def _resampled_weights(weights: Array, rng: np.random.Generator) -> Array:
    """Draw a bootstrap sample, as new weights for the same persons, so the design keeps its rows.

    Whole numbers count choosers, as many of whom are drawn as there are, and each person gets the
    number drawn. Otherwise a person who is drawn k times gets k times their sampling weight.
    """
    if are_counts(weights):
        return rng.multinomial(int(weights.sum()), weights / weights.sum()).astype(float)
    persons = len(weights)
    return weights * rng.multinomial(persons, np.ones(persons) / persons)


def _aligned(core: ModelCore, table: pd.DataFrame, point: Array) -> Array:
    """Give the first four columns of a summary, with latents' signs and classes as at `point`."""
    estimates = table["estimate"].to_numpy()
    aligned = align(core, estimates[None, None].copy(), point)[0, 0]
    # A parameter that has only moved or changed its sign takes its sd and interval along.
    # source[k] is the row of `table` that aligned[k] came from, found by its absolute value.
    source = np.abs(np.abs(aligned)[:, None] - np.abs(estimates)).argmin(axis=1)
    source = np.where(np.abs(aligned) == np.abs(estimates), np.arange(len(estimates)), source)
    # Columns 2 and 3 are the ends of the interval. A change of sign swaps them.
    offsets = table.iloc[source, 2:4].to_numpy() - estimates[source, None]
    offsets = np.where((aligned * estimates[source] < 0)[:, None], -offsets[:, ::-1], offsets)
    return np.column_stack([aligned, table["sd"].to_numpy()[source], aligned[:, None] + offsets])
