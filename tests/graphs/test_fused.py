"""PyMC's own functions on model.build(), with no help from the library."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc import compat
from tests.oracles.iclv import brute_force, choice, slope, table
from tests.oracles.iclv import model as survey_model

DATA = table(120)


@pytest.fixture(scope="module")
def model():
    return hcm.ICLV(
        DATA,
        latents={"b": "male"},
        indicators=[hcm.Continuous(["y1", "y2"], "b"), hcm.Ordinal("q2", "b")],
        choice=choice(specific={"car": "b"}),
        person="id",
        fixed={"q2_cut[2]": 0.1, "y1_sd": 1.2},
        tied=[["y2_coef[b]", "mode_coef[b@car]"]],
        priors={"mode_coef[cost]": hcm.Prior("TruncatedNormal", upper=0)},
    )


@pytest.fixture(scope="module")
def fit(model):
    return model.fit("map", progressbar=False, random_seed=0, draws=20)


def by_label(idata, group="posterior"):
    return compat.arviz().summary(idata, group=group, kind="stats", round_to=8)


@pytest.mark.slow
def test_find_map_finds_our_mode(model, fit):
    with model.build():
        found = pm.find_MAP(progressbar=False)
    for name in fit.idata["posterior"].data_vars:
        ours = fit.params[fit.params.index.str.startswith(name)]
        assert_allclose(np.ravel(found[name]), ours, atol=2e-3)


@pytest.mark.extended
def test_the_gradient_of_the_model_matches_finite_differences(model):
    built = model.build()
    density = built.logp_dlogp_function(ravel_inputs=True)
    density.set_extra_values({})
    point = np.concatenate(list(built.initial_point().values())) + 0.3
    assert_allclose(density(point)[1], slope(lambda x: density(x)[0], point, 1e-4), atol=1e-4)


@pytest.mark.slow
@pytest.mark.promise
def test_sample_gives_the_posterior_of_fit_and_feeds_the_rest_of_pymc(model):
    fit = model.fit("nuts", progressbar=False, random_seed=1)
    ours, first = fit.summary(), ~DATA.id.duplicated()
    with model.build():
        idata = pm.sample(400, tune=400, chains=2, cores=1, progressbar=False, random_seed=2)
        pm.compute_log_likelihood(idata, progressbar=False)
        predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=3)
    theirs = by_label(idata).loc[ours.index]
    assert ((theirs["mean"] - ours["estimate"]).abs() <= 0.3 * ours["sd"] + 1e-9).all()
    assert_allclose(theirs["sd"], ours["sd"], rtol=0.2, atol=1e-9)
    assert idata["log_likelihood"]["answers"].dims == ("chain", "draw", "person")
    drawn, seen = predicted["posterior_predictive"]["answers"], idata["observed_data"]["answers"]
    assert (drawn.isnull() == seen.isnull()).all()
    for answer, outcome in {"y1": "y1", "q2": "q2", "mode[1]": "mode"}.items():
        expected = fit.predict(outcome=outcome, draws=1000)[first].mean().to_numpy()
        values = [1] if outcome == "y1" else np.arange(len(expected))
        assert abs(drawn.sel(answer=answer).mean() - expected @ values) < 0.05


@pytest.mark.slow
def test_pymcs_advi_approaches_the_mode(model, fit):
    with model.build():
        approximation = pm.fit(
            1500, obj_optimizer=pm.adam(learning_rate=0.02), progressbar=False, random_seed=1
        )
        means = by_label(approximation.sample(500, random_seed=1))["mean"]
    summary = fit.summary()
    assert ((means[summary.index] - summary["estimate"]).abs() <= summary["sd"] + 1e-9).all()


@pytest.mark.extended
def test_prior_draws_follow_the_priors_and_constraints(model):
    with model.build():
        idata = pm.sample_prior_predictive(400, random_seed=1)
    prior, table = idata["prior"], by_label(idata, "prior")
    assert (prior["q2_cut"].diff("q2_cut_dim") > 0).all()
    assert table.loc["q2_cut[2]", "mean"] == pytest.approx(0.1)
    assert table.loc["y2_coef[b]"].equals(table.loc["mode_coef[b@car]"])
    assert table.loc["mode_coef[cost]", "mean"] == pytest.approx(-np.sqrt(2 / np.pi), abs=0.1)
    assert table.loc["q2_coef[b]", "sd"] == pytest.approx(1.75, rel=0.12)
    assert set(np.unique(idata["prior_predictive"]["answers"].sel(answer="q2"))) == {0, 1, 2, 3}


@pytest.mark.extended
def test_the_log_likelihood_of_a_fits_draws_is_per_person():
    model = survey_model(DATA)
    fit = model.fit("map", progressbar=False, random_seed=0, draws=1)
    with model.build():
        pm.compute_log_likelihood(fit.idata, progressbar=False)
    found = fit.idata["log_likelihood"]["answers"][0, 0]
    assert found["person"].values.tolist() == DATA.id.unique().tolist()
    assert_allclose(found, brute_force(by_label(fit.idata)["mean"], DATA), atol=5e-3)


def test_the_density_follows_the_value_that_it_is_given():
    model = hcm.ChoiceModel(DATA, hcm.Continuous("y1"), fixed={"y1_sd": 1, "y1_coef": 0})
    value = np.full((len(DATA), 1), 2.0)
    logp = pm.logp(model.build()["answers"], value).eval()
    assert_allclose(logp, -2 - np.log(2 * np.pi) / 2)


@pytest.mark.slow
def test_chains_run_in_spawned_processes():
    model = hcm.ChoiceModel(DATA, hcm.Binary("owns", "age"))
    with model.build():
        arguments = {"chains": 2, "cores": 2, "mp_ctx": "spawn", "nuts_sampler": "pymc"}
        idata = pm.sample(200, tune=200, progressbar=False, random_seed=1, **arguments)
    expected = model.fit("map", progressbar=False).params
    assert_allclose(by_label(idata)["mean"], expected, atol=0.03)
