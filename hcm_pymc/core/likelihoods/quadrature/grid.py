"""Evenly spaced nodes that all persons share.

The trapezoid rule converges geometrically on these integrands, so a rule that a finer one agrees
with is right. The spacing must be about a posterior sd, and long panels need more nodes.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Accuracy
from hcm_pymc.core.likelihoods.quadrature.integral import Integral
from hcm_pymc.core.likelihoods.quadrature.rule import CHEAP, Request, Rule
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.quadrature.layout import Nodes

# In prior sds: the reach beyond every person's mean, and the first spacing.
_REACH, _SPACING = 5.5, 0.75
# Far from the data's means a start can lie; a grid follows no further than this.
_WIDEST = 40.0
_FINER, _WIDER = 1.4, 1.5
# For the sum of the persons' absolute errors, by the thousand persons.
_TOLERANCE = 2e-3
_LOOSER = {"fine": 1.0, "around": 25.0, "rough": 250.0}
# A grid of so few seconds costs a sampler nothing, so it is as fine around the mode as at it.
_FREE = 2e-4


class Axes(NamedTuple):
    """The number of nodes on each axis, and the half width that they fill."""

    counts: tuple[int, ...]
    halves: tuple[float, ...]

    def finer(self, axis: int) -> "Axes":
        """Put more nodes on one axis."""
        counts = [_FINER * n if a == axis else n for a, n in enumerate(self.counts)]
        return Axes(_whole(counts), self.halves)

    def wider(self) -> "Axes":
        """Extend all axes, at the same spacing."""
        pairs = list(zip(*self, strict=True))
        counts = _whole([n + 2 * math.ceil(_WIDER * n / (2 * half)) for n, half in pairs])
        return Axes(counts, tuple(m * half / n for m, (n, half) in zip(counts, pairs, strict=True)))


def _whole(counts: list[float]) -> tuple[int, ...]:
    """Round up, on the first axis to whole batches."""
    return (WIDTH * math.ceil(counts[0] / WIDTH), *map(math.ceil, counts[1:]))


def first_axes(integral: Integral, q: Array) -> Axes:
    """Cover every person's prior."""
    farthest = np.nan_to_num(np.abs(integral.means(q)).max(axis=0))
    halves = np.minimum(_REACH + np.ceil(2 * farthest - 1e-6) / 2, _WIDEST).tolist()
    return Axes(_whole([2 * half / _SPACING for half in halves]), tuple(halves))


def grid(integral: Integral, axes: Axes) -> Rule:
    """Make the rule. Its weights are equal, and cancel against `Integral`'s divisors."""
    counts, span = axes.counts, -(-max(axes.counts) // WIDTH)
    table = np.zeros((2, len(counts), span * WIDTH))
    for a, (count, half) in enumerate(zip(*axes, strict=True)):
        table[0, a, :count] = half * (2 * np.arange(count) + 1 - count) / count
        table[1, a, count:] = -np.inf
    place = np.indices((-(-counts[0] // WIDTH), *counts[1:])).reshape(len(counts), -1).T.copy()
    batches, no_points = np.full(integral.count, len(place)), np.zeros((0, 0, 0))
    nodes = Nodes(batches, table.reshape(2, -1, span, WIDTH), place, no_points, no_points)
    return Rule(integral, nodes, 0.0, f"a grid of {' x '.join(map(str, counts))} nodes")


def fixed_grid(integral: Integral, q: Array, count: int) -> Rule:
    """Make the grid of `count` nodes an axis. With few, it is narrowed to keep them closer."""
    reach = min(_REACH, math.sqrt(math.pi * count / 2))
    halves = tuple(half - _REACH + reach for half in first_axes(integral, q).halves)
    return grid(integral, Axes((count,) * integral.size, halves))


def suit_grid(integral: Integral, request: Request, most: int) -> Rule | None:
    """Refine each axis and widen the grid until that changes nothing.

    Gives None if it takes over `most` nodes, and more than a moment.
    """
    axes, accuracy = first_axes(integral, request.q), Accuracy()
    seconds, strict = integral.seconds.sum(), _TOLERANCE * max(1.0, len(integral.persons) / 1000)
    limit = min(max(most, CHEAP / seconds), 2**18)
    points = [(request.q, request.effort), *((q, "around") for q in request.around)]
    rounds = 0
    for q, effort in points:
        while True:
            is_free = effort == "around" and math.prod(axes.counts) * seconds < _FREE
            tolerance = strict * (1.0 if is_free else _LOOSER[effort])
            if math.prod(axes.counts) > limit:
                return None
            own = grid(integral, axes).by_person(q, request.method)
            if not np.isfinite(own).all():  # impossible answers, which no rule mends
                break
            trials = [*map(axes.finer, range(integral.size)), axes.wider()]
            gaps = own - [grid(integral, x).by_person(q, request.method) for x in trials]
            matters = np.abs(gaps) @ request.relative_weights > tolerance
            if q is request.q:
                errors = gaps.sum(axis=0) * request.weights
                accuracy = Accuracy(float(errors.sum()), float(np.linalg.norm(errors)))
            if not matters.any():
                break
            for a in np.flatnonzero(matters[:-1]):
                axes = axes.finer(int(a))
            axes, rounds = axes.wider() if matters[-1] else axes, rounds + 1
    rule, first = grid(integral, axes), first_axes(integral, request.q).counts
    refined = f", refined from {' x '.join(map(str, first))}" if rounds else ""
    return replace(rule, accuracy=accuracy, described=rule.described + refined)
