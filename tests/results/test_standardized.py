"""The standardised summary, the printed fit of a skewed model, and the profiles of the skews."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from benchmarks import three_indicators
from hcm_pymc.core.standardized.parameters import standardize
from hcm_pymc.results import summary
from tests import example_models

QUIET = {"random_seed": 1, "progressbar": False}
SKEW, SKEWNESS = "latent_skew[z]", "latent_skewness[z]"
MILD = stats.skewnorm(1.5)


def survey(error, persons=300):
    rng = np.random.default_rng(0)
    age = rng.standard_normal(persons)
    z = 0.5 * age + error.rvs(size=persons, random_state=rng)
    other = rng.normal(0.6 * z, 0.6)
    answers = {f"y{k}": rng.normal(1 + x, 0.5) for k, x in enumerate([z, z, z, other, other])}
    return pd.DataFrame({"age": age, **answers})


def skewed(error=MILD, **own):
    own = {"latents": {"z": "age"}, "indicators": hcm.Continuous(["y0", "y1"], "z")} | own
    return hcm.ICLV(survey(error), choice=hcm.Continuous("y2", "z"), **{"skew": True} | own)


@pytest.fixture(scope="module")
def fit():
    return skewed().fit("ml", draws=400, **QUIET)


def test_standardised_parameters_are_those_of_the_normal_model_and_as_certain(fit):
    normal, table = skewed(skew=False).fit("ml", **QUIET).summary(), fit.summary(standardized=True)
    assert list(table.index) == [SKEWNESS, *fit.params.index]
    own = table.loc[normal.index]
    assert (abs(own["estimate"] - normal["estimate"]) < 0.3 * normal["sd"]).all()
    assert_allclose(own[["sd", "robust_sd"]], normal[["sd", "robust_sd"]], rtol=0.1)
    assert fit.summary()["sd"]["y0_coef[Intercept]"] > 3 * own["sd"]["y0_coef[Intercept]"]


@pytest.mark.parametrize("prob", [pytest.param(0.8, marks=pytest.mark.extended), 0.95])
def test_the_interval_of_a_skew_ends_where_a_fit_with_it_fixed_has_fallen_enough(fit, prob):
    table = fit.summary(prob, standardized=True)
    for end, third in zip(table.loc[SKEW].iloc[2:4], table.loc[SKEWNESS].iloc[2:4], strict=True):
        # The bound keeps the latent's direction, which would otherwise take the skew's sign.
        held = skewed(fixed={SKEW: end}, bounds={"y0_coef[z]": (0, None)})
        drop = fit.loglik - held.fit("ml", draws=2, **QUIET).loglik
        assert np.sqrt(2 * drop) == pytest.approx(stats.norm.isf((1 - prob) / 2), abs=0.06)
        assert third == pytest.approx(stats.skewnorm.stats(end / np.sqrt(1 - end**2), moments="s"))


def test_the_printed_fit_is_standardised_and_has_no_z_for_a_skew(fit):
    table, lines = fit.summary(standardized=True), [x.split() for x in str(fit).splitlines()]
    rows = {x[0]: x[1:] for x in lines if x and x[0] in table.index}
    assert next(iter(rows)) == SKEWNESS
    assert len(rows[SKEW]) == len(rows[SKEWNESS]) == len(rows["y0_coef[Intercept]"]) - 1
    constant = table["estimate"]["y0_coef[Intercept]"]
    for text in (str(fit), fit.to_html(), fit.to_latex()):
        assert "are standardised" in text and f"{constant:.3f}" in text


def test_a_marker_is_undone_and_a_plain_model_is_left_alone():
    plain, marked = (
        skewed(skew=False, **x).fit("ml", **QUIET) for x in ({}, {"markers": {"z": "y0"}})
    )
    pd.testing.assert_frame_equal(plain.summary(standardized=True), plain.summary())
    table = marked.summary(standardized=True)
    assert table.loc["latent_sd[z]"].tolist() == [1, 0, 1, 1, 0]
    assert_allclose(table.loc[plain.params.index], plain.summary(), rtol=2e-3)
    assert "standardised" not in str(marked)
    with pytest.raises(hcm.SpecificationError, match="standardized="):
        plain.summary(standardized="yes")


def test_posterior_draws_are_standardised_one_by_one_and_have_no_z(fit):
    draws = fit.state.estimate.draws.reshape(2, 200, -1)
    estimate = fit.state.estimate.from_draws("nuts", draws, fit.state.core.likelihood)
    sampled = hcm.Fit(fit.model, estimate, fit.state.checked)
    each = pd.DataFrame(draws.reshape(400, -1), columns=fit.params.index)
    constant = each["y0_coef[Intercept]"] + each["y0_coef[z]"] * each[SKEW] * np.sqrt(2 / np.pi)
    expected = [constant.mean(), constant.std(ddof=0), *constant.quantile([0.025, 0.975])]
    assert_allclose(sampled.summary(standardized=True).loc["y0_coef[Intercept]"], expected)
    assert " z " not in str(sampled).split("\n\n")[1].splitlines()[0]


@pytest.mark.extended
def test_standardised_chains_have_diagnostics_of_their_own(fit):
    draws = fit.state.estimate.draws.reshape(2, 200, -1)
    diagnostics = dict.fromkeys(["r_hat", "ess_bulk", "ess_tail"], np.zeros(draws.shape[-1]))
    estimate = fit.state.estimate.from_draws("nuts", draws, None, diagnostics=diagnostics)
    row = summary.table(fit.state.core, estimate, 0.95, True).loc[SKEWNESS]
    assert row["r_hat"] == pytest.approx(1, abs=0.02) and row["ess_bulk"] > 200


@pytest.mark.extended
def test_a_saved_fit_has_the_same_summary_and_an_older_one_uses_its_draws(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, table = hcm.load(tmp_path / "fit.nc"), fit.summary(standardized=True)
    pd.testing.assert_frame_equal(loaded.summary(standardized=True), table)
    older = hcm.Fit(fit.model, replace(fit.state.estimate, standardized_sds={}), fit.state.checked)
    assert_allclose(older.summary(standardized=True)["sd"], table["sd"], rtol=0.15)
    assert "NaN" not in str(older)


@pytest.mark.extended
def test_two_weak_skews_cover_zero_and_leave_the_correlation_of_the_draws_certain():
    items = [hcm.Continuous(["y0", "y1"], "z"), hcm.Continuous(["y3", "y4"], "w")]
    two = skewed(stats.norm, latents={"z": "age", "w": "age"}, indicators=items).fit(
        "ml", draws=400, **QUIET
    )
    normal = skewed(stats.norm, latents={"z": "age", "w": "age"}, indicators=items, skew=False)
    table = two.summary(standardized=True)
    # With two skews, the test of normality rejects above 7.
    assert 2 * (two.loglik - normal.fit("ml", draws=2, **QUIET).loglik) < 7
    skews = table.filter(like="latent_skew", axis=0)
    assert (skews["2.5%"] < 0).all() and (skews["97.5%"] > 0).all()
    labels, drawn, _ = standardize(two.state.core, two.state.estimate.draws[0])
    corr = "latent_corr[z, w]"
    assert drawn[:, labels.index(corr)].std() == pytest.approx(table["sd"][corr], rel=0.15)


@pytest.mark.extended
def test_a_skew_at_its_limit_has_an_interval_that_reaches_it():
    limit = skewed(stats.gamma(0.5)).fit("ml", draws=2, **QUIET)
    row = limit.summary(standardized=True).loc[SKEWNESS]
    assert np.isnan(row["sd"]) and 0.5 < row["2.5%"] < 0.99 < row["97.5%"]
    (line,) = (x for x in str(limit).splitlines() if x.lstrip().startswith(SKEWNESS))
    assert "on bound" in line and f"{row['2.5%']:.3f}" in line


@pytest.mark.slow
def test_a_profile_beyond_zero_does_not_stay_on_a_poor_maximum_of_the_other_skew():
    data, label = three_indicators.simulate(random_seed=1).data, "latent_skew[pro]"
    free = three_indicators.build(data).fit("ml", **QUIET)
    own = {"fixed": {label: 0.7}, "bounds": {"quality_coef[pro]": (0, None)}}
    held = three_indicators.build(data, **own).fit("ml", **QUIET)
    assert 2 * (free.loglik - held.loglik) < 3.84
    assert free.params[label] < 0 and free.summary()["97.5%"][label] > 0.7


@pytest.mark.extended
def test_a_skew_near_zero_that_also_moves_a_mean_keeps_its_spread_in_the_draws():
    found = example_models.model("ICLV", skew=True).fit("ml", draws=400, **QUIET)
    row = found.summary().loc["latent_skew[green]"]
    assert abs(row["estimate"]) < 0.1 and row["97.5%"] > 0.9 and row["sd"] > 0.4
