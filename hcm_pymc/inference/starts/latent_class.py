"""Starts for latent classes: the pooled fit, scattered over the classes and warmed by EM."""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.latent_class.model import ClassGraph
from hcm_pymc.core.parameters.transforms import Coordinates
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.starts.rough import rough_start
from hcm_pymc.inference.optimizer import climb
from hcm_pymc.inference.settings import Settings
from hcm_pymc.inference.starts.plain import checked, moved, read_starts

_EM_ROUNDS, _STEPS_A_ROUND, _POOLED_STEPS = 2, 2, 30
_COLLAPSED = -7.0  # the log of an sd, relative to that of all the answers
_SLOPES = ("coefficient", "loading")


class _Effort(NamedTuple):
    """When the search has found the best mode often enough."""

    reached: int  # this is enough after so many starts for each distinct mode
    starts_a_mode: int
    surely: int  # and this at any time
    most_starts: int

    def is_met(self, modes: Sequence[int]) -> bool:
        is_searched = sum(modes) >= self.starts_a_mode * len(modes)
        return bool(modes) and modes[0] >= (self.reached if is_searched else self.surely)


# A start costs far more under quadrature.
_DIRECT, _INTEGRATED = _Effort(4, 20, 30, 200), _Effort(4, 4, 8, 32)


def _effort(posterior: Posterior) -> _Effort:
    return _INTEGRATED if posterior.likelihood.adapts else _DIRECT


def is_searched(posterior: Posterior, modes: Sequence[int]) -> bool:
    """Tell whether to stop, from how many climbs have ended at each mode, the best first."""
    return _effort(posterior).is_met(modes)


def class_starts(posterior: Posterior, settings: Settings) -> Iterator[Array]:
    """Yield the starts that were asked for, or else the most that a search takes."""
    graph = posterior.graph
    assert isinstance(graph, ClassGraph)
    count, given = read_starts(graph.parameters, settings.starts)
    coordinates, values = Coordinates(graph.parameters, posterior.use_priors), _pooled(graph)
    offsets = {k: x for criterion in graph.criteria for k, x in criterion.start({}).items()}
    centre = checked(posterior, coordinates.inside(values, offsets).values)
    for own in given:
        point = _scattered(posterior, graph, centre, settings.rng)
        drawn = dict(zip(graph.parameters.labels, posterior.parameters(point), strict=True))
        yield checked(posterior, drawn | own)
    slow = posterior.likelihood.adapts
    for turn in range(0 if given else count or _effort(posterior).most_starts):
        point = _scattered(posterior, graph, centre, settings.rng)
        # EM pulls towards the same few modes, so half of the starts go without it.
        yield point if slow or turn % 2 else _warmed(posterior, point)


def _pooled(graph: ClassGraph) -> dict[str, float]:
    """Give every class the estimates of the model without classes."""
    pooled = Posterior(graph.pooled)
    point = checked(pooled, rough_start(graph.pooled, True))
    if pooled.size:
        point = climb(pooled, point, _POOLED_STEPS, settled=0.05)[0]
    estimates = zip(graph.pooled.parameters.labels, pooled.parameters(point), strict=True)
    values = {x: value for label, value in estimates for x in graph.copies(label)}
    for criterion in graph.criteria:
        values |= criterion.usual_values()
        values |= {x: graph.parameters.by_label[x].scale / 2 for x in criterion.tastes.sd.values()}
    return values


def _scattered(
    posterior: Posterior, graph: ClassGraph, centre: Array, rng: np.random.Generator
) -> Array:
    """Give each class a scale of its own, and move its coefficients by a random spread."""
    free, owner = posterior.coordinates.free, graph.sharing.owner
    factors = {x: np.exp(0.7 * rng.standard_normal()) for x in dict.fromkeys(owner.values())}
    roles = [graph.parameters.by_label[x].role for x in free]
    spread = np.exp(rng.uniform(np.log(0.3), np.log(1.5)))
    noise, move = rng.standard_normal(len(free)), np.zeros(len(free))
    names = tuple(criterion.name + "_" for criterion in graph.criteria)
    for k, (label, role, u) in enumerate(zip(free, roles, centre, strict=True)):
        if label in owner and role in _SLOPES:
            move[k] = factors[owner[label]] * (u + spread * (0.3 + 0.5 * abs(u)) * noise[k]) - u
        elif label in owner or label.startswith(names):
            move[k] = (0.5 * spread if label in owner else 0.3) * noise[k]
        elif not owner and role in _SLOPES:
            move[k] = spread * (0.3 + 0.5 * abs(u)) * noise[k]
    return moved(posterior, centre, move)


def _warmed(posterior: Posterior, point: Array) -> Array:
    """Take a few rounds of generalised EM."""
    likelihood, expected = posterior.likelihood, copy.copy(posterior)
    assert isinstance(likelihood, QuadratureLikelihood)
    for _ in range(_EM_ROUNDS):
        expected.likelihood = likelihood.expected(posterior.parameters(point))
        point = climb(expected, point, _STEPS_A_ROUND)[0]
    return point


def has_collapsed(posterior: Posterior, point: Array) -> bool:
    """Tell whether a class has shrunk onto equal numbers, where the likelihood has no bound."""
    graph, free = posterior.graph, posterior.coordinates.free
    sds = [graph.parameters.by_label[label].role == "error sd" for label in free]
    return bool(graph.spec.classes and (point[sds] < _COLLAPSED).any())
