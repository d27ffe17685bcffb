"""priors=, fixed= and tied=, and the constraints that they must respect."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hcm_pymc as hcm
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.autodiff import Program
from hcm_pymc.core.parameters.correlations import Correlations
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.spec.model import Options
from hcm_pymc.spec.prior import FAMILIES
from tests.oracles.iclv import TRUTH, choice, ml, model, slope, table

DATA = table()
ARGUMENTS = {"mu": 0.3, "sigma": 1.4, "nu": 4, "alpha": 2.5, "beta": 1.5, "b": 0.7, "s": 0.6}
ARGUMENTS |= {"lam": 1.3, "lower": 0.1, "upper": 2.0}
CONSTRAINED = {
    "fixed": {"q1_cut[2]": 0.1, "y1_sd": 1.2},
    "tied": [["q1_cut[3]", "q2_cut[3]"], ["owns_coef[b]", "y2_coef[b]"]],
    "priors": {
        "mode_coef[cost]": hcm.Prior("TruncatedNormal", upper=0),
        "latent_corr[a, b]": hcm.Prior("Uniform", lower=-0.5, upper=2),
    },
}


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "Flat"])
def test_each_prior_is_pymcs_distribution_of_that_name(family):
    arguments = {name: ARGUMENTS[name] for name in FAMILIES[family]}
    prior, points = hcm.Prior(family, **arguments), np.array([0.2, 0.55, 0.9])
    program = Program(
        3, lambda steps: [priors.log_density(family, prior.arguments, x) for x in steps]
    )
    peer = pm.logp(getattr(pm, family).dist(**arguments), points).eval(mode="FAST_COMPILE")
    assert_allclose(program(points), peer, rtol=1e-6)
    assert_allclose(program.with_jacobian(points)[1], slope(program, points), atol=1e-7)

    ends = [priors.quantile(family, prior.arguments, p) for p in (0.1, 0.7)]
    mass = integrate.quad(lambda x: np.exp(priors.log_density(family, prior.arguments, x)), *ends)
    assert mass[0] == pytest.approx(0.6, abs=1e-6)


@given(seed=st.integers(0, 2**32 - 1))
def test_any_coordinates_give_a_correlation_matrix_with_the_lkj_density(seed):
    coordinates = ParameterTransform(ParameterSet([Correlations("r", "abcd")], Options()))
    ratios = []
    for point in np.random.default_rng(seed).normal(0, 2, (2, 6)):
        placed, corr = coordinates.constrain(point), np.eye(4)
        corr[np.triu_indices(4, 1)] = list(placed.values.values())
        eigenvalues = np.linalg.eigvalsh(corr, UPLO="U")
        assert eigenvalues.min() > 0
        ratios.append(placed.log_prior - np.log(eigenvalues).sum())
    assert ratios[0] == pytest.approx(ratios[1])


@pytest.fixture(scope="module")
def constrained():
    return Posterior(model(DATA, **CONSTRAINED).core, jacobian=True)


@given(seed=st.integers(0, 2**32 - 1))
def test_any_coordinates_respect_the_constraints_and_map_back(constrained, seed):
    point = np.random.default_rng(seed).standard_normal(constrained.size)
    placed, parameters = constrained.transform.constrain(point), constrained.core.parameters
    p = placed.values
    assert p["q1_cut[1]"] < p["q1_cut[2]"] == 0.1 < p["q1_cut[3]"] == p["q2_cut[3]"]
    assert p["q2_cut[1]"] < p["q2_cut[2]"] < p["q2_cut[3]"]
    assert p["mode_coef[cost]"] < 0 and -0.5 < p["latent_corr[a, b]"] < 1
    assert_allclose(constrained.locate(p), point, atol=1e-8)
    free = [parameters.position[label] for label in parameters.free]
    jacobian = slope(constrained.parameters, point)[free]
    assert placed.log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_map_is_the_conjugate_posterior_mode():
    prior = hcm.Prior("Normal", mu=5, sigma=0.1)
    built = hcm.ChoiceModel(
        DATA, hcm.Continuous("y1"), fixed={"y1_sd": 2}, priors={"y1_coef": prior}
    )
    precision = len(DATA) / 4 + 100
    expected = [(DATA.y1.sum() / 4 + 500) / precision, precision**-0.5]
    summary = built.fit("map", progressbar=False).summary()
    assert_allclose(summary[["estimate", "sd"]], [expected, [2, 0]], rtol=1e-6)
    assert ml(built).params.iloc[0] == pytest.approx(DATA.y1.mean())
    assert built.loglik({"y1_coef[Intercept]": 3}) == pytest.approx(
        stats.norm.logpdf(DATA.y1, 3, 2).sum()
    )


@pytest.mark.parametrize("form", [lambda x: [x], list, lambda x: {x[0]: x[1:]}])
def test_tying_specific_coefficients_makes_a_generic_one(form):
    specific = dict.fromkeys(["bus", "car", "walk"], "cost")
    labels = [f"mode_coef[cost@{mode}]" for mode in specific]
    tied = ml(hcm.ChoiceModel(DATA, choice(None, specific=specific), tied=form(labels)))
    generic = ml(hcm.ChoiceModel(DATA, choice()))
    assert_allclose(tied.summary().loc[labels], generic.summary().iloc[[2, 2, 2]], rtol=1e-4)
    assert tied.model.parameters["status"].iloc[-1] == "tied to mode_coef[cost@bus]"


def test_fixing_a_coefficient_at_zero_is_leaving_it_out():
    fixed = ml(hcm.ChoiceModel(DATA, hcm.Ordinal("q2", "age + male"), fixed={"q2_coef[male]": 0}))
    without = ml(hcm.ChoiceModel(DATA, hcm.Ordinal("q2", "age")))
    assert_allclose(fixed.params.drop("q2_coef[male]"), without.params, atol=1e-5)


def test_a_fixed_correlation_among_three_latents_is_kept():
    rng, corr = np.random.default_rng(0), [[1, 0.65, -0.65], [0.65, 1, 0], [-0.65, 0, 1]]
    latents = rng.multivariate_normal(np.zeros(3), corr, 3000)
    answers = np.repeat(latents, 3, axis=1) + rng.normal(0, 0.7, (3000, 9))
    data = pd.DataFrame(answers, columns=[f"{z}{k}" for z in "abc" for k in "123"])
    indicators = [hcm.Continuous([f"{z}{k}" for k in "123"], z) for z in "abc"]
    fixed = {"latent_corr[b, c]": 0.0}
    fit = ml(hcm.ICLV(data, latents=dict.fromkeys("abc"), indicators=indicators, fixed=fixed))
    assert_allclose(fit.params.filter(like="latent_corr"), [0.65, -0.65, 0], rtol=0.05)

    few = hcm.ICLV(data[:40], latents=dict.fromkeys("abc"), indicators=indicators, fixed=fixed)
    drawn = few.fit("map", progressbar=False, random_seed=0).idata["posterior"]["latent_corr"]
    assert 0.99 < (drawn**2).sum("latent_corr_dim").max() < 1


@pytest.mark.parametrize(
    ("common", "message"),
    [
        ({"fixed": {"mode_coef[cots]": 1}}, r'fixed names.*Did you mean "mode_coef\[cost\]"'),
        ({"priors": {"y1_sigma": hcm.Prior("HalfNormal")}}, 'priors names.*"y1_sd"'),
        ({"tied": [["q1_coef[a]", "q3_coef[a]"]]}, "tied names"),
        ({"tied": [["q1_coef[a]"]]}, "two labels"),
        ({"priors": {"y1_sd": 1.0}}, "hcm.Prior"),
        ({"fixed": ["y1_sd"]}, "takes a dict"),
        ({"fixed": {"y1_sd": "one"}}, "one finite number"),
        ({"fixed": {"y1_sd": -1}}, "must be above 0"),
        ({"fixed": {"latent_corr[a, b]": 1}}, "above -1 and below 1"),
        ({"fixed": {"q1_cut[2]": 1, "q1_cut[3]": 0}}, r"q1_cut\[3\].*above 1"),
        ({"fixed": {"y1_sd": 1}, "priors": {"y1_sd": hcm.Prior("HalfNormal")}}, "Keep one"),
        ({"fixed": {"y1_sd": 1, "y2_sd": 2}, "tied": ["y1_sd", "y2_sd"]}, "are tied, but fixed"),
    ],
)
def test_a_wrong_constraint_is_named(common, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        model(DATA, **common)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (TRUTH | {"y3_sd": 1}, "no parameter of the model"),
        (dict(list(TRUTH.items())[1:]), r'no value for "a_coef\[age\]"'),
        (TRUTH | {"y1_sd": 1.0}, "fixed at 1.2"),
        (TRUTH | {"y2_sd": np.nan}, "finite"),
        (TRUTH | {"q2_cut[1]": 5}, "cut point"),
        (list(TRUTH.values()), "dict or Series"),
    ],
)
def test_wrong_values_of_the_parameters_are_named(params, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        model(DATA, fixed={"y1_sd": 1.2}).loglik(params)
