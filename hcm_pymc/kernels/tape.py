"""Evaluate a recorded scalar computation, and differentiate it in reverse mode.

The transforms and priors of a model's parameters are a few hundred scalar operations, which
`core.parameters.autodiff` records as a program. Interpreting that takes microseconds, where
compiling it for each new model would take many seconds.

A program is three arrays:

- `code` is (steps, 3). Step n has ``code[n] = (operation, left, right)``, where `left` and `right`
  are the numbers of the earlier steps that are its operands. The inputs are the first steps.
- `constants` is (steps,), and holds the value of each step whose operation is `CONSTANT`.
- `outputs` holds the numbers of the steps that are the results.

The operation ``PROVIDED(x, margin)`` is x if the margin is positive and x is not NaN, and -inf
otherwise. It makes a log-density vanish where a constraint fails.
"""

import math

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.jit import entry_with_gil

INPUT, CONSTANT, ADD, SUBTRACT, MULTIPLY, DIVIDE, EXP, LOG, SQRT, SOFTPLUS, MAX, PROVIDED = range(
    12
)


@entry_with_gil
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


@entry_with_gil
def backward(code: Ints, steps: Array, outputs: Ints, weights: Array) -> Array:
    """Return the derivative of ``weights @ steps[outputs]`` in every step.

    `steps` holds the values that `forward` returned.
    """
    d_steps = np.zeros(len(code))
    for k in range(len(outputs)):
        d_steps[outputs[k]] += weights[k]
    for n in range(len(code) - 1, -1, -1):
        operation, i, j, d_step = code[n, 0], code[n, 1], code[n, 2], d_steps[n]
        if d_step == 0.0:
            continue
        if operation == ADD:
            d_steps[i] += d_step
            d_steps[j] += d_step
        elif operation == SUBTRACT:
            d_steps[i] += d_step
            d_steps[j] -= d_step
        elif operation == MULTIPLY:
            d_steps[i] += d_step * steps[j]
            d_steps[j] += d_step * steps[i]
        elif operation == DIVIDE:
            d_steps[i] += d_step / steps[j]
            d_steps[j] -= d_step * steps[n] / steps[j]
        elif operation == EXP:
            d_steps[i] += d_step * steps[n]
        elif operation == LOG:
            d_steps[i] += d_step / steps[i]
        elif operation == SQRT:
            d_steps[i] += 0.5 * d_step / steps[n]
        elif operation == SOFTPLUS:
            d_steps[i] += d_step * math.exp(steps[i] - steps[n])
        elif operation == MAX:
            d_steps[i if steps[i] > steps[j] else j] += d_step
        elif operation == PROVIDED and steps[n] > -np.inf:
            d_steps[i] += d_step
    return d_steps


@entry_with_gil
def linearise(code: Ints, constants: Array, outputs: Ints, inputs: Array) -> tuple[Array, Array]:
    """Return the values of the outputs, and their Jacobian of shape (outputs, inputs)."""
    steps = forward(code, constants, inputs)
    values, jacobian = np.empty(len(outputs)), np.empty((len(outputs), len(inputs)))
    for k in range(len(outputs)):
        values[k] = steps[outputs[k]]
        d_steps = backward(code, steps, outputs[k : k + 1], np.ones(1))
        for n in range(len(inputs)):
            jacobian[k, n] = d_steps[n]
    return values, jacobian
