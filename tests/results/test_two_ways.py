"""One model written in two ways gives one fit, and one result from every method of Fit.

The ways are: long or wide, a factor or dummies, a log in the formula or in a column, a column
shared by two alternatives or copied, and any characters in names and levels.
"""

import functools
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.example_models import BUILDERS
from tests.two_ways import EVERY_CHANGE, PLAIN, WAYS, Way, survey

QUIET, FEW = {"progressbar": False, "random_seed": 1}, {"draws": 4}
pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")


def few(count):
    return settings(max_examples=count, phases=[Phase.explicit, Phase.generate])


@functools.cache
def fitted(builder, way):
    starts = 2 if builder == "LatentClass" else None
    return way.model(builder, survey(builder)).fit("map", starts=starts, draws=100, **QUIET)


def calls(builder, way, path):
    """Give a call of each method that has a meaning for the builder."""
    fit, name, data = fitted(builder, way), way.name, survey(builder)
    is_spatial, male = builder == "SpatialGOR", name("male")
    outcome, cost = (name(x) for x in (("level", "price") if is_spatial else ("mode", "cost")))
    gain = way.level("region", "west") if is_spatial else way.level("comfort", "top")
    dearer = way.table(builder, data.assign(fuel=data.fuel + 0.5, price=data.price + 0.5))
    asked = {"outcome": outcome, **FEW}

    def saved():
        fit.save(path / "fit.nc", data="used")
        return hcm.load(path / "fit.nc").predict(dearer, **asked)

    def exported():
        idata = fit.to_arviz(latents=True, prior_draws=2, **FEW)
        groups = ("posterior", "log_likelihood", "log_prior", "prior", "posterior_predictive")
        sizes = [x.size for group in groups for x in idata[group].data_vars.values()]
        logs = (x for group in groups[1:3] for x in idata[group].data_vars.values())
        return np.concatenate([sizes, *(x.to_numpy().ravel() for x in logs)])

    label = next(x for x in fit.params.index if x.startswith(f"{outcome}_coef") and cost in x)
    found = {
        "summary": fit.summary,
        "cov": fit.cov,
        "derive": lambda: fit.derive(lambda p: p[label] ** 2),
        "profile": lambda: fit.profile(label, points=3).table,
        "plot_profile": lambda: fit.plot_profile(label),
        "bootstrap": lambda: fit.bootstrap(3, **QUIET),
        "predict": lambda: fit.predict(dearer, **asked),
        "shares": lambda: fit.shares(by=male, **asked),
        "scenario": lambda: fit.scenario(dearer, **asked),
        "treatment_effects": lambda: fit.treatment_effects(male, **asked),
        "elasticities": lambda: fit.elasticities(cost, **asked),
        "marginal_effects": lambda: fit.marginal_effects(cost, **asked),
        "wtp": lambda: fit.wtp(gain, cost, **asked),
        "discount_rate": lambda: fit.discount_rate(cost, gain, **asked),
        "posterior_predictive": lambda: fit.posterior_predictive(2, random_seed=0),
        "check": lambda: fit.check(draws=100),
        "measures": fit.measures,
        "score": lambda: fit.score(way.table(builder, survey(builder, 1)), **FEW),
        "cross_validate": lambda: fit.cross_validate(2, draws=4, **QUIET),
        "plot_paths": fit.plot_paths,
        "plot_coefficients": fit.plot_coefficients,
        "plot_scenario": lambda: fit.plot_scenario(dearer, **asked),
        "plot_ppc": lambda: fit.plot_ppc(outcome, draws=10),
        "to_html": lambda: re.findall(r">(-?\d+\.\d+)<", fit.to_html()),
        "to_latex": lambda: re.findall(r"& \$?(-?\d+\.\d+)\$? ", fit.to_latex()),
        "to_arviz": exported,
        "save": saved,
    }
    others = {
        "consumer_surplus": (not is_spatial, lambda: fit.consumer_surplus(dearer, cost, **asked)),
        "spatial_effects": (is_spatial, lambda: fit.spatial_effects(**FEW)),
        "plot_map": (is_spatial, fit.plot_map),
        "individual_tastes": (
            builder in ("ChoiceModel", "LatentClass"),
            lambda: fit.individual_tastes(draws=1),
        ),
    }
    others["term_values"] = False, fit.term_values  # these models have no terms=
    for method in ("latent_scores", "plot_latents"):
        others[method] = builder in ("ICLV", "GHDM"), getattr(fit, method)
    for method in ("class_probabilities", "class_shares", "class_profiles", "entropy"):
        others[method] = builder == "LatentClass", getattr(fit, method)
    others["class_responses"] = builder == "LatentClass", lambda: fit.class_responses(**FEW)
    others["plot_classes"] = builder == "LatentClass", fit.plot_classes
    methods = {k for k, x in vars(hcm.Fit).items() if callable(x) and not k.startswith("_")}
    assert methods == {*found, *others}
    return found | {k: call for k, (has_meaning, call) in others.items() if has_meaning}


def numbers(result):
    """Give the numbers of any result, without its labels."""
    if isinstance(result, Figure):
        result.canvas.draw()
        plt.close(result)
        lines = [x.get_xydata().ravel() for ax in result.axes for x in ax.lines]
        return np.concatenate([*lines, [len(ax.patches) + len(ax.texts) for ax in result.axes]])
    if isinstance(result, xarray.Dataset):
        each = (x.to_numpy().ravel() for x in result.values())
        return np.concatenate([pd.factorize(x)[0] for x in each])
    if isinstance(result, pd.DataFrame):
        result = result.select_dtypes(["number", "bool"])
    return np.asarray(result, dtype=float)


@functools.cache
def results(builder, way, path):
    return {method: numbers(call()) for method, call in calls(builder, way, path).items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fits")


@pytest.mark.parametrize("builder", BUILDERS)
@few(4)
@given(way=WAYS)
@example(way=EVERY_CHANGE)
def test_the_likelihood_is_the_same(builder, way):
    plain, model = fitted(builder, PLAIN), way.model(builder, survey(builder))
    values = pd.Series(plain.params.to_numpy(), model.parameters.index)
    assert model.loglik(values) == pytest.approx(plain.model.loglik(plain.params), abs=1e-8)


@pytest.mark.extended
@pytest.mark.parametrize("builder", BUILDERS)
@pytest.mark.filterwarnings("ignore:Glyph .* missing from font")
@few(1)
@given(way=WAYS.filter(lambda x: not x.is_long and not x.has_dummies))
@example(way=EVERY_CHANGE)
def test_every_method_gives_the_same_result(builder, folder, way):
    expected, found = results(builder, PLAIN, folder), results(builder, way, folder)
    for method, values in expected.items():
        assert values.size, method
        assert_allclose(found[method], values, rtol=1e-3, atol=1e-4, err_msg=method)


@pytest.mark.parametrize("builder", [x for x in BUILDERS if x != "SpatialGOR"])
@few(3)
@given(persons=st.lists(st.integers(0, 100), min_size=1, max_size=5, unique=True))
def test_a_prediction_does_not_depend_on_the_other_rows(builder, persons):
    fit, data = fitted(builder, PLAIN), survey(builder)
    some = pd.concat([data[data.id == k] for k in persons])
    whole = fit.predict(outcome="mode").loc[some.index]
    assert_allclose(fit.predict(Way().table(builder, some), "mode"), whole, atol=1e-4)
