"""The standard errors and draws of "ml" and "map", where random effects change them.

The other parameters are drawn from their normal approximation, and the effects from theirs given
each such draw. The sd of an effect includes what it owes to the other parameters.
"""

from contextlib import suppress

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.inference.random_effects.joint import JointPosterior
from hcm_pymc.inference.random_effects.marginal import MarginalMode
from hcm_pymc.inference.random_effects.quadratic import Quadratic
from hcm_pymc.inference.random_effects.sandwich import correction, excess_variance

# A draw moves the log or the logit of a bounded hyperparameter by at most this.
_FARTHEST = 5.0


def sandwich_corrections(posterior: JointPosterior, mode: MarginalMode) -> dict[str, Array]:
    """Give, for each kind of se, the F that makes ``mode.root() @ F`` a root of the covariance."""
    found = {kind: np.eye(posterior.size) for kind in ("classical", "robust")}
    for kind in found if posterior.likelihood.is_composite else ["robust"]:
        excess = excess_variance(
            posterior, mode.conditional, mode.positions, mode.response, robust=kind == "robust"
        )
        found[kind][np.ix_(mode.positions, mode.positions)] = correction(mode.outer_root(), excess)
    return found


def with_effects_following(
    posterior: JointPosterior, mode: MarginalMode, moves: Array, rng: np.random.Generator
) -> Array:
    """Redraw the effects in (..., size) normal moves from the mode, given the other parameters.

    An effect is a product with its sd, so a linear move would be wrong for all but a small one. An
    sd is drawn from a normal on its own scale, folded at 0, since its log may have a huge spread.
    """
    layout, rows = posterior.layout, moves.reshape(-1, posterior.size)
    of_hyper = np.where(mode.idle, 0.0, rows)[:, layout.hyper]
    folded = np.log(np.maximum(np.abs(1 + of_hyper), np.exp(-_FARTHEST)))
    of_hyper = np.where(layout.bounds == 1, folded, of_hyper)
    of_hyper = np.where(layout.bounds > 0, np.clip(of_hyper, -_FARTHEST, _FARTHEST), of_hyper)
    z = rng.standard_normal(rows.shape)
    z[:, layout.ordinary] = rows[:, layout.ordinary]
    result = rows.copy()
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        quadratic = Quadratic(posterior, mode)
        for k, (own, normals) in enumerate(zip(of_hyper, z, strict=True)):
            # Where a hyperparameter is so far out that the normal is singular, the move stays.
            with suppress(np.linalg.LinAlgError):
                move = quadratic.place(own, normals, keeps_ordinary=True).point - mode.point
                result[k] = move if np.isfinite(move).all() else rows[k]
    return result.reshape(moves.shape)


def set_sds_at_bounds(posterior: JointPosterior, mode: MarginalMode, sds: Array) -> None:
    """Fill in the (labels,) `sds` of hyperparameters at a bound, and of those that that idles."""
    parameters, free = posterior.core.parameters, posterior.transform.free
    for k, sd in (dict.fromkeys(np.flatnonzero(mode.idle), np.nan) | mode.at_bound).items():
        sds[[parameters.position[x] for x in parameters.group[free[k]]]] = sd


def idle_labels(posterior: JointPosterior, mode: MarginalMode) -> list[str]:
    """Name the hyperparameters that have no meaning, since another is at its bound."""
    unused = [k for k, sd in mode.at_bound.items() if np.isnan(sd)]
    return [posterior.transform.free[k] for k in (*np.flatnonzero(mode.idle), *unused)]
