"""Make the mode the result of "ml" and "map", with classical and robust standard errors."""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, check_option, listing, show
from hcm_pymc.graph.graph import Graph
from hcm_pymc.graph.posterior import Posterior
from hcm_pymc.graph.symmetry import with_positive_sds
from hcm_pymc.inference.climb import Mode
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.ridges import resting_on_priors
from hcm_pymc.inference.search import MAXITER, find_mode, sharpen
from hcm_pymc.inference.settings import Settings, check_counts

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

    jacobian, root = posterior.jacobian(mode.point), mode.root()
    # The sandwich is root @ meat @ root, squared; its clusters are the persons.
    meat = _square_root(posterior.scores(mode.point) @ root)
    sds = {"classical": jacobian @ root, "robust": jacobian @ root @ meat}
    sds = {kind: np.linalg.norm(x, axis=1) for kind, x in sds.items()}
    for sd in sds.values():
        sd[[parameters.position[x] for label in loose for x in parameters.group[label]]] = np.nan
    noise = settings.rng.standard_normal((1, draws, posterior.size))
    # Along a flat direction the draws spread by one standardised unit, to stay finite.
    moves = (noise @ meat if se == "robust" else noise) @ mode.root(least=1.0 if loose else 1e-6)
    drawn = with_positive_sds(graph, posterior.around(mode.point, moves))
    others = {"robust_sd": sds["robust"]}
    if se == "robust":
        others["classical_sd"] = sds["classical"]
        notes += ("The sd and the interval are robust, clustered by person.",)
    point = with_positive_sds(graph, posterior.parameters(mode.point))
    problems = _problems(posterior, mode, loose)
    return Estimate(
        method, True, point, sds[se], drawn, posterior.likelihood, problems, notes, others
    )


def _square_root(scores: Array) -> Array:
    values, vectors = np.linalg.eigh(scores.T @ scores)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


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
