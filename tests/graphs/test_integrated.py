"""The integrated form has the likelihood of the fused one, which the kernels compute otherwise."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import ancestors

import hcm_pymc as hcm
from hcm_pymc.ops.mvncd import MvnLogCdf
from tests import example_models
from tests.graphs.surveys import (
    MODES,
    PYTHON,
    as_inputs,
    built,
    evaluated,
    quietly,
    somewhere,
    survey,
)

pytestmark = pytest.mark.extended

ONE, PANEL = survey(), survey(tasks=3)
TASKS = ["id", "mode", "has_car", *(f"{x}_{y}" for x in ("cost", "time") for y in MODES)]
GREEN = {"green": "age + male"}
TWO = {"green": "age + region", "thrift": "male"}
ITEMS = hcm.Ordinal(["q1", "q2", "q3"], "green")
MORE = [ITEMS, hcm.Ordinal(["q4", "level"], "thrift"), hcm.Continuous("score", "thrift + age")]
MACML = {"likelihood": "pairwise", "mvncd": "macml"}


def probit(car="male", generic="cost + time", **others):
    others = {"available": {"car": "has_car"}, "kernel": "probit"} | others
    return hcm.Choice("mode", generic, specific={"car": car}, **others)


def iclv(data=ONE, choice=None, **others):
    others = {"latents": GREEN, "indicators": ITEMS, "person": "id"} | others
    return hcm.ICLV(data, choice=choice or probit("green"), **others)


def skewed(**others):
    choice = probit("green + thrift:cost", covariance="full")
    return iclv(choice=choice, latents=TWO, indicators=MORE, skew=True, weights="w", **others)


def ghdm(**others):
    outcomes = [
        hcm.Ordinal("level", "green + age", thresholds="male"),
        hcm.Count("trips", "green + x + C(level)"),
        hcm.Censored("spent", "green + owns", lower=0),
        hcm.Binary("owns", "y"),
        hcm.Continuous("score", "green"),
        hcm.Ranking(
            {x: f"rank_{x}" for x in MODES}, "cost", specific={"car": "green"}, kernel="probit"
        ),
    ]
    correlate = [("green", "level"), ("owns", "spent")]
    return hcm.GHDM(
        ONE, latents=GREEN, indicators=ITEMS, outcomes=outcomes, correlate=correlate, **others
    )


def classes(data=PANEL, choice=None, **others):
    others = {"classes": 2, "membership": hcm.ProbitMembership("age"), "person": "id"} | others
    return hcm.LatentClass(data, choice or probit(), **others)


def spatial(outcome=None, **others):
    outcome = outcome or hcm.Ordinal("q2", "age + region", thresholds="male")
    others = {"spatial_weights": hcm.Nearest(4)} | others
    return hcm.SpatialGOR(ONE, outcome, coordinates=["x", "y"], **others)


def bend(data):
    return pm.Normal("height") * pt.tanh(pm.Normal("steepness", 1, 0.3) * data["age"])


def power(data):
    return pm.Normal("size") * data["time"] ** pm.Normal("exponent", 1, 0.3)


RULES = {
    "traders": hcm.Utility(),
    "drivers": hcm.Captive("car"),
    "hasty": hcm.Utility(ignore=["cost"]),
}
# The fused form of these has the same rectangles, by the same method.
ALIKE = {
    "probit": lambda: hcm.ChoiceModel(PANEL, probit(covariance="diagonal", scale="male")),
    "logit": lambda: hcm.ChoiceModel(PANEL, probit(kernel="logit"), person="id", weights="w"),
    "skew-normal ICLV": lambda: skewed(likelihood="full"),
    "skew-normal ICLV by MACML": lambda: skewed(**MACML),
    "paths, by Solow-Joe": lambda: iclv(
        latents={"green": "age", "thrift": "green + male"}, indicators=MORE, mvncd="macml"
    ),
    "many continuous indicators": lambda: iclv(
        indicators=hcm.Continuous([f"z{k}" for k in range(10)], "green"), skew=True
    ),
    "panel with tastes": lambda: hcm.ChoiceModel(
        PANEL,
        probit(random={"time": "skew-normal", "Intercept": "normal"}),
        person="id",
        likelihood="full",
    ),
    "money, in pairs": lambda: hcm.ChoiceModel(
        PANEL,
        probit(random={"time": "normal", "male": "normal"}, correlated=True, wtp="cost"),
        person="id",
        likelihood="pairwise",
    ),
    "groups, a spline and terms": lambda: iclv(
        PANEL,
        probit("green + (0 + green | zone)", "cost + power + (1 + cost | region)"),
        latents={"green": "s(x, k=5) + bend + (1 | zone:male)"},
        terms={"bend": bend, "power": power},
        likelihood="full",
    ),
    "a term in one of two tables": lambda: iclv(
        {"persons": ONE[["id", "age", "male", *ITEMS.columns]], "tasks": PANEL.filter(TASKS)},
        probit("green", "cost + power"),
        terms={"power": power},
        likelihood="full",
    ),
    "GHDM": ghdm,
    "GHDM by MACML": lambda: ghdm(**MACML),
    "probit classes": lambda: classes(classes=3, weights="w"),
    "logit classes with rules": lambda: classes(
        choice=probit(kernel="logit"), classes=RULES, membership=hcm.LogitMembership("age")
    ),
    "a class for each task": lambda: classes(panel="independent"),
    "choice sets": lambda: hcm.LatentClass(
        ONE, probit(), membership=hcm.ChoiceSets("age", link="logit")
    ),
    "correlated criteria": lambda: hcm.LatentClass(
        PANEL,
        probit(),
        membership=hcm.BinaryCriteria({"cost": "age", "time": "male"}, correlated=True),
        person="id",
    ),
    "spatial": spatial,
    "spatial with independent skew": lambda: spatial(skew="independent", weights="w"),
    "spatial with shared skew": lambda: spatial(hcm.Binary("owns", "age"), skew="shared", **MACML),
    "skew without a lag": lambda: spatial(
        hcm.Ordinal("q2", "age"), spatial_weights=None, skew="independent"
    ),
}
# The fused form of these has quadrature, where the integrated one has expectation propagation.
NEAR = {
    "ICLV": lambda: iclv(likelihood="quadrature"),
    "logit beside the latents": lambda: iclv(choice=probit(kernel="logit")),
    "classes with a latent": lambda: classes(
        choice=probit("green"),
        membership=hcm.ProbitMembership("green"),
        latents=GREEN,
        indicators=ITEMS,
    ),
    "logit classes with tastes": lambda: classes(
        choice=probit(random={"time": "normal"}), membership=hcm.LogitMembership("age")
    ),
}


def both_forms(make):
    """Give each person's log-likelihood and the total's gradient: integrated, and then fused."""
    model = quietly(make)
    (vector, values), point = as_inputs(model), somewhere(model)
    graph, parameters = built(model, "integrated", values=values), model.core.parameters
    (logs,) = graph.logp(graph["answers"], sum=False)
    own = evaluated(
        [logs, pt.grad(logs.sum(), vector)], {vector: point[parameters.free].to_numpy()}
    )
    logs, scores = model.core.likelihood.adapted_to(point.to_numpy()).with_scores(point.to_numpy())
    return own, (logs, scores.sum(axis=0) @ parameters.free_to_all())


@pytest.mark.parametrize("name", ALIKE)
def test_likelihood_and_gradient_are_those_of_the_fused_form(name):
    for own, fused in zip(*both_forms(ALIKE[name]), strict=True):
        np.testing.assert_allclose(own, fused, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", NEAR)
def test_likelihood_and_gradient_are_near_those_by_quadrature(name):
    (logs, gradient), (fused_logs, fused_gradient) = both_forms(NEAR[name])
    np.testing.assert_allclose(logs, fused_logs, atol=0.02)
    np.testing.assert_allclose(gradient, fused_gradient, atol=0.01 * np.abs(fused_gradient).max())


@pytest.mark.parametrize("name", ["skew-normal ICLV by MACML", "probit classes", "spatial"])
def test_the_public_op_is_the_only_one_of_ours_in_the_density(name):
    graph = built(quietly(ALIKE[name]), "integrated")
    ops = {type(x.owner.op) for x in ancestors([graph.logp()]) if x.owner}
    assert {x for x in ops if x.__module__.startswith("hcm_pymc")} == {MvnLogCdf}
    assert not graph.potentials


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: iclv(choice=probit("green", kernel="logit")), '"mode" has latents'),
        (lambda: iclv(choice=probit("I(green**2)")), "product of latents"),
        (
            lambda: hcm.ChoiceModel(PANEL, probit(random={"time": "lognormal"}), person="id"),
            "lognormal",
        ),
        (
            lambda: classes(choice=probit(random={"time": "normal"}), panel="independent"),
            "class changes between tasks",
        ),
    ],
)
def test_a_model_that_needs_quadrature_is_sent_to_the_other_forms(make, reason):
    with pytest.raises(hcm.SpecificationError, match=f'{reason}.*"fused".*"generative"'):
        quietly(make).build("integrated")


def test_new_data_give_the_likelihood_of_a_model_on_them():
    def make(data):
        outcomes = [
            hcm.Ordinal("level", "green + np.log(w)", thresholds="age"),
            probit("green:male", scale="x"),
        ]
        return quietly(
            hcm.GHDM, data, latents=GREEN, indicators=ITEMS, outcomes=outcomes, likelihood="full"
        )

    point = somewhere(model := make(ONE))
    graph = built(model, "integrated", values=point)
    new = {"age": -ONE.age, "x": ONE.y, "w": ONE.w**2, "cost_car": 2 * ONE.cost_car}
    pm.set_data({name: x.to_numpy() for name, x in new.items()}, model=graph)
    assert evaluated(graph.logp()) == pytest.approx(make(ONE.assign(**new)).loglik(point))


def test_an_equation_can_be_replaced():
    """With all utilities equal, each of the alternatives on offer is as likely as any other."""
    model = hcm.ChoiceModel(ONE, probit())
    graph = built(model, "integrated", values=somewhere(model))
    graph = pm.do(graph, {"mode_utility": np.zeros((len(ONE), 3))})
    assert evaluated(graph.logp()) == pytest.approx(-np.log(2 + ONE.has_car).sum())


def test_answers_are_drawn_only_from_the_unchanged_model():
    model = quietly(ALIKE["panel with tastes"])
    graph = built(model, "integrated", values=somewhere(model))
    drawn = pm.draw(graph["answers"], random_seed=0, mode=PYTHON)
    observed = graph.rvs_to_values[graph["answers"]].data
    assert np.array_equal(np.isnan(drawn), np.isnan(observed))
    assert set(drawn[~np.isnan(drawn)]) == {0, 1, 2}
    with pytest.raises(hcm.DataError, match="takes no others"):
        evaluated(pm.observe(graph, {"answers": pt.constant(drawn)}).logp())
    pm.set_data({"cost_bus": np.ones(len(PANEL))}, model=graph)
    with pytest.raises(hcm.DataError, match='form="generative"'):
        pm.draw(graph["answers"], mode=PYTHON)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_pymc_samples_the_posterior_of_the_fit(sampler):
    pytest.importorskip(sampler)
    choice = example_models.choice("male + green", kernel="probit")
    model = iclv(
        example_models.table(150, 1), choice, indicators=example_models.ITEMS, likelihood="full"
    )
    graph, settings = (
        model.build("integrated"),
        {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False},
    )
    idata = pm.sample(500, tune=300, model=graph, nuts_sampler=sampler, **settings)
    own = quietly(model.from_idata, idata).summary()
    fit = quietly(model.fit, "nuts", draws=1000, **settings).summary()
    assert (abs(own["estimate"] - fit["estimate"]) < 0.3 * fit["sd"]).all()
    pm.compute_log_likelihood(idata, model=graph, progressbar=False)
    assert idata["log_likelihood"]["answers"].shape == (2, 500, 150)
