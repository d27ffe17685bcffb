"""An argument of the wrong kind works, or raises an `HCMError` that names it."""

from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import pytest

import hcm_pymc as hcm
from hcm_pymc.results.calls import explained
from tests import example_models


@pytest.fixture(scope="module")
def fit():
    model = hcm.ChoiceModel(example_models.table(30, 2), example_models.choice(), person="id")
    yield model.fit("ml", draws=4, progressbar=False)
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.summary(probability=0.9), 'no argument "probability"'),
        (lambda fit: fit.summary(0.9, 2), 'too many.*"prob"'),
        (lambda fit: fit.model.loglik(), "missing.*params"),
        (lambda fit: fit.shares(outcome=fit.params), "outcome"),
        (lambda fit: fit.plot_paths(ax="left"), "ax= takes Matplotlib Axes"),
        (lambda fit: fit.plot_coefficients(["cost", "fare"]), 'No label holds "fare"'),
        (lambda fit: fit.plot_ppc([]), "outcome= is empty"),
        (lambda fit: fit.check(draws="many"), "whole number"),
        (lambda fit: fit.bootstrap(2, starts=3, progressbar=False), "no starts="),
        (lambda fit: fit.bootstrap(2, executor=ThreadPoolExecutor), "is the class"),
        (lambda fit: fit.model.fit(mp_ctx="foo"), 'mp_ctx="foo".*"spawn"'),
        (lambda fit: hcm.compare_classes(fit), "LatentClass"),
        (lambda fit: hcm.compare({"a": fit, "b": fit}, draws=0), "draws=0"),
        (lambda fit: hcm.compare({"a": fit, "b": fit}, ic="loo"), 'no argument "ic"'),
    ],
)
def test_a_slip_is_named(fit, call, message):
    with pytest.raises(hcm.HCMError, match=message):
        call(fit)


def test_a_type_is_blamed_only_if_it_is_wrong_and_the_call_fails():
    @explained
    def look_up(name: str, draws: int = 1) -> int:
        return {"cost": draws}[name]

    assert look_up("cost", 2.0) == 2
    with pytest.raises(hcm.SpecificationError, match=r"name= of look_up takes one name, not \["):
        look_up(["cost"])
    with pytest.raises(KeyError):
        look_up("time")


def test_a_figure_or_what_subplots_returns_stands_for_its_axes(fit):
    for given in (plt.figure(), plt.subplots(), plt.subplots(1, 2), plt.subplot_mosaic("AB")):
        figure = given[0] if isinstance(given, tuple) else given
        assert fit.plot_coefficients(["cost", "time"], ax=given) is figure
        labels = [x.get_text() for x in figure.axes[0].get_yticklabels()]
        assert labels == ["mode_coef[cost]", "mode_coef[time]"]


def test_segments_that_a_plot_leaves_out_are_said(fit):
    with pytest.warns(hcm.DataWarning, match="by= and coordinates="):
        fit.plot_ppc("mode", by="male", draws=3)
