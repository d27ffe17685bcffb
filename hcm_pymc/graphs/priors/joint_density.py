"""The joint log-density of some PyMC distributions, as a function of one vector of their values.

Each distribution is a `Conditional`: a graph in which the variables that it depends on are plain
inputs. From that one form come the density and its gradient, which NumPy evaluates, prior draws,
and PyMC's own variables for any ``pm.Model``.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import CheckParameterValue
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.parameters.joint import JointPrior
from hcm_pymc.errors import SpecificationError, listing, warn
from hcm_pymc.graphs.evaluation.interpreter import Program, uncompiled
from hcm_pymc.graphs.priors.distribution_parts import generators, random_inputs, replaced

# Gives the vector of the values of some labels.
TensorOf: TypeAlias = Callable[[Sequence[str]], TensorVariable]
# What PyMC raises when it cannot draw, as from an improper distribution.
NO_DRAWS = (NotImplementedError, OverflowError, ValueError)


class Conditional(NamedTuple):
    """The distribution of one variable, given the values of those before it.

    Attributes
    ----------
    labels : sequence of str
        The labels of its entries.
    value : tensor
        The input that stands for its value in the other graphs. Its shape is known.
    draw : tensor
        Its distribution. If that is a scalar and `value` a vector, each entry has it separately.
    transform : Transform or None
        PyMC's transform of it.
    order : int
        1 if its entries must increase along the last axis, -1 if they must decrease, and else 0.
    """

    labels: Sequence[str]
    value: TensorVariable
    draw: TensorVariable
    transform: Transform | None = None
    order: int = 0

    def log_density(self, where: str) -> TensorVariable:
        """Give the log-density at `value`, with an entry for each independent part."""
        value = self.value
        try:
            with uncompiled(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if self.draw.ndim == value.ndim:
                    found = pm.logp(self.draw, value, warn_rvs=False)
                else:
                    entry = self.draw.type()
                    found = pm.logp(self.draw, entry, warn_rvs=False)
                    found = pytensor.graph.vectorize_graph(found, {entry: value})
        except (NotImplementedError, RuntimeError) as error:
            raise SpecificationError(
                f"{where} has no density that PyMC can derive ({str(error).splitlines()[0]}). "
                "Write it as one distribution, whose arguments may be others."
            ) from error
        return _without_checks(pt.broadcast_to(found, value.type.shape[: found.ndim]))


def _without_checks(density: TensorVariable) -> TensorVariable:
    """Make a density -inf where PyMC would raise that an argument is invalid."""
    for x in ancestors([density]):
        if x.owner and isinstance(x.owner.op, CheckParameterValue):
            value, *conditions = x.owner.inputs
            checked = pt.switch(pt.all(pt.stack(conditions)), value, -np.inf).astype(x.dtype)
            return _without_checks(replaced([density], {x: checked})[0])
    return density


def program_of(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Program:
    """Make the program of graphs that are not random, though they may read the shape of a draw."""
    unused = {x: Constant(x.type, np.random.default_rng(0)) for x in generators(outputs)}
    return Program(inputs, replaced(outputs, unused))


class Sampler:
    """Draws a `Conditional`, given the values of its `parents`."""

    def __init__(self, conditional: Conditional, parents: Sequence[Conditional]) -> None:
        fresh = {x: x.type() for x in generators([conditional.draw])}
        inputs = [*(x.value for x in parents), *fresh.values()]
        self._program = Program(inputs, replaced([conditional.draw], fresh))
        self._generators, self._order = len(fresh), conditional.order

    def __call__(self, parents: Sequence[Array], rng: np.random.Generator) -> Array:
        """Draw once. An ordered vector is sorted, which is exact for exchangeable entries."""
        streams: list[Any] = [
            np.random.default_rng(x) for x in rng.integers(2**63, size=self._generators)
        ]
        with uncompiled():
            drawn = np.asarray(self._program(*parents, *streams)[0]).astype(np.float64)
        return np.sort(drawn * self._order) * self._order if self._order else drawn


def parents_of(graphs: Sequence[Variable], among: Sequence[Conditional]) -> list[Conditional]:
    """Find the variables whose values some graphs read."""
    read = set(ancestors(graphs))
    return [x for x in among if x.value in read]


class JointDensity(JointPrior):
    """The product of some conditional densities, and of the exponentials of some potentials.

    `where` says in errors which of the analyst's arguments made them.

    Attributes
    ----------
    potential_names : list of str
        The name of each potential.
    """

    def __init__(
        self,
        conditionals: Sequence[Conditional],
        potentials: Mapping[str, TensorVariable],
        where: str,
    ) -> None:
        self._conditionals, self._where = list(conditionals), where
        self.labels = [label for x in conditionals for label in x.labels]
        self._densities = [x.log_density(where) for x in conditionals]
        self.terms: list[list[str]] = []
        for x, density in zip(conditionals, self._densities, strict=True):
            count = math.prod(x.value.type.shape[: density.ndim])
            self.terms += np.array(x.labels, dtype=object).reshape(count, -1).tolist()
        self.first_potential = len(self.terms)
        self.potential_names = list(potentials)
        for potential in potentials.values():
            self._densities.append(potential.sum())
            self.terms.append([y for x in parents_of([potential], conditionals) for y in x.labels])
        if random_inputs(self._densities):
            raise SpecificationError(
                f"{where} depends on a distribution that is no variable of the model, as "
                "pm.Normal.dist() is. Give it a name, as in pm.Normal('name')."
            )
        self._samplers: dict[int, Sampler] = {}

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(vars(self)))  # PyMC's transforms hold local functions

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def _given(self, graphs: Sequence[TensorVariable], tensor_of: TensorOf) -> list[TensorVariable]:
        """Put tensors in the place of the values that some graphs read."""
        read = parents_of(graphs, self._conditionals)
        shaped = {x.value: pt.reshape(tensor_of(x.labels), x.value.type.shape) for x in read}
        return replaced(graphs, {old: new.astype(old.dtype) for old, new in shaped.items()})

    def graph_of(self, counted: Sequence[bool], tensor_of: TensorOf) -> TensorVariable:
        """Give the sum of the terms that are `counted`, at tensors of the labels that they read."""
        total, first = pt.constant(np.float64(0)), 0
        sizes = [
            math.prod(x.value.type.shape[: density.ndim])
            for x, density in zip(self._conditionals, self._densities, strict=False)
        ]
        for k, density in enumerate(self._densities):
            size = sizes[k] if k < len(sizes) else 1
            own, first = np.flatnonzero(counted[first : first + size]), first + size
            if len(own):
                total += (density if len(own) == size else density.ravel()[own]).sum()
        return self._given([total], tensor_of)[0]

    def _slices(self, vector: TensorVariable) -> TensorOf:
        """Give the function that takes a variable's entries from a vector of all the labels."""
        position = {label: k for k, label in enumerate(self.labels)}
        return lambda labels: vector[position[labels[0]] : position[labels[-1]] + 1]

    @cached_property
    def _each_term(self) -> Program:
        vector = pt.dvector("values")
        terms = pt.concatenate([x.ravel() for x in self._densities])
        return program_of([vector], self._given([terms], self._slices(vector)))

    @cached_property
    def _totals(self) -> dict[bytes, Program]:
        """The program of the sum and its gradient, for each set of terms asked for so far."""
        return {}

    def log_densities(self, values: Array) -> Array:
        """Give the value of each term."""
        return np.array(self._each_term(values)[0], dtype=float)

    def with_gradient(self, values: Array, counted: Array) -> tuple[float, Array]:
        """Give the sum of the terms at which `counted` is 1, and its gradient."""
        if (key := counted.tobytes()) not in self._totals:
            vector = pt.dvector("values")
            total = self.graph_of(list(counted > 0), self._slices(vector))
            try:
                with uncompiled():
                    gradient = pytensor.grad(total, vector, disconnected_inputs="ignore")
            except (NullTypeGradError, NotImplementedError) as error:
                raise SpecificationError(
                    f"PyTensor cannot differentiate the density of {self._where}, and every method "
                    "of fitting needs its gradient. Use another distribution."
                ) from error
            self._totals[key] = program_of([vector], [total, gradient])
        value, slopes = self._totals[key](values)
        return float(value), np.asarray(slopes, dtype=float)

    def _number(self, label: str) -> int:
        return next(k for k, x in enumerate(self._conditionals) if label in x.labels)

    def parents(self, label: str) -> list[str]:
        """Give the labels of the variables on which the distribution of a label depends."""
        draw = self._conditionals[self._number(label)].draw
        return [y for x in parents_of([draw], self._conditionals) for y in x.labels]

    def draw(self, label: str, values: Values, rng: np.random.Generator) -> dict[str, float]:
        """Draw the whole variable that has a label, given those that it depends on, by label."""
        own = self._conditionals[k := self._number(label)]
        parents = parents_of([own.draw], self._conditionals)
        if k not in self._samplers:
            self._samplers[k] = Sampler(own, parents)
            if len(self._samplers) == 1 and self.first_potential < len(self.terms):
                warn(f"Draws from the prior ignore the pm.Potential of {self._where}, as in PyMC.")
        given = [
            np.reshape([float(values[y]) for y in x.labels], x.value.type.shape) for x in parents
        ]
        try:
            drawn = self._samplers[k](given, rng)
        except NO_DRAWS as error:
            raise SpecificationError(
                f"PyMC cannot draw from the prior of {listing(own.labels)} "
                f"({str(error).splitlines()[0]}). Give it another prior, which must be proper."
            ) from error
        labels = own.labels if drawn.size == len(own.labels) else [label]
        return dict(zip(labels, drawn.ravel().tolist(), strict=True))

    def distribution(self, label: str, tensor_of: TensorOf) -> Conditional:
        """Give the distribution of a label's variable, for ``register_rv`` of another model.

        It depends on the tensors of its parents, and has a random generator of its own. If each
        label has the distribution separately, it is that of this label alone.
        """
        own = self._conditionals[self._number(label)]
        fresh = {x: pytensor.shared(np.random.default_rng()) for x in generators([own.draw])}
        draw = self._given(replaced([own.draw], fresh), tensor_of)[0]
        labels = own.labels if own.draw.ndim == own.value.ndim else [label]
        return own._replace(labels=labels, draw=draw)
