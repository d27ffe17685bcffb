"""A parameter of a formula that the data cannot identify is named before the fit, and no other."""

import pytest

import hcm_pymc as hcm
from tests import example_models

DATA = example_models.table(80, 2)


def choice(generic, parameters, common=None, **others):
    outcome = hcm.Choice("mode", generic, **others)
    return hcm.ChoiceModel(DATA, outcome, person="id", parameters=parameters, **common or {})


@pytest.mark.parametrize(
    ("generic", "others", "named"),
    [
        ("time + I(b * cost)", {}, r'"b", "mode_coef\[I\(b \* cost\)\]" apart'),
        ("time + cost + offset(b * cost)", {}, r'"b", "mode_coef\[cost\]" apart'),
        ("time + cost:I(male ** b)", {}, 'nothing about "b"'),
        ("time + I(cost + b * age)", {}, 'nothing about "b"'),
        ("cost + I(np.exp(time + b))", {}, '"b", "mode_coef'),
        ("cost + I(b * time)", {"random": {"I(b * time)": "normal"}}, '"b", .*random_sd'),
        ("cost + I(b * time)", {"random": {"I(b * time)": "-lognormal"}}, '"b", "mode_coef'),
        ("cost + time", {"specific": {"car": "offset(b)"}}, '"b", .*Intercept@car'),
        ("cost + time", {"scale": "I(b * age)"}, '"b", "mode_scale'),
        ("cost + time", {"random": {"time": hcm.Taste("-lognormal", mean="I(b * age)")}}, '"b", '),
    ],
)
def test_a_parameter_that_others_can_undo_is_named(generic, others, named):
    with pytest.raises(hcm.IdentificationError, match=named):
        choice(generic, {"b": 1.0}, **others)


def test_a_product_of_two_parameters_needs_one_fixed():
    generic, parameters = "time + offset(a * b * cost)", {"a": 1, "b": 0}
    with pytest.raises(hcm.IdentificationError, match='"a", "b" apart'):
        choice(generic, parameters)
    assert choice(generic, parameters, {"fixed": {"a": 2}}).parameters["free"].sum() == 4
    assert choice(generic, parameters, {"tied": ["a", "b"]}).parameters["free"].sum() == 4


def test_a_shift_that_the_cut_points_absorb_needs_one_fixed():
    outcome, parameters = hcm.Ordinal("level", "I(age - b)"), {"b": 0}
    with pytest.raises(hcm.IdentificationError, match=r'"b", "level_cut\[1\]"'):
        hcm.ChoiceModel(DATA, outcome, parameters=parameters)
    model = hcm.ChoiceModel(DATA, outcome, parameters=parameters, fixed={"level_cut[1]": 0})
    assert model.parameters.loc["b", "free"]


def test_the_causes_of_latents_and_of_membership_are_checked():
    common = {"person": "id", "parameters": {"b": 1}}
    with pytest.raises(hcm.IdentificationError, match='"b", "green_coef'):
        hcm.ICLV(DATA, latents={"green": "I(b * age)"}, indicators=example_models.ITEMS, **common)
    membership = hcm.LogitMembership("I(b * age)")
    with pytest.raises(hcm.IdentificationError, match='"b", "membership_coef'):
        hcm.LatentClass(DATA, example_models.choice(), classes=2, membership=membership, **common)


@pytest.mark.parametrize(
    ("generic", "parameters", "others"),
    [
        ("cost + time + I(time ** p)", {"p": 1}, {}),
        ("cost + I(time ** p)", {"p": 0}, {}),
        ("cost + offset(b * time ** p)", {"b": 0, "p": 0}, {}),
        ("cost + cost:I(price ** p) + time", {"p": 0}, {}),
        (
            "cost + time",
            {"p": 1},
            {"random": {"time": hcm.Taste("normal", mean="price + I(price ** p)")}},
        ),
        ("cost + time", {"p": 1}, {"scale": "price + I(price ** p)"}),
    ],
)
def test_a_start_at_which_terms_coincide_is_no_alarm(generic, parameters, others):
    assert choice(generic, parameters, **others).parameters.loc[list(parameters), "free"].all()
