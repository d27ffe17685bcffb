"""Every call after the fit, on every builder."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests import example_models

FEW = {"draws": 8}
CASES = [(x, "map") for x in example_models.BUILDERS] + [("ICLV", "nuts"), ("LatentClass", "advi")]
OTHERS = {(x, y) for x in example_models.BUILDERS for y in ("ml", "advi", "nuts")} - set(CASES)
CASES += [pytest.param(x, marks=pytest.mark.slow) for x in sorted(OTHERS)]
CASES += [
    pytest.param((x, "map"), marks=pytest.mark.extended if "ICLV" in x else pytest.mark.slow)
    for x in example_models.NONLINEAR
]
pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")


class Case:
    def __init__(self, name, method):
        self.name, self.builder = name, (builder := name.split()[0])
        self.fit, self.data = example_models.fitted(name, method), example_models.data_of(name)
        self.outcome, self.is_spatial = example_models.outcome_of(builder), builder == "SpatialGOR"
        self.asked = {"outcome": self.outcome, **FEW}
        self.gain, self.cost, column = (
            ("age", "price", "price") if self.is_spatial else ("time", "cost", "cost_car")
        )
        self.dearer = self.data.assign(**{column: self.data[column] + 0.5})
        self.hurt = 2 if self.is_spatial else "car"
        self.has_latents = builder in ("ICLV", "GHDM")


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def case(request):
    return Case(*request.param)


def has_intervals(table, middle="estimate"):
    assert isinstance(table, pd.DataFrame) and len(table) and table.index.is_unique
    assert np.isfinite(table[[middle, "2.5%", "97.5%"]]).all(axis=None)
    assert (table["2.5%"] <= table["97.5%"]).all()
    return table[middle]


def test_predictions_shares_and_scenarios(case):
    fit, predicted = case.fit, case.fit.predict(**case.asked)
    weights = case.data.w if case.builder == "ChoiceModel" else None
    shares = has_intervals(fit.shares(**case.asked))
    assert_allclose(shares, np.average(predicted, axis=0, weights=weights))
    table = fit.scenario(case.dearer, by="region", **case.asked)
    assert (has_intervals(table, "change").xs(case.hurt, level="level") < 0).all()
    assert_allclose(table["before"], fit.shares(by="region", **case.asked)["estimate"], atol=1e-5)
    assert_allclose(table["after"], fit.shares(case.dearer, by="region", **case.asked)["estimate"])
    if case.has_latents:
        assert fit.scenario(shock={"green": 1}, **case.asked).loc["car", "change"] < 0
        assert fit.latent_scores(**FEW).shape == (case.data.id.nunique(), 1)
    if not case.is_spatial:
        known = (
            fit.predict(history=True, **case.asked)
            if case.builder != "GHDM"
            else fit.predict(given=["q1", "level"], **case.asked)
        )
        chosen = pd.get_dummies(case.data["mode"])
        assert (known * chosen).sum().sum() > (predicted * chosen).sum().sum()


def test_covariances_functions_and_profiles(case):
    fit, summary = case.fit, case.fit.summary()
    cov, (first, second) = fit.cov(), summary.index[summary["sd"] > 0][:2]
    assert (np.diag(cov) == summary["sd"] ** 2).all() and np.linalg.eigvalsh(cov)[0] > -1e-12
    total = fit.derive(lambda p: p[first] + p[second]).iloc[0]
    assert total["sd"] ** 2 == pytest.approx(cov.loc[[first, second], [first, second]].sum().sum())
    if fit.method in ("ml", "map"):
        ends = fit.profile(first, points=1).interval
        assert_allclose(ends, summary.loc[first, ["2.5%", "97.5%"]], atol=summary["sd"][first])
    if case.builder == "LatentClass":
        assert_allclose(has_intervals(fit.class_responses(**FEW)).groupby("class").sum(), 1)


def test_effects(case):
    fit = case.fit
    effects = has_intervals(fit.treatment_effects("male", **case.asked)).unstack()
    assert_allclose(effects.drop(columns="total").sum(axis=1), effects["total"], atol=1e-12)
    assert effects["attitudinal"].any() == (case.builder not in ("ChoiceModel", "SpatialGOR"))
    dummy = has_intervals(fit.marginal_effects("male", **case.asked))["male"]
    assert_allclose(dummy, effects["total"][dummy.index], atol=1e-9)
    own = "price" if case.is_spatial else "car", case.hurt
    assert has_intervals(fit.elasticities(case.cost, **case.asked))[own] < 0


def test_values_in_money(case):
    fit = case.fit
    table = fit.wtp(case.gain, case.cost, by="male", **case.asked)
    assert (has_intervals(table) > 0).all() != case.is_spatial
    assert (table["people 10%"] <= table["people 90%"]).all()
    rates = fit.discount_rate(case.cost, case.gain, by="male", **case.asked)["estimate"]
    # A latent moves the ICLV's cost of the car past 0 for a few people. They come lowest both in
    # their rate and in their value, so there the two medians are not of the same person.
    rows = [x for x in table.index if case.name != "ICLV" or "car" not in x]
    assert_allclose(rates[rows], np.inf if case.is_spatial else 1 / table["estimate"][rows])
    if case.is_spatial:
        with pytest.raises(hcm.SpecificationError, match="no consumer surplus"):
            fit.consumer_surplus(case.dearer, case.cost, **case.asked)
    else:
        assert (
            -0.5 < has_intervals(fit.consumer_surplus(case.dearer, "cost", **case.asked)).item() < 0
        )
    if case.is_spatial:
        with pytest.raises(hcm.SpecificationError, match="varies between"):
            fit.individual_tastes(outcome=case.outcome)
    else:
        tastes = fit.individual_tastes(outcome=case.outcome, draws=1)
        assert np.isfinite(tastes).all(axis=None) and tastes["estimate"].std() > 0


@pytest.mark.extended
def test_checks(case):
    table = case.fit.check(by="region", coordinates=["x", "y"], draws=100)
    assert {"share", "segment", "calibration", "spatial autocorrelation"} <= set(table["check"])
    assert table["p_value"].between(0, 1).all() and np.isfinite(table["z"]).all()
    prior = case.fit.model.check_prior(draws=100).query("check == 'share'")
    widths = [(x["97.5%"] - x["2.5%"]).mean() for x in (prior, table.query("check == 'share'"))]
    assert widths[0] > 2 * widths[1]
    assert case.fit.model.prior_predictive(3, random_seed=0)[case.outcome].shape == (
        3,
        len(case.data),
    )


@pytest.mark.extended
def test_measures_and_comparisons(case):
    fit, measures = case.fit, case.fit.measures()
    assert 0 < measures["adjusted_rho_squared"] < 1 and 1 / 3 < measures["correct_probability"] < 1
    own, other = (
        has_intervals(fit.score(x, **FEW))
        for x in (case.data, example_models.data_of(case.builder, 1))
    )
    assert own["choice_loglik"] == pytest.approx(measures["choice_loglik"], rel=0.02)
    assert other["choice_loglik"] > measures["null_loglik"]
    folds = has_intervals(fit.cross_validate(2, progressbar=False, draws=10))
    assert measures["null_loglik"] < folds["choice_loglik"] < measures["choice_loglik"]
    table = hcm.compare({"this": fit, "mode": example_models.fitted(case.name)})
    assert table["rank"].tolist() == [1, 2] and table["difference"].max() < 10
    assert hcm.non_nested_test(fit, fit)["p_value"] == 0.5


def test_reports_and_figures(case):
    fit = case.fit
    for text in (repr(fit), fit._repr_html_()):
        assert all(f"{label}" in text for label in fit.params.index)
    assert fit.to_latex().count(r"\\") > len(fit.params)
    figures = [
        fit.plot_ppc(draws=20),
        fit.plot_paths(),
        fit.model.plot_paths(),
        fit.plot_coefficients(),
    ]
    figures += [fit.model.plot_prior(draws=20), fit.plot_scenario(case.dearer, **case.asked)]
    figures += [fit.plot_latents(**FEW)] if case.has_latents else []
    figures += [fit.plot_classes()] if case.builder == "LatentClass" else []
    assert all(figure.axes[0].has_data() or figure.axes[0].texts for figure in figures)
    plt.close("all")


@pytest.mark.extended
def test_a_saved_or_pickled_fit_is_the_same(case, tmp_path):
    case.fit.save(tmp_path / "fit.nc")
    for other in (hcm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(case.fit))):
        assert repr(other) == repr(case.fit) and type(other.model) is type(case.fit.model)
        for call in ("predict", "shares"):
            pd.testing.assert_frame_equal(
                *(getattr(x, call)(**case.asked) for x in (other, case.fit))
            )
        pd.testing.assert_frame_equal(other.cov(), case.fit.cov())
        assert other.idata["posterior"].equals(case.fit.idata["posterior"])
