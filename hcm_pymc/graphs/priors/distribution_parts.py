"""Take a PyMC distribution apart: its name, its arguments, and the support of its values.

This relies on what PyMC does not document: a distribution's ``logp`` names the inputs of its Op,
the components of a mixture are among those inputs, and a custom distribution can be inlined.
"""

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import inline_symbolic_random_variable
from pymc.logprob.transforms import (
    ChainedTransform,
    IntervalTransform,
    LogOddsTransform,
    LogTransform,
    Transform,
)
from pytensor.graph import ancestors, graph_replace
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from hcm_pymc.errors import SpecificationError

# The Ops of these hold the reciprocal of the argument that the analyst knows.
_RECIPROCALS = {("Gamma", "scale"): "beta", ("Exponential", "mu"): "lam"}
# The constraint across entries that each of PyMC's transforms makes, by the name of its class.
_CONSTRAINTS = {
    "SimplexTransform": "sum to one",
    "SumTo1": "sum to one",
    "ZeroSumTransform": "sum to zero",
    "CholeskyCorrTransform": "unit rows",
}


def is_random(x: Variable) -> bool:
    """Tell whether a tensor is a draw from a distribution, and no function of such a draw."""
    is_draw = x.owner and isinstance(x.owner.op, RandomVariable | pm.SymbolicRandomVariable)
    return bool(is_draw) and isinstance(x, TensorVariable)


def random_inputs(outputs: Sequence[Variable]) -> list[TensorVariable]:
    """Find the draws whose values some tensors read, without looking behind those draws."""
    found, seen, waiting = [], set(), list(outputs)
    while waiting:
        if (x := waiting.pop(0)) in seen:
            continue
        seen.add(x)
        if is_random(x):
            found.append(x)
        elif x.owner and not isinstance(x.owner.op, Shape | Shape_i):
            waiting += x.owner.inputs
    return found


def replaced(outputs: Sequence[Variable], replacements: Mapping[Any, Any]) -> list[TensorVariable]:
    """Give graphs with other tensors in some places. The originals stay as they are."""
    used = set(ancestors(outputs, blockers=list(replacements)))
    needed = {old: new for old, new in replacements.items() if old in used}
    if not needed:
        return list(outputs)
    return [
        needed[x] if x in needed else graph_replace([x], needed, strict=False)[0] for x in outputs
    ]


@cache
def _classes() -> dict[type, type]:
    """Give the class of each of PyMC's distributions, by the class of its Op."""
    every = (getattr(pm.distributions, name) for name in reversed(pm.distributions.__all__))
    return {x.rv_type: x for x in every if isinstance(getattr(x, "rv_type", None), type)}


def _family(op: object) -> tuple[str, list[str]]:
    """Give the name of the distribution of an Op, and those of its arguments if they are known."""
    if base := getattr(op, "base_rv_op", None):
        name, arguments = _family(base)
        return f"Truncated{name}", [*arguments, "lower", "upper"]
    if (kind := _classes().get(type(op))) is None:
        return type(op).__name__.removesuffix("RV").strip("_"), []
    logp = getattr(kind, "logp", None)
    name = "Mixture" if "Mixture" in kind.__name__ else kind.__name__
    return name, list(inspect.signature(logp).parameters)[1:] if logp else []


def family_and_arguments(draw: TensorVariable) -> tuple[str, dict[str, TensorVariable]]:
    """Give the name of a draw's distribution, and its arguments by name, or else by number."""
    node = draw.owner
    family, names = _family(node.op)
    try:
        inputs = list(node.op.dist_params(node))
    except (AttributeError, ValueError):
        inputs = [x for x in node.inputs if isinstance(x, TensorVariable)]
    if family == "ZeroSumNormal":
        return family, {"sigma": inputs[0]}
    if family == "Mixture":
        return family, {"w": inputs[0]} | {str(k): x for k, x in enumerate(inputs[1:], 1)}
    if not names or len(names) > len(inputs):
        return family, {str(k + 1): x for k, x in enumerate(inputs)}
    arguments = {}
    for name, x in zip(names, inputs[-len(names) :], strict=True):
        reciprocal = _RECIPROCALS.get((family.removeprefix("Truncated"), name))
        arguments[reciprocal or name] = 1 / x if reciprocal else x
    return family, arguments


def default_transform(draw: TensorVariable) -> Transform | None:
    """Give the transform that PyMC would give a distribution in a model."""
    if not is_random(draw):
        return None
    copy = draw.owner.clone().outputs[draw.index]
    with warnings.catch_warnings(), pm.Model(model=None) as model:
        warnings.simplefilter("ignore")  # that the components of a mixture differ in support
        model.register_rv(copy, "x")
    return model.rvs_to_transforms[copy]


class SupportGraph(NamedTuple):
    """The limits of a distribution's entries, which may be infinite, and any joint constraint.

    The last two fields are those of `spec.variables.Variable`.
    """

    lower: TensorVariable
    upper: TensorVariable
    constraint: str = ""
    constrained_axes: int = 1


def _constant(lower: float, upper: float) -> tuple[TensorVariable, TensorVariable]:
    return pt.constant(np.float64(lower)), pt.constant(np.float64(upper))


def _chained(transform: Transform | None) -> Iterator[Transform]:
    if isinstance(transform, ChainedTransform):
        for part in transform.transform_list:
            yield from _chained(part)
    elif transform is not None:
        yield transform


def _written_out(draw: TensorVariable) -> TensorVariable | None:
    """Give the graph of a ``pm.CustomDist`` that is a function of one draw, or else None."""
    node = draw.owner
    if not getattr(node.op, "inline_logprob", False):
        return None
    inner = inline_symbolic_random_variable.transform(None, node)[draw.index]
    draws = random_inputs([inner])
    return inner if len(draws) == 1 and draws[0].ndim == inner.ndim else None


def support_of(draw: TensorVariable, transform: Transform | None, where: str) -> SupportGraph:
    """Find the support of a distribution, narrowed by any transform that the analyst gave it.

    `draw` may also be a monotone function of one draw, such as minus a lognormal.
    """
    if not is_random(draw):
        (base,) = random_inputs([draw])
        lower, upper, *_ = support_of(base, None, where)
        points = (lower, upper, pt.clip(0.0, lower, upper))  # an absolute value turns at 0
        like = [pt.broadcast_to(x, base.shape).astype(base.dtype) for x in points]
        ends = pt.stack([replaced([draw], {base: x})[0] for x in like])
        ends = [pt.switch(pt.isnan(ends), fill, ends) for fill in (np.inf, -np.inf)]
        return SupportGraph(ends[0].min(axis=0), ends[1].max(axis=0))
    found = SupportGraph(*_constant(-np.inf, np.inf))
    own = default_transform(draw)
    if own is None and (inner := _written_out(draw)) is not None:
        found = support_of(inner, None, where)
    if base := getattr(draw.owner.op, "base_rv_op", None):  # of a truncated distribution
        found = support_of(base.make_node(*draw.owner.inputs[:-2]).default_output(), None, where)
    if own is None and _family(draw.owner.op)[0] == "Mixture":
        parts = [support_of(x, None, where) for x in draw.owner.inputs if is_random(x)]
        lower = pt.stack([x.lower.min() for x in parts]).min()
        found = SupportGraph(lower, pt.stack([x.upper.max() for x in parts]).max())
    for part in (*_chained(own), *_chained(transform)):
        found = _narrowed(found, part, draw, where)
    return found


def _narrowed(
    support: SupportGraph, transform: Any, draw: TensorVariable, where: str
) -> SupportGraph:
    """Narrow a support to the values that one of PyMC's transforms can give."""
    kind, (lower, upper) = type(transform).__name__, _constant(-np.inf, np.inf)
    if kind in _CONSTRAINTS:
        axes = len(getattr(transform, "zerosum_axes", [-1]))
        support = support._replace(constraint=_CONSTRAINTS[kind], constrained_axes=axes)
        lower = _constant(0, 1)[0] if support.constraint == "sum to one" else lower
    elif isinstance(transform, transforms.Ordered):
        rises = getattr(transform, "ascending", True)
        support = support._replace(constraint="increasing" if rises else "decreasing")
        lower = _constant(0, 1)[0] if getattr(transform, "positive", False) else lower
    elif isinstance(transform, IntervalTransform):
        low, high = transform.args_fn(*draw.owner.inputs)
        lower, upper = (lower if low is None else low), (upper if high is None else high)
    elif isinstance(transform, LogTransform | transforms.LogExpM1):
        lower, upper = _constant(0, np.inf)
    elif isinstance(transform, LogOddsTransform):
        lower, upper = _constant(0, 1)
    elif kind == "CircularTransform":
        lower, upper = _constant(-np.pi, np.pi)
    elif isinstance(transform, transforms.CholeskyCovPacked):
        lower = pt.set_subtensor(pt.full(draw.shape, -np.inf)[..., transform.diag_idxs], 0.0)
    else:
        raise SpecificationError(
            f"{where} has the transform {kind}, whose range is not known here. Make a variable "
            "without it, and compute yours from that. For a covariance, use pm.LKJCholeskyCov."
        )
    return support._replace(
        lower=pt.maximum(support.lower, lower), upper=pt.minimum(support.upper, upper)
    )


def generators(outputs: Sequence[Variable]) -> list[Variable]:
    """Find the random generators from which some graphs draw."""
    return [x for x in ancestors(outputs) if x.owner is None and isinstance(x.type, RandomType)]
