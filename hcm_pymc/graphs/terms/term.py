"""`PymcTerm`, a function of ``terms=`` as a graph of data and parameters, and the checks on it."""

import math
from collections.abc import Callable, Mapping
from itertools import zip_longest
from typing import NamedTuple, TypeAlias

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.variable import TensorVariable

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.offsets import RowData, RowFunction
from hcm_pymc.design.tables.table import Column
from hcm_pymc.design.term_function import (
    Deterministic,
    MissingFunction,
    TermData,
    TermFunction,
    count_rows,
)
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.graphs.evaluation.interpreter import Program
from hcm_pymc.graphs.priors.variables import ModelVariables
from hcm_pymc.graphs.terms import calling
from hcm_pymc.graphs.terms.derivatives import RowGraph
from hcm_pymc.graphs.terms.rows import Output, substituted, with_fitted_statistics

# The dimensions that the analyst gave a ``pm.Deterministic``, if any.
Dims: TypeAlias = tuple[str | None, ...] | None

# The operations on floats whose slope is zero wherever they have one.
_STEPS = (
    scalar.Floor,
    scalar.Ceil,
    scalar.Trunc,
    scalar.Sign,
    scalar.RoundHalfToEven,
    scalar.RoundHalfAwayFromZero,
)

# A search for steps tries this many values of a variable, in each of this many rows.
_GRID, _ROWS = 1_000, 20


class _Graph(NamedTuple):
    """A term's inputs, by key of the data and by name of a random variable, and its outputs."""

    data: dict[str, TensorVariable]
    variables: dict[str, TensorVariable]
    values: TensorVariable
    deterministics: dict[str, TensorVariable]


class PymcTerm(TermFunction):
    """The analyst's function of tensors. Once it is defined, its graph replaces its code."""

    def __init__(self, name: str, function: calling.Function, suffix: str = "") -> None:
        super().__init__(name)
        self._function, self._suffix, self._knows_variables = function, suffix, False

    def __getstate__(self) -> dict[str, object]:
        # The function may be a lambda, or hold all of a notebook's data, and is no longer needed.
        return vars(self) | {"_function": None, "graph": cloudpickle.dumps(vars(self).get("graph"))}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, graph=cloudpickle.loads(state["graph"]))

    def find_variables(self, columns: Mapping[str, Column]) -> None:
        """Call the function on examples, to see what it reads."""
        if not self._knows_variables:
            self.reads = calling.find_reads(self._function, self.title, columns)
            self.variables, self._knows_variables = tuple(self.reads), True

    def twin(self, suffix: str) -> "PymcTerm":
        """Make a function that reads the same variables, and whose own names end in the suffix."""
        other = PymcTerm(self.name, self._function, suffix)
        other.reads, other.variables, other._knows_variables = self.reads, self.variables, True
        return other

    def define(self, data: RowData) -> None:
        """Call the function, make its variables parameters, and fix its statistics."""
        called = calling.call(self._function, self.title, data, self.levels or {}, self._suffix)
        self.prior = prior = ModelVariables(called.model, where=self.title)
        self.records = tuple(prior.records)
        # At the start itself, a zero could hide how the values depend on the data.
        start, noise = self.start, np.random.default_rng(0).normal(size=len(self.start))
        self._point = point = np.where(start == 0, 0.1 * noise, start * (1 + 0.01 * noise))
        self.graph = graph = self._graph_of(called, data, point)
        self._check_smooth()
        vector = pt.dvector("parameters")
        parts = {graph.variables[k]: x for k, x in self._parts(vector).items()}
        values, *named = substituted([graph.values, *graph.deterministics.values()], parts)
        self._rows = RowGraph(self, graph.data, vector, values)
        self._rows.program("pullback")
        self._named = Program([vector], named, list(graph.data.values()))
        self._check_rows(data, point)

    def _parts(self, vector: TensorVariable) -> dict[str, TensorVariable]:
        """Split a vector in the order of the labels into the random variables."""
        parts, first = {}, 0
        for record in self.records:
            size = math.prod(record.shape)
            own = (
                vector[first : first + size].reshape(record.shape) if record.axes else vector[first]
            )
            parts[record.name], first = own, first + size
        return parts

    def _graph_of(self, called: calling.Called, data: RowData, point: Array) -> _Graph:
        """Give the result as a function of new inputs, for the data and the random variables."""
        inputs = {k: pt.vector(k, dtype=x.dtype.name) for k, x in data.items()}
        variables = {
            x.name: pt.tensor(x.name, dtype="float64", shape=x.shape) for x in self.records
        }
        new = {called.model[k]: x for k, x in variables.items()}
        new |= {x: inputs[k] for k, x in called.data.items()}
        outputs = substituted([called.result, *called.model.deterministics], new)
        outputs = substituted(outputs, self._constants(outputs, set(new.values())))
        values = {variables[k]: x for k, x in self._parts(point).items()}
        try:
            (result, shape, _), *named = with_fitted_statistics(
                outputs, {inputs[k]: x for k, x in data.items()}, values
            )
        except Exception as error:
            raise SpecificationError(
                f"{self.title} could not be evaluated on its {count_rows(data):,} rows: "
                f"{type(error).__name__}: {error}. In a choice, a row is one available alternative "
                "of one task. A factor arrives as codes from 0."
            ) from error
        if shape == () and not self.variables:  # one number for all rows
            result = pt.alloc(result, next(iter(inputs.values())).shape[0])
        elif shape != (count_rows(data),):
            raise SpecificationError(
                f"{self.title} returns a tensor of shape {shape}, but must return one number for "
                f"each of its {count_rows(data):,} rows, as data[name] has. In a choice, a row is "
                "one available alternative of one task."
                + " Take its one column with [:, 0]."
                * (shape == (count_rows(data), 1))
            )
        names = [x.name for x in called.model.deterministics]
        self.deterministics = {
            name: self._described(called.model, name, x)
            for name, x in zip(names, named, strict=True)
        }
        tensors = {name: x.tensor for name, x in zip(names, named, strict=True)}
        return _Graph(inputs, variables, result.astype("float64"), tensors)

    def _described(self, model: pm.Model, name: str, output: Output) -> Deterministic:
        """Give the axes of a ``pm.Deterministic``, by default with the names that ArviZ gives."""
        dims = model.named_vars_to_dims.get(name)
        axes = {
            dim or f"{name}_dim_{k}": list(model.coords.get(dim) or range(length))
            for k, (dim, length) in enumerate(zip_longest(dims or (), output.shape))
        }
        if tuple(map(len, axes.values())) != output.shape:
            raise SpecificationError(
                f"{self.title} gives {show(name)} the dimensions {listing(axes)}, which do not fit "
                f"its shape {output.shape}. Leave dims= out of what has an entry for each row."
            )
        return Deterministic(axes, output.has_rows, dims)

    def _constants(
        self, outputs: list[TensorVariable], known: set[Variable]
    ) -> dict[Variable, Variable]:
        """Give the present value of each other ``pm.Data``, and refuse any other input."""
        others = [
            x for x in graph_inputs(outputs) if x not in known and not isinstance(x, Constant)
        ]
        if any(isinstance(x.type, RandomType) or not isinstance(x, SharedVariable) for x in others):
            raise SpecificationError(
                f"{self.title} uses a random or symbolic variable that it did not make by name. "
                'Make each inside the function, as pm.Normal("slope", ...) and not with .dist().'
            )
        return {x: x.type.make_constant(x.get_value()) for x in others}

    def _check_smooth(self) -> None:
        """Refuse a variable that moves the values by steps alone, so that its gradient is zero."""
        nodes, reached = list(toposort([self.graph.values])), set(ancestors([self.graph.values]))
        for name, variable in self.graph.variables.items():
            smooth, moved = {variable}, {variable}
            for node in nodes:
                if not moved.isdisjoint(node.inputs) and not str(node.op).startswith("Shape"):
                    moved.update(node.outputs)
                is_step = isinstance(getattr(node.op, "scalar_op", None), _STEPS)
                if not is_step and not smooth.isdisjoint(node.inputs):
                    smooth.update(
                        x for x in node.outputs if "float" in getattr(x, "dtype", "float")
                    )
            if variable in reached and self.graph.values in moved - smooth:
                raise SpecificationError(
                    f"{self.title} has no gradient in {show(name)}, which it only compares or "
                    "rounds. Smooth the step, as with pm.math.sigmoid((x - threshold) / width)."
                )

    def _check_rows(self, data: RowData, point: Array) -> None:
        """Refuse values that depend on other rows, and note if they go by a row's position."""
        rows, rng = count_rows(data), np.random.default_rng(0)
        expected = self.values(data, point)
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)

        def agrees(taken: Ints, compared: Flags | slice) -> bool:
            found = self.values(TermData({k: x[taken] for k, x in data.items()}), point)
            return found.shape == taken.shape and np.allclose(
                found[compared], expected[taken][compared], 1e-6, 1e-6 * size, equal_nan=True
            )

        kept = rng.random(rows) < 0.5
        if not agrees(np.where(kept, np.arange(rows), rng.permutation(rows)), kept):
            raise SpecificationError(
                f"The value of {self.title} in one row depends on other rows, as with a cumulative "
                "sum, a sort or an exact Gaussian process, so its prediction would too. Compute "
                "such values as a column of the table, or use pm.gp.HSGP."
            )
        try:
            applies_anywhere = agrees(rng.permutation(rows)[: max(1, rows // 2)], slice(None))
        except ValueError:
            applies_anywhere = False
        self.fitted_rows = None if applies_anywhere else rows

    def deterministics_on(self, data: RowData) -> Callable[[Array], dict[str, Array]]:
        """Give the function from parameters to the value of each ``pm.Deterministic``."""
        evaluate = self._named.given(*(data[name] for name in self.graph.data))
        return lambda x: dict(zip(self.deterministics, map(np.array, evaluate(x)), strict=True))

    def values(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows,) values."""
        return self._rows.values(data, parameters)

    def pullback(self, data: RowData, parameters: Array, weights: Array) -> Array:
        """Give the gradient of ``weights @ values`` in the parameters."""
        return self._rows.pullback(data, parameters, weights)

    def jacobian(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows, labels) derivatives of the values."""
        return self._rows.jacobian(data, parameters)

    def slope_in(self, variable: str) -> RowFunction:
        """Give the derivative of each row's value in that row's entry of a numeric variable."""
        return self._rows.slope_in(variable)

    def jumps(self, variable: str, values: Array) -> bool:
        """Tell whether, on a fine grid, it ever changes by more than its slope explains."""
        column = self.fitted.get(variable)
        if column is None or column.dtype != float or self.fitted_rows or not len(values):
            return False
        grid, step = np.linspace(values.min(), values.max(), _GRID, retstep=True)
        # The other variables are as in some fitted rows.
        rows = np.linspace(0, len(column) - 1, _ROWS if len(self.variables) > 1 else 1, dtype=int)
        data = TermData({name: np.repeat(x[rows], _GRID) for name, x in self.fitted.items()})
        data[variable] = np.tile(grid, len(rows))
        curves = self.values(data, self._point).reshape(-1, _GRID)
        slopes = np.abs(self.slope_in(variable).values(data, self._point)).reshape(-1, _GRID)
        with np.errstate(invalid="ignore"):
            unexplained = np.abs(np.diff(curves)) - 2 * step * (slopes[:, 1:] + slopes[:, :-1])
        return bool((unexplained > 1e-6 * np.abs(curves[np.isfinite(curves)]).max(initial=0)).any())


def term_tensors(
    function: RowFunction,
    data: Mapping[str, TensorVariable],
    variables: Mapping[str, TensorVariable],
) -> tuple[TensorVariable, dict[str, tuple[TensorVariable, Dims]]]:
    """Give a term's values, and its ``pm.Deterministic`` variables by name, for another model.

    `data` has a vector for each key of the term's data. `variables` has a tensor for each of its
    random variables, by name.
    """
    if isinstance(function, MissingFunction):
        function.refuse()
    assert isinstance(function, PymcTerm)
    graph = function.graph
    pairs = [(x, data[k]) for k, x in graph.data.items()]
    pairs += [(x, variables[k]) for k, x in graph.variables.items()]
    new = {old: old.type.filter_variable(pt.cast(given, old.dtype)) for old, given in pairs}
    values, *named = substituted([graph.values, *graph.deterministics.values()], new)
    each = zip(function.deterministics.items(), named, strict=True)
    return values, {name: (tensor, own.dims) for (name, own), tensor in each}
