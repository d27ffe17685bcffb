"""The interface of a Markov chain over what is unobserved about persons, and how long it must run.

The chain goes from one draw of the parameters to the next. At each it takes enough steps to forget
the state that it came with, which belongs to other parameters.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.errors import ConvergenceWarning, warn
from hcm_pymc.results.idata import typical_draws

# The trial that measures the autocorrelation: at each of a few points, a warm-up and these steps.
_WARM_UP, _TRIAL_STEPS = 30, 60
# The autocorrelation between draws to aim for, and that which is warned of.
_AIM, _TOO_HIGH = 0.01, 0.1
_MOST_STEPS = 60


class Chain(ABC):
    """A Markov chain whose stationary distribution is a posterior given the parameters."""

    @abstractmethod
    def move_to(self, point: Array) -> None:
        """Make the parameters `point` those that further steps are conditional on."""

    @abstractmethod
    def advance(self, steps: int) -> Array:
        """Take some steps, and give the continuous part of the state as a vector."""

    @abstractmethod
    def variables(self) -> dict[str, NDArray[np.generic]]:
        """Give the present draw of each variable by name, with a row for each person or task."""


def carried(propensities: Array, old: Array, new: Array) -> Array:
    """Move propensities along with their (2, propensities) limits, as the parameters change.

    The cut points may move by many sds from one draw to the next, and a Gibbs sampler would take
    long to follow. One without limits, which has no answer, moves by the mean of the others.
    """
    is_finite = np.isfinite(old) & np.isfinite(new)
    moves = np.where(is_finite, new, 0.0) - np.where(is_finite, old, 0.0)
    counts, usual = is_finite.sum(axis=0), moves.sum() / max(is_finite.sum(), 1)
    move = np.where(counts > 0, moves.sum(axis=0) / np.maximum(counts, 1), usual)
    return np.asarray(np.clip(propensities + move, *new))


def steps_needed(chain: Chain, points: Array) -> int:
    """Warm a chain up, and count the steps after which its state is nearly independent of the last.

    `points` holds the (points, parameters) draws that it will visit.
    """
    changes, variances = np.zeros(1), np.zeros(1)
    for point in typical_draws(points)[1::2]:  # draws far from the mean are the harder ones
        chain.move_to(point)
        chain.advance(_WARM_UP)
        states = np.array([chain.advance(1) for _ in range(_TRIAL_STEPS)])
        changes = changes + np.mean(np.diff(states, axis=0) ** 2, axis=0)
        variances = variances + states.var(axis=0, ddof=1)
    # The autocorrelation of each entry after one step. It is 1 for an entry that never moved.
    one_step = np.clip(1 - changes / np.maximum(2 * variances, 1e-300), 0, 1)
    for steps in range(1, _MOST_STEPS + 1):
        if (left := np.sum(one_step**steps) / max(len(one_step), 1)) < _AIM:
            break
    if left > _TOO_HIGH:
        warn(
            f"The draws of what is unobserved about each person have an autocorrelation of "
            f"{left:.2f}, so they lag behind the draws of the parameters. The cause is usually an "
            'error whose sd is near 0, or a skew near 1. Sample model.build(form="generative") '
            "to check them.",
            ConvergenceWarning,
        )
    return steps
