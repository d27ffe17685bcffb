"""Each density against the frequencies of its own draws, and against a peer or closed form."""

from itertools import permutations, product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

import hcm_pymc as hcm
from hcm_pymc.distributions import MultinomialProbit, MvOrderedProbit, MvSkewNormal, RankedProbit
from tests.oracles.iclv import slope

UTILITY = np.array([0.3, -0.2, 0.6, 0.0])
COV = np.array([[1, 0.4, 0, -0.2], [0.4, 1.5, 0.3, 0], [0, 0.3, 0.7, 0.1], [-0.2, 0, 0.1, 1]])
PADDED = np.pad(COV[1:, 1:], ((1, 0), (1, 0)))
CUTS = np.array([[-0.5, 0.5], [0, np.inf], [-1, 1.0]])
RANKINGS = np.array(list(permutations([1, 2, 3, 4])))
CASES = {
    "choice": (MultinomialProbit, {"utility": UTILITY, "cov": COV}, np.arange(4)),
    "choice, differences": (MultinomialProbit, {"utility": UTILITY, "cov": PADDED}, np.arange(4)),
    "choice, availability": (
        MultinomialProbit,
        {"utility": [0.3, np.nan, 0.6, 0], "available": [1, 0, 1, 1]},
        np.arange(-1, 5),
    ),
    "ranking": (RankedProbit, {"utility": UTILITY, "cov": COV}, RANKINGS),
    "top two": (
        RankedProbit,
        {"utility": UTILITY, "cov": COV, "depth": 2},
        np.unique(RANKINGS * (RANKINGS <= 2), axis=0),
    ),
    "ranking, availability": (
        RankedProbit,
        {"utility": UTILITY, "available": [0, 1, 1, 1]},
        np.array([*permutations([0, 1, 2, 3]), [0, 1, 1, 2], [0, 1, 3, 4], [0, 0, 0, 0]]),
    ),
    "ordered": (
        MvOrderedProbit,
        {"eta": UTILITY[:3], "cutpoints": CUTS, "cov": COV[:3, :3]},
        np.array(list(product(range(-1, 4), repeat=3))),
    ),
}


def evaluated(tensor):
    return tensor.eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("case", CASES)
def test_probabilities_sum_to_one_and_match_the_draws(case):
    family, arguments, outcomes = CASES[case]
    p = np.exp(evaluated(pm.logp(family.dist(**arguments), outcomes)))
    drawn = pm.draw(family.dist(**arguments, size=100_000), random_seed=1, mode="FAST_COMPILE")
    shares = [(drawn == x).reshape(len(drawn), -1).all(axis=1).mean() for x in outcomes]
    assert p.sum() == pytest.approx(1, abs=1e-9)
    assert (np.abs(shares - p) <= 4 * np.sqrt(p * (1 - p) / len(drawn))).all()


def test_small_cases_have_closed_forms():
    assert evaluated(pm.logp(MultinomialProbit.dist([0, 0.4]), 1)) == pytest.approx(
        np.log(ndtr(0.4))
    )
    assert evaluated(pm.logp(RankedProbit.dist([0, 0.4]), [1, 2])) == pytest.approx(
        np.log(ndtr(-0.4))
    )
    items = MvOrderedProbit.dist([0.2, 0], [-1, 1], np.diag([4, 1]))
    expected = np.log((ndtr(0.4) - ndtr(-0.6)) * ndtr(-1))
    assert evaluated(pm.logp(items, [1, 2])) == pytest.approx(expected)


@pytest.mark.extended
def test_the_skew_normal_density_is_scipys_in_one_dimension():
    x = np.array([-30, -2, 0, 3.0])
    found = evaluated(pm.logp(MvSkewNormal.dist([1], [[4]], [0.6]), x[:, None]))
    assert_allclose(found, stats.skewnorm.logpdf(x, 0.75, 1, 2))
    assert evaluated(pm.logp(MvSkewNormal.dist(0, np.eye(2), [0.8, 0.8]), [0, 0])) == -np.inf


@pytest.mark.extended
def test_the_skew_normal_density_draws_and_cdf_agree():
    mu, cov, skew = np.array([1, -1]), COV[:2, :2], [0.9, 0.1]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    grid = mu + np.stack(np.meshgrid(nodes, nodes), axis=-1)
    mass = weights @ np.exp(evaluated(pm.logp(MvSkewNormal.dist(mu, cov, skew), grid))) @ weights
    assert np.log(mass) == pytest.approx(hcm.stats.skew_normal_logcdf([1, 1], cov, skew, -1))
    drawn = pm.draw(MvSkewNormal.dist(mu, cov, skew, size=200_000), random_seed=1) - mu
    assert (np.abs(drawn) < 1).all(axis=1).mean() == pytest.approx(mass, abs=0.004)
    assert_allclose(drawn.mean(axis=0), np.sqrt(2 / np.pi * np.diag(cov)) * skew, atol=0.01)


@pytest.mark.extended
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_all_four_serve_as_observed_variables_with_gradients(mode):
    rng = np.random.default_rng(0)
    x, offered = rng.standard_normal((30, 4)), np.where(rng.random((30, 4)) < 0.8, 1, [1, 1, 0, 0])

    def variables(b, make):
        cov = COV + b[1] ** 2 * np.eye(4)
        return {
            "choice": make(MultinomialProbit, "choice", b[0] * x, cov, offered),
            "ranks": make(RankedProbit, "ranks", b[0] * x, cov, offered, depth=2),
            "items": make(MvOrderedProbit, "items", b[0] * x, pt.stack([-1, b[1]]), cov),
            "skewed": make(MvSkewNormal, "skewed", b[0] * x, cov, b[1] * UTILITY),
        }

    truth = np.array([1.0, 0.5])
    bare = variables(truth, lambda family, _, *args, **kwargs: family.dist(*args, **kwargs))
    seen = dict(
        zip(bare, pm.draw(list(bare.values()), random_seed=1, mode="FAST_COMPILE"), strict=True)
    )
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        variables(
            b, lambda family, name, *args, **kw: family(name, *args, **kw, observed=seen[name])
        )
        logp, dlogp = model.compile_logp(mode=mode), model.compile_dlogp(mode=mode)
    assert_allclose(dlogp({"b": truth}), slope(lambda y: logp({"b": y}), truth), rtol=1e-6)


def test_a_free_variable_starts_at_a_possible_value_and_takes_dims():
    with pm.Model(coords={"task": range(5), "mode": list("abcd")}) as model:
        MultinomialProbit("choice", UTILITY, dims="task")
        RankedProbit("ranks", UTILITY, dims=("task", "mode"))
        MvOrderedProbit("items", UTILITY, [0.1, 0.5], COV, dims=("task", "mode"))
        MvSkewNormal("skewed", UTILITY, COV, 0.2, shape=(5, 4))
    start = model.initial_point()
    assert start["choice"].tolist() == [2] * 5 and start["ranks"].tolist() == [[2, 4, 1, 3]] * 5
    assert start["items"].tolist() == [[1, 0, 2, 0]] * 5 and start["skewed"].shape == (5, 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MultinomialProbit.dist(UTILITY, np.eye(3)), r"utility \(4,\).*cov \(3, 3\)"),
        (lambda: MultinomialProbit.dist(UTILITY, method="ghk"), "Choose from"),
        (lambda: RankedProbit.dist(UTILITY, depth=0), "whole number"),
        (lambda: MvOrderedProbit.dist(UTILITY, CUTS, COV), "cutpoints"),
        (lambda: MvSkewNormal.dist(UTILITY, COV, [0.1, 0.2]), r"skew \(2,\)"),
    ],
)
def test_wrong_arguments_are_named(make, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        make()
