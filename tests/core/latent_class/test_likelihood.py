"""Each membership model and protocol, against enumeration and against its own simulations."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import hcm_pymc as hcm
from tests.oracles.iclv import assert_slopes, ml
from tests.oracles.latent_class import (
    CASES,
    MODES,
    PROTOCOLS,
    attribute,
    choice,
    logit,
    simulated,
    table,
)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_that_of_enumeration_and_has_its_gradient(name):
    data = table(12).drop(index=[1, 4, 5])
    model = CASES[name].model(data)
    model = CASES[name].model(data, grid_nodes=96) if model.core.likelihood.adapts else model
    point = model.core.read(CASES[name].params(model))
    likelihood = model.core.likelihood.adapted_to(point)
    expected = [CASES[name].chance(rows, rows.iloc[0]) for _, rows in data.groupby("id")]
    assert_allclose(
        likelihood.by_person(point), np.log(expected), atol=2e-4 if likelihood.adapts else 1e-7
    )
    assert_slopes(likelihood, point)


@pytest.mark.extended
@pytest.mark.parametrize("name", CASES)
def test_simulated_answers_have_no_score_at_the_truth(name):
    model, truth = simulated(name, 4000)
    core, free = model.core, model.parameters["free"].to_numpy()
    scores = core.likelihood.adapted_to(core.read(truth)).with_scores(core.read(truth))[1][:, free]
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 3.8


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_default_starts_recover_the_truth(name):
    model, truth = simulated(name, 2500, 8)
    fit, free = ml(model), model.parameters["free"]
    assert fit.converged
    assert fit.loglik > model.loglik(truth)
    assert (abs(fit.params - truth) < 3.6 * fit.summary()["sd"])[free].all()


@pytest.mark.parametrize("name", ["attitude", "lognormal time", "choice sets with an agent effect"])
def test_sampled_latents_and_sobol_points_average_to_the_grid(name):
    model, truth = simulated(name, 30)
    core, point = model.core, model.core.read(truth)
    augmented, (nodes, weights) = (
        core.augmented_of(core.design),
        np.polynomial.hermite_e.hermegauss(60),
    )
    given = [augmented.with_scores(point, np.full((30, 1), x))[0] for x in nodes]
    expected = np.log(weights @ np.exp(given) / weights.sum()).sum()
    assert model.loglik(truth) == pytest.approx(expected, abs=2e-3)
    data = model.simulate(truth, random_seed=2)
    grid, points = (
        CASES[name].model(data, **x).loglik(truth) for x in ({}, {"sobol_points": 1024})
    )
    assert points == pytest.approx(grid, abs=0.01)


@pytest.mark.extended
@pytest.mark.parametrize(
    "name", ["protocols for each task", "ordinal criteria", "attitude", "choice sets"]
)
def test_predictions_are_the_simulated_shares(name):
    truth = simulated(name, 600, 1)[1]
    fit = ml(CASES[name].model(table(600, 1), fixed=truth[1:]), "map", starts=1)
    drawn = pd.concat(fit.model.simulate(fit.params, random_seed=k)["mode"] for k in range(60))
    shares = pd.get_dummies(drawn).groupby(level=0).mean()
    gaps = (fit.predict() - shares).to_numpy() / np.sqrt(0.25 / 60)
    assert np.abs(gaps).max() < 4.5
    assert np.abs(gaps.mean(axis=0)).max() < 3.5 / np.sqrt(600)
    pd.testing.assert_frame_equal(fit.predict(table(600, 1).drop(columns="mode")), fit.predict())


def test_the_rankings_of_each_protocol_add_up_to_one_and_are_simulated_as_often():
    ranks = [f"rank_{mode}" for mode in MODES]
    row = table(1, 1).assign(near=True, cost_bus=1, cost_car=0, cost_walk=0, usual="bus")
    orders = pd.DataFrame(permutations([1, 2, 3]), columns=ranks)

    def chances(answers, times=1):
        data = row.merge(pd.concat([answers] * times), how="cross").drop(columns="id")
        outcome = hcm.Ranking(dict(zip(MODES, ranks, strict=True)), "cost + time", constants=False)
        model = hcm.LatentClass(data, outcome, **PROTOCOLS, fixed={"Ranking_coef": -0.7})
        params = dict.fromkeys(model.parameters.index[2:], -0.3)
        return np.exp(model.core.likelihood.by_person(model.core.read(params))), model, params

    whole, model, params = chances(orders, 3000)
    assert whole[:6].sum() == pytest.approx(1.0)
    drawn = model.simulate(params, random_seed=0).value_counts(ranks, normalize=True).sort_index()
    assert_allclose(drawn, whole[:6], atol=0.01)
    # A tie for first place, and a first place alone.
    partial = chances(pd.DataFrame([[1, 3, 1], [np.nan, 1, np.nan]], columns=ranks))[0]
    assert_allclose(partial, [whole[:6][orders["rank_car"] == k].sum() for k in (3, 1)])


def test_class_probabilities_follow_bayes_rule():
    data = table(40)
    for panel, common in product(["same", "independent"], [{}, {"random": {"time": "normal"}}]):
        fixed = {"mode_coef[cost | a]": -1.5, "mode_coef[time]": -0.5, "membership_coef": 0.4}
        fixed |= {"mode_random_sd": 1e-4} if common else {}
        model = hcm.LatentClass(
            data,
            choice(**common),
            classes=["a", "b"],
            shared="time",
            membership="age",
            panel=panel,
            person="id",
            fixed=fixed,
        )
        fit = ml(model, "map", starts=1)
        prior = expit(0.4 + 0.4 * data["age"])
        odds = np.log(
            logit(data, fit.params["mode_coef[cost | b]"], -0.5) / logit(data, -1.5, -0.5)
        )
        if panel == "same":
            prior, odds = prior[::3].to_numpy(), odds.reshape(-1, 3).sum(axis=1)
        assert_allclose(fit.class_probabilities(posterior=False)["b"], prior, atol=1e-6)
        assert_allclose(
            fit.class_probabilities()["b"], expit(np.log(prior / (1 - prior)) + odds), atol=1e-6
        )
        assert fit.class_shares().loc["b", "share"] == pytest.approx(prior.mean())
    pd.testing.assert_frame_equal(fit.class_probabilities(data), fit.class_probabilities())


def test_one_class_is_the_plain_model_and_weights_repeat_persons():
    data = table(60).assign(weight=lambda x: 1 + x["id"] % 2)
    one, plain = hcm.LatentClass(data, choice(), classes=1), hcm.ChoiceModel(data, choice())
    pd.testing.assert_frame_equal(ml(one).summary(), ml(plain).summary(), atol=1e-4)
    twice = pd.concat([data, data.query("weight == 2").assign(id=lambda x: -x["id"])])
    for case in (CASES["protocols"], CASES["agent effect in membership"]):
        weighted, repeated = case.model(data, weights="weight"), case.model(twice)
        assert weighted.loglik(case.params(weighted)) == pytest.approx(
            repeated.loglik(case.params(repeated)), abs=1e-3
        )


def test_a_long_table_and_two_experiments_give_the_same_likelihood():
    data = table(40)
    long = pd.concat(
        data.assign(
            task=data.index,
            option=mode,
            took=data["mode"] == mode,
            cost=attribute(data, "cost")[:, j],
            time=attribute(data, "time")[:, j],
        )[data["near"] | (j < 2)]
        for j, mode in enumerate(MODES)
    )
    outcome = hcm.Choice("took", "cost + time", task="task", alternative="option", constants=False)
    for name in ("protocols", "protocols for each task", "choice sets for each task"):
        case = CASES[name]
        wide, tall = case.model(data), case.model(long, outcome=outcome)
        assert tall.loglik(case.params(tall)) == pytest.approx(wide.loglik(case.params(wide)))
        tables = {"rp": data[data["stated"] == 0], "sp": data[data["stated"] == 1]}
        both = case.model(tables, outcome=[choice(name=x, table=x) for x in tables])
        params = [
            case.params(wide)[x.replace("rp_", "mode_").replace("sp_", "mode_")]
            for x in both.parameters.index
        ]
        assert both.loglik(dict(zip(both.parameters.index, params, strict=True))) == pytest.approx(
            wide.loglik(case.params(wide))
        )


@pytest.mark.parametrize("outcome", [hcm.Continuous("y", "age"), hcm.Count("y", "age")])
def test_the_mean_of_a_number_is_that_of_the_classes(outcome):
    data, rng = table(300), np.random.default_rng(0)
    data["y"] = rng.negative_binomial(4, 4 / (4 + np.where(data["id"] % 3, 1.0, 9.0)))
    fit = ml(
        hcm.LatentClass(data, outcome, classes=2, membership="male", person="id"), "map", starts=3
    )
    own, shares = fit.params, fit.class_probabilities(posterior=False).loc[data["id"]]
    link = np.exp if isinstance(outcome, hcm.Count) else np.asarray
    means = [
        link(own[f"y_coef[Intercept | {x}]"] + own[f"y_coef[age | {x}]"] * data["age"])
        for x in shares
    ]
    assert_allclose(fit.predict()["y"], (shares.to_numpy().T * means).sum(axis=0))
