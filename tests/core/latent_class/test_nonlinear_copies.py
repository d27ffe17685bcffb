"""Parameters in formulas, tastes with predictors, exponents and shared cut points, in classes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import boxcox, expit, softmax

import hcm_pymc as hcm
from tests.oracles.iclv import assert_slopes
from tests.oracles.latent_class import (
    ITEMS,
    NODES,
    WEIGHTS,
    Case,
    attribute,
    choice,
    level,
    logit,
    mix,
    normal_mean,
    table,
)

HALVES = [expit(0.3), expit(-0.3)]
SECOND = {"membership_coef[Intercept@b]": -0.3}


def ignoring(*names):
    return {"a": hcm.Utility(), "b": hcm.Utility(ignore=names)}


def column(rows, name):
    return rows[name].to_numpy()[:, None]


def curved(rows, me):
    bent = boxcox(1 + attribute(rows, "time"), 0.4)
    stated = 0.5 * column(rows, "stated") * attribute(rows, "cost")
    shares = softmax([0, -0.3 + 0.7 * abs(me.age) ** 0.4, -0.6 - 0.5 * abs(me.age) ** 0.4])
    chances = [
        logit(rows, -1.0, 0.0, constants=-1.5 * bent + stated),
        logit(rows, -1.0, 0.0, constants=stated),
        logit(rows, -1.0, 0.0, constants=-0.4 * bent),
    ]
    return mix(shares, chances)


def a_power_each(rows, me):
    time = 1 + attribute(rows, "time")
    chances = [logit(rows, -1.0, 0.0, constants=-0.8 * boxcox(time, x)) for x in (0.2, 1.5)]
    return mix(HALVES, chances)


def value_of_time(rows, me):
    def within(cost, location, sd):
        return normal_mean(lambda e: logit(rows, cost, cost * np.exp(location + sd * e)).prod())

    first = within(-1.2, -0.5 + 0.4 * me.age + np.log1p(0.6 * me.male), 0.5)
    return HALVES[0] * first + HALVES[1] * within(-0.4, 0.7 + np.log1p(0.6 * me.male), 0.3)


def drawn_for_each_task(rows, me):
    def tasks(location, sd):
        return WEIGHTS @ [logit(rows, -1.0, -np.exp(location + sd * e)) for e in NODES]

    return mix(HALVES, [tasks(-0.5 + 0.4 * column(rows, "stated"), 0.6), logit(rows, -1.0, 0.0)])


def with_exponent(rows, me):
    def given(z):
        measured = np.prod([level(me[x], z, [-0.5, 0.8]) for x in ITEMS[:2]])
        second = expit(-0.3 + 0.5 * me.age * np.exp(0.4 * z))
        chances = [
            logit(rows, -1.2 * np.exp(0.4 * z), -0.8, scale=np.exp(0.3 * z)),
            logit(rows, 0.0, -0.2, scale=np.exp(0.3 * z)),
        ]
        return measured * mix([1 - second, second], chances)

    return normal_mean(given)


def common_cuts(rows, me):
    def given(first, second, sd, cut):
        cuts = np.array([-cut, cut])
        return [level(me.q1, first, cuts) * level(me.q2, second / sd, cuts / sd)]

    return mix(HALVES, [given(0.8, 0.5, 1.3, 0.4), given(-0.6, -0.9, 0.7, 0.9)])


CASES = {
    "a power and an offset": Case(
        {
            "outcome": choice("cost + boxcox(1 + time, power) + offset(extra * stated * cost)"),
            "classes": ignoring("time") | {"c": hcm.Utility(ignore="extra")},
            "membership": "I(abs(age) ** power)",
            "shared": ["cost", "power"],
            "parameters": {"power": 1.0, "extra": 0.0},
        },
        {
            "mode_coef[cost]": -1.0,
            "mode_coef[boxcox(1 + time, power) | a]": -1.5,
            "mode_coef[boxcox(1 + time, power) | c]": -0.4,
            "membership_coef[Intercept@c]": -0.6,
            "membership_coef[I(abs(age) ** power)@b]": 0.7,
            "membership_coef[I(abs(age) ** power)@c]": -0.5,
            "power": 0.4,
            "extra": 0.5,
        }
        | SECOND,
        curved,
    ),
    "a power for each class": Case(
        {
            "outcome": choice("cost + boxcox(1 + time, p) + boxcox(1 + time, q)"),
            "classes": {"a": hcm.Utility(ignore="q"), "b": hcm.Utility(ignore="p")},
            "shared": "cost",
            "parameters": {"p": 1.0, "q": 1.0},
        },
        {
            "mode_coef[cost]": -1.0,
            "mode_coef[boxcox(1 + time, p) | a]": -0.8,
            "mode_coef[boxcox(1 + time, q) | b]": -0.8,
            "p": 0.2,
            "q": 1.5,
        }
        | SECOND,
        a_power_each,
    ),
    "a value of time with covariates": Case(
        {
            "outcome": choice(
                wtp="cost",
                random={"time": hcm.Taste("lognormal", mean="age + offset(np.log(1 + b * male))")},
            ),
            "classes": ignoring("age"),
            "parameters": {"b": 0.0},
        },
        {
            "mode_coef[cost | a]": -1.2,
            "mode_coef[cost | b]": -0.4,
            "mode_wtp[time | a]": -0.5,
            "mode_wtp[time | b]": 0.7,
            "mode_random_mean[time, age | a]": 0.4,
            "mode_random_sd[time | a]": 0.5,
            "mode_random_sd[time | b]": 0.3,
            "b": 0.6,
        }
        | SECOND,
        value_of_time,
    ),
    "a taste for each task": Case(
        {
            "outcome": choice(random={"time": hcm.Taste("-lognormal", mean="stated", within=True)}),
            "classes": ignoring("time"),
            "shared": ["cost", "time"],
            "fixed": {"mode_random_sd": 0},
        },
        {
            "mode_coef[cost]": -1.0,
            "mode_coef[time]": -0.5,
            "mode_random_mean[time, stated]": 0.4,
            "mode_random_within_sd[time]": 0.6,
        }
        | SECOND,
        drawn_for_each_task,
    ),
    "exponents and a scale": Case(
        {
            "outcome": choice("cost:np.exp(slope * z) + time", scale="z"),
            "classes": ignoring("cost"),
            "membership": "age:np.exp(slope * z)",
            "shared": "mode_scale",
            "latents": {"z": None},
            "indicators": hcm.Ordinal(ITEMS[:2], "z"),
            "parameters": {"slope": 0.0},
        },
        {f"{x}_{y}": z for x in ITEMS[:2] for y, z in [("cut[1]", -0.5), ("cut[2]", 0.8)]}
        | {
            "q1_coef[z]": 1.0,
            "q2_coef[z]": 1.0,
            "mode_coef[cost:np.exp(slope * z) | a]": -1.2,
            "mode_coef[time | a]": -0.8,
            "mode_coef[time | b]": -0.2,
            "mode_scale[z]": 0.3,
            "membership_coef[age:np.exp(slope * z)@b]": 0.5,
            "slope": 0.4,
        }
        | SECOND,
        with_exponent,
    ),
    "shared symmetric cut points": Case(
        {
            "outcome": None,
            "indicators": hcm.Ordinal(ITEMS[:2], cuts="shared-symmetric"),
            "classes": ["a", "b"],
        },
        {
            "q1_coef[Intercept | a]": 0.8,
            "q1_coef[Intercept | b]": -0.6,
            "q1_cut[2 | a]": 0.4,
            "q1_cut[2 | b]": 0.9,
            "q2_coef[Intercept | a]": 0.5,
            "q2_coef[Intercept | b]": -0.9,
            "q2_sd[a]": 1.3,
            "q2_sd[b]": 0.7,
        }
        | SECOND,
        common_cuts,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_that_of_enumeration_and_has_its_gradient(name):
    data, case = table(8).drop(index=[1, 4, 5]), CASES[name]
    model = case.model(data)
    model = case.model(data, grid_nodes=96) if model.core.design.latents else model
    point = model.core.read(case.truth)
    likelihood = model.core.likelihood.adapted_to(point)
    expected = [case.chance(rows, rows.iloc[0]) for _, rows in data.groupby("id")]
    # No argument refines the rule within tasks, so that case has the accuracy of a default fit.
    tolerance = 1e-3 if name == "a taste for each task" else 2e-4 if likelihood.adapts else 1e-7
    assert_allclose(likelihood.by_person(point), np.log(expected), atol=tolerance)
    assert_slopes(likelihood, point)


@pytest.mark.extended
@pytest.mark.parametrize("name", CASES)
def test_simulated_answers_have_no_score_at_the_truth(name):
    case = CASES[name]
    model = case.model(case.model(table(2000)).simulate(case.truth, random_seed=1))
    point, free = model.core.read(case.truth), model.parameters["free"].to_numpy()
    scores = model.core.likelihood.adapted_to(point).with_scores(point)[1][:, free]
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 3.8


@pytest.mark.parametrize(
    ("name", "arguments", "swaps"),
    [
        ("a power for each class", {}, False),
        ("shared symmetric cut points", {}, True),
        ("shared symmetric cut points", {"bounds": {"q2_sd[a]": (1, None)}}, False),
        ("a value of time with covariates", {"classes": ["a", "b"]}, True),
    ],
)
def test_ordering_the_classes_keeps_the_likelihood(name, arguments, swaps):
    model = CASES[name].model(table(8), **arguments)
    params = pd.Series(CASES[name].truth | dict.fromkeys(SECOND, 1.0))
    params = params.reindex(model.parameters.index, fill_value=-0.2)
    ordered = pd.Series(model.core.ordered(params.to_numpy()), params.index)
    assert ordered[list(SECOND)].item() == (-1.0 if swaps else 1.0)
    assert model.loglik(ordered) == pytest.approx(model.loglik(params), abs=1e-3)


def test_a_criterion_cannot_give_each_level_a_parameter_of_a_formula():
    with pytest.raises(hcm.SpecificationError, match=r"power.*one value for all classes"):
        hcm.LatentClass(
            table(8),
            choice("cost + boxcox(1 + time, power)"),
            membership=hcm.OrdinalCriteria({"time": None}, terms={"time": "power"}),
            parameters={"power": 1.0},
        )


ATTITUDE = {"latents": {"z": None}, "indicators": hcm.Ordinal(ITEMS, "z"), "person": "id"}


@pytest.mark.extended
@pytest.mark.parametrize("formula", ["offset(b * z)", "offset(b * age)", "age:np.exp(b * z)"])
@pytest.mark.parametrize("levels", [2, 3])
def test_a_parameter_in_membership_is_not_relabelled_wrongly(formula, levels):
    criteria = hcm.OrdinalCriteria({"time": formula}, levels=levels)
    for classes in ({"membership": criteria}, {"membership": formula, "classes": levels}):
        model = hcm.LatentClass(table(8), choice(), parameters={"b": 0.5}, **classes, **ATTITUDE)
        labels = model.parameters.index
        params = pd.Series(np.linspace(-1.0, 0.9, len(labels)), labels)
        ordered = pd.Series(model.core.ordered(params.to_numpy()), labels)
        assert model.loglik(ordered) == pytest.approx(model.loglik(params), abs=1e-4)


@pytest.mark.parametrize("formula", ["time_bus + offset(b * z)", "time_bus:np.exp(b * z)"])
def test_a_class_that_ignores_a_latent_has_the_rest_of_the_formula(formula):
    def model(formula, classes, **options):
        outcome = hcm.Binary("stated", formula)
        return hcm.LatentClass(table(8), outcome, classes=classes, **options, **ATTITUDE)

    both = model(formula, ignoring("z"), shared="stated", parameters={"b": 0.5})
    alone = model("time_bus", 1)
    values = np.linspace(0.2, 0.9, len(alone.parameters))
    params = dict(zip(both.parameters.index.drop("b"), values, strict=False))
    params |= {"membership_coef[Intercept@b]": 30.0, "b": 1.5}
    expected = alone.loglik(dict(zip(alone.parameters.index, values, strict=True)))
    assert both.loglik(params) == pytest.approx(expected, abs=1e-4)
