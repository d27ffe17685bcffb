"""Draw all the parameters from the prior density that a fit uses.

That density is the product of each parameter's prior, cut off at the constraints and not
renormalised. `ParameterTransform.draw` gives each parameter in turn a draw from its truncated
prior. That is exact if the mass which a truncation leaves is the same in every draw, as under the
defaults. It is not if, say, the priors of two cut points overlap: a high first one leaves little
mass for the second, so the density has less of it than its own prior has. Such a prior is sampled
by Hamiltonian Monte Carlo instead.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.autodiff import Program, Scalar
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.parameters.intervals import times_gain
from hcm_pymc.core.parameters.joint import VariableBlock
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.spec.parameters import ends_of

# Maps an unconstrained point to the log prior with the Jacobian, and to its gradient.
LogDensity = Callable[[Array], tuple[float, Array]]

_PILOT = 30  # draws in turn, which show any truncation and give the chain its start
_WINDOWS, _WINDOW = 3, 100  # the warm-up, in trajectories
_THINNING, _LEAPFROGS, _TARGET = 6, 8, 0.8


def prior_draws(parameters: ParameterSet, rng: np.random.Generator) -> Iterator[Values]:
    """Yield draws of all the parameters by label, without end."""
    transform = ParameterTransform(parameters)
    if is_drawn_in_turn(transform):
        while True:
            yield transform.draw(rng).values
    for point in _chain(transform, rng):
        yield transform.constrain(point).values


def is_drawn_in_turn(transform: ParameterTransform) -> bool:
    """Tell whether `ParameterTransform.draw` draws from the prior density itself."""
    parameters = transform.parameters
    held = {x for x in parameters.labels if x in parameters.fixed or parameters.group[x][0] != x}
    held -= {x for block in parameters.blocks for x in block.constants}
    for terms in parameters.joint_terms():
        for k, labels in enumerate(terms.prior.terms):
            # A potential has no draws, and a vector is drawn without regard to its fixed entries.
            if terms.owners[k] and (k >= terms.prior.first_potential or held.intersection(labels)):
                return False
    if not (parameters.priors or parameters.bounds or parameters.joint_priors or held):
        return True
    rng = np.random.default_rng(0)
    others = (_truncations(transform, transform.draw(rng).values) for _ in range(_PILOT))
    first = next(others)
    return all(len(x) == len(first) and np.allclose(x, first, 1e-9, 1e-9) for x in others)


def _truncations(transform: ParameterTransform, values: Values) -> list[float]:
    """List the numbers on which the mass of each truncated prior depends, at some values."""
    parameters, found = transform.parameters, list[float]()
    known: dict[str, Scalar] = dict(parameters.fixed)
    for block in parameters.blocks:
        for k in block.order:
            if (p := block.parameters[k]).label in known:
                continue
            own = block.bounds(k, known)
            bounds = transform.final_bounds(p, own, known)
            limits = np.array(ends_of(parameters.narrowed(p.label, bounds)[:2]))
            if given := parameters.priors.get(p.label):
                ends, moving = ends_of(given.limits(p.label, known)), given.depends
            elif isinstance(block, VariableBlock) and block.prior:
                ends, moving = ends_of(own[:2]), tuple(block.prior.parents(p.label))
            else:
                limits = (limits - bounds.shift) / times_gain(bounds.stretch, bounds)
                ends, moving = priors.support(p.prior), ()
            if not np.allclose(limits := np.clip(limits, *ends), ends, 1e-9, 1e-9):
                found += [*limits, *(values[x] for x in moving)]
            known |= dict.fromkeys(parameters.group[p.label], values[p.label])
    return found


def _log_density(transform: ParameterTransform) -> LogDensity:
    """Record the log prior of the unconstrained vector."""
    parameters, joint_terms = transform.parameters, transform.parameters.joint_terms()

    def record(point: Sequence[Scalar]) -> list[Scalar]:
        values, log_prior, log_jacobian = transform.constrain(point)
        return [*(values[label] for label in parameters.labels), log_prior + log_jacobian]

    program = Program(len(transform.free), record)

    def log_density(point: Array) -> tuple[float, Array]:
        outputs, pullback = program.with_pullback(point)
        if not np.isfinite(outputs).all():
            return -math.inf, np.zeros(len(point))
        value, slopes = outputs[-1], np.zeros(len(outputs))
        slopes[-1] = 1.0
        for terms in joint_terms:
            term, own = terms.with_gradient(outputs)
            value += term
            np.add.at(slopes, terms.positions, own)
        return value, pullback(slopes)

    return log_density


def _chain(transform: ParameterTransform, rng: np.random.Generator) -> Iterator[Array]:
    """Yield nearly independent unconstrained points from the prior, without end."""
    log_density = _log_density(transform)
    points = np.array([transform.unconstrain(transform.draw(rng).values) for _ in range(_PILOT)])
    points = points[np.isfinite(points).all(axis=1)]
    point, step = max(points, key=lambda x: log_density(x)[0]), 0.3
    for _ in range(_WINDOWS):
        # Quartiles, since a prior need have no variance. A chain that has not moved keeps 1.
        spread = np.subtract(*np.quantile(points, [0.75, 0.25], axis=0)) / 1.35
        scales, points = np.where(spread > 0, spread, 1.0), np.empty((_WINDOW, len(point)))
        for k in range(_WINDOW):
            point, chance = _move(log_density, point, step * scales, rng)
            points[k], step = point, step * math.exp((chance - _TARGET) / math.sqrt(1 + k))
    while True:
        for _ in range(_THINNING):
            point = _move(log_density, point, step * scales, rng)[0]
        yield point


def _move(
    log_density: LogDensity, start: Array, steps: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """Follow one trajectory. Give the next point, and the chance that its end was accepted."""
    steps, momentum = steps * rng.uniform(0.2, 1.8), rng.standard_normal(len(start))
    point, (value, gradient) = start, log_density(start)
    before = value - momentum @ momentum / 2
    with np.errstate(all="ignore"):
        for _ in range(_LEAPFROGS):
            momentum = momentum + steps * gradient / 2
            point = point + steps * momentum
            value, gradient = log_density(point)
            momentum = momentum + steps * gradient / 2
        change = float(value - momentum @ momentum / 2 - before)
    chance = math.exp(min(change, 0.0)) if math.isfinite(change) else 0.0
    return (point if rng.random() < chance else start), chance
