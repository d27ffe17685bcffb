"""Make parameters of the free variables of a ``pm.Model``, such as those that ``terms=`` define.

Each variable is described as plain data (`spec.variables.Variable`), from which `core` makes a
block of parameters. Their joint density stays a PyTensor graph.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import Transform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import ancestors
from pytensor.graph.basic import Variable as Symbol
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.graphs.evaluation.interpreter import uncompiled
from hcm_pymc.graphs.priors.distribution_parts import (
    SupportGraph,
    family_and_arguments,
    is_random,
    random_inputs,
    replaced,
    support_of,
)
from hcm_pymc.graphs.priors.joint_density import (
    NO_DRAWS,
    Conditional,
    JointDensity,
    Sampler,
    parents_of,
    program_of,
)
from hcm_pymc.spec.prior import worded
from hcm_pymc.spec.variables import Limit, Variable, entry_labels, typical_size

_DRAWS = 25  # from which the spread of a distribution is judged


class Describer:
    """Describes random variables one after another, each after those that it depends on.

    Attributes
    ----------
    records, conditionals : list
        The `Variable` and the `Conditional` of each one so far.
    """

    def __init__(self) -> None:
        self.records: list[Variable] = []
        self.conditionals: list[Conditional] = []
        self._values: dict[Symbol, TensorVariable] = {}
        self._starts: dict[TensorVariable, Array] = {}

    def given_earlier(self, graph: TensorVariable) -> TensorVariable:
        """Put inputs in the place of the variables so far, and constants in that of shared data."""
        graph = replaced([graph], self._values)[0]
        data = [x for x in ancestors([graph]) if isinstance(x, SharedVariable)]
        arrays = {x: pt.constant(x.get_value(), dtype=x.dtype) for x in data if hasattr(x, "dtype")}
        return replaced([graph], arrays)[0]

    def has(self, variable: TensorVariable) -> bool:
        """Tell whether a variable is among those so far."""
        return variable in self._values

    def at_start(self, graphs: Sequence[TensorVariable]) -> list[Array]:
        """Evaluate graphs at the initial values of the variables so far."""
        with uncompiled():
            return [
                np.array(x) for x in program_of(list(self._starts), graphs)(*self._starts.values())
            ]

    def add(
        self,
        name: str,
        variable: TensorVariable,
        where: str,
        transform: Transform | None = None,
        coords: Sequence[tuple[str | None, Sequence[object] | None]] = (),
        start: object = None,
    ) -> Variable:
        """Describe one more variable. `coords` has the name and the coordinates of its axes."""
        draw = self.given_earlier(variable)
        is_mixed = is_random(draw) and family_and_arguments(draw)[0] == "Censored"
        if not draw.dtype.startswith("float") or is_mixed:
            raise SpecificationError(
                f"{where} is {'censored' if is_mixed else 'discrete'}, but every method of fitting "
                "needs a continuous density. Use a continuous distribution, a pm.Truncated or a "
                "pm.Mixture. For classes of persons, use hcm.LatentClass."
            )
        shape = tuple(int(x) for x in self.at_start([draw.shape])[0])
        if 0 in shape:
            raise SpecificationError(f"{where} has the shape {shape}, and so no entries.")
        axes = _axes(name, shape, coords)
        labels, support = entry_labels(name, axes), support_of(draw, transform, where)
        if len(set(labels)) < len(labels):
            raise SpecificationError(f"{where} has a coordinate twice. Give each entry its own.")
        order = {"increasing": 1, "decreasing": -1}.get(support.constraint, 0)
        value = pt.tensor(name, dtype="float64", shape=shape)
        conditional = Conditional(labels, value, draw, transform, order)
        conditional.log_density(where)  # refuses what has none
        parents = parents_of([draw], self.conditionals)
        initial, scale = self._typical(conditional, support, start)
        record = Variable(
            name,
            axes,
            self.described(draw) + (f", {support.constraint}" if order else ""),
            tuple(initial.ravel().tolist()),
            tuple(map(typical_size, initial.ravel().tolist(), scale.ravel().tolist())),
            self._limits(support.lower, shape, where),
            self._limits(support.upper, shape, where),
            bool(parents or (shape and not _is_covariance(draw))),
            support.constraint,
            support.constrained_axes,
        )
        self._values[variable], self._starts[value] = value.astype(variable.dtype), initial
        self.records.append(record)
        self.conditionals.append(conditional)
        return record

    def _typical(
        self, own: Conditional, support: SupportGraph, start: object
    ) -> tuple[Array, Array]:
        """Give a variable's initial value, and its spread or its distance from its only limit."""
        shape, parents = own.value.type.shape, parents_of([own.draw], self.conditionals)
        sampler, rng = Sampler(own, parents), np.random.default_rng(0)
        lower, upper = self.at_start([support.lower, support.upper])
        try:
            drawn = [sampler([self._starts[x.value] for x in parents], rng) for _ in range(_DRAWS)]
            least, low, middle, high, most = np.quantile(drawn, [0, 0.16, 0.5, 0.84, 1], axis=0)
        except NO_DRAWS:
            least, low, high, most = lower, -1.0, 1.0, upper
            margin = np.minimum(1.0, (upper - lower) / 2)
            middle = np.clip(0.0, lower + margin, upper - margin)
        if start is not None and not isinstance(start, str):
            middle = self.at_start([self.given_earlier(pt.as_tensor_variable(start))])[0]
        elif not own.order and is_random(own.draw):  # an ordered vector cannot start with ties
            with suppress(NotImplementedError):
                point = self.at_start([support_point(own.draw)])[0]
                # The median of a vector whose entries bind each other need not be a valid value.
                is_bound = bool(support.constraint or own.draw.owner.op.ndim_supp)
                is_inside = (least < point) & (point < most)
                middle = point if is_bound or is_inside.all() else middle
        middle = np.broadcast_to(middle, shape).astype(float)
        distance = np.minimum(middle - lower, upper - middle)
        is_one_sided = np.isfinite(lower) != np.isfinite(upper)
        return middle, np.where(is_one_sided, distance, (high - low) / 2)

    def _limits(
        self, limit: TensorVariable, shape: tuple[int, ...], where: str
    ) -> tuple[Limit, ...]:
        """Write the limit of each entry as a linear function of the earlier variables."""
        limit = pt.broadcast_to(limit, shape).ravel()
        parents = parents_of([limit], self.conditionals)
        program = program_of([x.value for x in parents], [limit])
        starts = [self._starts[x.value] for x in parents]
        origin, labels = (
            np.concatenate([[], *starts], axis=None),
            [y for x in parents for y in x.labels],
        )

        def at(move: Array) -> Array:
            parts = np.split(origin + move, np.cumsum([x.size for x in starts]))
            with uncompiled():
                found = program(*(x.reshape(y.shape) for x, y in zip(parts, starts, strict=False)))
            return np.array(found[0], dtype=float)

        base = at(0 * origin)
        is_finite = np.isfinite(base)
        changes = [at(x)[is_finite] - base[is_finite] for x in np.eye(len(origin))]
        slopes = np.zeros((len(origin), len(base)))
        slopes[:, is_finite] = np.round(np.reshape(changes, (len(origin), is_finite.sum())), 12)
        move = np.random.default_rng(0).uniform(0.1, 3, len(origin))
        if not np.allclose(at(move), base + move @ slopes):
            raise SpecificationError(
                f"A limit of {where} is a function of other variables that is not linear. Make a "
                "variable with fixed limits, and move it, as in lower + width * pm.Uniform('u')."
            )
        return tuple(
            {"": float(x - origin @ weights)}
            | {label: float(w) for label, w in zip(labels, weights, strict=True) if w}
            if np.isfinite(x)
            else None
            for x, weights in zip(base, slopes.T, strict=True)
        )

    def argument(self, graph: TensorVariable) -> float | str | None:
        """Give an argument as its one number, or as the label of the scalar that it is, or None."""
        parents = parents_of([graph], self.conditionals)
        if random_inputs([graph]) or len(parents) > 1 or (parents and parents[0].value.ndim):
            return None
        with uncompiled():
            program = program_of([x.value for x in parents], [graph])
            if not parents:
                numbers = np.unique(program()[0])
                return float(numbers[0]) if len(numbers) == 1 else None
            is_same = all(np.allclose(program(np.array(x))[0], x) for x in (0.37, 1.9))
        return parents[0].labels[0] if is_same else None

    def described(self, graph: TensorVariable) -> str:
        """Word a distribution, or one of its arguments, for the table of parameters."""
        if graph.owner and graph.owner.op == pt.neg:
            return f"-{self.described(graph.owner.inputs[0])}"
        if not is_random(graph):
            read = [x.value.name or "" for x in parents_of([graph], self.conditionals)]
            inner = [self.described(x) for x in random_inputs([graph])] or read
            return f"f({', '.join(inner)})" if inner else "..."
        family, arguments = family_and_arguments(graph)
        found = {name: self.argument(x) for name, x in arguments.items()}
        words = {k: self.described(arguments[k]) if x is None else x for k, x in found.items()}
        if not any(name.isdigit() for name in words):
            return worded(family, {k: x for k, x in words.items() if (k, x) != ("loc", 0)})
        unnamed = (x if isinstance(x, str) else f"{x:.3g}" for x in words.values())
        return f"{family}({', '.join(unnamed)})"


def _is_covariance(draw: TensorVariable) -> bool:
    """Tell whether an array holds sds or correlations of effects, and so is no effect itself."""
    return is_random(draw) and family_and_arguments(draw)[0].startswith("LKJ")


def _axes(
    name: str, shape: Sequence[int], coords: Sequence[tuple[str | None, Sequence[object] | None]]
) -> dict[str, tuple[str | int | float, ...]]:
    """Name each axis of a variable and its coordinates. By default they are as ArviZ names them."""
    axes: dict[str, tuple[str | int | float, ...]] = {}
    for k, length in enumerate(shape):
        dim, values = coords[k] if k < len(coords) else (None, None)
        plain = (x.item() if isinstance(x, np.number | np.str_) else x for x in values or ())
        found = tuple(x if isinstance(x, str | int | float) else str(x) for x in plain)
        if values is not None and len(found) != length:
            raise SpecificationError(
                f"The variable {show(name)} has {length} entries along {show(dim)}, which has "
                f"{len(found)} coordinates. Make them agree."
            )
        axes[dim if dim and dim not in axes else f"{name}_dim_{k}"] = found or tuple(range(length))
    return axes


class ModelVariables(JointDensity):
    """The free variables of a ``pm.Model``, and their joint prior with the model's potentials.

    Parameters
    ----------
    model : pm.Model
        Its shared data are taken as they are now.
    where : str
        The analyst's argument that made the model, for errors.

    Attributes
    ----------
    records : tuple of Variable
    """

    def __init__(self, model: pm.Model, where: str) -> None:
        for observed in model.observed_RVs:
            raise SpecificationError(
                f"{where} makes the observed variable {show(observed.name)}, but a term has "
                "parameters alone. Make what is observed an outcome or an indicator of the model."
            )
        describer = Describer()
        for variable in model.free_RVs:
            dims = model.named_vars_to_dims.get(variable.name, ())
            describer.add(
                variable.name,
                variable,
                f"The variable {show(variable.name)} of {where}",
                model.rvs_to_transforms[variable],
                [(dim, model.coords.get(dim)) for dim in dims],
                model.rvs_to_initial_values.get(variable),
            )
        self.records = tuple(describer.records)
        potentials = {x.name: describer.given_earlier(x) for x in model.potentials}
        super().__init__(describer.conditionals, potentials, where)
