"""``parameters=``: its starts, its default priors, the search, and saving."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import hcm_pymc as hcm
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.spec.model import Options
from tests import example_models
from tests.oracles.iclv import ml, slope

DATA = example_models.table(150, 3)


def choice(generic, parameters=None, **common):
    return hcm.ChoiceModel(DATA, hcm.Choice("mode", generic), parameters=parameters, **common)


def answers(index, size=1500):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.2, 6, size)
    return pd.DataFrame({"x": x, "y": rng.logistic(index(x)) > 0})


def logit_maximum(data, columns):
    """The largest log-likelihood of a logit on a constant and some columns."""
    matrix = np.column_stack([np.ones(len(data)), *columns])
    return sm.Logit(data["y"], matrix).fit(disp=False).llf


def test_a_start_follows_the_prior_the_bounds_the_ties_and_what_is_fixed():
    normal = hcm.Prior("Normal", mu=3)
    parameters = {"a": 1, "b": normal, "c": normal, "d": 5, "e": 2, "f": hcm.Prior("LogNormal")}
    options = Options(
        parameters=parameters, bounds={"c": (0, 0.4)}, fixed={"d": -1}, tied=[["a", "e"]]
    )
    assert options.starts == {"a": 1, "b": 3, "c": 0.2, "d": -1, "e": 1, "f": 1}


@pytest.mark.parametrize(
    ("parameters", "common", "message"),
    [
        (["p"], {}, "takes a dict"),
        ({"lambda": 1}, {}, "could not name"),
        ({"p": (0, 1)}, {}, "Limits go in bounds="),
        ({"p": np.inf}, {}, "one finite starting"),
        ({"p": 1, "q": 1}, {}, '"q", which no formula uses'),
        ({"p": 3}, {"bounds": {"p": (0, 2)}}, "at most 2"),
        ({"p": hcm.Prior("Normal")}, {"priors": {"p": hcm.Prior("Normal")}}, "in both"),
    ],
)
def test_bad_parameters_are_refused(parameters, common, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        choice("cost + boxcox(time, p)", parameters, **common)


@pytest.mark.parametrize("name", ["draw", "mode_coef", "mode_coef_dim"])
def test_a_name_that_the_pymc_model_has_already_is_refused(name):
    with pytest.raises(hcm.SpecificationError, match="also the name of"):
        choice(f"cost + boxcox(time, {name})", {name: 1})


def test_an_offset_has_the_posterior_of_the_term_whatever_its_units_and_origin():
    def fitted(formula, **common):
        return ml(hcm.ChoiceModel(DATA[:60], hcm.Ordinal("level", formula), **common), "map")

    term = fitted("I(1000 * age + 5000)").summary()
    offset = fitted("offset(b * (1000 * age + 5000))", parameters={"b": 0}).summary()
    assert_allclose(offset, term, rtol=1e-4)


def test_the_posterior_of_a_power_does_not_depend_on_the_units_of_its_variable():
    hours, seconds = (
        ml(choice(f"cost + boxcox({x}, p)", {"p": 1}), "map") for x in ("time", "3600 * time")
    )
    assert_allclose(seconds.summary().loc["p"], hours.summary().loc["p"], rtol=1e-3)


def test_the_gradient_of_the_posterior_matches_differences():
    outcome = hcm.Ordinal("level", "boxcox(60 * price, p) + offset(b * (age + 9) ** q)")
    model = hcm.ChoiceModel(DATA, outcome, parameters={"p": 1, "b": 0, "q": 2})
    posterior = Posterior(model.core, jacobian=True)
    point = np.linspace(-0.1, 0.1, posterior.size)
    assert_allclose(posterior(point)[1], slope(lambda x: posterior(x)[0], point), rtol=1e-5)


def test_ml_ignores_the_prior_of_a_parameter_and_map_follows_it():
    generic, tight = "cost + boxcox(time, p)", hcm.Prior("Normal", mu=3, sigma=1e-3)
    model, expected = choice(generic, {"p": tight}), ml(choice(generic, {"p": 1})).params["p"]
    assert ml(model).params["p"] == pytest.approx(expected, abs=1e-4)
    assert ml(model, "map").params["p"] == pytest.approx(3, abs=1e-3)
    fixed = ml(choice(generic, {"p": tight}, fixed={"p": 1}))
    assert fixed.loglik == pytest.approx(ml(choice("cost + time")).loglik)


@pytest.mark.parametrize("start", [1, pytest.param(0.5, marks=pytest.mark.extended)])
def test_the_search_gets_past_a_power_at_which_two_terms_coincide(start):
    data = answers(lambda x: 1 - 2 * x + 0.08 * x**3)
    fit = ml(
        hcm.ChoiceModel(
            data, hcm.Binary("y", "x + I(x ** p)", link="logit"), parameters={"p": start}
        )
    )
    best = optimize.minimize_scalar(
        lambda p: -logit_maximum(data, [data.x, data.x**p]),
        bounds=(1.2, 4),
        options={"xatol": 0.01},
    )
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=0.01)


def test_the_search_steps_back_from_where_a_term_is_not_a_number():
    data = answers(lambda x: 1.5 * np.log(x - 0.19))
    fit = ml(
        hcm.ChoiceModel(data, hcm.Binary("y", "np.log(x - a)", link="logit"), parameters={"a": -3})
    )
    assert fit.converged and fit.loglik >= logit_maximum(data, [np.log(data.x - 0.19)])
    prior = np.array(list(fit.model.core.prior_draws(50, np.random.default_rng(0))))
    for draws in (prior, fit.state.estimate.draws[0]):
        assert draws[:, fit.params.index.get_loc("a")].max() < data.x.min()


@pytest.mark.extended
def test_a_knot_reaches_the_top_of_its_profile_with_honest_standard_errors():
    data = answers(lambda x: -2 + x - 1.8 * np.maximum(x - 3, 0))
    model = hcm.ChoiceModel(
        data, hcm.Binary("y", "x + np.maximum(x - k, 0)", link="logit"), parameters={"k": 1}
    )
    fit, knots = ml(model), np.linspace(2.6, 3.4, 17)
    profile = [logit_maximum(data, [data.x, np.maximum(data.x - k, 0)]) for k in knots]
    assert fit.converged and fit.loglik > max(profile) - 0.05
    table = model.recover(fit.params, 40, random_seed=1, progressbar=False)
    assert_allclose(table["reported_sd"], table["sd"], rtol=0.35)


@pytest.mark.extended
def test_a_fit_is_saved_whole_and_nothing_imports_pytensor(tmp_path):
    script = f"""
import sys
import numpy as np
import hcm_pymc as hcm
from tests.example_models import table

data = table(100, 2)
model = hcm.ICLV(
    data,
    latents={{"green": "boxcox(price, p)"}},
    indicators=hcm.Ordinal(["q1", "q2", "q3"], "green", cuts="shared"),
    markers={{"green": "q1"}},
    choice=hcm.Choice(
        "mode",
        "time + offset(b * cost ** p)",
        random={{"time": hcm.Taste("-lognormal", mean="male + green")}},
    ),
    person="id",
    parameters={{"p": hcm.Prior("Normal", mu=1), "b": 0}},
    bounds={{"p": (3, np.inf)}},
)
fit = model.fit("map", progressbar=False, draws=20)
fit.save({str(tmp_path / "fit.nc")!r}, data="used")
again = hcm.load({str(tmp_path / "fit.nc")!r})
assert again.model.core.spec == model.core.spec
assert str(again) == str(fit) and "on its bound" in str(fit)
assert again.model.loglik(fit.params) == model.loglik(fit.params)
assert "pytensor" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.extended
def test_a_pymc_prior_of_a_parameter_is_given_again_to_load(tmp_path):
    import pymc as pm

    generic = "cost + boxcox(time, p)"
    fit = ml(choice(generic, {"p": pm.Gamma.dist(4, 2)}), "map")
    own = ml(choice(generic, {"p": hcm.Prior("Gamma", alpha=4, beta=2)}), "map")
    assert_allclose(fit.params["p"], own.params["p"], rtol=1e-4)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(hcm.SpecificationError, match="Give them again"):
        ml(hcm.load(tmp_path / "fit.nc").model, "map")
    again = hcm.load(tmp_path / "fit.nc", priors={"p": pm.Gamma.dist(4, 2)})
    assert_allclose(ml(again.model, "map").params, fit.params)
