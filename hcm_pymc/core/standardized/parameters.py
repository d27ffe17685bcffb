"""The standardised parameters of a model, and the skewness of its skewed errors."""

import math
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.standardized import errors
from hcm_pymc.core.standardized.origins import Origins
from hcm_pymc.core.standardized.rewriting import Rewriting
from hcm_pymc.core.standardized.units import change_units
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN

_STEP = 1e-5  # of a central difference, in the typical sizes of the parameters


class Standardized(NamedTuple):
    """Standardised parameters.

    Attributes
    ----------
    labels : list of str
        Each skewness, then the model's labels, then any correlations that only the skews cause.
    values : (points, labels)
    notes : list of str
        What no parameter could absorb.
    """

    labels: list[str]
    values: Array
    notes: list[str]


def skewness(skew: Array) -> Array:
    """Give the third standardised moment of a skew-normal variable, which is within +-0.995."""
    mean = HALF_NORMAL_MEAN * skew
    return (2 - math.pi / 2) * (mean / errors.error_sd(mean)) ** 3


def skew_of(skewness: Array) -> Array:
    """Invert `skewness`. A value beyond its range gives -1 or 1."""
    ratio = np.cbrt(skewness / (2 - math.pi / 2))
    return np.clip(ratio / np.sqrt(1 + ratio**2) / HALF_NORMAL_MEAN, -1.0, 1.0)


def skewness_labels(core: ModelCore) -> dict[str, str]:
    """Give the label of each skewness, such as "latent_skewness[thrift]", by that of its skew."""
    return {label: label.replace("_skew", "_skewness", 1) for label in core.skews}


def is_skewed(core: ModelCore) -> bool:
    """Tell whether a model has a skew that is not fixed at 0."""
    return any(core.parameters.fixed.get(label) != 0 for label in core.skews)


def is_standard(core: ModelCore) -> bool:
    """Tell whether a model has neither skews nor markers, so that standardising changes nothing."""
    return not (core.skews or core.structure.sds)


def standardize(core: ModelCore, points: Array) -> Standardized:
    """Standardise (points, parameters), the first of which should be the estimate."""
    state, structure = Rewriting(core, points), core.structure.without_zeros(core.parameters.fixed)
    if core.spec.spatial and is_skewed(core):
        errors.standardize_spatial(state, HALF_NORMAL_MEAN * state.old[core.skews[0]])
    means = {x: HALF_NORMAL_MEAN * state.old[label] for x, label in structure.skew.items()}
    origins = Origins(state, means)
    of_outcomes = errors.centre_endogenous(state, means)
    for multiply in [step for outcome in core.outcomes for step in origins.move(outcome)]:
        multiply()
    sds = {x: errors.error_sd(mean) for x, mean in means.items()}
    sds |= {x: state.old[label] * sds.get(x, 1.0) for x, label in structure.sds.items()}
    change_units(state, sds)
    errors.rescale_errors(state, of_outcomes)
    errors.change_correlations(state, means | of_outcomes)
    values = {x: skewness(state.old[label]) for label, x in skewness_labels(core).items()}
    values |= state.new
    return Standardized(list(values), np.column_stack(list(values.values())), state.notes)


def standard_errors(core: ModelCore, point: Array, root: Array) -> Array:
    """Give those of the standardised parameters, by the delta method.

    `root` is a (parameters, any) square root of the covariance of the estimates at `point`.
    """
    scales = np.array([p.scale for p in core.parameters])
    lengths = _STEP / np.maximum(np.abs(root.T / scales).max(axis=1, keepdims=True), _STEP)
    steps = lengths * root.T
    values = standardize(core, np.vstack([point, point + steps, point - steps])).values
    above, below = np.split(values[1:], 2)
    return np.asarray(np.linalg.norm((above - below) / (2 * lengths), axis=0))
