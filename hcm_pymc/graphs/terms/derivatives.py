"""Evaluate and differentiate a tensor that has an entry for each row of some data."""

import uuid
from collections.abc import Callable, Mapping, Sequence

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.tensor.variable import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.design.offsets import RowData, RowFunction
from hcm_pymc.design.tables.table import Column
from hcm_pymc.design.term_function import TermData, TermFunction, count_rows
from hcm_pymc.errors import DataError, HCMError, SpecificationError, show
from hcm_pymc.graphs.evaluation.interpreter import Program, uncompiled
from hcm_pymc.graphs.evaluation.operations import Value

_STEP = 1e-6  # of a central difference, relative to the parameter if that is above 1


def _pullback(
    output: TensorVariable, wrt: TensorVariable, weights: TensorVariable
) -> TensorVariable:
    """Give the gradient of ``weights @ output``, which is 0 if the output does not depend on it."""
    with uncompiled():
        return pytensor.grad(None, wrt, known_grads={output: weights}, disconnected_inputs="ignore")


class RowGraph(RowFunction):
    """The `RowFunction` of a graph whose value in a row depends on that row of the data alone.

    Parameters
    ----------
    term : TermFunction
        The term that the graph belongs to, which reads the data.
    data : dict
        The input of the graph for each key of the data.
    parameters : (labels,) tensor
        Its other input.
    output : (rows,) tensor
    """

    def __init__(
        self,
        term: TermFunction,
        data: Mapping[str, TensorVariable],
        parameters: TensorVariable,
        output: TensorVariable,
    ) -> None:
        self.name, self.variables = term.name, term.variables
        self.labels = [label for record in term.records for label in record.labels]
        self._term, self._graph = term, (dict(data), parameters, output)
        self._programs: dict[str, Program] = {}
        self._slopes: dict[str, RowGraph] = {}
        self._id = uuid.uuid4()  # tells its results from those of other graphs on the same data
        self._has_tangent = True

    def __getstate__(self) -> dict[str, object]:
        # Plain pickle cannot take an Op that the analyst defined in a notebook.
        return vars(self) | {"_graph": cloudpickle.dumps(self._graph), "_programs": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _graph=cloudpickle.loads(state["_graph"]))

    def read(self, columns: Mapping[str, Column], rows: int) -> RowData:
        """Read the data as the term does."""
        return self._term.read(columns, rows)

    def values(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows,) values."""
        return self._run("values", data, count_rows(data), parameters)

    def pullback(self, data: RowData, parameters: Array, weights: Array) -> Array:
        """Give the gradient of ``weights @ values`` in the parameters."""
        return self._run("pullback", data, len(parameters), parameters, weights)

    def jacobian(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows, labels) derivatives of the values, by one pass for each label."""
        jacobian = np.empty((count_rows(data), len(parameters)))
        for k, unit in enumerate(np.eye(len(parameters))):
            jacobian[:, k] = self._along(data, parameters, unit)
        return jacobian

    def _along(self, data: RowData, parameters: Array, unit: Array) -> Array:
        """Give the derivative of the values in the parameter at which `unit` is 1."""
        if self._has_tangent:
            try:
                self.program("tangent")
            except HCMError:  # the gradient of some Op has no gradient of its own
                self._has_tangent = False
        if self._has_tangent:
            exact = self._run("tangent", data, count_rows(data), parameters, unit)
            if np.isfinite(exact).all():  # it is NaN wherever a zero meets an infinite slope
                return exact
        step = _STEP * max(1.0, abs(float(parameters @ unit)))
        above, below = (self.values(data, parameters + x * unit) for x in (step, -step))
        with np.errstate(invalid="ignore"):
            return (above - below) / (2 * step)

    def slope_in(self, variable: str) -> "RowGraph":
        """Give the derivative of each row's value in its entry of a numeric variable."""
        data, parameters, output = self._graph
        if data[variable].dtype != "float64":
            raise SpecificationError(
                f"{self._term.title} indexes by {show(variable)}, so it has no slope in it. "
                "Compare its values with fit.scenario, or make the column categorical."
            )
        if variable not in self._slopes:
            ones = pt.ones_like(data[variable])
            slope = self._derivative(output, data[variable], ones, f" in {show(variable)}")
            self._slopes[variable] = RowGraph(self._term, data, parameters, slope)
        return self._slopes[variable]

    def program(self, kind: str) -> Program:
        """Make the program of the "values", their "pullback", or their "tangent" in a direction."""
        if kind not in self._programs:
            (data, parameters, output), vector = self._graph, pt.dvector()
            if kind == "pullback":
                output = self._derivative(output, parameters, vector)
            elif kind == "tangent":
                # A pullback is linear in its weights, and its own pullback in them is the tangent.
                weights = pt.zeros(next(iter(data.values())).shape)
                output = self._derivative(
                    self._derivative(output, parameters, weights), weights, vector
                )
            inputs = [parameters] if kind == "values" else [parameters, vector]
            self._programs[kind] = Program(inputs, [output], list(data.values()))
        return self._programs[kind]

    def _derivative(
        self, output: TensorVariable, wrt: TensorVariable, weights: TensorVariable, what: str = ""
    ) -> TensorVariable:
        try:
            return _pullback(output, wrt, weights)
        except Exception as error:
            cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise SpecificationError(
                f"{self._term.title} has no gradient{what} ({cause}). Write it with the functions "
                "of pm.math or pytensor.tensor, or give your own Op a gradient."
            ) from error

    def _run(self, kind: str, data: RowData, size: int, *inputs: Array) -> Array:
        """Evaluate a program, whose part that depends on the data alone is kept with the data."""
        if not count_rows(data) or not size:
            return np.zeros(size)
        computed = data.computed if isinstance(data, TermData) else {}
        program = self.program(kind)
        try:
            function: Callable[..., Sequence[Value]] | None = computed.get((self._id, kind))
            if function is None:
                function = program.given(*(data[name] for name in self._graph[0]))
                computed[self._id, kind] = function
            (result,) = function(*(np.asarray(x, dtype=float) for x in inputs))
        except (np.linalg.LinAlgError, ParameterValueError):
            return np.full(size, np.nan)  # as for any point outside the function's domain
        except Exception as error:
            raise DataError(
                f"{self._term.title} could not be evaluated on these data: {type(error).__name__}: "
                f"{error}. Check that they hold values of the kind and range of the fitted data."
            ) from error
        return np.array(result, dtype=float)
