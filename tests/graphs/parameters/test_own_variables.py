"""The analyst's priors and PyMC variables in the pm.Model, against the density that fit uses."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

import hcm_pymc as hcm
from hcm_pymc.core.parameters.log_priors import log_priors
from hcm_pymc.graphs.evaluation.interpreter import uncompiled
from hcm_pymc.graphs.fused import add_parameters
from hcm_pymc.graphs.parameters.distributions import ParameterVariables
from hcm_pymc.graphs.parameters.scalars import Recorder
from hcm_pymc.graphs.priors.joint_density import program_of
from hcm_pymc.inference.starts.rough import rough_start
from tests.oracles import regression
from tests.oracles.iclv import slope

HALF = hcm.Prior("HalfNormal")


def regional(data):
    sd = pm.HalfNormal("sd", 1)
    z = pm.Normal("z", [0, 1, 2], sd, dims="region")
    w = pm.Dirichlet("w", [2, 3, 4], dims="region")
    pm.Potential("near", -((z - w) ** 2))
    return (z * w)[data["region"]]


def ordinal(priors):
    data = regression.DATA.assign(y=np.digitize(regression.DATA.y, [-1, 0, 1]))
    return hcm.GHDM(data, outcomes=[hcm.Ordinal("y", "a + b")], latents={}, priors=priors)


def with_term(**options):
    return regression.model(formula=" + regional", terms={"regional": regional}, **options)


MODELS = {
    "nested": lambda: regression.model(
        {
            "y_coef": hcm.Prior("StudentT", nu=4, mu=hcm.Prior("Normal"), sigma=HALF),
            "y_coef[a]": hcm.Prior("Uniform", lower=-1, upper=HALF),
        }
    ),
    "nested and bounded": lambda: ordinal({"y_cut": hcm.Prior("Normal", sigma=HALF)}),
    "one label": lambda: regression.model(
        {"y_coef[a]": pm.Gamma.dist(2, 1), "y_coef[b]": -pm.LogNormal.dist(0, pm.HalfNormal.dist())}
    ),
    "a variable": lambda: regression.model({"y_coef": pm.Laplace.dist(0, pm.HalfNormal.dist())}),
    "multivariate": lambda: ordinal({"y_coef": pm.MvNormal.dist([0, 1], [[1, 0.5], [0.5, 1]])}),
    "partly fixed": lambda: regression.model({"y_coef": pm.MvNormal.dist(0, np.eye(7) + 0.5)}),
    "bounded": lambda: ordinal({"y_cut": pm.Logistic.dist(0, 2)}),
    "zero sum": lambda: ordinal({"y_coef": pm.ZeroSumNormal.dist(1, shape=2)}),
    "a term": with_term,
    "a term with restrictions": lambda: with_term(
        priors={"sd": pm.Gamma.dist(3, 2)},
        fixed={"z[north]": 0.2, "w[east]": 0.3},
        tied=[["z[west]", "y_coef[a]"]],
    ),
}


def open_form(core, start):
    recorder = Recorder()
    values = ParameterVariables(core.parameters, recorder, start, {}).values
    return recorder.tensor([values[x] for x in core.parameters.labels])


@pytest.mark.extended
@pytest.mark.parametrize("add", [add_parameters, open_form])
@pytest.mark.parametrize("name", MODELS)
def test_the_prior_in_pymc_is_that_of_the_fit(name, add):
    """At any unconstrained point, the two differ by the log Jacobian and one constant."""
    core = MODELS[name]().core
    with uncompiled(), pm.Model() as model:
        vector = add(core, rough_start(core, use_priors=True))
        outputs = [*model.replace_rvs_by_values([vector]), model.logp()]
        program = program_of(model.value_vars, outputs)
        with pytensor.config.change_flags(mode=Mode("py", "fast_run")):  # which finds shapes
            start = model.initial_point()
    shapes = [start[x.name].shape for x in model.value_vars]
    ends = np.cumsum([np.prod(x, dtype=int) for x in shapes])
    free = [core.parameters.position[x] for x in core.parameters.free]

    def at(u):
        return program(*(x.reshape(s) for x, s in zip(np.split(u, ends[:-1]), shapes, strict=True)))

    origin = np.concatenate([start[x.name] for x in model.value_vars], axis=None)
    differences = []
    for point in origin + np.random.default_rng(0).normal(0, 0.5, (3, ends[-1])):
        values, density = at(point)
        jacobian = np.linalg.slogdet(slope(lambda u: at(u)[0][free], point))[1]
        differences.append(density - jacobian - sum(log_priors(core.parameters, values).values()))
    assert np.isfinite(differences).all()
    assert_allclose(differences, differences[0], atol=1e-5)
