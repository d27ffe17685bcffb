"""Make the mode the result of "ml" and "map", with classical and robust standard errors."""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, check_option, listing, show
from hcm_pymc.core.model import Graph
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import with_positive_sds
from hcm_pymc.inference.optimizer import Mode
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.godambe import power, prior_curvature
from hcm_pymc.inference.unidentified import resting_on_priors
from hcm_pymc.inference.search import MAXITER, find_mode, sharpen
from hcm_pymc.inference.settings import Settings, check_counts
from hcm_pymc.inference.skewness import bent, even_draws, skew_coordinates

# For each role: the log of a relative size that counts as zero, what that means and what to do.
_VANISHED = {
    "error sd": (
        -15.0,
        "the outcome is constant, or its formula or the other indicators reproduce it. "
        "Check the columns, or fix the sd.",
    ),
    "log coefficient": (
        -9.0,
        "it is the log of a lognormal taste, and the data want the other sign. "
        'Swap "lognormal" and "-lognormal", or use "normal".',
    ),
    "dispersion": (-9.0, 'the counts vary no more than Poisson ones. Use family="poisson".'),
}


def fit_mode(
    method: str,
    graph: Graph,
    settings: Settings,
    *,
    se: str = "classical",
    draws: int = 2000,
    maxiter: int = MAXITER,
) -> Estimate:
    """Fit by "ml" or "map", with normal draws around the mode in unconstrained coordinates."""
    check_counts(draws=draws, maxiter=maxiter)
    check_option("se", se, ["classical", "robust"])
    if graph.is_augmented:
        raise SpecificationError(
            f'likelihood="augmented" cannot be fitted by {show(method)}: the joint mode of the '
            "parameters and every person's latents is degenerate, and is no estimate of the "
            'parameters. Use "nuts", or likelihood="auto", which integrates the latents out.'
        )
    posterior = Posterior(graph, use_priors=method == "map")
    mode, notes = find_mode(posterior, settings, maxiter)
    mode, refined = sharpen(posterior, mode, maxiter)
    notes += refined
    if posterior.use_priors:
        notes += resting_on_priors(posterior, mode)
    free, parameters = np.array(posterior.coordinates.free), graph.parameters
    separated = [] if posterior.use_priors else graph.separated
    loose = list(dict.fromkeys([*separated, *free[mode.flat].tolist()]))

    jacobian, root, fillings = (
        posterior.jacobian(mode.point),
        mode.root(),
        _fillings(posterior, mode),
    )
    sds = {kind: np.linalg.norm(jacobian @ root @ x, axis=1) for kind, x in fillings.items()}
    # Along a flat direction the draws spread by one standardised unit, to stay finite.
    root, shaped = mode.root(least=1.0 if loose else 1e-6) @ fillings[se], {}
    if (moved := np.flatnonzero(jacobian[:, skew_coordinates(posterior)].any(axis=1))).size:
        even = even_draws(posterior, mode.point, root)
        shaped, widening = (
            {int(k): even[:, k] for k in moved},
            even[:, moved].std(axis=0) / sds[se][moved],
        )
        for sd in sds.values():
            sd[moved] *= widening
        notes += (
            "What moves with the skew has its sd and interval from a normal in the skewness.",
        )
    for sd in sds.values():
        sd[[parameters.position[x] for label in loose for x in parameters.group[label]]] = np.nan
    moves = settings.rng.standard_normal((1, draws, posterior.size)) @ root.T
    drawn = posterior.around(mode.point, bent(posterior, mode.point, moves, root))
    others = {"robust_sd": sds["robust"]}
    if graph.likelihood.is_composite:
        notes += ("The sd and the interval are from the Godambe sandwich.",)
    if se == "robust":
        others["classical_sd"] = sds["classical"]
        is_spatial = graph.spec.spatial and graph.likelihood.is_composite
        clusters = "spatial window" if is_spatial else "person"
        notes += (f"The sd and the interval are robust, clustered by {clusters}.",)
    point, drawn = (with_positive_sds(graph, x) for x in (posterior.parameters(mode.point), drawn))
    problems = _problems(posterior, mode, loose)
    return Estimate(
        method,
        True,
        point,
        sds[se],
        drawn,
        posterior.likelihood,
        problems,
        notes,
        others,
        shaped=shaped,
    )


def _fillings(posterior: Posterior, mode: Mode) -> dict[str, Array]:
    """Give, for each kind of error, the F that makes ``mode.root() @ F`` a root of the covariance.

    The clusters of a robust one are the persons, or spatial windows.
    """
    root, robust = mode.root(), posterior.score_variance(mode.point, robust=True)
    if not posterior.likelihood.is_composite:
        return {"classical": np.eye(posterior.size), "robust": power(root @ robust @ root, 0.5)}
    prior = power(prior_curvature(posterior, mode.point), 1.0)
    spreads = {"classical": posterior.score_variance(mode.point), "robust": robust}
    least = posterior.likelihood.least_spread
    return {kind: power(root @ (x + prior) @ root, 0.5, least) for kind, x in spreads.items()}


def _problems(posterior: Posterior, mode: Mode, loose: list[str]) -> tuple[str, ...]:
    problems, free = [], np.array(posterior.coordinates.free)
    roles = np.array([posterior.graph.parameters.by_label[label].role for label in free])
    for role, (limit, meaning) in _VANISHED.items():
        if vanished := free[(roles == role) & (mode.point < limit)].tolist():
            problems.append(f"{listing(vanished)} vanishes: {meaning}")
    if loose:
        problems.append(
            f"The fit has no clear maximum in {listing(loose)}: the data do not identify them, or "
            "they run off to infinity or to a boundary. Fix or drop them, add indicators, "
            'or give them priors and use "map".'
        )
    elif not mode.settled and not problems:
        problems.append("The search ended short of the mode. Raise maxiter=, or try starts=10.")
    return tuple(problems)
