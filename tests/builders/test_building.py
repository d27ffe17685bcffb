"""``model.build(model=, values=)``: a model inside the analyst's own, in each form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import hcm_pymc as hcm
from tests.graphs.surveys import built, evaluated, quietly, somewhere, survey

FORMS = ["fused", "integrated", "generative"]
COST = "mode_coef[cost]"


def logit(persons=40, **common):
    choice = hcm.Choice("mode", "cost + time", specific={"car": "male"})
    return hcm.ChoiceModel(survey(persons), choice, **common)


@pytest.mark.extended
@pytest.mark.parametrize("form", FORMS)
def test_a_variable_of_the_outer_model_is_a_parameter(form):
    point = somewhere(model := logit())
    with pm.Model() as outer:
        cost = pm.Normal("cost")
        assert model.build(form, model=outer, values={**point, COST: 2 * cost}) is outer
    assert outer.free_RVs == [cost]
    at = {outer.rvs_to_values[cost]: -0.2}
    expected = model.loglik({**point, COST: -0.4})
    assert evaluated(outer.observedlogp, at) == pytest.approx(expected)
    assert tuple(outer.named_vars_to_dims["mode_coef"]) == ("mode_coef_dim",)


@pytest.mark.extended
@pytest.mark.parametrize("form", FORMS)
def test_two_named_models_share_a_variable(form):
    models, point = {"few": logit(30), "many": logit(50)}, somewhere(logit())
    with pm.Model() as outer:
        shared = pm.Normal("shared", shape=len(point))
        for name, model in models.items():
            with pm.Model(name):
                model.build(form, values={"mode_coef": shared})
    assert {"few::mode_coef", "many::mode_coef"} <= set(outer.named_vars)
    total = evaluated(outer.observedlogp, {outer.rvs_to_values[shared]: point.to_numpy()})
    assert total == pytest.approx(sum(x.loglik(point) for x in models.values()))


def test_a_variable_may_have_the_name_of_the_block_that_it_gives():
    with pm.Model() as outer:
        coefficients = pm.Normal("mode_coef", shape=5)
        logit().build("integrated", model=outer, values={"mode_coef": coefficients})
    assert outer.free_RVs == [outer["mode_coef"]]


def test_a_value_reaches_the_labels_that_are_tied_to_it():
    graph = logit(tied=[[COST, "mode_coef[time]"]]).build(
        "integrated", values={"mode_coef[time]": -1}
    )
    assert list(evaluated(graph["mode_coef"])[2:4]) == [-1, -1]


def test_without_model_or_tensors_a_surrounding_model_is_left_alone():
    with pm.Model() as outer:
        assert logit().build("integrated", values={COST: -1}) is not outer
    assert not outer.named_vars


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"form": "integrate"}, "integrated"),
        ({"model": "outer"}, "model= takes the pm.Model"),
        ({"values": [1.0]}, "values= takes a dict"),
        ({"values": {"mode_coef[cots]": 1.0}}, r"no parameter or variable.*mode_coef\[cost\]"),
        ({"values": {COST: [1.0, 2.0]}}, r"shape \(2,\), but it must have no dimension"),
        (
            {"values": {"mode_coef": pt.zeros(3)}},
            r"shape \(3,\), but it must have the shape \(5,\)",
        ),
        ({"values": {COST: np.nan}}, "must be finite"),
        ({"values": {COST: "low"}}, "no number, array or tensor"),
        ({"values": {COST: hcm.Prior("Normal")}}, "priors="),
        ({"values": {COST: pm.Normal.dist()}}, "not in the PyMC model"),
        ({"values": {"mode_coef[male@car]": 1.0}}, "fixed at 0.5"),
        ({"values": {COST: 1.0, "mode_coef[time]": 2.0}}, "are tied"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    model = logit(fixed={"mode_coef[male@car]": 0.5}, tied=[[COST, "mode_coef[time]"]])
    with pytest.raises(hcm.SpecificationError, match=message):
        model.build(**arguments)


def test_numbers_must_meet_the_constraints():
    model = quietly(hcm.GHDM, survey(), latents=None, outcomes=hcm.Ordinal("q1", "age"))
    with pytest.raises(hcm.SpecificationError, match="must be above 1"):
        built(model, "integrated", values={"q1_cut": [1.0, 0.0]})


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["mode_coef", "mode_coef_dim", "person"])
def test_a_name_that_is_taken_is_refused_and_nothing_is_added(form, name):
    with pm.Model() as outer:
        pm.Normal(name)
    with pytest.raises(hcm.SpecificationError, match=f'two things called "{name}"'):
        logit().build(form, model=outer)
    assert (list(outer.named_vars), len(outer.free_RVs), outer.coords) == ([name], 1, {})
