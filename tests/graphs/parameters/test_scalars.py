"""Scalar arithmetic that is recorded gives the same numbers as a tensor as it does on floats."""

import operator
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hcm_pymc.core.parameters.autodiff import exp, log, maximum, softplus, sqrt
from hcm_pymc.graphs.parameters.scalars import Recorder
from tests.graphs.surveys import evaluated

OPERATIONS = [
    operator.add,
    operator.sub,
    operator.mul,
    maximum,
    lambda x, y: x / (1.0 + y * y),
    lambda x, y: exp(-softplus(x)) - 2.0 * y,
    lambda x, y: sqrt(1.0 + x * x) + log(2.0 + y * y),
    lambda x, y: (3.0 * softplus(x)) / softplus(x) + 0.0 * y,
]
STEPS = st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99))


@pytest.mark.extended
@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(STEPS, max_size=8))
def test_a_tensor_has_the_values_of_the_arithmetic(steps):
    recorder, vector, scalar = Recorder(), pt.dvector(), pt.dscalar()
    numbers = [0.3, -1.2, 0.8, 0.5]
    recorded = [*recorder.entries(vector, 2), *recorder.entries(scalar, 1), 0.5]
    for operation, i, j in steps:
        for each in (numbers, recorded):
            each.append(operation(each[i % len(each)], each[j % len(each)]))
    found = evaluated(recorder.tensor(recorded), {vector: numbers[:2], scalar: numbers[2]})
    np.testing.assert_allclose(found, numbers, atol=1e-12)


def test_many_sums_of_many_entries():
    recorder, vector, numbers = Recorder(), pt.dvector(), np.arange(300.0)
    entries = recorder.entries(vector, 300)
    gaps = [b - 2.0 * a + 1.0 for a, b in pairwise(entries)]
    found = evaluated(recorder.tensor(gaps), {vector: numbers})
    np.testing.assert_allclose(found, numbers[1:] - 2 * numbers[:-1] + 1)
