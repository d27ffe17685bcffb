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


class _Path(NamedTuple):
    """A path to a probability of 0 for some `answers`, on which the entries `infinite` run off."""

    answers: Sequence[Hashable]
    held: Sequence[int]
    infinite: Sequence[int]
    path: Callable[[Array, float], Array]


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
            for answers, held, infinite, path in (
                *_of_constants(outcome, own, point),
                *_of_cut_points(outcome, own),
            ):
                depth = float(np.abs(point[[*held, *infinite]]).max()) + _BEYOND_ZERO
                answer = " or ".join(map(show, answers)) or "anything but its most extreme value"
                yield Limit(
                    wording.RESPONSE,
                    f"{outcome.name} = {answer} in {show(owner[free[held[0]]])}",
                    [free[k] for k in infinite or held],
                    held,
                    path,
                    depth,
                    probe=depth + _AHEAD,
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
    is_choice = outcome.index.width > 1
    # Together, the constants leave nothing for an alternative without one, such as the base.
    others = [x for x in levels if x not in constants] if is_choice else levels[:-1]
    yield _Path(others, [max(every, key=point.__getitem__)], every, partial(shifted, every, 1.0))
    for alternative, k in constants.items():
        answers = [alternative] if is_choice else levels[1:]
        yield _Path(answers, [k], [k], partial(shifted, [k], -1.0))


def _of_cut_points(outcome: OutcomeModel, own: dict[str, int]) -> Iterator[_Path]:
    """Yield the paths on which a class's lowest or highest cut points run off, or two meet."""
    labels = [*outcome.cut_labels, *(x[0] for x in outcome.gap_labels)]
    levels, count = list(outcome.equation.levels), len(labels)
    if not labels or count != len(levels) - 1 or not all(x in own for x in labels):
        return
    # The entries of the first cut point, and of the logs of the gaps. The longest runs come first.
    steps = [own[x] for x in labels]
    for j in range(count, 0, -1):
        yield _Path(levels[:j], steps[:j], steps[:j], partial(_lowered, steps, j))
    for j in range(count):
        path = partial(_widened, steps[j]) if j else partial(shifted, steps[:1], 1.0)
        yield _Path(levels[j + 1 :], steps[j:], steps[j:], path)
    for j in range(1, count):
        yield _Path([levels[j]], [steps[j]], [], partial(shifted, [steps[j]], -1.0))


def _widened(k: int, point: Array, t: float) -> Array:
    """Add t to the gap whose log is entry k, without closing it."""
    moved = point.copy()
    moved[k] = math.log(max(np.exp(point[k]) + t, 1e-3))
    return moved


def _lowered(steps: Sequence[int], count: int, point: Array, t: float) -> Array:
    """Lower the first `count` cut points by t, and keep the others where they are."""
    moved = shifted(steps[:1], -1.0, point, t)
    return moved if count == len(steps) else _widened(steps[count], moved, t)
