import numpy as np
import pytest

import hcm_pymc as hcm
from tests import example_models
from tests.oracles import spatial_model
from tests.oracles.iclv import ml


def flagged(fit, **options):
    return set(fit.check(**options).query("flag")["check"])


@pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")
@pytest.mark.parametrize("builder", example_models.BUILDERS)
def test_a_model_passes_on_its_own_simulated_data(builder):
    truth = example_models.fitted(builder)
    data = truth.model.simulate(truth.params, random_seed=5)
    fit = ml(example_models.model(builder, data), "map", starts=truth.params)
    assert not flagged(fit, by="region", coordinates=["x", "y"], draws=100)


def test_an_omitted_class_is_flagged_in_a_panel_and_in_a_cross_section():
    assert "persistence" in flagged(
        ml(hcm.ChoiceModel(example_models.table(300, 6), example_models.choice(), person="id"))
    )
    data = example_models.table(1000, 4).drop(columns="id")
    truth = {"mode_coef[time | class1]": -4, "mode_coef[time | class2]": 1.5}
    model = hcm.LatentClass(data, hcm.Choice("mode", "time", constants=False), classes=2)
    data = model.simulate(truth | {"membership_coef[Intercept@class2]": -0.5}, random_seed=0)
    assert "taste spread" in flagged(ml(hcm.ChoiceModel(data, hcm.Choice("mode", "time"))))


def test_an_omitted_panel_effect_is_flagged():
    model = hcm.ChoiceModel(
        example_models.table(200),
        example_models.choice(random={"Intercept": "normal"}),
        person="id",
    )
    truth = dict.fromkeys(model.parameters.index, 1.0) | {
        "mode_coef[cost]": -1,
        "mode_coef[time]": -1,
    }
    data = model.simulate(truth, random_seed=0)
    assert {"switching", "persistence"} <= flagged(
        ml(hcm.ChoiceModel(data, example_models.choice(), person="id"))
    )


def test_an_omitted_lag_is_flagged_with_any_builder():
    data = spatial_model.table(800)
    plain = ml(hcm.ChoiceModel(data, hcm.Ordinal("level", "a + b")))
    assert flagged(plain, coordinates=["x", "y"]) == {"spatial autocorrelation"}
    for omitted in (
        {"spatial_weights": None},
        {
            "fixed": {"spatial_lag": 0},
            "coordinates": None,
            "spatial_weights": spatial_model.weights(data),
        },
    ):
        assert flagged(ml(spatial_model.model(data, **omitted))) == {"spatial autocorrelation"}


def test_an_omitted_attitude_and_an_omitted_segment_are_flagged():
    data = example_models.table(500, 2)
    fit = ml(hcm.ChoiceModel(data[::2], [hcm.Ordinal(["q1", "q2"])]))
    assert flagged(fit, by="q3") == {"correlation", "segment"}


def test_the_observed_statistics_are_what_they_say():
    data, table = (
        example_models.data_of("ICLV"),
        example_models.fitted("ICLV").check(by="region", draws=100),
    )
    observed = table.set_index(["check", "outcome", "item"])["observed"]
    people = data.assign(car=data["mode"] == "car").groupby("id")[["car", "q1", "q2"]].mean()
    changes = (
        data.groupby("id")["mode"].shift()[data.duplicated("id")]
        != data["mode"][data.duplicated("id")]
    )
    expected = {
        ("share", "q1", "3"): np.mean(people.q1 == 3),
        ("segment", "mode", "bus | region=west"): np.mean(
            data["mode"][data.region == "west"] == "bus"
        ),
        ("correlation", "mode", "mode=car with q2"): people.car.corr(people.q2),
        ("correlation", "q1", "q1 with q2"): people.q1.corr(people.q2),
        ("switching", "mode", "tasks that switch"): changes.mean(),
        ("switching", "mode", "persons who never do"): np.mean(
            data.groupby("id")["mode"].nunique() == 1
        ),
    }
    assert observed[list(expected)].tolist() == pytest.approx(list(expected.values()))


def test_priors_that_rule_the_survey_out_are_flagged():
    data, outcome = example_models.table(200, 1), hcm.Binary("male", "age")
    assert not hcm.ChoiceModel(data, outcome).check_prior()["flag"].any()
    priors = {"male_coef": hcm.Prior("Normal", mu=2, sigma=0.1)}
    assert hcm.ChoiceModel(data, outcome, priors=priors).check_prior()["flag"].all()
