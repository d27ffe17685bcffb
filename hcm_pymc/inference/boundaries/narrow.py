"""Find the error sds that vanish under quadrature, which cannot follow them all the way.

A continuous indicator without error makes each person's integrand a spike. A rule with nodes that
are too far apart then has false maxima, with standard errors that are far too small. So such an sd
is held at a floor that the rules can resolve, if the log-density is still rising gently there.
"""

import math
from functools import partial

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.errors import show
from hcm_pymc.inference.boundaries import wording
from hcm_pymc.inference.boundaries.record import Limit, shifted
from hcm_pymc.inference.optimizer import InUnits, maximize

# The logs of shares of the answers' sd: an sd below the first is tried at the second.
_NARROW, _FLOOR = math.log(0.05), math.log(0.025)
# The most slope in the log of the sd, per person. An unbounded likelihood has a slope of 1.
_GENTLE = 0.01
_ADAPTATIONS = 2


def at_floors(posterior: Posterior, point: Array, maxiter: int) -> tuple[Array, list[Limit]]:
    """Give the maximum with the vanishing sds at their floor, and their limits, if there are any.

    This leaves ``posterior.likelihood`` adapted to the point that it gives.
    """
    core, free, before = posterior.core, posterior.transform.free, posterior.likelihood
    # The sd of one class vanishes where the class collapses, which is no estimate.
    left_out = {*core.parameters.bounds}
    left_out |= set(core.sharing.owner if isinstance(core, LatentClassCore) else ())
    is_sd = [core.parameters.by_label[x].role == "error sd" and x not in left_out for x in free]
    is_narrow = np.array(is_sd, dtype=bool) & (point < _NARROW)
    while before.adapts and is_narrow.any():
        held = np.where(is_narrow, _FLOOR, point)
        for _ in range(_ADAPTATIONS):
            posterior.adapt_to(held)
            held = maximize(InUnits(posterior, held, 1.0 * ~is_narrow), held, maxiter).point
        slopes = posterior(held)[1] / before.weights.sum()
        # At a clear maximum near the floor, the slope is steep a little above it.
        above = posterior(held + 0.2 * is_narrow)[1] / before.weights.sum()
        is_rising = (slopes < 0) & (np.minimum(slopes, above) > -_GENTLE)
        if is_rising[is_narrow].all():
            return held, [_limit(free[k], int(k)) for k in np.flatnonzero(is_narrow)]
        is_narrow &= is_rising
    posterior.likelihood = before
    return point, []


def _limit(label: str, k: int) -> Limit:
    path = partial(shifted, [k], -0.5)
    return Limit(wording.NARROW_SD, show(label), [label], [k], path, depth=-2 * _FLOOR)
