"""The simulators agree with the models that they are said to follow, and the studies run."""

import numpy as np
import pytest

import hcm_pymc as hcm
from models import bicycle_route_skew_iclv as routes
from models import latent_attributes
from models import vehicle_structural_choice as vehicles

SIMULATE = hcm.datasets


@pytest.mark.extended
@pytest.mark.parametrize(
    ("simulate", "build"),
    [
        (lambda **x: SIMULATE.simulate_bicycle_routes(4000, skew=(-0.9, 0.5), **x), routes.build),
        (lambda **x: SIMULATE.simulate_latent_attributes(4000, 3, **x), latent_attributes.build),
        (
            lambda **x: SIMULATE.simulate_latent_attributes(4000, 4, covariance="full", **x),
            lambda data: latent_attributes.build(data, "full"),
        ),
        (lambda **x: SIMULATE.simulate_vehicle_survey(2000, **x), vehicles.build),
    ],
    ids=["routes", "attributes", "attributes, full covariance", "vehicles"],
)
def test_the_score_at_the_truth_is_noise(simulate, build):
    data, truth = simulate(random_seed=0)
    core = build(data).core
    assert set(truth.index) == set(core.parameters.free)
    scores = core.likelihood.with_scores(core.read(truth))[1]
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 4


@pytest.mark.extended
@pytest.mark.parametrize(
    ("study", "line"),
    [
        pytest.param(
            routes, "The two skews raise the log-likelihood by 6.9.", marks=pytest.mark.slow
        ),
        (latent_attributes, "choice_coef[quality_5@5]"),
        (vehicles, "hydrogen    2.7"),
    ],
)
def test_a_study_prints_its_answer(study, line, capsys):
    study.main()
    assert line in capsys.readouterr().out


def test_a_main_effect_is_as_uncertain_as_the_mean_of_the_latent_that_it_meets():
    data = SIMULATE.simulate_bicycle_routes(random_seed=0).data
    sd = routes.build(data).fit("ml", progressbar=False).summary()["sd"]
    moved = 0.339 * np.sqrt(2 / np.pi) * sd["latent_skew[safety]"]
    assert sd["route_coef[traffic]"] == pytest.approx(moved, rel=0.25)


def test_an_impossible_design_is_refused():
    with pytest.raises(hcm.SpecificationError, match="opposite signs"):
        SIMULATE.simulate_bicycle_routes(skew=(0.9, 0.9))
    with pytest.raises(hcm.SpecificationError, match="persons=0"):
        SIMULATE.simulate_vehicle_survey(0)
