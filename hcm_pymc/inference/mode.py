"""The methods "ml" and "map": the mode, with classical and robust standard errors.

Let H be minus the Hessian at the mode, and J the variance of the gradient, both in the
unconstrained parameters. The classical covariance is H^-1, and the robust one is the sandwich
H^-1 J H^-1. A composite likelihood needs the sandwich for both. The delta method carries them over
to the parameters themselves.

The estimate also holds draws from that normal, mapped to the parameters, so that results after
the fit are computed in the same way as from a posterior sample.

On a boundary of the parameter space, all of these are conditional on it; see `boundaries`.

With random effects, H and J are those of the marginal likelihood; see `random_effects`.
"""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import with_positive_sds
from hcm_pymc.errors import SpecificationError, check_option, listing, show, warn
from hcm_pymc.inference.boundaries.degenerate import vanished
from hcm_pymc.inference.censored_tastes import censored_for_everybody
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.frequencies import are_counts
from hcm_pymc.inference.godambe import matrix_power, prior_curvature
from hcm_pymc.inference.optimizer import Mode
from hcm_pymc.inference.random_effects import around_mode
from hcm_pymc.inference.random_effects.joint import JointPosterior, posterior_of
from hcm_pymc.inference.random_effects.marginal import MarginalMode
from hcm_pymc.inference.random_effects.sandwich import clusters_by_group
from hcm_pymc.inference.search import MAXITER, find_mode, refine_rule
from hcm_pymc.inference.settings import Settings, check_counts
from hcm_pymc.inference.skewness import AroundSkews, standardized_sds
from hcm_pymc.inference.unidentified import resting_on_priors

# A parameter counts as unmoved by what changes it by less than this share of its typical size.
_UNMOVED = 0.01


def fit_mode(
    method: str,
    core: ModelCore,
    settings: Settings,
    *,
    se: str = "classical",
    draws: int = 2000,
    maxiter: int = MAXITER,
) -> Estimate:
    """Fit by "ml" or "map".

    `se` is the kind of standard error, "classical" or "robust". `draws` is the number of draws
    around the mode, and `maxiter` the most steps of each run of the optimiser.
    """
    check_counts(draws=draws, maxiter=maxiter)
    check_option("se", se, ["classical", "robust"])
    if core.is_augmented:
        raise SpecificationError(
            f'likelihood="augmented" cannot be fitted by {show(method)}: the joint mode of the '
            "parameters and every person's latents is degenerate, and is no estimate of the "
            'parameters. Use "nuts", or likelihood="auto", which integrates the latents out.'
        )
    posterior = posterior_of(core, use_priors=method == "map")
    mode, notes = find_mode(posterior, settings, maxiter)
    mode, refined = refine_rule(posterior, mode, maxiter)
    notes += refined
    if posterior.use_priors:
        notes += resting_on_priors(posterior, mode)
    free, parameters = np.array(posterior.transform.free), core.parameters
    separated = [] if posterior.use_priors else core.separated
    undetermined = list(dict.fromkeys([*separated, *free[mode.undetermined].tolist()]))
    on_bounds = posterior.on_bounds(mode.point)
    undetermined = [x for x in undetermined if x not in on_bounds]

    jacobian, corrections = posterior.jacobian(mode.point), _sandwich_corrections(posterior, mode)
    moved = jacobian @ mode.root()
    sds = {kind: np.linalg.norm(moved @ x, axis=1) for kind, x in corrections.items()}
    idle = _idle(posterior, mode, jacobian)
    pinned = _pinned(posterior, mode, sds["classical"])
    # Along a direction without curvature the draws spread by one standardised unit, to stay finite.
    root = mode.root(least=1.0 if undetermined else 1e-6) @ corrections[se]
    skews = AroundSkews(posterior, mode, root, se == "robust" or posterior.likelihood.is_composite)
    shaped = skews.shaped(jacobian, sds, se)
    lacking = (*undetermined, *idle, *pinned, *on_bounds)
    without_sd = [parameters.position[x] for label in lacking for x in parameters.group[label]]
    for sd in sds.values():
        sd[without_sd] = np.nan
    moves = settings.rng.standard_normal((1, draws, posterior.size)) @ root.T
    moves = skews.moves(moves)
    is_spatial = core.spec.spatial and core.likelihood.is_composite
    clusters = "spatial window" if is_spatial else "person"
    if isinstance(posterior, JointPosterior) and isinstance(mode, MarginalMode):
        moves = around_mode.with_effects_following(posterior, mode, moves, settings.rng)
        for sd in sds.values():
            around_mode.set_sds_at_bounds(posterior, mode, sd)
        idle += around_mode.idle_labels(posterior, mode)
        clusters = "group" if clusters_by_group(posterior) else clusters
    drawn = posterior.around(mode.point, moves)
    other_sds = {"robust_sd": sds["robust"]}
    if se != "robust" and are_counts(core.design.weights):
        notes += ("sd takes the weights as counts of choosers, and robust_sd as sampling weights.",)
    if core.likelihood.is_composite:
        notes += ("The sd and the interval are from the Godambe sandwich.",)
    if se == "robust" and are_counts(core.design.weights):
        warn(
            "The weights are whole numbers, but the sandwich takes them as sampling weights. If "
            'they count choosers, its sds are too large: use se="classical" or fit.bootstrap(). '
            "If they are sampling weights, divide them by their mean."
        )
    if se == "robust":
        other_sds["classical_sd"] = sds["classical"]
        notes += (f"The sd and the interval are robust, clustered by {clusters}.",)
    point, drawn = (with_positive_sds(core, x) for x in (posterior.parameters(mode.point), drawn))
    for label, bound in on_bounds.items():
        places = [parameters.position[x] for x in parameters.group[label]]
        point[places] = drawn[..., places] = bound
    return Estimate(
        method=method,
        is_mode=True,
        point=point,
        sd=sds[se],
        draws=drawn,
        likelihood=posterior.likelihood,
        problems=_problems(posterior, mode, undetermined),
        notes=(*_notes_on_boundaries(mode, idle), *notes),
        diagnostics=other_sds,
        shaped=shaped,
        boundaries=mode.boundaries,
        standardized_sds=standardized_sds(posterior, mode, moved, corrections, se),
    )


def covariance_roots(posterior: Posterior, mode: Mode) -> dict[str, Array]:
    """Give, for each kind of se, the R for which R R' is the covariance of the point."""
    return {kind: mode.root() @ x for kind, x in _sandwich_corrections(posterior, mode).items()}


def _pinned(posterior: Posterior, mode: Mode, sds: Array) -> list[str]:
    """Name the parameters that a boundary makes infinite, or leaves no room to vary."""
    parameters, held = posterior.core.parameters, np.array(posterior.transform.free)[mode.is_held]
    sizes = {x: sds[parameters.position[x]] / parameters.by_label[x].scale for x in held.tolist()}
    values = parameters.values(posterior.parameters(mode.point))
    singular = (
        x for own in mode.boundaries if own.kind == "singular covariance" for x in own.labels
    )
    perfect = [x for x in singular if x in parameters.free and abs(values[x]) > 1 - _UNMOVED**2]
    return [*mode.infinite, *perfect, *(x for x, size in sizes.items() if size < _UNMOVED**2)]


def _idle(posterior: Posterior, mode: Mode, jacobian: Array) -> list[str]:
    """Name the parameters that have ceased to matter on a boundary."""
    parameters = posterior.core.parameters
    moves = np.linalg.norm(jacobian @ mode.directions[:, np.isinf(mode.curvatures)], axis=1)
    moved = (p.label for p, x in zip(parameters, moves, strict=True) if x > _UNMOVED * p.scale)
    return [x for x in moved if x in parameters.free and x not in mode.infinite]


def _notes_on_boundaries(mode: Mode, idle: list[str]) -> list[str]:
    """Say which boundaries the mode is on, and what that does to the standard errors."""
    notes = [f"On a boundary: {x.message}" for x in mode.boundaries]
    if notes:
        notes.append("Standard errors are conditional on the boundary. What it fixes has none.")
    if idle:
        notes.append(f"{listing(idle)} does not affect the fit there, and has no standard error.")
    return notes


def _sandwich_corrections(posterior: Posterior, mode: Mode) -> dict[str, Array]:
    """Give, for each kind of se, the F that makes ``mode.root() @ F`` a root of the covariance.

    With R = H^-1/2, the sandwich is R (R' J R) R', so F is the square root of R' J R. For the
    classical errors of a full likelihood it is the identity. A robust J is clustered by person, or
    by spatial window.
    """
    if isinstance(posterior, JointPosterior) and isinstance(mode, MarginalMode):
        return around_mode.sandwich_corrections(posterior, mode)
    root, robust = mode.root(), posterior.score_variance(mode.point, robust=True)
    if not posterior.likelihood.is_composite:
        return {
            "classical": np.eye(posterior.size),
            "robust": matrix_power(root.T @ robust @ root, 0.5),
        }
    prior = matrix_power(prior_curvature(posterior, mode.point), 1.0)
    variances = {"classical": posterior.score_variance(mode.point), "robust": robust}
    least = posterior.likelihood.least_score_variance
    return {
        kind: matrix_power(root.T @ (x + prior) @ root, 0.5, least) for kind, x in variances.items()
    }


def _problems(posterior: Posterior, mode: Mode, undetermined: list[str]) -> tuple[str, ...]:
    """Say why the mode is no proper estimate, and what to try. Empty if it is one."""
    problems = list(vanished(posterior, mode))
    problems += censored_for_everybody(posterior, mode.point, undetermined)
    if undetermined:
        problems.append(
            f"The fit has no clear maximum in {listing(undetermined)}: the data do not identify "
            "them, or they run off to infinity. Fix or drop them, add indicators, "
            'or give them priors and use "map".'
        )
    elif not mode.converged and not problems:
        problems.append(
            "The search ended short of the mode. Raise maxiter=, or try starts=10."
            + ' With random effects, "nuts" needs no exact mode.' * isinstance(mode, MarginalMode)
        )
    return tuple(problems)
