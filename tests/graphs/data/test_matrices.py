"""The design matrices of the open forms are those of the formulas, and follow ``pm.set_data``."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import hcm_pymc as hcm
from hcm_pymc.graphs.data.matrices import Data
from tests.graphs.surveys import MODES, evaluated, quietly, survey

TABLE = survey(60, tasks=3)


def matrices(model):
    """Give a PyMC model with the data, and each design matrix: as it is, and through `times`."""
    with pm.Model() as graph:
        data = Data(model.core)
        found = []
        for index, _ in data.indices:
            identity = pt.as_tensor(np.eye(len(index.terms))[None])
            found += [data.matrix(index), data.times(index, identity)]
    return graph, data, found


def check(model):
    graph, data, found = matrices(model)
    for k, matrix in enumerate(evaluated(found)):
        expected = data.indices[k // 2][0].matrix.toarray()
        np.testing.assert_allclose(matrix.reshape(expected.shape), expected, atol=1e-9)
    return graph


FORMULAS = [
    "age * region + 2:x",
    "np.log(w) + I(age**2 / w) + center(x):scale(y) + I(age > 0) + I(x - x.mean())",
    "C(zone, contr.sum) + C(x > 0):male + I(1 * (region == 'west') * age)",
    "x.clip(upper=1) + np.where((age > 0) & (male == 1), y, 0) + zone.isin([1, 3])",
    "bs(age, df=5) + poly(x, 3) + cr(y, df=4, constraints='center') + bs(w, df=3, degree=1)",
    "s(age, k=6) + (1 + x | region:male) + (1 | zone)",
    "(1 | id)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_term_follows_its_columns(formula):
    """The new data are the rows in another order, and fewer."""
    model = quietly(hcm.GHDM, TABLE, latents=None, outcomes=hcm.Binary("late", formula))
    check(model)
    graph, data, found = matrices(model)
    assert {x.name for x in graph.data_vars} <= set(TABLE)
    rows = np.random.default_rng(0).permutation(len(TABLE))[:50]
    new = {x.name: x.get_value()[rows] for x in graph.data_vars}
    pm.set_data(new, coords={"person": rows}, model=graph)
    for matrix in evaluated(found):
        np.testing.assert_allclose(
            matrix[:, 0], data.indices[0][0].matrix[rows].toarray(), atol=1e-9
        )


@pytest.mark.parametrize("term", ["np.hypot(x, y)", "I(x.round(1))"])
def test_a_term_without_a_translation_is_data_of_its_own(term):
    outcome = hcm.Binary("late", f"age + {term}")
    graph = check(quietly(hcm.GHDM, TABLE, latents=None, outcomes=outcome))
    assert [x.name for x in graph.data_vars] == ["age", f"late_{term}"]


def test_a_column_that_persons_and_tasks_share_is_one_variable():
    choice = hcm.Choice(
        "mode",
        "np.log(cost) + time:male + (1 | region)",
        specific={"car": "male + green", "walk": "region"},
        available={"car": "has_car"},
    )
    table = TABLE.assign(cost_car=TABLE.cost_car.where(TABLE.has_car == 1))
    items = hcm.Ordinal(["q1", "q2", "q3"], "green")
    model = quietly(
        hcm.ICLV, table, latents={"green": "male"}, indicators=items, choice=choice, person="id"
    )
    graph = check(model)
    attributes = {f"{x}_{mode}": ("task",) for x in ("cost", "time") for mode in MODES}
    assert {
        x.name: tuple(graph.named_vars_to_dims[x.name]) for x in graph.data_vars
    } == attributes | {
        "male": ("person",),
        "region": ("task",),
        "person_of_task": ("task",),
        "mode_available": ("task", "mode_alternative"),
    }
    levels = np.array(graph.coords["region_level"])
    assert list(levels[graph["region"].get_value()]) == list(TABLE.region)
    np.testing.assert_array_equal(graph["time_car"].get_value(), TABLE.time_car)


def test_a_long_table_with_an_opt_out():
    rng, tasks = np.random.default_rng(0), 60
    table = pd.DataFrame({"task": np.repeat(range(tasks), 3), "option": ["a", "b", "none"] * tasks})
    is_product = table.option != "none"
    table["price"] = rng.uniform(1, 3, len(table)) * is_product
    table["brand"] = pd.Series(rng.choice(["x", "y", "z"], len(table))).where(is_product)
    table["chosen"] = 1 * (np.arange(3) == rng.integers(0, 3, (tasks, 1))).ravel()
    table["age"] = np.repeat(rng.normal(size=tasks), 3)
    table = table.drop(index=table.index[(table.option == "b") & (table.chosen == 0)][:5])
    formula = "np.log(price) + brand + (0 + price | brand)"
    choice = hcm.Choice(
        "chosen", formula, specific={"none": "age"}, alternative="option", task="task"
    )
    graph = check(quietly(hcm.ChoiceModel, table, choice))
    assert graph["price"].get_value().shape == (tasks, 3)
    assert graph["age"].get_value().shape == (tasks,)
