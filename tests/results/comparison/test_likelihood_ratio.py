"""Tests and criteria are taken at the maximum, and referred to the right distribution."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm

import hcm_pymc as hcm
from benchmarks import normality
from hcm_pymc.results.comparison import parametric_bootstrap
from tests import example_models

pytestmark = pytest.mark.filterwarnings("ignore:.*has not converged")
DATA = example_models.table(150, 4)
QUIET = {"random_seed": 0, "progressbar": False}
BOX_COX = {"generic": "cost + boxcox(time, power)", "model": {"parameters": {"power": 1.0}}}


def ml(model, method="ml", **options):
    return model.fit(method, **{"draws": 2, **QUIET, **options})


def choices(model=None, method="ml", data=DATA, **choice):
    outcome = example_models.choice(**choice)
    return ml(hcm.ChoiceModel(data, outcome, person="id", **(model or {})), method)


@functools.cache
def logit():
    return choices()


def grouped(formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "g": np.arange(200) % 20})
    data["y"] = rng.normal(data.x + rng.normal(0, 0.4, 20)[data.g])
    return ml(hcm.ChoiceModel(data, hcm.Continuous("y", formula)))


def test_a_variance_at_zero_halves_the_p_value():
    mixed = choices(random={"time": "normal"})
    found = hcm.likelihood_ratio_test(logit(), mixed)
    assert found.index.tolist() == ["statistic", "df", "p_value", "adjustment"]
    assert found["p_value"] == pytest.approx(chi2.sf(2 * (mixed.loglik - logit().loglik), 1) / 2)
    assert "chi-bar-square" in found.name
    assert found.attrs["critical_value"] == pytest.approx(chi2.isf(0.1, 1))


def test_a_restriction_to_a_bound_is_one_sided():
    small = choices({"fixed": {"mode_coef[time]": -1.0}})
    bounds = {"mode_coef[time]": (None, -1) if logit().params["mode_coef[time]"] < -1 else (-1, 0)}
    both, one = (
        hcm.likelihood_ratio_test(small, x) for x in (logit(), choices({"bounds": bounds}))
    )
    assert one["p_value"] == pytest.approx(both["p_value"] / 2, rel=1e-3)


@pytest.mark.extended
def test_covariances_vanish_with_their_variances():
    plain, intercepts, slopes = map(grouped, ("x", "x + (1 | g)", "x + (1 + x | g)"))
    found = hcm.likelihood_ratio_test(intercepts, slopes)  # as in Stram and Lee (1994)
    assert found["p_value"] == pytest.approx(chi2.sf(found["statistic"], [1, 2]).mean())
    whole = hcm.likelihood_ratio_test(plain, slopes)
    assert whole["df"] == 3 and whole.attrs["critical_value"] == pytest.approx(5.5, abs=0.4)
    two = choices(random={"time": "normal", "cost": "normal"})
    found = hcm.likelihood_ratio_test(logit(), two)
    assert found.attrs["critical_value"] == pytest.approx(4.23, abs=0.15)


@pytest.mark.parametrize(("latents", "critical_value"), [(1, 3.84), (2, 7.1)])
def test_the_test_of_normality_allows_for_the_direction_of_the_skew(latents, critical_value):
    data = normality.simulate(latents, 1)
    fits = [ml(normality.build(data, latents, skew)) for skew in (False, True)]
    found = hcm.likelihood_ratio_test(*fits)
    assert found["df"] == latents
    assert found.attrs["critical_value"] == pytest.approx(critical_value, abs=0.2)
    assert found.equals(hcm.likelihood_ratio_test(*fits[::-1]))


@pytest.mark.slow
def test_the_test_of_normality_keeps_its_size():
    rejected = [normality.replicate((2, seed))["p_value"] < 0.1 for seed in range(100)]
    assert 3 <= sum(rejected) <= 17


@pytest.mark.parametrize(("generic", "power"), [("cost + time", 1.0), ("cost + log(time)", 0.0)])
def test_a_term_is_a_special_case_of_its_box_cox_transform(generic, power):
    large = choices(**BOX_COX)
    fixed = choices(BOX_COX["model"] | {"fixed": {"power": power}}, generic=BOX_COX["generic"])
    found, expected = (
        hcm.likelihood_ratio_test(x, large) for x in (choices(generic=generic), fixed)
    )
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-5)


def test_other_terms_are_not_and_a_power_without_its_term_is_warned_of():
    large = choices(**BOX_COX)
    with pytest.raises(hcm.SpecificationError, match="not a special case"):
        hcm.likelihood_ratio_test(choices(generic="cost + I(time > 2)"), large)
    with pytest.warns(hcm.ApproximationWarning, match='"power" has no effect'):
        hcm.likelihood_ratio_test(choices(generic="cost"), large)


def test_models_that_fix_or_tie_other_things_are_not_nested():
    small = choices({"fixed": {"mode_coef[time]": -1.0, "mode_coef[cost]": -1.0}})
    with pytest.raises(hcm.SpecificationError, match="at different values"):
        hcm.likelihood_ratio_test(small, choices({"fixed": {"mode_coef[time]": -2.0}}))
    tied = choices({"tied": [("mode_coef[time]", "mode_coef[cost]")]})
    assert hcm.likelihood_ratio_test(small, tied)["df"] == 1
    assert hcm.likelihood_ratio_test(tied, logit())["df"] == 1


@pytest.mark.extended
def test_independent_errors_are_the_same_null_however_they_are_written():
    def probit(covariance, **model):
        model |= {"likelihood": "pairwise"}
        return choices(model, kernel="probit", covariance=covariance, random={"time": "normal"})

    full = probit("full")
    same = probit("full", fixed={"mode_error_sd[walk]": 1.0, "mode_error_corr[car, walk]": 0.5})
    found, expected = (hcm.likelihood_ratio_test(x, full) for x in (probit("iid"), same))
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-3)


def test_criteria_and_tests_do_not_depend_on_the_method():
    shrunk = choices({"priors": {"mode_coef[cost]": hcm.Prior("Normal", mu=0, sigma=0.1)}}, "map")
    assert shrunk.loglik < logit().loglik - 5
    assert shrunk.measures()["aic"] == pytest.approx(10 - 2 * logit().loglik)
    assert hcm.compare({"map": shrunk, "ml": logit()})["difference"].max() < 1e-6
    small = choices(generic="cost")
    found = hcm.likelihood_ratio_test(small, shrunk)["statistic"]
    assert found == pytest.approx(2 * (logit().loglik - small.loglik))


@pytest.mark.extended
@pytest.mark.parametrize("person", [None, "id"])
def test_the_bootstrap_of_counted_choosers_finds_the_chi_square(person):
    counts = pd.DataFrame(
        {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [60, 40, 52, 48], "id": [*"abcd"]}
    )
    small, large = (
        ml(hcm.ChoiceModel(counts, hcm.Binary("y", x), weights="n", person=person))
        for x in (None, "x")
    )
    found = hcm.likelihood_ratio_test(small, large, bootstrap=39, **QUIET)
    assert found["p_value"] == pytest.approx(chi2.sf(found["statistic"], 1), abs=0.15)
    assert (found["replications"], found["failed"]) == (39, 0)


def test_the_bootstrap_is_reproducible_and_follows_the_order_of_the_levels():
    small = choices(generic="cost", alternatives=example_models.MODES[::-1], car=None)
    large = choices(car=None, alternatives=example_models.MODES)
    # The models have different base alternatives, and so different labels for their constants.
    found = hcm.likelihood_ratio_test(small, large, bootstrap=3, **QUIET)
    with ThreadPoolExecutor(2) as pool:
        again = hcm.likelihood_ratio_test(small, large, bootstrap=3, executor=pool, **QUIET)
    assert found["p_value"] == 1 / 4 and found.attrs == again.attrs
    assert found["failed"] == 0 and found.attrs["critical_value"] < 12
    with pytest.raises(hcm.SpecificationError, match="bootstrap=0"):
        hcm.likelihood_ratio_test(small, large, bootstrap=0)


@pytest.mark.extended
def test_numbers_of_classes_are_bootstrapped_and_failures_counted(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.random((200, 4)) < rng.choice([0.15, 0.85], (200, 1)), columns=[*"abcd"]
    )
    items = [hcm.Binary(x) for x in data]
    one, two = (
        ml(hcm.LatentClass(data * 1, classes=k, indicators=items), starts=2) for k in (1, 2)
    )
    ratio, fails = parametric_bootstrap._ratio, iter([True, False, False, False])
    monkeypatch.setattr(
        parametric_bootstrap, "_ratio", lambda *x: np.nan if next(fails) else ratio(*x)
    )
    monkeypatch.setattr("hcm_pymc.results.comparison.compare._REPLICATIONS", 4)
    with pytest.warns(hcm.ConvergenceWarning, match="1 of 4 replications"):
        found = hcm.likelihood_ratio_test(one, two, **QUIET)
    assert (
        found[["df", "p_value", "failed"]].tolist() == [5, 1 / 4, 1] and "bootstrap" in found.name
    )


def test_the_predictive_ratio_is_that_of_the_predicted_probabilities():
    small, held_out = choices(generic="cost"), example_models.table(60, 4, seed=1)

    def by_person(fit):
        chances = fit.predict(held_out)
        chosen = chances.to_numpy()[range(240), chances.columns.get_indexer(held_out["mode"])]
        return np.log(chosen).reshape(60, 4).sum(axis=1)

    gains = by_person(logit()) - by_person(small)
    found = hcm.predictive_likelihood_ratio_test(small, logit(), held_out)
    assert found[["statistic", "df"]].tolist() == pytest.approx([2 * gains.sum(), 1])
    assert norm.isf(found["paired_p_value"]) == pytest.approx(gains.mean() / gains.std() * 60**0.5)
    own = hcm.predictive_likelihood_ratio_test(small, logit())
    assert own["statistic"] == pytest.approx(2 * (logit().loglik - small.loglik))
    with pytest.raises(hcm.SpecificationError, match="as many parameters"):
        hcm.predictive_likelihood_ratio_test(logit(), logit())
