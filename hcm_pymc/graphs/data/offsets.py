"""The functions of ``terms=``, and ``offset()``, on the model's ``pm.Data`` and parameters."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.expression_function import ExpressionFunction
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.offsets import Offset, RowFunction
from hcm_pymc.design.varying import Case
from hcm_pymc.graphs.data.columns import segments
from hcm_pymc.graphs.data.expressions import UntranslatableError, looked_up
from hcm_pymc.graphs.data.matrices import Data
from hcm_pymc.graphs.data.parametric import check_function, on_fitted_data


class Offsets:
    """Evaluates the offsets of indices. `variables` has the variable of each block, by name."""

    def __init__(self, data: Data, variables: Mapping[str, TensorVariable]) -> None:
        self._data, self._variables = data, variables
        self._tensors: dict[Offset, TensorVariable] = {}
        self._seen: set[RowFunction] = set()

    def of(self, index: Index, kept: Sequence[Offset] | None = None) -> TensorVariable | None:
        """Give the (observations, width) sum of an index's offsets, or None if it has none.

        If a latent class's copy of the index has only some of them, those are `kept`.
        """
        functions = {x.function for x in (index.offsets if kept is None else kept)}
        sources = [x for x in index.inputs for _ in x.formula.functions]
        sources += [x for x in index.inputs for y in x.expressions if y.term is None]
        tensors = [
            self._tensor(index, inputs, offset)
            for inputs, offset in zip(sources, index.offsets, strict=True)
            if offset.function in functions
        ]
        return sum(tensors[1:], tensors[0]) if tensors else None

    def _tensor(self, index: Index, inputs: Inputs, offset: Offset) -> TensorVariable:
        """Give the (observations, width) values of one offset, which are made once."""
        if offset not in self._tensors:
            if isinstance(offset.function, ExpressionFunction):
                self._tensors[offset] = self._written(index, inputs, offset, offset.function)
            elif self._data.covers_all(index, inputs):
                self._tensors[offset] = self._on_columns(index, inputs, offset)
            else:
                self._tensors[offset] = self._on_own_data(index, offset)
        return self._tensors[offset]

    def _written(
        self, index: Index, inputs: Inputs, offset: Offset, function: ExpressionFunction
    ) -> TensorVariable:
        """Evaluate an ``offset()``, for those alternatives that have the same attributes."""
        data, places = self._data, offset.placement.tocoo()
        case = Case(function, np.flatnonzero(np.isin(inputs.rows, places.row)))
        with suppress(UntranslatableError):
            if data.covers_all(index, inputs):
                check_function(function, inputs, case.entries)
                values = places.data[0] * data.function_values(index, inputs, [case])
                return data.placed(index, inputs, values)
        total = on_fitted_data([offset], data.vector_of, index.matrix.shape[0])
        return total.reshape((-1, index.width))

    def _on_columns(self, index: Index, inputs: Inputs, offset: Offset) -> TensorVariable:
        """Evaluate a function on the columns, with a row for each observation and alternative."""
        data, function, own = self._data, offset.function, segments(inputs, index.width)
        shape = data.length(data.dim(data.equation_of(index))), len(own)
        names = function.variables
        counts = np.array([not names or not all(x.lacks(inputs, y) for y in names) for x in own])
        if (offered := data.offered(index)) is not None:
            counts = offered[:, [x.position for x in own]] & counts
        fitted = function.read({name: inputs.values[name] for name in names}, len(inputs.rows))
        tensors = {key: pt.arange(shape[0] * shape[1]) for key in fitted.keys() - set(names)}
        for name in names:
            variable = data.variable(index, inputs, name)
            x = variable.tensor
            if fitted[name].dtype.kind == "i":  # the function has its own codes for a factor
                keys, entry = np.unique(variable.at(inputs.values[name]), return_index=True)
                x = looked_up(x, keys, fitted[name][entry])
            # A row that does not count gets a fitted value, at which the function is finite.
            x = pt.switch(counts, x, offset.data[name][0])
            tensors[name] = pt.broadcast_to(x, shape).flatten()
        values = self._values(function, tensors).reshape(shape)
        return data.placed(index, inputs, pt.switch(counts, values, 0.0))

    def _on_own_data(self, index: Index, offset: Offset) -> TensorVariable:
        """Evaluate a function on the rows of one of several tables, which become its own data."""
        name = offset.function.name
        tensors = {k: self._data.add(f"{name}_{k}", x, None) for k, x in offset.data.items()}
        values, places = self._values(offset.function, tensors), offset.placement.tocoo()
        total = pt.zeros(index.matrix.shape[0])[places.row].inc(values[places.col])
        return total.reshape((-1, index.width))

    def _values(self, function: RowFunction, data: Mapping[str, TensorVariable]) -> TensorVariable:
        """Give a function's values. Its own ``Deterministic`` variables come from its first use."""
        from hcm_pymc.graphs.terms import term_tensors

        values, named = term_tensors(function, data, self._variables)
        for name, (tensor, dims) in () if function in self._seen else named.items():
            is_known = dims and all(x in pm.modelcontext(None).coords for x in dims)
            pm.Deterministic(name, tensor, dims=dims if is_known else None)
        self._seen.add(function)
        return values
