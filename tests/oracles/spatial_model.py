"""A small spatial survey, drawn without the library."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import hcm_pymc as hcm

TRUTH = {
    "spatial_lag": 0.5,
    "level_coef[a]": 0.8,
    "level_coef[b]": -0.5,
    "level_cut[1]": -0.4,
    "level_gap[Intercept@2]": 0.2,
    "level_gap[b@2]": 0.3,
}


def weights(data, k=5):
    far = cdist(data[["x", "y"]], data[["x", "y"]])
    return ((far > 0) & (far <= np.sort(far)[:, [k]])) / k


def levels(data, p, errors):
    """The levels that (..., units) errors make."""
    multiplier = np.linalg.inv(np.eye(len(data)) - p["spatial_lag"] * weights(data))
    a, b = data.a.to_numpy(), data.b.to_numpy()
    propensity = (p["level_coef[a]"] * a + p["level_coef[b]"] * b + errors) @ multiplier.T
    gap = np.exp(p["level_gap[Intercept@2]"] + p["level_gap[b@2]"] * b)
    return 1 * (propensity > p["level_cut[1]"]) + (propensity > p["level_cut[1]"] + gap)


def errors(rng, draws, units, form=None, skew=0.0):
    halves = np.abs(rng.standard_normal((draws, 1 if form == "shared" else units)))
    return skew * halves + np.sqrt(1 - skew**2) * rng.standard_normal((draws, units))


def table(units=300, seed=0, **changes):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(0, 1000, (units, 2)), columns=["x", "y"])
    data = data.assign(a=rng.standard_normal(units), b=rng.integers(0, 2, units))
    return data.assign(level=levels(data, TRUTH | changes, rng.standard_normal(units)))


def model(data, **others):
    outcome = hcm.Ordinal("level", "a + b", levels=[0, 1, 2], thresholds="b")
    given = {"coordinates": ["x", "y"], "spatial_weights": hcm.Nearest(5)} | others
    return hcm.SpatialGOR(data, outcome, **given)
