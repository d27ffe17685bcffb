"""One skewed model, by every likelihood and method."""

import pickle

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.oracles.iclv import ml, slope
from tests.oracles.structural_model import as_table

QUIET = {"random_seed": 1, "progressbar": False}
ITEMS, SKEW = ["q1", "q2", "q3"], "latent_skew[z]"


def skewed(data, **common):
    return hcm.ICLV(
        data,
        latents={"z": "age"},
        indicators=[hcm.Ordinal(ITEMS, "z"), hcm.Continuous("y", "z")],
        choice=hcm.Choice("mode", "cost", specific={"car": "z"}, kernel="probit"),
        **{"skew": True, "person": "id"} | common,
    )


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 400
    age, costs = rng.standard_normal(n), rng.uniform(0, 2, (n, 2, 3))
    z = 0.5 * age + 0.95 * abs(rng.standard_normal(n)) + 0.31 * rng.standard_normal(n)
    answers = {x: np.searchsorted([0.2, 1.3], rng.normal(z)) for x in ITEMS}
    utilities = rng.normal(z[:, None, None] * [0, 0.6, 0] - 0.7 * costs, 0.5**0.5)
    return as_table(answers | {"y": rng.normal(z, 0.3)}, utilities.argmax(axis=2), age, 0, costs)


def assert_alike(first, second, means, sds):
    first, second = first.summary().drop(SKEW), second.summary().drop(SKEW)
    assert (abs(first["estimate"] - second["estimate"]) < means * second["sd"]).all()
    assert_allclose(first["sd"], second["sd"], rtol=sds)


@pytest.mark.slow
def test_three_likelihoods_give_one_posterior(data):
    # Sampled errors mix very slowly with a precise indicator, or with a free skew.
    errors = np.random.default_rng(1).standard_normal(len(data))
    noisy = data.assign(y=data["y"] + errors[data["id"].factorize()[0]]).sort_values("id")[:400]
    exact, *others = (
        skewed(noisy, likelihood=x, fixed={SKEW: 0.9}).fit(**QUIET)
        for x in ("augmented", "full", "quadrature")
    )
    for fit in others:
        assert_alike(fit, exact, 0.15, 0.1)


@pytest.mark.extended
# The posterior of y_sd has a long tail, which a mean field misses under any likelihood.
@pytest.mark.parametrize(
    ("method", "options", "fixed"),
    [
        ("advi", {}, {SKEW: 0.95, "y_sd": 0.3}),
        pytest.param("nuts", {}, {SKEW: 0.95}, marks=pytest.mark.slow),
    ],
)
def test_a_pairwise_posterior_has_the_spread_of_the_sandwich(data, method, options, fixed):
    model = skewed(data, likelihood="pairwise", fixed=fixed)
    fit, mode = model.fit(method, **options, **QUIET), ml(model, "map")
    assert "rescaled" in str(fit)
    free = fit.params.index.drop(list(fixed))
    ours, theirs = fit.summary().loc[free], mode.summary().loc[free]
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.4 * theirs["sd"]).all()
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)
    assert (ours["sd"] > 0.8 * ml(skewed(data, fixed=fixed)).summary()["sd"][free]).all()


def test_a_pairwise_pymc_model_warns_that_it_is_not_rescaled(data):
    with pytest.warns(hcm.ApproximationWarning, match="too narrow"):
        skewed(data, likelihood="pairwise").build()


def test_a_reversed_first_indicator_reflects_the_skew_too(data):
    plain, turned = (ml(skewed(x)) for x in (data, data.assign(q1=2 - data["q1"])))
    assert turned.loglik == pytest.approx(plain.loglik, abs=1e-3)
    odd = [SKEW, "z_coef[age]", "q2_coef[z]", "y_coef[z]", "mode_coef[z@car]"]
    assert_allclose(turned.params[odd], -plain.params[odd], atol=1e-3)
    assert plain.params[SKEW] == pytest.approx(0.95, abs=0.05)
    assert pickle.loads(pickle.dumps(plain)).model.loglik(plain.params) == plain.loglik


def test_a_skew_fixed_at_zero_is_the_normal_model(data):
    fixed, normal = ml(skewed(data, fixed={SKEW: 0})), ml(skewed(data, skew=False))
    assert_allclose(fixed.params.drop(SKEW), normal.params, atol=1e-4)


@pytest.mark.slow
def test_pymcs_own_functions_take_a_skewed_model(data):
    model = skewed(data, likelihood="full")
    with model.build() as built:
        density = built.logp_dlogp_function(ravel_inputs=True)
        density.set_extra_values({})
        x = 0.3 * np.random.default_rng(0).standard_normal(len(model.parameters))
        assert_allclose(density(x)[1], slope(lambda y: density(y)[0], x), rtol=1e-4, atol=1e-3)
        prior = pm.sample_prior_predictive(20, random_seed=1)
    assert (abs(prior["prior"]["latent_skew"]) < 1).all()
    assert np.isfinite(prior["prior_predictive"]["answers"]).all()
