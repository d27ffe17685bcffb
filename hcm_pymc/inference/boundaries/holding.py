"""Finish the search for a maximum: hold what has reached a boundary, and polish the rest.

`polish_on_boundaries` takes turns between the two, since either can change the other. A point that
is near no limit is only polished, and costs no further evaluation unless the model has classes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.errors import show
from hcm_pymc.inference.bends import knots_of, polish_at_bends
from hcm_pymc.inference.boundaries import wording
from hcm_pymc.inference.boundaries.narrow import at_floors
from hcm_pymc.inference.boundaries.probing import (
    NEGLIGIBLE,
    Reached,
    higher_inside,
    is_ridge,
    probe,
)
from hcm_pymc.inference.boundaries.ranges import range_limits
from hcm_pymc.inference.boundaries.record import Limit
from hcm_pymc.inference.boundaries.responses import response_limits
from hcm_pymc.inference.boundaries.scales import scale_limits
from hcm_pymc.inference.optimizer import (
    NO_CURVATURE,
    InUnits,
    Iterate,
    Mode,
    Report,
    maximize,
    polish_mode,
)
from hcm_pymc.inference.random_effects.joint import JointPosterior
from hcm_pymc.inference.random_effects.marginal import Marginal, MarginalMode, polish_marginal

_ROUNDS = 8
# With the random effects kept as they are, a limit that loses this much is not worth an integral.
_HOPELESS = 1.0


def polish_on_boundaries(posterior: Posterior, end: Iterate, maxiter: int, report: Report) -> Mode:
    """Do what `polish_mode` does, conditionally on any boundaries that the maximum is on."""
    search = _Search(posterior, end, maxiter, report)
    if not posterior.transform.reaches_bounds:  # a density with its Jacobian vanishes on them
        return search.polish()
    search.hold_narrow()
    search.look()
    for _ in range(_ROUNDS):
        before = search.end.point
        mode = search.polish()
        has_moved = not np.array_equal(before, mode.point)
        if not ((has_moved and search.look()) or search.hold_level(mode) or search.release(mode)):
            return search.described(mode)
    return search.described(search.polish())


class _Search:
    """The latest iterate of the search, and the limits that it is held at."""

    def __init__(self, posterior: Posterior, end: Iterate, maxiter: int, report: Report) -> None:
        self._posterior, self._maxiter, self._report = posterior, maxiter, report
        self._joint = posterior if isinstance(posterior, JointPosterior) else None
        self._weight = float(posterior.likelihood.weights.mean())
        self.end, self._reached = end, list[Reached]()
        self._narrow: list[Limit] = []

    def _at(self, point: Array) -> Iterate:
        """Evaluate the log-density, with any random effects integrated out."""
        if self._joint and self._posterior(point)[0] > -np.inf:
            best = Marginal(self._joint, point).best
            return Iterate(best.conditional.point, best.value, best.gradient)
        return Iterate(point, *self._posterior(point))

    def _height(self, point: Array) -> tuple[float, Array]:
        """Give the log-density and its gradient per unit of weight, which `probing` works in."""
        _, value, gradient = self._at(point)
        return value / self._weight, gradient / self._weight

    @property
    def _units(self) -> Array:
        """The unit of each entry of the point, which is 0 for one that is held."""
        units = np.ones(self._posterior.size)
        for limit, _, depth in self._reached:
            units[list(limit.growing)] *= np.exp(depth / 2)
            units[list(limit.held)] = 0.0
        units[[k for limit in self._narrow for k in limit.held]] = 0.0
        return units

    def _limits(self) -> Iterator[Limit]:
        """Yield the limits that the point may be near. `marginal` sees to the hyperparameters."""
        posterior, point = self._posterior, self.end.point
        if not self._joint:
            yield from scale_limits(posterior, point)
        for limit in (*response_limits(posterior, point), *range_limits(posterior, point)):
            if not self._joint or (
                set(limit.held) <= set(self._joint.layout.ordinary.tolist())
                and posterior(limit.path(point, 3.0))[0] > posterior(point)[0] - _HOPELESS
            ):
                yield limit

    def hold_narrow(self) -> None:
        """Hold the error sds that are too narrow for quadrature; see `narrow`."""
        if not self._joint:
            point, self._narrow = at_floors(self._posterior, self.end.point, self._maxiter)
            self.end = self._at(point) if self._narrow else self.end

    def look(self) -> bool:
        """Hold each limit that has been reached and search on, and tell whether the point moved."""
        start = self.end
        for _ in range(_ROUNDS):
            point, value = self.end.point, self.end.value / self._weight
            for limit in self._limits():
                if not self._units[list(limit.held)].all():
                    continue
                if found := probe(self._height, limit, point, value):
                    point, value, reached = found
                    self._reached += [reached] if reached else []
            if point is self.end.point:
                break
            self._climb(point)
        return self.end is not start

    def hold_level(self, mode: Mode) -> bool:
        """Hold an outcome's scale where it is, if it is large and has no curvature left."""
        is_flat, value = mode.undetermined, mode.value / self._weight
        for limit in self._limits() if is_flat.any() else ():
            if not is_flat[list(limit.growing)].any() or mode.is_held[list(limit.held)].any():
                continue
            if found := probe(self._height, limit, mode.point, value, is_level=True):
                self._reached += [found.reached] if found.reached else []
                self._climb(found.point)
                return True
        return False

    def _climb(self, point: Array) -> None:
        """Maximise in what is not held. With random effects, `polish` does that."""
        if not self._joint:
            rest = InUnits(self._posterior, point, self._units)
            point = rest.whole(maximize(rest, rest.start, self._maxiter, self._report).point)
        self.end = self._at(point)

    def polish(self) -> Mode:
        """Measure the curvature in what is not held, and search on if need be."""
        posterior, end, units = self._posterior, self.end, self._units
        if self._joint:
            mode: Mode = polish_marginal(self._joint, end, self._maxiter, self._report, units == 0)
        else:
            rest = InUnits(posterior, end.point, units)
            start = Iterate(rest.start, end.value, end.gradient * units)
            if (is_knot := knots_of(posterior)).any():
                mode = polish_at_bends(rest, is_knot, start, self._maxiter)
            else:
                mode = polish_mode(rest, start, self._maxiter, self._report)
            mode = replace(mode, point=rest.whole(mode.point))
        if not np.array_equal(mode.point, end.point):
            self.end = Iterate(mode.point, mode.value, posterior(mode.point)[1])
        return replace(mode, units=units)

    def _around(self, mode: Mode) -> tuple[Array, float, Array]:
        """Give a mode's point, height and root of the covariance, per unit of weight."""
        return mode.point, mode.value / self._weight, mode.root(1e-2) * np.sqrt(self._weight)

    def release(self, mode: Mode) -> bool:
        """Let go of a limit that is no maximum, if there is one, and search on from inside it."""
        for k, reached in enumerate(self._reached):
            if (inside := higher_inside(self._height, reached, *self._around(mode))) is not None:
                del self._reached[k]
                self._climb(inside)
                return True
        return False

    def described(self, mode: Mode) -> Mode:
        """Add to a mode its boundaries, and what has no standard error because of them."""
        posterior, units = self._posterior, self._units
        free, on_ridge, limits = np.array(posterior.transform.free), np.zeros(len(units), bool), []
        for reached in self._reached:
            if is_ridge(self._height, reached, *self._around(mode)):
                on_ridge[list(reached.limit.held)] = True
            else:
                limits.append(reached.limit)
        boundaries = wording.described(
            [*limits, *self._narrow, *_of_hyperparameters(posterior, mode)]
        )
        for label, bound in posterior.on_bounds(mode.point).items():
            # The map to a bound turns back at it, so its entry is already apart from the others.
            units[free == label] = 0.0
            boundaries.append(wording.on_bound(label, show(label), bound))
        mode = replace(mode, units=units)
        is_flat = self._flat_because_of(limits, mode)
        return replace(
            mode,
            curvatures=np.where(is_flat, np.inf, mode.curvatures),
            boundaries=tuple(boundaries),
            infinite=tuple(label for x in limits for label in x.infinite),
            on_ridge=on_ridge,
        )

    def _flat_because_of(self, limits: list[Limit], mode: Mode) -> Flags:
        """Flag the directions without curvature that move only what the limits make irrelevant.

        An example is the correlation of a taste whose sd is 0. A slope that runs off has no
        curvature either, but the log-density falls if it is set to 0.
        """
        parameters, free = self._posterior.core.parameters, self._posterior.transform.free
        dependents = {label for x in limits for label in x.dependents}
        is_excused = np.isin(free, list(dependents)) & mode.undetermined
        for k in np.flatnonzero(is_excused):
            role = parameters.by_label[free[k]].role
            if role != "skew" and not role.endswith("correlation"):
                at_zero = self._height(np.where(np.arange(len(free)) == k, 0.0, mode.point))[0]
                is_excused[k] = at_zero > mode.value / self._weight - NEGLIGIBLE
        shares = (mode.directions[is_excused] ** 2).sum(axis=0)
        return np.asarray((mode.curvatures < NO_CURVATURE) & (shares > 0.9))


def _of_hyperparameters(posterior: Posterior, mode: Mode) -> Iterator[Limit]:
    """Yield the limits that the search with random effects has found and held by itself."""
    for k, sd in mode.at_bound.items() if isinstance(mode, MarginalMode) else ():
        if not np.isnan(sd):
            p = posterior.core.parameters.by_label[posterior.transform.free[k]]
            said = wording.SINGULAR_EFFECTS if "correlation" in p.role else wording.EFFECTS
            yield Limit(said, show(p.label), [p.label], [k], lambda point, _: point, 0.0)
