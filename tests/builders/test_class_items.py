"""Unordered items as indicators, and latent classes that never give some answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import hcm_pymc as hcm
from tests.oracles.iclv import ml

# The probability of each answer, by item and class.
ANSWERS = [
    [[0, 0, 0.3, 0.7], [0.5, 0.3, 0.2, 0]],
    [[0.1, 0, 0.3, 0.6], [0.7, 0.2, 0.1, 0]],
    [[0, 0.1, 0.3, 0.6], [0.6, 0.4, 0, 0]],
    [[0, 0, 0, 1], [0.6, 0.2, 0.1, 0.1]],
]
ITEMS = ["q0", "q1", "q2", "q3"]


@pytest.fixture(scope="module")
def answers():
    rng = np.random.default_rng(0)
    is_first = rng.random(400) < 0.4
    drawn = ([rng.choice(4, 400, p=p) for p in by_class] for by_class in ANSWERS)
    return pd.DataFrame({q: np.where(is_first, *x) for q, x in zip(ITEMS, drawn, strict=True)})


def by_em(answers):
    """Give the highest log-likelihood and the response probabilities, by Goodman's (1974) EM."""
    given = np.eye(4)[answers[ITEMS].to_numpy()]  # persons, items, answers
    shares, p = np.array([0.4, 0.6]), 0.9 * np.array(ANSWERS) + 0.025
    for _ in range(500):
        logs = np.log(shares) + np.einsum("nia,ica->nc", given, np.log(p + 1e-300))
        posterior = softmax(logs, axis=1)
        shares = posterior.mean(axis=0)
        p = np.einsum("nia,nc->ica", given, posterior) / posterior.sum(axis=0)[:, None]
    return logsumexp(logs, axis=1).sum(), shares, p


@pytest.mark.parametrize(
    "items",
    [
        [hcm.Choice(x) for x in ITEMS],
        hcm.Ordinal(ITEMS, link="logit"),
        pytest.param(hcm.Ordinal(ITEMS, link="probit"), marks=pytest.mark.extended),
    ],
    ids=["unordered", "logit", "probit"],
)
def test_response_probabilities_of_zero_are_those_of_em(answers, items):
    fit = ml(hcm.LatentClass(answers, indicators=items, classes=2), starts=2)
    loglik, shares, p = by_em(answers)
    assert fit.converged and [x.kind for x in fit.boundaries] == ["response probability"]
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    assert_allclose(fit.class_shares()["share"], shares[::-1], atol=1e-4)
    # The classes hardly overlap, so the sd of a share is nearly the binomial one.
    sd = fit.summary()["sd"]["membership_coef[Intercept@class2]"]
    assert sd == pytest.approx(1 / np.sqrt(400 * shares.prod()), rel=0.02)
    subjects = fit.boundaries[0].message.split(" for ")[1].split(". ")[0].split(", ")
    named = {(x[0], x[-1], answer) for x in map(str.split, subjects) for answer in x[2:-2:2]}
    assert named == {(ITEMS[i], f'"class{2 - c}"', str(a)) for i, c, a in np.argwhere(p < 1e-6)}


@pytest.mark.extended
def test_a_saved_fit_keeps_its_boundaries(answers, tmp_path):
    items = [hcm.Choice(x) for x in ITEMS]
    fit = ml(hcm.LatentClass(answers, indicators=items, classes=2), starts=2)
    fit.save(tmp_path / "fit.nc")
    again = hcm.load(tmp_path / "fit.nc")
    assert (
        again.boundaries == fit.boundaries and again.boundaries[0].kind and str(again) == str(fit)
    )


@pytest.mark.extended
def test_classes_that_two_items_cannot_identify_stay_a_problem(answers, recwarn):
    items = [hcm.Choice(x) for x in ITEMS[:2]]
    fit = ml(hcm.LatentClass(answers, indicators=items, classes=4), starts=3)
    assert "no clear maximum" in fit.problems[0]


@pytest.mark.extended
def test_gss82_meets_polca_and_has_converged(reference_data, references):
    data = pd.read_csv(reference_data / "polca_gss82.csv")
    model = hcm.LatentClass(data, indicators=[hcm.Choice(x) for x in data], classes=3)
    fit = ml(model, starts=8)
    assert fit.loglik == pytest.approx(references["gss82_lca3"]["log_likelihood"], abs=1e-3)
    assert fit.converged and len(fit.boundaries[0].labels) == fit.summary()["sd"].isna().sum() == 2


def test_an_unordered_item_counts_once_a_person_and_follows_no_protocol(answers):
    people = answers.head(30).assign(id=range(30))
    tasks = people.loc[people.index.repeat(2)].assign(mode=["bus", "car", "car", "car"] * 15)
    options = {"classes": {"u": hcm.Utility(), "d": hcm.Captive("car")}, "person": "id"}
    item, mode = hcm.Choice("q0"), hcm.Choice("mode")
    model = hcm.LatentClass(tasks, mode, indicators=item, **options)
    values = {x: 0.0 for x in model.core.parameters.labels} | {"q0_coef[Intercept@3 | d]": 1.0}
    drivers = softmax([0, 0, 0, 1])[people.q0] * (people.id % 2)
    assert model.loglik(values) == pytest.approx(np.log((1 / 16 + drivers) / 2).sum())
    with pytest.raises(hcm.DataError, match='"q0" must have one value a person'):
        hcm.LatentClass(tasks.assign(q0=[0, 1] * 30), mode, indicators=item, **options)


@pytest.mark.extended
def test_unordered_items_and_rankings_measure_a_latent():
    rng, own = np.random.default_rng(0), {"b": "z", "c": "z"}
    z = rng.normal(size=(400, 1))
    utilities = z * [0, 1.5, -1.5] + rng.gumbel(size=(3, 400, 3))
    people = pd.DataFrame(1 + (-utilities[2]).argsort().argsort(), columns=["ra", "rb", "rc"])
    people[["q1", "q2"]] = np.array(list("abc"))[utilities[:2].argmax(axis=2).T]
    items = [hcm.Choice(x, specific=own) for x in ("q1", "q2")]
    items.append(hcm.Ranking({x: f"r{x}" for x in "abc"}, specific=own, name="rank"))
    panel = people.assign(id=range(400)).loc[people.index.repeat(2)]
    fit = ml(hcm.ICLV(panel, latents={"z": None}, indicators=items, person="id"))
    assert fit.loglik == pytest.approx(
        hcm.ICLV(people, latents={"z": None}, indicators=items).loglik(fit.params), abs=0.01
    )
    loadings = fit.summary().filter(like="[z@", axis=0)
    assert (abs(loadings["estimate"] - [1.5, -1.5] * 3) < 3 * loadings["sd"]).all()
    simulated = fit.model.simulate(fit.params, 1)
    assert (simulated.groupby("id").nunique() == 1).all(axis=None)


@pytest.mark.extended
def test_a_tiny_probability_of_membership_leaves_the_likelihood_exact(answers):
    data = answers.assign(x=np.linspace(-3, 3, 400))
    terms = {"u": ITEMS[:2], "v": ITEMS[2:]}
    criteria = hcm.OrdinalCriteria({"u": "x", "v": "x"}, terms=terms)
    quick, exact = (
        hcm.LatentClass(data, indicators=hcm.Ordinal(ITEMS), membership=criteria, mvncd=x)
        for x in ("auto", "exact")
    )
    values = {
        f"{q}_cut[{k} | {x} {j}]": k - j
        for x in terms
        for q in terms[x]
        for k in (1, 2, 3)
        for j in (1, 2)
    }
    values |= {"membership_u_coef[x]": 1.0, "membership_v_coef[x]": -0.5}
    values |= {"membership_u_cut[1]": 6.0, "membership_v_cut[1]": 0.0}
    for corr in (0.99999, -0.99999, 0.5):
        values["membership_corr[u, v]"] = corr
        assert quick.loglik(values) == pytest.approx(exact.loglik(values), abs=1e-7)
