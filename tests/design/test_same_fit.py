"""Forms of one table that must all give the same likelihood."""

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.oracles.iclv import MODES, TRUTH, choice, long_choice, ml, model, table, to_long

DATA = table()
TERMS = {"generic": "cost + cost:b", "specific": {"car": "a"}}
WORDS = ["never", "rarely", "often", "always"]


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(model(DATA).loglik(TRUTH), abs=1e-6)


FORMS = {
    "text ids": lambda x: x.assign(id="p" + x.id.astype(str)),
    "duplicated index": lambda x: x.set_axis(np.arange(len(x)) % 5),
    "multi-index": lambda x: x.set_index([x.male.rename("m"), x.id.rename("i")]),
    "booleans": lambda x: x.astype({"male": bool, "has_car": bool, "owns": bool}),
    "object booleans": lambda x: x.assign(male=(x.male == 1).astype(object)),
    "nullable": lambda x: x.convert_dtypes(),
    "arrow": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    "polars": polars.from_pandas,
    "categorical choice": lambda x: x.astype({"mode": "category", "id": "category"}),
    "numbers as text": lambda x: x.astype({k: str for k in ["age", "q1", "cost_bus", "has_car"]}),
    "float codes": lambda x: x.astype({"q1": float, "owns": float, "id": float}),
    "NaN for the missing code": lambda x: x.assign(q1=x.q1.where(x.q1 > 0)),
    "pd.NA for the missing code": lambda x: x.assign(q1=x.q1.astype("Int8").where(x.q1 > 0)),
    "indicator on the first row only": lambda x: x.assign(q2=x.q2.mask(x.id.duplicated())),
    "NaN where unavailable": lambda x: x.assign(cost_car=x.cost_car.where(x.has_car == 1)),
    "BOM and spaces": lambda x: x.rename(columns={"id": "\ufeffid", "cost_bus": " cost_bus "}),
    "other patterns": lambda x: x.rename(
        columns={"cost_bus": "bus_cost", "cost_car": "cost.car", "cost_walk": "costwalk"}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_table_does_not_matter(form, expected):
    assert model(FORMS[form](DATA)).loglik(TRUTH) == expected


@given(seed=st.integers(0, 2**32 - 1), long=st.booleans())
def test_row_order_and_layout_do_not_matter(expected, seed, long):
    data, mode = (to_long(DATA), long_choice(**TERMS)) if long else (DATA, None)
    assert model(data.sample(frac=1, random_state=seed), mode).loglik(TRUTH) == expected


def test_absent_rows_of_a_long_table_are_unavailable(expected):
    long = to_long(DATA).query("offered == 1")
    assert model(long, long_choice(**TERMS, available=None)).loglik(TRUTH) == expected


def test_task_numbers_may_start_again_with_each_person(expected):
    long = to_long(DATA)
    long["task"] -= long.groupby("id").task.transform("min")
    assert model(long, long_choice(**TERMS)).loglik(TRUTH) == expected


@pytest.mark.parametrize("codes", [(5, 1, 2), (2.0, 1.0, 0.0), ("1", "2", "10"), ("z", "y", "x")])
def test_codes_of_alternatives_are_names_and_not_positions(codes, expected):
    data = DATA.assign(mode=DATA["mode"].map(dict(zip(MODES, codes, strict=True))))
    mode = choice(**TERMS, alternatives=dict(zip(codes, MODES, strict=True)))
    assert model(data, mode).loglik(TRUTH) == expected


def test_alternatives_settle_several_spellings(expected):
    data = DATA.assign(mode=DATA["mode"].mask((DATA["mode"] == "car") & (DATA.male == 1), "Car "))
    names = {"bus": "bus", "car": "car", "Car ": "car", "walk": "walk"}
    assert model(data, choice(**TERMS, alternatives=names)).loglik(TRUTH) == expected
    with pytest.warns(hcm.DataWarning, match='"Car ", read as the alternatives'):
        assert model(data, choice(**TERMS, alternatives=MODES)).loglik(TRUTH) == expected


def test_likert_answers_as_text_give_the_fit_of_the_codes():
    def fit(column, **arguments):
        return ml(hcm.ChoiceModel(DATA.assign(q2=column), hcm.Ordinal("q2", "age", **arguments)))

    words, expected = DATA.q2.map(dict(enumerate(WORDS, 1))), fit(DATA.q2).params
    assert_allclose(fit(words, levels=WORDS).params, expected)
    ordered = pd.Categorical(words, [*WORDS, "no idea"], ordered=True)
    assert_allclose(fit(ordered, missing=["no idea"]).params, expected)


def test_names_with_spaces_and_accents_work_in_backticks():
    data = DATA.rename(columns={"age": "âge (ans)", "male": "sex.m", "owns": "a vélo"})
    plain = ml(hcm.ChoiceModel(DATA, hcm.Binary("owns", "center(age) + male")))
    odd = ml(hcm.ChoiceModel(data, hcm.Binary("a vélo", "center(`âge (ans)`) + sex.m")))
    assert_allclose(odd.params, plain.params)


def test_an_alternative_left_out_of_an_attribute_gets_zero():
    attributes = {"cost": {"bus": "cost_bus", "car": "cost_car"}}
    left_out = ml(hcm.ChoiceModel(DATA, choice("np.log(cost)", attributes=attributes)))
    filled = ml(hcm.ChoiceModel(DATA.assign(cost_walk=1.0), choice("np.log(cost)")))
    assert_allclose(left_out.params, filled.params)


def test_a_categorical_attribute_is_coded_once_across_alternatives():
    rng, data = np.random.default_rng(0), DATA.copy()
    for mode, brands in zip(MODES, ["pq", "qr", "pr"], strict=True):
        data[f"brand_{mode}"] = rng.choice(list(brands), len(data))
        for brand in "qr":
            data[f"{brand}_{mode}"] = data[f"brand_{mode}"] == brand
    coded = ml(hcm.ChoiceModel(data, choice("C(brand)"))).params
    assert coded.index[-1] == "mode_coef[C(brand)[T.r]]"
    assert_allclose(coded, ml(hcm.ChoiceModel(data, choice("q + r"))).params)


def test_a_missing_choice_leaves_the_rest_of_the_person():
    later = DATA.id.duplicated()
    expected = model(DATA[~later]).loglik(TRUTH)
    assert model(DATA.assign(mode=DATA["mode"].mask(later))).loglik(TRUTH) == pytest.approx(
        expected
    )
    long = to_long(DATA)
    long["mode"] = long["mode"].mask(np.repeat(later.to_numpy(), 3))
    assert model(long, long_choice(**TERMS)).loglik(TRUTH) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["ml", "map"])
def test_units_and_origins_do_not_matter(method):
    costs = {f"cost_{mode}": 10_000 * DATA[f"cost_{mode}"] for mode in MODES}
    other = DATA.assign(**costs, age=1980 + 12 * DATA.age, y1=DATA.y1 + 5000)
    first, second = (model(x).fit(method, progressbar=False) for x in (DATA, other))
    assert second.converged
    assert second.loglik == pytest.approx(first.loglik, abs=1e-4)
    for label, unit in {"mode_coef[cost]": 10_000, "a_coef[age]": 12, "q1_coef[a]": 1}.items():
        assert_allclose(unit * second.summary().loc[label], first.summary().loc[label], rtol=1e-3)
