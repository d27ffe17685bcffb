"""Unidentified systems of latents and covariances are refused, and their repairs accepted."""

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm
from tests.oracles import structural_model

A, B = ["a1", "a2", "a3"], ["b1", "b2", "b3"]
SIX = [hcm.Ordinal(A, "a"), hcm.Ordinal(B, "b")]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    answers = pd.DataFrame(rng.integers(0, 3, (90, 7)), columns=[*A, *B, "a4"])
    return structural_model.table("skew", 90, 1).join(answers)


@pytest.mark.parametrize(
    ("model", "message", "repair"),
    [
        (
            {"latents": {"a": None}, "indicators": hcm.Ordinal(A[:2], "a")},
            r"latent .a. has too few indicators.*a1_coef\[a\].*Add some",
            {"tied": ["a1_coef[a]", "a2_coef[a]"]},
        ),
        (
            {"latents": {"a": "age"}, "indicators": hcm.Continuous("y", "a")},
            "too few indicators",
            {"indicators": hcm.Continuous(["y", "a1"], "a")},
        ),
        (
            {"indicators": [hcm.Ordinal(A[:2], "a"), SIX[1]], "correlated": False},
            r"latent .a. has too few",
            {"correlated": True},
        ),
        (
            {"indicators": hcm.Ordinal(A + B, "a + b"), "correlated": False},
            r"rotat.*fixed=",
            {"fixed": {"a1_coef[b]": 0}},
        ),
        (
            {"latents": {"a": "age", "b": "age + a"}},
            r"equation of .b. fails the rank condition.*Give .a. an observed cause.*correlated=",
            {"latents": {"a": "age + male", "b": "age + a"}},
        ),
        (
            {"latents": {"a": None, "b": "a"}},
            r"rank condition.*latent_corr\[a, b\]",
            {"correlated": False},
        ),
        (
            {"latents": {"a": "age + b", "b": "age + a"}, "correlated": False},
            "rank condition",
            {"latents": {"a": "age + b", "b": "male + a"}, "correlated": True},
        ),
        (
            {"latents": {"a": None}, "indicators": SIX[0], "correlate": [("a1", "a2")]},
            r"correlated errors .error_corr\[a1, a2\].*add an indicator",
            {"indicators": hcm.Ordinal([*A, "a4"], "a")},
        ),
    ],
)
def test_a_system_of_latents(data, model, message, repair):
    model = {"latents": {"a": None, "b": None}, "indicators": SIX} | model
    with pytest.raises(hcm.IdentificationError, match=message):
        hcm.ICLV(data, **model)
    assert len(hcm.ICLV(data, **model | repair).parameters)


@pytest.mark.parametrize(
    ("choice", "message", "repair"),
    [
        (
            {"alternatives": ["bus", "car"], "missing": ["walk"], "covariance": "diagonal"},
            r"cannot be told from the scale.*two alternatives",
            {"covariance": "iid"},
        ),
        (
            {"generic": None, "specific": {"car": "age", "walk": "age"}},
            r"cannot be told from the scale.*Add an attribute",
            {"generic": "cost"},
        ),
        ({"random": {"Intercept@car": "normal"}}, r"agent effects.*person=", {"covariance": "iid"}),
    ],
)
def test_a_probit_covariance(data, choice, message, repair):
    choice = {"generic": "cost", "kernel": "probit", "covariance": "full"} | choice
    with pytest.raises(hcm.IdentificationError, match=message):
        hcm.ChoiceModel(data, hcm.Choice("mode", **choice))
    assert len(hcm.ChoiceModel(data, hcm.Choice("mode", **choice | repair)).parameters)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"skew": ["aa"]}, r"skew= names .aa.*mean .a"),
        ({"correlate": [("a1", "b9")]}, "no indicator"),
        ({"correlate": [("a1", "a1")]}, "two different"),
        (
            {"correlate": ("a1", "b1"), "indicators": [SIX[0], hcm.Ordinal(B, "b", link="logit")]},
            'not normal.*link="probit"',
        ),
        ({"latents": {"a": "age + b", "b": "male + I(a**2)"}}, "product or the feedback"),
        ({"latents": {"a": "age + a", "b": None}}, "among its own causes"),
        ({"latents": {"a": "age", "b": "a + I(a**2)"}, "likelihood": "full"}, "product of latents"),
        ({"choice": hcm.Choice("mode", "cost"), "likelihood": "pairwise"}, r"mode. is a logit"),
        ({"skew": True, "fixed": {"latent_skew[a]": 1.2}}, r"latent_skew\[a\]"),
    ],
)
def test_what_cannot_be_built_says_why(data, model, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        hcm.ICLV(data, **{"latents": {"a": None, "b": None}, "indicators": SIX} | model)


def test_latents_named_after_the_alternatives_make_an_attribute(data):
    def loglik(latents, **own):
        items = [hcm.Ordinal(x, latent) for x, latent in zip((A, B), latents, strict=True)]
        options = {"alternatives": ["bus", "car"], "missing": ["walk"], "kernel": "probit"}
        choice = hcm.Choice("mode", "cost + ease", **options, **own)
        model = hcm.ICLV(data, latents=dict.fromkeys(latents), indicators=items, choice=choice)
        return model.loglik({x: 0.02 * k for k, x in enumerate(model.parameters.index)})

    listed = loglik(["a", "b"], attributes={"ease": {"bus": "a", "car": "b"}})
    assert loglik(["ease_bus", "ease_car"]) == listed


@pytest.mark.parametrize(
    ("terms", "count"), [("C(region):fond", 3), ("fond:distance + fond:np.sqrt(distance)", 2)]
)
def test_a_latent_may_multiply_several_columns_of_one_variable(terms, count):
    trips = hcm.datasets.load_optima()
    trips["region"] = np.array(["north", "south", "west"])[trips["ID"] % 3]
    items = hcm.Ordinal(["Mobil14", "Mobil16", "Mobil17"], "fond", missing=[-2, -1, 6])
    owns = hcm.Binary("cars_2plus", terms)
    model = hcm.ICLV(trips, latents={"fond": "male"}, indicators=items, choice=owns, person="ID")
    assert model.parameters.filter(regex="cars_2plus_coef.*fond", axis=0)["free"].sum() == count
