"""The GHDM against frequencies from an independent simulator, and results from elsewhere."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.kernels.count_tails import count_tails
from tests.oracles.ghdm import ERRORS, RANKS, model, survey, truth
from tests.oracles.iclv import assert_slopes, ml, slope

DATA = survey(200)
ANSWERS = ["y", "trips", "owns", "rating", "mode", *RANKS]
TIES = {
    "open": [1, 2, 2, 4],
    "two by two": [1, 1, 3, 3],
    "first": [1, 1, 3, 4],
    "partial": [1, 2, np.nan, np.nan],
}


def with_ties(data):
    data = data.copy()
    for k, ranks in enumerate(TIES.values()):
        data.loc[k::6, RANKS] = np.take(ranks, data.loc[k::6, RANKS].to_numpy(int) - 1)
    return data


def chances(cells, skew=False, **options):
    """Give the likelihood of some answers by the person of `alike`, with all others missing."""
    rows = (
        survey(len(cells), alike=True)
        .drop(columns=[*ANSWERS, "a_score"])
        .join(cells.reset_index(drop=True))
    )
    core = model(pd.concat([rows, DATA], ignore_index=True), skew=skew, **options).core
    return np.exp(core.likelihood.by_person(core.read(truth(skew)))[: len(cells)])


def assert_frequent(expected, counts, total):
    assert np.abs((counts - total * expected) / np.sqrt(total * expected)).max() < 4.2


@pytest.mark.parametrize("skew", [False, True])
def test_the_likelihood_matches_simulated_frequencies(skew):
    many = survey(400_000, skew, alike=True)
    for names in (ANSWERS[1:5], ["trips", "owns", "mode", *RANKS], ANSWERS[1:]):
        counts = many.value_counts(names).head(150)
        assert_frequent(chances(counts.index.to_frame(), skew), counts.to_numpy(), len(many))
    # The density of a number and of a score, from narrow bins.
    binned = many.assign(
        y=(many["y"] / 0.2).round() * 0.2, a_score=(many["a_score"] / 0.1).round() * 0.1
    )
    counts = binned.value_counts(["y", "a_score", "trips", "owns"]).head(100)
    densities = chances(counts.index.to_frame(), skew, scores={"a": "a_score"})
    assert_frequent(0.02 * densities, counts.to_numpy(), len(many))


@pytest.mark.extended
@pytest.mark.parametrize("skew", [False, True])
def test_its_own_simulation_and_the_independent_simulator_have_no_score_at_the_truth(skew):
    data = with_ties(survey(3000, skew))
    for table in (data, model(data, skew=skew).simulate(truth(skew), random_seed=5)):
        for likelihood in ("full", "pairwise"):
            core = model(
                table.head(3000 if likelihood == "full" else 900),
                skew=skew,
                likelihood=likelihood,
                fixed={"y_sd": 0.7},
            ).core
            scores = core.likelihood.with_scores(core.read(truth(skew)))[1]
            assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 3.7


def test_rankings_add_up_to_one_and_a_tie_is_the_sum_of_its_orders():
    orders = pd.DataFrame(permutations([1, 2, 3, 4]), columns=RANKS)
    each = chances(orders, mvncd="auto")
    assert each.sum() == pytest.approx(1.0, abs=1e-8)
    for ranks in TIES.values():
        known = np.nan_to_num(ranks, nan=9)
        agrees = (
            (known[:, None] < known) <= (orders.to_numpy()[:, :, None] < orders.to_numpy()[:, None])
        ).all(axis=(1, 2))
        assert chances(pd.DataFrame([ranks], columns=RANKS)) == pytest.approx(each[agrees].sum())


@pytest.mark.parametrize("ranks", [[2, 1, 4, 3], TIES["open"]])
def test_pairwise_is_the_product_over_pairs_given_the_number(ranks):
    own = {
        "y": {"y": 0.4},
        "trips": {"trips": 2},
        "rating": {"rating": 1},
        "liking": dict(zip(RANKS, ranks, strict=True)),
    }
    pairs = [own["y"] | own[a] | own[b] for a, b in combinations(list(own)[1:], 2)]
    *each, alone = chances(pd.DataFrame([*pairs, own["y"]]), True)
    whole = chances(pd.DataFrame([pairs[0] | pairs[1]]), True, likelihood="pairwise")
    assert whole == pytest.approx(alone * np.prod(np.divide(each, alone)), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"likelihood": "pairwise"}, {"skew": True, "scores": {"a": "a_score"}}]
)
def test_the_gradient(options):
    data = with_ties(DATA[:60]).assign(weight=1 + DATA.index[:60] % 2)
    data.loc[::7, ["y", "rating", "mode"]] = np.nan
    core = model(data, weights="weight", **options).core
    assert_slopes(core.likelihood, core.read(truth("skew" in options)))


@pytest.mark.parametrize("likelihood", ["full", "quadrature"])
def test_a_first_place_alone_is_a_choice(likelihood):
    own = {
        "specific": {"s": "x"},
        "kernel": "probit",
        "covariance": "diagonal",
        "scale": "owns",
        "name": "best",
    }
    data = DATA.assign(
        best=DATA[RANKS].idxmin(axis=1).str[-1], **DATA[RANKS].where(DATA[RANKS] == 1)
    )
    outcomes = hcm.Choice("best", **own), hcm.Ranking(dict(zip("pqrs", RANKS, strict=True)), **own)
    chosen, ranked = (hcm.ChoiceModel(data, x, likelihood=likelihood) for x in outcomes)
    params = pd.Series(np.linspace(0.2, 0.9, 8), chosen.parameters.index)
    assert ranked.loglik(params) == pytest.approx(chosen.loglik(params))


POSTERIOR = Posterior(model(DATA, skew=True).core)


@given(st.integers(0, 999))
def test_any_coordinates_give_a_valid_covariance_with_its_zeros(seed):
    values = POSTERIOR.parameters(2 * np.random.default_rng(seed).standard_normal(POSTERIOR.size))
    corr = pd.DataFrame(np.eye(len(ERRORS)), ERRORS, ERRORS)
    for label, value in zip(POSTERIOR.core.parameters.labels, values, strict=True):
        if "_corr[" in label:
            a, b = label[:-1].partition("[")[2].split(", ")
            corr.loc[a, b] = corr.loc[b, a] = value
    assert np.linalg.eigvalsh(corr)[0] > 0
    assert np.count_nonzero(corr) == len(ERRORS) + 2 * 9


@given(st.integers(0, 400), st.floats(-4, 6), st.sampled_from([0.0, 0.01, 0.7, 5.0]))
def test_the_tails_of_a_count_are_scipys(count, log_mean, dispersion):
    def tails(x):
        return count_tails(np.array([1.0 * count]), x[:1], dispersion * np.exp(x[1]))[
            0, count == 0 :
        ]

    point, mean = np.array([log_mean, 0.0]), np.exp(log_mean)
    law = (
        stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
        if dispersion
        else stats.poisson(mean)
    )
    found, logs = tails(point), law.logpmf(np.arange(count + 200_000))
    for (sign, tail, *_), k in zip(found[::-1], [count + 1, count], strict=False):
        assert tail == pytest.approx(
            np.logaddexp.reduce(logs[:k] if sign > 0 else logs[k:]), rel=1e-8, abs=1e-9
        )
    assert_allclose(found[:, 2:], slope(lambda x: tails(x)[:, 1], point), rtol=1e-5, atol=1e-5)


def test_a_lone_count_is_the_negative_binomial_regression(reference_data, references):
    outcome, reference = (
        hcm.Count("art", "fem + mar + kid5 + phd + ment"),
        references["biochemists_negbin"],
    )
    fit = ml(
        hcm.GHDM(pd.read_csv(reference_data / "biochemists.csv"), latents={}, outcomes=outcome)
    )
    expected = pd.DataFrame(reference["estimates"]).T
    assert fit.loglik == pytest.approx(reference["log_likelihood"], abs=0.01)
    assert_allclose(fit.summary()[["estimate", "sd"]], expected[["value", "se"]], atol=1e-3)


def test_a_ranked_probit_matches_its_reference_by_either_likelihood(reference_data, references):
    consoles, reference = (
        ["Xbox", "PlayStation", "PSPortable", "GameCube", "GameBoy"],
        references["game_rank_ordered_probit_iid"],
    )
    ranks = {name: f"ch.{name}" for name in ["PC", *consoles]}
    ranking = hcm.Ranking(ranks, "own", specific=dict.fromkeys(consoles, "hours"), kernel="probit")
    data, expected = (
        pd.read_csv(reference_data / "mlogit_game.csv"),
        pd.DataFrame(reference["estimates"]).T,
    )
    for built in (
        hcm.GHDM(data, latents={}, outcomes=ranking),
        hcm.ChoiceModel(data, ranking, likelihood="quadrature"),
    ):
        fit = ml(built)
        assert fit.loglik == pytest.approx(reference["log_likelihood"], abs=0.2)
        assert_allclose(
            2**0.5 * fit.summary()[["estimate", "sd"]], expected[["value", "se"]], atol=0.01
        )


@pytest.mark.parametrize("method", ["map", pytest.param("nuts", marks=pytest.mark.slow)])
def test_tied_rankings_match_the_posterior_of_mnp(reference_data, references, method):
    data, parties = pd.read_csv(reference_data / "japan_parties.csv"), ["JCP", "LDP", "NFP", "SKG"]
    data[parties] = data[parties].rank(axis=1, method="min", ascending=False)
    terms = dict.fromkeys(parties[1:], "gender + education + age")
    ranking = hcm.Ranking(
        dict(zip(parties, parties, strict=True)), specific=terms, kernel="probit", covariance="full"
    )
    fit = hcm.GHDM(data, latents={}, outcomes=ranking).fit(method, random_seed=1, progressbar=False)
    expected = pd.DataFrame(references["japan_rank_ordered_probit_bayes"]["estimates"]).T[:12]
    names = (
        expected.index.str.replace(":", "@")
        .str.replace("male", "[T.male]")
        .str.replace(r"[()]", "", regex=True)
    )
    gaps = fit.params["Ranking_coef[" + names + "]"].to_numpy() - expected["value"]
    assert fit.converged
    assert (abs(gaps) < 0.5 * expected["posterior_sd"]).all()
