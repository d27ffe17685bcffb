"""Draws of each form by PyMC's own samplers become fits that agree with ``fit("nuts")``."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc import compat
from tests import example_models

pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")
QUIET = {"progressbar": False, "random_seed": 1}
CHAINS = {"chains": 2, "cores": 1, **QUIET}


@functools.cache
def model():
    outcome = hcm.Binary("buys", "green + price", link="probit")
    items = hcm.Continuous(["y1", "y2"], "green")
    data, rng = example_models.table(120, 1), np.random.default_rng(0)
    green = rng.normal(0.5 * data.age)
    data = data.assign(y1=rng.normal(green, 0.7), y2=rng.normal(green, 0.7))
    data["buys"] = 1 * (rng.normal(green) > 0.5 * data.price - 1)
    own = {"latents": {"green": "age"}, "indicators": items, "choice": outcome}
    return hcm.ICLV(data, **own, fixed={"y2_sd": 0.7})


@functools.cache
def reference():
    return model().fit("nuts", **CHAINS)


def assert_agrees(fit, sds=0.3):
    own, found = reference().summary(), fit.summary()
    assert (np.abs(found["estimate"] - own["estimate"]) <= sds * own["sd"]).all()
    assert_allclose(found["sd"], own["sd"], rtol=sds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "sampler"),
    [("fused", "pymc"), ("fused", "nutpie"), ("integrated", "nutpie"), ("generative", "numpyro")],
)
def test_nuts_on_each_form(form, sampler, tmp_path):
    pytest.importorskip(sampler)
    import pymc as pm

    idata = pm.sample(600, tune=500, model=model().build(form), nuts_sampler=sampler, **CHAINS)
    fit = model().from_idata(idata)
    assert_agrees(fit)
    names = {"diverging", "energy", "lp", "tree_depth", "n_steps", "step_size", "acceptance_rate"}
    assert fit.method == "nuts" and names <= set(fit.idata["sample_stats"].data_vars)
    fit.save(tmp_path / "fit.nc")
    assert hcm.load(tmp_path / "fit.nc").summary().equals(fit.summary())
    if form == "generative":
        posterior = compat.group(idata, "posterior")
        theirs = posterior["green"] * np.sign(posterior["y1_coef"].sel(y1_coef_dim="green"))
        ours = fit.to_arviz(latents=True, prior_draws=1)["posterior"]["green"]
        for moment in ("mean", "std"):
            assert_allclose(
                *(getattr(x, moment)(["chain", "draw"]) for x in (ours, theirs)), atol=0.1
            )


@pytest.mark.slow
def test_advi_and_smc():
    import pymc as pm

    with model().build():
        approximation = pm.fit(3000, "advi", obj_optimizer=pm.adam(learning_rate=0.02), **QUIET)
        with pytest.raises(hcm.HCMError, match=r"approx\.sample"):
            model().from_idata(approximation)
        fit = model().from_idata(approximation.sample(500, random_seed=1))
        assert fit.converged and fit.method == "draws"
        assert_allclose(fit.params, reference().params, atol=0.25)
        assert_agrees(model().from_idata(pm.sample_smc(600, **CHAINS)), 0.6)


@pytest.mark.extended
@pytest.mark.parametrize("form", ["fused", "integrated", "generative"])
def test_a_replaced_parameter_inside_a_named_model(form):
    import pymc as pm

    with pm.Model("survey") as outer:
        price = pm.Normal("price_effect", -0.5, 0.01)
        model().build(form, model=outer, values={"buys_coef[price]": price})
        names = [
            f"survey::{x}"
            for x in ("price_effect", *(x.variable for x in model().core.parameters.blocks))
        ]
        prior = pm.sample_prior_predictive(
            20, var_names=names, random_seed=1, **compat.interpreted()
        )
    drawn = compat.group(prior, "prior")
    found = model().from_idata(drawn).idata["posterior"]["buys_coef"].sel(buys_coef_dim="price")
    assert_allclose(found, drawn["survey::price_effect"])
