"""A fitted expression as a `RowFunction`, which the likelihoods evaluate at any parameters.

It serves ``offset(expression)``, and the part of a term that holds parameters. All of it is NumPy.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.design.formulas.derivatives import times
from hcm_pymc.design.formulas.expression import Expression
from hcm_pymc.design.formulas.program import Program
from hcm_pymc.design.formulas.transforms import as_floats
from hcm_pymc.design.offsets import RowData, RowFunction
from hcm_pymc.design.tables.table import Column

_STEP = 1e-5  # of a parameter, as a share of its size, for the derivatives of a slope


class _Data(dict[str, NDArray[np.generic]]):
    """The variables of an expression in some rows, with the codes of a factor's levels.

    Attributes
    ----------
    columns : dict
        The variables as they were given.
    inputs : list of array
        The values of the program's inputs.
    last_run : tuple
        The bytes of the latest parameters, and the values of that run, which its gradient uses
        again. It is replaced as a whole, so threads that overwrite each other's only lose time.
    input_slopes : dict
        (position of an input, variable) -> its slope, once that has been asked for.
    """

    def __init__(self, columns: Mapping[str, Column], rows: int, program: Program) -> None:
        super().__init__(
            (name, x.cat.codes.to_numpy() if _is_factor(x) else x.to_numpy(float))
            for name, x in columns.items()
        )
        self.columns, self.rows = columns, rows
        with np.errstate(all="ignore"):
            self.inputs = [_numbers(x.evaluate(columns)) for x in program.inputs]
        self.last_run: tuple[bytes | None, list[Array]] = (None, [])
        self.input_slopes: dict[tuple[int, str], Array] = {}


def _is_factor(value: object) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _numbers(value: object) -> Array:
    """Give a part of an expression as floats, and refuse a factor."""
    if _is_factor(value):
        name = getattr(value, "name", "a column")
        raise TypeError(f'"{name}" is a factor, so compare it with a level, as in ({name} == "a").')
    return as_floats(value)


class ExpressionFunction(RowFunction):
    """The value of an expression in each row. Its names are variables, but for the `parameters`.

    Attributes
    ----------
    expression : Expression
        The fitted tree.
    """

    def __init__(self, name: str, expression: Expression, parameters: Collection[str]) -> None:
        self.name, self.expression = name, expression
        self.labels = [x for x in parameters if x in expression.names]
        self.variables = sorted(expression.names.difference(parameters))
        self._program = Program(expression, self.labels)

    def read(self, columns: Mapping[str, Column], rows: int) -> RowData:
        """Compute the parts that hold no parameter."""
        own = {name: columns[name].reset_index(drop=True).rename(name) for name in self.variables}
        return _Data(own, rows, self._program)

    def _run(self, data: RowData, parameters: Array) -> tuple[_Data, list[Array]]:
        """Run the program, unless the last run on these data had the same parameters."""
        assert isinstance(data, _Data)
        parameters = np.asarray(parameters, dtype=float)
        key, values = data.last_run
        if key != parameters.tobytes():
            values = self._program.run(parameters, data.inputs)
            data.last_run = parameters.tobytes(), values
        return data, values

    def values(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows,) values."""
        data, values = self._run(data, parameters)
        return np.full(data.rows, self._program.result(values))

    def jacobian(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows, labels) derivatives of the values."""
        data, values = self._run(data, parameters)
        jacobian = np.empty((len(self.labels), data.rows))
        for k, own in enumerate(self._program.derivatives(values, range(len(self.labels)))):
            jacobian[k] = own
        return jacobian.T

    def pullback(self, data: RowData, parameters: Array, weights: Array) -> Array:
        """Give the gradient of ``weights @ values`` in the parameters."""
        return _weighted(weights, self.jacobian(data, parameters))

    def slope_in(self, variable: str) -> RowFunction:
        """Give the derivative in a variable. At a kink it is the mean of the two sides."""
        return ExpressionSlope(self, variable)

    def slopes(self, data: RowData, parameters: Array, variable: str) -> Array:
        """Give the (rows,) derivatives in a variable."""
        data, values = self._run(data, parameters)
        inputs = {k: x for k, x in enumerate(self._program.inputs) if variable in x.names}
        for k, own in inputs.items():
            if (k, variable) not in data.input_slopes:
                up, down = (own.slope(data.columns, {variable: x}) for x in (1.0, -1.0))
                data.input_slopes[k, variable] = (up - down) / 2
        outer = self._program.derivatives(values, [len(self.labels) + k for k in inputs])
        inner = (data.input_slopes[k, variable] for k in inputs)
        return sum(map(times, outer, inner), np.zeros(data.rows))


class ExpressionSlope(RowFunction):
    """The derivative of an `ExpressionFunction`, `of`, in one of its variables.

    Its values are exact. Its own derivatives in the parameters are central differences of those.
    """

    def __init__(self, of: ExpressionFunction, variable: str) -> None:
        self.of, self.variable = of, variable
        self.name, self.variables, self.labels = of.name, of.variables, of.labels

    def read(self, columns: Mapping[str, Column], rows: int) -> RowData:
        """Read the data as the function itself does."""
        return self.of.read(columns, rows)

    def values(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows,) slopes."""
        return self.of.slopes(data, parameters, self.variable)

    def jacobian(self, data: RowData, parameters: Array) -> Array:
        """Give the (rows, labels) derivatives of the slopes."""
        assert isinstance(data, _Data)
        jacobian = np.empty((data.rows, len(self.labels)))
        for k, step in enumerate(np.diag(_STEP * np.maximum(np.abs(parameters), 1e-2))):
            up, down = (self.values(data, parameters + x) for x in (step, -step))
            with np.errstate(invalid="ignore"):
                jacobian[:, k] = (up - down) / (2 * step[k])
        return jacobian

    def pullback(self, data: RowData, parameters: Array, weights: Array) -> Array:
        """Give the gradient of ``weights @ values`` in the parameters."""
        return _weighted(weights, self.jacobian(data, parameters))

    def slope_in(self, variable: str) -> RowFunction:
        """Refuse a second derivative in the variables, which no result uses."""
        raise NotImplementedError(f"{self.name} has no second derivative in its variables.")


def _weighted(weights: Array, jacobian: Array) -> Array:
    """Sum the rows of a Jacobian. One whose weight is 0 may be infinite or NaN."""
    with np.errstate(all="ignore"):
        total = weights @ jacobian
        if np.isnan(total).any():
            total = times(weights[:, None], jacobian).sum(axis=0)
    return np.asarray(total)
