"""Starts for models whose formulas have curved parameters, such as a power or the place of a bend.

The data say nothing about such a parameter while its term's coefficient is 0, and little while that
is small, so an early step could throw it anywhere. The other parameters therefore take a few steps
first. A search can still end on a ridge: in "time + I(time ** power)" the two coefficients go
through infinity at a power of 1, so it cannot cross that. It then tries starts on either side.
"""

from itertools import product

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.optimizer import NO_CURVATURE, InUnits, Iterate, maximize
from hcm_pymc.inference.random_effects.joint import JointPosterior

_STEPS, _TOLERANCE = 6, 1.0  # of the search in the other parameters
_MOVES = (-1.0, 1.0, -2.5, 2.5)  # of other starts, in a parameter's unit
_MOST_MOVES = 16


def is_curved(posterior: Posterior) -> Flags:
    """Flag the free parameters that are curved."""
    return np.isin(posterior.transform.free, posterior.core.formula_parameters.curved)


def _with_others_fitted(posterior: Posterior, point: Array) -> Iterate:
    is_held = is_curved(posterior)
    if isinstance(posterior, JointPosterior):  # their joint mode with the effects is degenerate
        is_held[posterior.layout.hyper] = True
    return maximize(
        InUnits(posterior, point, np.where(is_held, 0.0, 1.0)), point, _STEPS, tolerance=_TOLERANCE
    )


def prepared(posterior: Posterior, point: Array) -> Array:
    """Fit the other parameters roughly. If that leaves the terms collinear, start elsewhere."""
    if not (curved := is_curved(posterior)).any():
        return point
    fitted = _with_others_fitted(posterior, point).point
    effects = np.isin(posterior.transform.free, posterior.core.parameters.effects)
    roles = [posterior.core.parameters.by_label[x].role for x in posterior.transform.free]
    own = (curved | np.isin(roles, ["coefficient", "constant", "cause", "cut point"])) & ~effects
    if np.linalg.eigvalsh(posterior.outer_product(fitted)[np.ix_(own, own)])[0] > NO_CURVATURE:
        return fitted
    return next(iter(other_starts(posterior, point)), fitted)


def other_starts(posterior: Posterior, point: Array) -> list[Array]:
    """Move each curved parameter in turn, fit the others, and list the ends, the highest first."""
    pairs = list(product(_MOVES, np.flatnonzero(is_curved(posterior))))[:_MOST_MOVES]
    moved = (point + move * (np.arange(len(point)) == k) for move, k in pairs)
    ends = [_with_others_fitted(posterior, x) for x in moved]
    return [x.point for x in sorted(ends, key=lambda x: -x.value) if x.value > -np.inf]
