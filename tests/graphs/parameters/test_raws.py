"""A fit's draws serve PyMC's functions on the open forms, whose free variables are raw values."""

import inspect

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc import compat
from hcm_pymc.graphs.parameters.distributions import ParameterVariables
from hcm_pymc.graphs.parameters.raws import raw_values
from hcm_pymc.graphs.parameters.scalars import Recorder
from tests import example_models
from tests.graphs.parameters.test_distributions import MODELS
from tests.graphs.surveys import evaluated, quietly, somewhere
from tests.private_apis import relying_on

pytestmark = pytest.mark.extended
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def fit():
    model = hcm.ICLV(
        example_models.table(200, 1),
        latents={"green": "age + male"},
        indicators=example_models.ITEMS,
        choice=example_models.choice("green", kernel="probit"),
    )
    return model.fit("map", draws=100, **QUIET)


@pytest.mark.parametrize("name", MODELS)
def test_the_raw_values_give_the_parameters_back(name):
    model, recorder = quietly(MODELS[name]), Recorder()
    parameters, point = model.core.parameters, somewhere(model, 1)
    with pm.Model() as graph:
        variables = ParameterVariables(parameters, recorder, somewhere(model), {})
    raws = dict(zip(parameters.labels, raw_values(parameters, point.to_numpy()), strict=True))
    inputs = {graph[k]: np.vectorize(raws.get)(x) for k, x in variables.raws.items()}
    for block in (x for x in parameters.blocks if graph[x.variable] in graph.free_RVs):
        inputs[graph[block.variable]] = point[block.labels].to_numpy().reshape(block.shape)
    assert set(inputs) == set(graph.free_RVs)
    vector = recorder.tensor([variables.values[x] for x in parameters.labels])
    assert_allclose(evaluated(vector, inputs), point, atol=1e-10)


@pytest.mark.filterwarnings("error::hcm_pymc.HCMWarning")
def test_pymc_predicts_an_intervention_as_the_fit_does(fit):
    idata = fit.to_arviz(form="generative", prior_draws=1)
    men = pm.do(fit.model.build("generative"), {"male": np.ones(200)})
    drawn = pm.sample_posterior_predictive(idata, men, **QUIET, **compat.interpreted())
    data = example_models.table(200, 1).assign(male=1)
    for name in ["mode", "q1"]:
        answers = compat.group(drawn, "posterior_predictive")[name].to_numpy()
        shares = np.bincount(answers.ravel()) / answers.size
        assert_allclose(shares, fit.shares(data, name)["estimate"], atol=0.015)


def test_pymc_computes_the_log_likelihood_of_the_fit(fit):
    idata = fit.to_arviz(form="integrated", draws=3, prior_draws=1)
    found = pm.compute_log_likelihood(
        idata,
        model=fit.model.build("integrated"),
        extend_inferencedata=False,
        progressbar=False,
        **compat.interpreted(),
    )
    assert_allclose(found["answers"], compat.group(idata, "log_likelihood")["answers"], atol=0.02)


def test_draws_without_the_raw_variables_bring_a_warning(fit):
    graph = fit.model.build("generative")
    with (
        relying_on(
            pm, "how it compiles predictive draws", "graphs.parameters.raws.warn_if_redrawn"
        ),
        pytest.warns(hcm.HCMWarning, match="from their prior.*to_arviz"),
    ):
        pm.sample_posterior_predictive(fit.idata, graph, **QUIET, **compat.interpreted())


def test_latents_that_pymc_would_not_use_bring_a_warning(fit):
    with pytest.warns(hcm.HCMWarning, match="PyMC draws anew"):
        fit.to_arviz(form="generative", latents=True, draws=2, prior_draws=1)
    with pytest.raises(hcm.SpecificationError, match="form"):
        fit.to_arviz(form="open")


def test_the_documented_ways_to_change_a_slope_keep_the_cut_points(fit):
    def cuts(idata, graph, **options):
        options |= {"var_names": ["green", "q1_cut"], **QUIET, **compat.interpreted()}
        found = pm.sample_posterior_predictive(idata, graph, **options)
        return compat.group(found, "posterior_predictive")["q1_cut"]

    graph, options = fit.model.build("generative"), {"draws": 4, "prior_draws": 1}
    idata = fit.to_arviz(form="generative", **options)
    fitted, changed = (
        compat.group(idata, "posterior")["q1_cut"],
        fit.idata.posterior.copy(deep=True),
    )
    changed["green_coef"].loc[..., "male"] = 0
    other = quietly(fit.model.from_idata, changed).to_arviz(form="generative", **options)
    assert_allclose(cuts(other, graph), fitted)
    if "freeze_vars" in inspect.signature(pm.sample_posterior_predictive).parameters:
        without = pm.do(graph, {"green_coef": np.zeros(2)})
        assert_allclose(cuts(idata, without, freeze_vars=["q1_cut"]), fitted)
        assert not np.allclose(cuts(idata, without), fitted)
