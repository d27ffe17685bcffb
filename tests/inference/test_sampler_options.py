from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hcm_pymc as hcm
from hcm_pymc.inference import advi, nuts
from hcm_pymc.inference.diagnostics import depth_limit
from hcm_pymc.inference.nuts_options import read_tuning
from hcm_pymc.inference.whitened import Whitened
from tests import example_models

LOGIT = hcm.ChoiceModel(example_models.table(80), hcm.Binary("male", "x"))
QUIET = {"random_seed": 1, "progressbar": False}
SHORT = {"draws": 100, "chains": 1, "cores": 1, **QUIET}
SAMPLERS = ["nutpie", "pymc"]
pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")

CORRELATION = 0.98


class Ridge(Whitened):
    """A normal posterior with sds of 1, whose correlation the whitening has not removed."""

    def __call__(self, z):
        gradient = -np.linalg.solve([[1, CORRELATION], [CORRELATION, 1]], z)
        return z @ gradient / 2, gradient

    def parameters(self, z):
        return z


@pytest.mark.extended
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_trees_stop_at_the_maximum_depth_and_the_fit_says_so(sampler):
    with pytest.warns(hcm.ConvergenceWarning, match="maximum tree depth of 1 in"):
        fit = LOGIT.fit("nuts", nuts_sampler=sampler, max_treedepth=1, tune=50, **SHORT)
    stats = fit.idata["sample_stats"]
    assert stats["tree_depth"].max() == stats["n_steps"].max() == 1
    assert 0.5 < stats["acceptance_rate"].mean() <= 1
    assert (stats["energy"] >= -stats["lp"]).all()
    assert stats["step_size"].min() > 0 and stats["diverging"].dtype == bool
    if sampler == "nutpie":  # the names of the first release
        assert_array_equal(stats["depth"], stats["tree_depth"])
        assert_array_equal(stats["logp"], stats["lp"])


def test_a_few_draws_at_the_maximum_depth_are_only_a_note():
    problems, notes = depth_limit(np.arange(200).reshape(2, 100) < 3, 10)
    assert not problems and "depth of 10 in 3 of 200 draws" in notes[0]
    assert depth_limit(np.zeros((2, 100), bool), 10) == ((), ())


@pytest.mark.extended
def test_chains_on_an_executor_get_the_options():
    options = {"nuts": {"maxdepth": 3, "mindepth": 3}, "init": "adapt_low_rank", **SHORT}
    with ThreadPoolExecutor(1) as executor:
        fit = LOGIT.fit("nuts", executor=executor, **options)
    assert (fit.idata["sample_stats"]["tree_depth"] == 3).all()
    assert_array_equal(fit.params, LOGIT.fit("nuts", **options).params)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("sampler", "init"),
    [("nutpie", "adapt_low_rank"), ("nutpie", "adapt_full"), ("pymc", "jitter+adapt_full")],
)
def test_a_mass_matrix_with_correlations_shortens_the_trajectories(sampler, init, monkeypatch):
    monkeypatch.setattr(nuts, "Whitened", Ridge)
    diagonal, correlated = (
        LOGIT.fit("nuts", nuts_sampler=sampler, init=x, **SHORT).idata["sample_stats"]["n_steps"]
        for x in ("auto", init)
    )
    assert correlated.mean() < 0.6 * diagonal.mean()


def test_an_option_of_both_samplers_goes_by_either_name():
    given = {"nuts_sampler_kwargs": {"maxdepth": 4, "Emax": 50.0, "target_accept": 0.9}}
    by_nutpie, by_pymc = (read_tuning(x, given) for x in SAMPLERS)
    assert by_nutpie.max_treedepth == by_pymc.max_treedepth == 4
    assert by_nutpie.options == {"max_energy_error": 50, "target_accept": 0.9}
    assert by_pymc.options == {"Emax": 50, "target_accept": 0.9, "early_max_treedepth": 4}


@pytest.mark.extended
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        ("nutpie", {"adaptation": "draw_diag", "initial_step": 0.2, "step_size_jitter": 0.2}),
        ("nutpie", {"mass_matrix_switch_freq": 20, "early_window_switch_freq": 5, "Emax": 99}),
        ("nutpie", {"low_rank_modified_mass_matrix": True, "mass_matrix_gamma": 1e-3}),
        ("nutpie", {"check_turning": False, "maxdepth": np.int64(2)}),
        ("pymc", {"step_scale": 0.5, "gamma": 0.1, "k": 0.6, "t0": 5, "adapt_step_size": True}),
    ],
)
def test_a_samplers_own_options_choose_it_and_change_its_draws(sampler, options):
    plain = LOGIT.fit("nuts", nuts_sampler=sampler, tune=50, **SHORT)
    fit = LOGIT.fit("nuts", nuts_sampler_kwargs=options, tune=50, **SHORT)
    assert f"{sampler} drew" in str(fit)
    assert (fit.params != plain.params).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_treedepth": 0}, "max_treedepth=0 must be a whole number of 1 or more"),
        ({"max_treedepth": 2.5}, "whole number"),
        ({"max_treedepth": True}, "whole number"),
        ({"max_tree_depth": 5}, "max_treedepth"),
        ({"nuts": {"target_accept": np.nan}}, "between 0 and 1"),
        ({"nuts_sampler_kwargs": 12}, "must be a dict"),
        ({"nuts_sampler_kwargs": {"max_depth": 5}}, 'no argument "max_depth".*maxdepth'),
        ({"max_treedepth": 5, "nuts": {"maxdepth": 6}}, "max_treedepth=5 and maxdepth=6 disagree"),
        ({"init": "adapt_full", "nuts": {"adaptation": "diag"}}, "disagree"),
        ({"init": "advi"}, "adapt_diag"),
        ({"init": "adapt_low_rank", "nuts_sampler": "pymc"}, 'use nuts_sampler="nutpie"'),
        ({"nuts": {"step_scale": 1}, "nuts_sampler": "nutpie"}, 'use nuts_sampler="pymc"'),
        ({"nuts": {"mass_matrix_gamma": 0.1}}, "adapt_low_rank"),
        ({"nuts": {"mindepth": 11}}, "above max_treedepth=10"),
    ],
)
def test_a_bad_option_of_nuts_is_refused(options, message):
    with pytest.raises(hcm.HCMError, match=message):
        LOGIT.fit("nuts", **options, **QUIET)


@pytest.mark.extended
def test_full_rank_advi_finds_a_correlation_that_a_mean_field_misses(monkeypatch):
    monkeypatch.setattr(advi, "Whitened", Ridge)
    full, mean_field = (LOGIT.fit("advi", full_rank=x, **QUIET) for x in (True, False))
    draws = full.state.estimate.draws[0]
    assert full.converged and "Full-rank ADVI" in str(full)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(CORRELATION, abs=0.01)
    assert_allclose(draws.std(axis=0), 1, rtol=0.15)
    assert_allclose(mean_field.summary()["sd"], np.sqrt(1 - CORRELATION**2), rtol=0.15)


def test_a_bad_full_rank_is_refused():
    with pytest.raises(hcm.HCMError, match="full_rank="):
        LOGIT.fit("advi", full_rank="yes", **QUIET)
