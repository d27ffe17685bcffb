import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import hcm_pymc as hcm
from hcm_pymc import compat
from tests.oracles.iclv import (
    MODES,
    choice,
    choice_probability,
    long_choice,
    ml,
    model,
    table,
    to_long,
)

DATA = table(300).sample(frac=1, random_state=0).rename(index=lambda k: f"trip {k // 2}")
ANSWERS = ["mode", "q1", "q2", "owns", "y1", "y2"]


@pytest.fixture(scope="module")
def fit():
    return ml(model(DATA))


def test_the_labels_are_those_that_arviz_prints(fit):
    printed = compat.arviz().summary(fit.idata, kind="stats", round_to=8)
    summary = fit.summary()
    assert printed.index.tolist() == summary.index.tolist() == fit.model.parameters.index.tolist()
    assert_allclose(printed["sd"], summary["sd"], rtol=0.2)
    assert fit.loglik == fit.model.loglik(fit.params)
    assert fit.likelihood == "full"


def test_the_interval_is_walds_at_a_mode(fit):
    summary = fit.summary(prob=0.9)
    assert_allclose(summary["95%"], summary["estimate"] + 1.644854 * summary["sd"], rtol=1e-6)


def test_predicted_choices_match_quadrature_on_the_callers_index(fit):
    predicted = fit.predict()
    assert predicted.index.equals(DATA.index) and predicted.columns.tolist() == MODES
    rows = DATA.head(12).itertuples()
    expected = [[choice_probability(fit.params, row, mode) for mode in MODES] for row in rows]
    assert_allclose(predicted.head(12), expected, atol=1e-3)
    assert (predicted["car"] == 0).tolist() == (DATA.has_car == 0).tolist()
    assert_allclose(predicted.sum(axis=1), 1)


def test_predicted_indicators_match_the_closed_form(fit):
    p = fit.params
    index = p["q1_coef[a]"] * p["a_coef[age]"] * DATA.age.to_numpy()[:, None]
    below = ndtr((p.filter(like="q1_cut").to_numpy() - index) / np.hypot(1, p["q1_coef[a]"]))
    assert_allclose(fit.predict(outcome="q1").cumsum(axis=1)[[1, 2, 3]], below)
    mean = p["y1_coef[Intercept]"] + p["y1_coef[b]"] * p["b_coef[male]"] * DATA.male
    assert_allclose(fit.predict(outcome="y1")["y1"], mean)


def test_new_data_need_no_answers_and_no_person(fit):
    new = DATA.drop(columns=[*ANSWERS, "id"]).iloc[[7, 3]]
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict().iloc[[7, 3]])
    assert (fit.predict(new.assign(has_car=0, cost_car=np.nan))["car"] == 0).all()


def test_new_data_keep_the_coding_of_the_fitted_data():
    data = DATA.assign(zone=np.array(["north", "south", "west"])[DATA.id % 3])
    fit = ml(hcm.ChoiceModel(data, hcm.Ordinal("q2", "zone + scale(age) + C(male)")))
    west = ((data.zone == "west") & (data.male == 1)).to_numpy()
    pd.testing.assert_frame_equal(fit.predict(data[west]), fit.predict()[west])
    with pytest.raises(hcm.DataError, match='"zone" has the level "east"'):
        fit.predict(data.assign(zone="east"))
    with pytest.raises(hcm.DataError, match='"age" held numbers'):
        fit.predict(data.assign(age="old"))


def test_a_long_table_is_predicted_a_row_a_task():
    long = ml(hcm.ChoiceModel(to_long(DATA).iloc[::-1], long_choice())).predict()
    assert long.index.name == "task" and long.index[0] == len(DATA) - 1
    assert_allclose(long.sort_index(), ml(hcm.ChoiceModel(DATA, choice())).predict(), atol=1e-6)


def test_a_posterior_is_predicted_by_averaging_over_its_draws():
    fit = hcm.ChoiceModel(DATA[:15], hcm.Binary("owns")).fit(random_seed=1, progressbar=False)
    expected = ndtr(fit.idata["posterior"]["owns_coef"]).mean()
    assert_allclose(fit.predict(draws=4000)[1], float(expected))


def test_replicates_follow_the_predictions_and_the_gaps(fit):
    drawn = fit.posterior_predictive(400, random_seed=1)
    assert drawn.equals(fit.posterior_predictive(400, random_seed=1))
    assert (drawn["mode"].dims, drawn["q1"].dims) == (("draw", "task"), ("draw", "person"))
    gaps = (drawn["mode"] == "car").mean("draw").to_numpy() - fit.predict()["car"]
    assert gaps.abs().max() < 0.1 and abs(gaps.mean()) < 0.005
    unanswered = DATA.drop_duplicates("id").q1 == -1
    assert drawn["q1"].isnull().all("draw").to_numpy().tolist() == unanswered.tolist()
    assert drawn["q1"].max() == 4


def test_the_check_plots_observed_shares_inside_the_intervals(fit):
    figure = fit.plot_ppc(random_seed=1)
    assert [ax.get_title() for ax in figure.axes[:-1]] == [*ANSWERS, "calibration"]
    shares = DATA["mode"].value_counts(normalize=True)[MODES]
    assert_allclose([bar.get_height() for bar in figure.axes[0].patches], shares)
    intervals = np.array(figure.axes[0].collections[0].get_segments())[:, :, 1]
    assert ((intervals[:, 0] < shares) & (shares < intervals[:, 1])).all()

    own, ax = plt.subplots()
    assert fit.plot_ppc("q1", ax=ax, draws=20) is own and ax.get_title() == "q1"
    with pytest.raises(hcm.SpecificationError, match="1 Axes for 6 outcomes"):
        fit.plot_ppc(ax=ax)
    with pytest.raises(hcm.SpecificationError, match='Did you mean "mode"'):
        fit.plot_ppc("Mode")
    plt.close("all")
