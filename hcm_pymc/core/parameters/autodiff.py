"""Scalar arithmetic that runs on floats, or records itself as a differentiable `Program`."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.kernels import tape

Scalar: TypeAlias = Any  # a float, or a Step while a program is recorded


def _operator(operation: int, swap: bool = False) -> Callable[[Any, Any], "Step"]:
    return lambda x, y: x.then(operation, *((y, x) if swap else (x, y)))


class Step:
    """The result of one recorded operation."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left hands over to us

    def __init__(self, record: list[Any], operation: int, *operands: int, value: float = 0) -> None:
        self.record, self.number = record, len(record)
        record.append((operation, *(*operands, 0, 0)[:2], value))

    def then(self, operation: int, *operands: Scalar) -> "Step":
        """Record another operation in the same program."""
        return Step(self.record, operation, *(_number(self.record, x) for x in operands))

    __add__ = __radd__ = _operator(tape.ADD)
    __mul__ = __rmul__ = _operator(tape.MULTIPLY)
    __sub__, __rsub__ = _operator(tape.SUBTRACT), _operator(tape.SUBTRACT, swap=True)
    __truediv__, __rtruediv__ = _operator(tape.DIVIDE), _operator(tape.DIVIDE, swap=True)

    def __neg__(self) -> "Step":
        return self.then(tape.MULTIPLY, self, -1.0)


def _number(record: list[Any], x: Scalar) -> int:
    return (x if isinstance(x, Step) else Step(record, tape.CONSTANT, value=x)).number


def _function(operation: int, on_floats: Callable[..., Any]) -> Callable[..., Scalar]:
    def function(*operands: Scalar) -> Scalar:
        for x in operands:
            if isinstance(x, Step):
                return x.then(operation, *operands)
        with np.errstate(all="ignore"):
            return on_floats(*operands)

    return function


exp = _function(tape.EXP, np.exp)
log = _function(tape.LOG, np.log)
sqrt = _function(tape.SQRT, np.sqrt)
softplus = _function(tape.SOFTPLUS, lambda x: np.logaddexp(0.0, x))
maximum = _function(tape.MAX, max)
# provided(x, margin) is x if the margin is positive and x is a number, and otherwise -inf.
provided = _function(tape.PROVIDED, lambda x, margin: x if margin > 0 and x == x else -np.inf)


class Program:
    """A function from a vector to a vector, recorded by calling it once on `Step` inputs."""

    def __init__(self, inputs: int, function: Callable[[Sequence[Step]], Iterable[Scalar]]) -> None:
        record: list[Any] = []
        results = list(function([Step(record, tape.INPUT) for _ in range(inputs)]))
        self.inputs = inputs
        self.outputs = np.array([_number(record, x) for x in results], dtype=np.int64)
        self.code = np.array([step[:3] for step in record], dtype=np.int64).reshape(-1, 3)
        self.constants = np.array([step[3] for step in record], dtype=float)

    def __call__(self, x: Array) -> Array:
        """Return the outputs."""
        return self.with_pullback(x)[0]

    def with_pullback(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the outputs, and the map from a gradient in them to one in the inputs."""
        steps = tape.forward(self.code, self.constants, np.array(x, dtype=float))

        def pullback(weights: Array) -> Any:
            return tape.backward(self.code, steps, self.outputs, weights)[: self.inputs]

        return steps[self.outputs], pullback

    def with_jacobian(self, x: Array) -> tuple[Array, Array]:
        """Return the outputs and their Jacobian."""
        values, jacobian = tape.linearise(
            self.code, self.constants, self.outputs, np.array(x, dtype=float)
        )
        return values, jacobian
