"""Fits of the GHDM, their predictions, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from models import automated_vehicle_ghdm as vehicles
from models import optima_ghdm
from tests.oracles.ghdm import CORRELATE, TRUTH, model, survey
from tests.oracles.iclv import ml, slope

DATA = survey(300)


@pytest.fixture(scope="module")
def fit():
    """Give a fit whose parameters are all but the true ones."""
    fixed = {label: x for label, x in TRUTH.items() if label != "liking_coef[x@s]"}
    return ml(model(DATA, fixed=fixed, scores={"a": "a_score"}))


@pytest.mark.extended
def test_default_starts_recover_the_truth():
    found = ml(model(survey(2500, seed=1)))
    free = found.summary().join(pd.Series(TRUTH, name="truth")).query("sd > 0")
    assert found.converged
    assert (abs(free["estimate"] - free["truth"]) < 3.3 * free["sd"]).all()


def test_a_score_settles_the_sign_of_its_latent():
    turned = ml(model(DATA.assign(a_score=-DATA["a_score"]), scores={"a": "a_score"}), "map").params
    assert (turned[["a_coef[w]", "owns_coef[a]", "rating_coef[a]"]] < 0).all()


@pytest.mark.extended
@pytest.mark.parametrize("w", [0.4, 2.0])
def test_a_scenario_passes_through_the_chain(fit, w):
    many = survey(200_000, alike=True, w=w)
    new = many.head(2).filter(regex="^(w|x|cost.*)$")
    assert_allclose(
        fit.predict(new, "mode").loc[0],
        many["mode"].value_counts(normalize=True).sort_index(),
        atol=0.004,
    )
    for name in ("trips", "y"):
        assert fit.predict(new, name).loc[0, name] == pytest.approx(many[name].mean(), abs=0.012)


@pytest.mark.extended
def test_joint_and_conditional_predictions(fit):
    many = survey(300_000, alike=True)
    new = many.head(1).assign(trips=1, owns=0, y=1.5)
    joint = fit.predict(new, ["owns", "rating"]).loc[0]
    assert_allclose(
        joint, many.value_counts(["owns", "rating"], normalize=True).sort_index(), atol=0.003
    )
    alike = many.query("trips == 1 and owns == 0")
    found = fit.predict(new, "mode", given=["trips", "owns"]).loc[0]
    assert_allclose(found, alike["mode"].value_counts(normalize=True).sort_index(), atol=0.008)
    assert fit.predict(new, "y", given=["trips", "owns"]).iloc[0, 0] == pytest.approx(
        alike["y"].mean(), abs=0.015
    )
    near = many[abs(many["y"] - 1.5) < 0.1]
    assert fit.predict(new, "trips", given="y").iloc[0, 0] == pytest.approx(
        near["trips"].mean(), abs=0.04
    )
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).predict(DATA, "owns"), fit.predict(outcome="owns")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcome": ["y", "owns"]}, "Predict it alone"),
        ({"outcome": "owns", "given": "owns"}, "twice"),
        ({"outcome": "owns", "given": "tirps"}, "Did you mean .trips"),
        (
            {"outcome": "owns", "given": "trips", "data": DATA.assign(trips=DATA["trips"][1:])},
            "no answer for 1 task",
        ),
        ({"outcome": "y", "data": DATA.assign(x=DATA["x"] + 30)}, "far past the answers"),
    ],
)
def test_a_prediction_that_cannot_be_made_says_why(fit, arguments, message):
    with pytest.raises(hcm.HCMError, match=message):
        fit.predict(**arguments)


def test_an_outcome_whose_cause_is_missing_is_left_out_aloud():
    gaps = DATA.assign(owns=DATA["owns"].mask(DATA.index < 5))
    with pytest.warns(hcm.DataWarning, match=r"mode. is left out for 5 tasks.*cause .owns"):
        built = model(gaps)
    assert built.loglik(TRUTH) == pytest.approx(
        model(gaps.assign(mode=DATA["mode"][5:])).loglik(TRUTH)
    )


def test_outcomes_of_a_panel_may_correlate_within_a_task():
    panel = pd.concat([DATA, survey(300, seed=4).assign(x=DATA["x"], y=DATA["y"])]).reset_index()
    outcomes = [hcm.Count("trips", "b"), hcm.Binary("owns", "b"), hcm.Ordinal("rating", "b")]
    own = {
        "latents": {"b": "x"},
        "indicators": hcm.Continuous("y", "b"),
        "outcomes": outcomes,
        "person": "index",
    }
    assert ml(hcm.GHDM(panel, correlate=("trips", "owns"), **own), "map").params.iloc[-1] > 0
    with pytest.raises(hcm.SpecificationError, match="not observed on the same tasks"):
        hcm.GHDM(panel, correlate=("y", "owns"), **own)


def test_a_choice_causes_as_a_factor_from_another_table():
    people = DATA.assign(id=DATA.index)
    tables = {
        "people": people[["id", "x", "mode"]],
        "visits": pd.concat([people[["id", "y"]]] * 2)[::-1],
    }
    outcomes = [
        hcm.Continuous("y", "mode"),
        hcm.Choice("mode", specific={"car": "x"}, kernel="probit"),
    ]
    found = ml(hcm.GHDM(tables, latents={}, outcomes=outcomes, person="id")).params
    means = DATA.groupby("mode")["y"].mean()
    assert found["y_coef[mode[T.walk]]"] == pytest.approx(means["walk"] - means["bus"], abs=1e-5)


@pytest.mark.slow
def test_the_pymc_model_has_its_gradient_and_draws_through_the_chain():
    with model(DATA[:100]).build() as built:
        density = built.logp_dlogp_function(ravel_inputs=True)
        density.set_extra_values({})
        x = np.random.default_rng(0).standard_normal(len(TRUTH) - 1)
        assert_allclose(density(x)[1], slope(lambda y: density(y)[0], x), rtol=1e-4, atol=1e-3)
        prior = pm.sample_prior_predictive(10, random_seed=1)
    assert np.isfinite(prior["prior_predictive"]["answers"]).all()


@pytest.mark.extended
def test_scores_are_the_means_of_the_latents_given_the_answers():
    rng = np.random.default_rng(0)
    z = 0.5 * DATA["w"] + rng.standard_normal(len(DATA))
    data = DATA.assign(**{f"v{k}": rng.normal(z) for k in range(3)})
    data.loc[0, ["v0", "v1", "v2"]] = np.nan
    found = ml(
        hcm.ICLV(data, latents={"z": "w"}, indicators=hcm.Continuous(["v0", "v1", "v2"], "z"))
    )
    constant, loading, sd = found.params[1:].to_numpy().reshape(3, 3).T
    prior = found.params["z_coef[w]"] * data["w"]
    expected = (prior + (data[["v0", "v1", "v2"]] - constant) @ (loading / sd**2)) / (
        1 + loading**2 @ sd**-2
    )
    assert_allclose(found.latent_scores()["z"], expected.fillna(prior), atol=1e-3)
    assert_allclose(found.latent_scores(data[5:9]), found.latent_scores()[5:9], atol=1e-3)


ITEMS = [hcm.Ordinal("rating", "a"), hcm.Continuous("y", "a"), hcm.Binary("owns", "a + x")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"outcomes": [hcm.Binary("owns", "a + y"), hcm.Continuous("y", "owns")]},
            'cycle .*"owns" -> "y"',
        ),
        ({"outcomes": hcm.Binary("owns", "a + owns")}, "cycle"),
        ({"outcomes": hcm.Binary("owns", "a")}, r"latent .a. has too few"),
        ({"outcomes": hcm.Binary("owns", "x")}, "measures the latent .a"),
        ({"outcomes": []}, "needs outcomes"),
        (
            {"latents": {"a": "x"}, "correlate": [("a", "owns")]},
            "excluded covariate. Give .a. a cause",
        ),
        ({"latents": {"a": None}, "correlate": [("y", "a")]}, "excluded covariate"),
        ({"latents": {"a": "y"}}, "An outcome as a predictor"),
        ({"correlate": [("a", "onws")]}, "no outcome. Did you mean .owns"),
        ({"correlate": [("y", "y")]}, "two different outcomes"),
        ({"correlate": [("a", "owns")], "likelihood": "quadrature"}, "correlates with a latent"),
        ({"scores": {"b": "a_score"}}, "no latent"),
        ({"scores": {"a": "a_scor"}}, "Did you mean .a_score"),
        ({"scores": "a_score"}, "takes a dict"),
        (
            {"outcomes": [*ITEMS, hcm.Count("trips"), hcm.Choice("mode")]},
            r"is a count.*kernel=.probit",
        ),
        ({"outcomes": [*ITEMS, hcm.Choice("mode")], "correlate": [("mode", "y")]}, "not normal"),
        (
            {"outcomes": [*ITEMS, hcm.Count("trips", "x", random={"x": "normal"})]},
            "cannot have random=",
        ),
    ],
)
def test_what_cannot_be_built_says_why(arguments, message):
    with pytest.raises(hcm.HCMError, match=message):
        hcm.GHDM(DATA, **{"latents": {"a": "w"}, "outcomes": ITEMS} | arguments)


def test_slips_in_the_larger_model_are_named():
    with pytest.raises(
        hcm.SpecificationError, match=r"mode@bus., which has no error.*from the base"
    ):
        model(DATA, correlate=[*CORRELATE, ("y", "mode@bus")])
    with pytest.warns(hcm.DataWarning, match=r"constant of 5\d.*sd of (9|10)"):
        model(DATA.assign(t=50 + 10 * DATA["a_score"]), scores={"a": "t"})
    wide = pd.DataFrame([[1, *[2] * 8, 3], range(1, 11), range(10, 0, -1)]).add_prefix("r")
    with pytest.raises(hcm.DataError, match="over 720 orders"):
        hcm.ChoiceModel(wide, hcm.Ranking(dict(zip(wide, wide, strict=True)), kernel="probit"))


@pytest.mark.extended
def test_the_case_studies_print_their_answers(capsys):
    vehicles.main()
    optima_ghdm.main()
    printed = capsys.readouterr().out
    assert "error_corr[safety, timing@eventually]" in printed
    assert printed.count("smaller") == 3


@pytest.mark.slow
@pytest.mark.parametrize("study", [vehicles, optima_ghdm])
@pytest.mark.parametrize("method", ["ml", "map", "advi", "nuts"])
def test_every_method_converges_on_the_case_studies(study, method):
    assert study.build().fit(method, random_seed=1, progressbar=False).converged
