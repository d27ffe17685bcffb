"""Skew, paths, products, correlated errors and probit covariances, in each likelihood."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import chi2, norm, qmc

import hcm_pymc as hcm
from hcm_pymc.core.posterior import Posterior
from tests.oracles import structural_model
from tests.oracles.iclv import assert_slopes, slope
from tests.oracles.structural_model import (
    CASES,
    LINEAR,
    Y_TRUTH,
    Y,
    likelihood_at,
    model,
    table,
    truth,
)

DRAWS = 400_000
SHAPE = (3, 3, 3, 2, 3, 3)  # of the four indicators and two choices
EVERY = np.indices(SHAPE).reshape(len(SHAPE), -1).T


@cache
def counts(name):
    _, answers, choices = structural_model.draw(
        name, DRAWS, *structural_model.PERSON.values(), structural_model.COSTS
    )
    cells = np.ravel_multi_index((*answers.values(), *choices.T), SHAPE)
    return np.bincount(cells, minlength=len(EVERY))


def patterns(name, cells):
    """One person for each pattern of answers, and then others who identify the model."""
    answers = dict(zip([*structural_model.ITEMS, "owns"], cells.T, strict=False))
    asked = structural_model.as_table(
        answers, cells[:, 4:], *structural_model.PERSON.values(), structural_model.COSTS
    )
    others = table(name, 20).drop(columns="y")
    return pd.concat([asked, others.assign(id=others.id + len(cells))], ignore_index=True)


def logliks(name, data, params=None, **common):
    likelihood, point = likelihood_at(model(name, data, **common), params or truth(name))
    return likelihood.by_person(point)


def assert_frequencies(observed, probabilities):
    expected = observed.sum() * probabilities
    assert probabilities.sum() == pytest.approx(1, abs=2e-3)
    usual = expected > 5
    statistic = np.sum((observed - expected)[usual] ** 2 / expected[usual])
    assert chi2.sf(statistic, usual.sum()) > 1e-3


@pytest.mark.extended
@pytest.mark.parametrize(
    ("name", "likelihood"), [*((x, "full") for x in LINEAR), *((x, "quadrature") for x in CASES)]
)
def test_a_likelihood_matches_the_frequencies_of_the_independent_simulator(name, likelihood):
    logp = logliks(name, patterns(name, EVERY), likelihood=likelihood)[: len(EVERY)]
    assert_frequencies(counts(name), np.exp(logp))


@pytest.mark.parametrize("name", LINEAR)
def test_the_pairwise_likelihood_is_the_product_of_the_frequencies_of_pairs(name):
    cells, shares = EVERY[::37], counts(name).reshape(SHAPE) / DRAWS
    expected = variance = 0
    for pair in combinations(range(6), 2):
        margin = shares.sum(axis=tuple(set(range(6)) - set(pair)))[*cells[:, pair].T]
        expected, variance = expected + np.log(margin), variance + 1 / (DRAWS * margin)
    found = logliks(name, patterns(name, cells), likelihood="pairwise")[: len(cells)]
    assert np.all(np.abs(found - expected) < 3 * np.sqrt(5 * variance))  # an answer is in 5 pairs


@pytest.mark.parametrize("name", CASES)
def test_simulate_matches_the_independent_simulator(name):
    data = patterns(name, np.zeros((20_000, 6), dtype=int))
    drawn = model(name, data, likelihood="quadrature").simulate(truth(name), random_seed=1)[:40_000]
    choices = drawn["mode"].map(structural_model.MODES.index).to_numpy().reshape(-1, 2).T
    cells = np.ravel_multi_index(
        (*drawn[[*structural_model.ITEMS, "owns"]][::2].to_numpy().T, *choices), SHAPE
    )
    assert_frequencies(np.bincount(cells, minlength=len(EVERY)), counts(name) / DRAWS)


@pytest.mark.extended
@pytest.mark.parametrize("name", CASES)
def test_the_augmented_likelihood_integrates_to_that_by_quadrature(name):
    built, params = model(name, table(name, 12), [Y], likelihood="augmented"), truth(name) | Y_TRUTH
    exact, point = likelihood_at(built, params)
    given = built.core.augmented_of(built.core.design)
    errors = norm.ppf(qmc.Sobol(len(given.names), rng=np.random.default_rng(0)).random(1024))
    logs = [given.with_scores(point, np.tile(x, (12, 1)))[0] for x in errors]
    assert_allclose(logsumexp(logs, axis=0) - np.log(1024), exact.by_person(point), atol=0.08)
    _, d_point, d_errors = given.with_gradient(point, errors[:12])
    assert_allclose(
        d_point, slope(lambda x: given.with_gradient(x, errors[:12])[0], point), atol=1e-5
    )
    by_errors = slope(
        lambda x: given.with_gradient(point, x.reshape(12, -1))[0], errors[:12].ravel()
    )
    assert_allclose(d_errors.ravel(), by_errors, atol=1e-5)


def with_gaps(name, persons=20, tasks=3):
    data = table(name, persons, tasks)
    data = data.assign(y=data.y.where(data.id % 5 > 0), q1=data.q1.where(data.id % 3 > 0))
    return data[(data.index % 7 > 0)]


@pytest.mark.parametrize("likelihood", ["full", "pairwise", "quadrature"])
@pytest.mark.parametrize("name", LINEAR)
def test_the_scores_match_finite_differences(name, likelihood):
    built = model(name, with_gaps(name), [Y], likelihood=likelihood)
    assert_slopes(*likelihood_at(built, truth(name) | Y_TRUTH))


def test_given_a_continuous_answer_each_pair_is_divided_by_the_probability_of_skew():
    """Equation 29 of the paper divides once, which is right without continuous indicators only."""
    data, params = table("skew", 20, 1), truth("skew") | Y_TRUTH
    answers = [*structural_model.ITEMS, "owns", "mode"]

    def exact(kept):
        blank = data.assign(**{x: None for x in answers if x not in kept})
        both = pd.concat([blank, data.assign(id=data.id + 20)], ignore_index=True)
        return logliks("skew", both, params, more=[Y], likelihood="quadrature")[:20]

    density = exact([])
    expected = density + sum(exact(pair) - density for pair in combinations(answers, 2))
    assert_allclose(
        logliks("skew", data, params, more=[Y], likelihood="pairwise"), expected, atol=0.01
    )


@pytest.mark.parametrize("likelihood", ["full", "quadrature", "pairwise"])
def test_a_correlated_continuous_error_matches_a_slice_of_simulated_answers(
    likelihood,
):
    rng, n = np.random.default_rng(0), 2_000_000
    z, e = rng.standard_normal(n), rng.standard_normal(n)
    y, first = 0.8 * z + 1.5 * e, 0.9 * z + 0.6 * e + 0.8 * rng.standard_normal(n) > 0
    second = 0.7 * z + rng.standard_normal(n) > 0
    density = np.mean((abs(y - 1) < 0.1) & first & ~second) / 0.2
    data = pd.DataFrame({"y": [1.0, 0.0], "u": [1, 0], "v": [0, 1]})
    fixed = {"y_coef[z]": 0.8, "u_coef[z]": 0.9, "v_coef[z]": 0.7}
    built = hcm.ICLV(
        data,
        latents={"z": None},
        indicators=[hcm.Continuous("y", "z"), hcm.Binary(["u", "v"], "z")],
        correlate=("y", "u"),
        fixed=fixed | {f"{x}_coef[Intercept]": 0 for x in "yuv"},
        likelihood=likelihood,
    )
    own, point = likelihood_at(built, {"y_sd": 1.5, "error_corr[y, u]": 0.6})
    assert np.exp(own.by_person(point)[0]) == pytest.approx(density, rel=0.02)
    assert_slopes(own, point)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["feedback", "products", "latent attribute"])
def test_predictions_match_the_independent_simulator(name):
    data, params = table(name, 30), truth(name) | Y_TRUTH
    fit = model(name, data, [Y], fixed={k: x for k, x in params.items() if k != "y_sd"}).fit(
        "ml", progressbar=False
    )
    (a, b), _, choices = structural_model.draw(
        name, DRAWS, *structural_model.PERSON.values(), structural_model.COSTS
    )
    new = patterns(name, EVERY[:1])[:2].drop(columns=["mode", "q1"])
    assert_allclose(fit.predict(new), [np.bincount(x) / DRAWS for x in choices.T], atol=0.004)
    assert_allclose(fit.predict(new, "y"), np.mean(1 + 0.8 * a - 0.5 * b), atol=0.005)


@cache
def crowded(correlated):
    rng, items = np.random.default_rng(0), [f"{x}{k}" for x in "abc" for k in range(4)]
    built = hcm.ICLV(
        pd.DataFrame(rng.standard_normal((30, 12)), columns=items),
        latents=dict.fromkeys("abc"),
        indicators=[hcm.Continuous(item, item[0]) for item in items],
        skew=True,
        correlated=correlated,
        correlate=[
            ("a0", "b0"),
            ("b0", "c0"),
            ("c0", "a1"),
            ("a1", "b1"),
            ("b1", "a0"),
            ("c1", "b0"),
            ("c1", "a1"),
        ],
    )
    return Posterior(built.core), items


@given(st.integers(0, 10**6), st.booleans())
def test_any_coordinates_give_valid_correlation_matrices(seed, correlated):
    posterior, items = crowded(correlated)
    point = np.random.default_rng(seed).uniform(-4, 4, posterior.size)
    values = dict(zip(posterior.core.parameters.labels, posterior.parameters(point), strict=True))
    skews = np.array([values[f"latent_skew[{x}]"] for x in "abc"])
    for name, names, less in (("latent", "abc", np.outer(skews, skews)), ("error", items, 0)):
        upper = np.array([[values.get(f"{name}_corr[{x}, {y}]", 0) for y in names] for x in names])
        assert np.linalg.eigvalsh(upper + upper.T + np.eye(len(names)) - less)[0] > 0
    assert_allclose(posterior.locate(values), point, atol=1e-5)
