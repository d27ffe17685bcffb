"""Utilities that are not linear in their parameters, and bounds, against results from elsewhere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from models.swissmetro_mixed_logit import mode_choice
from tests.builders.test_logit_references import SWISSMETRO, assert_meets
from tests.oracles.iclv import ml

BOXCOX = SWISSMETRO | {"b_time": "CHOICE_coef[boxcox(time, power)]", "boxcox_parameter": "power"}
MODES = ["car", "bus", "air", "rail"]
COST = "I(cost * (income / 44748.274) ** income_elasticity)"
APOLLO = {f"asc_{x}": f"choice_coef[Intercept@{x}]" for x in MODES}
APOLLO |= {f"female_{x}": f"choice_coef[female@{x}]" for x in MODES}
APOLLO |= {f"tt_{x}": f"choice_coef[time@{x}]" for x in MODES}
APOLLO |= {x: f"choice_coef[{x}]" for x in ("access", "wifi", "food")}
APOLLO |= {"tt_business": "choice_coef[time:business]", "lambda_PT": "choice_nest[PT]"}
APOLLO |= {"cost": f"choice_coef[{COST}]", "cost_business": f"choice_coef[{COST}:business]"}


@pytest.fixture(scope="module")
def boxcox(swissmetro):
    choice = mode_choice("boxcox(time, power) + cost")
    return hcm.ChoiceModel(swissmetro, choice, parameters={"power": 1.0})


@pytest.fixture(scope="module")
def apollo(reference_data):
    data = pd.read_csv(reference_data / "apollo_mode.csv").query("SP == 1")
    services = {"wifi": 2, "food": 3}.items()
    return data.assign(
        **{f"{k}_{x}": 1 * (data[f"service_{x}"] == n) for k, n in services for x in MODES[2:]}
    )


def apollo_choice(generic, specific, **others):
    return hcm.Choice(
        "choice",
        generic,
        specific=specific,
        alternatives=dict(enumerate(MODES, 1)),
        available={mode: f"av_{mode}" for mode in MODES},
        attributes={
            name: {x: f"{name}_{x}" for x in MODES[first:]}
            for name, first in {"access": 1, "wifi": 2, "food": 2}.items()
        },
        **others,
    )


def apollo_values_of_time(by_label):
    p = by_label.rename({label: name for name, label in APOLLO.items()})
    business = (p["tt_car"] + p["tt_business"]) / (p["cost"] + p["cost_business"])
    leisure = p["tt_car"] / (p["cost"] * (20000 / 44748.274) ** p["income_elasticity"])
    return {
        "vtt_car_business_per_hour_at_mean_income": 60 * business,
        "vtt_car_leisure_per_hour_at_income_20000": 60 * leisure,
        "tt_car_minus_tt_rail": p["tt_car"] - p["tt_rail"],
    }


def test_swissmetro_boxcox_matches_biogeme(boxcox, references):
    assert_meets(ml(boxcox), references["swissmetro_boxcox"], BOXCOX)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("name", "nests"),
    [("income_elasticity", None), ("nested_two_levels", {"PT": ["bus", "air", "rail"]})],
)
def test_apollo_with_an_income_elasticity_meets_its_reference(apollo, references, name, nests):
    choice = apollo_choice(
        f"time:business + access + wifi + food + {COST} + {COST}:business",
        {"car": "time"} | dict.fromkeys(MODES[1:], "time + female"),
        nests=nests,
    )
    model = hcm.ChoiceModel(apollo, choice, person="ID", parameters={"income_elasticity": 0})
    assert_meets(fit := ml(model), references[f"apollo_mode_{name}"], APOLLO)
    if nests is None:
        expected = pd.DataFrame(references["apollo_mode_delta_method"]["estimates"]).T
        found = fit.derive(apollo_values_of_time, se="robust").loc[expected.index]
        assert_allclose(found[["estimate", "sd"]], expected[["value", "robust_se"]], rtol=2e-5)


@pytest.mark.extended
def test_apollo_written_wholly_with_offsets_meets_its_reference(apollo, references):
    reference = references["apollo_mode_income_elasticity"]
    generic = (
        "offset(tt_business * business * time) + offset(b_access * access) + offset(b_wifi * wifi)"
        " + offset(b_food * food) + offset((b_cost + cost_business * business)"
        " * (income / 44748.274) ** income_elasticity * cost)"
    )
    specific = {x: f"offset(asc_{x} + female_{x} * female + tt_{x} * time)" for x in MODES[1:]}
    choice = apollo_choice(generic, specific | {"car": "offset(tt_car * time)"}, constants=False)
    labels = {x: f"b_{x}" for x in ("access", "wifi", "food", "cost")}
    starts = {labels.get(x, x): 0 for x in reference["estimates"]}
    model = hcm.ChoiceModel(apollo, choice, person="ID", parameters=starts)
    assert_meets(ml(model), reference, labels)


def test_a_nest_on_its_bound_gives_the_logit_and_its_standard_errors(swissmetro, references):
    reference, choice = references["swissmetro_nest_on_its_bound"], mode_choice
    nested = choice(nests={"fast": ["sm", "car"]})
    fit = ml(hcm.ChoiceModel(swissmetro, nested, bounds={"CHOICE_nest[fast]": (0, 1)}))
    assert fit.converged
    assert fit.loglik == pytest.approx(reference["log_likelihood"], abs=1e-4)
    assert fit.params["CHOICE_nest[fast]"] == 1
    assert '"CHOICE_nest[fast]" is on its bound of 1' in str(fit)
    expected = pd.DataFrame(reference["estimates"]).T.drop("lambda").rename(index=SWISSMETRO)
    found = fit.summary().loc[expected.index, ["estimate", "sd", "robust_sd"]]
    assert_allclose(found, expected[["value", "se", "robust_se"]], rtol=1e-3)


@pytest.mark.parametrize(
    "method",
    [
        "map",
        pytest.param("advi", marks=pytest.mark.slow),
        pytest.param("nuts", marks=pytest.mark.slow),
    ],
)
def test_the_posterior_of_the_boxcox_model_is_near_its_likelihood(boxcox, references, method):
    fit = boxcox.fit(method, random_seed=1, progressbar=False)
    expected = pd.DataFrame(references["swissmetro_boxcox"]["estimates"]).T.rename(index=BOXCOX)
    found = fit.summary().loc[expected.index]
    assert fit.converged
    assert np.abs((found["estimate"] - expected["value"]) / expected["se"]).max() < 0.2
    assert_allclose(found["sd"], expected["se"], rtol=0.12)
