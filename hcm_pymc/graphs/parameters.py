"""The parameters as PyMC's own distributions, with the prior density that `fit` uses.

Each block of parameters is a variable with the name and the dimension that it has in `Fit.idata`.
If its entries are all free and have one family of priors, it is simply a variable of that family.

Other blocks have priors on ``(value - shift) / stretch`` (see `Bounds`): that of a constant is
centred by the slopes, that of a cut point is on its gap, and that of a correlation on its place in
its interval. These raw values are then the free variable ``<block>_raw``, or ``<block>_raw_normal``
and so on if there are several families, and the block is a ``Deterministic`` of them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.autodiff import Scalar, Step
from hcm_pymc.core.parameters.blocks import Block, Bounds, Parameter
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.graphs.host import dimension, free_name
from hcm_pymc.graphs.scalars import Recorder
from hcm_pymc.graphs.starts import Scaled, started


class _Raw(NamedTuple):
    """One free parameter, whose value is ``shift + stretch * scalar``.

    The scalar has the prior `family`, and lies between `limits`. Those that are `truncating` come
    from the model's constraints, and the others from the prior. `size` is its typical size.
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
        for block in parameters.blocks:
            self.variables[block.variable] = variable = self._add(block)
            entries = recorder.entries(variable, len(block.labels))
            for label, entry in zip(block.labels, entries, strict=True):
                self.values[label] = entry
                # Later priors read the named variable, but know a fixed value as a number.
                if label not in self._known or recorder.number(self._known[label]) is None:
                    later = (x for x in parameters.group[label] if x not in self.values)
                    self._known |= dict.fromkeys([label, *later], entry)

    def _add(self, block: Block) -> TensorVariable:
        """Add one block's variable, and what it is made of."""
        known, number = self._known, self._recorder.number
        waiting: list[_Raw] = []
        margins: list[Scalar] = []
        at_start = {label: self._start[label] for label in known}
        for k in block.order:
            p, bounds = block.parameters[k], block.bounds(k, known)
            if p.label in known:
                margins += [] if bounds.lower is None else [known[p.label] - bounds.lower]
                margins += [] if bounds.upper is None else [bounds.upper - known[p.label]]
                continue
            raw = self._raw(k, p, bounds, block.bounds(k, at_start))
            if any(number(x) is None for x in raw.limits):  # they may read the entries before it
                self._add_raws(block, waiting, is_all=False)
                waiting = []
            waiting.append(raw)
            group = self._parameters.group[p.label]
            known |= dict.fromkeys(group, raw.shift + raw.stretch * raw.scalar)
            at_start |= dict.fromkeys(group, self._start[p.label])
        if (plain := self._as_plain(block, waiting)) is not None:
            return self._add_variable(block, block.variable, plain)
        self._add_raws(block, waiting, is_all=True)
        if margins := [x for x in margins if number(x) is None]:
            is_valid = (self._recorder.tensor(margins) > 0).all()
            pm.Potential(f"{block.variable}_is_valid", pt.switch(is_valid, 0.0, -np.inf))
        scalars = np.reshape(np.array([known[x] for x in block.labels], object), block.shape)
        tensor, model = self._recorder.tensor(scalars), pm.modelcontext(None)
        if model.root.named_vars.get(model.name_for(block.variable)) is tensor:
            return tensor  # the analyst's own variable, which has that name already
        return pm.Deterministic(block.variable, tensor, dims=_dims(block))  # type: ignore[no-any-return]

    def _raw(self, k: int, p: Parameter, bounds: Bounds, at_start: Bounds) -> _Raw:
        """Describe a free parameter, from its bounds and from those at the starting values."""
        prior = self._parameters.priors.get(p.label, p.prior)
        is_default = p.label not in self._parameters.priors
        if bounds.lower is not None and bounds.upper is not None:
            bounds, at_start = bounds._replace(gain=None), at_start._replace(gain=None)
        if p.role == "taste sd":
            bounds = bounds._replace(lower=0.0)
        (shift, stretch), (start_shift, start_stretch) = (
            (x.shift, x.stretch * (1.0 if x.gain is None else x.gain)) if is_default else (0.0, 1.0)
            for x in (bounds, at_start)
        )
        limits, truncating = [], []
        for bound, end, side in zip(bounds[:2], priors.support(prior), (1, -1), strict=True):
            limit = -side * math.inf if bound is None else (bound - shift) / stretch
            value = self._recorder.number(limit)
            truncating.append(value is None or (side * value > side * end + 1e-12))
            limits.append(limit if truncating[-1] else end)
        return _Raw(
            k,
            self._recorder.unknown(),
            prior.family,
            prior.arguments,
            shift,
            stretch,
            (limits[0], limits[1]),
            (truncating[0], truncating[1]),
            p.scale / (at_start.stretch if is_default else 1.0),
            (self._start[p.label] - start_shift) / start_stretch,
        )

    def _as_plain(self, block: Block, raws: Sequence[_Raw]) -> list[_Raw] | None:
        """Give the priors of the block's own values, if they make one of PyMC's distributions."""
        number, found = self._recorder.number, []
        if len(raws) < len(block.labels) or len({_kind(x) for x in raws}) > 1:
            return None
        for raw, p in zip(sorted(raws), block.parameters, strict=True):
            is_normal = raw.family == "Normal" and not any(raw.truncating) and not p.is_effect
            if (number(raw.shift), number(raw.stretch)) == (0, 1):
                found.append(raw)
            elif is_normal and number(raw.shift) is not None:
                mu, sigma = (raw.stretch * raw.arguments[x] for x in ("mu", "sigma"))
                own = {"mu": raw.shift + mu, "sigma": sigma}
                found.append(raw._replace(arguments=own, size=p.scale, start=self._start[p.label]))
            else:
                return None
        return found

    def _add_raws(self, block: Block, raws: Sequence[_Raw], is_all: bool) -> None:
        """Add a variable for the raw values of each family. `is_all` is False if more follow."""
        kinds = dict.fromkeys(map(_kind, raws))
        for kind in kinds:
            own = sorted(x for x in raws if _kind(x) == kind)
            name = f"{block.variable}_raw" + f"_{kind[0].lower()}" * (len(kinds) > 1 or not is_all)
            variable = self._add_variable(block, free_name(name), own)
            self._recorder.bind([x.scalar for x in own], variable)

    def _add_variable(self, block: Block, name: str, raws: Sequence[_Raw]) -> TensorVariable:
        """Add one free variable, for some raw values of one family."""
        recorder, family, is_whole = self._recorder, raws[0].family, len(raws) == len(block.labels)
        shape = block.shape if is_whole else (len(raws),) * (len(raws) > 1)
        dims = _dims(block) if is_whole else None
        if shape and not is_whole:
            coords = [block.labels[x.position][len(block.variable) + 1 : -1] for x in raws]
            dims = (dimension(f"{name}_dim", coords),)

        def shaped(scalars: Sequence[Scalar]) -> np.ndarray:
            return np.array(scalars, dtype=object).reshape(shape)

        arguments = {
            key: recorder.tensor(shaped([x.arguments[key] for x in raws]))
            for key in raws[0].arguments
        }
        distribution = getattr(pm, family).dist(**arguments, shape=shape)
        limits = [[x.limits[side] for x in raws] for side in (0, 1)]
        numbers = [shaped([recorder.number(x) for x in each]).astype(float) for each in limits]
        is_moving = bool(np.isnan(numbers).any())
        lower, upper = (
            recorder.tensor(shaped(x)) if is_truncating else None
            for x, is_truncating in zip(limits, raws[0].truncating, strict=True)
        )
        if any(raws[0].truncating):
            distribution = _truncated(name, distribution, family, lower, upper, is_moving)
        if not (is_moving and self._has_tensors):  # the start may then lie outside the limits
            distribution = started(distribution, shaped([x.start for x in raws]).astype(float))
        sizes = shaped([x.size for x in raws]).astype(float)
        ends = [None if np.isinf(x).all() else x for x in numbers]
        options = {} if is_moving else {"default_transform": Scaled(ends[0], ends[1], sizes)}
        model = pm.modelcontext(None)
        return model.register_rv(distribution, name, dims=dims, **options)  # type: ignore[no-any-return]


def _truncated(
    name: str,
    distribution: TensorVariable,
    family: str,
    lower: TensorVariable | None,
    upper: TensorVariable | None,
    is_moving: bool,
) -> TensorVariable:
    """Confine a prior to the model's constraints, without changing its density inside them.

    PyMC divides a truncated density by the mass that is left. If other parameters move the limits,
    a ``Potential`` multiplies it by that mass again.
    """
    if family == "Flat":  # a normal of this sd is flat for any parameter, and PyMC can truncate it
        distribution = pm.Normal.dist(0, 1e12, shape=distribution.type.shape)
    truncated = pm.Truncated.dist(distribution, lower=lower, upper=upper)
    if is_moving:
        inside = lower if upper is None else upper if lower is None else (lower + upper) / 2
        mass = pm.logp(distribution, inside) - pm.logp(truncated, inside)
        pm.Potential(f"{name}_mass", mass.sum())
    return truncated  # type: ignore[no-any-return]


def _kind(raw: _Raw) -> tuple[str, object]:
    """Give what the raw values of one variable must have in common."""
    is_infinite = tuple(isinstance(x, float) and math.isinf(x) for x in raw.limits)
    return raw.family, (raw.truncating, is_infinite)


def _dims(block: Block) -> tuple[str, ...] | None:
    return tuple(dimension(name, coords) for name, coords in block.axes.items()) or None
