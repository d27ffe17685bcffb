"""List the limits at which a latent class never gives some answer.

The class's constants or cut points then run off to infinity, or two of its cut points meet. Slopes
have no part in these limits: a slope that runs off is separation, which is no estimate.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.errors import show
from hcm_pymc.inference.boundaries import wording
from hcm_pymc.inference.boundaries.record import Limit, shifted

# Going further out does no harm here, so the probe is this much deeper than the point.
_AHEAD, _MARGIN = 16.0, 12.0
# A typical value may lie this far on the other side of an unconstrained 0.
_BEYOND_ZERO = 4.0
# A gap between cut points that is wider than this changes by factors, since it may be vast.
_WIDE = 40.0


class _Path(NamedTuple):
    """A path to a probability of 0 for some `answers`, on which the entries `infinite` run off."""

    answers: str
    held: Sequence[int]
    infinite: Sequence[int]
    path: Callable[[Array, float], Array]
    depth: float


def response_limits(posterior: Posterior, point: Array) -> Iterator[Limit]:
    """Yield a limit for each answer, or each run of ordered answers, in each class."""
    core, free = posterior.core, posterior.transform.free
    if not isinstance(core, LatentClassCore):
        return
    owner, seen = core.sharing.owner, set[tuple[int, ...]]()
    position = {x: k for k, x in enumerate(free) if x in owner and x not in core.separated}
    for outcome in (x for x in core.outcomes if x.name in core.sharing.variants):
        pooled = {x for block in core.sharing.blocks[outcome.name] for x in block.labels}
        for labels in core.sharing.labels:
            # The place in the point of this class's own copy of each pooled parameter.
            own = {k: position[x] for k, x in labels.items() if x in position and x in pooled}
            if not own or (places := tuple(own.values())) in seen:
                continue
            seen.add(places)
            for answers, held, infinite, path, depth in (
                *_of_constants(outcome, own, point),
                *_of_cut_points(outcome, own, point),
            ):
                yield Limit(
                    wording.RESPONSE,
                    f"{outcome.name} {answers} in {show(owner[free[held[0]]])}",
                    [free[k] for k in infinite or held],
                    held,
                    path,
                    depth + _BEYOND_ZERO,
                    probe=depth + _BEYOND_ZERO + _AHEAD,
                    margin=_MARGIN,
                    dependents={free[k] for k in places},
                    infinite=[free[k] for k in infinite],
                )


def _of_constants(outcome: OutcomeModel, own: dict[str, int], point: Array) -> Iterator[_Path]:
    """Yield the paths on which a class's constants run off."""
    levels = list(outcome.equation.levels)
    terms = zip(outcome.index.terms, outcome.coefficients, strict=True)
    constants = {
        term.alternative: own[x]
        for term, x in terms
        if term.is_constant and not term.effect and x in own
    }
    if not (every := list(constants.values())):
        return
    depth, is_choice = float(np.ptp([0.0, *point[every]])), outcome.index.width > 1
    # Together, the constants leave nothing for an alternative without one, such as the base.
    others = [x for x in levels if x not in constants] if is_choice else levels[:-1]
    largest, raised = [max(every, key=point.__getitem__)], partial(shifted, every, 1.0)
    yield _Path(_any_of(others) or "below its upper limit", largest, every, raised, depth)
    for alternative, k in constants.items():
        answers = _any_of([alternative] if is_choice else levels[1:]) or "above its least value"
        yield _Path(answers, [k], [k], partial(shifted, [k], -1.0), depth)


def _of_cut_points(outcome: OutcomeModel, own: dict[str, int], point: Array) -> Iterator[_Path]:
    """Yield the paths on which a class's lowest or highest cut points run off, or two meet."""
    labels = [*outcome.cut_labels, *(x[0] for x in outcome.gap_labels)]
    levels, count = list(outcome.equation.levels), len(labels)
    if not labels or count != len(levels) - 1 or not all(x in own for x in labels):
        return
    # The entries of the first cut point, and of the logs of the gaps. The longest runs come first.
    steps = [own[x] for x in labels]
    first = abs(float(point[steps[0]]))
    for j in range(count, 0, -1):
        yield _Path(_any_of(levels[:j]), steps[:j], steps[:j], partial(_lowered, steps, j), first)
    for j, k in enumerate(steps):
        path = partial(_widened, k) if j else partial(shifted, [k], 1.0)
        depth = _width(point[k]) if j else first
        yield _Path(_any_of(levels[j + 1 :]), steps[j:], steps[j:], path, depth)
    for j, k in enumerate(steps[1:], 1):
        yield _Path(_any_of([levels[j]]), [k], [], partial(shifted, [k], -1.0), abs(point[k]))


def _any_of(answers: Sequence[Hashable]) -> str:
    """Write some answers as "= 1 or 2", and none as nothing."""
    return "= " * bool(answers) + " or ".join(map(show, answers))


def _width(log_gap: float) -> float:
    """Give a gap's width, which beyond `_WIDE` grows only with its log."""
    return math.exp(min(log_gap, math.log(_WIDE))) + max(log_gap - math.log(_WIDE), 0.0)


def _widened(k: int, point: Array, t: float) -> Array:
    """Add t to the `_width` of the gap whose log is entry k, without closing it."""
    moved, width = point.copy(), max(_width(point[k]) + t, 1e-3)
    moved[k] = math.log(min(width, _WIDE)) + max(width - _WIDE, 0.0)
    return moved


def _lowered(steps: Sequence[int], count: int, point: Array, t: float) -> Array:
    """Lower the first `count` cut points by t, and keep the others where they are."""
    moved = shifted(steps[:1], -1.0, point, t)
    if count < len(steps):
        moved[steps[count]] = math.log(max(np.exp(point[steps[count]]) + t, 1e-3))
    return moved
