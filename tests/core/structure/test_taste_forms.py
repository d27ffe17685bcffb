"""Each distribution of a taste, with a mean and an error within persons, against brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, ndtri

from hcm_pymc.core.structure.taste_forms import FORMS
from hcm_pymc.spec.taste import DISTRIBUTIONS, Taste
from tests.oracles import tastes
from tests.oracles.iclv import assert_slopes, ml, slope
from tests.oracles.mixed_logit import normal_rule

DATA = tastes.table(20)
each_pair = pytest.mark.parametrize(("name", "kind"), tastes.PAIRS)
EVEN_NORMALS = ndtri((np.arange(4000) + 0.5) / 4000)


@given(st.sampled_from(DISTRIBUTIONS), st.floats(-2, 2), st.floats(-0.8, 0.8))
def test_a_form_has_the_sign_the_mean_and_the_sd_that_it_claims(name, location, spread):
    form = FORMS[name]
    errors = form.error_at(EVEN_NORMALS)
    values = form.of(location + spread * errors)
    assert (Taste(name).sign * values >= 0).all()
    assert errors.std() == pytest.approx(form.sd_of_error, rel=1e-3)
    assert form.mean(location, spread) == pytest.approx(values.mean(), rel=2e-3, abs=1e-4)


@pytest.mark.extended
@each_pair
def test_the_likelihood_and_its_slopes(name, kind):
    core = tastes.model(name, kind, DATA).core
    point = core.read(tastes.truth(name, kind))
    likelihood = core.likelihood.adapted_to(point)
    assert_allclose(likelihood.by_person(point), tastes.exact(name, kind, DATA), atol=2e-3)
    assert_slopes(likelihood, point)


@pytest.mark.extended
@each_pair
def test_the_augmented_likelihood_and_its_slopes(name, kind):
    size, one = tastes.CASES[name].size, DATA[DATA.id == DATA.id.mode()[0]]
    nodes, weights = normal_rule(size, [0, 60, 14, 8][size]) if size else tastes.rule(0)
    clones = one.loc[np.tile(one.index, len(weights))]
    clones["id"] = -1 - np.repeat(range(len(weights)), len(one))
    core = tastes.model(name, kind, pd.concat([clones, DATA]), likelihood="augmented").core
    point, errors = core.read(tastes.truth(name, kind)), np.zeros((DATA.id.nunique(), size))
    given = core.augmented_of(core.design).by_person(point, np.vstack([nodes.T, errors]))
    found = logsumexp(given[: len(weights)], b=weights)
    assert found == pytest.approx(tastes.exact(name, kind, one)[0], abs=1e-3)

    core = tastes.model(name, kind, DATA, likelihood="augmented").core
    own, errors = core.augmented_of(core.design), np.random.default_rng(0).normal(errors)
    _, scores, d_errors = own.with_scores(point, errors)
    assert_allclose(scores, slope(lambda x: own.by_person(x, errors), point), atol=1e-5)
    if size:
        moved = slope(lambda x: own.by_person(point, errors + x), np.zeros(size))
        assert_allclose(d_errors, moved, atol=1e-5)


@pytest.mark.extended
@each_pair
def test_simulated_pairs_of_answers_are_as_frequent_as_brute_force_says(name, kind):
    # A person's two tasks share the error between persons, and not the one within.
    two, count = DATA[DATA.has_car == 1].head(1).iloc[[0, 0]].assign(stated=[0, 1]), 20_000
    two = two.assign(cost_bus=2.5, cost_car=0.2, mode="car", level=1, trips=0)
    two = two.assign(rank_bus=3, rank_car=1, rank_walk=2)
    clones = two.iloc[np.tile([0, 1], count)].assign(id=-1 - np.repeat(range(count), 2))
    model = tastes.model(name, kind, pd.concat([clones, DATA], ignore_index=True))
    drawn = model.simulate(tastes.truth(name, kind), random_seed=0)[: 2 * count]
    columns = list(model.core.outcomes[0].spec.columns)
    is_same = (drawn[columns].to_numpy() == clones[columns].to_numpy()).all(axis=1)
    expected = np.exp(tastes.exact(name, kind, two)[0])
    found = is_same.reshape(-1, 2).all(axis=1).mean()
    assert found == pytest.approx(expected, abs=3.5 * np.sqrt(expected * (1 - expected) / count))


@pytest.mark.slow
@each_pair
def test_ml_recovers_the_truth_from_default_starts(name, kind):
    data, truth = tastes.table(2000), pd.Series(tastes.truth(name, kind))
    data["id"] = np.arange(len(data)) // 10
    drawn = tastes.model(name, kind, data).simulate(truth, random_seed=1)
    fit = ml(tastes.model(name, kind, drawn))
    found = fit.summary().loc[truth[truth != 0].index]
    assert fit.converged
    assert (abs(found["estimate"] - truth[truth != 0]) < 3.5 * found["sd"]).all()
