"""A dict of tables is the same survey as the one table that joins them."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm
from models import vehicle_structural_choice as vehicles
from tests.oracles.iclv import ml
from tests.oracles.structural_model import ITEMS, MODES, model, table, truth

NAME = "skew"
OF_PERSONS = ["age", "male", "owns", "y", *ITEMS]


def split(data):
    people = data.drop_duplicates("id")[["id", *OF_PERSONS]]
    return {"people": people, "trips": data.drop(columns=OF_PERSONS)}


def loglik(data, **common):
    return model(NAME, data, **common).loglik(truth(NAME))


@pytest.mark.parametrize("likelihood", ["full", "pairwise", "quadrature"])
def test_the_order_of_tables_and_rows_and_the_type_of_ids_do_not_matter(likelihood):
    whole = table(NAME).assign(w=lambda x: 1 + x["id"] % 3)
    tables = {k: x.sample(frac=1, random_state=0) for k, x in reversed(split(whole).items())}
    tables["people"]["id"] = tables["people"]["id"].astype(float)
    common = {"likelihood": likelihood, "weights": "w"}
    assert loglik(tables, **common) == pytest.approx(loglik(whole, **common), abs=1e-6)


def test_a_person_who_is_not_in_an_experiment_stays():
    whole = table(NAME)
    tables = split(whole)
    tables["trips"] = tables["trips"].query("id > 9")
    assert loglik(tables) == pytest.approx(
        loglik(whole.assign(mode=whole["mode"].where(whole["id"] > 9)))
    )


def test_two_experiments_with_tied_tastes_are_one_panel():
    whole = table(NAME, tasks=4)
    people, trips = split(whole).values()

    def built(data, choices, **common):
        items = hcm.Ordinal(list(ITEMS), "a")
        return hcm.ICLV(
            data, latents={"a": "age"}, indicators=items, choice=choices, person="id", **common
        )

    def choice(**own):
        return hcm.Choice("mode", "cost + cost:a + cost:male", constants=False, **own)

    tables = {"people": people, "first": trips[::2], "later": trips[1::2]}
    both = [choice(name="first"), choice(name="second", table="later")]
    tied = {f"first_coef[{x}]": f"second_coef[{x}]" for x in ("cost", "cost:a", "cost:male")}
    joined, one = ml(built(tables, both, tied=tied)), ml(built(whole, choice()))
    assert joined.loglik == pytest.approx(one.loglik, abs=1e-3)
    expected = one.predict()[1::2]
    pd.testing.assert_frame_equal(joined.predict(outcome="second"), expected, atol=1e-3)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(joined)).predict(tables, "second"), expected, atol=1e-3
    )
    with pytest.raises(hcm.SpecificationError, match=r"all have .mode.*table="):
        built(tables, choice())
    with pytest.raises(hcm.SpecificationError, match=r"no key of data.*later"):
        built(tables, choice(table="latr"))


def test_a_long_table_joins_too():
    whole = table(NAME)
    people, trips = split(whole).values()
    rows = pd.concat(
        trips.assign(trip=trips.index, option=x, cost=trips[f"cost_{x}"], took=trips["mode"] == x)
        for x in MODES
    )[["id", "trip", "option", "cost", "took"]]
    fits = [
        ml(
            hcm.ChoiceModel(
                data, hcm.Choice(x, "cost", specific={"car": "age"}, **own), person="id"
            )
        )
        for data, x, own in (
            ({"people": people, "rows": rows}, "took", {"task": "trip", "alternative": "option"}),
            (whole, "mode", {}),
        )
    ]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-6)


def test_simulate_gives_each_table_its_own_answers():
    data, params = hcm.datasets.simulate_vehicle_survey(60, random_seed=0)
    drawn = vehicles.build(data).simulate(params, random_seed=1)
    changed = {k: [x for x in data[k] if not drawn[k][x].equals(data[k][x])] for k in data}
    assert [list(x) for x in drawn.values()] == [list(x) for x in data.values()]
    assert (changed["vehicles"], changed["modes"]) == (["vehicle"], ["mode"])
    assert len(changed["people"]) == 10


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        (
            "people",
            lambda x: x.assign(id="p" + x["id"].astype(str)),
            r"No .id.*Write the ids alike",
        ),
        ("people", lambda x: x.rename(columns={"id": "ID"}), r"data\[.people.\].*ID"),
        ("people", lambda x: x[2:], r"age.*2 persons \(id 0.* 1\)"),
        ("people", lambda x: pd.concat([x, x[:1].assign(age=9)]), r"age.*one value a person"),
        ("people", lambda x: x.rename(columns={"age": "Age"}), r"age.*Age"),
        ("trips", lambda x: x.assign(male=1), r"male.*people.*trips.*one value a person"),
        ("trips", lambda x: x.rename(columns={"mode": "Mode"}), r"No table.*mode.*Mode"),
        ("trips", lambda x: x.assign(cost_car=x["cost_car"].shift()), r"cost_car.*of .trips"),
        ("trips", lambda x: x.to_numpy(), r"data\[.trips.\]"),
    ],
)
def test_tables_that_do_not_join_get_an_error(key, change, message):
    tables = split(table(NAME))
    with pytest.raises(hcm.HCMError, match=message):
        model(NAME, tables | {key: change(tables[key])})


def test_tables_need_a_column_of_persons():
    with pytest.raises(hcm.SpecificationError, match="person= must name"):
        model(NAME, split(table(NAME)), person=None)
