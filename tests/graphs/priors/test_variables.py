"""The variables of a pm.Model as parameters, against PyMC's own density and sampler."""

import pickle

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.transforms import ordered
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc.core.parameters.joint import variable_blocks
from hcm_pymc.core.parameters.log_priors import log_priors
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.graphs.evaluation.interpreter import uncompiled
from hcm_pymc.graphs.priors.joint_density import program_of
from hcm_pymc.graphs.priors.variables import ModelVariables
from hcm_pymc.spec.model import Options
from tests.oracles import regression
from tests.oracles.iclv import slope

REGIONS = ["east", "north", "west"]
VARIABLES = {
    "zero sum": lambda: pm.ZeroSumNormal("x", pm.HalfNormal("sd"), dims="region"),
    "zero sums": lambda: pm.ZeroSumNormal("x", shape=(2, 3), n_zerosum_axes=2),
    "simplex": lambda: pm.Dirichlet("x", [[2, 3, 4], [1, 5, 2]]),
    "ordered": lambda: pm.Gamma("x", 2, 1, shape=3, transform=ordered, initval=[1, 2, 3]),
    "covariance": lambda: pm.LKJCholeskyCov(
        "x", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3)
    ),
    "correlation": lambda: pm.LKJCorr("x", n=3, eta=2),
    "moving limits": lambda: pm.Uniform(
        "x", pm.Normal("low", -3, 0.1), 2 * pm.HalfNormal("up") + 1
    ),
    "truncated": lambda: pm.Truncated("x", pm.Gamma.dist(2, pm.HalfNormal("rate")), upper=3),
    "random walk": lambda: pm.GaussianRandomWalk(
        "x", sigma=pm.HalfNormal("sd"), init_dist=pm.Normal.dist(), shape=4
    ),
    "potential": lambda: pm.Potential("p", -((pm.Flat("x", shape=2) - pm.Normal("mean")) ** 2)),
}


def parameters_of(make, **options):
    with uncompiled(), pm.Model(coords={"region": REGIONS}) as model:
        make()
    variables = ModelVariables(model, "terms")
    return model, ParameterSet(variable_blocks(variables.records, variables), Options(**options))


@pytest.mark.extended
@pytest.mark.parametrize("name", VARIABLES)
def test_the_density_is_pymcs_up_to_a_constant(name):
    """PyMC's density of its unconstrained values is ours, times the Jacobian between the two."""
    model, parameters = parameters_of(VARIABLES[name])
    transform, value_vars = ParameterTransform(parameters), model.value_vars
    with uncompiled():
        values = [x.ravel() for x in model.replace_rvs_by_values(model.free_RVs)]
        program, start = program_of(value_vars, [model.logp(), *values]), model.initial_point()
    parts = [start[x.name] for x in value_vars]
    ends = np.cumsum([x.size for x in parts])
    assert ends[-1] == len(parameters.free)

    def in_pymc(u):
        pieces = zip(np.split(u, ends[:-1]), parts, strict=True)
        density, *found = program(*(x.reshape(like.shape) for x, like in pieces))
        return density, np.concatenate(found)

    def ours(u):
        values = dict(zip(parameters.labels, in_pymc(u)[1], strict=True))
        return np.array(transform.unconstrain(values))

    differences, origin = [], np.concatenate(parts, axis=None)
    for u in origin + np.random.default_rng(0).normal(0, 0.3, (3, len(origin))):
        (density, x), found = in_pymc(u), transform.constrain(ours(u))
        assert_allclose([found.values[label] for label in parameters.labels], x, atol=1e-9)
        jacobian = found.log_jacobian + np.linalg.slogdet(slope(ours, u))[1]
        differences.append(sum(log_priors(parameters, x).values()) + jacobian - density)
    assert_allclose(differences, differences[0], atol=1e-6)
    assert np.isfinite(differences[0]) and transform.inside({}, {}).log_prior > -np.inf


@pytest.mark.extended
def test_a_covariance_is_no_random_effect():
    _, parameters = parameters_of(VARIABLES["covariance"])
    assert len(parameters.free) == 6 and not parameters.effects


def hierarchy():
    pm.Gamma("length", 2, 1)
    pm.Normal("z", pm.Normal("mean", 1, 0.1), pm.HalfNormal("sd"), dims="region")


def test_labels_effects_and_what_ml_keeps():
    _, parameters = parameters_of(hierarchy, fixed={"z[north]": 0.0})
    assert parameters.labels == ["length", "mean", "sd", "z[east]", "z[north]", "z[west]"]
    assert parameters.effects == ["z[east]", "z[west]"]
    assert parameters.blocks[-1].axes == {"region": REGIONS}
    x = np.array([1.5, 0.9, 0.7, 0.3, 0.0, 1.2])
    effects = stats.norm.logpdf([0.3, 1.2], 0.9, 0.7).sum()
    others = (
        stats.gamma.logpdf(1.5, 2) + stats.norm.logpdf(0.9, 1, 0.1) + stats.halfnorm.logpdf(0.7)
    )
    for use_priors, expected in ((False, effects), (True, effects + others)):
        (terms,) = pickle.loads(pickle.dumps(parameters)).joint_terms(use_priors)
        assert terms.with_gradient(x)[0] == pytest.approx(expected)


@pytest.mark.extended
def test_prior_draws_follow_fixed_values_ties_and_other_priors():
    options = {"fixed": {"mean": 5}, "priors": {"sd": hcm.Prior("Uniform", lower=2, upper=3)}}
    _, parameters = parameters_of(hierarchy, tied=[["z[east]", "z[west]"]], **options)
    rng, transform = np.random.default_rng(0), ParameterTransform(parameters)
    drawn = [transform.draw(rng).values for _ in range(200)]
    assert all(2 < x["sd"] < 3 and x["z[east]"] == x["z[west]"] for x in drawn)
    assert stats.kstest([(x["z[north]"] - 5) / x["sd"] for x in drawn], "norm").pvalue > 0.01
    assert stats.kstest([x["length"] for x in drawn], stats.gamma(2).cdf).pvalue > 0.01


@pytest.mark.extended
@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: pm.Bernoulli("x", 0.5), {}, '"x" of terms is discrete'),
        (lambda: pm.Normal("x", pm.Normal("m"), observed=1.0), {}, 'observed variable "x"'),
        (lambda: pm.Normal("x", pm.Normal.dist()), {}, "no variable of the model"),
        (lambda: pm.Uniform("x", 0, pm.HalfNormal("s") ** 2), {}, "not linear"),
        (VARIABLES["zero sum"], {"priors": {"x[east]": hcm.Prior("Normal")}}, "joint distribution"),
        (VARIABLES["zero sum"], {"fixed": {"x[west]": 0}}, "cannot be fixed or tied"),
    ],
)
def test_a_wrong_variable_is_refused(make, options, message):
    with pytest.raises(hcm.HCMError, match=message):
        parameters_of(make, **options)


def zero_sum_term(data):
    return pm.ZeroSumNormal("z", pm.Gamma("sd", 2, 3), dims="region")[data["region"]]


def with_zero_sum():
    return regression.model(formula=" + area", terms={"area": zero_sum_term})


@pytest.mark.extended
def test_the_gradient_of_the_posterior_matches_differences():
    posterior = Posterior(with_zero_sum().core, jacobian=True)
    point = np.random.default_rng(0).normal(0, 0.4, posterior.size)
    assert_allclose(posterior(point)[1], slope(lambda u: posterior(u)[0], point), 1e-5, 1e-5)


@pytest.mark.slow
def test_nuts_agrees_with_the_model_written_in_pymc():
    data = regression.DATA.assign(y=lambda d: d.y + 0.8 * (d.region == "east"))
    priors = {"y_coef": hcm.Prior("Normal")}
    model = regression.model(priors, " + area", data=data, terms={"area": zero_sum_term})
    found = model.fit("nuts", draws=1500, random_seed=0).idata.posterior
    with pm.Model(coords={"region": REGIONS}):
        area = zero_sum_term({"region": np.searchsorted(REGIONS, data.region.to_numpy(str))})
        mean = data[regression.COLUMNS].to_numpy() @ pm.Normal("b", shape=6) + area
        pm.Normal("y", mean, observed=data.y)
        options = {"chains": 2, "cores": 1, "target_accept": 0.95, "progressbar": False}
        expected = pm.sample(2000, random_seed=0, **options).posterior
    assert found["z"].dims == expected["z"].dims
    for name in ("sd", "z"):
        sd = expected[name].std(("chain", "draw")).max().item()
        for moment in ("mean", "std"):
            moments = (getattr(x[name], moment)(("chain", "draw")) for x in (found, expected))
            assert_allclose(*moments, atol=0.15 * sd)
