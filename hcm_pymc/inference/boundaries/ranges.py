"""List the limits at which one parameter reaches an end of its own range.

The range is the one that the parameters before it leave (see `core.parameters.transforms`). So a
correlation of 0.5 can be at its end, and then its matrix is singular, or the skews are at a limit.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.blocks import Block, Bounds
from hcm_pymc.core.parameters.intervals import margins_of
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.errors import listing, show
from hcm_pymc.inference.boundaries import wording
from hcm_pymc.inference.boundaries.record import Limit, Wording, shifted

# A log or a logit beyond the first is worth a look, and so is an sd below the second.
_FAR, _SMALL_SD = 2.0, 0.1
# Nearer to a singular matrix than this probe and margin, rounding spoils the gradient.
_MATRIX_PROBE, _MATRIX_MARGIN = 16.0, 6.0
# A matrix is singular without its skews if a correlation has less room than this.
_NO_ROOM = 1e-2
_PLAIN = ("coefficient", "constant", "loading")
# At its end, a latent has lost its marker, or nobody gives an answer. Neither is an estimate.
_DEGENERATE = ("latent sd", "cut point")
_BY_ROLE = {
    "taste sd": wording.TASTE_SD,
    "error sd": wording.ERROR_SD,
    "utility sd": wording.UTILITY_SD,
    "dispersion": wording.DISPERSION,
    "allocation": wording.ALLOCATION,
    "skew": wording.SKEW,
    "utility correlation": wording.SINGULAR_PROBIT,
    "criteria correlation": wording.SINGULAR_CRITERIA,
    "error correlation": wording.SINGULAR_ERRORS,
    "correlation": wording.SINGULAR_TASTES,
}


def range_limits(posterior: Posterior, point: Array) -> Iterator[Limit]:
    """Yield a limit for each parameter that is near an end of its range."""
    parameters = posterior.core.parameters
    each = enumerate(parameters.by_label[x] for x in posterior.transform.free)
    near = [
        (k, p)
        for k, p in each
        if (abs(point[k]) > _FAR and (p.role not in _PLAIN or p.label in parameters.priors))
        or (p.role == "taste sd" and abs(point[k]) < _SMALL_SD)
    ]
    if not near:
        return
    values = parameters.values(posterior.parameters(point))
    ranges = posterior.transform.ranges(values)
    for k, p in near:
        bounds, u = ranges[p.label], float(point[k])
        sides, subject = len(margins_of(values[p.label], bounds)), show(p.label)
        if sides == 0 and p.role == "taste sd" and abs(u) < _SMALL_SD:  # an sd of either sign
            depth, moot = -2 * math.log(abs(u) + 1e-300), _dependents(posterior, p.label)
            path = partial(_shrunk, k)
            yield Limit(wording.TASTE_SD, subject, [p.label], [k], path, depth, 60.0, 60.0, moot)
        if sides == 0 or abs(u) <= _FAR or (sides == 1 and u > 0):
            continue
        # The log-density depends on an sd through its square.
        rate = 0.5 if sides == 1 and p.role.endswith(" sd") else 1.0
        along = [k], partial(shifted, [k], math.copysign(rate, u)), abs(u) / rate
        if _is_end_of_prior(posterior, p.label, bounds, values):
            yield Limit(wording.PRIOR_SUPPORT, subject, [p.label], *along)
        elif p.role == "skew" or p.role.endswith("correlation"):
            named, moot = _of_matrix(posterior, p.label, values), _dependents(posterior, p.label)
            yield Limit(*named, *along, _MATRIX_PROBE, _MATRIX_MARGIN, moot)
        elif p.role not in _DEGENERATE:
            said, moot = _BY_ROLE.get(p.role, wording.END_OF_RANGE), _dependents(posterior, p.label)
            yield Limit(said, subject, [p.label], *along, dependents=moot)


def _shrunk(k: int, point: Array, t: float) -> Array:
    """Multiply the square of entry k by exp(-t)."""
    return np.where(np.arange(len(point)) == k, (point + 1e-300) * math.exp(-t / 2), point)


def _block_of(posterior: Posterior, label: str) -> Block:
    return next(x for x in posterior.core.parameters.blocks if label in x.labels)


def _is_end_of_prior(
    posterior: Posterior, label: str, bounds: Bounds, values: Mapping[str, float]
) -> bool:
    """Tell whether the nearest end of a parameter's range comes from the analyst's prior alone."""
    parameters, block = posterior.core.parameters, _block_of(posterior, label)
    if not posterior.use_priors or label not in parameters.priors:
        return False
    end = min((x for x in bounds[:2] if x is not None), key=lambda x: abs(x - values[label]))
    own = block.known_range(block.labels.index(label), parameters.fixed)
    return end in parameters.priors[label].limits(label, values) and end not in own


def _dependents(posterior: Posterior, label: str) -> set[str]:
    """Name the correlations and skews whose matrix has, or is bounded by, this parameter."""
    return {
        p.label
        for block in posterior.core.parameters.blocks
        if label in (*block.labels, *block.depends)
        or any(label in p.latents for p in block.parameters)
        for p in block.parameters
        if p.role == "skew" or p.role.endswith("correlation")
    }


def _of_matrix(
    posterior: Posterior, label: str, values: Mapping[str, float]
) -> tuple[Wording, str, list[str]]:
    """Give the wording, subject and labels for a skew or a correlation at the end of its range."""
    parameters, block = posterior.core.parameters, _block_of(posterior, label)
    role = parameters.by_label[label].role
    if role == "skew":
        if abs(values[label]) > 1 - _NO_ROOM * 10:
            return wording.SKEW, show(label), [label]
        return wording.SKEW_WITH_CORRELATIONS, listing(block.labels), block.labels
    # The label of a class's parameter ends with "| class]".
    owner = label.partition(" | ")[2]
    labels = [x for x in block.labels if x.partition(" | ")[2] == owner]
    skews = [x for x in block.depends if x in values and parameters.by_label[x].role == "skew"]
    unskewed = block.bounds(block.labels.index(label), {**values, **dict.fromkeys(skews, 0.0)})
    if skews and min(margins_of(values[label], unskewed)) > _NO_ROOM:
        return wording.SKEW_WITH_CORRELATIONS, listing(skews), [*skews, *labels]
    subject = show(block.variable) + f" of the class {show(owner[:-1])}" * bool(owner)
    if block.variable == "latent_corr":
        return wording.SINGULAR_LATENTS, subject, labels
    return _BY_ROLE.get(role, wording.SINGULAR_EFFECTS), subject, labels
