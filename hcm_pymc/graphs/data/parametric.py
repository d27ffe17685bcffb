"""Expressions that hold parameters, as ``boxcox(time, power)`` does, and those in ``offset()``.

A row in which an expression does not count, as that of an unavailable alternative, may give a log
of 0. Setting its value to 0 is not enough, since the gradient would then be 0 times infinity. So
the parameters themselves are replaced by a constant in such rows, and get no gradient from them.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.formulas.expression import Call, Expression
from hcm_pymc.design.formulas.expression_function import ExpressionFunction
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.offsets import Offset
from hcm_pymc.graphs.data.coding import CHECKED_ROWS, check_agreement
from hcm_pymc.graphs.data.expressions import Variable, called, translated
from hcm_pymc.ops.vector import CallbackOp

# Gives some parameters by label, as a vector.
VectorOf: TypeAlias = Callable[[Sequence[str]], TensorVariable]

# The slope of these is infinite where their first argument is 0.
_ROOTS = ("sqrt", "cbrt", "power", "float_power", "boxcox")


def with_parameters(
    expression: Expression,
    variables: Mapping[str, Variable],
    parameters: Mapping[str, TensorVariable],
    counts: TensorVariable,
) -> TensorVariable:
    """Give the value of an expression in the rows that `counts` flags, and anything in others."""
    if expression.names.isdisjoint(parameters):
        return translated(expression, variables)
    if expression.names <= parameters.keys():
        scalars = {name: Variable(x) for name, x in parameters.items()}
        return pt.switch(counts, translated(expression, scalars), 1.0)
    assert isinstance(expression, Call)
    rule, operands = expression.operands()
    flags = dict.fromkeys(map(id, operands), counts)
    if rule == "select":  # a value counts only where it is the one that is taken
        half, left = len(operands) // 2, counts
        for condition, value in zip(operands[:half], operands[half:-1], strict=True):
            holds = pt.neq(with_parameters(condition, variables, parameters, counts), 0)
            flags[id(value)], left = left & holds, left & ~holds
        flags[id(operands[-1])] = left

    def of(x: Expression) -> TensorVariable:
        value = with_parameters(x, variables, parameters, flags.get(id(x), counts))
        if x.names.isdisjoint(parameters):
            return value
        if rule in _ROOTS and x is operands[0]:
            return pt.switch(pt.eq(value, 0), 0.0, value)
        other = operands[x is operands[0]] if rule in ("multiply", "divide") else x
        if other.names and other.names.isdisjoint(parameters):  # as in np.exp(-rate / x) at x = 0
            data = translated(other, variables)
            is_infinite = pt.isinf(data) if rule == "multiply" else pt.eq(data, 0)
            return pt.switch(is_infinite, pt.sign(value), value)  # the same result, and no slope
        return value

    return called(expression, of)


def check_function(function: ExpressionFunction, inputs: Inputs, entries: Ints) -> None:
    """Raise `UntranslatableError` unless `with_parameters` gives its values in some entries."""
    entries = entries[:: 1 + len(entries) // CHECKED_ROWS]
    columns = {name: inputs.values[name].iloc[entries] for name in function.variables}
    # A start is often 0 or 1, at which different expressions can agree.
    point = np.array([inputs.formula.starts[x] for x in function.labels]) + 0.137
    parameters = {name: pt.as_tensor(x) for name, x in zip(function.labels, point, strict=True)}
    counts = pt.ones(len(entries), dtype="bool")
    with np.errstate(all="ignore"):
        expected = function.values(function.read(columns, len(entries)), point)
    check_agreement(
        lambda x: with_parameters(function.expression, x, parameters, counts), columns, expected
    )


def on_fitted_data(offsets: Sequence[Offset], vector_of: VectorOf, rows: int) -> TensorVariable:
    """Give the (rows,) sum of some offsets by NumPy, for an expression that is not translated."""
    total = pt.zeros(rows)
    for offset in offsets:
        places, labels = offset.placement.tocoo(), offset.function.labels
        if labels:
            op = CallbackOp(partial(_with_jacobian, offset), places.shape[1])
            values = op(0.0, vector_of(labels))[0]
        else:
            values = pt.as_tensor(offset.function.values(offset.data, np.zeros(0)))
        total = total[places.row].inc(places.data * values[places.col])
    return total


def _with_jacobian(offset: Offset, unused: Array, parameters: Array) -> tuple[Array, Array]:
    function, data = offset.function, offset.data
    return function.values(data, parameters), np.ascontiguousarray(
        function.jacobian(data, parameters)
    )
