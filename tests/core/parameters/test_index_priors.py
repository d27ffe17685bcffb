"""The default priors of an index do not widen with its terms, and stay weak."""

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm


def regression(terms, persons=200, slopes=0.0):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((persons, terms))
    data = pd.DataFrame(x * 10.0 ** (np.arange(terms) % 4)).add_prefix("x")
    formula, index = " + ".join(data), (x * slopes).sum(axis=1)
    return data.assign(
        y=np.digitize(index + rng.standard_normal(persons), [-1, 0, 0.5, 1])
    ), formula


@pytest.mark.parametrize("terms", [1, 3, 30])
def test_the_prior_variance_of_an_index_is_the_same_with_any_number_of_terms(terms):
    data, formula = regression(terms)
    model = hcm.ChoiceModel(data, hcm.Ordinal("y", formula))
    variance = 0.0
    for name in formula.split(" + "):
        prior = model.core.parameters.default_priors[f"y_coef[{name}]"].arguments
        tails = prior["nu"] / (prior["nu"] - 2) if "nu" in prior else 1.0
        variance += tails * prior["sigma"] ** 2 * data[name].var(ddof=0)
    assert variance == pytest.approx(2.5**2)


def test_a_term_that_is_fixed_at_zero_does_not_count():
    data, formula = regression(3)
    held = hcm.ChoiceModel(data, hcm.Ordinal("y", formula), fixed={"y_coef[x2]": 0})
    without = hcm.ChoiceModel(data, hcm.Ordinal("y", "x0 + x1"))
    assert held.parameters.drop("y_coef[x2]").equals(without.parameters)


@pytest.mark.parametrize("causes", [1, 20])
def test_the_levels_of_an_item_are_about_equally_likely(causes):
    data, formula = regression(causes)
    data = data.assign(a=data["y"], b=data["y"].to_numpy()[::-1], c=np.roll(data["y"], 1))
    model = hcm.ICLV(data, latents={"z": formula}, indicators=hcm.Ordinal(list("abc"), "z"))
    answers = model.prior_predictive(100, random_seed=0).to_dataarray().to_numpy().astype(int)
    shares = np.bincount(answers.ravel()) / answers.size
    assert 0.12 < shares.min() < shares.max() < 0.3


def test_one_large_coefficient_among_many_is_not_shrunk():
    data, formula = regression(30, 1000, 3.0 * (np.arange(30) == 1))
    model = hcm.ChoiceModel(data, hcm.Ordinal("y", formula))
    ml, mode = (model.fit(x, progressbar=False, draws=200) for x in ("ml", "map"))
    assert ((mode.params - ml.params) / ml.summary()["sd"]).abs().max() < 0.5


def optima(_):
    items = ["Mobil14", "Mobil16", "Mobil17", "Envir01"]
    choice = hcm.Choice(
        "Choice",
        "cost",
        specific={"pt": "time_pt", "car": "time_car + car_lover", "slow": "distance"},
        alternatives={0: "pt", 1: "car", 2: "slow"},
        attributes={"cost": {"pt": "cost_pt", "car": "cost_car"}},
        available={"car": "car_available"},
        kernel="probit",
    )
    return hcm.ICLV(
        hcm.datasets.load_optima(),
        latents={"car_lover": "male + high_education + age_65 + cars_2plus + season_ticket"},
        indicators=hcm.Ordinal(items, "car_lover", levels=[1, 2, 3, 4, 5], missing=[-2, -1, 6]),
        choice=choice,
        skew=True,
        person="ID",
    )


def swissmetro(_):
    choice = hcm.Choice(
        "CHOICE",
        "time + cost",
        alternatives={2: "sm", 1: "train", 3: "car"},
        available={"train": "TRAIN_AV", "sm": "SM_AV", "car": "CAR_AV"},
        random={"time": "normal"},
    )
    return hcm.ChoiceModel(hcm.datasets.load_swissmetro(), choice, person="ID")


def bfi(request):
    items = {factor: [f"{factor}{k}" for k in range(1, 6)] for factor in "NC"}
    data = pd.read_csv(request.getfixturevalue("reference_data") / "bfi.csv")
    return hcm.ICLV(
        data[items["N"] + items["C"]].dropna(),
        latents=dict.fromkeys(items),
        indicators=[hcm.Ordinal(own, factor) for factor, own in items.items()],
    )


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::hcm_pymc.DataWarning")
@pytest.mark.parametrize("make", [optima, swissmetro, bfi])
def test_the_defaults_allow_the_shares_of_real_surveys(make, request):
    shares = make(request).check_prior().query("check == 'share'")
    assert len(shares) >= 3
    assert not shares["flag"].any()
    assert shares["observed"].between(shares["2.5%"], shares["97.5%"]).all()
