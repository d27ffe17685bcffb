"""`Fit.cov` and `Fit.derive`, against the closed forms of a linear regression."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hcm_pymc as hcm
from tests import example_models
from tests.oracles.least_squares import COEFFICIENTS, SD, A, B, least_squares, model, table


def ml(model, **options):
    return model.fit("ml", random_seed=1, progressbar=False, **options)


@pytest.fixture(scope="module")
def fit():
    return ml(model())


def ratio(p):
    return p[A] / p[B]


@pytest.mark.parametrize("made_with", ["classical", "robust"])
def test_both_covariances_are_those_of_least_squares(made_with):
    fit, expected = ml(model(), se=made_with, draws=2), least_squares()
    for se in ("classical", "robust"):
        found = fit.cov(se)
        assert_allclose(found.loc[COEFFICIENTS, COEFFICIENTS], getattr(expected, se), atol=1e-5)
        assert_array_equal(
            np.diag(found), fit.summary()["sd" if se == made_with else f"{se}_sd"] ** 2
        )
    assert fit.cov().equals(fit.cov(made_with))


def test_fixed_labels_have_zeros_tied_ones_are_alike_and_one_on_a_bound_has_nan():
    fit = ml(model(fixed={SD: 1.0}, bounds={A: (None, 0.2)}), draws=2)
    cov, others = fit.cov(), [COEFFICIENTS[0], B]
    x = table().assign(one=1.0)[["one", "b"]].to_numpy()
    assert_allclose(cov.loc[others, others], np.linalg.inv(x.T @ x), rtol=1e-3)
    assert (cov[SD] == 0).all() and cov[A].drop(SD).isna().all()
    assert fit.derive(lambda p: p[B] * p[SD])["sd"].item() == pytest.approx(cov.loc[B, B] ** 0.5)
    with pytest.warns(hcm.DataWarning, match=r'depends on "y_coef\[a\]".*"profile"'):
        assert np.isnan(fit.derive(ratio)["sd"].item())
    tied = ml(model(tied=[[A, B]]), draws=2)
    assert_allclose(tied.cov().loc[[A, B], [A, B]], tied.summary().loc[A, "sd"] ** 2)
    assert tied.derive(lambda p: p[A] - p[B])["sd"].item() < 1e-7


def test_the_delta_method_has_the_closed_form_for_a_ratio(fit):
    expected = least_squares()
    _, a, b = expected.estimates
    gradient = np.array([0, 1 / b, -a / b**2])
    for se in ("classical", "robust"):
        sd = math.sqrt(gradient @ getattr(expected, se) @ gradient)
        found = fit.derive(ratio, 0.9, se=se).loc["ratio"]
        assert list(found.index) == ["estimate", "sd", "5%", "95%"]
        assert_allclose(found, [a / b, sd, a / b - 1.644854 * sd, a / b + 1.644854 * sd], rtol=1e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-100, 100, allow_subnormal=False), min_size=4, max_size=4))
def test_a_linear_function_has_the_variance_of_its_weights(fit, weights):
    found = fit.derive(lambda p: p @ weights)["sd"].item()
    assert found == pytest.approx(math.sqrt(weights @ fit.cov() @ weights), rel=1e-6, abs=1e-8)


def test_the_profile_of_a_ratio_gives_fiellers_interval():
    fit, (_, a, b) = ml(model(fixed={SD: 1.0}), draws=2), least_squares().estimates
    v = 3.841459 * least_squares().inverse
    roots = np.roots([b * b - v[2, 2], -2 * (a * b - v[1, 2]), a * a - v[1, 1]])
    assert_allclose(fit.derive(ratio, method="profile").iloc[0, 2:], sorted(roots), rtol=1e-4)


def test_simulation_gives_the_quantiles_of_a_lognormal(fit):
    found = fit.derive(lambda p: math.exp(10 * p[A]), method="simulation").iloc[0]
    expected = 10 * fit.summary().loc[A, ["estimate", "2.5%", "97.5%"]]
    assert_allclose(np.log(found[expected.index]), expected, atol=0.15)


def test_a_function_may_return_a_number_an_array_or_a_series(fit):
    functions = {
        "log": lambda p: math.log(p[SD]),
        "twice": lambda p: 2 * p[[A, B]],
        "array": lambda p: np.array([p[A], 1.0]),
    }
    found, sd = fit.derive(functions), fit.summary()["sd"]
    assert list(found.index) == ["log", f"twice[{A}]", f"twice[{B}]", "array[0]", "array[1]"]
    assert_allclose(found["sd"], [sd[SD] / fit.params[SD], 2 * sd[A], 2 * sd[B], sd[A], 0])
    pd.testing.assert_frame_equal(
        fit.derive(lambda p: p), fit.summary().iloc[:, :4], check_names=False
    )


def test_draws_give_their_own_covariance_and_quantiles():
    fit = example_models.fitted("LatentClass", "advi")
    draws = pd.DataFrame(fit.state.estimate.draws[0], columns=fit.params.index)
    assert_allclose(fit.cov(), draws.cov(ddof=0), atol=1e-12)
    values = np.exp(draws.iloc[:, 0])
    expected = [values.mean(), values.std(ddof=0), *values.quantile([0.025, 0.975])]
    assert_allclose(fit.derive(lambda p: math.exp(p.iloc[0])).iloc[0], expected)
    for call in (
        lambda: fit.cov("robust"),
        lambda: fit.derive(sum, method="delta"),
        lambda: fit.profile(fit.params.index[0]),
    ):
        with pytest.raises(hcm.SpecificationError, match='"ml" or "map"'):
            call()


@pytest.mark.extended
@pytest.mark.parametrize("builder", example_models.BUILDERS)
@pytest.mark.parametrize("folder", [pytest.param("format1", marks=pytest.mark.slow), "format2"])
def test_a_file_of_an_earlier_release_gives_them_too(folder, builder):
    fit = hcm.load(Path(__file__).parent / "saved" / folder / f"{builder}.nc")
    cov, summary = fit.cov(), fit.summary()
    assert_array_equal(np.diag(cov), summary["sd"] ** 2)
    labels = summary.index[summary["sd"] > 0]
    # The file's draws came from the covariance that the earlier release had found.
    draws = pd.DataFrame(np.vstack(fit.state.estimate.draws), columns=summary.index)[labels]
    correlations = cov.loc[labels, labels] / np.outer(*[summary["sd"][labels]] * 2)
    assert np.abs(correlations - draws.corr()).mean(axis=None) < 1.2 / len(draws) ** 0.5
    if fit.state.estimate.is_mode:
        lower, upper = fit.profile(labels[0], points=1).interval
        assert lower < fit.params[labels[0]] < upper


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p: p["y_coef[aa]"], {}, r'asks for "y_coef\[aa\]".*Did you mean "y_coef\[a\]"'),
        (lambda p: p[[A, "y_coef[bb]"]], {}, r'asks for "y_coef\[bb\]"'),
        (lambda p: p.loc[["y_coef[bb]"]], {}, r'asks for "y_coef\[bb\]"'),
        ({"log": lambda p: math.log(-p[SD])}, {}, '"log" is not finite at the estimates'),
        (lambda p: p[A] / 0, {}, "not finite at the estimates"),
        (lambda p: 1 / float(0 * p[A]), {}, "not finite at the estimates.*division by zero"),
        (lambda p: np.log(p[B] - 0.3), {"draws": 500}, r"not finite at \d+ of 500 draws"),
        (lambda p: None, {}, "must return a real number.*None"),
        (lambda p: p[p > 0.3], {"draws": 500}, "always give as many"),
        (lambda p: p[A] > p[B], {}, "True or False"),
        ("a / b", {}, "given a str"),
        ({}, {}, "no function"),
        (ratio, {"method": "bootstrap"}, 'method="bootstrap" is not known'),
        (ratio, {"method": "simulation", "se": "robust"}, 'fit the model with se="robust"'),
        (ratio, {"se": "sandwich"}, 'se="sandwich" is not known'),
    ],
)
def test_a_fault_of_the_function_is_named(fit, function, options, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        fit.derive(function, **options)
