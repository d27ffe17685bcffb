"""Latent class fits from default starts, against results from elsewhere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.inference.whitened import Whitened
from models.swissmetro_mixed_logit import mode_choice

QUIET = {"random_seed": 1, "progressbar": False}
UNHURRIED = {"unhurried": hcm.Utility(ignore=["time"]), "traders": hcm.Utility()}
SHARED = ["Intercept", "cost"]


@pytest.fixture(scope="module")
def models(reference_data, swissmetro):
    suppliers = hcm.Choice("choice", "pf + cl + loc + wk + tod + seas", constants=False)
    electricity, routes = (
        pd.read_csv(reference_data / f"{x}.csv")
        for x in ("mlogit_electricity", "apollo_swiss_route")
    )
    three = UNHURRIED | {"cheapest": hcm.Lexicographic("cost")}
    return {
        "electricity_lc2": hcm.LatentClass(electricity, suppliers, classes=2, person="id"),
        "swiss_route_lc2": hcm.LatentClass(
            routes,
            hcm.Choice("choice", "tt + tc + hw + ch"),
            classes=2,
            shared="Intercept",
            person="ID",
        ),
        "swissmetro_lc2_cross_section": hcm.LatentClass(
            swissmetro, mode_choice(), classes=UNHURRIED, shared=SHARED
        ),
        "swissmetro_lc3_panel_larch": hcm.LatentClass(
            swissmetro, mode_choice(), classes=three, shared=SHARED, person="ID"
        ),
    }


@pytest.mark.extended
# The reference's estimates in our order, and the signs that make them ours.
@pytest.mark.parametrize(
    ("name", "order", "signs"),
    [
        ("electricity_lc2", list(range(13)), 1),
        ("swiss_route_lc2", [9, 4, 5, 6, 7, 0, 1, 2, 3, 8], [-1, *[1] * 8, -1]),
        ("swissmetro_lc2_cross_section", [1, 3, 2, 4], 1),
        ("swissmetro_lc3_panel_larch", [1, 0, 2, 3, 5, 4], 1),
    ],
)
@pytest.mark.parametrize("seeds", [[0], pytest.param([1, 2, 3, 4], marks=pytest.mark.slow)])
def test_every_seed_finds_the_best_mode(models, references, name, order, signs, seeds):
    reference = references[name]
    expected = pd.DataFrame(reference["estimates"]).T.iloc[order]
    for seed in seeds:
        fit = models[name].fit("ml", random_seed=seed, progressbar=False, draws=200)
        found = fit.summary()[: len(order)]
        assert fit.converged
        assert len(fit.params) == reference["n_parameters"]
        assert fit.loglik == pytest.approx(reference["log_likelihood"], abs=0.05)
        assert_allclose(found["estimate"], expected["value"] * signs, atol=2e-3)
        assert_allclose(found["sd"], expected["se"], rtol=0.01)
        assert "starts reached this mode" in str(fit)


def swapped(model, values):
    return model.core.relabelling.permuted(np.asarray(values), [1, 0])


@pytest.mark.slow
def test_nuts_with_chains_in_both_orders(models, monkeypatch):
    model, initial_point, turns = models["electricity_lc2"], Whitened.initial_point, iter(range(99))

    def in_either_order(self, rng):
        z = initial_point(self, rng)
        if next(turns) % 2:
            other = swapped(model, self._posterior.parameters(self._centre + self._root @ z))
            z = np.linalg.solve(self._root, self._posterior.locate(other) - self._centre)
        return z

    plain = model.fit("nuts", draws=500, **QUIET).summary()
    monkeypatch.setattr(Whitened, "initial_point", in_either_order)
    fit = model.fit("nuts", draws=500, **QUIET)
    assert fit.converged
    assert fit.summary()["r_hat"].max() < 1.01
    assert (abs(fit.params - plain["estimate"]) < 0.15 * plain["sd"]).all()
