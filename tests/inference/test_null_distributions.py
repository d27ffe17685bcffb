"""The simulated null distributions, against closed forms and against maxima over a fine grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

from hcm_pymc.inference import null_distributions as nulls


def on_covariances(covariance, entries, df=0):
    rng = np.random.default_rng(0)
    return nulls.of_parts(df, [nulls.on_covariances(covariance, entries, rng)], rng)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(-0.9, 0.9), st.floats(0.01, 100), st.integers(0, 2))
def test_two_variances_have_the_weights_of_self_and_liang(correlation, ratio, df):
    covariance = np.array([[1, correlation * ratio], [correlation * ratio, ratio**2]])
    neither = np.arccos(correlation) / (2 * np.pi)
    tails = [chi2.sf(5.0, df + k) if df + k else 0.0 for k in range(3)]
    found = on_covariances(covariance, [(0, 0), (1, 1)], df).p_value(5.0)
    assert found == pytest.approx(np.dot([neither, 0.5, 0.5 - neither], tails), rel=0.05)


def test_a_whole_covariance_matrix_has_the_weights_of_a_circular_cone():
    weights = [0.5**1.5, 0.5**1.5, 0.5 - 0.5**1.5]
    null = on_covariances(np.diag([2.0, 2.0, 1.0]), [(0, 0), (1, 1), (0, 1)])
    assert null.p_value(4.0) == pytest.approx(weights @ chi2.sf(4.0, [1, 2, 3]), rel=0.03)


def test_two_skews_give_the_maximum_of_a_cubic_form():
    angles = np.linspace(0, np.pi, 90, endpoint=False)
    v = np.array([np.cos(angles), np.sin(angles)])
    tensors = np.random.default_rng(1).standard_normal((20_000, 8))
    maxima = np.max((tensors @ np.einsum("ia,ja,ka->ijka", v, v, v).reshape(8, -1)) ** 2, axis=1)
    assert np.mean(maxima > nulls.of_skews(2).critical_value()) == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("level", [0.4, 0.05, 1e-8])
def test_critical_values_invert_p_values(level):
    assert nulls.of_skews(1).critical_value(level) == pytest.approx(chi2.isf(level, 1))
    assert nulls.chi_squares(0, 1).critical_value(level) == pytest.approx(chi2.isf(2 * level, 1))
    assert nulls.chi_squares(0, 1).p_value(0.0) == 1
