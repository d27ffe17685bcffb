"""Find the point of a larger model at which it gives each person a smaller model's likelihood.

Labels alone do not always tell how one model is a special case of another. "time" is
"boxcox(time, power)" at a power of 1, and "log(time)" at 0. Independent probit errors have
differences that correlate by 0.5. Symmetric cut points have other parameters than free ones. In
each case the point is found by least squares on the persons' log-likelihoods, and the models are
nested if no residual is left. `nesting` calls this where labels leave a doubt.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.results.comparison.comparable import groups_of
from hcm_pymc.results.state import FitState

_STEPS, _HALVINGS, _LONGEST_STEP = 40, 8, 2.0
# Sums of squared residuals: the search stops below the first, and the second is still a match.
_EXACT, _MATCH = 1e-12, 0.01
# An unconstrained parameter whose scores are shorter than this has no effect.
_NO_EFFECT = 1e-3


class Embedding(NamedTuple):
    """Where the smaller model lies within the larger.

    Attributes
    ----------
    values : dict
        The larger model's parameters there, by label.
    is_match : bool
        Whether the two likelihoods agree there, up to their numerical errors.
    matrix : (restrictions, labels)
        The combinations of the larger model's parameters that the smaller model cannot change.
    idle : list of str
        The free labels that have no effect there, as a power has none if its coefficient is 0.
    """

    values: dict[str, float]
    is_match: bool
    matrix: Array
    idle: list[str]


class _ByPerson:
    """A model's log-likelihoods by group of persons, in some of its unconstrained parameters."""

    def __init__(self, state: FitState, coarsest: FitState, held: Collection[str]) -> None:
        self.posterior = Posterior(state.core, use_priors=False)
        self.moves: Flags = np.array([x not in held for x in self.posterior.transform.free], bool)
        self._group = groups_of(state.core.design, coarsest.core.design)
        weights = coarsest.core.design.weights
        self._roots = np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """Give the (groups,) log-likelihoods and their scores, with the weights as frequencies."""
        posterior = self.posterior
        logliks, scores = posterior.likelihood.with_scores(posterior.parameters(point))
        rows = np.column_stack([logliks, scores @ posterior.jacobian(point)[:, self.moves]])
        sums = np.zeros((len(self._roots), rows.shape[1]))
        np.add.at(sums, self._group, rows)
        sums /= self._roots
        return sums[:, 0], sums[:, 1:]


def embed(small: FitState, large: FitState, held: Mapping[str, float]) -> Embedding:
    """Search from the larger model's estimate, with the labels in `held` at their values there."""
    coarsest = min(small, large, key=lambda state: len(state.core.design.weights))
    few, many = (_ByPerson(state, coarsest, held) for state in (small, large))
    estimate = few.posterior.locate(small.estimate.point, is_start=False)
    few.posterior.adapt_to(estimate)
    target, own_scores = few(estimate)
    posterior = many.posterior
    point = posterior.locate(large.params.to_dict() | dict(held))
    for _ in range(1 + posterior.likelihood.adapts):
        posterior.adapt_to(point)
        point, squares, scores = _least_squares(many, point, target)
    noise = sum(np.sum(np.square(x.checked.accuracy)) for x in (small, large))
    is_match = squares < _MATCH * posterior.likelihood.overcount**2 + 4 * noise
    # With no more persons than parameters, any model would match.
    is_match &= len(target) > scores.shape[1]
    # Each column is the move of the point that goes with each parameter of the smaller model.
    tangents = np.linalg.lstsq(scores, own_scores, rcond=1e-6)[0]
    normals = np.linalg.svd(tangents)[0][:, tangents.shape[1] :]
    matrix = normals.T @ np.linalg.pinv(posterior.jacobian(point))[many.moves]
    moving = np.array(posterior.transform.free)[many.moves]
    idle = moving[np.linalg.norm(scores, axis=0) < _NO_EFFECT].tolist()
    values = zip(large.core.parameters.labels, posterior.parameters(point).tolist(), strict=True)
    return Embedding(dict(values), bool(is_match), matrix, idle)


def _least_squares(model: _ByPerson, point: Array, target: Array) -> tuple[Array, float, Array]:
    """Take Gauss-Newton steps. Give the last point, its sum of squares and its scores."""
    logliks, scores = model(point)
    squares = float(np.sum((target - logliks) ** 2))
    for _ in range(_STEPS):
        if not squares > _EXACT:
            break
        step = np.zeros(len(point))
        step[model.moves] = np.linalg.lstsq(scores, target - logliks, rcond=1e-7)[0]
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        for trial in (point + step / 2**k for k in range(_HALVINGS)):
            with np.errstate(all="ignore"):
                if model.posterior(trial)[0] == -np.inf:
                    continue
                found = model(trial)
            if (now := float(np.sum((target - found[0]) ** 2))) < squares:
                break
        else:
            break
        has_stalled = now > 0.999 * squares
        point, squares, (logliks, scores) = trial, now, found
        if has_stalled:
            break
    return point, squares, scores
