"""The truncated normal draws have the distribution that SciPy gives, far into the tails."""

import numpy as np
import pytest
from scipy import stats

from hcm_pymc.kernels.gibbs import sweep

pytestmark = pytest.mark.extended


@pytest.mark.parametrize(
    "limits",
    [(-np.inf, np.inf), (-0.5, 1), (-1, 3), (0, np.inf), (0.2, 0.3), (-np.inf, -1), (-41, -40)],
)
def test_independent_entries_are_truncated_normals(limits):
    count, mean, sd = 20_000, 3.0, 0.5
    x, ends = np.zeros(count), np.tile(mean + sd * np.array(limits)[:, None], count)
    precision = np.full(count, sd**-2), np.arange(count), np.arange(count + 1)
    sweep(precision, np.full(count, mean / sd**2), ends, x, 1, np.random.default_rng(0))
    assert stats.kstest(x, stats.truncnorm(*limits, mean, sd).cdf).pvalue > 0.001
