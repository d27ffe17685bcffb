"""Correlated agent effects, indicators of binary criteria, and rules for answers with levels."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr, softmax

import hcm_pymc as hcm
from tests.oracles.iclv import assert_slopes, ml
from tests.oracles.latent_class import EACH_TASK, ONE_EACH, Case, level, logit, mix, table

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
CORRELATED = {"agent_effects": "correlated"}


def bivariate_mean(function, sds, corr):
    """Average a function over two normal variables."""
    total = 0.0
    for (a, u), (b, v) in product(zip(NODES, WEIGHTS / WEIGHTS.sum(), strict=True), repeat=2):
        total += u * v * function(sds[0] * a, sds[1] * (corr * a + np.sqrt(1 - corr**2) * b))
    return total


def both(first, second):
    return np.outer([1 - first, first], [1 - second, second]).ravel()


def lasting_sensitivities(rows, me):
    chances = [logit(rows, c, t) for t, c in product([-0.1, -2.0], [-0.2, -1.8])]

    def given(time, cost):
        return mix(both(ndtr(0.8 * me.age + time + 0.3), ndtr(cost - 0.2)), chances, True)

    return bivariate_mean(given, [0.9, 0.7], 0.6)


def lasting_logit(rows, me):
    chances = [logit(rows, 0.0, -2.0), logit(rows, -2.5, 0.0), logit(rows, 0.0, 0.0)]
    return bivariate_mean(
        lambda a, b: mix(softmax([0, 0.3 + a, -0.4 + b]), chances, True), [1.2, 0.8], -0.5
    )


def indicated_attention(rows, me):
    chances = [
        [
            logit(rows, -1.8 * cost, -2.0 * time).prod()
            * level(me.q1, 0.0, [[0.2, 1.1], [-1.0, -0.1]][time])
            * level(me.q2, 0.0, [[0.4, 0.9], [-0.8, 0.3]][cost])
        ]
        for time, cost in product([0, 1], repeat=2)
    ]
    return mix(both(ndtr(0.3 + 0.9 * me.age), ndtr(0.4)), chances)


def indicated_sets(rows, me):
    chances = [
        [logit(rows, -1.2, -1.0, among=(1, car, 1)).prod() * level(me.q1, 0.0, cuts)]
        for car, cuts in enumerate([[0.2, 1.1], [-1.0, -0.1]])
    ]
    considers = ndtr(0.5 + me.age)
    return mix([1 - considers, considers], chances)


def chances_of_a_rating(rows):
    answer, index = rows["rating"].to_numpy(), 0.7 * rows["time_bus"].to_numpy()
    cuts, scale = np.array([0.5, 1.6]), np.exp(-0.8)
    return [
        level(answer, index, cuts),
        level(answer, scale * index, scale * cuts),
        1.0 * (answer == 2),
        1.0 * (answer == rows["q1"].to_numpy()),
        np.full(len(rows), 1 / 3),
    ]


def rules_for_ratings(rows, me):
    return mix(softmax([0, -0.3, -0.6, -0.9, -1.2]), chances_of_a_rating(rows), True)


def rules_for_a_yes(rows, me):
    answer, index = rows["stated"].to_numpy(), -1.0 + 1.2 * rows["time_bus"].to_numpy()
    chances = [expit((2 * answer - 1) * x * index) for x in (1.0, np.exp(0.9))]
    return mix(softmax([0, 0.2, -0.7]), [*chances, 1.0 * (answer == 0)])


CASES = {
    "correlated effects in criteria": Case(
        {
            "membership": hcm.OrdinalCriteria(
                {"time": "age", "cost": None}, correlated=False, **CORRELATED
            )
        }
        | EACH_TASK,
        [-0.2, -1.8, -0.1, -2.0, 0.8, 0.9, -0.3, 0.7, 0.2, 0.6],
        lasting_sensitivities,
    ),
    "correlated effects in a logit": Case(
        {
            "classes": ONE_EACH | {"careless": hcm.Uniform()},
            "membership": hcm.LogitMembership(**CORRELATED),
        }
        | EACH_TASK,
        [-2.0, -2.5, 0.3, -0.4, 1.2, 0.8, -0.5],
        lasting_logit,
    ),
    "indicators of binary criteria": Case(
        {
            "membership": hcm.BinaryCriteria(
                {"time": "age", "cost": None},
                terms={"time": ["time", "q1"], "cost": ["cost", "q2"]},
            ),
            "indicators": hcm.Ordinal(["q1", "q2"]),
        },
        [0.2, -1.0, 1.1, -0.1, 0.4, -0.8, 0.9, 0.3, -1.8, -2.0, 0.3, 0.9, 0.4],
        indicated_attention,
    ),
    "an indicator of a choice set": Case(
        {
            "membership": hcm.ChoiceSets({"car": "age"}, terms={"car": "q1"}),
            "indicators": hcm.Ordinal("q1"),
        },
        [0.2, -1.0, 1.1, -0.1, -1.2, -1.0, 0.5, 1.0],
        indicated_sets,
    ),
    "rules for ratings": Case(
        {
            "outcome": hcm.Ordinal("rating", "time_bus"),
            "classes": {
                "keen": hcm.Utility(),
                "noisy": hcm.Utility(scale=True),
                "top": hcm.Captive(2),
                "habit": hcm.Inertia("q1"),
                "careless": hcm.Uniform(),
            },
            "shared": "rating",
        }
        | EACH_TASK,
        [0.7, 0.5, 1.6, -0.8, -0.3, -0.6, -0.9, -1.2],
        rules_for_ratings,
    ),
    "rules for a yes": Case(
        {
            "outcome": hcm.Binary("stated", "time_bus", link="logit"),
            "classes": {"a": hcm.Utility(), "b": hcm.Utility(scale=True), "no": hcm.Captive(0)},
            "shared": "stated",
        },
        [-1.0, 1.2, 0.9, 0.2, -0.7],
        rules_for_a_yes,
    ),
}


def simulated(name, persons):
    case = CASES[name]
    model = case.model(table(persons))
    return case.model(model.simulate(case.params(model), random_seed=1)), case.params(model)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_that_of_enumeration_and_has_its_gradient(name):
    data = table(8).drop(index=[1, 4, 5]).assign(stated=lambda x: x["stated"] * (x["id"] > 2))
    model = CASES[name].model(data)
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
    model, truth = simulated(name, 2000)
    point = model.core.read(truth)
    scores = model.core.likelihood.adapted_to(point).with_scores(point)[1]
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 3.8


def test_labels_name_the_criteria_and_their_levels():
    def labels(name):
        return set(CASES[name].model(table(20)).parameters.index)

    assert "membership_random_corr[time, cost]" in labels("correlated effects in criteria")
    assert "q1_cut[2 | time yes]" in labels("indicators of binary criteria")
    assert "q1_cut[1 | car no]" in labels("an indicator of a choice set")


def test_a_rating_is_predicted_with_the_rules_of_its_classes():
    case, data = CASES["rules for ratings"], table(100)
    truth = case.params(case.model(data))
    data = case.model(data).simulate(truth, random_seed=0)
    fit = ml(case.model(data, fixed=truth[:-1]), "map", starts=1)
    shares = softmax([0, *fit.params[-4:]])
    for answer in range(3):
        expected = shares @ chances_of_a_rating(data.assign(rating=answer))
        assert_allclose(fit.predict().iloc[:, answer], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("membership", "others"),
    [
        (hcm.BinaryCriteria({"a": "age", "b": None}, terms={"a": "q1", "b": "q2"}), {}),
        (
            hcm.OrdinalCriteria({"time": "age", "cost": None}, **CORRELATED),
            EACH_TASK | {"indicators": ()},
        ),
    ],
)
def test_reversing_the_levels_of_criteria_keeps_the_likelihood(membership, others):
    arguments = {"membership": membership, "indicators": hcm.Binary(["q1", "q2"])} | others
    data = table(10).assign(q1=lambda x: x["q1"] // 2, q2=lambda x: x["q2"] // 2)
    model = Case(arguments, [], None).model(data)
    labels = model.parameters.index
    params = pd.Series(np.linspace(0.9, 0.1, len(labels)), labels)
    ordered = pd.Series(model.core.ordered(params.to_numpy()), labels)
    assert (ordered.filter(like="membership") < 0).sum() >= 3
    assert model.loglik(ordered) == pytest.approx(model.loglik(params), abs=1e-3)


def test_a_bare_protocol_is_for_the_choice_if_there_is_one():
    classes = {"a": hcm.Utility(), "b": hcm.Captive("car")}
    outcomes = [hcm.Choice("mode", "cost"), hcm.Binary("stated")]
    model = hcm.LatentClass(table(20), outcomes, classes=classes)
    assert "stated_coef[Intercept | b]" in model.parameters.index


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        (hcm.Captive(7), "levels of .rating. are 0, 1"),
        (hcm.Inertia("usual"), "but its levels are"),
        (hcm.Inertia("rating"), "response of the model"),
        (hcm.Lexicographic("age"), r"use Captive\(level\)"),
        (hcm.Utility(alternatives=[0, 1]), r"use Captive\(level\)"),
        (hcm.Utility(scale=True), "scale of the class .b. cannot be told"),
    ],
)
def test_a_rule_that_does_not_suit_a_rating_is_named(protocol, message):
    with pytest.raises(hcm.HCMError, match=message):
        hcm.LatentClass(
            table(9), hcm.Ordinal("rating"), classes={"a": hcm.Utility(), "b": protocol}
        )


@pytest.mark.parametrize(
    ("terms", "message"),
    [({"bus": "q1"}, "always considered"), ({"car": "time"}, "no indicator"), ("q1", "a dict")],
)
def test_terms_of_choice_sets_must_be_indicators_of_a_criterion(terms, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        CASES["an indicator of a choice set"].model(
            table(9), membership=hcm.ChoiceSets({"car": None}, terms=terms)
        )
