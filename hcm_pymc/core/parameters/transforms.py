"""Place the parameters one after another, each in the room that the earlier ones leave.

That gives the map from unconstrained, standardised coordinates to the parameters, its inverse,
the prior density and prior draws, all from the one `Block.room`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.blocks import Block, Parameter, Room
from hcm_pymc.core.parameters.autodiff import Scalar, exp, log, maximum, provided, softplus
from hcm_pymc.core.parameters.parameter_set import Parameters


class Placed(NamedTuple):
    """The values by label; the log prior, and the log Jacobian of the coordinates."""

    values: dict[str, Scalar]
    log_prior: Scalar
    log_jacobian: Scalar = 0.0


class Coordinates:
    """The free parameters of some blocks, given the values of those that they depend on.

    Without `use_priors`, the log prior is 0 inside the constraints and -inf outside, and the
    support of a prior bounds nothing. The sd of a taste may then have either sign, so that an
    estimate of 0 is an ordinary maximum.

    A parameter with a gain is measured in it. So is its default prior, which is a density of
    ``value / gain``: otherwise the mode would lean towards the skew that makes the gains small.
    """

    def __init__(
        self, parameters: Parameters, use_priors: bool = True, blocks: Iterable[Block] | None = None
    ) -> None:
        self.parameters, self._use_priors = parameters, use_priors
        self._blocks = parameters.blocks if blocks is None else list(blocks)
        own = [p for block in self._blocks for p in block.parameters]
        self.labels = [p.label for p in own]
        self.free = [label for label in parameters.free if label in self.labels]
        needed = {x for p in own for x in p.depends} | set(self.labels)
        needed |= {label for block in self._blocks for label in block.depends}
        leaders = {parameters.group[label][0] for label in needed}
        leaders &= set(parameters.free) - set(self.labels)
        self.parents = [label for label in parameters.labels if label in leaders]

    def _place(
        self, choose: Callable[[Parameter, Room], Scalar], parents: Iterable[Scalar] = ()
    ) -> Placed:
        values: dict[str, Scalar] = dict(self.parameters.fixed)
        for label, value in zip(self.parents, parents, strict=True):
            values |= dict.fromkeys(self.parameters.group[label], value)
        log_prior = 0.0
        for block in self._blocks:
            for k in block.order:
                p, room = block.parameters[k], block.room(k, values)
                if p.label not in values:
                    room = self._narrowed(p, room)
                    values |= dict.fromkeys(self.parameters.group[p.label], choose(p, room))
                    log_prior = log_prior + self._log_prior(p, room, values[p.label])
                for margin in _margins(values[p.label], room):
                    log_prior = provided(log_prior, margin)
        return Placed(values, log_prior)

    def _narrowed(self, p: Parameter, room: Room) -> Room:
        if room.lower is not None and room.upper is not None:
            room = room._replace(gain=None)
        if p.role == "taste sd" and (self._use_priors or p.label not in self.parameters.signless):
            room = room._replace(lower=0.0)
        if not self._use_priors or p.label not in self.parameters.priors:
            return room
        if priors.support(self.parameters.priors[p.label]) != (-math.inf, math.inf):
            room = room._replace(gain=None)
        low, high = priors.support(self.parameters.priors[p.label])
        if low > -math.inf:
            room = room._replace(lower=low if room.lower is None else maximum(room.lower, low))
        if high < math.inf:
            room = room._replace(upper=high if room.upper is None else -maximum(-room.upper, -high))
        return room

    def _log_prior(self, p: Parameter, room: Room, value: Scalar) -> Scalar:
        if not self._use_priors:
            return 0.0
        if p.label in self.parameters.priors:
            return priors.log_density(self.parameters.priors[p.label], value)
        standard = (value - room.shift) / _gained(room.stretch, room)
        return priors.log_density(p.prior, standard) - log(room.stretch)

    def constrain(self, point: Iterable[Scalar], parents: Iterable[Scalar] = ()) -> Placed:
        """Go from coordinates, in the order of `free`, to parameters."""
        coordinate, jacobians = dict(zip(self.free, point, strict=True)), []

        def choose(p: Parameter, room: Room) -> Scalar:
            value, log_jacobian = _constrain(coordinate[p.label], room, p.scale)
            jacobians.append(log_jacobian)
            if room.gain is not None and p.label in self.parameters.priors:
                jacobians.append(log(room.gain))
            return value

        return self._place(choose, parents)._replace(log_jacobian=sum(jacobians))

    def unconstrain(
        self, values: Mapping[str, Scalar], parents: Iterable[Scalar] = ()
    ) -> list[Scalar]:
        """Go from parameters to coordinates."""
        point = []

        def choose(p: Parameter, room: Room) -> Scalar:
            point.append(_unconstrain(values[p.label], room, p.scale))
            return values[p.label]

        self._place(choose, parents)
        return point

    def log_prior(self, values: Mapping[str, Scalar], parents: Iterable[Scalar] = ()) -> Scalar:
        """Return the log prior density of the parameters."""
        return self._place(lambda p, room: values[p.label], parents).log_prior

    def inside(self, values: Mapping[str, float], offsets: Mapping[str, float]) -> Placed:
        """Take each value, or else an offset from its room's shift; move it in if it is outside."""

        def choose(p: Parameter, room: Room) -> Scalar:
            value = values.get(p.label, room.shift + offsets.get(p.label, 0.0))
            if all(margin > 0 for margin in _margins(value, room)):
                return value
            one_sided = room.lower is None or room.upper is None
            return _constrain(-1.0 if one_sided else 0.0, room, p.scale)[0]

        return self._place(choose)

    def draw(self, rng: np.random.Generator, parents: Iterable[float] = ()) -> Placed:
        """Draw each parameter from its prior, truncated to its room."""

        def choose(p: Parameter, room: Room) -> Scalar:
            lower = -math.inf if room.lower is None else room.lower
            upper = math.inf if room.upper is None else room.upper
            if p.label in self.parameters.priors:
                return priors.draw(self.parameters.priors[p.label], lower, upper, rng)
            stretch = _gained(room.stretch, room)
            lower, upper = ((limit - room.shift) / stretch for limit in (lower, upper))
            return room.shift + stretch * priors.draw(p.prior, lower, upper, rng)

        for _ in range(1000):  # a fixed correlation can rule out the draws made before it
            if (placed := self._place(choose, parents)).log_prior > -math.inf:
                return placed
        raise SpecificationError(
            f"The priors of {show(self._blocks[0].variable)} leave no room for its constraints "
            "and fixed values. Widen them."
        )


def check_constraints(parameters: Parameters, values: Mapping[str, float], argument: str) -> None:
    """Refuse values that no model has: unordered cut points, a negative sd, and the like."""
    for block in parameters.blocks:
        for k, label in enumerate(block.labels):
            if block.parameters[k].role == "taste sd" and values.get(label, 0.0) < 0:
                raise SpecificationError(
                    f"{argument} gives the sd {show(label)} as {values[label]:g}, but it must be "
                    "0 or more."
                )
            try:
                room = block.room(k, values) if label in values else Room()
            except KeyError:  # it depends on a parameter that has no value yet
                continue
            if not all(margin > 0 for margin in _margins(values.get(label), room)):
                bounds = {"above": room.lower, "below": room.upper}.items()
                limits = " and ".join(f"{side} {x:g}" for side, x in bounds if x is not None)
                raise SpecificationError(
                    f"{argument} gives the {block.parameters[k].role} {show(label)} as "
                    f"{values[label]:g}, but with the other values it must be {limits}."
                )


def _margins(value: Scalar, room: Room) -> list[Scalar]:
    below = [] if room.lower is None else [value - room.lower]
    return below if room.upper is None else [*below, room.upper - value]


def _gained(x: Scalar, room: Room) -> Scalar:
    return x if room.gain is None else x * room.gain


def _constrain(u: Scalar, room: Room, scale: float) -> tuple[Scalar, Scalar]:
    if room.lower is None and room.upper is None:
        return room.shift + _gained(scale, room) * u, math.log(scale)
    if room.lower is None or room.upper is None:
        gap = _gained(scale, room) * exp(u)
        return room.lower + gap if room.upper is None else room.upper - gap, u + math.log(scale)
    width = room.upper - room.lower
    return room.lower + width * exp(-softplus(-u)), log(width) - softplus(u) - softplus(-u)


def _unconstrain(value: Scalar, room: Room, scale: float) -> Scalar:
    margins = _margins(value, room)
    if not margins:
        return (value - room.shift) / _gained(scale, room)
    return log(margins[0] / (margins[1] if len(margins) == 2 else _gained(scale, room)))
