"""Joint and conditional predictions, and persons' coefficients, against Bayes' rule on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr, ndtri

import hcm_pymc as hcm
from tests.results.known_fits import NODES, WEIGHTS, fit_at

PERSONS, TASKS, RNG = 12, 2, np.random.default_rng(4)
N, WHO = PERSONS * TASKS, np.repeat(np.arange(PERSONS), TASKS)
DATA = pd.DataFrame(
    {
        "id": WHO,
        "x": RNG.normal(size=N),
        "z": RNG.normal(size=N),
        "age": RNG.normal(size=PERSONS)[WHO],
        "q": RNG.normal(size=PERSONS)[WHO],
        "r": (np.arange(PERSONS) % 2)[WHO],
        "a": RNG.integers(2, size=N),
        "b": RNG.integers(2, size=N),
        "trips": RNG.poisson(2, N),
        "km": RNG.normal(size=N),
    }
)
# In these arrays the rows are tasks, and the columns the nodes of a latent or the classes.
X, Z, AGE, Q, R, A, B, TRIPS, KM = (DATA[[x]].to_numpy() for x in DATA.columns[1:])
T = NODES[None]


def by_person(likelihoods):
    """Multiply over each person's tasks, and give the product to each of them."""
    return likelihoods.reshape(PERSONS, TASKS, -1).prod(axis=1)[WHO]


def average(values, weights):
    return (values * weights).sum(axis=1) / weights.sum(axis=1)


def of_answer(probability, answer):
    return np.where(answer == 1, probability, 1 - probability)


def fit_with(model, own):
    """Give the parameters that are not in `own` the value 0.5."""
    assert set(own) <= set(model.parameters.index)
    return fit_at(model, {x: own.get(x, 0.5) for x in model.parameters.index})


@pytest.mark.extended
@pytest.mark.parametrize("name", ["trips", "km"])
def test_the_mean_of_a_number_given_the_history(name):
    outcome = hcm.Count(name, "x + green", family="poisson")
    if name == "km":
        outcome = hcm.Continuous(name, "x + green")
    item = hcm.Continuous("q", "green")
    model = hcm.ICLV(DATA, latents={"green": "age"}, indicators=item, choice=outcome, person="id")
    green = 0.5 * AGE + T
    index = 0.5 + 0.5 * X + 0.5 * green
    each = stats.norm.pdf(KM, index, 1) if name == "km" else stats.poisson.pmf(TRIPS, np.exp(index))
    weights = WEIGHTS * stats.norm.pdf(Q, 0.5 + 0.5 * green, 1) * by_person(each)
    fit = fit_with(model, {"q_sd": 1.0} | {"km_sd": 1.0} if name == "km" else {"q_sd": 1.0})
    expected = average(index if name == "km" else np.exp(index), weights)
    assert_allclose(fit.predict(history=True)[name], expected, rtol=1e-3, atol=1e-4)


def bivariate(first, second, rho):
    """Give P(e1 < first, e2 < second), by a sum over what the two errors share."""
    shared = np.sqrt(abs(rho)) * NODES
    each = [x[..., None] - k * shared for x, k in ((first, 1), (second, np.sign(rho)))]
    return np.prod(ndtr(np.array(each) / np.sqrt(1 - abs(rho))), axis=0) @ WEIGHTS


@pytest.mark.extended
def test_history_with_a_cause_whose_error_correlates():
    model = hcm.GHDM(
        DATA,
        latents={"green": "age"},
        indicators=hcm.Continuous("q", "green"),
        outcomes=[hcm.Binary("a", "z + green"), hcm.Binary("b", "x + a + green")],
        correlate=[("a", "b")],
        person="id",
        mvncd="qmc",
    )
    fit, green = fit_with(model, {}), 0.5 * AGE + T

    def joint(a, b):
        first, second = 0.5 * (1 + Z + green), 0.5 * (1 + X + a + green)
        limits = (2 * a - 1) * first, (2 * b - 1) * second
        return np.where(a == b, bivariate(*limits, 0.5), bivariate(*limits, -0.5))

    weights = WEIGHTS * stats.norm.pdf(Q, 0.5 + 0.5 * green, 0.5) * by_person(joint(A, B))
    cells = np.transpose([average(joint(a, b), weights) for a in (0, 1) for b in (0, 1)])
    close = {"atol": 2e-3}
    assert_allclose(fit.predict(outcome=["a", "b"], history=True), cells, **close)
    assert_allclose(fit.predict(DATA, "b", history=DATA)[1], cells[:, [1, 3]].sum(1), **close)
    assert_allclose(fit.predict(outcome="a", history=True)[1], cells[:, 2:].sum(1), **close)
    given_a = average(joint(A, 1), weights) / average(joint(A, 0) + joint(A, 1), weights)
    assert_allclose(fit.predict(outcome="b", given="a", history=True)[1], given_a, **close)
    # An indicator is answered once, so to give it again adds nothing.
    again = fit.predict(outcome="b", given=["a", "q"], history=True)
    assert_allclose(again[1], given_a, **close)


def test_history_supplies_a_cause_that_is_an_indicator_or_else_sums_it_out():
    model = hcm.GHDM(
        DATA,
        latents={"green": "age"},
        indicators=[hcm.Continuous("q", "green"), hcm.Binary("r", "green")],
        outcomes=hcm.Binary("b", "x + r + green"),
        person="id",
    )
    fit, green = fit_with(model, {}), 0.5 * AGE + T
    prior, item = WEIGHTS * stats.norm.pdf(Q, 0.5 + 0.5 * green, 0.5), ndtr(0.5 + 0.5 * green)
    no, yes, own = (ndtr(0.5 * (1 + X + r + green)) for r in (0, 1, R))
    expected = average(own, prior * of_answer(item, R) * by_person(of_answer(own, B)))
    expected[:TASKS] = average(item * yes + (1 - item) * no, prior)[:TASKS]
    skipped = DATA.assign(r=DATA.r.where(WHO > 0), b=DATA.b.where(WHO > 0))
    found = fit.predict(DATA.drop(columns=["r", "b"]), history=skipped)
    assert_allclose(found[1], expected, atol=1e-3)


@pytest.mark.extended
@pytest.mark.parametrize("panel", ["same", "independent"])
def test_joint_and_conditional_predictions_with_classes(panel):
    outcomes = [hcm.Binary("a", "z"), hcm.Binary("b", "x"), hcm.Continuous("km", "x")]
    membership = hcm.LogitMembership("age")
    model = hcm.LatentClass(
        DATA, outcomes, classes=["one", "two"], membership=membership, person="id", panel=panel
    )
    labels = model.parameters.index
    fit = fit_with(model, {x: 1.0 if "_sd" in x else -0.5 for x in labels if "one" in x})
    sign, second = np.array([-0.5, 0.5]), expit(0.5 + 0.5 * AGE)
    prior, a, b = np.hstack([1 - second, second]), ndtr(sign * (1 + Z)), ndtr(sign * (1 + X))
    km = stats.norm.pdf(KM, sign * (1 + X), [1.0, 0.5])
    assert_allclose(fit.predict(outcome=["a", "b"])[1, 0], average(a * (1 - b), prior))
    given_a = prior * of_answer(a, A)
    assert_allclose(fit.predict(DATA, "b", given=["a", "km"])[1], average(b, given_a * km))
    found = fit.predict(outcome="km", given="a")["km"]
    assert_allclose(found, average(sign * (1 + X), given_a), atol=1e-4)
    # A class that is drawn again for each task learns nothing from the other tasks.
    past = by_person(of_answer(a, A) * of_answer(b, B) * km) if panel == "same" else 1.0
    found = fit.predict(outcome="b", given="a", history=True)[1]
    assert_allclose(found, average(b, given_a * past))


def count_given(green):
    """Give the probability of each count of a GHDM, whose latent shifts its propensity."""
    cuts = [ndtri(stats.poisson.cdf(TRIPS - k, np.exp(0.5))) for k in (0, 1)]
    return ndtr(cuts[0] - 0.5 * green) - ndtr(cuts[1] - 0.5 * green)


def test_tastes_in_a_model_with_only_the_full_likelihood():
    model = hcm.GHDM(
        DATA,
        latents={"green": "age"},
        indicators=hcm.Continuous("q", "green"),
        outcomes=[
            hcm.Count("trips", "green", family="poisson"),
            hcm.Continuous("km", "x + x:green + z", random={"x": "skew-normal"}),
        ],
        person="id",
    )
    found = fit_with(model, {"km_sd": 1.0}).individual_tastes(outcome="km").xs("x", level="term")
    first, second = (x.reshape(1, -1) for x in np.meshgrid(NODES, NODES))
    green, shift = 0.5 * AGE + first, 0.5 * np.sqrt(2 / np.pi)
    slope = 0.5 + 0.5 * green + 0.5 * (second - shift) / np.sqrt(1 - shift**2)
    weights = np.outer(WEIGHTS, WEIGHTS).ravel() * ndtr(second * 0.5 / np.sqrt(0.75))
    each = count_given(green) * stats.norm.pdf(KM, 0.5 + 0.5 * Z + slope * X)
    weights = weights * stats.norm.pdf(Q, 0.5 + 0.5 * green, 0.5) * by_person(each)
    mean = average(slope, weights)
    sd = np.sqrt(average(slope**2, weights) - mean**2)
    assert_allclose(found, np.transpose([mean, sd])[::TASKS], atol=2e-3)


def test_agent_effects_in_a_model_with_only_the_full_likelihood():
    choice = hcm.Choice(
        "a", kernel="probit", random={"Intercept@0": "normal", "Intercept@1": "normal"}
    )
    outcomes = [choice, hcm.Count("trips", family="poisson")]
    fixed = {"a_random_sd[Intercept@0]": 0.9}
    model = hcm.GHDM(DATA, latents={}, outcomes=outcomes, person="id", fixed=fixed)
    found = fit_with(model, fixed).individual_tastes(outcome="a")
    first, second = (x.reshape(1, -1) for x in np.meshgrid(0.9 * NODES, 0.5 + 0.5 * NODES))
    weights = np.outer(WEIGHTS, WEIGHTS).ravel() * by_person(of_answer(ndtr(second - first), A))
    for term, effect in (("Intercept@0", first), ("Intercept@1", second)):
        mean = average(effect, weights)
        sd = np.sqrt(average(effect**2, weights) - mean**2)
        expected = np.transpose([mean, sd])[::TASKS]
        assert_allclose(found.xs(term, level="term"), expected, atol=2e-3)


def test_a_skipped_item_is_predicted_from_the_one_whose_error_correlates_with_it():
    items = [hcm.Continuous("q", "green"), hcm.Binary("r", "green")]
    model = hcm.ICLV(
        DATA,
        latents={"green": "age"},
        indicators=items,
        choice=hcm.Binary("b", "x + green"),
        correlate=[("q", "r")],
        person="id",
    )
    fit, green = fit_with(model, {}), 0.5 * AGE + T
    error = (Q - 0.5 - 0.5 * green) / 0.5
    item, further = ndtr((0.5 + 0.5 * green + 0.5 * error) / 0.75**0.5), ndtr(0.5 * (1 + X + green))
    weights = WEIGHTS * stats.norm.pdf(error) * by_person(of_answer(further, B))
    found = fit.predict(DATA, "r", history=DATA.assign(r=DATA.r.where(WHO > 3)))[1]
    assert_allclose(found[WHO <= 3], average(item, weights)[WHO <= 3], atol=1e-3)
    expected = average(further, weights * of_answer(item, R))
    assert_allclose(fit.predict(history=True)[1], expected, atol=1e-3)
