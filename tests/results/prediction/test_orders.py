"""The probability of a whole ranking, against closed forms and simulated frequencies."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.results.known_fits import fit_at

NAMES, N, RNG = list("abcd"), 24, np.random.default_rng(2)
COST = RNG.uniform(0, 2, (N, 4))
DATA = pd.DataFrame(
    {f"cost_{x}": COST[:, j] for j, x in enumerate(NAMES)}
    | dict(zip([f"rank_{x}" for x in NAMES], RNG.random((4, N)).argsort(0) + 1, strict=True))
).assign(id=np.arange(N) // 2, has_b=1, has_c=1)


def ranking_fit(kernel, **others):
    available = {"b": "has_b", "c": "has_c"}
    response = {x: f"rank_{x}" for x in NAMES}
    ranking = hcm.Ranking(
        response, "cost", kernel=kernel, constants=False, available=available, name="r", **others
    )
    model = hcm.ChoiceModel(DATA, ranking, person="id")
    return fit_at(model, {x: -1.0 if "coef" in x else 0.8 for x in model.parameters.index})


def test_the_probability_of_an_order_is_the_exploded_logit():
    fit, odds = ranking_fit("logit"), np.exp(-COST)
    found = fit.predict(ranking=True)
    for order in permutations(range(4)):
        expected = np.prod([odds[:, order[k]] / odds[:, order[k:]].sum(1) for k in range(4)], 0)
        assert_allclose(found[" > ".join(NAMES[j] for j in order)], expected)
    assert_allclose(fit.predict(ranking=list("cadb")), found[["c > a > d > b"]])
    two = found["d > b > a > c"] + found["d > b > c > a"]
    assert_allclose(fit.predict(ranking=2)["d > b"], two)
    assert_allclose(fit.shares(ranking=["d", "b"], draws=1)["estimate"], two.mean())
    table = fit.scenario(set={"cost": 1}, ranking=2, merge={"ab": ["a > b", "b > a"]}, draws=1)
    assert_allclose(table.loc["ab", "after"], 1 / 6)


def test_an_alternative_that_is_not_available_comes_last():
    fewer = DATA[:3].assign(has_b=[0, 0, 1], has_c=[1, 0, 1])
    fit, odds = ranking_fit("logit"), np.exp(-COST)
    found = fit.predict(fewer, ranking=True)
    assert (found > 0).sum(axis=1).tolist() == [6, 2, 24]
    assert_allclose(found.sum(axis=1), 1)
    assert_allclose(found.loc[1, "d > a > b > c"], odds[1, 3] / odds[1, [0, 3]].sum())
    assert_allclose(fit.predict(fewer, ranking=list("dacb")), found[["d > a > c > b"]])


@pytest.mark.extended
@pytest.mark.parametrize("kernel", ["logit", "probit"])
def test_orders_match_simulated_frequencies(kernel):
    found = ranking_fit(kernel, random={"cost": "normal"}).predict(DATA[:1], ranking=True).iloc[0]
    rng, count = np.random.default_rng(3), 200_000
    size = (count, 4)
    errors = rng.gumbel(size=size) if kernel == "logit" else rng.normal(0, np.sqrt(0.5), size)
    orders = np.argsort(-(rng.normal(-1, 0.8, (count, 1)) * COST[0] + errors), axis=1)
    # Read as digits, the orders sort as the columns do.
    frequencies = np.unique(orders @ 4 ** np.arange(3, -1, -1), return_counts=True)[1] / count
    assert_allclose(found, frequencies, atol=0.003)
    assert_allclose(found.sum(), 1)


@pytest.mark.parametrize("ranking", [0, 5, "a", ["a", "a"], ["a", "e"], {"a": 1}, 1.5])
def test_a_wrong_order_is_refused(ranking):
    with pytest.raises(hcm.SpecificationError, match="ranking="):
        ranking_fit("logit").predict(ranking=ranking)
