"""Nests, rankings and counts against their definitions."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp
from scipy.stats import nbinom

import hcm_pymc as hcm
from tests.oracles.iclv import assert_slopes, ml
from tests.oracles.mixed_logit import normal_rule

NAMES = list("abcd")
RANKS = [f"rank_{x}" for x in NAMES]
CROSS = {"ab": ["a", "b"], "bc": ["b", "c"]}
NESTED = {"y_coef[x]": 0.8, "y_nest[ab]": 0.4, "y_nest[bc]": 0.7, "y_allocation[b@ab]": 0.3}


def tasks(count, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({f"x_{name}": rng.standard_normal(count) for name in NAMES})
    data[RANKS] = rng.permuted(np.tile([1.0, 2, 3, 4], (count, 1)), axis=1)
    data["y"] = rng.choice(NAMES, count)
    for name in NAMES:
        data[f"has_{name}"] = (rng.random(count) < 0.7) | (data.y == name)
    return data.assign(id=np.arange(count) // 2)


def nested(data, nests=CROSS, random=None, **common):
    layout = {"alternatives": NAMES, "available": {x: f"has_{x}" for x in NAMES}}
    outcome = hcm.Choice("y", "x", constants=False, nests=nests, random=random, **layout)
    return hcm.ChoiceModel(data, outcome, person="id", **common)


def ranking(data, **changes):
    outcome = hcm.Ranking(dict(zip(NAMES, RANKS, strict=True)), "x", constants=False, **changes)
    return hcm.ChoiceModel(data, outcome, person="id")


def columns(data, prefix):
    return data[[f"{prefix}_{x}" for x in NAMES]].to_numpy(dtype=float)


def by_generating_function(utilities):
    """McFadden's probabilities: the slopes of log G, here by a complex step."""
    a, b, c, d = np.exp(utilities.T[:, None] + 1e-30j * np.eye(4)[:, :, None])
    g = (a**2.5 + (0.3 * b) ** 2.5) ** 0.4 + ((0.7 * b) ** (1 / 0.7) + c ** (1 / 0.7)) ** 0.7 + d
    return np.log(g).imag.T * 1e30


def nested_probabilities(data, taste=0.8):
    return by_generating_function(taste * columns(data, "x") - 50 * (1 - columns(data, "has")))


def test_mixed_cross_nested_logit_follows_its_generating_function():
    data, ((nodes,), weights) = tasks(60), normal_rule(1, 24)
    core = nested(data, random={"x": "normal"}, grid_nodes=64).core
    point = core.read(NESTED | {"y_random_sd[x]": 0.5})
    chosen = np.array(NAMES) == data[["y"]].to_numpy()
    each = np.array([nested_probabilities(data, 0.8 + 0.5 * e)[chosen] for e in nodes])
    likelihood = core.likelihood.adapted_to(point)
    expected = np.log(weights @ (each[:, ::2] * each[:, 1::2]))
    assert_allclose(likelihood.by_person(point), expected, atol=1e-4)
    assert_slopes(likelihood, point)


def test_cross_nested_logit_is_simulated_recovered_and_predicted():
    data = nested(tasks(20_000)).simulate(NESTED, random_seed=0)
    expected = nested_probabilities(data)
    assert_allclose(data.y.value_counts(normalize=True)[NAMES], expected.mean(axis=0), atol=0.008)
    fit = ml(nested(data))
    assert fit.converged
    assert (abs(fit.params - pd.Series(NESTED)) < 3 * fit.summary()["sd"]).all()
    assert_allclose(fit.predict(data[:200]), expected[:200], atol=0.03)


def test_a_nest_above_one_is_pointed_out():
    nests, params = {"ab": ["a", "b"]}, {"y_coef[x]": 0.8, "y_nest[ab]": 1.6}
    fit = ml(nested(nested(tasks(2000), nests).simulate(params, random_seed=0), nests))
    assert '"y_nest[ab]" is above 1' in repr(fit)


@pytest.mark.parametrize(
    ("nests", "message"),
    [({"n": ["a", "e"]}, '"e"'), ({"n": ["a"]}, '"n"'), ({"n": NAMES}, '"n"')],
)
def test_a_nest_that_means_nothing_is_refused(nests, message):
    with pytest.raises(hcm.HCMError, match=message):
        nested(tasks(60), nests)


def by_enumeration(utilities, ranks):
    """Sum the exploded logit over all complete orders that agree with the ranks."""
    ranks, total = np.nan_to_num(ranks, nan=9), 0.0
    for order in map(list, permutations(range(4))):
        if (np.diff(ranks[order]) >= 0).all():
            odds = np.exp(utilities[order])
            total += np.prod(odds / np.cumsum(odds[::-1])[::-1])
    return np.log(total)


@given(st.lists(st.sampled_from([1, 2, 3, 4, np.nan]), min_size=4, max_size=4), st.floats(-3, 3))
def test_any_partial_or_tied_ranking_sums_its_orders(ranks, taste):
    data = tasks(20).assign(id=range(20))
    # Beside blanks, ranks are numbered without a gap, which would put the blanks in it.
    data.loc[0, RANKS] = pd.Series(ranks).rank().tolist() if np.isnan(ranks).any() else ranks
    likelihood, point = ranking(data).core.likelihood, np.array([taste])
    expected = map(by_enumeration, taste * columns(data, "x"), columns(data, "rank"))
    assert_allclose(likelihood.by_person(point), list(expected), atol=1e-10)
    assert_slopes(likelihood, point)


def test_a_ranking_is_recovered_from_wide_and_long_tables():
    data = tasks(1500)
    data[RANKS] = data[RANKS].replace({2: 1, 4: np.nan})
    params = {"Ranking_coef[x]": 1.0, "Ranking_random_sd[x]": 0.7}
    data = ranking(data, random={"x": "normal"}).simulate(params, random_seed=0)
    assert (np.sort(data[RANKS].fillna(9)) == [1, 1, 3, 9]).all()
    wide = ml(ranking(data, random={"x": "normal"}))
    assert (abs(wide.params - pd.Series(params)) < 3 * wide.summary()["sd"]).all()

    rows = pd.wide_to_long(data.reset_index(), ["x", "rank"], "index", "option", "_", r"\w")
    layout = {"task": "index", "alternative": "option", "constants": False}
    outcome = hcm.Ranking("rank", "x", random={"x": "normal"}, **layout)
    long = ml(hcm.ChoiceModel(rows.reset_index(), outcome, person="id"))
    assert_allclose(long.params, wide.params, atol=1e-4)
    assert_allclose(wide.predict().sum(axis=1), 1)
    assert wide.posterior_predictive(3, random_seed=0)["Ranking"].shape == (3, 1500, 4)


def test_bad_ranks_are_named():
    data = tasks(20)
    with pytest.raises(hcm.DataError, match=r'"rank_a" has 99.*missing=\[99\]'):
        ranking(data.assign(rank_a=99))
    with pytest.raises(hcm.DataError, match="ranked"):
        ranking(data, available={"a": "has_a"})


def test_counts_and_logit_items_measure_a_latent():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"n": rng.poisson(3, 40), "q": rng.integers(1, 4, 40), "b": [0, 1] * 20})
    items = [hcm.Count("n", "z"), hcm.Ordinal("q", "z", link="logit")]
    items.append(hcm.Binary("b", "z", link="logit"))
    core = hcm.ICLV(data, latents={"z": None}, indicators=items).core
    params = {"n_coef[Intercept]": 1, "n_coef[z]": 0.4, "n_dispersion": 0.25, "q_coef[z]": 1.2}
    params |= {"q_cut[1]": -1, "q_cut[2]": 0.5, "b_coef[Intercept]": 0.2, "b_coef[z]": -0.9}
    ((z,), weights), (n, q, b) = normal_rule(1, 30), data.to_numpy().T[:, :, None]
    cuts = np.array([-np.inf, -1, 0.5, np.inf])
    logp = nbinom.logpmf(n, 4, 4 / (4 + np.exp(1 + 0.4 * z)))
    logp += np.log(expit(cuts[q] - 1.2 * z) - expit(cuts[q - 1] - 1.2 * z))
    logp += np.log(expit((2 * b - 1) * (0.2 - 0.9 * z)))
    likelihood = core.likelihood.adapted_to(point := core.read(params))
    assert_allclose(likelihood.by_person(point), logsumexp(logp, b=weights, axis=1), atol=1e-5)
    assert_slopes(likelihood, point)


@pytest.mark.parametrize("answer", [-1, 2.5])
def test_a_count_that_is_none_is_named(answer):
    with pytest.raises(hcm.DataError, match=f'"n" has {answer}'):
        hcm.ChoiceModel(pd.DataFrame({"n": [0, 3, answer, 1]}), hcm.Count("n"))


def test_counts_without_dispersion_are_told_to_use_poisson():
    model = hcm.ChoiceModel(pd.DataFrame({"n": [2, 3, 4] * 30}), hcm.Count("n"))
    fit = ml(model)
    assert fit.converged and 'family="poisson"' in str(fit)


def test_logits_stay_exact_far_into_the_tails():
    data = tasks(40).assign(id=range(40), **{f"has_{x}": True for x in NAMES})
    v, chosen = 400 * columns(data, "x"), np.array(NAMES) == data[["y"]].to_numpy()
    for nests, point in (({}, [400.0]), ({"ab": ["a", "b"]}, [400.0, 1.0])):
        logp, scores = nested(data, nests).core.likelihood.with_scores(np.array(point))
        assert_allclose(logp, v[chosen] - logsumexp(v, axis=1), atol=1e-9)
        assert np.isfinite(scores).all()


@pytest.mark.filterwarnings("ignore:Nobody gave")
def test_an_item_with_one_answer_among_its_levels_is_refused():
    data = pd.DataFrame({"q": 2, "x": np.arange(20.0)})
    with pytest.raises(hcm.DataError, match='Every answer to "q" is 2'):
        hcm.ChoiceModel(data, hcm.Ordinal("q", "x", levels=[1, 2, 3]))
