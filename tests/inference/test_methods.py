import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import log_ndtr

import hcm_pymc as hcm
from hcm_pymc.inference.diagnostics import diagnose
from models import optima_reference
from tests.oracles.iclv import choice, model, table

QUIET = {"progressbar": False}
SMALL = table(25)
METHODS = {
    "ml": ("ml", {}),
    "map": ("map", {}),
    "advi": ("advi", {}),
    "nutpie": ("nuts", {}),
    "pymc": ("nuts", {"nuts_sampler": "pymc", "chains": 2, "cores": 1}),
}
NAMES = ["ml", "map", "advi"]
NAMES += [pytest.param(x, marks=pytest.mark.extended) for x in ("nutpie", "pymc")]


@pytest.mark.slow
@pytest.mark.promise
def test_the_methods_agree_on_optima():
    built = optima_reference.build("optima-1")
    fits = {name: built.fit(name, random_seed=1, **QUIET) for name in ("nuts", "map", "advi")}
    nuts, sampler = fits["nuts"].summary(), fits["nuts"].idata["sample_stats"]
    assert all(fit.converged for fit in fits.values())
    assert not sampler["diverging"].any()
    assert nuts["r_hat"].max() < 1.01 and nuts["ess_bulk"].min() > 400
    assert sampler["n_steps"].mean() < 10
    for name in ("map", "advi"):
        assert ((fits[name].params - nuts["estimate"]).abs() / nuts["sd"]).max() < 0.25
    assert_allclose(fits["advi"].summary()["sd"], nuts["sd"], rtol=0.2)


SKEWED = pd.DataFrame({"y": [1, 1, 1, 0, 1, 1, 1, 1], "x": [1, 2, 1, 0.5, 0.2, 1, 3, 0.4]})


def skewed_density(slope):
    return log_ndtr(np.outer(slope, (2 * SKEWED.y - 1) * SKEWED.x)).sum(axis=1) - slope


def skewed_fit(method, **options):
    built = hcm.ChoiceModel(
        SKEWED,
        hcm.Binary("y", "x"),
        fixed={"y_coef[Intercept]": 0},
        priors={"y_coef[x]": hcm.Prior("Exponential", lam=1)},
    )
    return built.fit(method, random_seed=1, draws=4000, **QUIET, **options).summary().iloc[1]


@pytest.mark.extended
@pytest.mark.parametrize("name", ["nutpie", "pymc"])
def test_nuts_on_a_skewed_posterior_matches_numerical_integration(name):
    grid = np.linspace(0, 15, 6001)
    density = np.exp(skewed_density(grid))
    mean = np.average(grid, weights=density)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    found = skewed_fit("nuts", target_accept=0.95, **METHODS[name][1])
    assert found["estimate"] == pytest.approx(mean, abs=0.1 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.07)


def test_advi_finds_the_lognormal_with_the_highest_elbo():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def loss(q):
        log_slope = q[0] + np.exp(q[1]) * nodes
        return -np.average(skewed_density(np.exp(log_slope)) + log_slope, weights=weights) - q[1]

    mu, log_sigma = optimize.minimize(loss, [0.0, 0.0]).x
    best, found = stats.lognorm(np.exp(log_sigma), scale=np.exp(mu)), skewed_fit("advi")
    assert found["estimate"] == pytest.approx(best.mean(), abs=0.15 * best.std())
    assert found["sd"] == pytest.approx(best.std(), rel=0.2)


@pytest.mark.parametrize("name", NAMES)
def test_a_seed_reproduces_the_draws(name):
    built, (method, options) = hcm.ChoiceModel(SMALL, choice()), METHODS[name]
    first, again, other = (
        built.fit(method, random_seed=seed, **QUIET, **options).idata["posterior"]["mode_coef"]
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.extended
def test_the_cores_do_not_change_the_draws():
    built = hcm.ChoiceModel(SMALL, choice())
    one, two = (built.fit("nuts", random_seed=1, cores=n, **QUIET).params for n in (1, 2))
    assert_array_equal(one, two)


@pytest.mark.slow
def test_spawned_processes_do_not_change_the_draws():
    built = hcm.ChoiceModel(SMALL, choice())
    serial = built.fit("nuts", random_seed=1, nuts_sampler="pymc", chains=2, cores=1, **QUIET)
    spawned = built.fit("nuts", random_seed=1, mp_ctx="spawn", chains=2, cores=2, **QUIET)
    # PyMC 5's own arithmetic differs in the last bits between processes; other draws would by 1e-2.
    assert_allclose(serial.params, spawned.params, rtol=1e-8)


@pytest.mark.extended
@pytest.mark.parametrize("name", NAMES)
def test_progress_is_shown_unless_it_is_turned_off(name, capfd):
    built, (method, options) = hcm.ChoiceModel(SMALL, choice()), METHODS[name]
    built.fit(method, random_seed=1, **QUIET, **options)
    assert capfd.readouterr() == ("", "")
    built.fit(method, random_seed=1, **options)
    assert "Finding the mode" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ml", {"maxiter": 1}, "Raise maxiter="),
        ("advi", {"n": 100}, "ELBO had not settled"),
        ("nuts", {"draws": 20}, "effective sample size"),
        ("nuts", {"draws": 300, "chains": 1}, "more than one chain"),
    ],
)
def test_a_fit_cut_short_says_so(method, options, message):
    far = {"mode_coef[cost]": 30.0}
    with pytest.warns(hcm.ConvergenceWarning, match=message):
        fit = hcm.ChoiceModel(SMALL, choice()).fit(
            method, random_seed=1, starts=far, **QUIET, **options
        )
    assert not fit.converged


def test_diagnostics_name_chains_that_disagree_and_count_divergences():
    parameters = hcm.ChoiceModel(SMALL, choice()).core.parameters
    draws, diverging = (
        np.random.default_rng(0).standard_normal((4, 500, 3)),
        np.zeros((4, 500), bool),
    )
    assert diagnose(parameters, draws, diverging)[1] == ()
    draws[0, :, 2] += 1
    diverging[1, :3] = True
    problems = " ".join(diagnose(parameters, draws, diverging)[1])
    assert 'R-hat is 1.01 or more for "mode_coef[cost]".' in problems
    assert "3 divergences" in problems


def test_several_starts_are_counted():
    fit = model(table(300)).fit("ml", starts=4, random_seed=1, **QUIET)
    assert "4 of 4 starts reached this mode." in str(fit)


def test_a_start_on_the_saddle_of_zero_loadings_leaves_it():
    built = model(table(300))
    flat = built.parameters.query("role in ['loading', 'cause', 'correlation']").index
    fit = built.fit("ml", starts=dict.fromkeys(flat, 0.0), **QUIET)
    assert fit.loglik == pytest.approx(built.fit("ml", **QUIET).loglik, abs=1e-4)
    assert fit.params["q1_coef[a]"] > 0 and fit.params["owns_coef[b]"] > 0
