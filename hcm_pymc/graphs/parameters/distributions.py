"""The parameters as PyMC's own distributions, with the prior density that `fit` uses.

Each block of parameters is a variable with the name and the dimension that it has in `Fit.idata`.
If its entries are all free and have one family of priors, it is simply a variable of that family.

Other blocks have priors on ``(value - shift) / stretch`` (see `Bounds`): that of a constant is
centred by the slopes, that of a cut point is on its gap, and that of a correlation on its place in
its interval. These raw values are then the free variable ``<block>_raw``, or ``<block>_raw_normal``
and so on if there are several families, and the block is a ``Deterministic`` of them.

The prior of the coefficient of ``boxcox(time, power)`` depends on the power. Such a parameter of a
formula is a ``Deterministic`` too, and the priors read its raw value. So ``pm.do`` on it changes
the formulas, and leaves the coefficients as they were.

A PyMC distribution or variable of the analyst's stays what it is. Where it cannot, as when some
entries of a multivariate one are fixed, the entries are flat and a ``Potential`` has their density.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.autodiff import Scalar, Step, maximum
from hcm_pymc.core.parameters.blocks import FORMULA_ROLE, Block, Bounds
from hcm_pymc.core.parameters.joint import JointPrior, VariableBlock
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.graphs.host import dimension, free_name
from hcm_pymc.graphs.parameters.own_variables import (
    add_own,
    add_potentials,
    dims_of,
    entries_distribution,
    log_prior_of,
    with_partners,
)
from hcm_pymc.graphs.parameters.raws import has_default_prior, shift_and_stretch, warn_if_redrawn
from hcm_pymc.graphs.parameters.scalars import Recorder
from hcm_pymc.graphs.parameters.starts import Scaled, started


class _Raw(NamedTuple):
    """One free parameter, whose value is ``shift + stretch * scalar``.

    The scalar has the prior `family`, and lies between `limits`. Those that are `truncating` come
    from the model's constraints, and the others from the prior. `size` is its typical size. If
    PyMC computes the prior, that is `joint`, and the family is "Flat".
    """

    position: int
    scalar: Step
    family: str
    arguments: Mapping[str, Scalar]
    shift: Scalar
    stretch: Scalar
    limits: tuple[Scalar, Scalar]
    truncating: tuple[bool, bool]
    size: float
    start: float
    joint: JointPrior | None


class ParameterVariables:
    """Adds all the parameters to the current ``pm.Model``.

    Parameters
    ----------
    parameters : ParameterSet
    recorder : Recorder
    start : mapping
        The initial value of each label.
    given : mapping
        The scalars that take the place of some labels and of their priors.

    Attributes
    ----------
    variables : dict
        The variable of each block, by its name.
    values : dict
        The scalar of each label, which is an entry of its block's variable.
    raws : dict
        For the name of each variable of raw values, the labels of its entries, in its shape.
    """

    def __init__(
        self,
        parameters: ParameterSet,
        recorder: Recorder,
        start: Mapping[str, float],
        given: Mapping[str, Scalar],
    ) -> None:
        self._parameters, self._recorder, self._start = parameters, recorder, start
        self._known: dict[str, Scalar] = {**parameters.fixed, **given}
        self._has_tensors = any(isinstance(x, Step) for x in given.values())
        self.variables: dict[str, TensorVariable] = {}
        self.values: dict[str, Scalar] = {}
        self.raws: dict[str, NDArray[np.str_]] = {}
        self._flat: set[str] = set()  # the labels whose prior is still to be added
        read = {label for p in parameters for label in p.depends}
        # The parameters of formulas whose raw values the priors of others read.
        self._apart = {p.label for p in parameters if p.role == FORMULA_ROLE} & read
        for block in parameters.blocks:
            is_given = not given.keys().isdisjoint(block.labels)
            own = None if is_given else add_own(parameters, block, self._tensor_of, start)
            self.variables[block.variable] = variable = self._add(block) if own is None else own
            entries = recorder.entries(variable, len(block.labels))
            for label, entry in zip(block.labels, entries, strict=True):
                self.values[label] = entry
                # Later priors read the named variable, but know a fixed value as a number.
                if label not in self._known or recorder.number(self._known[label]) is None:
                    later = (x for x in parameters.group[label] if x not in self.values)
                    self._known |= dict.fromkeys(later, entry)
                    self._known |= {} if label in self._apart else {label: entry}
        if self._flat:
            density = log_prior_of(
                parameters, with_partners(parameters, self._flat), self._tensor_of
            )
            pm.Potential(free_name("priors"), density)
        add_potentials(parameters, self._tensor_of)

    def _tensor_of(self, labels: Sequence[str]) -> TensorVariable:
        return self._recorder.tensor([self._known[label] for label in labels])

    def _add(self, block: Block) -> TensorVariable:
        """Add one block's variable, and what it is made of."""
        known, number = self._known, self._recorder.number
        waiting: list[_Raw] = []
        margins: list[Scalar] = []
        at_start = {label: self._start[label] for label in known}
        for k in block.order:
            p, bounds = block.parameters[k], block.bounds(k, known)
            if p.determined_by and p.label not in known:
                known[p.label], at_start[p.label] = p.determined_by.of(known), self._start[p.label]
            if p.label in known:
                if number(known[p.label]) is None:  # a number has been checked, and may be on one
                    bounds = self._parameters.narrowed(p.label, bounds)
                margins += [] if bounds.lower is None else [known[p.label] - bounds.lower]
                margins += [] if bounds.upper is None else [bounds.upper - known[p.label]]
                continue
            raw = self._raw(block, k, bounds, block.bounds(k, at_start))
            if any(number(x) is None for x in raw.limits):  # they may read the entries before it
                self._add_raws(block, waiting, is_all=False)
                waiting = []
            waiting.append(raw)
            group = self._parameters.group[p.label]
            known |= dict.fromkeys(group, raw.shift + raw.stretch * raw.scalar)
            at_start |= dict.fromkeys(group, self._start[p.label])
        if self._apart.isdisjoint(block.labels) and (plain := self._as_plain(block, waiting)):
            return self._add_variable(block, block.variable, plain)
        self._add_raws(block, waiting, is_all=True)
        if margins := [x for x in margins if number(x) is None]:
            is_valid = (self._recorder.tensor(margins) > 0).all()
            pm.Potential(f"{block.variable}_is_valid", pt.switch(is_valid, 0.0, -np.inf))
        scalars = np.reshape(np.array([known[x] for x in block.labels], object), block.shape)
        tensor, model = self._recorder.tensor(scalars), pm.modelcontext(None)
        if model.root.named_vars.get(model.name_for(block.variable)) is tensor:
            return tensor  # the analyst's own variable, which has that name already
        # pm.sample_posterior_predictive cannot take a Deterministic that is a bare constant.
        tensor = tensor if tensor.owner else pt.identity(tensor)
        return pm.Deterministic(block.variable, tensor, dims=dims_of(block))

    def _raw(self, block: Block, k: int, bounds: Bounds, at_start: Bounds) -> _Raw:
        """Describe a free parameter, from its bounds and from those at the starting values."""
        p, number = block.parameters[k], self._recorder.number
        given = self._parameters.priors.get(p.label)
        is_default = has_default_prior(self._parameters, block, p.label)
        ends = given.limits(p.label, self._known) if given else priors.support(p.prior)
        if (
            given is None and isinstance(block, VariableBlock) and not block.record.constraint
        ):  # its own support bounds it
            ends, bounds = bounds[:2], Bounds()
        (shift, stretch), (start_shift, start_stretch) = (
            shift_and_stretch(x) if is_default else (0.0, 1.0) for x in (bounds, at_start)
        )
        if p.role == "taste sd":
            bounds = bounds._replace(lower=0.0)
        bounds = self._parameters.narrowed(p.label, bounds)
        limits, truncating = [], []
        for bound, end, side in zip(bounds[:2], ends, (1, -1), strict=True):
            end = -side * math.inf if end is None else end
            limit = -side * math.inf if bound is None else (bound - shift) / stretch
            if bound is None or _is_infinite(end):
                truncating.append(bound is not None)
            elif (margin := number(side * (limit - end))) is None:
                truncating.append(True)
                limit = limit if is_default else side * maximum(side * limit, side * end)
            else:
                truncating.append(margin > 1e-12)
            limits.append(limit if truncating[-1] else end)
        return _Raw(
            k,
            self._recorder.unknown(),
            (given or p.prior).family,
            given.given(self._known) if given else p.prior.arguments,
            shift,
            stretch,
            (limits[0], limits[1]),
            (truncating[0], truncating[1]),
            p.scale / (at_start.stretch if is_default else 1.0),
            (self._start[p.label] - start_shift) / start_stretch,
            self._parameters.joint_priors.get(p.label),
        )

    def _as_plain(self, block: Block, raws: Sequence[_Raw]) -> list[_Raw] | None:
        """Give the priors of the block's own values, if they make one of PyMC's distributions."""
        number, found = self._recorder.number, []
        if len(raws) < len(block.labels) or len({_kind(x) for x in raws}) > 1:
            return None
        for raw, p in zip(sorted(raws), block.parameters, strict=True):
            can_move = raw.family in ("Normal", "StudentT") and not any(raw.truncating)
            if (number(raw.shift), number(raw.stretch)) == (0, 1):
                found.append(raw)
            elif can_move and not p.is_effect and number(raw.shift) is not None:
                mu, sigma = (raw.stretch * raw.arguments[x] for x in ("mu", "sigma"))
                own = {**raw.arguments, "mu": raw.shift + mu, "sigma": sigma}
                found.append(raw._replace(arguments=own, size=p.scale, start=self._start[p.label]))
            else:
                return None
        return found

    def _add_raws(self, block: Block, raws: Sequence[_Raw], is_all: bool) -> None:
        """Add a variable for the raw values of each family. `is_all` is False if more follow."""
        kinds = dict.fromkeys(map(_kind, raws))
        for kind in kinds:
            own = sorted(x for x in raws if _kind(x) == kind)
            family = "own" if own[0].joint else own[0].family.lower()
            name = f"{block.variable}_raw" + f"_{family}" * (len(kinds) > 1 or not is_all)
            variable = self._add_variable(block, free_name(name), own)
            self._recorder.bind([x.scalar for x in own], variable)

    def _add_variable(self, block: Block, name: str, raws: Sequence[_Raw]) -> TensorVariable:
        """Add one free variable, for some raw values of one family."""
        recorder, family, is_whole = self._recorder, raws[0].family, len(raws) == len(block.labels)
        shape = block.shape if is_whole else (len(raws),) * (len(raws) > 1)
        dims = dims_of(block) if is_whole else None
        if shape and not is_whole:
            coords = [block.labels[x.position][len(block.variable) + 1 : -1] for x in raws]
            dims = (dimension(f"{name}_dim", coords),)

        def shaped(scalars: Sequence[Scalar]) -> np.ndarray:
            return np.array(scalars, dtype=object).reshape(shape)

        distribution = self._own_distribution(block, raws, shape)
        is_flat = distribution is None and family == "Flat"
        if distribution is None:
            arguments = {
                key: recorder.tensor(shaped([x.arguments[key] for x in raws]))
                for key in raws[0].arguments
            }
            distribution = getattr(pm, family).dist(**arguments, shape=shape)
        is_multivariate = bool(distribution.owner.op.ndim_supp)
        limits = [shaped([x.limits[side] for x in raws]) for side in (0, 1)]
        numbers = [shaped([recorder.number(x) for x in y.flat]).astype(float) for y in limits]
        ends = [None if np.isinf(x).all() else x for x in numbers]
        is_moving = bool(np.isnan(numbers).any())
        sizes = shaped([x.size for x in raws]).astype(float)
        lower, upper = (
            None if end is None else recorder.tensor(x) for end, x in zip(ends, limits, strict=True)
        )
        if any(raws[0].truncating) or (is_flat and (lower, upper) != (None, None)):
            # A normal of this sd is flat for any parameter, and PyMC can truncate it.
            whole = pm.Normal.dist(0, 1e12, shape=shape) if is_flat else distribution
            distribution = pm.Truncated.dist(whole, lower=lower, upper=upper)
            if is_moving or any(block.parameters[x.position].is_effect for x in raws):
                _add_mass(name, whole, distribution, _inside(lower, upper, sizes))
        model, on_draw = pm.modelcontext(None), None
        if name != block.variable:
            self.raws[name] = np.reshape([block.labels[x.position] for x in raws], shape)
            on_draw = partial(warn_if_redrawn, model.name_for(block.variable), model.name_for(name))
        if not (is_moving and self._has_tensors):  # the start may then lie outside the limits
            start = shaped([x.start for x in raws]).astype(float)
            distribution = started(distribution, start, on_draw)
        scaled = {"default_transform": Scaled(ends[0], ends[1], sizes)}
        options = {} if is_moving or is_multivariate else scaled
        return model.register_rv(distribution, name, dims=dims, **options)

    def _own_distribution(
        self, block: Block, raws: Sequence[_Raw], shape: tuple[int, ...]
    ) -> TensorVariable | None:
        """Give the analyst's distribution of some raw values, if PyMC can confine it to them."""
        labels, joint = [block.labels[x.position] for x in raws], raws[0].joint
        if joint is None:
            return None
        groups = (self._parameters.group[x] for x in labels)
        read = [next(x for x in group if x in joint.labels) for group in groups]
        found = entries_distribution(joint, read, shape, self._tensor_of)
        if found is not None and found.owner.op.ndim_supp and any(raws[0].truncating):
            found = None
        elif found is not None and any(raws[0].truncating):
            try:
                pm.Truncated.dist(found, lower=0.0)
                pm.logcdf(found, 0.0, warn_rvs=False)
            except NotImplementedError:
                found = None
        if found is None:
            self._flat.update(labels)
        return found


def _inside(
    lower: TensorVariable | None, upper: TensorVariable | None, size: Array
) -> TensorVariable:
    """Give a point between two limits, of which one may be None."""
    if lower is None:
        return pt.sub(upper, size)
    return lower + size if upper is None else (lower + upper) / 2


def _add_mass(
    name: str, whole: TensorVariable, truncated: TensorVariable, inside: TensorVariable
) -> None:
    """Keep the density of a prior as it was inside the model's constraints.

    PyMC divides a truncated density by the mass that is left. If other parameters move the limits
    or the prior, a ``Potential`` must multiply it by that mass again.
    """
    mass = pm.logp(whole, inside, warn_rvs=False) - pm.logp(truncated, inside, warn_rvs=False)
    pm.Potential(f"{name}_mass", mass.sum())


def _kind(raw: _Raw) -> tuple[str, object]:
    """Give what the raw values of one variable must have in common."""
    return raw.family, (raw.truncating, tuple(map(_is_infinite, raw.limits)), raw.joint)


def _is_infinite(x: Scalar) -> bool:
    return isinstance(x, float) and math.isinf(x)
