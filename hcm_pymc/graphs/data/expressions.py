"""Translate the fitted tree of an expression of a formula into PyTensor.

A variable is a tensor of numbers. A factor's tensor has a number for each level, so whatever
depends on one factor alone is looked up in a table by level.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.design.formulas.expression import Call, Constant, Expression, Name
from hcm_pymc.design.formulas.transforms import SCALINGS, as_floats, slope_of_scaling
from hcm_pymc.design.tables.table import Column

# Below this |z|, expm1(z) / z is its series, whose gradient loses no digits. Highest power first.
_SMALL, _SERIES = 0.02, [1 / math.factorial(k + 1) for k in reversed(range(8))]


def boxcox(x: TensorVariable, power: TensorVariable) -> TensorVariable:
    """Give (x ** power - 1) / power, with finite gradients at a power of 0 and at x = 0.

    With z = power * log(x), it is log(x) * expm1(z) / z. Each branch gets harmless arguments in
    the rows that take another.
    """
    is_zero = pt.eq(x, 0)
    log = pt.log(pt.switch(is_zero, 1.0, x.astype("float64")))
    z = power * log
    is_small, is_finite = abs(z) < _SMALL, is_zero & (power > 0)
    large = pt.switch(is_small, 1.0, z)
    ratio = pt.switch(is_small, reduce(lambda a, b: a * z + b, _SERIES), pt.expm1(large) / large)
    at_zero = pt.switch(is_finite, -1 / pt.switch(is_finite, power, 1.0), -np.inf)
    return pt.switch(is_zero, at_zero, log * ratio)


# NumPy's functions that PyTensor has under the same name, and then those under another.
_FUNCTIONS: dict[str, Callable[..., TensorVariable]] = {
    name: getattr(pt, name)
    for name in (
        "add", "power", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "square",
        "sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arcsinh",
        "arctan2", "maximum", "minimum", "floor", "ceil", "sign", "reciprocal", "logaddexp",
        "arccosh", "arctanh", "deg2rad", "rad2deg",
    )
} | {
    "subtract": pt.sub, "multiply": pt.mul, "divide": pt.true_div, "floor_divide": pt.floor_div,
    "remainder": pt.mod, "negative": pt.neg, "positive": lambda x: x, "absolute": pt.abs,
    "equal": pt.eq, "not_equal": pt.neq, "less": pt.lt, "less_equal": pt.le, "greater": pt.gt,
    "greater_equal": pt.ge, "bitwise_and": pt.and_, "bitwise_or": pt.or_, "invert": pt.invert,
    "exp10": lambda x: 10.0**x, "between": lambda x, low, high: (x >= low) & (x <= high),
    "float_power": pt.power, "fabs": pt.abs, "fmax": pt.maximum,
    "fmin": pt.minimum, "cbrt": lambda x: pt.sign(x) * abs(x) ** (1 / 3),
}  # fmt: skip
_MOST_COMPARED = 16  # beyond this many keys, a search is quicker than a comparison with each


class UntranslatableError(Exception):
    """The expression has a function that is not translated, such as ``np.hypot``."""


class Variable(NamedTuple):
    """A variable of a formula. A factor has its `levels`, and the `numbers` that stand for them."""

    tensor: TensorVariable
    levels: pd.Index | None = None
    numbers: Array | None = None

    def at(self, column: Column) -> Array:
        """Give the numbers that the tensor has for some fitted values."""
        return column.to_numpy(float) if self.numbers is None else self.numbers[column.cat.codes]


def masked(counts: TensorVariable, x: TensorVariable) -> TensorVariable:
    """Give `x` where it `counts`, and 0 elsewhere, even if it is infinite or NaN there.

    PyTensor would move a later factor inside ``switch(counts, x, 0)``. JAX differentiates the graph
    after that, and would multiply the factor's gradient by the infinite entries.
    """
    return pt.switch(counts, x, 1.0) * counts


def rank_among(x: TensorVariable, increasing: Array) -> TensorVariable:
    """Count the entries of an increasing array that lie below each `x`."""
    if len(increasing) <= _MOST_COMPARED:
        return pt.gt(x[..., None], increasing).sum(axis=-1)
    return pt.searchsorted(increasing, x.astype("float64").flatten()).reshape(x.shape)


def looked_up(key: TensorVariable, keys: Array, table: NDArray[np.generic]) -> TensorVariable:
    """Give the row of `table` whose entry in `keys` equals each `key`, or zeros if none does."""
    order = np.argsort(keys)
    position = rank_among(key, keys[order][:-1])
    is_known = pt.eq(pt.as_tensor(keys[order])[position], key)
    padded = np.concatenate([table[order], np.zeros_like(table[:1])])
    return pt.as_tensor(padded)[pt.switch(is_known, position, len(keys))]


def translated(expression: Expression, variables: Mapping[str, Variable]) -> TensorVariable:
    """Give the value of an expression whose value is a number or a flag in each row."""
    names = sorted(expression.names)
    if not names:
        return pt.as_tensor(_numeric(expression.evaluate({})))
    first = variables[names[0]]
    if len(names) == 1 and first.levels is not None and first.numbers is not None:
        levels = pd.Series(pd.Categorical(first.levels, first.levels))
        table = _numeric(expression.evaluate({names[0]: levels}))
        return looked_up(first.tensor, first.numbers, table)
    if isinstance(expression, Name):
        return first.tensor
    assert isinstance(expression, Call)

    def of(x: Expression) -> TensorVariable:
        return translated(x, variables)

    if expression.function in SCALINGS and expression.state is not None:
        inner, *settings = expression.arguments
        value = of(inner)
        at_zero = replace(expression, arguments=(Constant(np.zeros(1)), *settings)).evaluate({})
        return value * slope_of_scaling(expression.state, np.ones(())) + as_floats(at_zero).item()
    return called(expression, of)


def called(call: Call, of: Callable[[Expression], TensorVariable]) -> TensorVariable:
    """Translate a call, given the function that translates its arguments."""
    rule, arguments = call.rule, call.arguments
    if call.function in ("np.where", "np.select", ".where", ".mask", "np.clip", ".clip"):
        rule, operands = call.operands()
        if rule == "clip":
            lower, upper = (None if _is_absent(x) else of(x) for x in operands[1:])
            value = of(operands[0]) if lower is None else pt.maximum(of(operands[0]), lower)
            return value if upper is None else pt.minimum(value, upper)
        *pairs, value = map(of, operands)  # the conditions, their values, and then the default
        for k in reversed(range(len(pairs) // 2)):
            holds = pt.neq(pairs[k], 0)
            value = masked(holds, pairs[len(pairs) // 2 + k]) + masked(~holds, value)
        return value
    if rule == "C":
        return of(arguments[0])
    if rule == "boxcox":
        return boxcox(*map(of, call.operands()[1]))
    if call.keywords:
        raise UntranslatableError
    if rule == "positive":
        value = of(arguments[0])
        return value.astype("float64") if call.function in ("float", ".astype") else value
    if rule == "astype" and "int" in str(arguments[1].evaluate({})).lower():
        return pt.trunc(of(arguments[0]) * 1.0)
    if rule == "isin":
        return reduce(pt.or_, (pt.eq(of(arguments[0]), x) for x in of(arguments[1]).data))
    if rule == "digitize" and len(arguments) == 2 and (np.diff(of(arguments[1]).data) > 0).all():
        return (of(arguments[0])[..., None] >= of(arguments[1])).sum(axis=-1)
    rule = {"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal"}.get(rule, rule)
    rule = {"gt": "greater", "ge": "greater_equal"}.get(rule, rule)
    if rule not in _FUNCTIONS or (rule == "between" and len(arguments) != 3):
        raise UntranslatableError
    return _FUNCTIONS[rule](*map(of, arguments))


def _is_absent(limit: Expression) -> bool:
    return isinstance(limit, Constant) and bool(pd.isna(limit.value))


def _numeric(value: object) -> Array:
    """Give flags as they are and numbers as doubles, and refuse anything else, such as text."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise UntranslatableError
    return array if array.dtype.kind == "b" else array.astype(float)
