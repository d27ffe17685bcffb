"""A spatial model with parameters in its formula, against the same model on computed columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.oracles import spatial_model
from tests.oracles.iclv import assert_slopes, slope
from tests.results.known_fits import fit_at

DATA = spatial_model.table(40).assign(size=lambda x: np.exp(x.a / 2), far=lambda x: x.x / 500)
COMMON = {"spatial_lag": 0.4, "error_skew": 0.6, "level_cut[1]": -0.4, "level_cut[2]": 0.7}
CURVED = COMMON | {"level_coef[boxcox(size, power)]": 0.8, "level_coef[b]": -0.5}
CURVED |= {"power": -0.3, "decay": 0.7}
PLAIN = COMMON | {"level_coef[curved]": 0.8, "level_coef[b]": -0.5, "level_coef[added]": 1.0}


def computed(data):
    return data.assign(curved=(data["size"] ** -0.3 - 1) / -0.3, added=np.exp(-0.7 * data.far))


def model(data, formula, **others):
    space = {"coordinates": ["x", "y"], "spatial_weights": hcm.Nearest(5), "skew": "independent"}
    return hcm.SpatialGOR(data, hcm.Ordinal("level", formula), **space, **others)


@pytest.fixture(scope="module")
def models():
    formula = "boxcox(size, power) + b + offset(np.exp(-decay * far))"
    curved = model(DATA, formula, parameters={"power": 1.0, "decay": 0.1})
    return curved, model(computed(DATA), "curved + b + added")


def test_the_likelihoods_and_simulations_are_those_of_the_computed_columns(models):
    found, u = [], np.random.default_rng(0).normal(size=(len(DATA), 1))
    for own, params in zip(models, (CURVED, PLAIN), strict=True):
        core, point = own.core, own.core.read(params)
        augmented = core.augmented_of(core.design).with_gradient(point, u)[0]
        simulated = core.simulate(point, np.random.default_rng(0))["level"].mean()
        found.append([own.loglik(params), augmented, simulated])
    assert_allclose(*found, rtol=1e-4)


def test_gradients_match_finite_differences(models):
    core, point = models[0].core, models[0].core.read(CURVED)
    assert_slopes(core.likelihood, point)
    answers = DATA[["level"]].to_numpy()
    assert_allclose(
        core.likelihood.gradients(point, answers)[0], core.likelihood.with_gradient(point)[1]
    )
    augmented, u = core.augmented_of(core.design), np.random.default_rng(0).normal(size=(40, 1))
    numeric = slope(lambda x: augmented.with_gradient(x, u)[0], point)
    assert_allclose(augmented.with_gradient(point, u)[1], numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("column", ["size", "far"])
def test_effects_are_slopes_in_the_variables(models, column):
    curved, plain = fit_at(models[0], CURVED), fit_at(models[1], PLAIN)

    def shares(step):
        return plain.predict(computed(DATA.assign(**{column: DATA[column] + step}))).mean().values

    expected = slope(shares, np.zeros(1))[:, 0]
    assert_allclose(curved.marginal_effects(column, draws=2)["estimate"], expected, atol=1e-5)
    total = curved.spatial_effects(draws=2)["estimate"][column].xs("total", level="effect")
    assert_allclose(total.drop("propensity"), expected, atol=1e-4)
