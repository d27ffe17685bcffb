"""The starts of a model with latent classes, and the rule for when the search has tried enough.

Such a likelihood has many modes, so the search needs many starts. Each begins from the pooled fit,
which is that of the model without classes, and moves every class's coefficients at random. Where
the likelihood needs no quadrature, every other start then takes a few rounds of EM. Where a run
from a poor start is costly, `screening` chooses among several instead.
"""

import copy
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.optimizer import maximize
from hcm_pymc.inference.random_effects.joint import JointPosterior, posterior_of
from hcm_pymc.inference.settings import Settings
from hcm_pymc.inference.starts.plain import checked_start, finite_move, read_starts
from hcm_pymc.inference.starts.rough import rough_start
from hcm_pymc.inference.starts.screening import (
    distinct_modes,
    for_screening,
    has_correlated_criteria,
    screened,
)

_EM_ROUNDS, _STEPS_A_ROUND, _POOLED_STEPS = 2, 2, 30
# A class has collapsed if the log of its error sd, relative to that of all answers, is below this.
_COLLAPSED = -7.0
_SLOPES = ("coefficient", "loading")


class _StoppingRule(NamedTuple):
    """How often the best mode must have been reached before the search stops."""

    # `reached` times are enough once there have been `starts_a_mode` starts for each distinct mode.
    reached: int
    starts_a_mode: int
    # This many times are enough however many modes there are.
    reached_anyway: int
    most_starts: int

    def is_met(self, counts: Sequence[int]) -> bool:
        is_explored = sum(counts) >= self.starts_a_mode * len(counts)
        return bool(counts) and counts[0] >= (self.reached if is_explored else self.reached_anyway)


# A start costs far more under quadrature.
_DIRECT = _StoppingRule(reached=4, starts_a_mode=20, reached_anyway=30, most_starts=200)
_INTEGRATED = _StoppingRule(reached=4, starts_a_mode=4, reached_anyway=8, most_starts=32)
# Each of these starts has been chosen among several.
_SCREENED = _StoppingRule(reached=4, starts_a_mode=6, reached_anyway=12, most_starts=48)


def _stopping_rule(posterior: Posterior) -> _StoppingRule:
    if posterior.likelihood.adapts:
        return _INTEGRATED
    return _SCREENED if has_correlated_criteria(posterior.core) else _DIRECT


def has_enough_starts(posterior: Posterior, counts: Sequence[int]) -> bool:
    """Tell whether to stop, from how many runs have ended at each mode, the highest first."""
    return _stopping_rule(posterior).is_met(counts)


def class_starts(posterior: Posterior, settings: Settings) -> Iterator[Array]:
    """Yield the starts that the analyst asked for, or else the most that a search may take.

    Each is made only when it is needed. Parameters that the analyst's values leave out are random.
    """
    core = posterior.core
    assert isinstance(core, LatentClassCore)
    count, given = read_starts(core.parameters, settings.starts)
    transform, values = posterior.transform, _pooled_values(core)
    offsets = {k: x for criterion in core.criteria for k, x in criterion.start({}).items()}
    centre = checked_start(posterior, transform.inside(values, offsets).values)
    for values_given in given:
        point = _scattered(posterior, core, centre, settings.rng)
        drawn = dict(zip(core.parameters.labels, posterior.parameters(point), strict=True))
        yield checked_start(posterior, drawn | values_given)
    if given:
        return
    count = count or _stopping_rule(posterior).most_starts
    has_levels = any(_levels(core)) and any(map(core.sharing.owner.get, _slopes(posterior, core)))
    makers = cycle([_graded, _scattered, _graded] if has_levels else [_scattered])
    candidates = (make(posterior, core, centre, settings.rng) for make in makers)
    if cheap := for_screening(posterior):
        # A run under an integral of several dimensions costs more than all the short searches.
        is_costly = settings.starts is None and sum(len(x.tastes.all) for x in core.criteria) > 1
        choose = distinct_modes if is_costly else screened
        yield from islice(choose(cheap, centre, candidates), count)
        return
    for turn, point in enumerate(islice(candidates, count)):
        # EM pulls towards the same few modes, so half of the starts go without it.
        yield point if posterior.likelihood.adapts or turn % 2 else _after_em(posterior, point)


def _pooled_values(core: LatentClassCore) -> dict[str, float]:
    """Give values by label at which every class has the estimates of the model without classes."""
    pooled = posterior_of(core.pooled)
    if isinstance(pooled, JointPosterior):
        pooled.holds_hyperparameters = True
    point = checked_start(pooled, rough_start(core.pooled, True))
    if pooled.size:
        point = maximize(pooled, point, _POOLED_STEPS, tolerance=0.05).point
    estimates = zip(core.pooled.parameters.labels, pooled.parameters(point), strict=True)
    values = {x: value for label, value in estimates for x in core.copies(label)}
    for criterion in core.criteria:
        values |= criterion.usual_values()
        values |= {x: core.parameters.by_label[x].scale / 2 for x in criterion.tastes.sd.values()}
    return values


def _scattered(
    posterior: Posterior, core: LatentClassCore, centre: Array, rng: np.random.Generator
) -> Array:
    """Move at random from the pooled point `centre`, so that the classes differ.

    A class's own slopes are multiplied by one random scale, and get noise that grows with their
    size. Its other parameters, and those of membership, get plain noise. Random effects stay, and
    so do shared parameters, unless no class has any of its own.
    """
    # `owner` gives the class (or the level of a criterion) of each label that is not shared.
    free, owner = posterior.transform.free, core.sharing.owner
    class_scales = {x: np.exp(0.7 * rng.standard_normal()) for x in dict.fromkeys(owner.values())}
    roles = [core.parameters.by_label[x].role for x in free]
    spread = np.exp(rng.uniform(np.log(0.3), np.log(1.5)))
    noise, move = rng.standard_normal(len(free)), np.zeros(len(free))
    for k, (label, role, u) in enumerate(zip(free, roles, centre, strict=True)):
        if core.parameters.by_label[label].is_effect:
            continue
        if label in owner and role in _SLOPES:
            move[k] = (
                class_scales[owner[label]] * (u + spread * (0.3 + 0.5 * abs(u)) * noise[k]) - u
            )
        elif label in owner or label in core.criteria_labels:
            move[k] = (0.5 * spread if label in owner else 0.3) * noise[k]
        elif not owner and role in _SLOPES:
            move[k] = spread * (0.3 + 0.5 * abs(u)) * noise[k]
    return finite_move(posterior, centre, move)


def _levels(core: LatentClassCore) -> list[list[str]]:
    """Name the levels of each criterion that has parameters by level, in their order."""
    by_class = [core.classes.levels_of(c) for c in range(len(core.classes.names))]
    every = (list(dict.fromkeys(own[x] for own in by_class)) for x in core.classes.terms)
    return [levels for levels in every if levels[0] in core.sharing.owner.values()]


def _slopes(posterior: Posterior, core: LatentClassCore) -> list[str]:
    """List the free labels of the slopes in the outcomes of the tasks."""
    names = {x.label for x in core.spec.outcomes}
    pooled = (label for x in core.outcomes if x.name in names for label in x.coefficients)
    labels, by_label = {x for label in pooled for x in core.copies(label)}, core.parameters.by_label
    free = (x for x in posterior.transform.free if x in labels and not by_label[x].is_effect)
    return [x for x in free if by_label[x].role in _SLOPES]


def _graded(
    posterior: Posterior, core: LatentClassCore, centre: Array, rng: np.random.Generator
) -> Array:
    """Make a start whose slopes keep the signs of `centre`, and grow with their criterion's level.

    The lowest and the highest level differ by a factor of up to 30. All slopes are also up to 20
    times as large, since those of a pooled fit shrink towards 0 when people differ so much.
    """
    log_factors = dict[str, float]()
    for levels in _levels(core):
        span = rng.choice([-1, 1]) * rng.uniform(0.5, 3.5)
        log_factors |= zip(levels, span * np.linspace(-0.5, 0.5, len(levels)), strict=True)
    common, slopes = rng.uniform(0.5, 3.0), _slopes(posterior, core)
    move = (_scattered(posterior, core, centre, rng) - centre) / 2
    for k, label in enumerate(posterior.transform.free):
        if label in slopes:
            owners = core.sharing.owner.get(label, "").split(", ")
            move[k] = centre[k] * np.expm1(common + sum(log_factors.get(x, 0.0) for x in owners))
        elif core.parameters.by_label[label].role == "criteria correlation":
            move[k] = 1.2 * rng.standard_normal()
    return finite_move(posterior, centre, move)


def _after_em(posterior: Posterior, point: Array) -> Array:
    """Take a few rounds of generalised EM, whose M step is a few steps of the optimiser."""
    likelihood, expected = posterior.likelihood, copy.copy(posterior)
    assert isinstance(likelihood, QuadratureLikelihood)  # the only one that sums over classes
    for _ in range(_EM_ROUNDS):
        expected.likelihood = likelihood.expected(posterior.parameters(point))
        point = maximize(expected, point, _STEPS_A_ROUND).point
    return point


def has_collapsed(posterior: Posterior, point: Array) -> bool:
    """Tell whether the error sd of a class has shrunk to nothing around some equal answers.

    The likelihood has no bound there, so such an end is no estimate, unless ``bounds=`` gives one.
    """
    core, free = posterior.core, posterior.transform.free
    roles, bounds = (core.parameters.by_label[x].role for x in free), core.parameters.bounds
    sds = [
        role == "error sd" and not bounds.get(label, (None,))[0]
        for label, role in zip(free, roles, strict=True)
    ]
    return bool(core.spec.classes and (point[sds] < _COLLAPSED).any())
