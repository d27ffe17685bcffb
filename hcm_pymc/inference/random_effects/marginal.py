"""Maximise the density with the random effects integrated out, and measure its curvature.

`Marginal` is that density as the `optimizer` needs it. `maximize_marginal` and `polish_marginal`
take and give whole points, with the effects at their conditional means, so `search` treats them as
it does any other.

An sd whose estimate is 0 has a log that runs off to minus infinity. That is a proper result, so
such a hyperparameter is left out of the Hessian, and gets its standard error from the profile. So
is a correlation of 1 or -1.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.core.model import ModelCore
from hcm_pymc.inference.godambe import matrix_power
from hcm_pymc.inference.optimizer import (
    NO_CURVATURE,
    TOLERANCE,
    Iterate,
    Mode,
    Report,
    maximize,
    polish_mode,
    quiet,
)
from hcm_pymc.inference.random_effects.conditional import Conditional, Integral, integrate
from hcm_pymc.inference.random_effects.joint import JointPosterior, curvature_along

STEP = 1e-4  # of differences, in unconstrained parameters
# The effects are fitted until they could gain this share of the squared length of the latest move
# of the other parameters (in standard errors), within these limits.
_SHARE_OF_MOVE, _TIGHTEST, _LOOSEST = 1e-5, 1e-14, 1e-3
# A hyperparameter is at its bound if moving its log or logit this far out costs less than `_FLAT`.
_FAR, _FLAT = 6.0, 1e-4
# Its profile is followed in steps of this size, until it has fallen by `_FALLEN`.
_PROFILE_STEP, _MOST_PROFILE_STEPS, _FALLEN = 1.5, 16, 0.02
_JOINT_STEPS = 25
_UNSETTLED = 1.0  # an integral that could still gain this much is of no use
_MOST_FAILURES = 4
# A search gets this many integrals for each parameter, and this share of `maxiter` besides.
_INTEGRALS_A_PARAMETER, _SHARE_OF_MAXITER = 12, 0.3
_LEAST_TOLERANCE = 1e-8  # of a search; a smaller step is lost in the error of the integral
# A search that gains less than this in ten steps is creeping towards a bound, and stops.
_LEAST_GAIN = 5e-3


class Marginal:
    """The log-density of some parameters, with the effects integrated out.

    The parameters are those at `positions`, by default all but the effects. Any others stay as they
    are in `point`. Each evaluation starts from the effects of the highest one so far.

    Attributes
    ----------
    best : Integral
        That highest evaluation.
    response : (size, positions)
        The derivatives of the whole point in these parameters, with the effects following them. It
        is measured by `outer_product`.
    """

    def __init__(
        self, posterior: JointPosterior, point: Array, positions: Ints | None = None
    ) -> None:
        self._posterior, self.use_priors = posterior, posterior.use_priors
        self.positions = posterior.layout.outer if positions is None else positions
        self.best = integrate(posterior, Conditional.first_guess(posterior, point), 1e-8)
        self.response = self._own = np.eye(posterior.size)[:, self.positions]
        self._information, self._failures = np.eye(len(self.positions)), 0
        self._integrals_left = np.inf

    @property
    def has_given_up(self) -> bool:
        """Whether the search has had all its integrals, or too many of them have not settled.

        The latter happens where quadrature makes the density jagged. Every further value is -inf.
        """
        return self._failures >= _MOST_FAILURES or self._integrals_left <= 0

    def limit_work(self, maxiter: int) -> None:
        """Allow only as many more integrals as a search of `maxiter` steps should need."""
        per_parameter = _INTEGRALS_A_PARAMETER * len(self.positions)
        self._integrals_left = per_parameter + _SHARE_OF_MAXITER * maxiter

    def integral(self, x: Array, tolerance: float | None = None) -> Integral:
        """Integrate the effects out at these values of the parameters."""
        if self.has_given_up:
            return self.best._replace(value=-np.inf)
        self._integrals_left -= 1
        start = self.best.conditional
        move = x - start.point[self.positions]
        # After a long move, the effects may be nearer to where they were than to the linear guess.
        points = [start.point + self.response @ move, start.point + self._own @ move]
        length = np.abs(move).max(initial=0.0)
        point = max(points, key=lambda x: self._posterior(x)[0]) if length > 0.3 else points[0]
        point[self.positions] = x
        if tolerance is None:
            squared_length = move @ self._information @ move
            if length > 0.01:  # a step of the search, along which the information may be stale
                squared_length = min(squared_length, abs(self.best.gradient[self.positions] @ move))
            tolerance = float(np.clip(_SHARE_OF_MOVE * squared_length, _TIGHTEST, _LOOSEST))
        found = integrate(self._posterior, replace(start, point=point), tolerance)
        if found.gain > _UNSETTLED:  # so the optimiser takes a shorter step
            self._failures += 1
            return found._replace(value=-np.inf)
        if found.value > self.best.value or not move.any():
            self.best = found
        return found

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Return the log-density and its gradient."""
        found = self.integral(x)
        # Through `response`, this allows for what is left of the gradient in the effects.
        return found.value, found.gradient @ self.response

    def outer_product(self, x: Array) -> Array:
        """Estimate minus the Hessian: BHHH plus the prior's, with the effects following."""
        posterior, conditional = self._posterior, self.best.conditional
        point = conditional.point
        cross = curvature_along(lambda x: posterior(x)[1], point, STEP * self._own) / STEP
        self.response = self._own - conditional.move(conditional.standardized(cross))
        basis = posterior.jacobian(point) @ self.response
        outer = posterior.likelihood.outer_product(posterior.parameters(point), basis)
        prior = self.response.T @ curvature_along(
            posterior.prior_gradient, point, STEP * self.response
        )
        outer = posterior.power * outer + matrix_power((prior + prior.T) / (2 * STEP), 1.0)
        self._information = outer + np.eye(len(x))
        return outer

    def end(self, x: Array) -> Iterate:
        """Give the whole point at the end of a search, and leave its roots for the next one."""
        found = self.integral(x, 1e-10)
        self.best = found = found if found.value > -np.inf else self.best
        conditional = found.conditional
        self._posterior.latest_roots = (
            conditional.block_roots,
            conditional.shared_roots,
            conditional.shapes,
        )
        return Iterate(conditional.point, found.value, found.gradient)


@dataclass(frozen=True)
class MarginalMode(Mode):
    """A `Mode` with the effects integrated out. Its `point` has them at their conditional means.

    There are fewer `curvatures` than free parameters, and the `directions` move no effect.

    Attributes
    ----------
    conditional : Conditional
    positions, response
        As in `Marginal`. The positions are those of the parameters that the curvatures cover.
    at_bound : dict
        For the position of each hyperparameter that is at its bound, the standard error of its
        value. That is NaN if it does not matter at all.
    """

    conditional: Conditional
    positions: Ints
    response: Array
    at_bound: dict[int, float]

    @property
    def idle(self) -> Flags:
        """Which hyperparameters have no curvature because an sd is 0, such as a length scale."""
        is_hyper = np.isin(np.arange(len(self.point)), self.conditional.layout.hyper)
        return np.asarray(super().undetermined & is_hyper & bool(self.at_bound))

    @property
    def undetermined(self) -> Flags:
        """Which other parameters take part in a direction without clear positive curvature."""
        return super().undetermined & ~self.idle

    def outer_root(self, least: float = NO_CURVATURE) -> Array:
        """Give the symmetric root of the covariance of the parameters at `positions`."""
        return self.root_in_units(least)[np.ix_(self.positions, self.positions)]

    def root(self, least: float = NO_CURVATURE) -> Array:
        """Give a root of the covariance of all parameters, the effects included."""
        root = self.conditional.move(np.eye(len(self.point)))
        root[:, self.positions] = self.response @ self.outer_root(least)
        return np.reshape(self.units, (-1, 1)) * root


def maximize_marginal(
    posterior: JointPosterior,
    point: Array,
    maxiter: int,
    report: Report = quiet,
    tolerance: float = TOLERANCE,
) -> Iterate:
    """Maximise the marginal density from a point; see `maximize`."""
    if len(posterior.layout.shared) and not posterior.latest_roots:
        # Each shared effect adds to the cost of a step, so cheap ones come first.
        held = copy.copy(posterior)
        held.holds_hyperparameters = True
        point = maximize(held, point, min(maxiter, _JOINT_STEPS), tolerance=0.05).point
    marginal = Marginal(posterior, point)
    marginal.limit_work(maxiter)
    tolerance = max(tolerance, _LEAST_TOLERANCE)
    last = maximize(marginal, point[marginal.positions], maxiter, report, tolerance, _LEAST_GAIN)
    return marginal.end(last.point)


def polish_marginal(
    posterior: JointPosterior, end: Iterate, maxiter: int, report: Report, is_held: Flags
) -> MarginalMode:
    """Measure the Hessian at the end of a search, and search on if need be; see `polish_mode`.

    The Hessian leaves out the parameters that `is_held` flags, and hyperparameters at their bounds.
    """
    layout, point = posterior.layout, end.point
    at_bound, higher = _at_bounds(posterior, point)
    for _ in layout.hyper:
        if higher is not None:
            point = maximize_marginal(posterior, higher, maxiter, report).point
            at_bound, higher = _at_bounds(posterior, point)
    point, held = np.where(is_held, end.point, point), [*at_bound, *np.flatnonzero(is_held)]
    marginal = Marginal(posterior, point, np.setdiff1d(layout.outer, held))
    marginal.limit_work(maxiter)
    x = point[marginal.positions]
    mode = Mode(x, end.value, np.zeros(0), np.zeros((0, 0)), True)
    if len(x):
        marginal.outer_product(x)
        mode = polish_mode(marginal, Iterate(x, *marginal(x)), maxiter, report, _LEAST_GAIN)
    point, value, _ = marginal.end(mode.point)
    directions = np.eye(len(point))[:, marginal.positions] @ mode.directions
    of_effects = marginal.best.conditional, marginal.positions, marginal.response, at_bound
    converged = mode.converged and not marginal.has_given_up
    return MarginalMode(point, value, mode.curvatures, directions, converged, *of_effects)


def _at_bounds(posterior: JointPosterior, point: Array) -> tuple[dict[int, float], Array | None]:
    """Find the hyperparameters that are at their bounds, with their standard errors.

    The log of an sd has no slope near 0, so a search can also stall there. If the profile of one
    rises, the second result is a higher point.
    """
    layout, found = posterior.layout, dict[int, float]()
    for k, bounds in zip(layout.hyper.tolist(), layout.bounds, strict=True):
        if not bounds:
            continue
        inward = -np.sign(point[k]) if bounds == 2 else 1.0
        profile = Marginal(posterior, point, np.array([k]))
        height, u = profile.best.value, point[[k]]
        # Most are far from their bound, which a short step shows at less cost.
        if any(profile.integral(u - inward * x, 1e-6).value < height - _FLAT for x in (0.5, _FAR)):
            continue
        found[k] = np.nan
        for step in range(1, _MOST_PROFILE_STEPS + 1):
            there = profile.integral(u + inward * step * _PROFILE_STEP, 1e-6)
            if (fall := height - there.value) < -10 * _FLAT:
                return found, there.conditional.point
            if fall == np.inf:
                break
            if fall > _FALLEN:
                position = posterior.core.parameters.position[posterior.transform.free[k]]
                moved = posterior.parameters(there.conditional.point) - posterior.parameters(point)
                found[k] = float(abs(moved[position]) / np.sqrt(2 * fall))
                break
    return found, None


def marginal_at(core: ModelCore, values: Array) -> tuple[JointPosterior, Marginal]:
    """Integrate the effects out of the likelihood, at the parameters in label order."""
    posterior = JointPosterior(core, use_priors=False)
    point = posterior.locate(values, is_start=False)
    with np.errstate(over="ignore", invalid="ignore"):
        posterior.adapt_to(point)
        posterior.adapt_power(point)
        return posterior, Marginal(posterior, point)
