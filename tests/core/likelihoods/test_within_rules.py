"""The rules for the errors that a random coefficient draws again in each task."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from hcm_pymc.core.likelihoods.within_rules import DEFAULT_LEVEL, lowest_level, within_rule

VARIANCES = {"normal": 1.0, "uniform": 1 / 3, "triangular": 1 / 6}


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(list(VARIANCES)), min_size=1, max_size=5), st.integers(4, 12))
def test_a_rule_has_the_moments_of_its_independent_errors(errors, level):
    rule = within_rule(tuple(errors), level)
    weights, nodes = rule[:, 0], rule[:, 1:]
    assert weights.sum() == pytest.approx(1) and (weights > 0).all()
    np.testing.assert_allclose(weights @ nodes, 0, atol=1e-9)
    # Products of rules are nearly exact, and Sobol points are not.
    tolerance = 1e-3 if len(errors) <= 3 else 0.02
    expected = np.diag([VARIANCES[x] for x in errors])
    np.testing.assert_allclose(nodes.T * weights @ nodes, expected, atol=tolerance)


@pytest.mark.parametrize("sd", [0.3, 0.7, 1.5])
def test_the_chosen_level_is_accurate_and_says_how_far(sd):
    gaps = np.random.default_rng(0).normal(0, 2, (1000, 1))

    def logs(weights, errors):
        return np.log(expit(1 + gaps * np.exp(sd * errors)) @ weights)

    errors = np.linspace(-8, 8, 2001)
    exact = logs(np.exp(-(errors**2) / 2) / np.exp(-(errors**2) / 2).sum(), errors)

    def logs_at(level):
        return logs(*within_rule(("normal",), level).T)

    level, accuracy = lowest_level([("normal",)], logs_at, np.ones(1000), "fine")
    error = (logs_at(level) - exact).sum()
    assert abs(error) < 0.02 and abs(error - accuracy.error) < 0.01
    assert abs((logs_at(DEFAULT_LEVEL) - exact).sum()) < 0.2
