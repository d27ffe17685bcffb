"""Skew, probit covariances and the pairwise likelihood, against results from elsewhere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from models import optima_reference
from tests.oracles.iclv import ml

SKEW = "latent_skew[car_lover]"


@pytest.mark.extended
@pytest.mark.parametrize(
    ("kernel", "likelihood", "within"),
    [("logit", "quadrature", 0.05), ("probit", "quadrature", 0.05), ("probit", "full", 0.5)],
)
def test_skewed_optima_reaches_its_exact_maximum(kernel, likelihood, within):
    fit = ml(optima_reference.build(kernel=kernel, skew=True, likelihood=likelihood))
    loglik, skew = optima_reference.EXACT_SKEWED[kernel]
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=within)
    assert fit.params[SKEW] == pytest.approx(skew, abs=0.015)


@pytest.mark.parametrize("start", [-0.8, 0.0])
def test_a_skew_does_not_stall_at_zero(start):
    fit = ml(optima_reference.build(kernel="logit", skew=True), starts={SKEW: start})
    assert fit.loglik == pytest.approx(optima_reference.EXACT_SKEWED["logit"][0], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["logit", "probit"])
def test_nuts_converges_on_skewed_optima(kernel):
    fit = optima_reference.build(kernel=kernel, skew=True).fit(random_seed=1, progressbar=False)
    assert fit.converged
    assert fit.summary()["r_hat"].max() < 1.01


def test_a_probit_with_a_full_covariance_matches_its_reference(reference_data, references):
    modes, reference = ["car", "carpool", "rail"], references["mode_mnp_accurate"]
    choice = hcm.Choice(
        "choice", "cost + time", alternatives=["bus", *modes], kernel="probit", covariance="full"
    )
    fit = ml(hcm.ChoiceModel(pd.read_csv(reference_data / "mlogit_mode.csv"), choice))
    expected, found = pd.DataFrame(reference["estimates"]).T, fit.summary()
    assert fit.converged
    assert fit.loglik == pytest.approx(reference["log_likelihood"], abs=0.1)
    assert_allclose(found["estimate"][:5], expected["value"][:5], rtol=0.02)
    assert_allclose(found["sd"][:5], expected["se"][:5], rtol=0.05)
    root = np.array(
        [[expected["value"].get(f"{a}.{b}", float(a == b)) for a in modes] for b in modes]
    )
    sds = np.linalg.norm(root, axis=1)
    corr = (root @ root.T / np.outer(sds, sds))[np.triu_indices(3, 1)]
    assert_allclose(found["estimate"][5:], [*sds[1:], *corr], atol=0.03)


def test_pairwise_factor_analysis_matches_lavaan(reference_data, references):
    items = {factor: [f"{factor}{k}" for k in range(1, 6)] for factor in "NC"}
    model = hcm.ICLV(
        pd.read_csv(reference_data / "bfi.csv")[items["N"] + items["C"]].dropna(),
        latents=dict.fromkeys(items),
        indicators=[hcm.Ordinal(own, factor) for factor, own in items.items()],
        likelihood="pairwise",
    )
    expected = pd.DataFrame(references["bfi_ordinal_cfa_pairwise"]["estimates"]).T
    expected.index = (
        expected.index.str.replace(r"(.)=~(..)", r"\2_coef[\1]", regex=True)
        .str.replace(r"\|t(.)", r"_cut[\1]", regex=True)
        .str.replace("N~~C", "latent_corr[N, C]")
    )
    fit = ml(model)
    found = fit.summary().loc[expected.index]
    assert fit.converged
    assert len(found) == len(fit.params)
    assert_allclose(found["estimate"], expected["value"], atol=0.01)
    assert_allclose(found["sd"], expected["se"], rtol=0.1)
    assert "Godambe" in str(fit)
