"""The transform between an unconstrained vector and the parameters, and the parameters' prior.

Optimisers and samplers work on a vector u with one real number for each free parameter. The
parameters get their values one after another, each within the `Bounds` that the earlier ones leave:

    no bound:    value = shift + scale * u
    one bound:   value = lower + scale * exp(u), or upper - scale * exp(u)
    two bounds:  value = lower + (upper - lower) / (1 + exp(-u))

Here `scale` is the parameter's typical size, times its gain if it has one. So u is standardised as
well as unconstrained. The Jacobian is triangular, and its log determinant a sum over parameters.
Under a prior whose scale is a hyperparameter, u is the prior's own standard variable instead, as in
value = mu + sigma * u (the non-centred form).

The analyst's ``bounds=`` leave u an interval, into which `bounded` first maps the real line.

The inverse, the prior density, prior draws and valid starting values all come from the same pass
over `Block.bounds`. `Posterior` records the transform of the whole model, and `graphs.fused` that
of each block.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from hcm_pymc.core.parameters import bounded, priors
from hcm_pymc.core.parameters.autodiff import Scalar, log, maximum, provided
from hcm_pymc.core.parameters.blocks import Block, Bounds, Parameter, Values
from hcm_pymc.core.parameters.intervals import (
    from_value,
    in_units,
    is_on_bound,
    margins_of,
    off_bound,
    times_gain,
    to_value,
)
from hcm_pymc.core.parameters.joint import JointDraws, OutOfRange
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.spec.parameters import ends_of

_TRIES = 1000  # to draw values that meet the constraints
_TINY = 1e-300  # makes a margin of 0 count as inside


class Constrained(NamedTuple):
    """Values of the parameters by label, their log prior, and the transform's log Jacobian.

    Only `ParameterTransform.constrain` computes the last. The log prior leaves out the terms that
    PyMC computes, which are `ParameterSet.joint_terms`.
    """

    values: dict[str, Scalar]
    log_prior: Scalar
    log_jacobian: Scalar = 0.0


class ParameterTransform:
    """The transform and the prior of some blocks, given the parameters that they depend on.

    A parameter with a gain is measured in it. So is its default prior, which is a density of
    ``value / gain``: otherwise the mode would be drawn towards the skew that makes the gains small.

    Parameters
    ----------
    parameters : ParameterSet
        All the parameters of the model.
    use_priors : bool
        If False, the log prior is 0 inside the constraints and -inf outside, and the support of a
        prior bounds nothing. The sd of a random coefficient may then have either sign, so that an
        estimate of 0 is an ordinary maximum. Random effects keep their priors.
    blocks : iterable of Block, optional
        The blocks to transform. By default all of them.
    reaches_bounds : bool
        Whether a finite point can put a parameter on one of the analyst's bounds, as the search for
        a maximum needs. The transform then has no Jacobian, but for random effects.

    Attributes
    ----------
    labels, free : list of str
        The labels of those blocks, and the free ones in the order of the unconstrained vector.
    parents : list of str
        The free parameters of other blocks that these depend on, through bounds, centres or ties.
        The argument `parents` of the methods holds their values, in this order.
    """

    def __init__(
        self,
        parameters: ParameterSet,
        use_priors: bool = True,
        blocks: Iterable[Block] | None = None,
        reaches_bounds: bool = False,
    ) -> None:
        self.parameters, self._use_priors = parameters, use_priors
        self.reaches_bounds = reaches_bounds
        self._blocks = parameters.blocks if blocks is None else list(blocks)
        members = [p for block in self._blocks for p in block.parameters]
        self.labels = [p.label for p in members]
        own = set(self.labels)
        self.free = [label for label in parameters.free if label in own]
        needed = {x for p in members for x in p.depends} | own
        needed |= {label for block in self._blocks for label in block.depends}
        given = (parameters.priors[x] for x in self.labels if x in parameters.priors)
        needed |= {label for prior in given for label in prior.depends}
        leaders = {parameters.group[label][0] for label in needed}
        leaders &= {*parameters.free, *parameters.determined} - own
        self.parents = [label for label in parameters.labels if label in leaders]

    def _in_sequence(
        self, choose: Callable[[Parameter, Bounds, Values], Scalar], parents: Iterable[Scalar] = ()
    ) -> Constrained:
        """Go through the parameters in order, and let `choose` give each free one its value.

        It gets the parameter, its bounds and the values so far.
        The log prior is -inf if any value, even a fixed or tied one, lies outside its bounds.
        """
        values: dict[str, Scalar] = dict(self.parameters.fixed)
        for label, value in zip(self.parents, parents, strict=True):
            values |= dict.fromkeys(self.parameters.group[label], value)
        log_prior = 0.0
        for block in self._blocks:
            for k in block.order:
                p, bounds = block.parameters[k], block.bounds(k, values)
                if p.label not in values:
                    bounds, rule = self.final_bounds(p, bounds, values), p.determined_by
                    value = rule.of(values) if rule else choose(p, bounds, values)
                    values |= dict.fromkeys(self.parameters.group[p.label], value)
                    log_prior = log_prior + self._log_prior(p, bounds, values)
                for margin in margins_of(values[p.label], bounds):
                    log_prior = provided(log_prior, margin)
                if given := self.parameters.bounds.get(p.label):
                    for margin in margins_of(values[p.label], Bounds(*given)):
                        log_prior = provided(log_prior, margin + _TINY)
        return Constrained(values, log_prior)

    def final_bounds(self, p: Parameter, bounds: Bounds, values: Values) -> Bounds:
        """Narrow a block's bounds to the support of the analyst's prior, and an sd's to above 0.

        The gain is dropped between two bounds, and under a prior that has a bound of its own.
        """
        if bounds.lower is not None and bounds.upper is not None:
            bounds = bounds._replace(gain=None)
        has_prior = self._use_priors or p.is_effect
        may_be_zero = p.label in self.parameters.signless or (
            self.reaches_bounds and p.label in self.parameters.bounds
        )
        if p.role == "taste sd" and (has_prior or not may_be_zero):
            bounds = bounds._replace(lower=0.0)
        prior = self.parameters.priors.get(p.label)
        if prior is None or not has_prior:
            return bounds
        low, high = prior.limits(p.label, values)
        if low is not None or high is not None:
            bounds = bounds._replace(gain=None)
        if low is not None:
            bounds = bounds._replace(
                lower=low if bounds.lower is None else maximum(bounds.lower, low)
            )
        if high is not None:
            bounds = bounds._replace(
                upper=high if bounds.upper is None else -maximum(-bounds.upper, -high)
            )
        standardised = prior.standardised(values, bounds.lower is not None)
        if standardised and bounds.upper is None:
            bounds = bounds._replace(gain=None, standardised=standardised)
        return bounds

    def _value(self, p: Parameter, bounds: Bounds, u: Scalar) -> tuple[Scalar, Scalar]:
        """Do what `to_value` does, within any bounds of the analyst's too."""
        if (given := self.parameters.bounds.get(p.label)) is None:
            return to_value(u, bounds, p.scale)
        if self.reaches_bounds and not p.is_effect:
            u, log_slope = bounded.folded(u, *in_units(given, bounds, p.scale)), 0.0
        else:
            u, log_slope = bounded.squeezed(u, *in_units(given, bounds, p.scale))
        value, log_jacobian = to_value(u, bounds, p.scale)
        return bounded.clipped(value, *given), log_jacobian + log_slope  # clipped against rounding

    def _log_prior(self, p: Parameter, bounds: Bounds, values: Values) -> Scalar:
        """Give one parameter's log prior: the analyst's on the value itself, or the default."""
        if not self._use_priors and not p.is_effect:
            return 0.0
        value = values[p.label]
        if prior := self.parameters.priors.get(p.label):
            return priors.log_density(prior.family, prior.given(values), value)
        standard = (value - bounds.shift) / times_gain(bounds.stretch, bounds)
        return priors.log_density(p.prior.family, p.prior.arguments, standard) - log(bounds.stretch)

    def constrain(
        self, point: Iterable[Scalar], parents: Iterable[Scalar] = (), jacobian: bool = True
    ) -> Constrained:
        """Map an unconstrained vector, in the order of `free`, to the parameters.

        Without `jacobian`, the log Jacobian is only that of the random effects.
        """
        unconstrained, jacobians = dict(zip(self.free, point, strict=True)), []

        def choose(p: Parameter, bounds: Bounds, so_far: Values) -> Scalar:
            value, log_jacobian = self._value(p, bounds, unconstrained[p.label])
            if not jacobian and not p.is_effect:
                return value
            jacobians.append(log_jacobian)
            # Under a default prior the gain cancels between the density and the Jacobian, so both
            # leave it out.
            if bounds.gain is not None and p.label in self.parameters.priors:
                jacobians.append(log(bounds.gain))
            return value

        return self._in_sequence(choose, parents)._replace(log_jacobian=sum(jacobians))

    def unconstrain(
        self, values: Mapping[str, Scalar], parents: Iterable[Scalar] = ()
    ) -> list[Scalar]:
        """Map values by label to the unconstrained vector, in the order of `free`."""
        point = []

        def choose(p: Parameter, bounds: Bounds, so_far: Values) -> Scalar:
            u = from_value(values[p.label], bounds, p.scale)
            if given := self.parameters.bounds.get(p.label):
                is_folded = self.reaches_bounds and not p.is_effect
                inverse = bounded.unfolded if is_folded else bounded.unsqueezed
                u = inverse(u, *in_units(given, bounds, p.scale))
            point.append(u)
            return values[p.label]

        self._in_sequence(choose, parents)
        return point

    def log_prior(self, values: Mapping[str, Scalar], parents: Iterable[Scalar] = ()) -> Scalar:
        """Return the log prior density of values by label; -inf outside the constraints."""
        return self._in_sequence(lambda p, *_: values[p.label], parents).log_prior

    def log_density(self, values: Mapping[str, Scalar], parents: Iterable[Scalar] = ()) -> Scalar:
        """Return `log_prior` with the gains that it leaves out, as a density of the values."""
        gains = []

        def choose(p: Parameter, bounds: Bounds, so_far: Values) -> Scalar:
            if bounds.gain is not None and p.label not in self.parameters.priors:
                gains.append(log(bounds.gain))
            return values[p.label]

        return self._in_sequence(choose, parents).log_prior - sum(gains)

    def inside(
        self, values: Mapping[str, float], offsets: Mapping[str, float], is_start: bool = True
    ) -> Constrained:
        """Complete some values by label into a full set that lies inside the bounds.

        A free parameter that `values` lacks takes the shift of its bounds, plus any entry of
        `offsets` or its `start`. One that falls outside its bounds is moved to the middle of its
        interval, or to ``scale / e`` from its only bound. A start that is on or beyond a bound of
        the analyst's is moved a little inside it, since a search could not leave the bound.
        """

        def choose(p: Parameter, bounds: Bounds, so_far: Values) -> Scalar:
            value = values.get(p.label, bounds.shift + offsets.get(p.label, p.start))
            if not all(margin > 0 for margin in margins_of(value, bounds)):
                one_sided = bounds.lower is None or bounds.upper is None
                value = to_value(-1.0 if one_sided else 0.0, bounds, p.scale)[0]
            given = self.parameters.bounds.get(p.label)
            if is_start and given and is_on_bound(value, given, bounds, p.scale):
                value = off_bound(value, given, bounds, p.scale)
            return value

        return self._in_sequence(choose)

    def on_bounds(self, values: Mapping[str, float]) -> dict[str, float]:
        """Find the free labels whose values are on a bound of the analyst's, with that bound."""
        found: dict[str, float] = {}

        def choose(p: Parameter, bounds: Bounds, so_far: Values) -> Scalar:
            value, given = values[p.label], self.parameters.bounds.get(p.label)
            if given and not p.is_effect and is_on_bound(value, given, bounds, p.scale):
                found[p.label] = min(ends_of(given), key=lambda x: abs(x - value))
            return value

        if self.parameters.bounds:
            self._in_sequence(choose)
        return found

    def ranges(self, values: Mapping[str, float]) -> dict[str, Bounds]:
        """Give each free label the bounds that the earlier values and its prior leave it."""
        found: dict[str, Bounds] = {}

        def choose(p: Parameter, bounds: Bounds, so_far: Values) -> Scalar:
            found[p.label] = bounds
            return values[p.label]

        self._in_sequence(choose)
        return found

    def within_bounds(self) -> Constrained:
        """Find values that meet both the constraints and the analyst's bounds, or refuse those."""
        rng = np.random.default_rng(0)
        for spread in np.linspace(0, 3, _TRIES // 5):
            found = self.constrain(spread * rng.standard_normal(len(self.free)))
            if found.log_prior > -math.inf:
                return found
        raise SpecificationError(
            f"No values were found that meet the bounds of {listing(list(self.parameters.bounds))} "
            "beside the model's constraints and fixed values. Cut points must increase, and "
            "correlations must make a valid matrix. Widen the bounds."
        )

    def draw(
        self,
        rng: np.random.Generator,
        parents: Iterable[float] = (),
        given: Mapping[str, float] | None = None,
    ) -> Constrained:
        """Draw each parameter in turn from its prior, truncated to its bounds.

        The labels in `given` keep their values there.
        """
        kept, from_pymc = dict(given or {}), JointDraws(rng)

        def choose(p: Parameter, bounds: Bounds, so_far: Values) -> Scalar:
            if p.label in kept:
                return kept[p.label]
            lower, upper = ends_of(self.parameters.narrowed(p.label, bounds)[:2])
            if joint := self.parameters.joint_priors.get(p.label):
                own = next(x for x in self.parameters.group[p.label] if x in joint.labels)
                return from_pymc.between(lower, upper, joint, own, so_far)
            if prior := self.parameters.priors.get(p.label):
                return priors.quantile(
                    prior.family, prior.given(so_far), rng.random(), lower, upper
                )
            stretch = times_gain(bounds.stretch, bounds)
            lower, upper = ((limit - bounds.shift) / stretch for limit in (lower, upper))
            standard = priors.quantile(
                p.prior.family, p.prior.arguments, rng.random(), lower, upper
            )
            return bounds.shift + stretch * standard

        failed = next(iter(self._blocks), None)
        for _ in range(_TRIES):  # a fixed correlation can rule out the draws made before it
            from_pymc.forget()
            try:
                if (drawn := self._in_sequence(choose, parents)).log_prior > -math.inf:
                    return drawn
                kept = dict(given or {})
            except OutOfRange as outside:  # keep the blocks before the one that failed
                group = set(self.parameters.group[outside.label])
                failed = next(x for x in self._blocks if group.intersection(x.labels))
                earlier = self._blocks[: self._blocks.index(failed)]
                kept |= {x: outside.values[x] for block in earlier for x in block.labels}
        raise SpecificationError(
            f"The priors of {show(failed and failed.variable)} cannot meet its constraints "
            "and fixed values. Widen them."
        )


def check_constraints(
    parameters: ParameterSet, values: Mapping[str, float], argument: str, bounds_too: bool = True
) -> None:
    """Refuse values that no model has: unordered cut points, a negative sd, and the like.

    `values` may lack some labels. The error names the analyst's `argument`. With `bounds_too`,
    they must also lie within the analyst's bounds.
    """
    if bounds_too:
        parameters.check_bounds(argument, {k: values[k] for k in parameters.bounds if k in values})
    for block in parameters.blocks:
        for k, label in enumerate(block.labels):
            rule = block.parameters[k].determined_by
            is_known = rule and all(x in values for x in (label, *rule.labels))
            if rule and is_known and not math.isclose(values[label], rule.of(values), abs_tol=1e-6):
                raise SpecificationError(
                    f"{argument} gives {show(label)} as {values[label]:g}, but its constraint "
                    f"and the other values make it {rule.of(values):g}."
                )
            if block.parameters[k].role == "taste sd" and values.get(label, 0.0) < 0:
                raise SpecificationError(
                    f"{argument} gives the sd {show(label)} as {values[label]:g}, but it must be "
                    "0 or more."
                )
            try:
                bounds = block.bounds(k, values) if label in values else Bounds()
            except KeyError:  # it depends on a parameter that has no value yet
                continue
            if not all(margin > 0 for margin in margins_of(values.get(label), bounds)):
                sides = {"above": bounds.lower, "below": bounds.upper}.items()
                limits = " and ".join(f"{side} {x:g}" for side, x in sides if x is not None)
                raise SpecificationError(
                    f"{argument} gives the {block.parameters[k].role} {show(label)} as "
                    f"{values[label]:g}, but with the other values it must be {limits}."
                )
