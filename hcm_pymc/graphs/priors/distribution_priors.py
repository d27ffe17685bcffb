"""Read a PyMC distribution in ``priors=``, such as ``pm.Gamma.dist(2, 1)``, as a `PymcPrior`.

An argument that is another distribution becomes a hyperparameter, as in a nested `Prior`. The
components of a mixture, and the distribution inside a truncated one, are no hyperparameters.
"""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.graph.basic import clone_get_equiv
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.joint import PriorSource
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.graphs.evaluation.interpreter import uncompiled
from hcm_pymc.graphs.priors.distribution_parts import (
    default_transform,
    family_and_arguments,
    is_random,
    random_inputs,
)
from hcm_pymc.graphs.priors.joint_density import Conditional, JointDensity
from hcm_pymc.graphs.priors.variables import Describer
from hcm_pymc.spec.prior import PymcPrior
from hcm_pymc.spec.variables import Variable, hyperparameter_name

# The names of the location and the scale of the families that have them. "" is a location of 0.
_LOCATION_AND_SCALE = {
    **dict.fromkeys(["Normal", "StudentT", "SkewNormal"], ("mu", "sigma")),
    **dict.fromkeys(["HalfNormal", "HalfStudentT", "ZeroSumNormal"], ("", "sigma")),
    "Cauchy": ("alpha", "beta"),
    "HalfCauchy": ("", "beta"),
    "Laplace": ("mu", "b"),
    "Logistic": ("mu", "s"),
    "Gumbel": ("mu", "beta"),
}


class Distribution(PriorSource):
    """A distribution as the last of some conditionals. The others are its hyperparameters."""

    def __init__(self, conditionals: Sequence[Conditional], where: str) -> None:
        self._conditionals, self._where = conditionals, where

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(vars(self)))  # PyMC's transforms hold local functions

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def on(self, labels: Sequence[str]) -> JointDensity:
        """Give the density of its hyperparameters and of these labels."""
        *hyperparameters, own = self._conditionals
        value = own.value if own.value.ndim else pt.tensor(dtype="float64", shape=(len(labels),))
        own = own._replace(labels=list(labels), value=value)
        return JointDensity([*hyperparameters, own], {}, self._where)


def from_distribution(key: str, distribution: TensorVariable) -> PymcPrior:
    """Describe the result of ``.dist()`` that ``priors=`` gives for a key."""
    for x in ancestors([distribution]):
        if is_random(x) and x.name:
            raise SpecificationError(
                f"priors[{show(key)}] uses {show(x.name)}, which is a variable of a pm.Model. Make "
                "a distribution without a name, as pm.Normal.dist(0, 1). To put your own variable "
                "in the place of a parameter, use model.build(model=..., values=...)."
            )
    # A copy, whose draws can be named.
    return _described(key, clone_get_equiv([], [distribution], False, False)[distribution])


def from_extras(key: str, prior: Any) -> PymcPrior:
    """Describe a ``Prior`` of pymc-extras that is more than a `Prior` can say."""

    def made(name: str, given: Any) -> Any:
        if not hasattr(given, "create_variable"):
            return given
        where = f"priors[{show(key)}]"
        if not isinstance(family := getattr(given, "distribution", None), str):
            raise SpecificationError(
                f"{where} has a {type(given).__name__} of pymc-extras, but only its Prior can be "
                "read. Write it as a PyMC distribution, with .dist()."
            )
        if name != key and given.dims:
            raise SpecificationError(
                f"{where} gives {show(name)} the dims {given.dims}, but the labels share one value "
                "of a hyperparameter. Leave out the dims, or give each label a prior of its own."
            )
        arguments = {k: made(hyperparameter_name(name, k), x) for k, x in given.parameters.items()}
        try:
            draw = getattr(pm, family).dist(**arguments)
        except (TypeError, ValueError) as error:
            raise SpecificationError(
                f"{where} is no complete distribution without its dims ({error}). Write it as "
                f"pm.{family}.dist(..., shape=...)."
            ) from error
        draw.name = f"{name}_raw" if given.transform else name
        if not given.transform:
            return draw
        registered = getattr(sys.modules[type(given).__module__], "CUSTOM_TRANSFORMS", {})
        return (vars(pm.math) | vars(pt) | registered)[given.transform](draw)

    return _described(key, made(key, prior))


def _described(key: str, distribution: TensorVariable) -> PymcPrior:
    """Describe a distribution whose draws may be given names."""
    where, describer = f"priors[{show(key)}]", Describer()
    if len(random_inputs([distribution])) != 1:
        raise SpecificationError(
            f"{where} is a tensor, but not one distribution. Write it like pm.Normal.dist(0, 1), "
            "whose arguments may be distributions too. A known value goes in fixed=."
        )
    _add_hyperparameters(key, distribution, describer, where)
    variable = describer.add(key, distribution, where, default_transform(distribution))
    *hyperparameters, _ = describer.records
    source, own = Distribution(describer.conditionals, where), describer.conditionals[-1]
    family, arguments = family_and_arguments(own.draw) if is_random(own.draw) else ("", {})
    names = _LOCATION_AND_SCALE.get(family, ())
    found = [describer.argument(arguments[x]) if x else 0.0 for x in names]
    known = {k: x for k, x in zip(("mu", "sigma"), found, strict=False) if x is not None}
    known = known if len(known) == 2 else {}
    joint = source.on(variable.labels)
    points = _points(describer.records)
    densities = [joint.log_densities(x) for x in points]
    if not np.isfinite(densities[0]).all():
        raise SpecificationError(
            f"{where} is {variable.described}, which has no density at its typical value. Check "
            "its arguments: a scale must be positive, and a lower limit below the upper."
        )
    return PymcPrior(
        variable,
        tuple(hyperparameters),
        known,
        _is_symmetric(joint, points, len(variable.labels), known.get("mu", 0.0)),
        len(joint.terms[-1]) > 1,
        tuple(float(f"{x.sum():.10g}") for x in np.nan_to_num(densities)),
        source,
    )


def _add_hyperparameters(
    name: str, distribution: TensorVariable, describer: Describer, where: str
) -> None:
    """Describe the random arguments of a distribution, each after its own."""
    draws = [x for x in ancestors([distribution]) if is_random(x)]
    if len(draws) == 1:
        return
    # Those that remain in the density are arguments. PyMC may copy them, so they are told by name.
    for k, x in enumerate(draws):
        x.name = x.name or f"/{id(x)}/{k}"
    try:
        with uncompiled(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            density = pm.logp(distribution, distribution.type(), warn_rvs=False)
    except (NotImplementedError, RuntimeError):
        return  # the describer says so
    remaining = {x.name for x in random_inputs([density])}

    def visit(draw: TensorVariable) -> None:
        for argument, graph in family_and_arguments(draw)[1].items():
            for x in random_inputs([graph]):
                if x.name not in remaining:
                    visit(x)
                    continue
                remaining.remove(x.name)
                taken, own = (
                    {y.name for y in describer.records},
                    hyperparameter_name(name, argument),
                )
                if not str(x.name).startswith("/"):
                    own = str(x.name)
                numbered = (f"{own}_{k}" for k in range(2, len(taken) + 3))
                own = next(y for y in (own, *numbered) if y not in taken)
                if not describer.has(x):
                    _add_hyperparameters(own, x, describer, where)
                    describer.add(own, x, f"{show(own)} in {where}", default_transform(x))

    visit(random_inputs([distribution])[0])


def _points(records: Sequence[Variable]) -> list[Array]:
    """Give the initial values of some variables as one vector, and a few vectors near it."""
    start, scale = (
        np.concatenate([getattr(x, field) for x in records]) for field in ("start", "scale")
    )
    moves = np.random.default_rng(0).uniform(-0.9, 0.9, (4, len(start)))
    return [start, *(start + moves * scale)]


def _is_symmetric(
    joint: JointDensity, points: Sequence[Array], size: int, location: float | str
) -> bool:
    """Tell whether reflecting any one of the last `size` values leaves the density as it was."""
    for point in points:
        middle = point[joint.labels.index(location)] if isinstance(location, str) else location
        density = joint.log_densities(point).sum()
        for k in range(-size, 0):
            reflected = point.copy()
            reflected[k] = 2 * middle - point[k]
            if not np.isclose(joint.log_densities(reflected).sum(), density, rtol=1e-9):
                return False
    return sum(np.isfinite(joint.log_densities(x).sum()) for x in points) > 1
