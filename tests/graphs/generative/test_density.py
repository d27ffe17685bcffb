"""The density of the generative form, with its errors integrated out, is the model's likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

import hcm_pymc as hcm
from tests.graphs.generative.cases import CASES
from tests.graphs.generative.surveys import Evaluated, quietly

pytestmark = [pytest.mark.extended, pytest.mark.usefixtures("start_without_a_search")]


@pytest.mark.parametrize("case", CASES)
def test_the_density_integrates_to_the_likelihood(case):
    make, nodes = CASES[case]
    at = Evaluated(*quietly(make))
    assert {x.name for x in at.built.observed_RVs} == set(at.model.core.design.equations)
    found, expected = at.integrated(nodes), at.model.loglik(at.params)
    assert found == pytest.approx(expected, abs=1e-7 if nodes == 1 else 2e-3)


@pytest.mark.parametrize(
    ("skew", "lag", "scale"),
    [(None, 0.6, 0), ("independent", -0.5, 0.5), ("shared", 0.4, 0), ("independent", 0, 0)],
)
def test_a_spatial_density_integrates_to_the_frequency_of_the_answers(skew, lag, scale):
    rng, level = np.random.default_rng(0), [0, 1, np.nan, 2, 1, 1, 0]
    data = pd.DataFrame({"level": level, "x": [-1, 1, 0, 0.5, -0.6, 0.9, 0.3]})
    weights = np.eye(7, k=1) + 2 * np.eye(7, k=-1) + np.eye(7, k=3)
    weights /= weights.sum(axis=1, keepdims=True)
    fixed = {"spatial_lag": lag, "level_coef[x]": 0.5, "level_cut[1]": 0.2}
    fixed |= {"error_skew": 0.7} if skew else {}
    fixed |= {"level_scale[x]": scale} if scale else {}
    outcome = hcm.Ordinal("level", "x", scale="x" if scale else None)
    at = Evaluated(
        *quietly(
            lambda: hcm.SpatialGOR(data, outcome, spatial_weights=weights, skew=skew, fixed=fixed)
        )
    )
    normals = ndtri(qmc.Sobol(8, seed=0).random(256))
    each = ({"level_position": x[:7], "error_half_normal": abs(x[7])} for x in normals)
    logs = [at.by_person(**{name: x[name] for name in at.errors}) for x in each]
    delta, draws = fixed.get("error_skew", 0), 2_000_000
    halves = abs(rng.standard_normal((1 if skew == "shared" else 7, draws)))
    errors = delta * halves + np.sqrt(1 - delta**2) * rng.standard_normal((7, draws))
    multiplier, x = np.linalg.inv(np.eye(7) - lag * weights), data[["x"]].to_numpy()
    propensities = multiplier @ (0.5 * x) + multiplier @ errors / np.exp(scale * x)
    drawn = np.digitize(propensities, [0.2, at.params["level_cut[2]"]]).T
    share = ((drawn == level) | np.isnan(level)).all(axis=1).mean()
    assert np.exp(np.sum(logs, axis=1)).mean() == pytest.approx(share, rel=0.08)
