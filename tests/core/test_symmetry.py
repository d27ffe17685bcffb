import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.core.symmetry import align
from tests.oracles.iclv import TRUTH, ml, model, table

DATA = table(300)
OF_A = [
    "a_coef[age]",
    "latent_corr[a, b]",
    "q1_coef[a]",
    "q2_coef[a]",
    "y2_coef[a]",
    "mode_coef[a@car]",
]


@pytest.fixture(scope="module")
def fit():
    return ml(model(DATA))


def test_reversing_the_first_indicator_flips_its_latent_everywhere(fit):
    other = ml(model(DATA.assign(q1=(5 - DATA.q1).where(DATA.q1 > 0))))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-5)
    expected = fit.params.copy()
    expected[[label for label in OF_A if label != "q1_coef[a]"]] *= -1
    cuts = [f"q1_cut[{k}]" for k in (1, 2, 3)]
    expected[cuts] = -expected[cuts].to_numpy()[::-1]
    assert_allclose(other.params, expected, atol=1e-4)


def test_a_start_on_the_other_side_ends_the_same_way_up(fit):
    start = {label: -TRUTH[label] for label in OF_A}
    assert_allclose(
        fit.model.fit("ml", starts=start, progressbar=False).params, fit.params, atol=1e-4
    )


def test_draws_on_the_other_side_are_reflected(fit):
    point = fit.params.to_numpy()
    mirrored = np.where(fit.params.index.isin(OF_A), -point, point)
    assert_allclose(align(fit.model.core, np.array([[point, mirrored]]), point), [[point, point]])


@pytest.mark.parametrize(
    "common",
    [
        {"markers": {"a": "q2"}, "fixed": {"q2_coef[a]": 0.7, "latent_sd[a]": 1}},
        {"priors": {"q2_coef[a]": hcm.Prior("HalfNormal")}},
        {"priors": {"mode_coef[a@car]": hcm.Prior("Normal", mu=-0.6, sigma=0.3)}},
    ],
)
def test_the_analyst_can_settle_the_sign(fit, common):
    other = model(DATA, **common).fit("map", progressbar=False)
    assert other.converged
    assert other.params["q1_coef[a]"] < -0.5
    assert other.loglik > fit.loglik - 2
