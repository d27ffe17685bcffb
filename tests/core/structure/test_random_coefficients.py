"""Random tastes under each likelihood, against brute force and finite differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import poisson

import hcm_pymc as hcm
from tests.oracles.iclv import MODES, assert_slopes, choice, ml, slope
from tests.oracles.mixed_logit import CASES, exact, mixture, normal_rule, panel, shares, truth

DATA = panel()
each_case = pytest.mark.parametrize("name", CASES)


@each_case
@pytest.mark.parametrize(
    ("rule", "tolerance"), [({"grid_nodes": 48}, 2e-5), ({"sobol_points": 4096}, 2e-3), ({}, 2e-3)]
)
def test_quadrature_and_its_slopes(name, rule, tolerance):
    core = mixture(name, DATA, likelihood="quadrature", **rule).core
    point = core.read(truth(name))
    likelihood = core.likelihood.adapted_to(point)
    assert_allclose(likelihood.by_person(point), exact(name, DATA), atol=tolerance)
    if rule:
        assert_slopes(likelihood, point + 0.02)


@pytest.mark.parametrize("name", ["probit correlated", "probit scaled"])
def test_the_full_likelihood_and_its_slopes(name):
    core = mixture(name, DATA, likelihood="full", mvncd="qmc").core
    point = core.read(truth(name))
    assert_allclose(core.likelihood.by_person(point), exact(name, DATA), atol=1e-3)
    assert_slopes(core.likelihood, point)


@each_case
def test_the_augmented_likelihood_integrates_to_the_exact_one(name):
    (nodes, weights), one = normal_rule(CASES[name].tastes.__code__.co_argcount, 10), DATA[:3]
    clones = one.loc[np.tile(one.index, len(weights))].assign(id=np.repeat(range(len(weights)), 3))
    core = mixture(name, pd.concat([clones, DATA.assign(id=-DATA.id)])).core
    errors = np.vstack([nodes.T, np.zeros((DATA.id.nunique(), len(nodes)))])
    given = core.augmented_of(core.design).with_scores(core.read(truth(name)), errors)[0]
    found = logsumexp(given[: len(weights)], b=weights)
    assert found == pytest.approx(exact(name, one.assign(id=0))[0], abs=5e-4)


@each_case
def test_the_slopes_of_the_augmented_likelihood(name):
    core = mixture(name, DATA).core
    own, point = core.augmented_of(core.design), core.read(truth(name))
    errors = np.random.default_rng(0).standard_normal((DATA.id.nunique(), len(own.names)))
    logp, scores, d_errors = own.with_scores(point, errors)
    assert_allclose(scores, slope(lambda x: own.with_scores(x, errors)[0], point), atol=1e-6)
    moved = slope(lambda x: own.with_scores(point, errors + x)[0], np.zeros(len(own.names)))
    assert_allclose(d_errors, moved, atol=1e-6)
    value, gradient, again = own.with_gradient(point, errors)
    assert_allclose(np.r_[value, gradient, *again], np.r_[logp.sum(), scores.sum(0), *d_errors])


@pytest.mark.extended
@each_case
def test_simulated_frequencies_and_predictions_match_brute_force(name):
    task = DATA[(DATA.has_car == 1) & (DATA.stated == 1)].head(1)
    clones = task.loc[task.index.repeat(40_000)].assign(id=range(-40_000, 0))
    data = pd.concat([clones, DATA], ignore_index=True)
    drawn = mixture(name, data).simulate(truth(name), random_seed=0)["mode"][:40_000]
    expected = np.matmul(*shares(name, next(task.itertuples())))
    assert_allclose(drawn.value_counts(normalize=True)[MODES], expected, atol=0.008)

    fixed = {k: v for k, v in truth(name).items() if k != "mode_coef[cost]"}
    fit = ml(mixture(name, DATA, fixed=fixed, priors={"mode_coef[cost]": _pinned(-0.7)}), "map")
    assert_allclose(fit.predict(task.drop(columns="mode")).iloc[0], expected, atol=1e-3)


def _pinned(value):
    return hcm.Prior("Normal", mu=value, sigma=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["correlated", "scaled", "lognormal", "wtp", "probit scaled"])
def test_ml_recovers_the_truth_from_default_starts(name):
    data = panel(1800).assign(id=lambda x: np.arange(len(x)) // 8)
    fit = ml(mixture(name, mixture(name, data).simulate(truth(name), random_seed=1)))
    found = fit.summary().loc[list(truth(name))]
    assert fit.converged
    assert (abs(found["estimate"] - pd.Series(truth(name))) < 3.5 * found["sd"]).all()


@pytest.mark.parametrize("skew", [-0.97, 0.97])
def test_ml_finds_a_skew_of_either_sign(skew):
    data = panel(6000).assign(id=lambda x: np.arange(len(x)) // 16)
    params = truth("skew") | {"mode_random_skew[cost]": skew, "mode_random_sd[cost]": 1.5}
    fit = ml(mixture("skew", mixture("skew", data).simulate(params, random_seed=1)))
    assert fit.converged
    assert fit.params["mode_random_skew[cost]"] == pytest.approx(skew, abs=0.1)


def test_wtp_space_is_the_same_model_where_nothing_is_random():
    data = panel(200)
    plain, money = (
        ml(hcm.ChoiceModel(data, choice("cost + time", kernel="logit", wtp=wtp)))
        for wtp in (None, "cost")
    )
    ratio = plain.params["mode_coef[time]"] / plain.params["mode_coef[cost]"]
    assert money.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert money.params["mode_wtp[time]"] == pytest.approx(ratio, abs=1e-5)


def test_an_agent_effect_on_a_count_is_the_poisson_lognormal():
    data = DATA.assign(n=DATA.q2 - 1 + DATA.stated)
    count = hcm.Count("n", "age", family="poisson", random={"Intercept": "normal"})
    params = {"n_coef[Intercept]": 0.4, "n_coef[age]": 0.2, "n_random_sd[Intercept]": 0.5}
    (nodes,), weights = normal_rule(1, 30)
    means = np.exp(0.4 + 0.2 * data[["age"]].to_numpy() + 0.5 * nodes)
    logp = pd.DataFrame(poisson.logpmf(data[["n"]], means)).groupby(data.id).sum()
    expected = logsumexp(logp, b=weights, axis=1).sum()
    assert hcm.ChoiceModel(data, count, person="id").loglik(params) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"random": {"cots": "normal"}}, "'?\"?cots.*no term.*cost"),
        ({"random": {"cost": "log-normal"}}, "lognormal"),
        ({"random": {"Intercept": "lognormal"}}, "a constant has no sign"),
        ({"random": {"Intercept": "normal", "Intercept@car": "normal"}}, "twice"),
        ({"correlated": True}, "Name them in random="),
        ({"wtp": "price"}, "the one term of the utilities that is the cost"),
    ],
)
def test_a_wrong_taste_is_named(arguments, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        hcm.ChoiceModel(DATA, choice("cost + time", **arguments), person="id")


def test_agent_effects_without_a_panel_are_refused():
    with pytest.raises(hcm.IdentificationError, match=r"agent effects.*pass person="):
        mixture("agent effects", DATA, person=None)


def test_a_lognormal_of_the_wrong_sign_is_named():
    outcome = choice(kernel="logit", random={"cost": "lognormal"})
    with pytest.warns(hcm.ConvergenceWarning, match='other sign. Swap "lognormal"'):
        ml(hcm.ChoiceModel(panel(200), outcome, person="id"))


def test_a_taste_that_does_not_vary_is_pointed_out():
    # Everybody gives one answer of each kind, so persons differ less than by chance.
    data = pd.DataFrame({"id": np.arange(80) // 2, "y": [0, 1] * 40})
    fit = ml(hcm.ChoiceModel(data, hcm.Binary("y", random={"Intercept": "normal"}), person="id"))
    assert '"y_random_sd[Intercept]" is 0' in repr(fit)


def test_a_scale_far_from_zero_is_refused_with_the_formula_that_works():
    data = panel(200).assign(year=lambda x: 2020 + x.stated)

    def scaled(formula):
        return hcm.ChoiceModel(data, choice(kernel="logit", scale=formula))

    with pytest.raises(hcm.IdentificationError, match=r"I\(year - 2020\)"):
        scaled("year")
    assert ml(scaled("I(year - 2020)")).loglik == pytest.approx(ml(scaled("stated")).loglik)
