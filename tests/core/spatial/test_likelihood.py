import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import multivariate_normal

import hcm_pymc as hcm
from hcm_pymc.core.spatial import simulated_scores
from hcm_pymc.core.spatial.multiplier import Multiplier, spread
from hcm_pymc.core.spatial.series import Series
from tests.oracles import spatial_model
from tests.oracles.iclv import assert_slopes, slope

FORMS = [None, "shared", "independent"]


def truth(form, skew=0.85):
    return spatial_model.TRUTH | ({"error_skew": skew} if form else {})


def exact_moments(w, pairs, columns, lag):
    s = np.linalg.inv(np.eye(len(w)) - lag * w)
    cov, (q, r) = s @ s.T, pairs.T
    across, logdet = np.column_stack([s[q, r], s[r, q]]), -np.linalg.slogdet(s)[1]
    return s @ columns, s.sum(axis=1), np.diag(s), np.diag(cov), cov[q, r], across, [logdet]


@given(st.integers(0, 1000), st.integers(1, 6), st.floats(-0.95, 0.98), st.booleans())
def test_selected_entries_are_those_of_the_dense_inverse(seed, k, lag, is_sparse):
    rng, data = np.random.default_rng(seed), spatial_model.table(260, seed)
    w, columns = spatial_model.weights(data, k), data[["a", "b"]].to_numpy()
    w[rng.integers(260)] = 0  # an island
    pairs = np.sort(rng.permutation(260)[:30].reshape(-1, 2))
    stored = sparse.csr_array(w) if is_sparse else w
    found = Multiplier(stored, pairs, columns, True).at(lag)
    for own, exact in zip(found, expected := exact_moments(w, pairs, columns, lag), strict=True):
        assert_allclose(own, exact, rtol=1e-7, atol=1e-7)
    assert_allclose(spread(stored, lag, columns), expected[0], atol=1e-9)


@pytest.mark.parametrize("k", [1, 5])
def test_the_series_holds_at_every_lag(k):
    data = spatial_model.table(120)
    w, columns = spatial_model.weights(data, k), data[["a", "b"]].to_numpy()
    pairs = np.argwhere(np.triu(w + w.T))
    series = Series(Multiplier(sparse.csr_array(w), pairs, columns, True), None)
    for lag in (-0.97, -0.5, -0.2, 0.0, 0.15, 0.6, 0.8005, 0.93, 0.99):
        values, slopes = series.at(lag)
        each = (exact_moments(w, pairs, columns, lag + h) for h in (0, 1e-6, -1e-6))
        for value, own, exact, up, down in zip(values, slopes, *each, strict=True):
            assert_allclose(value, exact, atol=1e-5 * np.abs(exact).max() + 1e-6)
            change = np.subtract(up, down) / 2e-6
            assert_allclose(own, change, atol=1e-4 * np.abs(change).max() + 1e-4)


def test_the_composite_likelihood_sums_bivariate_normal_probabilities():
    data, p = spatial_model.table(25), spatial_model.TRUTH
    model, s = (
        spatial_model.model(data),
        np.linalg.inv(np.eye(25) - 0.5 * spatial_model.weights(data)),
    )
    mean, gap = s @ (0.8 * data.a - 0.5 * data.b), np.exp(0.2 + 0.3 * data.b.to_numpy())
    edges = np.column_stack(np.broadcast_arrays(-np.inf, -0.4, gap - 0.4, np.inf))
    lower, upper = (edges[np.arange(25), data.level + k] for k in (0, 1))
    assert_allclose(
        model.pairs,
        np.argwhere(np.triu(spatial_model.weights(data) + spatial_model.weights(data).T)),
    )
    each = (
        multivariate_normal(mean[x], s[x] @ s[x].T, seed=0).cdf(upper[x], lower_limit=lower[x])
        for x in model.pairs
    )
    assert model.loglik(p) == pytest.approx(np.log(list(each)).sum(), abs=5e-3)


@pytest.mark.parametrize("form", FORMS)
def test_pair_probabilities_and_simulations_match_an_independent_simulator(
    form,
):
    data, p, draws = spatial_model.table(20), truth(form), 400_000
    rng = np.random.default_rng(1)
    simulated = spatial_model.levels(
        data, p, spatial_model.errors(rng, draws, 20, form, p.get("error_skew", 0.0))
    )
    pair = [0, int(spatial_model.weights(data)[0].argmax())]
    core = spatial_model.model(data, skew=form, pairs=[pair]).core
    point = core.read(p)
    own = core.process_of(core.design).draw(point, rng, draws).T
    for cell in itertools.product(range(3), repeat=2):
        answers = np.full(20, np.nan)
        answers[pair] = cell
        chance = np.exp(
            core.likelihood_of(core.answered_with({"level": answers})).by_person(point).sum()
        )
        noise = 4 * np.sqrt(chance * (1 - chance) / draws)
        # Under independent skew, the errors of all other units are taken as normal.
        allowed = noise + 0.002 * (form == "independent")
        assert (simulated[:, pair] == cell).all(axis=1).mean() == pytest.approx(chance, abs=allowed)
        assert (own[:, pair] == cell).all(axis=1).mean() == pytest.approx(chance, abs=allowed)
    shares = np.stack([(simulated == k).mean(axis=0) for k in range(3)], axis=1)
    assert_allclose(next(core.probabilities(core.design, point[None])), shares, atol=0.004)


@pytest.mark.parametrize("form", FORMS)
def test_gradients_match_finite_differences(form):
    data = spatial_model.table(60).assign(w=np.linspace(0.5, 2, 60))
    data.loc[[3, 7], "level"] = np.nan
    core = spatial_model.model(data, skew=form, weights="w", pairs=hcm.DistanceBand(110)).core
    assert len(np.unique(core.design.space.pairs)) < 60
    point = core.read(truth(form, -0.7))
    assert_slopes(core.likelihood, point)

    augmented, u = core.augmented_of(core.design), np.random.default_rng(0).normal(0, 1.5, 60)
    _, *slopes = augmented.with_gradient(point, u[:, None])
    size = len(point)
    numeric = slope(
        lambda x: augmented.with_gradient(x[:size], x[size:, None])[0], np.append(point, u)
    )
    assert_allclose(np.concatenate(slopes, axis=None), numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore::hcm_pymc.DataWarning")
@pytest.mark.parametrize("form", FORMS)
def test_the_augmented_density_integrates_to_the_frequency_of_all_the_answers(form):
    data, p, rng = (
        spatial_model.table(6, 2),
        truth(form, 0.6) | {"spatial_lag": 0.3},
        np.random.default_rng(0),
    )
    data["b"] = [0, 1, 0, 1, 0, 1]
    simulated = spatial_model.levels(
        data, p, spatial_model.errors(rng, 500_000, 6, form, p.get("error_skew", 0.0))
    )
    patterns, counts = np.unique(simulated @ 3 ** np.arange(6), return_counts=True)
    answers = patterns[counts.argmax()] // 3 ** np.arange(6) % 3
    core = spatial_model.model(data.assign(level=[0, 1, 2, 2, 1, 0]), skew=form).core
    augmented = core.augmented_of(core.answered_with({"level": answers.astype(float)}))
    point, errors = core.read(p), rng.standard_normal((2000, 6, 1))
    each = np.exp([augmented.with_gradient(point, u)[0] for u in errors])
    noise = np.hypot(each.std() / 2000**0.5, counts.max() ** 0.5 / 500_000)
    assert noise < 0.03 * each.mean()
    assert each.mean() == pytest.approx(counts.max() / 500_000, abs=4 * noise)


def test_without_a_lag_it_is_the_ordered_probit():
    data, p = (
        spatial_model.table(),
        {k: x for k, x in spatial_model.TRUTH.items() if k != "spatial_lag"},
    )
    plain = hcm.ChoiceModel(data, hcm.Ordinal("level", "a + b", thresholds="b")).loglik(p)
    assert spatial_model.model(data, spatial_weights=None).loglik(p) == pytest.approx(plain)
    assert spatial_model.model(data, fixed={"spatial_lag": 0}).loglik(p) == pytest.approx(plain)


def test_a_fixed_lag_agrees_with_the_series():
    data = spatial_model.table()
    fixed = spatial_model.model(data, fixed={"spatial_lag": 0.5}).loglik(spatial_model.TRUTH)
    assert fixed == pytest.approx(spatial_model.model(data).loglik(spatial_model.TRUTH), abs=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_the_gradients_of_many_surveys_are_those_of_each(form, monkeypatch):
    monkeypatch.setattr(simulated_scores, "_CELLS", 100)
    data = spatial_model.table(30).assign(w=np.linspace(0.5, 2, 30))
    pairs = spatial_model.model(data).pairs[10:]
    pairs, is_missing = pairs[(pairs != 20).all(axis=1)], data.index.isin([3, 17])

    def graph_of(levels):
        answered = data.assign(level=np.where(is_missing, np.nan, levels))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hcm.HCMWarning)
            return spatial_model.model(answered, skew=form, pairs=pairs, weights="w").core

    core, answers = graph_of(data.level), np.random.default_rng(0).integers(3, size=(30, 4))
    point = core.read(truth(form))
    each = [graph_of(x).likelihood.with_gradient(point)[1] for x in answers.T]
    assert_allclose(core.likelihood.gradients(point, answers), each, rtol=1e-7, atol=1e-7)
