"""Predicted means of a continuous outcome, against Gauss-Hermite quadrature written here."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import hcm_pymc as hcm

ITEMS = ["q1", "q2", "q3"]
# The latent has opposite effects in the two classes, and moves the class strongly. So the mean is
# far from the class probabilities times the mean indices.
FIXED = {
    "green_coef[age]": 0.6,
    **{f"{item}_coef[Intercept]": 0.0 for item in ITEMS},
    **{f"{item}_coef[green]": 1.0 for item in ITEMS},
    "q2_sd": 1.0,
    "q3_sd": 1.0,
    "y_coef[Intercept | a]": 1.0,
    "y_coef[x | a]": 0.5,
    "y_coef[green | a]": -0.8,
    "y_sd[a]": 0.7,
    "y_coef[Intercept | b]": -0.5,
    "y_coef[x | b]": -1.0,
    "y_coef[green | b]": 1.2,
    "y_sd[b]": 1.1,
    "membership_coef[Intercept@b]": 0.3,
    "membership_coef[green@b]": 1.5,
}


def survey(persons=60, tasks=2):
    rng = np.random.default_rng(0)
    age = rng.normal(size=persons)
    green = 0.6 * age + rng.normal(size=persons)
    answers = {item: green + rng.normal(size=persons) for item in ITEMS}
    people = pd.DataFrame({"id": np.arange(persons), "age": age, **answers})
    data = people.loc[people.index.repeat(tasks)].reset_index(drop=True)
    return data.assign(x=rng.normal(size=len(data)), y=rng.normal(size=len(data)))


def brute_force_mean(data):
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    green, x = 0.6 * data.age.to_numpy() + nodes[:, None], data.x.to_numpy()
    in_b = expit(0.3 + 1.5 * green)
    given_green = (1 - in_b) * (1.0 + 0.5 * x - 0.8 * green) + in_b * (-0.5 - x + 1.2 * green)
    return weights @ given_green / weights.sum()


@pytest.mark.parametrize("panel", ["same", "independent"])
def test_mean_is_integrated_when_a_latent_moves_both_the_index_and_the_class(panel):
    data = survey()
    model = hcm.LatentClass(
        data,
        hcm.Continuous("y", "x + green"),
        classes=["a", "b"],
        membership="green",
        panel=panel,
        latents={"green": "age"},
        indicators=[hcm.Continuous(item, "green") for item in ITEMS],
        person="id",
        fixed=FIXED,  # all but q1_sd, which the prediction does not depend on
    )
    fit = model.fit("ml", starts=1, progressbar=False)
    assert_allclose(fit.predict()["y"], brute_force_mean(data), atol=1e-4)
    new = pd.DataFrame({"id": [0, 1, 2], "age": [-4.0, 0.0, 4.0], "x": [6.0, 0.0, -6.0]})
    assert_allclose(fit.predict(new)["y"], brute_force_mean(new), atol=1e-4)
