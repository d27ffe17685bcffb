"""Each form of a builder's model is sampled by NumPyro, and gives the posterior of ``fit``."""

import numpy as np
import pymc as pm
import pytest

import hcm_pymc as hcm
from tests import example_models

pytest.importorskip("numpyro")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:There are not enough devices"),
]


@pytest.fixture(scope="module")
def model():
    return hcm.ICLV(
        example_models.table(200, 1),
        latents={"green": "age + male"},
        indicators=example_models.ITEMS,
        choice=example_models.choice("green", kernel="probit"),
        person="id",
    )


@pytest.fixture(scope="module")
def expected(model):
    return model.fit("nuts", draws=500, chains=2, random_seed=1, progressbar=False).summary()


@pytest.mark.parametrize("form", ["fused", "integrated", "generative"])
def test_numpyro_gives_the_posterior_of_fit(model, expected, form):
    with model.build(form):
        idata = pm.sample(
            300, tune=300, chains=2, nuts_sampler="numpyro", random_seed=1, progressbar=False
        )
    found = model.from_idata(idata).summary()
    free = expected.index[expected["sd"] > 0]
    found, expected = found.loc[free], expected.loc[free]
    error = np.sqrt(sum(x["sd"] ** 2 / x["ess_bulk"] for x in (found, expected)))
    assert (found["ess_bulk"] > 30).all()
    assert ((found["estimate"] - expected["estimate"]).abs() < 4 * error).all()
