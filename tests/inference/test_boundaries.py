"""A maximum on a boundary is a result, and agrees with the simpler model that the boundary is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.inference.optimizer import maximize
from tests.oracles.iclv import ml

SDS = ["estimate", "sd", "robust_sd"]


def kinds(fit):
    assert fit.converged, fit.problems
    assert all(x.message in str(fit) for x in fit.boundaries)
    return [x.kind for x in fit.boundaries]


def assert_same(fit, simpler, loglik=1e-3):
    """Compare the estimates and both kinds of sd with those of a model without the boundary."""
    assert not simpler.boundaries
    assert fit.loglik == pytest.approx(simpler.loglik, abs=loglik)
    expected = simpler.summary().query("sd > 0")[SDS]
    assert_allclose(fit.summary().loc[expected.index, SDS], expected, rtol=0.01, atol=1e-3)


def probit(seed, root, **options):
    """Fit choices whose errors are `root` times independent normals."""
    rng, names = np.random.default_rng(seed), list("abcd")[: len(root)]
    x = rng.normal(size=(800, len(root)))
    utility = -x + rng.normal(size=(800, len(root[0]))) @ np.transpose(root)
    data = pd.DataFrame(x, columns=[f"x_{j}" for j in names])
    data["y"] = np.array(names)[utility.argmax(axis=1)]
    return ml(hcm.ChoiceModel(data, hcm.Choice("y", "x", kernel="probit", **options)))


@pytest.fixture(scope="module")
def items():
    """Three items whose correlations make the first one's standardised loading exceed 1."""
    rng, corr = np.random.default_rng(0), [[1, 0.7, 0.7], [0.7, 1, 0.42], [0.7, 0.42, 1]]
    data = pd.DataFrame(rng.multivariate_normal([0] * 3, corr, 600), columns=list("abc"))
    return data.assign(y=1 * (data.a + rng.logistic(size=600) > 0))


def one_latent(data, kind, **options):
    return ml(hcm.ICLV(data, latents={"z": None}, indicators=kind(list("abc"), "z"), **options))


def test_an_ordinary_maximum_is_on_no_boundary(items):
    fit = ml(hcm.ChoiceModel(items, hcm.Continuous("b", "a")))
    assert fit.boundaries == () and "boundary" not in str(fit)


def test_latents_that_are_one_give_the_model_with_one_latent():
    corr = 0.55 - 0.1 * np.kron(np.eye(2), np.ones((2, 2))) + 0.55 * np.eye(4)
    values = np.random.default_rng(0).multivariate_normal([0] * 4, corr, 400)
    data = pd.DataFrame(values, columns=list("abcd"))
    measures = [hcm.Continuous(list("ab"), "u"), hcm.Continuous(list("cd"), "v")]
    fit = ml(hcm.ICLV(data, latents={"u": None, "v": None}, indicators=measures))
    one = ml(hcm.ICLV(data, latents={"u": None}, indicators=hcm.Continuous(list("abcd"), "u")))
    assert kinds(fit) == ["singular covariance"] and '"latent_corr"' in fit.boundaries[0].message
    table = fit.summary().rename(lambda x: x.replace("[v]", "[u]"))[SDS]
    assert_allclose(table.loc[one.params.index], one.summary()[SDS], rtol=2e-3, atol=1e-4)
    assert np.isnan(table["sd"]["latent_corr[u, v]"])
    assert (fit.state.estimate.draws[0][:, table.index == "latent_corr[u, v]"] > 0.9999).all()


def test_a_singular_probit_covariance_names_its_matrix_and_spares_the_coefficients():
    fit = probit(0, [[0], [1], [0.7], [-0.5]], covariance="full")
    assert kinds(fit) == ["singular covariance"]
    assert all(x.startswith("y_error_corr") for x in fit.boundaries[0].labels)
    estimate, sd = fit.summary().loc["y_coef[x]", ["estimate", "sd"]]
    assert 0 < sd < 0.2 and abs(estimate + 1) < 3 * sd


def test_the_base_variance_vanishes_as_it_does_when_another_alternative_is_the_base():
    root = np.diag([0, 1.0, 1.0])
    base = probit(1, root, covariance="diagonal")
    other = probit(1, root, covariance="diagonal", alternatives=list("bac"))
    assert kinds(base) == kinds(other) == ["variance"]
    assert 'base alternative "a"' in str(base) and '"y_error_sd[a]" is 0' in str(other)
    assert base.loglik == pytest.approx(other.loglik, abs=1e-3)
    ratios = [x.params["y_coef[x]"] / x.params["y_error_sd[c]"] for x in (base, other)]
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-3)


def test_an_indicator_without_error_leaves_regressions_on_it(items):
    fit = one_latent(items, hcm.Continuous)
    assert kinds(fit) == ["variance"] and fit.boundaries[0].labels == ("a_sd",)
    regression = ml(hcm.ChoiceModel(items, hcm.Continuous("b", "a")))
    assert_allclose(fit.summary().loc["b_sd"], regression.summary().loc["b_sd"], rtol=1e-3)
    assert fit.summary()["sd"]["a_coef[Intercept]"] == pytest.approx(items.a.sem(ddof=0), rel=1e-3)


@pytest.mark.extended
def test_quadrature_gives_the_same_errors_beside_an_indicator_without_error(items):
    fit = one_latent(items, hcm.Continuous, choice=hcm.Binary("y", "z", link="logit"))
    assert fit.likelihood == "quadrature" and kinds(fit) == ["variance"]
    assert fit.summary()["sd"]["a_coef[Intercept]"] == pytest.approx(items.a.sem(ddof=0), rel=0.01)


@pytest.mark.extended
@pytest.mark.parametrize("markers", [None, {"z": "a"}])
def test_an_ordinal_indicator_without_error_is_named(items, markers):
    data = items.apply(lambda x: np.searchsorted([-0.8, 0, 0.8], x))
    fit = one_latent(data, hcm.Ordinal, markers=markers)
    assert kinds(fit) == ["variance"] and 'variance of "a" vanishes' in str(fit)
    large = one_latent(data, hcm.Ordinal, bounds={"a_coef[z]": (-40, 40)})
    assert fit.loglik == pytest.approx(large.loglik, abs=0.02)
    found, expected = (x.summary().filter(regex="[bc]_cut", axis=0)[SDS] for x in (fit, large))
    assert_allclose(found, expected, rtol=0.01)


def tastes(sd_of_q, correlated, random=("p", "q")):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(200), 6)
    data = pd.DataFrame(rng.normal(size=(1200, 2)), columns=["p", "q"]).assign(id=person)
    z = rng.normal(size=200)[person]
    data["y"] = (1 + 0.8 * z) * data.p + (sd_of_q * z - 1) * data.q + rng.normal(size=1200) > 0
    random = dict.fromkeys(random, "normal")
    outcome = hcm.Binary("y", "p + q", link="probit", random=random, correlated=correlated)
    return ml(hcm.ChoiceModel(data, outcome, person="id", likelihood="full"))


@pytest.mark.extended
def test_a_taste_that_does_not_vary_and_tastes_that_vary_as_one():
    fit = tastes(0.0, correlated=False)
    assert kinds(fit) == ["variance"]
    assert_same(fit, tastes(0.0, correlated=False, random=["p"]))
    assert kinds(tastes(0.6, correlated=True)) == ["singular covariance"]


@pytest.mark.parametrize("formula", ["x", pytest.param("(1 | g)", marks=pytest.mark.extended)])
def test_a_dispersion_of_zero_gives_the_poisson_model(formula):
    rng, g = np.random.default_rng(0), np.arange(300) % 15
    data = pd.DataFrame({"g": g, "x": rng.normal(size=15)[g]})
    data["n"] = rng.binomial(8, 1 / (1 + np.exp(-data.x)))
    fit = ml(hcm.ChoiceModel(data, hcm.Count("n", formula)))
    assert kinds(fit) == ["dispersion"]
    assert_same(fit, ml(hcm.ChoiceModel(data, hcm.Count("n", formula, family="poisson"))))


def test_the_end_of_a_prior_and_a_bound_are_the_same_boundary(items):
    outcome, label = hcm.Binary("y", "a"), "y_coef[a]"
    uniform = {label: hcm.Prior("Uniform", lower=-1, upper=0.2)}
    fit = ml(hcm.ChoiceModel(items, outcome, priors=uniform), "map")
    bounded = ml(hcm.ChoiceModel(items, outcome, bounds={label: (-1, 0.2)}), "map")
    assert kinds(fit) == kinds(bounded) == ["bound"]
    assert_allclose(fit.summary()[SDS], bounded.summary()[SDS], rtol=1e-3)


@pytest.mark.extended
def test_a_skew_beyond_that_of_a_half_normal_ends_at_its_limit():
    rng = np.random.default_rng(0)
    z = rng.exponential(size=(500, 1))
    data = pd.DataFrame(z + 0.7 * rng.normal(size=(500, 3)), columns=list("abc"))
    fit = one_latent(data, hcm.Continuous, skew=True)
    assert kinds(fit) == ["skew"] and fit.params["latent_skew[z]"] > 0.999
    fixed = one_latent(data, hcm.Continuous, skew=True, fixed={"latent_skew[z]": 0.99999})
    assert_same(fit, fixed, loglik=0.01)


@pytest.mark.extended
def test_skews_can_be_at_their_limit_together_with_a_moderate_correlation():
    rng = np.random.default_rng(0)
    skewed, other = rng.exponential(size=(600, 1)), rng.normal(size=(600, 1))
    latents = np.repeat(np.hstack([skewed + 0.6 * other, skewed - 0.6 * other]), 3, axis=1)
    data = pd.DataFrame(latents + 0.7 * rng.normal(size=(600, 6)), columns=list("abcdef"))
    measures = [hcm.Continuous(list("abc"), "u"), hcm.Continuous(list("def"), "v")]
    fit = ml(hcm.ICLV(data, latents={"u": None, "v": None}, indicators=measures, skew=True))
    a, b, c = fit.params[["latent_skew[u]", "latent_skew[v]", "latent_corr[u, v]"]]
    assert kinds(fit) == ["skew"] and abs(c) < 0.8
    assert np.linalg.det([[1, a, b], [a, 1, c], [b, c, 1]]) == pytest.approx(0, abs=1e-4)
    assert np.isfinite(fit.summary()["sd"]).all()


def test_a_start_at_a_boundary_leaves_it_for_the_maximum_inside():
    counts = np.random.default_rng(0).negative_binomial(5, 0.5, 300)
    model = hcm.ChoiceModel(pd.DataFrame({"n": counts}), hcm.Count("n"))
    fit = ml(model, starts={"n_dispersion": 1e-12})
    assert kinds(fit) == []
    assert_same(fit, ml(model))


def test_a_run_that_only_creeps_is_stopped():
    class Creeping:
        """A log-density that rises for ever, by less and less."""

        use_priors, calls = False, 0

        def __call__(self, x):
            self.calls += 1
            return -1 / np.hypot(1, x[0]) ** 2, 2 * x / np.hypot(1, x[0]) ** 4

        def outer_product(self, x):
            return np.zeros((1, 1))

    stopped, endless = Creeping(), Creeping()
    end = maximize(stopped, np.ones(1), 500, tolerance=0, least_gain=2e-4, creep=0.5)
    maximize(endless, np.ones(1), 500, tolerance=0)
    assert end.value > -1e-3 and stopped.calls < endless.calls / 5


def test_a_recovery_study_says_how_often_a_parameter_ended_on_a_boundary(items):
    model = hcm.ChoiceModel(items, hcm.Binary("y", "a"), bounds={"y_coef[a]": (0, None)})
    truth = {"y_coef[Intercept]": 0.0, "y_coef[a]": 0.01}
    with pytest.warns(hcm.HCMWarning, match=r"y_coef\[a\]. ended on a boundary in \d of 8 fits"):
        found = model.recover(truth, 8, random_seed=1, progressbar=False, draws=10)
    assert found.notna().all(axis=None)
