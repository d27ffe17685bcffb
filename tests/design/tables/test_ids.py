"""An id in any of its forms is one person, or else a message shows the forms."""

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm
from hcm_pymc.design.tables.ids import find_ids
from tests import example_models

DATA = example_models.table(24, 3).assign(id=lambda x: x.id.str[1:].astype(int) + 1)
UNITS = example_models.table(40, 1).assign(id=np.arange(40) + 1)
OF_PERSONS = ["age", "male", "w", "q1", "q2", "q3"]
PEOPLE, TRIPS = DATA.drop_duplicates("id")[["id", *OF_PERSONS]], DATA.drop(columns=OF_PERSONS)
LONG = pd.DataFrame(
    {
        "id": np.repeat([1, 2], 4),
        "task": np.tile([1, 1, 2, 2], 2),
        "option": ["a", "b"] * 4,
        "took": [1, 0, 0, 1, 1, 0, 1, 0],
    }
)


def loglik(model):
    return model.loglik(dict.fromkeys(model.parameters.index, 0.3))


def panel(data):
    """Give a mixed logit, whose likelihood depends on which tasks share a person."""
    choice = hcm.Choice("mode", "cost", specific={"car": "age"}, random={"cost": "normal"})
    return hcm.ChoiceModel(data, choice, person="id")


def with_ids(table, write):
    return table.assign(id=pd.Series([write(x) for x in table.id], table.index, dtype=object))


@pytest.mark.parametrize("builder", ["ChoiceModel", "ICLV", "LatentClass", "GHDM"])
def test_a_number_and_its_text_in_one_column_are_one_person(builder):
    mixed = DATA.assign(id=[[x, str(x), float(x)][k % 3] for k, x in enumerate(DATA.id)])
    persons = example_models.model(builder, mixed).core.design.persons
    assert persons.of_row.tolist() == (DATA.id - 1).tolist()


@pytest.mark.parametrize(
    ("people", "trips"),
    [
        ("{:04d}".format, int),
        (str, float),
        ("{}.0".format, "{:02d}".format),
        (lambda x: f"r{x}" + " " * (x % 2), "r{}".format),
        (lambda x: "\ufeff" * (x == 1) + f"r{x}", "r{}\xa0".format),
        (lambda x: x + 10**18, lambda x: str(x + 10**18)),
    ],
)
def test_tables_join_whatever_the_form_of_their_ids(people, trips):
    tables = {"people": with_ids(PEOPLE, people), "trips": with_ids(TRIPS, trips)}
    assert loglik(panel(tables)) == pytest.approx(loglik(panel(DATA)))


@pytest.mark.parametrize("write", ["7.{}".format, lambda x: f"{x}e1" if x % 2 else f"{x - 1}0"])
def test_ids_that_are_equal_only_as_numbers_stay_apart(write):
    assert loglik(panel(with_ids(DATA, write))) == pytest.approx(loglik(panel(DATA)))


def test_ids_that_differ_in_letter_case_stay_apart():
    data = with_ids(DATA, lambda x: "aA"[x % 2] + str(x // 2))
    assert loglik(panel(data)) == pytest.approx(loglik(panel(DATA)))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("001", r'"1", "001", the second in 1 row \(at index 2\)'),
        (" 1", '"1", " 1"'),
        ("1\u200b", r'"1", "1\\u200b"'),
        ("  ", '"id".*blank in 1 row'),
    ],
)
def test_two_spellings_in_one_column_are_shown(other, message):
    data = with_ids(DATA, str)
    data.loc[2, "id"] = other
    with pytest.raises(hcm.DataError, match=message):
        panel(data)


def test_ids_of_two_tables_that_nearly_match_are_shown():
    people = with_ids(PEOPLE, "r{}".format)
    trips = with_ids(TRIPS, lambda x: "R-05" if x == 5 else f"r{x}")
    with pytest.warns(hcm.DataWarning, match='"r5" of "people" and "R-05" of "trips"'):
        hcm.ChoiceModel({"people": people, "trips": trips}, hcm.Choice("mode"), person="id")


@pytest.mark.parametrize(
    "ids", [(DATA.id * 40 + 10**17).astype(float), (DATA.id + 10**8).astype("float32")]
)
def test_ids_that_a_float_has_merged_are_refused(ids):
    with pytest.raises(hcm.DataError, match=r'more digits than a float.*dtype=\{"id": str\}'):
        panel(DATA.assign(id=ids))


@pytest.mark.parametrize("write", [lambda x: x * 1e17, lambda x: f"{x * 1e17:.5E}"])
def test_rounded_ids_that_are_far_apart_give_a_warning(write):
    with pytest.warns(hcm.DataWarning, match="more digits than a float"):
        panel(with_ids(DATA, write))


def test_task_ids_need_one_spelling_only_within_a_person():
    def model(tasks):
        choice = hcm.Choice("took", task="task", alternative="option")
        return hcm.ChoiceModel(LONG.assign(task=tasks), choice, person="id")

    expected = 0.3 - 4 * np.log1p(np.exp(0.3))  # "b" is chosen in one task of four
    assert loglik(model([1, "1", "2", 2, "01", "01", "02", "02"])) == pytest.approx(expected)
    with pytest.raises(hcm.DataError, match=r'"task" spells.*"1", "01"'):
        model(["1", "01", "2", "2"] * 2)


def test_ids_are_found_in_any_form():
    known = pd.Index(["007", "r2 ", 10**18 + 1, "7.1"], dtype=object)
    asked = pd.Index([str(10**18 + 1), 7.0, "r2", "R2", 10**18, "7.10"], dtype=object)
    assert find_ids(known, asked).tolist() == [2, 0, 1, -1, -1, -1]


@pytest.mark.extended
def test_zones_and_spatial_weights_match_ids_in_any_form():
    def at_values(data, weights):
        outcome = hcm.Binary("male", "age")
        return loglik(
            hcm.SpatialGOR(
                data, outcome, coordinates=["x", "y"], spatial_weights=weights, person="id"
            )
        )

    zone = np.arange(40) // 4
    matrix = (zone[:, None] == zone) - np.eye(40)
    expected = pytest.approx(at_values(UNITS, matrix))
    mixed = UNITS.assign(zone=[str(x) if k % 2 else x for k, x in enumerate(zone.tolist())])
    assert at_values(mixed, hcm.SameZone("zone")) == expected
    labelled = pd.DataFrame(matrix, UNITS.id * 1.0, UNITS.id.map("{:03d}".format))
    assert at_values(UNITS, labelled.sample(frac=1, random_state=0)) == expected
    with pytest.raises(hcm.DataError, match=r'"zone".*blank'):
        at_values(UNITS.assign(zone=np.where(zone, zone.astype(str), " ")), hcm.SameZone("zone"))
