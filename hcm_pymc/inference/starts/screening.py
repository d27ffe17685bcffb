"""Choose among random starts by short, cheap searches, where a run from a poor start is costly.

It is costly in two kinds of model with latent classes. If the errors of criteria correlate, such a
run ends at a correlation of 1 or with membership all but certain, where normal probabilities take
longer. If membership has agent effects, every step is an integral.

The short searches leave the agent effects out, and a penalty keeps membership near its usual
values. They run in batches. The starts are the ends that come near the highest so far, or else the
best of a batch.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.optimizer import maximize
from hcm_pymc.spec.classes import MEMBERSHIP

# The numbers of short searches in a batch.
_FIRST_BATCH, _LATER_BATCH = 24, 12
_STEPS, _TOLERANCE = 50, 0.05
# In log-likelihood points: how far below the highest an end may be, and how close two of one mode.
_NEAR, _SAME = 10.0, 1.0


class _Penalised:
    """A log-density less half the squared distance of membership's parameters from a `centre`."""

    def __init__(self, posterior: Posterior, centre: Array) -> None:
        self._posterior, self._centre, self.use_priors = posterior, centre, posterior.use_priors
        is_penalised = [x.startswith(f"{MEMBERSHIP}_") for x in posterior.transform.free]
        self._weights = posterior.likelihood.weights.mean() * np.array(is_penalised)

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, gradient = self._posterior(point)
        slopes = self._weights * (point - self._centre)
        return value - float(slopes @ (point - self._centre)) / 2, gradient - slopes

    def outer_product(self, point: Array) -> Array:
        return self._posterior.outer_product(point) + np.diag(self._weights)


def has_correlated_criteria(core: ModelCore) -> bool:
    """Tell whether the errors of some criteria of membership correlate."""
    units, spec = core.design.class_units, core.spec.classes
    assert units and spec
    return len(units.criteria) > 1 and getattr(spec.membership, "correlated", False)


def for_screening(posterior: Posterior) -> Posterior | None:
    """Give the log-density of the short searches; None if they are not needed, or not cheap."""
    core, units = posterior.core, posterior.core.design.class_units
    assert units
    if any(x.tastes for x in units.criteria):
        criteria = [replace(x, tastes=(), partners=()) for x in units.criteria]
        design = replace(core.design, class_units=replace(units, criteria=criteria))
        posterior = copy.copy(posterior)
        posterior.likelihood = core.likelihood_of(design, kind="auto")
    elif not has_correlated_criteria(core):
        return None
    return None if posterior.likelihood.adapts else posterior


def screened(posterior: Posterior, centre: Array, candidates: Iterator[Array]) -> Iterator[Array]:
    """Yield starts for as long as they are asked for. `candidates` must never run out."""
    objective, highest, count = _Penalised(posterior, centre), -np.inf, _FIRST_BATCH
    near = _NEAR * posterior.likelihood.weights.mean()
    while True:
        batch = islice(candidates, count)
        ends = [maximize(objective, x, _STEPS, tolerance=_TOLERANCE) for x in batch]
        best = max(end.value for end in ends)
        highest, count = max(highest, best), _LATER_BATCH
        yield from (end.point for end in ends if end.value >= min(best, highest - near))


def distinct_modes(posterior: Posterior, centre: Array, candidates: Iterator[Array]) -> list[Array]:
    """Give one start for each mode that comes near the highest, where even a good run is costly."""
    objective, unit = _Penalised(posterior, centre), posterior.likelihood.weights.mean()
    batch = islice(candidates, _FIRST_BATCH + _LATER_BATCH)
    ends = [maximize(objective, x, 2 * _STEPS, tolerance=_TOLERANCE) for x in batch]
    ends.sort(key=lambda end: -end.value)
    kept = ends[:1]
    for end in ends:
        if kept[0].value - _NEAR * unit < end.value < kept[-1].value - _SAME * unit:
            kept.append(end)
    return [end.point for end in kept]
