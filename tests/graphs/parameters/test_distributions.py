"""The open forms have the prior of the fit, in PyMC's own distributions, and its start."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point

import hcm_pymc as hcm
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.graphs.parameters.distributions import ParameterVariables
from hcm_pymc.graphs.parameters.scalars import Recorder
from hcm_pymc.graphs.parameters.starts import started
from tests.graphs.surveys import PYTHON, quietly, somewhere
from tests.graphs.test_integrated import ALIKE, iclv, probit, skewed
from tests.private_apis import relying_on

MODELS = {
    **{
        x: ALIKE[x] for x in ["skew-normal ICLV", "probit classes", "spatial with independent skew"]
    },
    "correlated effects": ALIKE["groups, a spline and terms"],
    "bounds, a power and a marker": lambda: iclv(
        choice=probit("green + boxcox(w, power)"),
        parameters={"power": 0.5},
        markers={"green": "q1"},
        bounds={"power": (0, 2), "q2_cut[2]": (None, 3), "mode_coef": (-4, None)},
    ),
    "fixed and tied": lambda: skewed(
        fixed={"q1_cut[2]": 1.0, "latent_corr[green, thrift]": 0.2, "mode_coef[time]": -1},
        tied=[["q2_coef[green]", "q3_coef[green]"], ["q2_cut[1]", "q3_cut[1]"]],
    ),
    "the analyst's priors": lambda: iclv(
        priors={
            "q1_cut": hcm.Prior("Normal", sigma=2),
            "q2_coef": hcm.Prior("HalfNormal"),
            "mode_coef[cost]": hcm.Prior("Uniform", lower=-3, upper=1),
            "mode_coef[time]": hcm.Prior("TruncatedNormal", upper=0.5),
            "green_coef": hcm.Prior("StudentT", nu=4),
        }
    ),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", MODELS)
def test_the_prior_is_that_of_the_fit_up_to_a_constant(name):
    """Both densities are changed to the parameters' own scale, by Jacobians from differences."""
    model, recorder = quietly(MODELS[name]), Recorder()
    parameters, start, posterior = (
        model.core.parameters,
        somewhere(model),
        Posterior(model.core, True, True),
    )
    with pm.Model() as graph:
        values = ParameterVariables(parameters, recorder, start, {}).values
    (vector,) = graph.replace_rvs_by_values(
        [recorder.tensor([values[x] for x in parameters.labels])]
    )
    of_values = pytensor.function(graph.value_vars, vector, mode=PYTHON)
    of_density = pytensor.function(graph.value_vars, graph.logp(), mode=PYTHON)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        first = graph.initial_point()
    first = [first[x.name] for x in graph.value_vars]
    np.testing.assert_allclose(of_values(*first), start)

    def shaped(x):
        parts = np.split(x, np.cumsum([y.size for y in first])[:-1])
        return [part.reshape(y.shape) for part, y in zip(parts, first, strict=True)]

    gaps, free = [], [parameters.position[x] for x in parameters.free]
    for move in np.random.default_rng(0).normal(0, 0.3, (2, len(free))):
        x = np.concatenate(first, axis=None) + move
        here = of_values(*shaped(x))
        jacobian = (
            np.array([of_values(*shaped(x + h)) - here for h in 1e-6 * np.eye(len(x))]) / 1e-6
        )
        point = posterior.locate(here)
        of_fit = posterior.given(lambda y: (0.0, 0 * y), point)[0]
        of_fit -= np.linalg.slogdet(posterior.jacobian(point)[free])[1]
        gaps.append(of_density(*shaped(x)) - np.linalg.slogdet(jacobian[:, free])[1] - of_fit)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)
    if not parameters.priors and not parameters.fixed:  # nothing is truncated
        assert gaps[0] == pytest.approx(0, abs=1e-4)


def test_a_block_without_constraints_is_one_variable_of_its_name():
    graph = quietly(iclv).build("integrated")
    assert type(graph["green_coef"].owner.op).__name__ == "StudentTRV"
    assert graph["green_coef"] in graph.free_RVs
    assert not any(graph.rvs_to_initial_values.values())  # or pm.do would refuse the model


def test_pymc_finds_a_support_point_by_the_class_of_the_op():
    with relying_on(
        pm, "how it finds a distribution's support point", "graphs.parameters.starts.started"
    ):
        x = started(pm.Gamma.dist(2, 1, shape=2), [0.5, 7.0])
        assert list(support_point(x).eval(mode=PYTHON)) == [0.5, 7.0]
        assert pm.logp(x, pt.ones(2)).eval(mode=PYTHON) == pytest.approx([-1, -1])
