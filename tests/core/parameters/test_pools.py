"""The distribution of random effects, and their part in the symmetries of a model."""

import numpy as np
import pytest
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import reflections
from tests.grouped_survey import ITEMS, arbitrary_values, grouped_survey

SDS = [f"y_group_sd[{x} | zone]" for x in ("Intercept", "x", "age")]
REGRESSION = hcm.Continuous("y", "x + age + (x + age | zone)")


@pytest.fixture(scope="module")
def survey():
    return grouped_survey()


def test_the_effects_of_a_level_are_jointly_normal(survey):
    model = hcm.ChoiceModel(survey, REGRESSION)
    posterior, values = Posterior(model.core, use_priors=False), arbitrary_values(model)
    point, free = posterior.locate(values), posterior.transform.free
    # The density of the unconstrained effects, divided by the Jacobian, is that of the effects.
    own = [free.index(x) for x in model.core.parameters.effects]
    rows = [model.core.parameters.position[free[k]] for k in own]
    log_jacobian = np.linalg.slogdet(posterior.jacobian(point)[np.ix_(rows, own)])[1]
    correlation = np.eye(3)
    correlation[np.triu_indices(3, 1)] = [x for k, x in values.items() if "corr" in k]
    sds = np.array([values[x] for x in SDS])
    cov = (correlation + correlation.T - np.eye(3)) * np.outer(sds, sds)
    effects = np.reshape([x for k, x in values.items() if "effect" in k], (3, -1)).T
    expected = stats.multivariate_normal(np.zeros(3), cov).logpdf(effects).sum()
    assert posterior(point)[0] - model.loglik(values) - log_jacobian == pytest.approx(expected)


def test_an_sd_fixed_at_zero_takes_its_term_out(survey):
    model = hcm.ChoiceModel(survey, REGRESSION, fixed={SDS[0]: 0})
    without = hcm.ChoiceModel(survey, hcm.Continuous("y", "x + age + (0 + x + age | zone)"))
    assert model.core.parameters.free == without.core.parameters.free
    point = np.random.default_rng(0).normal(size=len(model.core.parameters.free))
    found, expected = (Posterior(x.core, use_priors=False)(point) for x in (model, without))
    assert found[0] == pytest.approx(expected[0])
    np.testing.assert_allclose(found[1], expected[1])


def test_a_prior_goes_to_the_sd_and_not_to_the_effects(survey):
    with pytest.raises(hcm.HCMError, match="Give the prior to that sd"):
        hcm.ChoiceModel(
            survey, REGRESSION, priors={"y_group_effect": hcm.Prior("Normal", mu=0, sigma=1)}
        )
    with pytest.raises(hcm.HCMError, match="must be above 0"):
        hcm.ChoiceModel(survey, REGRESSION, fixed={SDS[0]: -1})


def test_simulate_draws_the_effects_that_are_left_out():
    data = grouped_survey(persons=200, tasks=2).assign(x=[0.0, 1.0] * 200)
    model = hcm.ChoiceModel(data, hcm.Continuous("y", "(x | id)"))
    truth = {"y_coef[Intercept]": 0, "y_sd": 1e-6, "y_group_corr[Intercept | id, x | id]": -0.7}
    truth |= {"y_group_sd[Intercept | id]": 2, "y_group_sd[x | id]": 0.5}
    first, second = model.simulate(truth, random_seed=1)["y"].to_numpy().reshape(-1, 2).T
    np.testing.assert_allclose([first.std(), (second - first).std()], [2, 0.5], rtol=0.15)
    assert np.corrcoef(first, second - first)[0, 1] == pytest.approx(-0.7, abs=0.1)
    given = truth | {"y_group_effect[Intercept | id[0]]": 9.0}
    assert model.simulate(given, random_seed=1)["y"][0] == pytest.approx(9, abs=1e-4)
    with pytest.raises(hcm.HCMError, match="no value for the random effects"):
        model.loglik(truth)


def test_a_latent_is_reflected_with_its_effects(survey):
    model = hcm.ICLV(
        survey,
        latents={"care": "s(age, k=4) + (age | zone)"},
        indicators=hcm.Continuous(ITEMS, "care"),
        choice=hcm.Continuous("y", "care + (care | region)"),
        person="id",
    )
    posterior, ((signs, _, is_symmetry),) = Posterior(model.core), reflections(model.core, True)
    point = model.core.read(arbitrary_values(model))
    own, reflected = (posterior(posterior.locate(x))[0] for x in (point, signs * point))
    assert is_symmetry and own == pytest.approx(reflected)


@pytest.mark.parametrize("order", [[1, 0], [2, 0, 1]])
def test_classes_swap_with_their_effects(survey, order):
    choice = hcm.Choice("mode", "cost + (cost | region)")
    membership = "s(age, k=4) + (age | zone)"
    model = hcm.LatentClass(survey, choice, classes=len(order), membership=membership, person="id")
    relabelling, posterior = model.core.relabelling, Posterior(model.core)
    assert relabelling.groups == [sorted(order)]
    point = model.core.read(arbitrary_values(model))
    swapped = relabelling.permuted(point, order)
    own, other = (posterior(posterior.locate(x))[0] for x in (point, swapped))
    assert own == pytest.approx(other)
    np.testing.assert_allclose(relabelling.aligned(swapped, point), point)


def test_a_class_shares_or_ignores_a_pool_as_it_does_its_term(survey):
    choice = hcm.Choice("mode", "cost + time + (0 + cost + time | zone) + (1 | brand)")
    classes = {"hasty": hcm.Utility(ignore=["cost"]), "careful": hcm.Utility()}
    model = hcm.LatentClass(survey, choice, classes=classes, shared=["brand"], person="id")
    assert list(model.parameters.query("role in ('group sd', 'group correlation')").index) == [
        "mode_group_sd[Intercept | brand]",
        "mode_group_sd[time | zone | hasty]",
        "mode_group_sd[cost | zone | careful]",
        "mode_group_sd[time | zone | careful]",
        "mode_group_corr[cost | zone, time | zone | careful]",
    ]
    posterior, rng = Posterior(model.core), np.random.default_rng(0)
    point, step = rng.normal(size=(2, posterior.size)) * [[0.3], [1e-6]]
    difference = (posterior(point + step)[0] - posterior(point - step)[0]) / 2
    assert posterior(point)[1] @ step == pytest.approx(difference, rel=1e-6)
