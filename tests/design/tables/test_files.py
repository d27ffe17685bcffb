"""A file that was read wrongly, or something else in place of a table, is named as the cause."""

import io
import re

import pandas as pd
import pytest

import hcm_pymc as hcm
from tests import example_models

DATA = example_models.table(30, 2)[["id", "mode", "age", "region", "cost_bus", "cost_car"]]
DATA = DATA[DATA["mode"] != "walk"]
CHOICE = hcm.Choice("mode", "cost", specific={"car": "age + region"})
QUESTIONS = [f"What is your\n{name}?" for name in DATA]


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def model(data):
    return hcm.ChoiceModel(data, CHOICE, person="id")


def loglik(data):
    made = model(data)
    return made.loglik(dict.fromkeys(made.parameters.index, 0.3))


@pytest.mark.parametrize(
    "rows",
    [
        [QUESTIONS, [f'{{"ImportId":"QID{k}"}}' for k in range(6)]],
        [QUESTIONS],
        [[None, None, "years", None, "EUR", "EUR"]],
        [[None, "Response", "Response", "Response", None, None]],
    ],
    ids=["Qualtrics", "questions", "units", "SurveyMonkey"],
)
def test_the_advice_on_extra_header_rows_reads_the_file(rows):
    text = pd.concat([pd.DataFrame(rows, columns=DATA.columns), DATA]).to_csv(index=False)
    with pytest.raises(hcm.DataError, match="more than one header row") as caught:
        model(read(text))
    advised = re.search(r"skiprows=\[(.*)\]", str(caught.value))[1]
    skipped = [int(x) for x in advised.split(",")]
    assert loglik(read(text, skiprows=skipped)) == pytest.approx(loglik(DATA))


def test_a_first_person_who_refused_to_answer_is_no_header():
    data = pd.DataFrame({"id": list("abcd"), "y": ["Refused", 1, 2, 4], "z": ["Refused", 3, 1, 2]})
    hcm.ChoiceModel(data, hcm.Continuous("y", missing=["Refused"]), person="id")


def test_a_header_among_the_rows_is_named():
    text = DATA.to_csv(index=False)
    with pytest.raises(hcm.DataError, match=rf"repeats its header.*index {len(DATA)}\)"):
        model(read(text + text))


def test_a_row_of_totals_is_named_but_a_brand_called_total_is_not():
    data = pd.DataFrame({"brand": ["Esso", "Shell", "BP", "Total"], "y": [1.0, 2, 4, 3]})
    hcm.ChoiceModel(data, hcm.Continuous("y"))
    with pytest.warns(hcm.DataWarning, match=r"totals of its columns.*skipfooter=1"):
        hcm.ChoiceModel(data.assign(y=[1.0, 2, 4, 7]), hcm.Continuous("y"))


def test_two_rows_of_names_are_named():
    with pytest.raises(hcm.DataError, match="get_level_values"):
        model(DATA.set_axis(pd.MultiIndex.from_arrays([DATA.columns, QUESTIONS]), axis=1))


def test_a_space_after_each_separator_gives_the_same_fit():
    text = DATA.to_csv(index=False).replace(",", ", ")
    assert loglik(read(text)) == pytest.approx(loglik(DATA))
    assert model(read(text)).parameters.index.equals(model(DATA).parameters.index)


@pytest.mark.parametrize(
    "text",
    [
        DATA.to_csv(index=False, quoting=2),
        DATA.to_csv(index=False).replace("east", '"east"'),
        DATA.to_csv(index=False).replace("east", "NA"),
    ],
    ids=["quoted names", "quoted text", "NA"],
)
def test_a_space_that_hides_quotes_or_gaps_is_named(text):
    with pytest.raises(hcm.DataError, match="skipinitialspace=True"):
        model(read(text.replace(",", ", ")))


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (DATA.iloc[0], r"iloc\[\[i\]\]"),
        ([DATA, DATA], "pd.concat"),
        (DATA.iloc[0].to_dict(), r"pd.DataFrame\(\[data\]\)"),
        (DATA.to_dict("list"), r"pd.DataFrame\(data\)"),
        ({"a": DATA, "b": DATA.age}, r'data\["b"\].*Series'),
    ],
    ids=["row", "list", "record", "columns", "Series in a dict"],
)
def test_something_else_in_place_of_a_table_is_named(data, advice):
    with pytest.raises(hcm.DataError, match=advice):
        model(data)


@pytest.mark.parametrize("data", [DATA, {"trips": DATA}], ids=["one table", "joined"])
def test_values_in_place_of_the_name_of_a_column_are_named(data):
    with pytest.raises(hcm.SpecificationError, match="Series"):
        choice = hcm.Choice("mode", "cost", available={"car": DATA.age > -9})
        hcm.ChoiceModel(data, choice, person="id")


@pytest.mark.parametrize("is_joined", [False, True])
def test_new_data_with_other_tables_than_the_models_are_refused(is_joined):
    fit = model({"trips": DATA} if is_joined else DATA).fit("ml", progressbar=False)
    for method in (fit.predict, fit.score):
        with pytest.raises(hcm.DataError, match="Pass it in the same way"):
            method({"a": DATA})
