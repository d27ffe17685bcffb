"""Run a recorded scalar computation forwards, and its derivatives backwards.

The constraints and priors of a model are a few hundred scalar operations. Interpreting them
takes microseconds, where compiling them for each new model would take many seconds.

A program is ``(code, constants, outputs)``. Step n has ``code[n] = (operation, left, right)``,
whose operands are earlier steps. The inputs are the first steps.
"""

import math

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.jit import brief

INPUT, CONSTANT, ADD, SUBTRACT, MULTIPLY, DIVIDE, EXP, LOG, SQRT, SOFTPLUS, MAX, PROVIDED = range(
    12
)


@brief
def forward(code: Ints, constants: Array, inputs: Array) -> Array:
    """Return the value of every step."""
    steps = constants.copy()
    for n in range(len(code)):
        operation, x, y = code[n, 0], steps[code[n, 1]], steps[code[n, 2]]
        if operation == INPUT:
            steps[n] = inputs[n]
        elif operation == ADD:
            steps[n] = x + y
        elif operation == SUBTRACT:
            steps[n] = x - y
        elif operation == MULTIPLY:
            steps[n] = x * y
        elif operation == DIVIDE:
            steps[n] = x / y
        elif operation == EXP:
            steps[n] = math.exp(x)
        elif operation == LOG:
            steps[n] = math.log(x)
        elif operation == SQRT:
            steps[n] = math.sqrt(x)
        elif operation == SOFTPLUS:
            steps[n] = max(x, 0.0) + math.log1p(math.exp(-abs(x)))
        elif operation == MAX:
            steps[n] = x if x > y else y
        elif operation == PROVIDED:
            steps[n] = x if y > 0 and x == x else -np.inf
    return steps


@brief
def backward(code: Ints, steps: Array, outputs: Ints, weights: Array) -> Array:
    """Return the derivative of ``weights @ steps[outputs]`` in every step."""
    bar = np.zeros(len(code))
    for k in range(len(outputs)):
        bar[outputs[k]] += weights[k]
    for n in range(len(code) - 1, -1, -1):
        operation, i, j, b = code[n, 0], code[n, 1], code[n, 2], bar[n]
        if b == 0.0:
            continue
        if operation == ADD:
            bar[i] += b
            bar[j] += b
        elif operation == SUBTRACT:
            bar[i] += b
            bar[j] -= b
        elif operation == MULTIPLY:
            bar[i] += b * steps[j]
            bar[j] += b * steps[i]
        elif operation == DIVIDE:
            bar[i] += b / steps[j]
            bar[j] -= b * steps[n] / steps[j]
        elif operation == EXP:
            bar[i] += b * steps[n]
        elif operation == LOG:
            bar[i] += b / steps[i]
        elif operation == SQRT:
            bar[i] += 0.5 * b / steps[n]
        elif operation == SOFTPLUS:
            bar[i] += b * math.exp(steps[i] - steps[n])
        elif operation == MAX:
            bar[i if steps[i] > steps[j] else j] += b
        elif operation == PROVIDED and steps[n] > -np.inf:
            bar[i] += b
    return bar


@brief
def linearise(code: Ints, constants: Array, outputs: Ints, inputs: Array) -> tuple[Array, Array]:
    """Return the outputs and their Jacobian."""
    steps = forward(code, constants, inputs)
    values, jacobian = np.empty(len(outputs)), np.empty((len(outputs), len(inputs)))
    for k in range(len(outputs)):
        values[k] = steps[outputs[k]]
        bar = backward(code, steps, outputs[k : k + 1], np.ones(1))
        for n in range(len(inputs)):
            jacobian[k, n] = bar[n]
    return values, jacobian
