"""The examples of Fit's methods, which doctest skips because they go on from that of the class."""

import doctest

import matplotlib.pyplot as plt
import pytest

import hcm_pymc as hcm
from tests import example_models

pytestmark = pytest.mark.extended
METHODS = [k for k, x in vars(hcm.Fit).items() if k[0] != "_" and ">>>" in (x.__doc__ or "")]


def run(docstring, names):
    for example in doctest.DocTestParser().get_examples(docstring):
        exec(example.source, names)
    return names


@pytest.fixture(scope="module")
def names():
    return run(hcm.Fit.__doc__, {})


def fit_for(method, names):
    """Give the fit of the class's example, or the other kind of model that a method needs."""
    data = names["data"]
    if method == "spatial_effects":
        return example_models.fitted("SpatialGOR", "map")
    if method.startswith("class_"):
        model = hcm.LatentClass(data, hcm.Choice("mode", "time + cost"), classes=2, person="id")
    elif method == "discount_rate":
        renamed = data.rename(columns=lambda x: x.replace("cost_", "fuel_cost_"))
        renamed = renamed.rename(columns=lambda x: x.replace("time_", "price_"))
        model = hcm.ChoiceModel(renamed, hcm.Choice("mode", "price + fuel_cost"))
    elif method == "term_values":
        import pymc as pm

        terms = {"wiggle": lambda data: pm.Normal("slope") * (data["age"] - 50) / 20}
        people = data.assign(age=20 + data["id"] % 60)
        model = hcm.ChoiceModel(people, hcm.Binary("children", "wiggle"), terms=terms)
    else:
        return names["fit"]
    return model.fit("map", random_seed=1, progressbar=False)


@pytest.mark.parametrize("method", METHODS)
def test_the_example_of_a_method_calls_it_and_runs(method, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring = getattr(hcm.Fit, method).__doc__
    assert f".{method}(" in docstring
    run(docstring, names | {"fit": fit_for(method, names)})
    plt.close("all")
