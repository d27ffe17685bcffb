"""An opt-out's blanks or placeholders, and a factor's interactions, give the hand-coded model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax

import hcm_pymc as hcm

TASKS = 120
RNG = np.random.default_rng(1)
PRICE, BRAND = RNG.uniform(1, 4, (TASKS, 3)), RNG.choice(["x", "y", "z"], (TASKS, 3))
PERSON, CHOSEN = np.arange(TASKS) // 4, RNG.integers(0, 3, TASKS)
FEMALE, REGION = PERSON % 2, np.array(["n", "s", "w"])[PERSON % 3]
NAMES = np.array(["A", "B", "out"])


def survey(layout, formula, opt_out=None, **arguments):
    """Give a table and its choice. `opt_out` has the last alternative's price and brand."""
    price, brand = PRICE.astype(object), BRAND.astype(object)
    if opt_out:
        price[:, 2], brand[:, 2] = opt_out
    tasks = pd.DataFrame({"id": PERSON, "female": FEMALE, "region": REGION})
    if layout == "wide":
        for j, name in enumerate(NAMES):
            tasks[f"price_{name}"], tasks[f"brand_{name}"] = price[:, j], brand[:, j]
        return tasks.assign(y=NAMES[CHOSEN]).infer_objects(), hcm.Choice("y", formula, **arguments)
    long = tasks.loc[tasks.index.repeat(3)].reset_index(names="task")
    long = long.assign(alt=np.tile(NAMES, TASKS), price=price.ravel(), brand=brand.ravel())
    long["y"] = long.alt == NAMES[CHOSEN].repeat(3)
    choice = hcm.Choice("y", formula, task="task", alternative="alt", **arguments)
    return long.infer_objects(), choice


def assert_is_logit(model, columns):
    """Check the free coefficients in order against hand-made (tasks, alternatives) columns."""
    free = model.parameters.query("free").index
    slopes = np.linspace(-0.5, 0.7, len(free))
    columns = [np.arange(3) == 1, np.arange(3) == 2, *columns]
    utility = sum(b * x for b, x in zip(slopes, columns, strict=True))
    expected = log_softmax(utility, axis=1)[np.arange(TASKS), CHOSEN].sum()
    assert_allclose(model.loglik(dict(zip(free, slopes, strict=True))), expected)


X, Y, Z = (1.0 * (level == BRAND) for level in "xyz")
F, S, W = FEMALE[:, None], (REGION == "s")[:, None], (REGION == "w")[:, None]
INSIDE = np.arange(3) < 2
OPT_OUTS = [(np.nan, None), (0, "none"), ("-", "zzz"), ("opt out", " "), (0.0, np.nan)]


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("brand + brand:female", [Y, Z, Y * F, Z * F]),
        ("brand * female", [Y, Z, Y * F, Z * F]),
        ("price * female", [PRICE, PRICE * F]),
        (
            "C(brand, contr.treatment('z')) + C(brand, contr.treatment('z')):female",
            [X, Y, X * F, Y * F],
        ),
        ("brand * region", [Y, Z, Y * S, Z * S, Y * W, Z * W]),
    ],
)
def test_interactions_with_a_person_are_those_of_hand_made_dummies(layout, formula, columns):
    assert_is_logit(hcm.ChoiceModel(*survey(layout, formula)), columns)


def test_what_is_dropped_is_listed_as_fixed():
    table = hcm.ChoiceModel(*survey("long", "brand * female")).parameters
    assert "cannot identify" in table.status["y_coef[female]"]


def test_the_analyst_may_fix_another_level():
    data, choice = survey("long", "brand + brand:female")
    model = hcm.ChoiceModel(data, choice, fixed={"y_coef[brand[y]:female]": 0})
    assert_is_logit(model, [Y, Z, X * F, Z * F])


def test_a_person_variable_without_an_interaction_is_still_refused():
    with pytest.raises(hcm.HCMError, match=r'say nothing about "y_coef\[female\]'):
        hcm.ChoiceModel(*survey("long", "price + female + brand:region"))


def test_a_dropped_term_has_no_random_part_and_is_dropped_in_every_class():
    data, choice = survey(
        "long", "brand + brand:female", random={"brand:female": "normal"}, correlated=True
    )
    for model in (
        hcm.ChoiceModel(data, choice, person="id"),
        hcm.LatentClass(data, choice, classes=2, person="id"),
    ):
        free = model.parameters.free
        assert (free != free.index.str.contains("brand[x]", regex=False)).all()


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("opt_out", OPT_OUTS)
def test_an_opt_out_has_no_attributes_however_the_table_says_so(layout, opt_out):
    model = hcm.ChoiceModel(*survey(layout, "np.log(price) + brand + brand:female", opt_out))
    assert_is_logit(model, [x * INSIDE for x in (np.log(PRICE), Y, Z, X * F, Y * F, Z * F)])
    assert model.core.design.equations["y"].index.absent == {(2, "price"), (2, "brand")}
    model = hcm.ChoiceModel(*survey(layout, "price * brand + brand * female", opt_out))
    columns = (PRICE, Y, Z, PRICE * Y, PRICE * Z, Y * F, Z * F)
    assert_is_logit(model, [x * INSIDE for x in columns])


def test_a_placeholder_level_is_the_constant_of_a_model_without_constants():
    model = hcm.ChoiceModel(*survey("long", "price + brand", (0, "zzz"), constants=False))
    assert model.parameters.free["y_coef[brand[T.zzz]]"]


def test_blanks_in_some_rows_or_in_a_specific_term_are_refused():
    data, choice = survey("long", "price", (np.nan, None))
    with pytest.raises(hcm.HCMError, match=r'"price".*missing'):
        hcm.ChoiceModel(data.assign(price=data.price.mask(data.index == 5, 1.0)), choice)
    with pytest.raises(hcm.HCMError, match=r'"price".*missing'):
        hcm.ChoiceModel(*survey("long", "brand", (np.nan, None), specific={"out": "price"}))
    with pytest.raises(hcm.HCMError, match=r'"price".*missing'):
        hcm.ChoiceModel(data.assign(price=np.nan), choice)


def test_a_zero_of_an_ordinary_alternative_has_no_log():
    with pytest.raises(hcm.HCMError, match="NaN or infinite"):
        hcm.ChoiceModel(*survey("wide", "np.log(price) + brand", (0, BRAND[:, 2])))


def test_text_among_the_numbers_of_an_ordinary_alternative_is_no_silent_factor():
    data, choice = survey("wide", "price + brand", ("free", BRAND[:, 2]), constants=False)
    with pytest.warns(hcm.HCMWarning, match='"free" for "out"'):
        hcm.ChoiceModel(data.round(), choice)


def test_new_data_lack_only_what_the_fitted_data_lacked():
    data, choice = survey("long", "price + brand", (np.nan, None))
    read = hcm.ChoiceModel(data, choice).core.designer.for_prediction
    first = data[:3]
    with pytest.raises(hcm.HCMError, match=r'"price".*missing'):
        read(first.assign(price=[1.0, np.nan, np.nan]), ["y"])
    with pytest.warns(hcm.HCMWarning, match='"out" had no "price"'):
        index = read(first.assign(price=2.0), ["y"]).equations["y"].index
    assert_allclose(index.matrix.toarray()[:, 2], [2, 2, 0])
    assert read(data[2:3], ["y"]).equations["y"].index.matrix.sum() == 1


def test_a_dotted_name_in_a_function_gets_advice_on_backticks():
    data, choice = survey("wide", "price:np.log1p(hh.size)")
    with pytest.raises(hcm.HCMError, match=r"backticks: `hh\.size`"):
        hcm.ChoiceModel(data, choice)
