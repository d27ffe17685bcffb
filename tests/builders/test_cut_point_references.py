"""Shared symmetric cut points with a marker, against Biogeme's hybrid choice model of Optima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.oracles.iclv import slope

ITEMS = ["Envir01", "Envir02", "Envir06", "Mobil03", "Mobil05", "Mobil08", "Mobil09", "Mobil10"]
ITEMS += ["LifSty07"]
CAUSES = {
    "top_manager": "SocioProfCat == 1",
    "car_oriented_parents": "FreqCarPar == 4",
    "high_education": "Education >= 6",
    "low_education": "Education <= 3",
    "used_to_go_to_school_by_car": "ModeToSchool == 1",
}


def build(survey):
    trips = survey.query(
        "Choice != -1 and OccupStat in [1, 2] and NbTrajects != 1 and TimePT != 0 and TimeCar != 0"
        " and distance_km != 0 and NbCar != -1 and not (CarAvail == 3 and Choice == 1)"
    )
    trips = trips.copy().assign(
        **{name: 1 * trips.eval(rule) for name, rule in CAUSES.items()},
        has_car=trips.CarAvail != 3,
        no_cost=0.0,
        hours_pt=trips.TimePT / 60,
        hours_car=trips.TimeCar / 60,
        km_work=trips.distance_km * (trips.TripPurpose == 1),
        km_other=trips.distance_km * (trips.TripPurpose != 1),
    )
    choice = hcm.Choice(
        "Choice",
        "cost",
        alternatives={2: "slow", 0: "pt", 1: "car"},
        attributes={"cost": {"slow": "no_cost", "pt": "MarginalCostPT", "car": "CostCarCHF"}},
        specific={"pt": "hours_pt", "car": "hours_car + attitude", "slow": "km_work + km_other"},
        available={"car": "has_car"},
        wtp="cost",
    )
    items = hcm.Ordinal(
        ITEMS,
        "attitude",
        levels=range(1, 6),
        missing=[6, -1, -2],
        link="logit",
        cuts="shared-symmetric",
    )
    return hcm.ICLV(
        trips,
        latents={"attitude": " + ".join(CAUSES)},
        indicators=items,
        choice=choice,
        markers={"attitude": "Envir01"},
    )


def as_in_reference(p):
    """The reference's attitude is its intercept less ours, since it fixes the loading at -1."""
    intercept, latent = -p["Envir01_coef[Intercept]"], "car_centric_attitude"
    found = {f"struct_{latent}_{x}": -p[f"attitude_coef[{x}]"] for x in CAUSES}
    found[f"struct_{latent}_intercept"] = intercept
    found[f"struct_{latent}_sigma_log"] = np.log(p["latent_sd[attitude]"])
    found["likert_delta_0_log"] = np.log(p["Envir01_cut[3]"])
    found["likert_delta_1_log"] = np.log(p["Envir01_cut[4]"] - p["Envir01_cut[3]"])
    for x in ITEMS[1:]:
        loading = found[f"measurement_coefficient_{latent}_{x}"] = -p[f"{x}_coef[attitude]"]
        found[f"measurement_intercept_{x}"] = p[f"{x}_coef[Intercept]"] - loading * intercept
        found[f"measurement_{x}_sigma_log"] = np.log(p[f"{x}_sd"])
    in_car = p["Choice_wtp[attitude@car]"]
    return found | {
        "choice_scale_parameter": -p["Choice_coef[cost]"],
        "choice_asc_pt": -p["Choice_wtp[Intercept@pt]"],
        "choice_asc_car": -p["Choice_wtp[Intercept@car]"] - in_car * intercept,
        "choice_beta_time_pt": -p["Choice_wtp[hours_pt@pt]"],
        "choice_beta_time_car": -p["Choice_wtp[hours_car@car]"],
        f"choice_beta_{latent}_car": in_car,
        "choice_beta_dist_work": -p["Choice_wtp[km_work@slow]"],
        "choice_beta_dist_other_purposes": -p["Choice_wtp[km_other@slow]"],
    }


def test_optima_with_shared_symmetric_cut_points_matches_its_reference(reference_data, references):
    reference = references["optima_iclv_symmetric_cuts"]
    model = build(pd.read_csv(reference_data / "optima.csv"))
    fit = model.fit("ml", draws=4000, random_seed=0, progressbar=False)
    assert fit.converged
    assert fit.loglik == pytest.approx(reference["log_likelihood"], abs=0.05)
    expected, labels = pd.DataFrame(reference["estimates"]).T, fit.params.index
    assert model.parameters["free"].sum() == reference["n_parameters"]

    def mapped(x):
        return pd.Series(as_in_reference(dict(zip(labels, x, strict=True))))[expected.index].values

    point = fit.params[labels].to_numpy()
    assert_allclose((mapped(point) - expected["value"]) / expected["se"], 0, atol=0.02)
    # A number that combines parameters needs their correlations, which come from the draws.
    jacobian, table = slope(mapped, point), fit.summary().reindex(labels).fillna(0.0)
    is_single = np.count_nonzero(jacobian, axis=1) == 1
    correlations = pd.DataFrame(fit.state.estimate.draws[0]).corr().fillna(0.0).to_numpy()
    scaled = jacobian * table["sd"].to_numpy()
    found = np.sqrt(np.diag(scaled @ correlations @ scaled.T)) / expected["se"]
    robust = abs(jacobian) @ table["robust_sd"].to_numpy() / expected["robust_se"]
    assert_allclose(found[is_single], 1, atol=0.01)
    assert_allclose(robust[is_single], 1, atol=0.01)
    assert_allclose(found, 1, atol=0.05)
