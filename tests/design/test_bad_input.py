"""Each fault gets an error or a warning with its place, its cause and the way out."""

import io

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm
from tests.oracles.iclv import MODES, choice, long_choice, model, table, to_long

DATA = table()
LONG = to_long(DATA)
BY_CAR = DATA.index[DATA["mode"] == "car"]
SECOND_TRIP = DATA.index[DATA.id.duplicated()][0]


def edited(data, column, rows, value):
    return data.assign(**{column: data[column].astype(object).mask(data.index.isin(rows), value)})


def read(text):
    return pd.read_csv(io.StringIO(text))


FAULTS = [
    (
        edited(DATA, "has_car", BY_CAR[:4], 0),
        rf'"car" is chosen in 4 rows where "has_car" is 0 \(first at index {BY_CAR[0]}, ',
    ),
    (edited(DATA, "has_car", [5], 2), r'"has_car".*0 or 1, but is 2 in 1 row \(at index 5\)'),
    (edited(DATA, "has_car", [5], None), r'"has_car".*missing.*index 5'),
    (edited(DATA, "cost_bus", [4, 9], np.nan), r'"cost_bus".*2 rows \(at index 4, 9\). Fill'),
    (edited(DATA, "cost_bus", [4], np.inf), r'"cost_bus".*infinite in 1 row'),
    (edited(DATA, "age", [7], pd.NA).set_axis(DATA.index + 100), r'"age".*index 107'),
    (edited(DATA, "y1", [7], np.inf), r'"y1".*infinite'),
    (edited(DATA, "id", [7], None), r'"id".*missing.*index 7'),
    (edited(DATA.astype({"id": str}), "id", [7], "3 "), '"id" spells one label in several ways'),
    (edited(DATA, "q2", [7], 99), r'"q2" has 99 in 1 row.*missing=\[99\]'),
    (edited(DATA, "owns", [7], -1), r'"owns" has -1 in 1 row.*missing=\[-1\]'),
    (edited(DATA, "mode", BY_CAR[:1], "CAR"), 'several ways: "car", "CAR"|"CAR", "car"'),
    (edited(DATA, "cost_bus", [2], "3,5"), r'"cost_bus".*"3,5" in 1 row.*decimal=","'),
    (edited(DATA, "cost_bus", [2], "1 200"), r'"cost_bus".*"1 200".*thousands'),
    (edited(DATA, "cost_bus", [2], "n/a"), r'"cost_bus".*"n/a".*na_values'),
    (DATA.assign(age=DATA.age.round(2).astype(str).str.replace(".", ",")), '"age".*decimal'),
    (DATA.assign(age=pd.Timestamp("2020-01-01")), '"age".*Convert them to numbers'),
    (DATA.assign(y1=np.nan), '"y1" has no answer at all'),
    (
        edited(DATA, "age", [SECOND_TRIP], 9.0),
        f'"age" must have one value a person.*1 person: {DATA.id[SECOND_TRIP]}',
    ),
    (
        edited(DATA, "owns", [SECOND_TRIP], 1 - DATA.owns[SECOND_TRIP]),
        '"owns" must have one value a person',
    ),
    (DATA.rename(columns={"age": "Age"}), 'no column "age".*Did you mean "Age"'),
    (DATA.set_index("id"), r"reset_index\(\)"),
    (DATA.drop(columns="cost_walk"), '"cost" of "walk" is in none of the columns "cost_walk"'),
    (DATA.assign(bus_cost=1.0), 'could be "cost_bus" or "bus_cost"'),
    (pd.concat([DATA, DATA.age], axis=1), '2 columns are called "age"'),
    (DATA.iloc[:0], "empty"),
    (DATA.assign(male=np.where(DATA.male, "Z\u00fcrich", "Zu\u0308rich")), "several ways"),
    (DATA.reindex([*DATA.index, 9000]), r'1 row with nothing.*9000.*dropna\(how="all"\)'),
    (read(DATA.to_csv(sep=";", index=False)), 'sep=";"'),
    (read(DATA.to_csv(sep=";", decimal=",", index=False).replace(",", "", -1)), 'sep=";"'),
    (read(DATA.to_csv(sep="\t", index=False)), r'sep="\\t"'),
    (read("Survey" + "," * 12 + "\n" + DATA.to_csv(index=False)), "title.*header=1"),
    (read("Survey\n" + DATA.to_csv(index=False)), "title.*header=1"),
    ("survey.csv", "not a DataFrame.*read_csv"),
]


@pytest.mark.parametrize(("data", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_a_fault_in_a_wide_table_is_named(data, message):
    with pytest.raises(hcm.DataError, match=message):
        model(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (edited(LONG, "mode", [3, 4, 5], 0), r"no alternative as chosen in 1 task \(1\).*3, 4, 5"),
        (edited(LONG, "mode", [3, 5], 1), "more than one alternative as chosen in 1 task"),
        (edited(LONG, "mode", [3], 2), "must be 0 or 1"),
        (edited(LONG, "offered", [3 * BY_CAR[0] + 1], 0), '"car" is chosen in 1 row where'),
        (edited(LONG, "offered", [3, 4, 5], 0), "no available alternative in 3 rows"),
        (edited(LONG, "option", [3], None), '"option".*missing'),
        (pd.concat([LONG, LONG.iloc[[4]]]), r"2 rows \(at index 4, 4\) share"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_in_a_long_table_is_named(data, message):
    with pytest.raises(hcm.DataError, match=message):
        hcm.ChoiceModel(data, long_choice())


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (
            choice(specific={"cra": "age"}),
            'names "cra", which is no alternative. Did you mean "car"',
        ),
        (choice(alternatives=["bus", "car"]), '"mode" has "walk"'),
        (choice("cots"), 'no column "cots"'),
        (choice("cost +"), "Could not read the generic terms"),
        (choice("mode ~ cost"), "one right-hand side"),
        (choice("0 + cost"), "constants=False"),
        (choice("np.lgo(cost)"), '"np.lgo" in the generic terms.*not allowed'),
        (choice("np.where(cost)"), "Could not evaluate"),
        (hcm.Binary("owns", "np.log(male)"), r'"np.log\(male\)".*infinite in \d+ rows'),
        (hcm.Binary("owns", "owns"), "An outcome as a predictor"),
        (hcm.Binary("q2"), "a binary outcome has two"),
        (hcm.Ordinal("mode"), r"text.*order is unknown. Give levels="),
        (hcm.Ordinal("y1"), "hcm.Continuous"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_in_an_outcome_is_named(outcome, message):
    with pytest.raises(hcm.HCMError, match=message):
        hcm.ChoiceModel(DATA, outcome)


@pytest.mark.parametrize(
    ("latents", "formula", "message"),
    [
        ({"green": None}, "gren", 'no column "gren".*Did you mean "green"'),
        ({"green": None, "idle": None}, "green", 'No indicator measures the latent "idle"'),
        ({"age": None}, "age", "has the name of a column"),
        ({"a": None}, "np.tanh(a)", "is a function of a latent"),
    ],
)
def test_a_slip_in_the_latents_is_named(latents, formula, message):
    with pytest.raises(hcm.HCMError, match=message):
        hcm.ICLV(DATA, latents=latents, indicators=hcm.Continuous(["y1", "y2"], formula))


@pytest.mark.parametrize(
    ("data", "outcome", "message"),
    [
        (edited(DATA, "q1", [0], 99), hcm.Ordinal("q1"), r"missing=\[-1, 99\]"),
        (DATA, hcm.Ordinal("q2", levels=[1, 2, 3, 4, 5]), "answer 5.*rests on the prior"),
        (DATA.assign(owns=2 - DATA.owns), hcm.Binary("owns"), "2 is taken as yes"),
        (DATA, choice(attributes={"time": {"bus": "age"}}), '"time", which no formula'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_input_warns_at_the_callers_line(data, outcome, message):
    with pytest.warns(hcm.DataWarning, match=message) as caught:
        hcm.ChoiceModel(data, outcome)
    assert caught[0].filename == __file__


def test_weights_must_be_one_non_negative_number_a_person():
    for weights, message in ((-DATA.male, "negative"), (DATA.cost_bus, "one value a person")):
        with pytest.raises(hcm.DataError, match=message):
            model(DATA.assign(w=weights), weights="w")


def test_an_alternative_that_is_never_available_is_named():
    data = DATA.assign(cost_air=1.0, has_air=0)
    outcome = choice(alternatives=[*MODES, "air"], available={"air": "has_air"})
    with pytest.raises(hcm.IdentificationError, match="Intercept@air"):
        hcm.ChoiceModel(data, outcome)
