"""Text that was meant as numbers is never a factor in silence, and real factors stay quiet."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow
import pytest
from pandas.io.stata import StataMissingValue
from scipy.stats import norm

import hcm_pymc as hcm
from tests import example_models

ROWS = 48
DATA = pd.DataFrame({"y": np.sin(np.arange(ROWS)), "w": 1.0})
STEPS = np.arange(12) + 1
UNITS = example_models.table(60, 1)


def having(values, name="x"):
    """Give the table a column in which some values follow each other over and over."""
    values = values if isinstance(values, pd.Series) else pd.Series(list(values))
    return DATA.assign(**{name: values.array.take(np.arange(ROWS) % len(values))})


def model(data, formula="x", **common):
    return hcm.ChoiceModel(data, hcm.Continuous("y", formula), **common)


def coefficients(model):
    return sum("x" in label for label in model.parameters.index)


def at_ones(model):
    return model.loglik(dict.fromkeys(model.parameters.index, 1.0))


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (["10 min", "20 min", "30 min"], "Remove the unit"),
        (["5km", "10 km", "over 10 km"], "Remove the unit"),
        (["1,5\xa0kg", "2\xa0kg"], "decimal="),
        (["CHF 3", "CHF 4", "free"], "currency"),
        (["R$ 5", "R$ 10"], "currency"),
        (["-$5", "-$10", "₹20"], "currency"),
        (["30 EUR/month", "40 EUR/month"], "currency"),
        (["50k", "75k"], "unit"),
        (["80 m²", "95 m²"], "unit"),
        (["2.5 knots", "3 knots"], "unit"),
        ([f"{x} trips" for x in STEPS], "unit"),
        (["(3)", "(4)", "(6)", "5"], "minus in front"),
        (["-", "-", "-", "1.5", "3"], r'na_values=\["-"\]'),
        (["\u2014", "\u2014", ".", "1", "3"], "na_values"),
        (["no car", "no car", "no car", "3.5", "4"], "na_values"),
        (["2024-01-02", "2024-02-01"], "dates.*parse_dates"),
        (["2024-01-02T08:00:00+01:00", "2024-01-02 09:00"], "dates"),
        (["1/2/2024", "13/2/2024"], "dayfirst"),
        (["2 Jan 2024", "March 3, 2024"], "dates"),
        (["0:45", "1:30"], "times"),
        (pd.Series([0, 1, 2, "3 or more"], dtype="category"), "convert_categoricals=False"),
    ],
    ids=lambda value: "" if isinstance(value, str) else str(next(iter(value))),
)
def test_numbers_as_text_are_a_factor_only_with_a_warning_or_with_c(values, advice):
    with pytest.warns(hcm.DataWarning, match=rf'"x".*read as a factor.*{advice}.*C\(\)'):
        model(having(values))
    assert coefficients(model(having(values), "C(x)")) == len(set(values)) - 1


@pytest.mark.parametrize(
    "values",
    [
        ["18-29", "30-59", "60+"],
        ["0 cars", "1 car", "2 cars", "3 cars"],
        ["0", "1", "2+", "2+", "2+"],
        ["under 5 km", "5-10 km", "10+ km"],
        ["<$25k", "$25k-$50k", ">$50k"],
        ["1 year", "2 to 5 years", "more than 5 years"],
        [f"Zone {x}" for x in STEPS],
        ["Euro 4", "Euro 5", "Euro 6"],
        ["v1.1", "v1.2"],
        ["3G", "4G", "5G"],
        ["1st", "2nd", "3rd", "4th", "5th"],
        ["1 Never", "2 Sometimes", "3 Often"],
        ["07:00-09:00", "09:00-16:00"],
        ["May", "June"],
        ["-", "yes"],
        pd.Series(pd.cut(STEPS, 3)),
        pd.Series(pd.cut(STEPS, 3).astype(str)),
        pd.Series(["10 min", "20 min"], dtype="category"),
        pd.Series([1.5, 2.5, 4], dtype="category"),
    ],
    ids=lambda values: str(next(iter(values))),
)
def test_real_factors_give_no_warning(values):
    assert coefficients(model(having(values))) == len(set(values)) - 1


@pytest.mark.parametrize("builder", example_models.BUILDERS)
def test_every_builder_warns_of_a_unit(builder):
    name = "price" if builder in ("GHDM", "SpatialGOR") else "male"
    with pytest.warns(hcm.DataWarning, match=f'"{name}".*"0 EUR"'):
        example_models.model(builder, UNITS.assign(**{name: ["0 EUR", "5 EUR"] * 30}))


def test_a_variable_of_stata_with_one_labelled_value_is_named(tmp_path):
    labels = {"x": {12: "12 or more"}}
    having(STEPS).to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    with pytest.warns(hcm.DataWarning, match='"12 or more".*convert_categoricals'):
        model(pd.read_stata(tmp_path / "a.dta"))


@pytest.mark.parametrize("name", ["y", "w"])
@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (["3 km", "4.5 km"], "Remove the unit"),
        (["3", "-"], "na_values"),
        (["02.01.2024", "03.01.2024"], "dates.*dayfirst=True"),
    ],
)
def test_a_response_or_weight_that_is_no_number_is_refused_with_the_cause(name, values, advice):
    with pytest.raises(hcm.DataError, match=f'"{name}" should hold numbers.*{advice}'):
        model(having(values, name), None, weights="w")


def test_a_unicode_minus_and_decimals_are_read_as_the_numbers_that_they_are():
    expected = norm.logpdf(DATA.y, 1 + np.resize([-1.5, -2, 3], ROWS)).sum()
    with pytest.warns(hcm.DataWarning, match="Unicode minus.*read as -1.5"):
        typeset = model(having(["\u22121.5", "\u20132", "\uff13\u200b"]))
    assert at_ones(typeset) == pytest.approx(expected)
    assert at_ones(model(having(map(Decimal, ["-1.5", "-2", "3"])))) == pytest.approx(expected)


@pytest.mark.parametrize("blank", ["", "  ", "\xa0", "\u200b", StataMissingValue(101)], ids=ascii)
def test_a_blank_is_no_answer_and_no_level(blank):
    data = having(pd.Series([0.5, blank, 2.0], dtype=object), "y")
    assert at_ones(model(data, None)) == pytest.approx(ROWS / 3 * norm.logpdf([0.5, 2], 1).sum())
    for values in (["a", "b", blank], [1.5, blank, blank]):
        with pytest.raises(hcm.DataError, match=r'"x".*(blank|missing).* in (16|32) rows'):
            model(having(pd.Series(values, dtype=object)))


@pytest.mark.parametrize(
    ("other", "shown"),
    [
        ("São Paulo\u200b", r"Paulo\\u200b"),
        ("São\xa0Paulo", r"São\\xa0Paulo"),
        ("São Pau\xadlo", r"Pau\\xadlo"),
        ("Sa\u0303o Paulo", r"Sa\\u0303o"),
        ("São  Paulo", "São  Paulo"),
    ],
)
def test_levels_that_look_alike_are_shown_with_what_tells_them_apart(other, shown):
    with pytest.raises(hcm.DataError, match=f'several ways: "São Paulo", .*{shown}'):
        model(having(["São Paulo", "Rio", other]))


@pytest.mark.parametrize("levels", [["None", "low", "high"], ["NA", "EU"], ["None", "1", "2"]])
def test_a_level_that_read_csv_blanked_is_named_and_the_advice_restores_it(levels):
    text = having(levels).to_csv(index=False)
    with pytest.raises(hcm.DataError, match=r'keep_default_na=False, na_values=\[""\]'):
        model(pd.read_csv(io.StringIO(text)), "C(x)")
    read = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    assert coefficients(model(read, "C(x)")) == len(levels) - 1


def test_tuples_as_levels_are_refused():
    with pytest.raises(hcm.DataError, match="holds tuples"):
        model(having([(1, "a"), (2, "b")]), "C(x)")


def test_a_gap_in_a_measurement_gets_no_advice_on_levels():
    with pytest.raises(hcm.DataError, match=r"drop the rows\.$"):
        model(having([1.5, np.nan, 2.5]))


@pytest.mark.parametrize("name", ["x", "y", "w", "id"])
@pytest.mark.parametrize(
    "cells",
    [
        pd.Series([1.0, [1, 2]]),
        pd.Series([{"a": 1}, {"a": 2}]),
        pd.Series([{1}, (1, [2])]),
        pd.Series([np.ones(2), np.ones(3)]),
        pd.Series([[1], [2]], dtype=pd.ArrowDtype(pyarrow.list_(pyarrow.int64()))),
        pd.Series([1j, 2]),
    ],
    ids=["list", "dict", "set", "array", "arrow", "complex"],
)
def test_a_cell_with_several_values_is_refused_only_if_it_is_used(name, cells):
    data = having(STEPS).assign(id=range(ROWS), other=having(cells).x)
    model(data, weights="w", person="id")
    with pytest.raises(hcm.DataError, match=f'Column "{name}".* holds'):
        model(data.assign(**{name: data.other}), weights="w", person="id")
