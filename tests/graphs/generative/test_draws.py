"""Draws from the generative form: against the library's simulator, and under PyMC's own tools."""

from itertools import combinations_with_replacement

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc import compat
from tests.graphs import nonlinear_cases
from tests.graphs.generative import cases
from tests.graphs.generative.surveys import PYTHON, Evaluated, choice, quietly

pytestmark = [pytest.mark.extended, pytest.mark.usefixtures("start_without_a_search")]
MODELS = {name: make for name, (make, _) in cases.CASES.items()} | {"spatial": cases.spatial}
MODELS |= {"within": nonlinear_cases.WITHIN, **nonlinear_cases.CLOSED, **nonlinear_cases.INTEGRALS}
QUICK = ("classes of two outcomes", "correlated outcomes", "endogenous cause", "rules")
QUIET = {"random_seed": 1, **compat.interpreted()}


def statistics(design, answers):
    """Summarise a survey by the shares of values, and the products of each person's sums."""
    sums, found = [], []
    for name, equation in design.equations.items():
        values = np.nan_to_num(answers[name]).reshape(len(equation.answered), -1)
        found += [x.mean() for k in (0, 1, 2) for x in (values <= k).T]
        person = equation.person[equation.answered]
        sums += [np.bincount(person, x, len(design.weights)) for x in np.tanh(values / 3).T]
    found += [np.cov(a, b)[0, 1] for a, b in combinations_with_replacement(sums, 2)]
    return [*found, *(x.mean() ** 2 for x in sums), *(x @ np.cos(np.arange(len(x))) for x in sums)]


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, marks=[] if x in (*QUICK, "spatial") else pytest.mark.slow) for x in MODELS],
)
def test_draws_are_like_those_of_the_simulator(case):
    model, built = quietly(MODELS[case])
    core, rng, draws = model.core, np.random.default_rng(0), 300
    params = Evaluated(model, built, spread=1.0).params
    free = {x: params[x] for x in core.parameters.free}
    built = model.build(form="generative", values=free)
    drawn = pm.draw(built.observed_RVs, draws, random_seed=1, mode=PYTHON)
    names, ours, theirs = [x.name for x in built.observed_RVs], [], []
    for answers in zip(*drawn, strict=True):
        ours.append(statistics(core.design, dict(zip(names, answers, strict=True))))
        other = core.simulate(core.read(params), rng)
        given = {name: other[name][x.answered] for name, x in core.design.equations.items()}
        theirs.append(statistics(core.design, given))
    error = np.sqrt((np.var(ours, axis=0) + np.var(theirs, axis=0)) / draws)
    assert (np.abs(np.mean(ours, axis=0) - np.mean(theirs, axis=0)) <= 4 * error + 1e-12).all()


def as_posterior(built, draws=20):
    """Let draws from the prior stand for a posterior."""
    prior = pm.sample_prior_predictive(draws, model=built, **QUIET)
    groups = {"posterior": "prior", "constant_data": "constant_data"}
    return compat.inference_data({k: compat.group(prior, x) for k, x in groups.items()})


def predicted(built, idata, names, **options):
    found = pm.sample_posterior_predictive(
        idata, built, var_names=names, progressbar=False, **QUIET, **options
    )
    return compat.group(found, "posterior_predictive")


def test_do_on_a_latent_reaches_what_it_causes_and_not_what_it_correlates_with():
    latents = {"green": "age", "calm": "male", "keen": "green"}
    items = [hcm.Continuous(x, y) for x, y in [("x1", "green"), ("x2", "calm"), ("x3", "keen")]]
    fixed = {"keen_coef[green]": 2, "x3_coef[keen]": 1, "latent_corr[green, calm]": 0.6}
    fixed |= {"latent_corr[green, keen]": 0, "latent_corr[calm, keen]": 0}
    fixed |= {f"x{k}_sd": 0.01 for k in (1, 2, 3)}
    _, built = quietly(lambda: hcm.ICLV(cases.ONE, latents=latents, indicators=items, fixed=fixed))
    idata, names = as_posterior(built), ["calm", "keen", "x3"]
    low, high = (predicted(pm.do(built, {"green": np.full(60, x)}), idata, names) for x in (0.0, 1))
    assert_allclose(high.keen - low.keen, 2)
    assert_allclose(high.x3 - low.x3, 2, atol=0.1)
    assert_allclose(high.calm, compat.group(idata, "posterior").calm)


def test_do_on_an_outcome_reaches_its_effect_and_leaves_their_correlation():
    fixed = {"hours_coef[yes]": 3.0, "error_corr[yes, hours]": 0.8, "hours_sd": 1.0}
    outcomes = [hcm.Binary("yes", "z"), hcm.Continuous("hours", "yes + age")]
    _, built = quietly(cases.ghdm(outcomes, correlate=[("yes", "hours")], fixed=fixed))
    idata = as_posterior(built)
    low, high = (predicted(pm.do(built, {"yes": np.full(60, x)}), idata, ["hours"]) for x in (0, 1))
    assert float((high.hours - low.hours).mean()) == pytest.approx(3, abs=0.05)


def test_do_on_random_coefficients_reaches_the_choice():
    _, built = quietly(cases.panel(choice(random={"cost": "-lognormal"}, available=None)))
    thrifty = pm.do(built, {"mode_random": np.full((30, 1), -1e5)})
    chosen = predicted(thrifty, as_posterior(built), ["mode"])["mode"].to_numpy()
    costs = cases.PANEL.filter(like="cost_").to_numpy()
    assert (costs[np.arange(90), chosen] == costs.min(axis=1)).all()


def test_new_data_of_a_cause_move_the_latent():
    _, built = quietly(lambda: hcm.ICLV(cases.ONE, **cases.GREEN))
    idata = as_posterior(built)
    pm.set_data({"age": cases.ONE.age.to_numpy() + 1}, model=built)
    before = compat.group(idata, "posterior")
    moved = predicted(built, idata, ["green"]).green - before.green
    assert_allclose(moved - before.green_coef.squeeze("green_coef_dim"), 0, atol=1e-9)


@pytest.mark.parametrize("case", ["every single index", "classes of two outcomes", "rules"])
def test_data_of_other_persons_give_their_likelihood_and_their_draws(case):
    at = Evaluated(*quietly(cases.CASES[case][0]))
    built, expected = at.built, at.by_person(**dict.fromkeys(at.errors, 0.3))[:10].sum()
    # The first ten persons have the first 30 tasks.
    kept = {"person": 10, "task": 30, "gappy_answer": int(cases.PANEL.gappy[:30:3].count())}
    for x in built.data_vars:
        dim = built.named_vars_to_dims[x.name][0]
        coords = {dim: built.coords[dim][: kept[dim]]}
        pm.set_data({x.name: x.get_value()[: kept[dim]]}, coords=coords, model=built)
    point = at.point | {x: np.full(10, 0.3) for x in at.errors}
    assert built.compile_fn(
        built.observedlogp, inputs=built.value_vars, on_unused_input="ignore", mode=PYTHON
    )(point) == pytest.approx(expected)
    drawn = compat.group(pm.sample_prior_predictive(2, model=built, **QUIET), "prior_predictive")
    assert {drawn.sizes[x] for x in drawn.dims if x in kept} <= set(kept.values())


def test_the_drawn_graph_is_the_path_diagram():
    pytest.importorskip("graphviz")
    _, built = quietly(lambda: hcm.ICLV(cases.ONE, choice=choice("green"), **cases.GREEN))
    lines = [x.split() for x in pm.model_to_graphviz(built).source.splitlines() if "->" in x]
    assert {b for a, _, b in lines if a == "green"} == {"q1", "q2", "q3", "mode"}
    assert {a for a, _, b in lines if b == "green"} == {"age", "green_coef", "green_error"}


def test_weights_are_refused_where_something_is_sampled():
    model = hcm.ICLV(cases.ONE, weights="w", **cases.GREEN)
    with pytest.raises(
        hcm.SpecificationError, match='weights= here, since it samples "green_error"'
    ):
        model.build(form="generative")
