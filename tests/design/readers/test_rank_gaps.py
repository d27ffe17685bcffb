"""The gaps in a task's ranks say where its alternatives without a rank lie."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm

pytestmark = pytest.mark.filterwarnings("error::hcm_pymc.HCMWarning")

_ = np.nan
NAMES = list("abcde")
# A task's ranks, how many alternatives it offers, and its tiers from the best to the worst.
TASKS = [
    ([1, _, _, _, 5], 5, ["a", "bcd", "e"]),
    ([_, 4, 1, 5, _], 5, ["c", "ae", "b", "d"]),
    ([_, _, 5, _, _], 5, ["abde", "c"]),
    ([2, 1, _, _, _], 5, ["b", "a", "cde"]),
    ([_, 1.5, 1.5, 3, _], 5, ["bc", "d", "ae"]),
    ([4, _, _, 4, 1], 5, ["e", "bc", "ad"]),
    ([4, _, 1, _, _], 4, ["c", "bd", "a"]),
    ([_, 5, 1, _, _], 3, ["c", "a", "b"]),
    ([_, 1, 2, _, _], 3, ["b", "c", "a"]),
]
X = np.random.default_rng(0).normal(size=(len(TASKS), 5))
OFFERED = np.arange(5) < np.array([x[1] for x in TASKS])[:, None]
RANKS = np.array([x[0] for x in TASKS])


def model(layout, ranks=RANKS, **options):
    columns = {"rank": ranks, "x": X, "offered": OFFERED}
    if layout == "long":
        data = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
        data = data.assign(task=data.index // 5, option=np.resize(NAMES, len(data)))
        response, options = "rank", options | {"task": "task", "alternative": "option"}
        available = "offered"
    else:
        data = pd.DataFrame(
            {f"{k}_{name}": x[:, j] for k, x in columns.items() for j, name in enumerate(NAMES)}
        )
        response, available = ({x: f"{k}_{x}" for x in NAMES} for k in ("rank", "offered"))
    ranking = hcm.Ranking(response, "x", available=available, constants=False, name="r", **options)
    return hcm.ChoiceModel(data, ranking)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_the_logit_sums_over_the_orders_that_keep_the_worst_last(layout):
    expected = 0.0
    for (_, offered, tiers), x in zip(TASKS, X, strict=True):
        tier = {NAMES.index(name): k for k, names in enumerate(tiers) for name in names}
        orders = (list(o) for o in permutations(range(offered)) if sorted(o, key=tier.get) == [*o])
        weights = (np.exp(0.7 * x[order]) for order in orders)
        expected += np.log(sum(np.prod(w / np.cumsum(w[::-1])[::-1]) for w in weights))
    assert model(layout).loglik({"r_coef[x]": 0.7}) == pytest.approx(expected)


def test_the_probit_is_that_of_the_ties_written_out():
    tied = np.full(RANKS.shape, np.nan)
    for task, (_, _, tiers) in enumerate(TASKS):
        for rank, names in enumerate(tiers, 1):
            tied[task, [NAMES.index(name) for name in names]] = rank
    found, expected = (
        model("long", x, kernel="probit").loglik({"r_coef[x]": 0.7}) for x in (RANKS, tied)
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_simulated_rankings_have_the_same_blanks(layout):
    drawn = model(layout).simulate({"r_coef[x]": 0.7}, random_seed=1).filter(like="rank")
    drawn = drawn.to_numpy(float).reshape(RANKS.shape)
    np.testing.assert_array_equal(np.sort(drawn, axis=1), np.sort(RANKS, axis=1))


def test_a_rank_with_blanks_above_and_below_it_is_named():
    with pytest.warns(hcm.DataWarning, match="skips a rank in 1 task"):
        model("wide", np.vstack([[1, _, 3, _, 5], RANKS[1:]]))
