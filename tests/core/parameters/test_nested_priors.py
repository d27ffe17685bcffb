"""Priors whose arguments are priors."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import hcm_pymc as hcm
from hcm_pymc import Prior
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.autodiff import Program
from hcm_pymc.core.parameters.log_priors import log_priors
from hcm_pymc.core.parameters.special import log_gamma, log_normal_mass
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import reflections
from hcm_pymc.spec.prior import FAMILIES
from tests import example_models
from tests.oracles import regression
from tests.oracles.iclv import slope

HALF = Prior("HalfNormal", sigma=1)
POOLED = Prior("Normal", mu=0, sigma=HALF)
ARGUMENTS = {"mu": 0.3, "sigma": 1.4, "nu": 4, "alpha": 2.5, "beta": 1.5, "b": 0.7, "s": 0.6}
ARGUMENTS |= {"lam": 1.3, "lower": 0.1, "upper": 2.0}


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "Flat"])
def test_a_density_is_the_same_when_its_arguments_are_recorded(family):
    names = list(FAMILIES[family])

    def density(x):
        return [priors.log_density(family, dict(zip(names, x[1:], strict=True)), x[0])]

    point = np.array([0.55, *(ARGUMENTS[name] for name in names)])
    value, jacobian = Program(len(point), density).with_jacobian(point)
    assert_allclose(value, density(point), atol=1e-11)
    assert_allclose(jacobian, slope(lambda x: np.array(density(x)), point), atol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(x=st.floats(1e-6, 1e5), lower=st.floats(-30, 30), width=st.floats(0.01, 30))
def test_recorded_special_functions_are_scipys(x, lower, width):
    program = Program(
        3, lambda v: [log_gamma(v[0]), log_normal_mass(v[1], None), log_normal_mass(v[1], v[2])]
    )
    values, jacobian = program.with_jacobian(np.array([x, lower, lower + width]))
    mass = stats.norm.logpdf(lower) - stats.truncnorm.logpdf(lower, lower, lower + width)
    assert_allclose(values, [special.gammaln(x), stats.norm.logsf(lower), mass], 1e-9, 1e-9)
    hazard = np.exp(stats.norm.logpdf(lower) - stats.norm.logsf(lower))
    assert_allclose([jacobian[0, 0], -jacobian[1, 1]], [special.digamma(x), hazard], 1e-7, 1e-8)


def test_the_labels_of_a_variable_share_its_hyperparameters():
    prior = Prior("StudentT", nu=4, mu=Prior("Normal"), sigma=Prior("Exponential", lam=HALF))
    model = regression.model({"y_coef": prior, "y_coef[f]": POOLED})
    table, parameters = model.parameters, model.core.parameters
    assert list(table.index[table.role == "hyperparameter"]) == [
        "y_coef_mu",
        "y_coef_sigma_lam",
        "y_coef_sigma",
        "y_coef[f]_sigma",
    ]
    assert table.prior["y_coef[a]"] == "StudentT(nu=4, mu=y_coef_mu, sigma=y_coef_sigma)"
    assert parameters.effects == ["y_coef_sigma", *regression.LABELS]

    x = np.random.default_rng(0).uniform(0.2, 1, len(parameters.labels))
    p = dict(zip(parameters.labels, x, strict=True))
    shared = stats.t(4, p["y_coef_mu"], p["y_coef_sigma"])
    expected = {
        "y_coef_mu": stats.norm.logpdf(p["y_coef_mu"]),
        "y_coef_sigma_lam": stats.halfnorm.logpdf(p["y_coef_sigma_lam"]),
        "y_coef_sigma": stats.expon.logpdf(p["y_coef_sigma"], 0, 1 / p["y_coef_sigma_lam"]),
        "y_coef[f]_sigma": stats.halfnorm.logpdf(p["y_coef[f]_sigma"]),
        "y_coef": shared.logpdf([p[k] for k in regression.LABELS[:-1]]).sum()
        + stats.norm.logpdf(p["y_coef[f]"], 0, p["y_coef[f]_sigma"]),
    }
    assert log_priors(parameters, x) == pytest.approx(expected)


NESTED = {
    "mode_coef": Prior("Laplace", mu=Prior("Normal"), b=HALF),
    "q1_cut": Prior("LogNormal", mu=0, sigma=HALF),
    "q2_cut": POOLED,
    "q3_coef": Prior("HalfStudentT", nu=Prior("Gamma", alpha=2, beta=0.1), sigma=HALF),
    "green_coef": Prior("Uniform", lower=Prior("Normal", mu=-2), upper=Prior("Normal", mu=2)),
    "q1_coef": Prior("TruncatedNormal", mu=Prior("Normal"), sigma=HALF, lower=0),
}


def test_the_transform_has_its_inverse_its_jacobian_and_its_gradient():
    core = example_models.model("ICLV", example_models.table(30, 2), priors=NESTED).core
    posterior, transform = Posterior(core, jacobian=True), ParameterTransform(core.parameters)
    point = np.random.default_rng(0).normal(0, 0.4, posterior.size)
    assert_allclose(posterior.locate(posterior.parameters(point)), point, atol=1e-9)
    free = [core.parameters.position[x] for x in transform.free]
    jacobian = slope(lambda u: posterior.parameters(u)[free], point)
    assert transform.constrain(point).log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1])

    def prior(u):
        return posterior.given(lambda x: (0.0, 0 * x), u)

    assert_allclose(prior(point)[1], slope(lambda u: prior(u)[0], point), atol=1e-6)


def test_prior_draws_follow_the_hyperparameter():
    transform = ParameterTransform(regression.model({"y_coef": POOLED}).core.parameters)
    rng = np.random.default_rng(0)
    drawn = [transform.draw(rng).values for _ in range(100)]
    ratios = [x[label] / x["y_coef_sigma"] for x in drawn for label in regression.LABELS]
    assert stats.kstest(ratios, "norm").pvalue > 0.01
    assert stats.kstest([x["y_coef_sigma"] for x in drawn], "halfnorm").pvalue > 0.01


def test_a_fixed_hyperparameter_gives_the_plain_prior():
    nested = regression.model({"y_coef": POOLED}, fixed={"y_coef_sigma": 0.3}).fit("map")
    plain = regression.model({"y_coef": Prior("Normal", sigma=0.3)}).fit("map")
    assert_allclose(nested.params[regression.LABELS], plain.params[regression.LABELS], atol=1e-4)


@pytest.mark.parametrize("method", ["ml", "map"])
def test_a_mode_maximises_the_likelihood_with_the_coefficients_integrated_out(method):
    prior = Prior("Normal", mu=Prior("Normal", sigma=0.2), sigma=Prior("HalfNormal", sigma=0.3))
    fit = regression.model({"y_coef": prior}).fit(method)

    def loss(x):
        penalty = (x[0] / 0.3) ** 2 / 2 + (x[1] / 0.2) ** 2 / 2
        return (method == "map") * penalty - regression.log_evidence(*x)

    best = optimize.minimize(loss, [0.5, 0.0]).x
    assert_allclose(fit.params[["y_coef_sigma", "y_coef_mu"]], best, atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [12, 60, 1500])
def test_nuts_gives_the_posterior_of_quadrature(rows):
    data = regression.table(rows)
    fit = regression.model({"y_coef": POOLED}, data=data).fit("nuts", draws=1500, random_seed=0)
    mean, sd, coefficients = regression.posterior_of_sigma(stats.halfnorm.logpdf, data)
    drawn = fit.idata.posterior["y_coef_sigma"].to_numpy()
    assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.12 * sd)
    assert_allclose(fit.params[regression.LABELS], coefficients, atol=0.12 / np.sqrt(rows))


@pytest.mark.parametrize(
    ("key", "location", "is_symmetry"),
    [
        ("green_coef", 0, True),
        ("green_coef", Prior("Normal"), True),  # the location changes sign too
        ("green_coef", Prior("Normal", mu=1), False),
        ("mode_coef", Prior("Normal"), False),  # its other labels keep their signs
        ("mode_coef", 0, True),
    ],
)
def test_a_reflection_is_a_symmetry_if_it_keeps_the_prior(key, location, is_symmetry):
    prior = Prior("Normal", mu=location, sigma=HALF)
    core = example_models.model("ICLV", example_models.table(30, 2), priors={key: prior}).core
    ((signs, _, found),) = reflections(core, use_priors=True)
    posterior = Posterior(core)
    x = posterior.parameters(np.random.default_rng(0).normal(0, 0.5, posterior.size))
    densities = sum(log_priors(core.parameters, np.array([x, signs * x])).values())
    assert found == is_symmetry == np.isclose(*densities)


def test_classes_swap_only_if_they_share_their_hyperparameters():
    def can_swap(priors):
        core = example_models.model("LatentClass", example_models.table(30, 2), priors=priors).core
        return bool(core.relabelling.groups)

    assert can_swap({"mode_coef[cost]": POOLED})
    assert not can_swap({"mode_coef[cost | class1]": POOLED, "mode_coef[cost | class2]": POOLED})


def test_a_tie_passes_a_nested_prior_to_an_earlier_block():
    tied = [["green_coef[age]", "mode_coef[cost]"]]
    model = example_models.model("ICLV", priors={"mode_coef[cost]": POOLED}, tied=tied)
    assert model.core.parameters.labels[0] == "mode_coef[cost]_sigma"
    assert model.core.parameters.effects == ["green_coef[age]"]


@pytest.mark.parametrize(
    ("priors", "fixed", "message"),
    [
        ({"y_coef": POOLED}, {"y_coef_sigma": -1}, "y_coef_sigma.*must be above 0"),
        ({"y_coef": POOLED, "y_coef_sgima": HALF}, {}, "no parameter.*y_coef_sigma"),
        ({"y_coef": POOLED}, dict.fromkeys(regression.LABELS, 1), "nothing informs"),
        (
            {"y_coef": Prior("Normal", sigma=Prior("Uniform", lower=-2, upper=-1))},
            {},
            "y_coef_sigma.*must be positive",
        ),
    ],
)
def test_a_wrong_nested_prior_is_refused(priors, fixed, message):
    with pytest.raises(hcm.HCMError, match=message):
        regression.model(priors, fixed=fixed)


def test_a_prior_that_misses_the_range_of_its_parameter_is_refused():
    with pytest.raises(hcm.HCMError, match="all its mass below -1, but this taste sd"):
        negative = Prior("Uniform", lower=-2, upper=-1)
        example_models.model("ChoiceModel", priors={"mode_random_sd[time]": negative})


@pytest.mark.extended
def test_a_nested_prior_is_fitted_and_saved_whole_without_pymc(tmp_path):
    script = f"""
import sys, hcm_pymc as hcm
from tests.oracles import regression
prior = hcm.Prior("Normal", sigma=hcm.Prior("HalfNormal"))
fit = regression.model({{"y_coef": prior}}).fit("map")
assert not {{"pymc", "pytensor"}} & set(sys.modules)
fit.save({str(tmp_path / "fit.nc")!r})
again = hcm.load({str(tmp_path / "fit.nc")!r}).model.fit("map")
assert abs(again.params - fit.params).max() < 1e-6
"""
    subprocess.run([sys.executable, "-c", script], check=True)
