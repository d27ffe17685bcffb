"""Find the best mode from one or more starts, the right way up."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import lone_reflections, orient, reflections
from hcm_pymc.inference.starts.random_coefficients import SKEW
from hcm_pymc.inference.starts.latent_class import class_starts, has_collapsed, is_searched
from hcm_pymc.inference.optimizer import Mode, Point, climb, quiet, settle
from hcm_pymc.inference.parallel import run_all
from hcm_pymc.inference.settings import Settings
from hcm_pymc.inference.starts.plain import plain_starts

MAXITER = 500
_BATCH = 16
# Climbs that end within this many log-likelihood points have found the same mode.
_SAME_MODE = 0.01
# A rule still suits the end of a climb that gained less than this. A rough climb need not settle.
_GAIN = {"rough": 5.0, "fine": 2.0}
_ROUGHLY, _ROUGH_STEPS, _ROUNDS = 0.05, 25, 8
_STALLED = 0.2  # in the coordinate of a skew
_NOISE_THAT_MATTERS = 0.1  # sds of an estimate


class _End(NamedTuple):
    """The end of a climb, and the likelihood that it used."""

    point: Point
    likelihood: Likelihood

    @property
    def value(self) -> float:
        return self.point[1]


def find_mode(
    posterior: Posterior, settings: Settings, maxiter: int = MAXITER
) -> tuple[Mode, tuple[str, ...]]:
    """Give the mode, and a note on how many starts reached it. Leaves `posterior` suited to it."""
    bar = tqdm(desc="Finding the mode", unit=" steps", disable=not settings.progressbar)
    # A trial step may overflow. It then counts as -inf, and is shortened.
    with bar, np.errstate(over="ignore", invalid="ignore"):

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-density {value:.3f}", refresh=False)
            bar.update()

        def ascend(start: Array) -> _End:
            return _ascend(posterior, start, maxiter, report)

        ends, collapsed = _from_all_starts(posterior, settings, maxiter, report)
        ends, collapsed = (ends, collapsed) if ends else (collapsed, [])
        best = max(ends, key=lambda end: end.value)
        posterior.likelihood = best.likelihood
        for mirror in _mirrors(posterior):
            other = mirror(best.point[0])
            if other is not None and posterior(other)[0] > -np.inf:
                best = max(best, ascend(other), key=lambda end: end.value)
        for signs in lone_reflections(posterior.graph):
            start, posterior.likelihood = _signed(posterior, signs, best.point[0]), best.likelihood
            posterior.suit(start, "rough")
            if posterior(start)[0] > best.value:
                best = max(best, ascend(start), key=lambda end: end.value)
        posterior.likelihood = best.likelihood
        if (upright := _reflected(posterior, best.point[0])) is not None:
            best = ascend(upright)
        values = posterior.parameters(best.point[0])
        if not np.array_equal(ordered := posterior.graph.ordered(values), values):
            best = ascend(posterior.locate(ordered))
        mode = settle(posterior, best.point, maxiter, report)
        if (upright := _reflected(posterior, mode.point)) is not None:  # it left a saddle that way
            mode = settle(posterior, ascend(upright).point, maxiter, report)
    note = f"{(reached := _modes(ends)[0])} of {len(ends)} starts reached this mode."
    note += f" A better one may exist: try starts={4 * len(ends)}." * (reached == 1)
    note += f" In {len(collapsed)} more, the sd of a class vanished." * bool(collapsed)
    return mode, (note,) * (len(ends + collapsed) > 1)


def _apart(posterior: Posterior, maxiter: int, report: Any, start: Array) -> tuple[Point, Any]:
    """Climb without changing `posterior`. Gives the likelihood back only if it has changed."""
    with np.errstate(over="ignore", invalid="ignore"):
        end = _ascend(copy.copy(posterior), start, maxiter, report)
    return end.point, end.likelihood if end.likelihood.adapts else None


def _from_all_starts(
    posterior: Posterior, settings: Settings, maxiter: int, report: Callable[[float], None]
) -> tuple[list[_End], list[_End]]:
    """Give the ends of the climbs, and apart those at which a class has collapsed.

    Workers take the starts in batches. Any beyond the one that settles the search are not used.
    """
    own = replace(settings, rng=copy.deepcopy(settings.rng))  # however many starts are drawn
    is_open = bool(posterior.graph.spec.classes) and settings.starts is None
    starts = iter((class_starts if posterior.graph.spec.classes else plain_starts)(posterior, own))
    ends, collapsed = list[_End](), list[_End]()
    size = 1 if settings.executor is None else _BATCH if is_open else None
    while batch := list(islice(starts, size)):
        if settings.executor is None or len(batch) == 1:
            found = [_apart(posterior, maxiter, report, *batch)]
        else:
            found = run_all(partial(_apart, posterior, maxiter, quiet), batch, settings.executor)
        for point, likelihood in found:
            end = _End(point, likelihood or posterior.likelihood)
            (collapsed if has_collapsed(posterior, point[0]) else ends).append(end)
            if is_open and is_searched(posterior, _modes(ends)):
                return ends, collapsed
    return ends, collapsed


def _modes(ends: Sequence[_End]) -> list[int]:
    """Count the climbs that ended at each mode, the best first."""
    counts: list[int] = []
    level = np.inf
    for end in sorted(ends, key=lambda end: -end.value):
        noise = 3 * end.likelihood.accuracy.se
        if end.value + noise < level:
            level = end.value - _SAME_MODE - noise
            counts.append(0)
        counts[-1] += 1
    return counts


def sharpen(posterior: Posterior, mode: Mode, maxiter: int) -> tuple[Mode, tuple[str, ...]]:
    """Search on with a finer rule, as long as that would move an estimate. Gives a note too."""
    notes: tuple[str, ...] = ()
    for times in (4, 16):
        if (finer := posterior.likelihood.finer()) is None:
            break
        gap = posterior.given(finer.with_gradient, mode.point)[1] - posterior(mode.point)[1]
        root = mode.root(least=1.0)
        if np.abs(root @ root @ gap / np.linalg.norm(root, axis=1)).max() < _NOISE_THAT_MATTERS:
            break
        posterior.likelihood = finer
        with np.errstate(over="ignore", invalid="ignore"):
            mode = settle(posterior, climb(posterior, mode.point, maxiter), maxiter)
        notes = (f"Noise of the rule moved an estimate, so the search refined it {times}-fold.",)
    return mode, notes


def _ascend(posterior: Posterior, point: Array, maxiter: int, report: Callable[..., None]) -> _End:
    """Climb, and suit the rule of quadrature anew as long as that takes the point far."""
    if not posterior.likelihood.adapts:
        return _End(climb(posterior, point, maxiter, report), posterior.likelihood)
    for effort, steps in (("rough", (min(maxiter, _ROUGH_STEPS), _ROUGHLY)), ("fine", (maxiter,))):
        for _ in range(_ROUNDS):
            point = point if (upright := _reflected(posterior, point)) is None else upright
            posterior.suit(point, effort)
            before = posterior(point)[0]
            end = climb(posterior, point, steps[0], report, *steps[1:])
            point = end[0]
            if not end[1] - before > _GAIN[effort] * posterior.likelihood.weights.mean():
                break
    return _End(end, posterior.likelihood)


def _reflected(posterior: Posterior, point: Array) -> Array | None:
    """Reflect the latents that are upside down; None if there are none."""
    values = posterior.parameters(point)
    reflected = orient(posterior.graph, values, posterior.use_priors)
    return None if np.array_equal(reflected, values) else posterior.locate(reflected)


def _mirrors(posterior: Posterior) -> Iterator[Callable[[Array], Array | None]]:
    """Map a mode to where a better one may lie, across a barrier that a climb does not cross.

    Priors or fixed values may favour one sign of a latent, and a skew stalls at zero.
    """
    for reflection in reflections(posterior.graph, posterior.use_priors):
        if not reflection.is_symmetry:
            yield partial(_signed, posterior, reflection.signs)
    for k, label in enumerate(posterior.coordinates.free):
        if posterior.graph.parameters.by_label[label].role == "skew":
            yield from (partial(_other_side, k, sign) for sign in (-1, 1))


def _signed(posterior: Posterior, signs: Array, point: Array) -> Array:
    return posterior.locate(signs * posterior.parameters(point))


def _other_side(k: int, sign: int, point: Array) -> Array | None:
    """Give a skew a sign that it does not clearly have. That keeps the means and variances."""
    if sign * point[k] > _STALLED:
        return None
    return np.where(np.arange(len(point)) == k, sign * 2 * math.atanh(SKEW), point)
