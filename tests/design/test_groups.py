"""The terms (... | group): their columns, their labels, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_softmax

import hcm_pymc as hcm
from tests.grouped_survey import ITEMS, MODES, arbitrary_values, grouped_survey


@pytest.fixture(scope="module")
def survey():
    return grouped_survey()


def sds(model):
    table = model.parameters
    return [x.partition("[")[2][:-1] for x in table.index[table["role"] == "group sd"]]


def look_up(values, template, levels):
    return np.array([values[template.format(x)] for x in levels])


def test_crossed_and_nested_effects_add_up_in_the_index(survey):
    formula = "x + (x | region/zone) + (0 + age || purpose)"
    model = hcm.ChoiceModel(survey, hcm.Continuous("y", formula), person="id")
    p = arbitrary_values(model)
    index = p["y_coef[Intercept]"] + p["y_coef[x]"] * survey["x"]
    nested = survey["region"] + ":" + survey["zone"].astype(str)
    for group, levels in {"region": survey["region"], "region:zone": nested}.items():
        index += look_up(p, f"y_group_effect[Intercept | {group}[{{}}]]", levels)
        index += look_up(p, f"y_group_effect[x | {group}[{{}}]]", levels) * survey["x"]
    index += look_up(p, "y_group_effect[age | purpose[{}]]", survey["purpose"]) * survey["age"]
    assert model.loglik(p) == pytest.approx(stats.norm(index, p["y_sd"]).logpdf(survey["y"]).sum())


@pytest.mark.parametrize("is_long", [False, True])
def test_each_alternative_gets_its_effect_in_wide_and_long_tables(survey, is_long):
    data, layout = survey, {}
    if is_long:
        stubs = ["cost", "time", "brand"]
        data = pd.wide_to_long(
            survey.reset_index(), stubs, "index", "alt", "_", r"\w+"
        ).reset_index()
        data, layout = (
            data.assign(mode=data["mode"] == data["alt"]),
            {"task": "index", "alternative": "alt"},
        )
    generic = "(1 | region) + (0 + cost | zone) + (1 | brand)"
    choice = hcm.Choice("mode", generic, specific={"car": "(1 | zone)"}, constants=False, **layout)
    model = hcm.ChoiceModel(data, choice)
    assert sds(model) == [
        *(f"Intercept@{x} | region" for x in MODES),
        *("cost | zone", "Intercept | brand", "Intercept | zone"),
    ]
    p = arbitrary_values(model)
    utilities = np.array(
        [
            look_up(p, f"mode_group_effect[Intercept@{x} | region[{{}}]]", survey["region"])
            + look_up(p, "mode_group_effect[cost | zone[{}]]", survey["zone"]) * survey[f"cost_{x}"]
            + look_up(p, "mode_group_effect[Intercept | brand[{}]]", survey[f"brand_{x}"])
            for x in MODES
        ]
    )
    utilities[1] += look_up(p, "mode_group_effect[Intercept@car | zone[{}]]", survey["zone"])
    chosen = survey["mode"].map(MODES.index)
    expected = log_softmax(utilities, axis=0)[chosen, np.arange(len(survey))].sum()
    assert model.loglik(p) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "expected", "correlations"),
    [
        ("(purpose | zone)", ["Intercept", "purpose[T.shop]", "purpose[T.work]"], 3),
        ("(0 + purpose | zone)", ["purpose[fun]", "purpose[shop]", "purpose[work]"], 3),
        ("(x - 1 | C(zone))", ["x"], 0),
        ("(1 + x || zone)", ["Intercept", "x"], 0),
        ("zone + I((x > 0) | (age > 0)) + (1 | zone) + (0 + x | zone)", ["Intercept", "x"], 0),
    ],
)
def test_the_left_of_the_bar_is_read_as_in_lme4(survey, formula, expected, correlations):
    model = hcm.ChoiceModel(survey, hcm.Continuous("y", formula))
    assert sds(model) == [f"{x} | zone" for x in expected]
    assert (model.parameters["role"] == "group correlation").sum() == correlations


def test_a_group_has_the_sds_and_priors_that_random_coefficients_have(survey):
    random = {"Intercept": "normal", "cost": "normal"}
    for bar, correlated in (("|", True), ("||", False)):
        grouped = hcm.ChoiceModel(survey, hcm.Choice("mode", f"cost + (cost {bar} id)"))
        choice = hcm.Choice("mode", "cost", random=random, correlated=correlated)
        mixed = hcm.ChoiceModel(survey, choice, person="id").parameters.query("role == 'taste sd'")
        assert sds(grouped) == [x.partition("[")[2][:-1] + " | id" for x in mixed.index]
        assert list(grouped.parameters.query("role == 'group sd'")["prior"]) == list(mixed["prior"])


def test_a_group_may_have_more_levels_than_a_factor():
    data = pd.DataFrame(
        {"g": [f"shop {k // 2}" for k in range(1200)], "y": np.sin(np.arange(1200))}
    )
    model = hcm.ChoiceModel(data, hcm.Continuous("y", "(1 | g)"))
    assert (model.parameters["role"] == "group effect").sum() == 600


def test_an_sd_of_one_alternative_answers_to_both_its_names(survey):
    choice = hcm.Choice("mode", "cost", specific={"car": "(1 | zone)"})
    for name in ("Intercept | zone", "Intercept@car | zone"):
        model = hcm.ChoiceModel(survey, choice, fixed={f"mode_group_sd[{name}]": 0.7})
        assert model.parameters.loc["mode_group_sd[Intercept | zone]", "status"] == "fixed at 0.7"


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (hcm.Continuous("y", "x | zone"), r"term of its own"),
        (hcm.Continuous("y", "x:(1 | zone)"), r"term of its own"),
        (hcm.Continuous("y", "(1 | )"), r"a group after"),
        (hcm.Continuous("y", "(0 | zone)"), r"terms before its bar"),
        (hcm.Continuous("y", "(1 | np.log(zone))"), r"a group is a column"),
        (hcm.Continuous("y", "(1 | zonne)"), r"zone"),
        (hcm.Continuous("y", "(1 | zone) + (x | zone)"), r"twice"),
        (hcm.Continuous("y", "(s(x) | zone)"), r"cannot stand there"),
        (hcm.Continuous("y", "(1 | one)"), r"one level only"),
        (hcm.Continuous("y", "(1 | gaps)"), r"missing"),
        (hcm.Continuous("y", "(1 | row)"), r"more than one answer"),
        (hcm.Choice("mode", "cost + (0 + age | zone)"), r"say nothing about"),
        (hcm.Choice("mode", "cost", scale="(1 | zone)"), r"cannot stand in scale="),
    ],
)
def test_a_group_that_has_no_meaning_is_refused(survey, outcome, message):
    data = survey.assign(one=1, gaps=survey["zone"].replace(0, np.nan), row=survey.index)
    with pytest.raises(hcm.HCMError, match=message):
        hcm.ChoiceModel(data, outcome)


@pytest.mark.parametrize(
    ("causes", "message"),
    [("(1 | id)", "more than one person"), ("(1 | purpose)", "one value a person")],
)
def test_the_group_of_a_latent_holds_several_whole_persons(survey, causes, message):
    with pytest.raises(hcm.HCMError, match=message):
        hcm.ICLV(
            survey,
            latents={"care": causes},
            indicators=hcm.Continuous(ITEMS, "care"),
            choice=hcm.Binary("owns", "care"),
            person="id",
        )
