"""Find the mode from one or more starts, and make it the result of "ml" and "map"."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from tqdm import tqdm

from hcm_pymc.arrays import Array
from hcm_pymc.errors import EstimationError, SpecificationError, listing
from hcm_pymc.graph.coordinates import check_constraints
from hcm_pymc.graph.graph import Graph
from hcm_pymc.graph.posterior import Posterior
from hcm_pymc.graph.start import rough_start
from hcm_pymc.graph.symmetry import orient, reflections
from hcm_pymc.inference.climb import Mode, Point, climb, settle
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.settings import Settings, check_counts

_MAXITER = 500
# The sd of the moves that make further starts, in standardised units.
_SCATTER = 0.5
# Climbs that end within this many log-likelihood points have found the same mode.
_SAME_MODE = 0.01
# The log of an error sd, relative to its outcome's, that counts as zero.
_VANISHED = -15.0


def find_mode(
    posterior: Posterior, settings: Settings, maxiter: int = _MAXITER
) -> tuple[Mode, tuple[str, ...]]:
    """Give the best mode, the right way up, and a note on how many starts reached it."""
    starts = _starts(posterior, settings)
    bar = tqdm(desc="Finding the mode", unit=" steps", disable=not settings.progressbar)
    # A trial step may overflow. It then counts as -inf, and is shortened.
    with bar, np.errstate(over="ignore", invalid="ignore"):

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-density {value:.3f}", refresh=False)
            bar.update()

        ends = [climb(posterior, start, maxiter, report) for start in starts]
        best = max(ends, key=lambda end: end[1])
        reached = sum(end[1] > best[1] - _SAME_MODE for end in ends)
        best = _try_reflections(posterior, best, lambda x: climb(posterior, x, maxiter, report))
        mode = settle(posterior, _reflected(posterior, best[0]) or best, maxiter, report)
        if upright := _reflected(posterior, mode.point):  # it left a saddle on the other side
            mode = settle(posterior, upright, maxiter, report)
    notes = (f"{reached} of {len(ends)} starts reached this mode.",) if len(ends) > 1 else ()
    return mode, notes


def _reflected(posterior: Posterior, point: Array) -> Point | None:
    """Reflect the latents whose first indicator loads negatively; None if there are none."""
    values = posterior.parameters(point)
    reflected = orient(posterior.graph, values, posterior.use_priors)
    if np.array_equal(reflected, values):
        return None
    point = posterior.locate(reflected)
    return point, *posterior(point)


def _try_reflections(posterior: Posterior, best: Point, climb_from: Callable[..., Point]) -> Point:
    """Where priors or fixed values favour one sign of a latent, see if it is the other."""
    for reflection in reflections(posterior.graph, posterior.use_priors):
        if not reflection.is_symmetry:
            start = posterior.locate(posterior.parameters(best[0]) * reflection.signs)
            if posterior(start)[0] > -np.inf:
                best = max(best, climb_from(start), key=lambda end: end[1])
    return best


def _starts(posterior: Posterior, settings: Settings) -> list[Array]:
    graph, count = posterior.graph, 1
    given: Any = settings.starts
    if isinstance(given, Integral):
        check_counts(starts=given)
        count, given = int(given), None
    if given is None or hasattr(given, "items"):
        given = [{} if given is None else given]
    if not isinstance(given, list | tuple) or not given:
        raise SpecificationError("starts takes a number, a dict by label, or a list of such dicts.")
    points = []
    for start in given:
        values = graph.parameters.read("starts", start)
        check_constraints(graph.parameters, values, "starts")
        points.append(posterior.locate(rough_start(graph, posterior.use_priors, values)))
        if posterior(points[-1])[0] == -np.inf:
            raise EstimationError(
                "The model has no finite density at its starting values. Check that fixed=, tied= "
                "and the bounds of priors= leave cut points in order and correlations possible, "
                "or give values that do with starts={label: value}."
            )
    for _ in range(count - 1):
        move = _SCATTER * settings.rng.standard_normal(posterior.size)
        while posterior(points[0] + move)[0] == -np.inf:
            move /= 2
        points.append(points[0] + move)
    return points


def fit_mode(
    method: str, graph: Graph, settings: Settings, *, draws: int = 2000, maxiter: int = _MAXITER
) -> Estimate:
    """Fit by "ml" or "map", with normal draws around the mode in unconstrained coordinates."""
    check_counts(draws=draws, maxiter=maxiter)
    posterior = Posterior(graph, use_priors=method == "map")
    mode, notes = find_mode(posterior, settings, maxiter)
    free, parameters = np.array(posterior.coordinates.free), graph.parameters
    separated = [] if posterior.use_priors else graph.separated
    loose = list(dict.fromkeys([*separated, *free[mode.flat].tolist()]))
    problems = []
    sds = np.array([parameters.by_label[label].role == "error sd" for label in free])
    if vanished := free[sds & (mode.point < _VANISHED)].tolist():
        problems.append(
            f"{listing(vanished)} goes to zero: the outcome is constant, or its formula or the "
            "other indicators reproduce it. Check the columns, or fix the sd."
        )
    if loose:
        problems.append(
            f"The fit has no clear maximum in {listing(loose)}: the data do not identify them, or "
            "they run off to infinity or to a boundary. Fix or drop them, add indicators, "
            'or give them priors and use "map".'
        )
    elif not mode.settled and not vanished:
        problems.append("The search ended short of the mode. Raise maxiter=, or try starts=10.")
    sd = np.linalg.norm(posterior.jacobian(mode.point) @ mode.root(), axis=1)
    sd[[parameters.position[x] for label in loose for x in parameters.group[label]]] = np.nan
    # Along a flat direction the draws spread by one standardised unit, to stay finite.
    noise = settings.rng.standard_normal((1, draws, posterior.size))
    drawn = posterior.around(mode.point, noise @ mode.root(least=1.0 if loose else 1e-6))
    point = posterior.parameters(mode.point)
    return Estimate(method, True, point, sd, drawn, tuple(problems), notes)
