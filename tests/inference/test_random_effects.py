"""Fits of models with random effects, against the same models written or solved in other ways."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc.inference.random_effects.marginal import marginal_at
from hcm_pymc.inference.settings import Settings, generator
from hcm_pymc.inference.whitened import Whitened
from tests import example_models

QUIET = {"random_seed": 1, "progressbar": False}
MODE = {"draws": 50, **QUIET}


def grouped(groups, rows, sd, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x, z = rng.normal(size=(2, len(g)))
    index = 0.3 + 0.7 * x + sd * rng.normal(size=groups)[g]
    data = pd.DataFrame({"g": g, "h": rng.integers(4, size=len(g)), "x": x, "z": z})
    data["y"], data["yes"] = rng.normal(index), (rng.normal(index) > 0) * 1
    data["level"] = np.searchsorted([-1, 0, 1.2], rng.normal(index))
    return data


def attitudes(persons, regions, sd, amplitude):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"region": rng.integers(regions, size=persons)})
    data["age"], data["male"] = rng.uniform(-2, 2, persons), rng.integers(2, size=persons)
    causes = 0.5 * data.male + sd * rng.normal(size=regions)[data.region]
    thrift = rng.normal(causes + amplitude * np.sin(2 * data.age))
    for item in ("q1", "q2", "q3"):
        data[item] = np.searchsorted([-1, 0, 1], rng.normal(thrift))
    data["cost_bus"], data["cost_car"] = rng.uniform(0, 3, (2, persons))
    advantage = 0.3 - 0.8 * thrift - (data.cost_car - data.cost_bus)
    return data.assign(mode=np.where(rng.logistic(advantage) > 0, "car", "bus"))


def iclv(data, causes, **others):
    return hcm.ICLV(
        data,
        latents={"thrift": causes},
        indicators=hcm.Ordinal(["q1", "q2", "q3"], "thrift"),
        choice=hcm.Choice("mode", "cost", specific={"car": "thrift"}),
        **others,
    )


def test_a_linear_mixed_model_matches_statsmodels():
    api, data = pytest.importorskip("statsmodels.formula.api"), grouped(20, 6, 0.8)
    peer = api.mixedlm("y ~ x", data, groups="g").fit(reml=False)
    fit = hcm.ChoiceModel(data, hcm.Continuous("y", "x + (1 | g)")).fit("ml", **MODE)
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-5)
    assert fit.measures()["aic"] == pytest.approx(peer.aic, abs=1e-4)
    found = fit.summary().loc[["y_coef[Intercept]", "y_coef[x]"], ["estimate", "sd"]]
    np.testing.assert_allclose(found, np.column_stack([peer.fe_params, peer.bse_fe]), atol=1e-3)
    effects = fit.params.filter(like="group_effect")
    np.testing.assert_allclose(effects, [x.item() for x in peer.random_effects.values()], atol=1e-3)
    assert "4 free parameters, 20 random effects" in str(fit) and "g[7]" not in str(fit)


def test_crossed_effects_have_the_likelihood_of_their_joint_normal():
    data = grouped(12, 5, 0.8)
    model = hcm.ChoiceModel(data, hcm.Continuous("y", "x + (1 | g) + (0 + z | h)"))
    values = dict.fromkeys(model.parameters.index, 0.5)
    values["y_group_sd[z | h]"] = 0.3
    _, marginal = marginal_at(model.core, model.core.read(values))
    g, h, z = (data[x].to_numpy() for x in "ghz")
    covariance = 0.25 * (np.eye(60) + (g[:, None] == g)) + 0.09 * (h[:, None] == h) * np.outer(z, z)
    exact = stats.multivariate_normal(0.5 + 0.5 * data.x, covariance).logpdf(data.y)
    assert marginal.best.value == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("outcome, name", [(hcm.Binary, "yes"), (hcm.Ordinal, "level")])
def test_three_answers_a_group_give_the_fit_of_a_random_constant(outcome, name):
    data = grouped(80, 3, 1.5)
    pooled = hcm.ChoiceModel(data, outcome(name, "x + (1 | g)")).fit("ml", **MODE)
    random = outcome(name, "x", random={"Intercept": "normal"})
    panel = hcm.ChoiceModel(data, random, person="g").fit("ml", **MODE)
    for like in ("_sd", "[x]"):
        found, exact = (x.summary().filter(like=like, axis=0).iloc[0, :2] for x in (pooled, panel))
        np.testing.assert_allclose(found, exact, rtol=0.02)
    assert pooled.loglik == pytest.approx(panel.loglik, abs=0.05)


@pytest.mark.parametrize("formula", ["x + (1 | g) + s(z, k=5)", "x + (1 + x | g)"])
def test_the_marginal_gradient_matches_differences(formula):
    model = hcm.ChoiceModel(grouped(10, 6, 1.0), hcm.Binary("yes", formula))
    _, marginal = marginal_at(
        model.core, model.core.read(dict.fromkeys(model.parameters.index, 0.4))
    )
    x = marginal.best.conditional.point[marginal.positions]
    gradient, steps = marginal.integral(x, 1e-14).gradient, 1e-4 * np.eye(len(x))
    up, down = ([marginal.integral(x + h, 1e-14).value for h in y] for y in (steps, -steps))
    np.testing.assert_allclose(
        gradient[marginal.positions], np.subtract(up, down) / 2e-4, atol=1e-5
    )


def test_an_sd_of_zero_is_a_result_and_gives_the_fit_without_effects():
    data = grouped(12, 8, 0.0)
    data["y"] -= (data.y - 0.7 * data.x).groupby(data.g).transform("mean")
    small, large = (
        hcm.ChoiceModel(data, hcm.Continuous("y", x)).fit("ml", **MODE)
        for x in ("x", "x + (1 | g)")
    )
    row = large.summary().loc["y_group_sd[Intercept | g]"]
    assert large.converged and row["estimate"] < 1e-3 and 0 < row["sd"] < 0.2
    assert row["2.5%"] == 0
    assert "at its bound" in str(large) and np.isfinite(large.state.estimate.draws).all()
    assert large.loglik == pytest.approx(small.loglik, abs=1e-4)
    assert hcm.likelihood_ratio_test(small, large)["df"] == 1


def test_draws_around_the_mode_know_each_group_better_than_its_effect():
    fit = hcm.ChoiceModel(grouped(6, 100, 1.0), hcm.Continuous("y", "x + (1 | g)")).fit(
        "ml", draws=400, **QUIET
    )
    draws = pd.DataFrame(fit.state.estimate.draws[0], columns=fit.params.index)
    effect = draws["y_group_effect[Intercept | g[0]]"]
    assert effect.std() > 0.2
    assert (effect + draws["y_coef[Intercept]"]).std() == pytest.approx(100**-0.5, rel=0.2)


def test_the_robust_sd_allows_for_a_slope_that_differs_between_groups():
    data = grouped(60, 10, 0.8)
    data["y"] += np.random.default_rng(1).normal(size=60)[data.g] * data.x
    fit = hcm.ChoiceModel(data, hcm.Continuous("y", "x + (1 | g)")).fit("ml", se="robust", **MODE)
    # The sandwich of generalised least squares, clustered by group.
    inverse = np.linalg.inv(
        fit.params["y_sd"] ** 2 * np.eye(10) + fit.params["y_group_sd[Intercept | g]"] ** 2
    )
    x = np.column_stack([np.ones(600), data.x]).reshape(60, 10, 2)
    residuals = data.y.to_numpy().reshape(60, 10) - x @ fit.params.filter(like="y_coef").to_numpy()
    scores, bread = np.einsum("gik,ij,gj->gk", x, inverse, residuals), (x.mT @ inverse @ x).sum(0)
    exact = np.linalg.norm(np.linalg.solve(bread, scores.T)[1])
    row = fit.summary().loc["y_coef[x]"]
    assert row["sd"] == pytest.approx(exact, rel=0.1) and row["sd"] > 1.5 * row["classical_sd"]


@pytest.mark.extended
def test_the_change_of_variables_has_the_right_gradient_and_jacobian():
    core = iclv(attitudes(150, 5, 0.7, 0.5), "male + (1 + male | region) + s(age, k=5)").core
    whitened = Whitened(core, Settings(generator(0), False, None))
    standardized, steps = whitened._standardized, 1e-5 * np.eye(whitened.size)
    z, other = generator(1).normal(size=(2, whitened.size))
    differences = [(whitened(z + h)[0] - whitened(z - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(whitened(z)[1], differences, atol=1e-5)
    # The log determinant may be off by a constant.
    gaps = [
        np.linalg.slogdet([standardized(x + h).point - standardized(x - h).point for h in steps])[1]
        - standardized(x).log_determinant
        for x in (z, other)
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("method", ["nuts", "advi"])
def test_the_posterior_is_that_of_a_random_constant(method):
    data, priors = grouped(40, 10, 0.6), hcm.Prior("HalfNormal", sigma=2)
    pooled = hcm.ChoiceModel(
        data, hcm.Binary("yes", "x + (1 | g)"), priors={"yes_group_sd": priors}
    )
    random = hcm.Binary("yes", "x", random={"Intercept": "normal"})
    panel = hcm.ChoiceModel(data, random, person="g", priors={"yes_random_sd": priors})
    chains = {"chains": 2, "draws": 1500, "cores": 1}
    fits = (
        pooled.fit(method, **(chains if method == "nuts" else {}), **QUIET),
        panel.fit(**chains, **QUIET),
    )
    for like in ("_sd", "_coef"):
        found, exact = (x.summary().filter(like=like, axis=0) for x in fits)
        assert (np.abs(found["estimate"].to_numpy() - exact["estimate"]) < 0.2 * exact["sd"]).all()
        np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.15)


@pytest.mark.extended
def test_recovery_draws_new_effects_and_finds_their_sd():
    model = hcm.ChoiceModel(grouped(30, 4, 1.0), hcm.Continuous("y", "x + (1 | g)"))
    table = model.recover(model.fit("ml", **MODE).params, 20, **QUIET)
    assert len(table) == 4 and (table["bias"].abs() < 0.8 * table["sd"]).all()
    np.testing.assert_allclose(table["reported_sd"], table["sd"], rtol=0.5)


@pytest.mark.extended
def test_a_pairwise_likelihood_gives_the_sd_of_the_full_one():
    data, items = attitudes(400, 25, 0.5, 0.0), hcm.Ordinal(["q1", "q2", "q3"], "thrift")
    model = {"latents": {"thrift": "male + (1 | region)"}, "indicators": items}
    model["outcomes"] = [hcm.Binary("mode", "thrift", levels=["bus", "car"])]
    fits = [hcm.GHDM(data, **model, likelihood=x).fit("ml", **MODE) for x in ("full", "pairwise")]
    full, pairwise = (x.summary().filter(regex="^thrift_(coef|group_sd)", axis=0) for x in fits)
    np.testing.assert_allclose(pairwise.iloc[:, :2], full.iloc[:, :2], rtol=0.1)


def wiggle(data):
    import pymc as pm

    length = pm.InverseGamma("length", 5, 5)
    gp = pm.gp.HSGP(m=[20], L=[4.0], cov_func=pm.gp.cov.Matern52(1, length))
    return gp.prior("f", X=data["age"][:, None])


@pytest.mark.slow
@pytest.mark.parametrize("term", ["(1 | region)", "wiggle"])
def test_nuts_recovers_an_iclv_without_divergences(term):
    is_curve = term == "wiggle"
    data = attitudes(600, 40, 0.5 * (not is_curve), 0.8 * is_curve)
    fit = iclv(data, f"male + {term}", terms={"wiggle": wiggle} if is_curve else None).fit(**QUIET)
    assert fit.converged, fit.problems
    truth = {"thrift_coef[male]": 0.5, "mode_coef[cost]": -1, "mode_coef[thrift@car]": -0.8}
    truth |= {} if is_curve else {"thrift_group_sd[Intercept | region]": 0.5}
    found = fit.summary().loc[list(truth)]
    assert (np.abs(found["estimate"] - pd.Series(truth)) < 3 * found["sd"]).all()


def test_the_work_of_a_marginal_search_is_limited():
    model = hcm.ChoiceModel(grouped(10, 6, 1.0), hcm.Binary("yes", "x + (1 | g)"))
    values = model.core.read(dict.fromkeys(model.parameters.index, 0.4))
    marginal = marginal_at(model.core, values)[1]
    marginal.limit_work(maxiter=1)
    x = marginal.best.conditional.point[marginal.positions]
    finite = [np.isfinite(marginal(x)[0]) for _ in range(50)]
    assert finite[0] and not finite[-1] and marginal.has_given_up


@pytest.mark.extended
def test_classes_under_a_nested_prior_are_near_those_under_the_default():
    nested = {"mode_coef": hcm.Prior("Normal", mu=0, sigma=hcm.Prior("HalfNormal", sigma=1))}
    data = example_models.table(120, 5)
    models = (
        hcm.LatentClass(data, example_models.choice(), classes=2, person="id", priors=x)
        for x in (nested, None)
    )
    found, plain = (
        x.fit("map", starts=3, **MODE).summary().filter(like="mode_coef[", axis=0) for x in models
    )
    assert ((found["estimate"] - plain["estimate"]).abs() < 1.5 * plain["sd"]).all()
    np.testing.assert_allclose(found["sd"], plain["sd"], rtol=0.5)
