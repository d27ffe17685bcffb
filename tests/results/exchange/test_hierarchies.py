"""Pooled effects, nested priors and the variables of terms go to ArviZ, and come back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc import compat
from tests import example_models

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore:Estimated shape parameter")]
QUIET = {"progressbar": False, "random_seed": 1}


def fitted(causes, **common):
    data = example_models.table(120, 2)
    data["zone"] = [f"z{k // 2 % 6}" for k in range(len(data))]
    own = {"indicators": example_models.ITEMS, "choice": example_models.choice("green")}
    model = hcm.ICLV(data, latents={"green": causes}, person="id", **own, **common)
    return model.fit("map", draws=100, **QUIET)


def test_log_prior_of_pooled_and_nested_coefficients_is_given_their_sds():
    nested = hcm.Prior("Normal", mu=0, sigma=hcm.Prior("HalfNormal", sigma=1))
    fit = fitted("age + (1 | zone)", priors={"mode_coef": nested})
    idata = fit.to_arviz(latents=True, prior_draws=5)
    drawn, logs = compat.group(idata, "posterior"), compat.group(idata, "log_prior")
    sigma = drawn["mode_coef_sigma"].to_numpy()
    assert_allclose(logs["mode_coef_sigma"], stats.halfnorm.logpdf(sigma))
    expected = stats.norm.logpdf(drawn["mode_coef"], 0, sigma[..., None]).sum(axis=2)
    assert_allclose(logs["mode_coef"], expected)
    expected = stats.norm.logpdf(drawn["green_group_effect"], 0, drawn["green_group_sd"])
    assert_allclose(logs["green_group_effect"], expected.sum(axis=2))
    again = fit.model.from_idata(idata)
    assert_allclose(again.state.estimate.draws, fit.state.estimate.draws)
    scores = again.latent_scores()["green"]
    assert np.std(drawn["green"].mean(["chain", "draw"]) - scores.to_numpy()) < 0.08


def test_variables_of_terms_keep_their_shapes_and_constraints(tmp_path):
    import pymc as pm

    def shift(data):
        zones, matrix = pm.ZeroSumNormal("zones", 0.3, dims="zone"), pm.Normal("m", shape=(2, 3))
        return pm.Deterministic("f", zones[data["zone"]] + matrix[0, 1] * data["age"])

    fit = fitted("male + shift", terms={"shift": shift})
    idata = fit.to_arviz(latents=True, prior_draws=2)
    drawn = compat.group(idata, "posterior")
    assert drawn["f"].shape == drawn["green"].shape == (1, 100, 120)
    assert_allclose(idata["log_prior"]["m"], stats.norm.logpdf(drawn["m"]).sum(axis=(2, 3)))
    turned = drawn.transpose(*reversed(list(drawn.dims))).isel(zone=slice(None, None, -1))
    assert_allclose(fit.model.from_idata(turned).state.estimate.draws, fit.state.estimate.draws)
    with pytest.raises(hcm.DataError, match="break the constraint"):
        fit.model.from_idata(drawn.assign(zones=drawn["zones"] + 0.1))
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(hcm.HCMWarning, match=r"hcm\.load"):
        without = hcm.load(tmp_path / "fit.nc").to_arviz()
    assert set(compat.group_names(without)) == {"posterior", "observed_data"}
