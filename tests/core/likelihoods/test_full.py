import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_ndtr

import hcm_pymc as hcm
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.kernels.threads import use_threads
from tests.oracles.iclv import TRUTH, brute_force, choice, model, slope, table

DATA = table(60)


@pytest.fixture(scope="module")
def core():
    return model(DATA).core


def test_each_persons_likelihood_matches_brute_force_quadrature(core):
    errors = core.likelihood.by_person(core.read(TRUTH)) - brute_force(TRUTH, DATA)
    assert np.abs(errors).max() < 3e-3
    assert np.abs(errors).mean() < 5e-4


def test_uncorrelated_latents_have_no_correlation_parameter():
    params = {k: v for k, v in TRUTH.items() if not k.startswith("latent_corr")}
    expected = model(DATA).loglik(TRUTH | {"latent_corr[a, b]": 0.0})
    assert model(DATA, correlated=False).loglik(params) == pytest.approx(expected)


@given(seed=st.integers(0, 2**32 - 1))
def test_the_gradient_matches_finite_differences(core, seed):
    posterior, rng = Posterior(core, jacobian=True), np.random.default_rng(seed)
    point = posterior.locate(TRUTH) + 0.4 * rng.standard_normal(posterior.size)
    expected = slope(lambda x: posterior(x)[0], point, 1e-4)
    assert_allclose(posterior(point)[1], expected, rtol=1e-5, atol=1e-4)


def test_each_persons_score_matches_finite_differences(core):
    point = core.read(TRUTH)
    expected = slope(core.likelihood.by_person, point, 1e-4)
    assert_allclose(core.likelihood.with_scores(point)[1], expected, atol=1e-5)


def test_a_weight_counts_a_person_that_many_times():
    weighted = model(DATA.assign(w=1 + DATA.male), weights="w").core
    men = DATA[DATA.male == 1]
    repeated = model(pd.concat([DATA, men.assign(id=-men.id)])).core
    first, second = (x.likelihood.with_gradient(x.read(TRUTH)) for x in (weighted, repeated))
    assert_allclose(np.append(*first), np.append(*second))


def test_the_number_of_threads_changes_no_bit():
    core, results = model(table(1500)).core, []
    for threads in (1, 2, 3):
        with use_threads(threads):
            results.append(np.append(*core.likelihood.with_gradient(core.read(TRUTH))))
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


def test_an_index_of_40_against_the_answer_stays_exact():
    data = pd.DataFrame({"y": [1, 2, 3, 1, 3, 2], "x": [40.0, 0, 0, 1, -40, 40]})
    core = hcm.ChoiceModel(data, hcm.Ordinal("y", "x")).core
    by_person, scores = core.likelihood.with_scores(np.array([1.0, 0.0, 1.0]))
    assert_allclose(by_person[[0, 4, 5]], log_ndtr([-40, -41, -39]), rtol=1e-12)
    assert_allclose(scores, slope(core.likelihood.by_person, np.array([1.0, 0, 1])), atol=1e-5)


def test_200_tasks_of_one_person_match_quadrature():
    many = table(120, seed=5).head(200)
    one = many.assign(**DATA.loc[0, ["id", "age", "male", "q1", "q2", "owns", "y1", "y2"]])
    core = model(pd.concat([one, DATA[DATA.id != DATA.id[0]]])).core
    params = TRUTH | {"mode_coef[cost:b]": 0.05, "mode_coef[a@car]": 0.1}
    by_person, scores = core.likelihood.with_scores(core.read(params))
    assert by_person[0] == pytest.approx(brute_force(params, one)[0], abs=0.2)
    assert np.isfinite(scores).all()


def test_tasks_without_latents_stay_apart_however_many():
    data, params = table(600).assign(id=1), {"mode_coef[cost]": -0.5}
    panel = hcm.ChoiceModel(data, choice(constants=False), person="id")
    assert panel.loglik(params) == pytest.approx(
        hcm.ChoiceModel(data, choice(constants=False)).loglik(params)
    )


def test_a_person_past_the_limit_of_dimensions_is_named():
    data = pd.concat([DATA, *[DATA.head(1)] * 600])
    with pytest.raises(hcm.DataError, match=r"person 3 make a normal probability of \d+ dim"):
        model(data, likelihood="full", mvncd="me")
    assert np.isfinite(model(data, likelihood="full").loglik(TRUTH))


def test_a_task_with_one_alternative_and_a_person_with_no_answer_add_nothing():
    empty = DATA.head(1).assign(id=-1, q1=-1, q2=np.nan, owns=np.nan, y1=np.nan, y2=np.nan)
    expected = pytest.approx(model(DATA).loglik(TRUTH))
    assert model(pd.concat([DATA, empty.assign(mode=None)])).loglik(TRUTH) == expected
    data = pd.concat([DATA.assign(near=1), empty.assign(mode="bus", has_car=0, near=0)])
    available = {"car": "has_car", "walk": "near"}
    mode = choice("cost + cost:b", specific={"car": "a"}, available=available)
    assert model(data, mode).loglik(TRUTH) == expected
