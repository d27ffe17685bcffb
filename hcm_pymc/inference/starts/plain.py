"""Where the search for the mode starts."""

from numbers import Integral
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import EstimationError, SpecificationError
from hcm_pymc.core.parameters.transforms import check_constraints
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.starts.rough import rough_start
from hcm_pymc.inference.settings import Settings, check_counts

# The sd of the moves that make further starts, in standardised units.
_SCATTER = 0.5


def read_starts(parameters: Parameters, given: Any) -> tuple[int | None, list[dict[str, float]]]:
    """Give the number of starts that the analyst asked for, or else their values."""
    if given is None:
        return None, []
    if isinstance(given, Integral):
        check_counts(starts=given)
        return int(given), []
    given = [given] if hasattr(given, "items") else given
    if not isinstance(given, list | tuple) or not given:
        raise SpecificationError("starts takes a number, a dict by label, or a list of such dicts.")
    each = [parameters.read("starts", start) for start in given]
    for values in each:
        check_constraints(parameters, values, "starts")
    return None, each


def checked(posterior: Posterior, values: dict[str, float]) -> Array:
    """Locate a start, and suit the likelihood to it."""
    point = posterior.locate(values)
    posterior.suit(point, "rough")
    if posterior(point)[0] == -np.inf:
        raise EstimationError(
            "The model has no finite density at its starting values. Check that fixed=, tied= "
            "and the bounds of priors= leave cut points in order and correlations possible, "
            "or give values that do with starts={label: value}."
        )
    return point


def moved(posterior: Posterior, point: Array, move: Array) -> Array:
    """Go as far along a move as the density stays finite."""
    while posterior(point + move)[0] == -np.inf and move.any():
        move = move / 2
    return point + move


def plain_starts(posterior: Posterior, settings: Settings) -> list[Array]:
    """Start from cheap separate fits, and scatter any further starts around that."""
    graph = posterior.graph
    count, given = read_starts(graph.parameters, settings.starts)
    each = (rough_start(graph, posterior.use_priors, values) for values in given or [{}])
    points = [checked(posterior, values) for values in each]
    moves = _SCATTER * settings.rng.standard_normal(((count or 1) - 1, posterior.size))
    return points + [moved(posterior, points[0], move) for move in moves]
