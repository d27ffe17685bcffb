import pickle
import subprocess
import sys

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.oracles.iclv import MODES, TRUTH, choice, long_choice, ml, model, table, to_long


def test_the_labels_are_those_of_the_manual(survey):
    parameters = model(survey).parameters
    assert set(parameters.index) == set(TRUTH)
    assert parameters.loc["q1_coef[a]", "role"] == "loading"
    assert parameters.loc["latent_corr[a, b]", "prior"] == "LKJ(eta=2)"
    assert parameters["free"].all()


def test_ml_recovers_the_values_that_made_the_data():
    summary = ml(model(table(3000, seed=1))).summary()
    errors = (summary["estimate"] - pd.Series(TRUTH)) / summary["sd"]
    assert errors.abs().max() < 3
    assert 0.6 < errors.std() < 1.4


def test_simulate_agrees_with_the_independent_simulator():
    data = table(20_000, seed=2)
    drawn = model(data).simulate(TRUTH, random_seed=3)

    def moments(x):
        x = x.assign(car=x["mode"] == "car", walk=x["mode"] == "walk", q1=x.q1.where(x.q1 > 0))
        x = x[["q1", "q2", "owns", "y1", "y2", "car", "walk", "age", "male", "cost_car"]]
        return np.vstack([x.mean(), x.std(), x.astype(float).corr()])

    assert_allclose(moments(drawn), moments(data), atol=0.04)
    assert (drawn["mode"] != data["mode"]).mean() > 0.2
    assert not ((drawn["mode"] == "car") & (drawn.has_car == 0)).any()
    assert (drawn.groupby("id").q2.nunique() == 1).all()


def test_simulate_keeps_the_table_and_its_gaps(survey):
    survey = survey.assign(mode=pd.Categorical(survey["mode"]), owns=survey.owns == 1)
    survey.index = survey.index[::-1] // 2
    before, built = survey.copy(), model(survey)
    drawn = built.simulate(TRUTH, random_seed=1)
    pd.testing.assert_frame_equal(survey, before)
    pd.testing.assert_frame_equal(drawn, built.simulate(pd.Series(TRUTH), random_seed=1))
    pd.testing.assert_series_equal(drawn.dtypes, survey.dtypes)
    pd.testing.assert_series_equal(drawn.cost_bus, survey.cost_bus)
    assert (drawn.q1 == -1).equals(survey.q1 == -1)
    assert drawn.y2.isna().equals(survey.y2.isna())


def test_long_and_wide_simulate_the_same_choices(survey):
    params = {k: v for k, v in TRUTH.items() if k.startswith("mode") and k[-2:] != "b]"}
    del params["mode_coef[a@car]"]
    wide = hcm.ChoiceModel(survey, choice()).simulate(params, random_seed=4)
    long = hcm.ChoiceModel(to_long(survey), long_choice()).simulate(params, random_seed=4)
    assert long.loc[long["mode"] == 1, "option"].tolist() == wide["mode"].tolist()


def test_a_placeholder_response_can_be_simulated_over(survey):
    built = hcm.ChoiceModel(survey.assign(mode="bus"), choice(alternatives=MODES, constants=False))
    assert set(built.simulate({"mode_coef[cost]": -1}, random_seed=0)["mode"]) == set(MODES)


def test_a_model_and_its_fit_pickle(survey):
    fit = ml(model(survey))
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.model.loglik(fit.params) == fit.loglik
    pd.testing.assert_frame_equal(copy.predict(survey.head(9)), fit.predict(survey.head(9)))


def test_later_edits_of_the_table_do_not_reach_the_model(survey):
    built = model(survey)
    expected = built.simulate(TRUTH, random_seed=0)
    survey["cost_bus"] = 0.0
    pd.testing.assert_frame_equal(built.simulate(TRUTH, random_seed=0), expected)


def test_checks_compile_nothing_and_ml_imports_no_pytensor():
    script = """
import sys, hcm_pymc as hcm
from hcm_pymc.kernels import tape
from hcm_pymc.kernels.gaussian.evaluate import evaluate
model = hcm.ChoiceModel(hcm.datasets.load_optima(), hcm.Binary("male", "age_65"))
assert not evaluate.signatures and not tape.forward.signatures
model.fit("ml", progressbar=False).summary()
print(sorted({"pytensor", "pymc", "arviz", "matplotlib"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: model(x, persons="id"), 'no argument "persons". Did you mean "person"'),
        (lambda x: model(x, likelihood="fulll"), 'Choose from "auto", "full"'),
        (lambda x: model(x, likelihood="pairwise", grid_nodes=9), 'likelihood="pairwise" does not'),
        (lambda x: model(x, skew=["a", "bb"]), 'skew= names "bb".*Did you mean "b"'),
        (lambda x: model(x, correlate=[("q1", "q22")]), 'correlate= names "q22".*Did you mean'),
        (lambda x: model(x, correlate=["q1", "q2", "y1"]), "takes pairs"),
        (lambda x: hcm.ChoiceModel(x, "mode"), "Wrap the column in hcm.Choice"),
        (lambda x: hcm.ChoiceModel(x, []), "needs an outcome"),
        (lambda x: hcm.ChoiceModel(x, [choice(), choice()]), "more than one outcome"),
        (lambda x: hcm.ICLV(x, latents=["a"], indicators=[]), "must be a dict"),
        (lambda x: hcm.ICLV(x, latents={"a": None}, indicators=choice()), "Pass it in choice="),
        (lambda x: hcm.ChoiceModel(x, hcm.Binary("owns", name="yes/no")), "another with name="),
        (lambda x: model(x).fit("mle"), 'Choose from "ml", "map", "advi", "nuts"'),
        (lambda x: model(x).fit("nuts", chain=2), 'Did you mean "chains"'),
        (lambda x: model(x).fit("ml", tune=2), r'fit\("ml"\) takes no argument "tune"'),
        (lambda x: model(x).fit("nuts", draws=0), "whole number of 1 or more"),
        (lambda x: model(x).fit("nuts", target_accept=80), "between 0 and 1"),
        (lambda x: model(x).fit("ml", random_seed="one"), "is no seed"),
        (lambda x: model(x).fit("ml", executor=object()), "It takes a concurrent.futures"),
        (lambda x: model(x, fixed=TRUTH).fit("ml"), "no free parameter"),
    ],
)
def test_a_wrong_call_says_what_to_write(survey, call, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        call(survey)


def test_a_changed_formula_compiles_nothing():
    data = table()
    model(data).fit("ml", progressbar=False)
    with numba.core.event.install_recorder("numba:compile") as compiled:
        changed = choice("cost + cost:b + cost:male", specific={"car": "a + age"})
        assert model(data, changed).fit("ml", progressbar=False).converged
    assert not compiled.buffer


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (hcm.Binary("yes", "C(id)"), "factor of 5,000 levels.*limit is 500"),
        (hcm.Choice("id"), "5,000 alternatives.*limit is 1,000"),
        (hcm.Binary("yes", "C(id % 50) * C(id // 100)"), "2,499 parameters.*limit is 2,000"),
    ],
)
def test_a_model_past_the_limits_of_size_is_refused(outcome, message):
    data = pd.DataFrame({"id": range(5000), "yes": np.arange(5000) % 3 > 0})
    with pytest.raises(hcm.HCMError, match=message):
        hcm.ChoiceModel(data, outcome)
