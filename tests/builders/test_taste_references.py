"""Random coefficients with a mean, an error within persons or a bounded error, against others."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.oracles.iclv import ml

INCOME = "np.log(hh_inc_abs / 75000)"
MEAN_SHIFT = {"tc": hcm.Taste("-lognormal", mean=f"{INCOME} + business")}
ROUTE = {"asc_1": "coef[Intercept@1]"} | {x: f"coef[{x}]" for x in ("tt", "tc", "hw", "ch")}
LABELS = ROUTE | {
    "log_tc": "coef[tc]",
    "log_tc_income": f"random_mean[tc, {INCOME}]",
    "log_tc_business": "random_mean[tc, business]",
    "log_tc_sd": "random_sd[tc]",
    "log_tt": "coef[tt]",
    "log_tt_sd_inter": "random_sd[tt]",
    "log_tt_sd_intra": "random_within_sd[tt]",
    "asc_train": "coef[Intercept@train]",
    "asc_car": "coef[Intercept@car]",
    "b_time": "coef[time]",
    "b_cost": "coef[cost]",
    "b_time_s": "random_spread[time]",
}


def route_model(reference_data, random):
    trips = pd.read_csv(reference_data / "apollo_swiss_route.csv")
    choice = hcm.Choice("choice", "tt + tc + hw + ch", alternatives=[2, 1], random=random, name="y")
    return hcm.ChoiceModel(trips, choice, person="ID")


def expected_table(reference):
    return pd.DataFrame(reference["estimates"]).T.rename(lambda x: f"y_{LABELS[x]}")


def assert_meets(fit, reference, sds, rtol):
    """Compare the estimates to within some `sds`, and the standard errors to within `rtol`."""
    expected = expected_table(reference)
    assert fit.converged
    assert fit.loglik == pytest.approx(reference["log_likelihood"], abs=0.05)
    assert set(fit.params.index) == set(expected.index)
    assert (abs(fit.params[expected.index] - expected["value"]) < sds * expected["se"]).all()
    found = fit.summary().loc[expected.index, ["sd", "robust_sd"]]
    assert_allclose(found, expected[["se", "robust_se"]], rtol=rtol)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("name", "random"),
    [
        ("swiss_route_lognormal_mean_shift", MEAN_SHIFT),
        ("swiss_route_inter_intra", {"tt": hcm.Taste("-lognormal", within=True)}),
    ],
)
def test_lognormal_tastes_on_the_swiss_routes(reference_data, references, name, random):
    # The default grid leaves 1% in one robust error of the second, and 96 nodes half as much.
    assert_meets(ml(route_model(reference_data, random)), references[name], 0.02, 0.015)


@pytest.mark.extended
@pytest.mark.parametrize("by_task", [False, True])
def test_a_triangular_taste_matches_biogeme(swissmetro, references, by_task):
    choice = hcm.Choice(
        "CHOICE",
        "time + cost",
        alternatives={2: "sm", 1: "train", 3: "car"},
        available={"train": "TRAIN_AV", "sm": "SM_AV", "car": "CAR_AV"},
        random={"time": hcm.Taste("triangular", within=by_task)},
        name="y",
    )
    reference = references["swissmetro_triangular_mixture"]
    if by_task:  # the same likelihood in a panel, whose persons are then only clusters
        fixed = {"y_random_spread[time]": 0}
        fit = ml(hcm.ChoiceModel(swissmetro, choice, person="ID", fixed=fixed))
        assert fit.loglik == pytest.approx(reference["log_likelihood"], abs=0.05)
        assert fit.params["y_random_within_spread[time]"] == pytest.approx(3.98, abs=0.05)
    else:  # the published estimates come from simulation, and have its noise
        assert_meets(ml(hcm.ChoiceModel(swissmetro, choice)), reference, 0.1, 0.02)


@pytest.mark.slow
def test_nuts_converges_on_a_lognormal_taste_with_a_mean(reference_data, references):
    fit = route_model(reference_data, MEAN_SHIFT).fit(
        "nuts", draws=500, tune=500, random_seed=0, progressbar=False
    )
    expected = expected_table(references["swiss_route_lognormal_mean_shift"])
    found = fit.summary().loc[expected.index]
    assert fit.converged
    assert (abs(found["estimate"] - expected["value"]) < 0.35 * expected["se"]).all()
    assert_allclose(found["sd"], expected["se"], rtol=0.15)
