"""Draw each person's errors given their answers, by an independence Metropolis sampler.

The errors e are the standard normals behind a person's latents and random coefficients. Their
posterior is L(e) phi(e), where L is the likelihood given them, with any classes summed out. The
class is then drawn given the errors.

Each person has a proposal of their own: a multivariate t at the mean and covariance of their
posterior, mixed with the prior, which reaches any other mode. The proposal affects how quickly the
chain moves, and not what it converges to. In many dimensions it is seldom accepted, so it then
alternates with a move of Hamiltonian Monte Carlo.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, softmax

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.results.conditional.chain import Chain
from hcm_pymc.results.conditional.variables import PersonVariables

_DEGREES_OF_FREEDOM, _SHARE_OF_PRIOR = 6, 0.05
# Newton's method: its iterations, the step of its differences, and how often a move is halved.
_ITERATIONS, _DIFFERENCE, _HALVINGS = 8, 1e-4, 6
# Between two modes the curvature is low or negative. That of the prior is 1.
_LEAST_CURVATURE = 0.5
# The number of importance draws in each round that corrects the proposal's moments.
_ROUNDS = (96, 192)
# From this many errors a person, a step has a Hamiltonian move too. Its leapfrog steps, whose size
# is drawn from a range, add up to a quarter of the period of a standard normal.
_MANY_ERRORS, _LEAPFROGS, _STEP_SIZES = 4, 3, (0.4, 0.65)


class MetropolisChain(Chain):
    """A chain for each person, whose proposals are adapted at the parameters `point`."""

    def __init__(self, core: ModelCore, point: Array, rng: np.random.Generator) -> None:
        self._likelihood, self._rng, self._point = core.augmented_of(core.design), rng, point
        self._variables = PersonVariables(core, core.design)
        self._has_classes = core.design.class_units is not None
        self._errors = np.zeros((len(core.design.weights), len(self._likelihood.names)))
        if self._errors.size:
            self._set_proposal(*self._normal_at_mode())
            for draws in _ROUNDS:
                self._set_proposal(*self._moments(draws))
            self._errors = self._mean.copy()

    def _log_posterior(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):  # a lognormal coefficient overflows far in the tails
            loglik = self._likelihood.by_person(self._point, errors)
        return np.where(np.isfinite(loglik), loglik, -np.inf) - np.sum(errors**2, axis=1) / 2

    def _gradient(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            of_loglik = self._likelihood.with_gradient(self._point, errors)[2]
        return np.asarray(np.where(np.isfinite(of_loglik), of_loglik, 0.0) - errors)

    def _normal_at_mode(self) -> tuple[Array, Array]:
        """Give each person's mode and the inverse of the curvature there, by Newton's method."""
        mode, shifts = self._errors.copy(), _DIFFERENCE * np.eye(self._errors.shape[1])
        value = self._log_posterior(mode)
        for _ in range(_ITERATIONS):
            gradient = self._gradient(mode)
            changes = np.stack([gradient - self._gradient(mode + x) for x in shifts], axis=1)
            curvatures, axes = np.linalg.eigh((changes + changes.mT) / (2 * _DIFFERENCE))
            covariance = (axes / np.maximum(curvatures, _LEAST_CURVATURE)[:, None]) @ axes.mT
            move = (covariance @ gradient[..., None])[..., 0]
            if np.sum(move * gradient, axis=1).max() < 0.01:
                break
            for _ in range(_HALVINGS):
                trial = self._log_posterior(mode + move)
                is_better = trial > value
                mode[is_better] += move[is_better]
                value, move = np.maximum(value, trial), move / 2 * ~is_better[:, None]
        return mode, covariance

    def _moments(self, draws: int) -> tuple[Array, Array]:
        """Estimate each person's mean and covariance by importance sampling from the proposal."""
        proposed = np.stack([self._propose() for _ in range(draws)], axis=1)
        each = (self._log_posterior(x) - self._log_proposal(x) for x in proposed.swapaxes(0, 1))
        log_weights = np.column_stack(list(each))
        weights = softmax(np.maximum(log_weights, -1e300), axis=1)[..., None]
        mean = np.sum(weights * proposed, axis=1)
        covariance = (weights * (proposed - mean[:, None])).mT @ (proposed - mean[:, None])
        # Where few draws have any weight, mostly keep the moments so far.
        effective = 1 / np.sum(weights**2, axis=1)
        new = effective / (effective + 5 * mean.shape[1])
        return (
            new * mean + (1 - new) * self._mean,
            new[..., None] * covariance + (1 - new[..., None]) * (self._root @ self._root.mT),
        )

    def _set_proposal(self, mean: Array, covariance: Array) -> None:
        self._mean, self._root = mean, np.linalg.cholesky(covariance)
        self._inverse_root = np.linalg.inv(self._root)
        size, df = mean.shape[1], _DEGREES_OF_FREEDOM
        # The log of the constant of the t density, relative to that of the standard normal.
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * math.log(df / 2)
        self._log_constant = constant - np.linalg.slogdet(self._root)[1]

    def _propose(self) -> Array:
        rng, (persons, size), df = self._rng, self._mean.shape, _DEGREES_OF_FREEDOM
        normal = rng.standard_normal((persons, size))
        scale = np.sqrt(df / rng.chisquare(df, (persons, 1)))
        from_t = self._mean + scale * np.einsum("pij,pj->pi", self._root, normal)
        return np.where(rng.random((persons, 1)) < _SHARE_OF_PRIOR, normal, from_t)

    def _log_proposal(self, errors: Array) -> Array:
        """Give the log density of each person's proposal, up to a constant."""
        standard = np.einsum("pij,pj->pi", self._inverse_root, errors - self._mean)
        distance, df = np.sum(standard**2, axis=1), _DEGREES_OF_FREEDOM
        log_t = self._log_constant - (df + errors.shape[1]) / 2 * np.log1p(distance / df)
        of_prior = math.log(_SHARE_OF_PRIOR) - np.sum(errors**2, axis=1) / 2
        return np.asarray(np.logaddexp(math.log(1 - _SHARE_OF_PRIOR) + log_t, of_prior))

    def move_to(self, point: Array) -> None:
        """Evaluate the present errors at other parameters."""
        self._point = point
        if self._errors.size:
            self._value = self._log_posterior(self._errors)

    def advance(self, steps: int) -> Array:
        """Propose new errors `steps` times, and give the errors."""
        for _ in range(steps if self._errors.size else 0):
            proposed = self._propose()
            self._decide(proposed, self._log_proposal(self._errors) - self._log_proposal(proposed))
            if self._errors.shape[1] >= _MANY_ERRORS:
                self._decide(*self._trajectory())
        return self._errors.ravel()

    def _decide(self, proposed: Array, correction: Array) -> None:
        """Accept or reject each person's proposal. `correction` is the log of Hastings' ratio."""
        value = self._log_posterior(proposed)
        is_accepted = value + correction + self._rng.exponential(size=len(value)) > self._value
        self._errors = np.where(is_accepted[:, None], proposed, self._errors)
        self._value = np.where(is_accepted, value, self._value)

    def _trajectory(self) -> tuple[Array, Array]:
        """Give the end of a leapfrog trajectory, and the kinetic energy lost on the way."""
        size = self._rng.uniform(*_STEP_SIZES, (len(self._errors), 1))
        errors, start = self._errors, self._rng.standard_normal(self._errors.shape)
        momentum = start + size / 2 * np.einsum("pji,pj->pi", self._root, self._gradient(errors))
        for share in [*[1.0] * (_LEAPFROGS - 1), 0.5]:
            errors = errors + size * np.einsum("pij,pj->pi", self._root, momentum)
            momentum += share * size * np.einsum("pji,pj->pi", self._root, self._gradient(errors))
        return errors, np.sum(start**2 - momentum**2, axis=1) / 2

    def variables(self) -> dict[str, NDArray[np.generic]]:
        """Draw any classes given the errors, and give them with the latents and coefficients."""
        classes = None
        if self._has_classes:
            probabilities = self._likelihood.class_probabilities(self._point, self._errors)
            cumulative = probabilities.cumsum(axis=1)
            uniform = self._rng.random((len(cumulative), 1))
            classes = np.sum(cumulative < cumulative[:, -1:] * uniform, axis=1)
        errors = dict(zip(self._likelihood.names, self._errors.T, strict=True))
        return self._variables.of_errors(self._point, errors, classes)
