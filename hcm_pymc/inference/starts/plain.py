"""The starts of a model without latent classes, and the helpers that those with classes share.

A start is a vector of unconstrained parameters. The first comes from `rough_start`, and further
ones are scattered around it at random. Values that the analyst gives override the guesses.
"""

from numbers import Integral

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.transforms import check_constraints
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import with_positive_sds
from hcm_pymc.errors import EstimationError, SpecificationError
from hcm_pymc.inference.settings import Settings, check_counts
from hcm_pymc.inference.starts.curved import is_curved, other_starts, prepared
from hcm_pymc.inference.starts.rough import rough_start

# The sd of the moves that make further starts, in standardised units.
_SCATTER = 0.5
_FURTHER_STARTS = 3


def read_starts(
    parameters: ParameterSet, given: object
) -> tuple[int | None, list[dict[str, float]]]:
    """Check the analyst's ``starts=``. Give a number of starts or None, and any values by label."""
    if given is None:
        return None, []
    if isinstance(given, Integral):
        check_counts(starts=given)
        return int(given), []
    given = [given] if hasattr(given, "items") else given
    if not isinstance(given, list | tuple) or not given:
        raise SpecificationError("starts takes a number, a dict by label, or a list of such dicts.")
    starts = [parameters.read("starts", start) for start in given]
    for values in starts:
        check_constraints(parameters, values, "starts")
    return None, starts


def checked_start(posterior: Posterior, values: dict[str, float]) -> Array:
    """Give the point of some values by label, and refuse it if its density is not finite.

    This adapts ``posterior.likelihood`` to the point, roughly.
    """
    point = posterior.locate(values)
    posterior.adapt_to(point, "rough")
    if posterior(point)[0] == -np.inf:
        raise EstimationError(
            "The model has no finite density at its starting values. Check that fixed=, tied=, "
            "bounds= and priors= leave cut points in order and correlations possible, "
            "or give values that do with starts={label: value}."
        )
    return point


def finite_move(posterior: Posterior, point: Array, move: Array) -> Array:
    """Give ``point + move``, after halving the move until the density there is finite."""
    while posterior(point + move)[0] == -np.inf and move.any():
        move = move / 2
    return point + move


def plain_starts(posterior: Posterior, settings: Settings) -> list[Array]:
    """Give a start for each set of the analyst's values, or else the rough one and any others."""
    core = posterior.core
    count, given = read_starts(core.parameters, settings.starts)
    guesses = (rough_start(core, posterior.use_priors, values) for values in given or [{}])
    points = [prepared(posterior, checked_start(posterior, values)) for values in guesses]
    moves = _SCATTER * settings.rng.standard_normal(((count or 1) - 1, posterior.size))
    return points + [finite_move(posterior, points[0], move) for move in moves]


def further_starts(posterior: Posterior) -> list[dict[str, float]]:
    """Give values by label from which to search again, if a formula has curved parameters."""
    if not is_curved(posterior).any():
        return []
    point = checked_start(posterior, rough_start(posterior.core, posterior.use_priors))
    labels = posterior.core.parameters.labels
    points = (posterior.parameters(x) for x in other_starts(posterior, point)[:_FURTHER_STARTS])
    return [dict(zip(labels, with_positive_sds(posterior.core, x), strict=True)) for x in points]
