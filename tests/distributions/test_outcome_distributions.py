"""The logits, rankings, ordered answers and counts, against their draws and against SciPy."""

from itertools import permutations

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import log_ndtr, ndtri_exp

import hcm_pymc as hcm
from hcm_pymc import distributions as d
from hcm_pymc.distributions import tails

pytestmark = pytest.mark.extended
PYTHON = pytensor.compile.mode.Mode(linker="py", optimizer=None)
UTILITY = np.array([0.3, -0.2, 0.6, 0.0])
COV = np.array([[1, 0.4, 0, -0.2], [0.4, 1.5, 0.3, 0], [0, 0.3, 0.7, 0.1], [-0.2, 0, 0.1, 1]])
NESTS = {"logsums": [0.4, 0.7, 1], "allocation": [[1, 0.3, 0, 0], [0, 0.7, 1, 0], [0, 0, 0, 1]]}


def rankings(pattern, **arguments):
    """Give the arguments of a ranking, and every order of its pattern."""
    outcomes = np.unique(list(permutations(pattern)), axis=0)
    return {"utility": UTILITY, "pattern": pattern, **arguments}, outcomes


CASES = {
    "logit": (d.MultinomialLogit, {"utility": UTILITY, "available": [1, 0, 1, 1]}, range(4)),
    "nested": (d.NestedLogit, {"utility": UTILITY, **NESTS}, range(4)),
    "empty nest": (
        d.NestedLogit,
        {"utility": UTILITY, "available": [0, 0, 1, 1], **NESTS},
        range(4),
    ),
    "ranked logit": (d.RankedLogit, *rankings([1, 2, 3, 4], ties=False)),
    "logit, top two": (d.RankedLogit, *rankings([1, 2, 0, 0], available=[1, 1, 0, 1])),
    "logit, ties": (d.RankedLogit, *rankings([1, 1, 3, 3])),
    "logit, best and worst": (d.RankedLogit, *rankings([1, 2, 2, 4])),
    "ranked probit": (d.TiedRankedProbit, *rankings([1, 2, 3, 4], cov=COV)),
    "probit, top one": (d.TiedRankedProbit, *rankings([1, 0, 0, 0], available=[1, 1, 0, 1])),
    "probit, ties": (d.TiedRankedProbit, *rankings([1, 1, 0, 0], cov=COV, ties=[(2, 2)])),
    "probit, best and worst": (
        d.TiedRankedProbit,
        *rankings([1, 2, 2, 4], cov=COV, ties=[(1, 2, 1), (2, 2)]),
    ),
    "ordered probit": (d.OrderedProbit, {"eta": 0.4, "cutpoints": [-1, 1], "sigma": 2}, range(3)),
    "ordered logit": (d.OrderedLogit, {"eta": 0.4, "cutpoints": [-1, 0, 2]}, range(4)),
    "Poisson": (d.OrderedCount, {"mu": 2.5, "eta": 0.7, "sigma": 0.6}, range(30)),
    "negative binomial": (d.OrderedCount, {"mu": 2.5, "dispersion": 0.3, "eta": -0.4}, range(60)),
}


def logp(distribution, value):
    return pm.logp(distribution, np.array(value)).eval(mode=PYTHON)


@pytest.mark.parametrize("case", CASES)
def test_probabilities_sum_to_one_and_match_the_draws(case):
    family, arguments, outcomes = CASES[case]
    p = np.exp(logp(family.dist(**arguments), outcomes))
    drawn = pm.draw(family.dist(**arguments, size=10_000), random_seed=1, mode="FAST_COMPILE")
    shares = [(drawn == x).reshape(len(drawn), -1).all(axis=1).mean() for x in outcomes]
    assert p.sum() == pytest.approx(1, abs=1e-7)
    assert (np.abs(shares - p) <= 4 * np.sqrt(p * (1 - p) / len(drawn)) + 1 / len(drawn)).all()


def test_a_logit_tie_is_the_sum_of_its_orders():
    utility = np.random.default_rng(0).normal(0, 5, (200, 1, 5))
    orders = [[*x, 4, 0] for x in permutations([1, 2, 3])]
    apart = np.logaddexp.reduce(logp(d.RankedLogit.dist(utility, ties=False), orders), axis=1)
    assert_allclose(logp(d.RankedLogit.dist(utility), [1, 1, 1, 4, 0])[:, 0], apart, atol=1e-7)


def test_a_count_without_latents_is_the_plain_one_far_into_its_tails():
    counts = np.array([0, 1, 7, 30, 80, 200])
    for mean in (0.5, 60.0):
        plain = stats.poisson.logpmf(counts, mean)
        assert_allclose(logp(d.OrderedCount.dist(mean), counts), plain, rtol=1e-7)
        plain = stats.nbinom.logpmf(counts, 2, 1 / (1 + mean / 2))
        assert_allclose(logp(d.OrderedCount.dist(mean, 0.5), counts), plain, rtol=1e-7)


def test_a_censored_number_has_the_tails_at_its_limits():
    tobit, normal = d.CensoredNormal.dist(0.5, 2, -1, 3, size=4), stats.norm(0.5, 2)
    expected = [normal.logcdf(-1), normal.logpdf(1), normal.logsf(3), -np.inf]
    assert_allclose(logp(tobit, [-1.0, 1, 3, 4]), expected)
    drawn = pm.draw(d.CensoredNormal.dist(0.5, 2, -1, size=10_000), random_seed=1, mode=PYTHON)
    assert (drawn == -1).mean() == pytest.approx(normal.cdf(-1), abs=0.015)


def test_normal_tails_and_their_slopes_match_scipy():
    x, at = pt.dvector(), np.array([-300, -25.01, -24.99, -3, 0.1, 4, 30])
    value = tails.log_normal_cdf(x)
    back = tails.normal_quantile(value, tails.log_normal_cdf(-x))
    outputs = [value, pt.grad(value.sum(), x), back, pt.grad(back.sum(), x)]
    value, slope, back, one = pytensor.function([x], outputs, mode=PYTHON)(at)
    assert_allclose(value, log_ndtr(at), rtol=1e-11, atol=1e-15)
    assert_allclose(slope, np.exp(stats.norm.logpdf(at) - log_ndtr(at)), rtol=1e-9)
    assert_allclose(back, ndtri_exp(log_ndtr(at)), rtol=1e-9)
    assert_allclose(one, 1, rtol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: d.MultinomialLogit.dist(UTILITY, available=[1, 1]),
        lambda: d.NestedLogit.dist(UTILITY, [0.5, 1], NESTS["allocation"]),
        lambda: d.RankedLogit.dist(UTILITY, pattern=[1, 2]),
        lambda: d.OrderedProbit.dist(0, cutpoints=1),
    ],
)
def test_arguments_of_the_wrong_shape_are_refused(make):
    with pytest.raises(hcm.SpecificationError):
        make()
