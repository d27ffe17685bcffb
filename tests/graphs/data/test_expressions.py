"""The Box-Cox transform on tensors, against SciPy and the library's own derivative."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

from hcm_pymc.design.formulas.boxcox import slope_in_power
from hcm_pymc.graphs.data.expressions import boxcox
from tests.graphs.surveys import PYTHON


@pytest.fixture(scope="module")
def with_slope():
    x, power = pt.dscalars("x", "power")
    value = boxcox(x, power)
    return pytensor.function([x, power], [value, pt.grad(value, power)], mode=PYTHON)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(x=st.floats(1e-3, 1e3), power=st.floats(-3, 3) | st.floats(-1e-2, 1e-2))
@example(x=5.0, power=0.0)
@example(x=1.0, power=0.0)
@example(x=0.0, power=0.5)
def test_boxcox_and_its_slope_are_accurate_at_any_power(with_slope, x, power):
    with np.errstate(all="ignore"):
        slope = slope_in_power(np.float64(x), np.float64(power)).item()
        assert with_slope(x, power) == pytest.approx([special.boxcox(x, power), slope], rel=1e-10)
