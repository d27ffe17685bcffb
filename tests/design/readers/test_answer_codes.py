"""A code or a label that may mean no answer is named, and ordinary answers raise no warning."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm

pytestmark = pytest.mark.filterwarnings("error::hcm_pymc.HCMWarning")

ROWS = 240
RNG = np.random.default_rng(3)
BASE = pd.DataFrame(RNG.normal(size=(ROWS, 5)), columns=["x", "p_A", "p_B", "t_A", "t_B"])
SCALE = ["Never", "Sometimes", "Often"]


def table(values, ordered=False):
    y = pd.Series([values[k % len(values)] for k in range(ROWS)])
    return BASE.assign(y=pd.Categorical(y, values, ordered=True) if ordered else y)


def said(data, outcome):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            hcm.ChoiceModel(data, outcome)
        except hcm.HCMError as error:
            return " ".join([*(str(x.message) for x in caught), str(error)])
    return " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize("label", ["Don’t know", "-9. Refused", "NOT APPLICABLE", "DK/NA", 99])
def test_a_label_for_no_answer_at_either_end_is_named_until_it_is_settled(label):
    for levels in ([*SCALE, label], [label, *SCALE]):
        data = table(levels, ordered=True)
        assert f"missing=[{hcm.errors.show(label)}]" in said(data, hcm.Ordinal("y", "x"))
        assert not said(data, hcm.Ordinal("y", "x", levels=levels))
        assert not said(data, hcm.Ordinal("y", "x", missing=[label]))


@pytest.mark.parametrize(
    "levels",
    [
        ["Disagree", "Not sure", "Agree"],
        ["No", "Yes"],
        ["Not at all", 2, 3, "Very"],
        ["None", "Some", "A lot"],
        [-3, -2, -1, 0, 1, 2, 3],
        [-3, -2, -1, 0, 1],
        [-1, 0, 1],
        [*range(11)],
    ],
)
def test_an_ordinary_scale_raises_no_warning(levels):
    assert not said(table(levels, ordered=True), hcm.Ordinal("y", "x"))


def test_minus_one_below_a_scale_from_zero_is_named():
    assert "missing=[-1]" in said(table([*range(-1, 11)]), hcm.Ordinal("y", "x"))


@pytest.mark.parametrize("levels", [["Yes", "No"], ["1. Ja", "2. Nein"], ["Owns", "Does not own"]])
@pytest.mark.parametrize("kind", [hcm.Binary, hcm.Ordinal])
def test_yes_before_no_is_named(levels, kind):
    data = table(levels, ordered=True)
    assert f'levels=["{levels[1]}", "{levels[0]}"]' in said(data, kind("y", "x"))
    assert not said(data, kind("y", "x", levels=levels))


@pytest.mark.parametrize("code", [-1, -9, 9, 99, 999, "Refused"])
def test_a_stray_code_in_a_choice_is_named(code):
    data = table([1, 2, 3, code])
    assert "missing=" in said(data, hcm.Choice("y"))
    assert not said(data, hcm.Choice("y", alternatives=[1, 2, 3, code]))
    assert not said(data, hcm.Choice("y", missing=code))
    long = table([0, 1, 1, 0, code, code]).assign(task=BASE.index // 2, option=BASE.index % 2)
    assert "missing=" in said(long, hcm.Choice("y", task="task", alternative="option"))


@pytest.mark.parametrize("codes", [[0, 1], [1, 2, 5], [-1, 1], [10, 20, 77, 80], ["A", "None"]])
def test_ordinary_alternatives_raise_no_warning(codes):
    assert not said(table(codes), hcm.Choice("y"))


@pytest.mark.parametrize(
    ("outcome", "values", "code"),
    [
        (hcm.Count("y"), RNG.poisson(3, ROWS), 99),
        (hcm.Count("y"), RNG.poisson(3, ROWS), -1),
        (hcm.Continuous("y"), RNG.normal(size=ROWS), -99),
        (hcm.Continuous("y"), RNG.gamma(2, 10, ROWS), -1),
        (hcm.Continuous("y"), RNG.integers(18, 80, ROWS), 999),
        (hcm.Censored("y", lower=0), RNG.normal(5, 5, ROWS).clip(0), 999),
    ],
)
def test_a_stray_code_in_a_number_is_named(outcome, values, code):
    assert not said(BASE.assign(y=values), outcome)
    assert "missing=" in said(BASE.assign(y=np.where(BASE.index < 8, code, values)), outcome)


def test_ordinary_numbers_that_reach_such_codes_raise_no_warning():
    for values in (range(100), range(-9, 4), range(-1, 6), [*range(0, 100, 5), 99]):
        assert not said(table(list(values)), hcm.Continuous("y"))


def test_missing_by_column_blanks_each_columns_own_codes():
    data = table([1, 2, 9]).assign(z=np.resize([1, 2, 9, 9, 0], ROWS))
    by_column = hcm.ChoiceModel(data, hcm.Continuous(["y", "z"], missing={"y": 9, "z": [0]}))
    blanked = data.assign(y=data.y.replace(9, np.nan), z=data.z.replace(0, np.nan))
    by_hand = hcm.ChoiceModel(blanked, hcm.Continuous(["y", "z"]))
    params = dict.fromkeys(by_hand.core.parameters.labels, 2.0)
    assert by_column.loglik(params) == by_hand.loglik(params)
    with pytest.raises(hcm.SpecificationError, match='Did you mean "item1"'):
        hcm.Ordinal(["item1", "other"], missing={"itme1": [9]})


def test_missing_that_can_match_nothing_is_said():
    labelled, coded = table([*SCALE, "No reply"], ordered=True), table([1, 2, 3, 4])
    assert 'Write missing=["No reply"]' in said(labelled, hcm.Ordinal("y", missing=[99]))
    assert "matches nothing" in said(table([*SCALE, "?"], True), hcm.Ordinal("y", missing=[99]))
    assert "matches nothing" in said(coded, hcm.Ordinal("y", missing=["Refused"]))
    assert "Spell it" in said(table(["A", "B", "Absent"]), hcm.Choice("y", missing="absent"))
    assert not said(coded, hcm.Ordinal("y", missing=[-1, 98, 99]))


def test_a_label_that_read_csv_blanks_is_traced_to_it():
    written = table(["A", "B", "None"]).assign(task=BASE.index // 3, chosen=BASE.index % 3 == 0)
    data = pd.read_csv(io.StringIO(written.to_csv()))
    for outcome in (
        hcm.Choice("y", alternatives=["A", "B", "None"]),
        hcm.Choice("y", specific={"None": "x"}),
        hcm.Choice("chosen", task="task", alternative="y"),
        hcm.Ordinal("y", levels=["None", "A", "B"]),
    ):
        assert "keep_default_na" in said(data, outcome)


def test_an_alternative_that_has_columns_and_no_chooser_is_named():
    data = table(["A", "B"])
    offered = data.assign(p_C=1.0, t_C=2.0)
    assert 'alternatives=["A", "B", "C"]' in said(offered, hcm.Choice("y", "p + t"))
    assert not said(offered, hcm.Choice("y", "p + t", alternatives=["A", "B"]))
    derived = data.assign(p_mean=1.0, t_mean=1.0, p_A_old=1.0, t_A_old=1.0, p_fuel=1.0)
    assert not said(derived, hcm.Choice("y", "p + t"))


@pytest.mark.parametrize(
    "make",
    [
        lambda x: hcm.Choice("y", available={"A": x}),
        lambda x: hcm.Choice("y", attributes={"p": {"A": x}}),
        lambda x: hcm.Choice("y", task=x, alternative="option"),
        lambda x: hcm.Choice("y", task="task", alternative=x),
        lambda x: hcm.Choice("y", alternatives={1: x, 2: "B"}),
        lambda x: hcm.Choice("y", nests={"all": [x, "B"]}),
        lambda x: hcm.Choice("y", table=x),
        lambda x: hcm.Choice("y", missing=[x]),
        lambda x: hcm.Ordinal("y", levels=[x, 2]),
        lambda x: hcm.Utility(alternatives=[x]),
        hcm.Captive,
    ],
)
def test_values_in_the_place_of_one_name_are_refused(make):
    for wrong in (BASE.x > 0, ["a", "b"], {"a": "b"}, np.ones(3)):
        with pytest.raises(hcm.SpecificationError):
            make(wrong)


def test_a_blank_is_no_answer_unless_it_is_a_declared_alternative():
    data, params = table(["A", "B", ""]), {"y_coef[Intercept@B]": 0.0}
    undeclared = hcm.ChoiceModel(data, hcm.Choice("y"))
    assert undeclared.loglik(params) == pytest.approx(-ROWS * 2 / 3 * np.log(2))
    declared = hcm.ChoiceModel(data, hcm.Choice("y", alternatives=["", "A", "B"]))
    params["y_coef[Intercept@A]"] = 0.0
    assert declared.loglik(params) == pytest.approx(-ROWS * np.log(3))


def test_a_label_among_numbers_is_pointed_to_missing():
    assert "missing=" in said(table([0, 1, 2, 5, "Refused"], ordered=True), hcm.Count("y"))
