"""An expression with parameters as a list of NumPy calls, with its derivatives in each row.

The largest parts of the tree that hold no parameter are its inputs, which are computed once for
each table. What is left is run at each value of the parameters. A row's value depends on that row
alone, so one pass backwards gives every row's derivatives in all parameters and inputs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.formulas.boxcox import boxcox
from hcm_pymc.design.formulas.derivatives import partial_derivative, times
from hcm_pymc.design.formulas.expression import Call, Expression, Name


def _select(*arguments: Array) -> Array:
    """Choose by some conditions among as many choices and a default."""
    count = len(arguments) // 2
    return np.select([x != 0 for x in arguments[:count]], arguments[count:-1], arguments[-1])


def _clip(x: Array, lower: Array, upper: Array) -> Array:
    """Clip a number, with NaN for no limit."""
    return np.where(np.isnan(x), x, np.fmin(np.fmax(x, lower), upper))


def _exp10(x: Array) -> Array:
    return np.power(10.0, x)


# The rules that are not NumPy's functions of the same name and arguments.
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "select": _select,
    "clip": _clip,
    "exp10": _exp10,
    "boxcox": boxcox,
}


class _Step(NamedTuple):
    """A function, by its name in `derivatives`, and the positions of its arguments' values."""

    rule: str
    arguments: tuple[int, ...]


class Program:
    """Computes a fitted expression, in which the names `labels` are parameters.

    The values of a run are those of the parameters, of the inputs, and then of each step.

    Attributes
    ----------
    inputs : list of Expression
        The parts without parameters.
    """

    def __init__(self, expression: Expression, labels: Sequence[str]) -> None:
        self._labels = list(labels)
        self.inputs = self._inputs_of(expression)
        self._leaves = len(labels) + len(self.inputs)
        self._steps: list[_Step] = []
        self._result = self._record(expression)

    def _inputs_of(self, node: Expression) -> list[Expression]:
        if node.names.isdisjoint(self._labels):
            return [node]
        operands = node.operands()[1] if isinstance(node, Call) else []
        return [x for operand in operands for x in self._inputs_of(operand)]

    def _record(self, root: Expression) -> int:
        """List the steps of a tree, and give the position of its value."""
        inputs = iter(range(len(self._labels), self._leaves))  # in the order of `_inputs_of`

        def position(node: Expression) -> int:
            if node.names.isdisjoint(self._labels):
                return next(inputs)
            if isinstance(node, Name):
                return self._labels.index(node.name)
            assert isinstance(node, Call)
            rule, operands = node.operands()
            arguments = tuple(map(position, operands))
            if rule == "positive":  # as I() is
                return arguments[0]
            self._steps.append(_Step(rule, arguments))
            return self._leaves + len(self._steps) - 1

        return position(root)

    def run(self, parameters: Array, inputs: Sequence[Array]) -> list[Array]:
        """Compute all the values. Each is a number, or has an entry for each row."""
        values = [*parameters, *inputs]
        with np.errstate(all="ignore"):
            for rule, arguments in self._steps:
                function = _FUNCTIONS.get(rule) or getattr(np, rule)
                values.append(function(*(values[k] for k in arguments)))
        return values

    def result(self, values: Sequence[Array]) -> Array:
        """Pick the expression's own value from those of a run."""
        return values[self._result]

    def derivatives(self, values: Sequence[Array], leaves: Sequence[int]) -> list[Array | float]:
        """Differentiate a run's result in some parameters or inputs, by their values' positions."""
        is_needed = [k in leaves for k in range(self._leaves)]
        for step in self._steps:
            is_needed.append(any(is_needed[k] for k in step.arguments))
        found: dict[int, Array | float] = {self._result: 1.0}
        with np.errstate(all="ignore"):
            for at, (rule, arguments) in reversed(list(enumerate(self._steps, self._leaves))):
                operands = [values[k] for k in arguments]
                for j, k in enumerate(arguments):
                    if is_needed[k]:
                        own = _product(found[at], partial_derivative(rule, operands, j))
                        found[k] = found[k] + own if k in found else own
        return [found.get(k, 0.0) for k in leaves]


def _product(first: Array | float, second: Array | float) -> Array | float:
    """Multiply as `times` does, but faster where no factor is infinite or NaN."""
    if isinstance(first, float) and first == 1.0:
        return second
    product = first * second
    return times(first, second) if np.isnan(product).any() else product
