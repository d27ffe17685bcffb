"""Symmetric cut points, gaps with their own terms and scales in a spatial model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from tests.oracles import spatial_model
from tests.oracles.iclv import assert_slopes, ml, slope

TRUTH = {"spatial_lag": 0.5, "q_coef[a]": 0.8, "q_scale[b]": -0.5, "q_scale[a]": 0.2}
TRUTH |= {"q_coef[Intercept]": 0.1, "q_cut[1]": -1.2, "q_cut[3]": 0.4, "q_cut[4]": 1.3}
TRUTH |= {f"q_gap[Intercept@{k}]": -0.1 * k for k in (2, 3, 4)}
TRUTH |= {"q_gap[b@3]": 0.3, "q_gap[a@4]": -0.2, "error_skew": 0.6}
OPTIONS = {
    "symmetric": {"cuts": "symmetric"},
    "gaps": {"thresholds": {3: "b", 4: "a"}},
    "symmetric gaps": {"thresholds": {3: "b", 4: "a"}, "cuts": "symmetric"},
}


def limits(data, kind, p=TRUTH, offset=0.0):
    """The (units, 6) limits of S e at each cut point, and S."""
    a, b = data.a.to_numpy(), data.b.to_numpy()
    if kind == "symmetric":
        cuts = (
            np.array([-p["q_cut[4]"], -p["q_cut[3]"], p["q_cut[3]"], p["q_cut[4]"]])
            + 0 * a[:, None]
        )
    else:
        third = np.exp(p["q_gap[Intercept@3]"] + p["q_gap[b@3]"] * b)
        fourth = np.exp(p["q_gap[Intercept@4]"] + p["q_gap[a@4]"] * a)
        first, second = -third / 2 - fourth, fourth
        if kind == "gaps":
            first, second = p["q_cut[1]"] + 0 * a, np.exp(p["q_gap[Intercept@2]"]) + 0 * a
        cuts = np.cumsum([first, second, third, fourth], axis=0).T
    multiplier = np.linalg.inv(np.eye(len(a)) - p["spatial_lag"] * spatial_model.weights(data))
    constant = 0.0 if kind == "gaps" else p["q_coef[Intercept]"]
    mean = multiplier @ (constant + p["q_coef[a]"] * a + offset * b)
    scale = np.exp(p["q_scale[b]"] * b + p["q_scale[a]"] * a)
    inner = (cuts - mean[:, None]) * scale[:, None]
    return np.pad(inner, [(0, 0), (1, 1)], constant_values=(-50, 50)), multiplier


def shares(data, kind, p=TRUTH):
    edges, multiplier = limits(data, kind, p)
    return np.diff(stats.norm.cdf(edges / np.linalg.norm(multiplier, axis=1, keepdims=True)))


def model_of(kind, units, formula="a", scale="b + a", **options):
    data = spatial_model.table(units)
    edges, multiplier = limits(data, kind)
    errors = multiplier @ np.random.default_rng(1).standard_normal(units)
    data["q"] = (edges[:, 1:] < errors[:, None]).sum(axis=1)
    outcome = hcm.Ordinal("q", formula, levels=range(5), scale=scale, **OPTIONS[kind])
    weights = {"coordinates": ["x", "y"], "spatial_weights": hcm.Nearest(5)}
    model = hcm.SpatialGOR(data, outcome, **weights, **options)
    return data, model, np.array([TRUTH.get(x, 0.7) for x in model.parameters.index])


@pytest.mark.parametrize("kind", OPTIONS)
def test_the_pairs_have_their_bivariate_normal_probabilities(kind):
    pairs = np.arange(60).reshape(-1, 2)
    data, model, point = model_of(kind, 60, "a + offset(0.3 * b)", pairs=pairs)
    (edges, multiplier), total = limits(data, kind, offset=0.3), 0.0
    for pair in pairs:
        lower, upper = (edges[pair, data.q.to_numpy()[pair] + k] for k in (0, 1))
        normal = stats.multivariate_normal(cov=multiplier[pair] @ multiplier[pair].T)
        total += np.log(normal.cdf(upper, lower_limit=lower))
    assert_allclose(model.core.likelihood.with_gradient(point)[0], total, atol=2e-3)
    assert_slopes(model.core.likelihood, point)


@pytest.mark.extended
def test_gradients_follow_parameters_in_the_scale_and_in_offsets():
    options = {"parameters": {"c": 0.5, "d": 0.5, "e": 0.5}, "skew": "shared"}
    scale = "np.exp(d * a) + offset(e * b)"
    data, model, point = model_of("gaps", 60, "a + offset(c * b)", scale, **options)
    likelihood = model.core.likelihood
    assert_slopes(likelihood, point)
    simulated = likelihood.gradients(point, data[["q"]].to_numpy())[0]
    assert_allclose(simulated, likelihood.with_gradient(point)[1], rtol=1e-8)
    augmented, rng = model.core.augmented_of(model.core.design), np.random.default_rng(0)
    errors = rng.standard_normal((60, 1))
    expected = slope(lambda x: augmented.with_gradient(x, errors)[0], point)
    assert_allclose(augmented.with_gradient(point, errors)[1], expected, atol=1e-4)


def test_simulated_frequencies_match_each_units_probabilities():
    data, model, point = model_of("symmetric gaps", 60)
    drawn = model.core.process_of(model.core.design).draw(point, np.random.default_rng(0), 5000)
    found = np.eye(5)[drawn.astype(int)].mean(axis=1)
    assert_allclose(found, shares(data, "symmetric gaps"), atol=0.03)


@pytest.mark.parametrize(
    ("kind", "scale"), [("gaps", "b + a"), ("symmetric gaps", "b + offset(0.2 * a)")]
)
@pytest.mark.extended
def test_predictions_and_total_effects_are_those_of_the_closed_form(kind, scale):
    data, model, _ = model_of(kind, 150, scale=scale, godambe="windows")
    fit = ml(model)
    p = TRUTH | fit.params.to_dict()
    assert_allclose(fit.predict(), shares(data, kind, p), atol=1e-4)
    effects = fit.spatial_effects()["estimate"].xs("total", level="effect")
    for name in "ab":
        up, down = (shares(data.assign(**{name: data[name] + h}), kind, p) for h in (1e-5, -1e-5))
        assert_allclose(effects[name].iloc[1:], (up - down).mean(axis=0) / 2e-5, atol=1e-4)
