"""The full likelihood of long panels, part by part."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.core.likelihoods.gaussian import batching
from hcm_pymc.kernels.threads import use_threads
from tests.oracles import structural_model
from tests.oracles.iclv import assert_slopes
from tests.oracles.structural_model import LINEAR, Y_TRUTH, Y, likelihood_at, model, table, truth


def uneven(name, persons=40, tasks=8):
    data = table(name, persons, tasks)
    data = data.assign(y=data.y.where(data.id % 5 > 0), q1=data.q1.where(data.id % 3 > 0))
    data["has_walk"] = (data["mode"] == "walk") | (data.index % 3 > 0)
    return data[data.index % tasks <= data.id % tasks]


def solved(monkeypatch, by_parts, name, data, **common):
    with monkeypatch.context() as patch:
        patch.setattr(batching, "prefers_panel", lambda units, _: np.full(len(units.n), by_parts))
        own = structural_model.CASES[name]
        patch.setitem(
            structural_model.CASES,
            name,
            own._replace(choice=(own.choice or {}) | {"available": {"walk": "has_walk"}}),
        )
        built = model(name, data, [Y], likelihood="full", mvncd="ep", **common)
    more = {"error_corr[q2, y]": 0.3} if common else {}
    return likelihood_at(
        built, dict.fromkeys(built.parameters.index, 0.1) | truth(name) | Y_TRUTH | more
    )


@pytest.mark.parametrize("name", LINEAR)
def test_the_parts_give_the_value_and_scores_of_the_dense_covariance(monkeypatch, name):
    common = {"correlate": [("q2", "y")]} if name == "skew" else {}
    (parts, point), (dense, _) = (
        solved(monkeypatch, x, name, uneven(name), **common) for x in (True, False)
    )
    for ours, theirs in zip(parts.with_scores(point), dense.with_scores(point), strict=True):
        assert_allclose(ours, theirs, atol=2e-6)


def test_its_scores_match_finite_differences_on_any_threads(monkeypatch):
    likelihood, point = solved(monkeypatch, True, "skew", uneven("skew"))
    assert_slopes(likelihood, point)
    with use_threads(1):
        alone = likelihood.with_gradient(point)[1]
    assert np.array_equal(alone, likelihood.with_gradient(point)[1])


@pytest.mark.slow
def test_hundreds_of_tasks_a_person_match_quadrature():
    data = table("skew", 6, 300)
    full, exact = (
        model("skew", data, likelihood=x).loglik(truth("skew")) for x in ("full", "quadrature")
    )
    assert full == pytest.approx(exact, rel=1e-3)


def test_far_into_the_tails_the_value_and_gradient_are_finite():
    built = model("skew", table("skew", 20, 30), likelihood="full")
    likelihood, point = likelihood_at(
        built, truth("skew") | {"a_coef[age]": 40, "mode_coef[cost]": 40}
    )
    assert np.isfinite(np.append(*likelihood.with_gradient(point))).all()


def test_a_fit_of_a_long_panel_checks_itself_against_quadrature():
    data = table("skew", 16, 40)
    choice = hcm.Choice("mode", "cost", kernel="probit", random={"cost": "normal"})
    fit, exact = (
        hcm.ChoiceModel(data, choice, person="id", likelihood=x) for x in ("full", "quadrature")
    )
    fit = fit.fit("ml", progressbar=False)
    assert fit.loglik_error[0] == pytest.approx(fit.loglik - exact.loglik(fit.params), abs=0.003)
