"""The scale of an ordinal or binary outcome, against closed forms and simulated frequencies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from tests.oracles.iclv import assert_slopes, ml

LINKS = {"probit": stats.norm, "logit": stats.logistic}
CUTS = [-0.8, 0.1, 1.2]
TRUTH = {"y_coef[x]": 0.7, "y_scale[old]": -0.5, "y_scale[z]": 0.2}
TRUTH |= {f"y_cut[{k}]": cut for k, cut in enumerate(CUTS, 1)}


def scale(data):
    return np.exp(-0.5 * data.old + 0.2 * data.z).to_numpy()


def shares(data, link="probit", shift=0.0, cuts=CUTS):
    distances = np.array(cuts) - (0.7 * data.x.to_numpy() + shift)[:, None]
    return np.diff(LINKS[link].cdf(scale(data)[:, None] * distances), prepend=0, append=1)


def survey(size):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.normal(size=size), "old": rng.integers(0, 2, size)})
    data["z"], attitude = rng.integers(-2, 3, size), rng.normal(size=size)
    for item in "abc":
        data[item] = (attitude + rng.normal(size=size) > 0).astype(int)
    propensity = 0.7 * data.x.to_numpy() + rng.normal(size=size) / scale(data)
    return data.assign(y=np.searchsorted(CUTS, propensity), yes=1 * (propensity > 0.1))


def point_of(model, values):
    return np.array([values[label] for label in model.parameters.index])


@pytest.mark.parametrize(
    ("link", "likelihood"), [("probit", "full"), ("probit", "quadrature"), ("logit", "auto")]
)
def test_the_likelihood_is_the_closed_form(link, likelihood):
    data = survey(150)
    outcome = hcm.Ordinal("y", "x", scale="old + z", link=link)
    model = hcm.ChoiceModel(data, outcome, likelihood=likelihood)
    assert_allclose(model.loglik(TRUTH), np.log(shares(data, link)[data.index, data.y]).sum())
    assert_slopes(model.core.likelihood, point_of(model, TRUTH))


@pytest.mark.parametrize("link", LINKS)
def test_a_binary_outcome_has_the_closed_form(link):
    data = survey(150)
    model = hcm.ChoiceModel(data, hcm.Binary("yes", "x", scale="old + z", link=link, name="y"))
    values = {k: x for k, x in TRUTH.items() if "cut" not in k} | {"y_coef[Intercept]": -0.1}
    expected = shares(data, link, cuts=[0.1])[data.index, data.yes]
    assert_allclose(model.loglik(values), np.log(expected).sum())


@pytest.mark.parametrize("likelihood", ["quadrature", "full"])
def test_the_scale_divides_the_error_and_not_the_latent(likelihood):
    data = survey(60)
    items = [hcm.Binary(list("abc"), "t"), hcm.Ordinal("y", "x + t", scale="old + z")]
    model = hcm.ICLV(data, latents={"t": None}, indicators=items, likelihood=likelihood)
    values = dict.fromkeys(model.parameters.index, 0.0) | TRUTH | {"y_coef[t]": 0.5}
    values |= {f"{item}_coef[t]": 0.6 for item in "abc"}
    signs, total = 2 * data[list("abc")].to_numpy() - 1, 0.0
    for t, weight in zip(*np.polynomial.hermite_e.hermegauss(60), strict=True):
        own = shares(data, shift=0.5 * t)[data.index, data.y]
        total += weight * own * stats.norm.cdf(0.6 * t * signs).prod(axis=1) / np.sqrt(2 * np.pi)
    assert_allclose(model.loglik(values), np.log(total).sum(), atol=0.01)
    point = point_of(model, values)
    assert_slopes(model.core.likelihood.adapted_to(point), point)


@pytest.mark.parametrize("link", LINKS)
def test_simulated_frequencies_match_the_probabilities(link):
    data = survey(20_000)
    model = hcm.ChoiceModel(data, hcm.Ordinal("y", "x", scale="old + z", link=link))
    drawn = model.core.simulate(point_of(model, TRUTH), np.random.default_rng(0))["y"]
    errors = np.eye(4)[drawn.astype(int)] - shares(data, link)
    assert np.abs(pd.DataFrame(errors).groupby(data.old).mean()).max(axis=None) < 0.015


@pytest.mark.parametrize("likelihood", ["full", "quadrature", "pairwise"])
def test_correlated_errors_keep_their_correlation_at_every_scale(likelihood):
    data = survey(25)
    items = [hcm.Ordinal("y", "x", scale="old + z"), hcm.Binary("a", "x", scale="old")]
    model = hcm.GHDM(
        data, latents={}, outcomes=items, correlate=[("y", "a")], likelihood=likelihood
    )
    values = TRUTH | {"a_coef[Intercept]": 0.2, "a_coef[x]": -0.3, "a_scale[old]": 0.6}
    values["error_corr[y, a]"] = 0.5
    edges, total = np.array([-50, *CUTS, 50]), 0.0
    for row, own in zip(data.itertuples(), scale(data), strict=True):
        first = own * (edges[row.y : row.y + 2] - 0.7 * row.x)
        second = np.exp(0.6 * row.old) * (np.array([-50, 0, 50]) - 0.2 + 0.3 * row.x)
        lower, upper = np.column_stack([first, second[row.a : row.a + 2]])
        normal = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]])
        total += np.log(normal.cdf(upper, lower_limit=lower))
    assert_allclose(model.loglik(values), total, atol=1e-4)
    assert_slopes(model.core.likelihood, point_of(model, values))


@pytest.mark.extended
def test_correlated_errors_are_simulated_with_their_scale():
    data = survey(20_000)
    items = [hcm.Ordinal("y", "x", scale="old + z"), hcm.Binary("a")]
    model = hcm.GHDM(data, latents={}, outcomes=items, correlate=[("y", "a")])
    values = TRUTH | {"a_coef[Intercept]": 0.0, "error_corr[y, a]": 0.5}
    drawn = model.core.simulate(point_of(model, values), np.random.default_rng(0))["y"]
    errors = np.eye(4)[drawn.astype(int)] - shares(data)
    assert np.abs(pd.DataFrame(errors).groupby(data.old).mean()).max(axis=None) < 0.015


def test_correlated_errors_need_few_distinct_scales():
    items = [hcm.Ordinal("y", "z", scale="x"), hcm.Binary("a")]
    with pytest.raises(hcm.HCMError, match="round a continuous one"):
        hcm.GHDM(survey(600), latents={}, outcomes=items, correlate=[("y", "a")])


def test_a_scale_may_have_a_parameter_and_an_offset():
    data = survey(100)
    outcome = hcm.Ordinal("y", "x", scale="I(z * power ** 2) + offset(-0.5 * old)")
    model = hcm.ChoiceModel(data, outcome, parameters={"power": 1.0}, fixed={"power": 2.0})
    (label,) = model.parameters.filter(like="scale", axis=0).index
    values = {k: x for k, x in TRUTH.items() if "scale" not in k} | {label: 0.05, "power": 2.0}
    assert_allclose(model.loglik(values), np.log(shares(data)[data.index, data.y]).sum())


@pytest.mark.parametrize(
    "outcome",
    [
        hcm.Binary("yes", "old", scale="old", name="y"),
        hcm.Ordinal("y", "old", scale="old", thresholds="old"),
        hcm.Ordinal("y", "x * old", scale="old", thresholds="old", cuts="symmetric"),
    ],
)
def test_a_scale_that_other_terms_can_undo_is_refused(outcome):
    with pytest.raises(hcm.HCMError, match=r'cannot tell "y_scale\[old\]" from .*y_coef\[old\]'):
        hcm.ChoiceModel(survey(200), outcome)


@pytest.mark.parametrize(
    "outcome",
    [
        hcm.Binary("yes", "old + x", scale="old", name="y"),
        hcm.Ordinal("y", "old", scale="old"),
        hcm.Ordinal("y", "old", scale="old", thresholds={2: "old"}),
        hcm.Ordinal("y", "old + I(x + 2000)", scale="old", thresholds="old + I(z + 2000)"),
    ],
)
@pytest.mark.extended
def test_a_scale_that_one_common_term_or_gap_identifies_is_estimated(outcome):
    fit = ml(hcm.ChoiceModel(survey(400), outcome))
    assert fit.converged and fit.summary().loc["y_scale[old]", "sd"] < 0.5


def with_latent_scale(data, link):
    items = [hcm.Binary(list("abc"), "t"), hcm.Ordinal("y", "x", scale="old + z + t", link=link)]
    model = hcm.ICLV(data, latents={"t": None}, indicators=items)
    values = dict.fromkeys(model.parameters.index, 0.0) | TRUTH | {"y_scale[t]": 0.5}
    return model, values | {f"{item}_coef[t]": 0.6 for item in "abc"}


def shares_at(data, t, link):
    """The shares if the log of the scale has 0.5 t, which is as if `old` were less by t."""
    return shares(data.assign(old=data.old - t), link)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.extended
def test_a_latent_in_the_scale_is_integrated_out(link):
    data = survey(40)
    (model, values), signs, total = with_latent_scale(data, link), 2 * data[list("abc")] - 1, 0.0
    for t in np.linspace(-6, 6, 61):
        own = shares_at(data, t, link)[data.index, data.y]
        total += 0.2 * stats.norm.pdf(t) * own * stats.norm.cdf(0.6 * t * signs).prod(axis=1)
    assert_allclose(model.loglik(values), np.log(total).sum(), atol=0.01)
    assert_slopes(
        model.core.likelihood.adapted_to(point_of(model, values)), point_of(model, values)
    )


def test_a_latent_in_the_scale_is_simulated():
    data = survey(3000)
    (model, values), rng = with_latent_scale(data, "probit"), np.random.default_rng(0)
    drawn = model.core.simulate(point_of(model, values), rng, np.full((3000, 1), -2.0))["y"]
    expected = shares_at(data, -2.0, "probit").mean(axis=0)
    assert_allclose(np.bincount(drawn.astype(int)) / 3000, expected, atol=0.025)
