"""Every form of the graph is the model itself, when that is not linear in its parameters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf, log_softmax, ndtr
from scipy.stats import triang

import hcm_pymc as hcm
from hcm_pymc import compat
from tests.graphs import nonlinear_cases as cases
from tests.graphs.generative.surveys import Evaluated
from tests.graphs.nonlinear_cases import CLOSED, INTEGRALS, ONE, PANEL, choice
from tests.graphs.surveys import MODES, built, evaluated, quietly, somewhere, survey
from tests.graphs.test_integrated import both_forms

pytestmark = pytest.mark.extended
QUICK = (
    *("a score as a marker", "rules for levels", "a latent in the scale of a rating", "exponents"),
    *("bounded tastes", "classes with a mean", "correlated agent effects"),
)
QUIET = {"progressbar": False, "random_seed": 1}


def generative(make):
    model = quietly(make)
    return Evaluated(model, built(model, "generative"))


@pytest.mark.parametrize("name", CLOSED)
def test_the_integrated_form_has_the_fused_likelihood_and_gradient(name):
    for own, fused in zip(*both_forms(CLOSED[name]), strict=True):
        assert_allclose(own, fused, rtol=1e-7, atol=1e-7, equal_nan=False)


@pytest.mark.parametrize(
    "name",
    [
        x if x in QUICK else pytest.param(x, marks=pytest.mark.slow)
        for x in CLOSED | INTEGRALS
        if x != "a spatial scale"  # its likelihood is pairwise
    ],
)
def test_the_generative_density_integrates_to_the_likelihood(name):
    at = generative((CLOSED | INTEGRALS)[name])
    nodes, tolerance = cases.RULES.get(name, (14, 2e-3))
    assert at.integrated(nodes) == pytest.approx(at.model.loglik(at.params), abs=tolerance)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (INTEGRALS["a latent in the scale of a rating"], 'the scale of "level" has latents'),
        (INTEGRALS["an exponent in a rating"], "not a linear function"),
        (cases.panel(choice(kernel="probit", random={"time": "uniform"})), "not a linear function"),
        (
            cases.panel(choice(kernel="probit", random={"time": hcm.Taste("normal", within=True)})),
            "varies within a person",
        ),
    ],
)
def test_the_integrated_form_refuses_what_needs_quadrature(make, reason):
    with pytest.raises(hcm.SpecificationError, match=f'{reason}.*"fused".*"generative"'):
        quietly(make).build("integrated")


def test_errors_within_a_person_are_a_node_with_an_entry_for_each_task():
    at = generative(cases.WITHIN)
    assert at.built.named_vars_to_dims["mode_random_within_error"][0] == "task"
    p, person = at.params, PANEL.id.to_numpy()
    between, within = at.point["mode_random_error"][person], at.point["mode_random_within_error"]
    log = p["mode_coef[cost]"] + p["mode_random_mean[cost, late]"] * PANEL.late.to_numpy()
    time = p["mode_coef[time]"]
    for errors, kind in [(between, "spread"), (within, "within_spread")]:
        log = log + p[f"mode_random_{kind}[cost]"] * erf(errors[:, 0] / np.sqrt(2))
        time = time + p[f"mode_random_{kind}[time]"] * triang.ppf(ndtr(errors[:, 1]), 0.5, -1, 2)
    costs, times = (PANEL[[f"{x}_{y}" for y in MODES]].to_numpy() for x in ("cost", "time"))
    utility = -np.exp(log)[:, None] * costs + time[:, None] * times
    utility[:, 1] += p["mode_coef[Intercept@car]"] + p["mode_coef[male@car]"] * PANEL.male
    utility[:, 2] += p["mode_coef[Intercept@walk]"]
    utility[PANEL.has_car == 0, 1] = -np.inf
    logs = log_softmax(utility, axis=1)[PANEL.index, PANEL["mode"].map(MODES.index)]
    assert_allclose(at.by_person(), np.bincount(person, logs))


def test_a_triangular_error_has_its_slope_where_samplers_start():
    model = quietly(cases.panel(choice(random={"time": "triangular"})))
    graph = built(model, "generative", values={"mode_random_spread[time]": 1.0, "mode_coef": 0.0})
    error, zeros = graph["mode_random_error"], np.zeros((PANEL.id.nunique(), 1))
    slope = evaluated(pt.grad(graph["mode_random"].sum(), error), {error: zeros})
    assert_allclose(slope, 1 / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("form", ["integrated", "generative"])
def test_new_data_reach_the_columns_inside_expressions(form):
    def make(data):
        mode = choice(
            "boxcox(time, power) + offset(-cost * income**power)", scale="boxcox(w, power)"
        )
        return quietly(hcm.ChoiceModel, data, mode, parameters={"power": 0.5})

    point = somewhere(model := make(ONE))
    graph = built(model, form, values=point)
    new = {"income": 1 / ONE.income, "w": ONE.w**2, "time_bus": ONE.time_walk}
    pm.set_data({name: x.to_numpy() for name, x in new.items()}, model=graph)
    assert evaluated(graph.logp()) == pytest.approx(make(ONE.assign(**new)).loglik(point))


def test_do_on_a_latent_and_new_data_reach_an_exponent_a_mean_and_a_scale():
    """With the latent set to a column, the model is one that reads that column in its place."""

    def mode(green):
        taste = hcm.Taste("-lognormal", mean=f"{green}:age")
        return choice(
            f"cost + time:np.exp(slope * {green} * income)", scale=green, random={"cost": taste}
        )

    others = {"parameters": {"slope": 0.3}, "fixed": {"mode_random_sd[cost]": 0.0}}
    model = quietly(hcm.ICLV, ONE, choice=mode("green"), **cases.GREEN, **others)
    plain = quietly(hcm.ChoiceModel, ONE.assign(income=ONE.w), mode("y"), **others)
    point = somewhere(model)
    graph = pm.do(built(model, "generative", values=point), {"green": ONE.y.to_numpy()})
    pm.set_data({"income": ONE.w.to_numpy()}, model=graph)
    point = point.rename(lambda x: x.replace("green", "y"))[plain.core.parameters.labels]
    assert evaluated(graph.logp(graph["mode"])) == pytest.approx(plain.loglik(point))


@pytest.fixture(scope="module")
def fit():
    mode = choice("boxcox(cost + 20, power) + offset(slope * time)")
    others = {"parameters": {"power": 0.5, "slope": 0.0}, "bounds": {"power": (-1, 2)}}
    return quietly(quietly(hcm.ChoiceModel, PANEL, mode, **others).fit, "map", draws=4, **QUIET)


def test_do_on_a_parameter_changes_its_formula_and_no_coefficient(fit):
    idata = fit.to_arviz(form="integrated", prior_draws=1)
    graph = pm.do(fit.model.build("integrated"), {"power": 1.0})
    options = {"var_names": ["mode_utility"], **QUIET, **compat.interpreted()}
    found = compat.group(
        pm.sample_posterior_predictive(idata, graph, **options), "posterior_predictive"
    )
    draw = compat.group(idata, "posterior").isel(chain=0, draw=0)
    cost = float(draw.mode_coef.sel(mode_coef_dim="boxcox(cost + 20, power)"))
    expected = cost * (PANEL.cost_bus + 19) + float(draw.slope) * PANEL.time_bus
    assert_allclose(found.mode_utility[0, 0, :, 0], expected)


@pytest.mark.parametrize("form", ["fused", "integrated", "generative"])
def test_draws_of_any_form_keep_to_bounds_and_make_a_fit(fit, form):
    graph = fit.model.build(form, values={"slope": -0.5})
    names = ["power", "slope", "mode_coef"]
    prior = pm.sample_prior_predictive(40, graph, names, random_seed=1, **compat.interpreted())
    draws = compat.group(prior, "prior")
    assert -1 < draws.power.min() < 0 and 1 < draws.power.max() < 2
    adopted = quietly(fit.model.from_idata, draws)
    assert adopted.params["power"] == pytest.approx(float(draws.power.mean()))
    assert adopted.params["slope"] == -0.5
    with pytest.raises(hcm.DataError, match=r"Draw \d+ of chain 0.*power"):
        fit.model.from_idata(draws.assign(power=draws.power + 1))


def test_a_tensor_outside_the_bounds_has_no_density(fit):
    power, values = pt.dscalar(), dict(fit.params)
    logp = fit.model.build("integrated", values=values | {"power": power}).logp()
    assert evaluated(logp, {power: 2.5}) == -np.inf
    assert evaluated(logp, {power: 0.0}) == pytest.approx(fit.model.loglik(values | {"power": 0}))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["fused", "generative"])
def test_pymc_samples_the_posterior_of_a_power(form):
    rng, data = np.random.default_rng(0), cases.with_zeros(survey(400))
    times = data[[f"time_{x}" for x in MODES]].to_numpy()
    utility = np.where(times > 0, rng.gumbel(-4 * np.sqrt(times)), -np.inf)
    data["mode"] = np.array(MODES)[utility.argmax(axis=1)]
    others = {"parameters": {"power": 0.0}, "bounds": {"power": (None, 0.8)}}
    model = hcm.ChoiceModel(data, choice("boxcox(time, power)"), **others)
    settings = {"chains": 2, "cores": 1, **QUIET}
    idata = pm.sample(600, tune=400, model=model.build(form), nuts_sampler="nutpie", **settings)
    own = quietly(model.from_idata, idata).summary()
    expected = quietly(model.fit, "nuts", draws=1000, **settings).summary()
    assert (abs(own["estimate"] - expected["estimate"]) < 0.2 * expected["sd"]).all()
    assert_allclose(own["sd"], expected["sd"], rtol=0.15)
