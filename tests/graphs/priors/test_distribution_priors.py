"""PyMC's distributions, and the priors of pymc-extras, in priors=."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hcm_pymc as hcm
from hcm_pymc.core.parameters.log_priors import log_priors
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import reflections
from tests import example_models
from tests.oracles import regression
from tests.oracles.iclv import slope
from tests.oracles.regression import COLUMNS, DATA, LABELS

X = DATA[COLUMNS].to_numpy()
OTHERS_AT_0 = dict.fromkeys(LABELS[1:], 0.0)
# Each distribution, its log-density by SciPy, and its support.
SCALARS = {
    "gamma": (lambda: pm.Gamma.dist(2, 3), stats.gamma(2, 0, 1 / 3).logpdf, (0, None)),
    "skew-normal": (
        lambda: pm.SkewNormal.dist(mu=0.1, sigma=0.3, alpha=2),
        stats.skewnorm(2, 0.1, 0.3).logpdf,
        (None, None),
    ),
    "truncated": (
        lambda: pm.Truncated.dist(pm.Gamma.dist(2, 3), upper=1.5),
        lambda x: stats.gamma.logpdf(x, 2, 0, 1 / 3) - stats.gamma.logcdf(1.5, 2, 0, 1 / 3),
        (0, 1.5),
    ),
    "mixture": (
        lambda: pm.Mixture.dist([0.3, 0.7], [pm.Gamma.dist(2, 3), pm.Uniform.dist(-1, 2)]),
        lambda x: np.log(0.3 * stats.gamma.pdf(x, 2, 0, 1 / 3) + 0.7 / 3),
        (-1, None),
    ),
    "custom": (
        lambda: pm.CustomDist.dist(2.0, dist=lambda top, size: top * pm.Beta.dist(2, 3, size=size)),
        stats.beta(2, 3, 0, 2).logpdf,
        (0, 2),
    ),
    "reflected": (
        lambda: 2 - pm.LogNormal.dist(0, 0.2),
        lambda x: stats.lognorm.logpdf(2 - x, 0.2),
        (None, 2),
    ),
}


def some_point(posterior):
    return np.random.default_rng(0).normal(0, 0.4, posterior.size)


def assert_gradient(core):
    posterior = Posterior(core, jacobian=True)
    posterior.adapt_to(point := some_point(posterior))
    assert np.isfinite(posterior(point)[0])
    assert_allclose(posterior(point)[1], slope(lambda u: posterior(u)[0], point), 1e-5, 1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("name", SCALARS)
def test_a_distribution_gives_the_mode_that_scipys_density_gives(name):
    make, density, support = SCALARS[name]
    model = regression.model({"y_coef[a]": make()}, fixed=OTHERS_AT_0)
    assert model.core.parameters.priors["y_coef[a]"].limits("y_coef[a]", {}) == support
    best = optimize.minimize_scalar(
        lambda b: np.sum((DATA.y - b * DATA.a) ** 2) / 2 - density(b), bounds=(0.01, 1.49)
    )
    assert model.fit("map").params["y_coef[a]"] == pytest.approx(best.x, abs=1e-4)
    assert model.fit("ml").params["y_coef[a]"] == pytest.approx(
        DATA.a @ DATA.y / (DATA.a @ DATA.a), abs=1e-4
    )
    assert_gradient(model.core)


def test_a_scalar_distribution_is_that_of_each_label():
    model = regression.model({"y_coef": pm.Gamma.dist(2, 3)})
    assert model.parameters.prior["y_coef[b]"] == "Gamma(alpha=2, beta=3)"
    plain = regression.model({"y_coef": hcm.Prior("Gamma", alpha=2, beta=3)})
    found, expected = (Posterior(x.core, jacobian=True) for x in (model, plain))
    point = some_point(found)
    assert_allclose(np.hstack(found(point)), np.hstack(expected(point)), rtol=1e-6)


def with_constant(priors):
    outcome = hcm.Continuous("y", " + ".join(COLUMNS))
    return hcm.GHDM(DATA, outcomes=[outcome], latents={}, priors=priors, fixed={"y_sd": 1})


@pytest.mark.extended
def test_a_multivariate_normal_gives_the_conjugate_posterior():
    design, mu, cov = np.c_[np.ones(len(X)), X], np.linspace(-1, 1, 7), 0.1 * (np.eye(7) + 0.5)
    fit = with_constant({"y_coef": pm.MvNormal.dist(mu, cov)}).fit("map")
    posterior = np.linalg.inv(design.T @ design + np.linalg.inv(cov))
    mean = posterior @ (design.T @ DATA.y + np.linalg.solve(cov, mu))
    assert_allclose(fit.params.iloc[:7], mean, atol=1e-4)
    assert_allclose(fit.summary()["sd"].iloc[:7], np.sqrt(np.diag(posterior)), rtol=1e-3)


@pytest.mark.extended
def test_a_zero_sum_prior_constrains_its_variable():
    design = np.c_[np.ones(len(X)), X]
    fit = with_constant({"y_coef": pm.ZeroSumNormal.dist(0.5, shape=7)}).fit("map")
    cov = 0.25 * (np.eye(7) - 1 / 7)
    mean = cov @ design.T @ np.linalg.solve(design @ cov @ design.T + np.eye(len(X)), DATA.y)
    assert_allclose(fit.params.iloc[:7], mean, atol=1e-4)


@pytest.mark.extended
def test_a_distribution_in_an_argument_is_a_hyperparameter():
    own = pm.Normal.dist(pm.Normal.dist(0, 2), pm.HalfNormal.dist(pm.Exponential.dist(2)))
    sigma = hcm.Prior("HalfNormal", sigma=hcm.Prior("Exponential", lam=2))
    plain = hcm.Prior("Normal", mu=hcm.Prior("Normal", sigma=2), sigma=sigma)
    found, expected = (regression.model({"y_coef": x}).core.parameters for x in (own, plain))
    assert (found.labels, found.effects) == (expected.labels, expected.effects)
    x = np.random.default_rng(0).uniform(0.2, 1, len(found.labels))
    assert_allclose(*(list(log_priors(each, x).values()) for each in (found, expected)), 1e-6)
    assert (
        own.name is None and own.owner.inputs[-1].name is None
    )  # the analyst's graph is untouched

    rng, transform = np.random.default_rng(0), ParameterTransform(found)
    drawn = [transform.draw(rng).values for _ in range(80)]
    z = [(x[k] - x["y_coef_mu"]) / x["y_coef_sigma"] for x in drawn for k in LABELS]
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert_gradient(regression.model({"y_coef": own}).core)


@pytest.mark.extended
def test_the_components_of_a_mixture_are_no_hyperparameters_but_their_arguments_are():
    slab = pm.Normal.dist(0, pm.HalfNormal.dist(1))
    prior = pm.Mixture.dist(pm.Dirichlet.dist([2, 2]), [pm.Normal.dist(0, 0.1), slab])
    model = regression.model({"y_coef": prior})
    labels = model.core.parameters.labels
    assert labels[:3] == ["y_coef_w[0]", "y_coef_w[1]", "y_coef_sigma"]
    x = np.array([0.3, 0.7, 0.8, 0, *np.linspace(-0.5, 0.5, 6), 1])
    density = 0.3 * stats.norm.pdf(x[4:-1], 0, 0.1) + 0.7 * stats.norm.pdf(x[4:-1], 0, 0.8)
    assert log_priors(model.core.parameters, x)["y_coef"] == pytest.approx(np.log(density).sum())
    assert_gradient(model.core)


@pytest.mark.extended
def test_parameters_keep_their_own_constraints_in_draws_and_in_the_density():
    priors = {"q1_cut": pm.Normal.dist(0, 1), "mode_coef[cost]": -pm.Gamma.dist(2, 1)}
    model = example_models.model("ICLV", example_models.table(30, 2), priors=priors)
    rng, transform = np.random.default_rng(0), ParameterTransform(model.core.parameters)
    drawn = [transform.draw(rng).values for _ in range(40)]
    assert all(x["q1_cut[1]"] < x["q1_cut[2]"] and x["mode_coef[cost]"] < 0 for x in drawn)
    assert stats.kstest([-x["mode_coef[cost]"] for x in drawn], stats.gamma(2).cdf).pvalue > 0.01
    assert_gradient(model.core)


@pytest.mark.extended
def test_many_cut_points_can_be_drawn_in_order():
    answers = np.random.default_rng(0).integers(8, size=(len(DATA), 3))
    data = DATA.assign(p=answers[:, 0], q=answers[:, 1], r=answers[:, 2])
    priors = {"p_cut": pm.Normal.dist(), "q_cut": pm.Normal.dist()}
    priors["r_cut"] = pm.MvNormal.dist(np.arange(7), np.eye(7))
    outcomes = [hcm.Ordinal(name, "a") for name in "pqr"]
    parameters = hcm.GHDM(data, outcomes=outcomes, latents={}, priors=priors).core.parameters
    rng, transform = np.random.default_rng(0), ParameterTransform(parameters)
    for drawn in (transform.draw(rng).values for _ in range(5)):
        cuts = [[drawn[f"{name}_cut[{k}]"] for k in range(1, 8)] for name in "pqr"]
        assert (np.diff(cuts) > 0).all()


@pytest.mark.extended
@pytest.mark.parametrize(("alpha", "is_symmetry"), [(0, True), (2, False)])
def test_only_a_symmetric_distribution_lets_a_latent_be_reflected(alpha, is_symmetry):
    priors = {"q1_coef": pm.SkewNormal.dist(alpha=alpha)}
    model = example_models.model("ICLV", example_models.table(30, 2), priors=priors)
    assert reflections(model.core, use_priors=True)[0].is_symmetry == is_symmetry


def test_the_density_can_be_pickled_and_called_from_threads():
    core = regression.model({"y_coef": pm.Gamma.dist(2, 3)}).core
    (terms,) = core.parameters.joint_terms()
    (copied,) = pickle.loads(pickle.dumps(core.parameters)).joint_terms()
    points = np.random.default_rng(0).uniform(0.1, 2, (200, len(core.parameters.labels)))
    with ThreadPoolExecutor(4) as pool:
        found = [value for value, _ in pool.map(copied.with_gradient, points)]
    assert_allclose(found, [terms.with_gradient(x)[0] for x in points])


@pytest.mark.extended
def test_the_priors_of_pymc_extras_are_read():
    extras = pytest.importorskip("pymc_extras.prior").Prior
    simple = extras("Normal", mu=0, sigma=extras("HalfNormal", sigma=1), dims="x", centered=False)
    assert regression.model({"y_coef": simple}).core.spec.options.priors == {
        "y_coef": hcm.Prior("Normal", sigma=hcm.Prior("HalfNormal"))
    }
    other = extras("Gamma", mu=extras("Normal", mu=0, sigma=1, transform="exp"), sigma=0.5)
    parameters = regression.model({"y_coef": other}).core.parameters
    assert parameters.labels[0] == "y_coef_mu_raw"
    x = np.array([0.2, 0, *np.linspace(0.5, 1, 6), 1])
    expected = stats.gamma.logpdf(x[2:-1], np.exp(0.4) / 0.25, 0, 0.25 / np.exp(0.2)).sum()
    assert log_priors(parameters, x)["y_coef"] == pytest.approx(expected)


def registered():
    with pm.Model():
        return pm.Normal("mine")


@pytest.mark.extended
@pytest.mark.parametrize(
    ("key", "make", "message"),
    [
        ("y_coef", lambda: pm.Normal.dist(shape=3), r"shape \(3,\).*7 parameters"),
        ("y_coef[a]", lambda: pm.Normal.dist(shape=2), r"shape \(2,\).*1 parameter"),
        ("y_coef", lambda: pm.Poisson.dist(3), "is discrete"),
        ("y_coef", lambda: pm.Normal.dist(pm.Poisson.dist(3)), "y_coef_mu.*is discrete"),
        ("y_coef", lambda: pm.Censored.dist(pm.Normal.dist(), 0, 1), "is censored"),
        ("y_coef", registered, '"mine", which is a variable of a pm.Model'),
        ("y_coef", lambda: pm.Normal.dist(registered()), '"mine", which is a variable'),
        ("y_coef", lambda: pt.constant(1.0), "not one distribution"),
        ("y_coef", lambda: pm.Normal.dist() * pm.Normal.dist(), "not one distribution"),
        ("y_coef", lambda: pt.sin(pm.Normal.dist()), "no density that PyMC can derive"),
        ("y_coef", lambda: pm.Normal.dist(0, -1), "a scale must be positive"),
        ("y_coef", lambda: pm.Normal, "Write it like"),
        ("y_coef", stats.norm, "Write it like"),
        ("y_sd", lambda: pm.Uniform.dist(-2, -1), "all its mass below -1.*above 0"),
    ],
)
def test_a_wrong_distribution_is_refused(key, make, message):
    outcome = hcm.Continuous("y", " + ".join(COLUMNS))
    with pytest.raises(hcm.HCMError, match=message):
        hcm.GHDM(DATA, outcomes=[outcome], latents={}, priors={key: make()})


@pytest.mark.extended
def test_a_saved_fit_opens_without_its_distributions_and_takes_them_again(tmp_path):
    model = regression.model({"y_coef": pm.StudentT.dist(4, sigma=pm.HalfNormal.dist(1))})
    fit = model.fit("map")
    fit.save(path := tmp_path / "fit.nc")
    bare = hcm.load(path)
    assert bare.summary().equals(fit.summary())
    assert bare.model.parameters.equals(model.parameters)
    for needs_priors in (
        lambda: bare.model.fit("map"),
        bare.model.prior_predictive,
        bare.model.build,
    ):
        with pytest.raises(hcm.HCMError, match=r"hcm.load\(path, priors="):
            needs_priors()
    again = hcm.load(path, priors={"y_coef": pm.StudentT.dist(4, sigma=pm.HalfNormal.dist(1))})
    assert_allclose(again.model.fit("map").params, fit.params, atol=1e-6)
    with pytest.raises(hcm.HCMError, match="differs from"):
        hcm.load(path, priors={"y_coef": pm.StudentT.dist(4, sigma=pm.HalfNormal.dist(2))})


@pytest.mark.slow
def test_nuts_gives_the_posterior_of_quadrature():
    prior = pm.Normal.dist(0, pm.Weibull.dist(2, 1))
    fit = regression.model({"y_coef": prior}).fit("nuts", draws=1500, random_seed=0)
    mean, sd, coefficients = regression.posterior_of_sigma(stats.weibull_min(2).logpdf)
    drawn = fit.idata.posterior["y_coef_sigma"].to_numpy()
    assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.12 * sd)
    assert_allclose(fit.params[LABELS], coefficients, atol=0.015)
