"""Draws from the priors come from the density that a fit uses."""

import numpy as np
import pytest
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc.core.parameters.prior_draws import is_drawn_in_turn
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.posterior import Posterior
from tests import example_models

TABLE = example_models.table(60, 2)


def draws_of(model, count):
    points = model.core.prior_draws(count, np.random.default_rng(0))
    return dict(zip(model.parameters.index, np.array(list(points)).T, strict=True))


def skewed(**common):
    items = [hcm.Ordinal(x, latent, levels=[1, 2, 3]) for x, latent in [("q1", "a"), ("q2", "b")]]
    return hcm.ICLV(
        TABLE,
        latents={"a": "age + male", "b": "male"},
        indicators=[*items, hcm.Ordinal("q3", "a", levels=[1, 2, 3])],
        choice=example_models.choice("a + b + a:cost", random={"time": "normal"}),
        skew=True,
        person="id",
        **common,
    )


MODELS = {
    **{x: lambda x=x: example_models.model(x) for x in example_models.BUILDERS},
    "a power": lambda: example_models.model("ChoiceModel nonlinear"),
    "skews": skewed,
    "a marker": lambda: skewed(markers={"a": "q1"}),
    "three classes": lambda: hcm.LatentClass(
        TABLE,
        example_models.choice(),
        classes=3,
        membership=hcm.LogitMembership("age + male"),
        person="id",
    ),
}
TRUNCATED = {
    "a fixed cut point": lambda: skewed(fixed={"q1_cut[2]": -2.0}),
    "a prior of a correlation": lambda: skewed(
        priors={"latent_corr": hcm.Prior("Normal", mu=0.8, sigma=0.3)}
    ),
    "a bound on a constant": lambda: skewed(bounds={"mode_coef[Intercept@car]": (2, 3)}),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", MODELS | TRUNCATED)
def test_the_draws_meet_steins_identity_under_the_density_of_a_fit(name):
    # For u from the density p and any bounded f, f(u) d log p / du + df / du has a mean of 0.
    model, count = (MODELS | TRUNCATED)[name](), 400
    posterior, draws = Posterior(model.core, jacobian=True), draws_of(model, count)
    assert is_drawn_in_turn(posterior.transform) == (name in MODELS)
    rows = [{label: x[k] for label, x in draws.items()} for k in range(count)]
    u = np.array([posterior.transform.unconstrain(x) for x in rows])
    score = np.array([posterior.given(lambda x: (0.0, 0 * x), x)[1] for x in u])
    t = np.tanh(u - np.median(u, axis=0))
    for terms in (score, t * score + 1 - t**2):
        z = terms.mean(axis=0) / terms.std(axis=0) * np.sqrt(count)
        assert np.abs(z).max() < 4.5


def test_cut_points_with_one_prior_are_its_order_statistics():
    outcome = hcm.Ordinal("level", "male")
    model = hcm.ChoiceModel(TABLE, outcome, priors={"level_cut": hcm.Prior("Normal")})
    cuts = [x for label, x in draws_of(model, 200).items() if "cut" in label]
    for k, x in enumerate(cuts):
        assert stats.kstest(stats.norm.cdf(x), stats.beta(k + 1, len(cuts) - k).cdf).pvalue > 1e-3


@pytest.mark.extended
def test_a_bound_on_a_constant_moves_the_draws_of_its_slope():
    data, outcome = TABLE.assign(x=TABLE["age"] / TABLE["age"].std() + 3), hcm.Binary("male", "x")
    free = draws_of(hcm.ChoiceModel(data, outcome), 2000)
    expected = free["male_coef[x]"][free["male_coef[Intercept]"] > 0]
    model = hcm.ChoiceModel(data, outcome, bounds={"male_coef[Intercept]": (0, None)})
    assert stats.ks_2samp(draws_of(model, 300)["male_coef[x]"], expected).pvalue > 1e-3


def test_a_truncation_that_does_not_move_needs_no_chain():
    model = hcm.ChoiceModel(TABLE, hcm.Ordinal("level", "male"), bounds={"level_coef": (9, None)})
    assert is_drawn_in_turn(ParameterTransform(model.core.parameters))


@pytest.mark.extended
def test_a_vector_is_drawn_given_its_fixed_entry():
    import pymc as pm

    prior = pm.MvNormal.dist([0, 0], [[1, 0.8], [0.8, 1]])
    model = hcm.ChoiceModel(
        TABLE,
        hcm.Ordinal("level", "male + age"),
        priors={"level_coef": prior},
        fixed={"level_coef[male]": 2.0},
    )
    found = draws_of(model, 60)["level_coef[age]"]
    assert stats.kstest(found, stats.norm(1.6, 0.6).cdf).pvalue > 1e-3
