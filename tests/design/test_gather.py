"""Designs made from parts of others give the predictions that Bayes' rule gives."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import hcm_pymc as hcm


def test_a_choice_of_latent_classes_is_predicted_given_an_indicator_alone():
    rng = np.random.default_rng(0)
    is_captive = rng.random(400) < 0.4
    data = pd.DataFrame(
        {
            "mode": np.where(is_captive | (rng.random(400) < 0.3), "car", "bus"),
            "keen": (rng.random(400) < np.where(is_captive, 0.8, 0.2)).astype(int),
        }
    )
    model = hcm.LatentClass(
        data,
        hcm.Choice("mode"),
        classes={"traders": hcm.Utility(), "drivers": hcm.Captive("car")},
        indicators=hcm.Binary("keen"),
        fixed={"membership_coef[Intercept@drivers]": -0.4, "keen_coef[Intercept | traders]": -0.8},
    )
    fit = model.fit("ml", starts=1, progressbar=False)
    yes = ndtr([fit.params[f"keen_coef[Intercept | {x}]"] for x in ("traders", "drivers")])
    joint = np.where(data[["keen"]] == 1, yes, 1 - yes) * expit([0.4, -0.4])
    car = [expit(fit.params["mode_coef[Intercept@car | traders]"]), 1.0]
    found = fit.predict(outcome="mode", given="keen")["car"]
    assert_allclose(found, joint @ car / joint.sum(axis=1), atol=1e-6)
