"""Standardised parameters, with errors of mean 0 and variance 1, make the same model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.standardized.parameters import skew_of, skewness, standardize
from tests import example_models
from tests.oracles import spatial_model

DATA = example_models.table(40, 2).assign(y=lambda x: x.price + x.q1, n=lambda x: x.q2 - 1)
DATA["q4"], DATA["zone"] = DATA["level"] + 1, DATA.index // 16
ITEMS = [hcm.Ordinal(["q1", "q2"], "a"), hcm.Ordinal(["q3", "q4"], "b"), hcm.Continuous("y", "a")]


def iclv(generic="cost + cost:b", car="a", causes=("age", "male"), choice=(), **own):
    return hcm.ICLV(
        DATA,
        latents=dict(zip("ab", causes, strict=True)),
        choice=hcm.Choice("mode", generic, specific={"car": car}, **dict(choice)),
        **{"indicators": ITEMS, "skew": True, "person": "id"} | own,
    )


MODELS = {
    "interactions": lambda: iclv(),
    "markers": lambda: iclv(markers={"a": "y", "b": "q3"}),
    "a path from the skewed latent": lambda: iclv(
        causes=("age", "male + a"), skew=["a"], correlated=False, markers={"b": "q3"}
    ),
    "feedback": lambda: iclv(causes=("age + b", "male + a"), correlated=False),
    "products": lambda: iclv(
        "cost + cost:a + cost:b + cost:a:b",
        "a + I(a**2)",
        ("age", "male + a + I(a**2)"),
        correlated=False,
    ),
    "a factor": lambda: iclv("cost:C(region) + cost:b"),
    "shared cut points": lambda: iclv(
        indicators=[
            hcm.Ordinal(["q1", "q2", "q3"], "a", cuts="shared"),
            *ITEMS[2:],
            hcm.Ordinal("q4", "b", thresholds="male"),
        ]
    ),
    "a taste's mean and a scale": lambda: iclv(
        "cost + time",
        choice={
            "random": {
                "cost": hcm.Taste("-lognormal", mean="b"),
                "time": hcm.Taste("normal", mean="a"),
            },
            "scale": "b",
        },
    ),
    "an item's scale": lambda: iclv(
        indicators=[hcm.Ordinal(["q1", "q2"], "a", scale="b", thresholds="male"), *ITEMS[1:]]
    ),
    "an exponent": lambda: iclv("time + cost:np.exp(slope * b)", parameters={"slope": 0.0}),
    "willingness to pay": lambda: iclv(
        "cost + time + time:b", choice={"wtp": "cost", "scale": "a"}
    ),
    "effects among the causes": lambda: iclv(causes=("age + (1 | zone)", "male")),
}


def some_point(core):
    """Give parameters that are all different, with strong skews."""
    posterior = Posterior(core, use_priors=False)
    point = 0.4 * np.random.default_rng(0).standard_normal(posterior.size)
    is_skew = np.isin(posterior.transform.free, core.skews)
    point[is_skew] = [2.0, -1.2][: is_skew.sum()]
    return posterior.parameters(point)


def both(core):
    """Give the values by label as they are and standardised, and the notes."""
    point = some_point(core)
    labels, (values,), notes = standardize(core, point[None])
    new = core.parameters.named(dict(zip(labels, values, strict=True)))
    return core.parameters.values(point), new, notes


def limits(outcome, values, latents):
    """Give what an outcome's error is compared with: its index less a cut point or a utility."""
    tastes = {x: values[label] * 0.7 for x, label in outcome.tastes.sd.items()}
    index = outcome.index_at(values, latents, tastes)
    if index.shape[1] > 1:
        index = index - index[:, :1]
    elif outcome.gaps:
        rows = outcome.equation.thresholds.matrix.toarray()
        index = index - np.array([outcome._cuts_at(x, values) for x in rows])
    elif outcome.cut_labels:
        index = index - outcome.cut_weights @ [values[x] for x in outcome.cut_labels]
    if outcome.log_scale and outcome.cut_labels:  # a choice's index has its scale already
        index *= np.exp(outcome.log_scale.at(values, latents, outcome.equation.person))[:, None]
    return index


def moments(skew):
    return stats.skewnorm.stats(skew / np.sqrt(1 - skew**2), moments="mvs")


def latents_of(structure, old, new):
    """Give the same persons' latents in the two forms of a model."""
    errors = structure.errors(np.random.default_rng(1).standard_normal((structure.size, 40)))
    own = {}
    for name, error, skew in zip(
        structure.names, structure.own_errors(old, errors), structure.skews(old), strict=True
    ):
        mean, variance, _ = moments(skew)
        own[name] = structure.explained(name, new) + (error - mean) / np.sqrt(variance)
    return structure.latents(old, errors), structure.solved(own, new)


@pytest.mark.parametrize("name", MODELS)
def test_every_answer_has_the_same_probability_given_the_errors(name):
    core = MODELS[name]().core
    old, new, notes = both(core)
    before, after = latents_of(core.structure, old, new)
    assert notes == [] and all(new[x] == 1 for x in core.structure.sds.values())
    for outcome in core.outcomes:
        assert_allclose(limits(outcome, new, after), limits(outcome, old, before), atol=1e-10)


def test_a_term_without_its_main_effect_keeps_the_mean_and_says_so():
    core = iclv("cost + time:b").core
    old, new, (note,) = both(core)
    assert '"mode_coef[time:b]" the latent keeps its mean' in note
    sd = np.sqrt(moments(old["latent_skew[b]"])[1])
    assert new["mode_coef[time:b]"] == pytest.approx(old["mode_coef[time:b]"] * sd)
    assert new["mode_coef[cost]"] == old["mode_coef[cost]"]


@pytest.mark.parametrize(
    ("model", "label"),
    [
        (lambda: iclv("cost + offset(cost * b)"), "offset"),
        (
            lambda: iclv(
                "cost + ease", "male", choice={"attributes": {"ease": {"bus": "a", "walk": "b"}}}
            ),
            "mode_coef[ease]",
        ),
        (lambda: iclv("time:np.exp(k * a) + cost:np.exp(k * b)", parameters={"k": 0.1}), '"k"'),
    ],
)
def test_a_term_that_cannot_change_its_unit_is_named(model, label):
    (note,) = (x for x in both(model().core)[2] if "keeps its unit" in x)
    assert label in note


def test_a_count_has_no_constant_in_its_propensity():
    outcomes = [hcm.Count("n", "a + male")]
    own = {"latents": {"a": "age"}, "indicators": ITEMS[::2], "skew": True, "person": "id"}
    old, new, (note,) = both(hcm.GHDM(DATA.iloc[::2], outcomes=outcomes, **own).core)
    assert "n_coef[a]" in note and new["n_coef[Intercept]"] == old["n_coef[Intercept]"]


@pytest.mark.extended
def test_correlations_and_endogenous_errors_match_simulated_ones():
    outcomes = [hcm.Ordinal("level", "a + price"), hcm.Continuous("time_bus", "b + price")]
    core = hcm.GHDM(
        DATA.iloc[::2],
        latents={"a": "age", "b": "male"},
        indicators=ITEMS,
        outcomes=outcomes,
        correlate=[("a", "level"), ("b", "time_bus")],
        skew=True,
        person="id",
    ).core
    pairs = {"error_corr[a, level]": 0.6, "error_corr[b, time_bus]": -0.5}
    point = core.parameters.vector(core.parameters.values(some_point(core)) | pairs)
    labels, (values,), notes = standardize(core, point[None])
    old, new = core.parameters.values(point), dict(zip(labels, values, strict=True))
    # The further normal reaches the outcomes' errors only through those of the latents.
    corr, r = np.eye(5), old["latent_corr[a, b]"]
    corr[1, 2], corr[1, 3], corr[2, 4] = r, *pairs.values()
    corr[0, 1:3] = old["latent_skew[a]"], old["latent_skew[b]"]
    corr[0, 3:] = corr[0, 1:3] @ np.linalg.solve([[1, r], [r, 1]], corr[1:3, 3:])
    normals = np.random.default_rng(0).multivariate_normal(
        np.zeros(5), corr + corr.T - np.eye(5), 200_000
    )
    errors = (normals[:, 1:] * np.sign(normals[:, :1])).T
    found, names = np.corrcoef(errors), ["a", "b", "level", "time_bus"]
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        label = f"{'latent' if j == 1 else 'error'}_corr[{names[i]}, {names[j]}]"
        assert new[label] == pytest.approx(found[i, j], abs=0.008)
    assert new["latent_skewness[a]"] == pytest.approx(stats.skew(errors[0]), abs=0.015)
    level = old["level_coef[a]"] * errors[0] + errors[2] - old["level_cut[1]"]
    assert new["level_cut[1]"] == pytest.approx(-level.mean() / errors[2].std(), abs=0.01)
    time = old["time_bus_coef[b]"] * errors[1] + old["time_bus_sd"] * errors[3]
    moved = new["time_bus_coef[Intercept]"] - old["time_bus_coef[Intercept]"]
    assert moved == pytest.approx(time.mean(), abs=0.008) and notes == []
    assert new["time_bus_sd"] == pytest.approx(old["time_bus_sd"] * errors[3].std(), rel=0.005)


@pytest.mark.extended
def test_classes_with_a_marker_become_those_without_one():
    def build(**own):
        return hcm.LatentClass(
            DATA,
            example_models.choice("a"),
            classes=2,
            membership="a",
            latents={"a": "age"},
            indicators=ITEMS[::2],
            person="id",
            **own,
        )

    marked, plain = build(markers={"a": "y"}), build()
    old, new, notes = both(marked.core)
    loglik = [
        x.loglik({k: y[k] for k in x.core.parameters.labels})
        for x, y in ((marked, old), (plain, new))
    ]
    assert loglik[0] == pytest.approx(loglik[1], abs=1e-6) and notes == []


@pytest.mark.parametrize(
    "outcome", [hcm.Ordinal("level", "a", thresholds="b"), hcm.Binary("b", "a", link="probit")]
)
def test_a_spatial_model_keeps_its_propensities_less_its_cut_points(outcome):
    own = {"coordinates": ["x", "y"], "spatial_weights": hcm.Nearest(4), "skew": "independent"}
    core = hcm.SpatialGOR(spatial_model.table(40), outcome, **own).core
    old, new, notes = both(core)
    (mean, variance, third), errors = moments(old["error_skew"]), np.linspace(-1, 2, 40)
    units, weights = core.units_of(core.design), core.design.space.weights @ np.eye(40)

    def distances(values, errors):
        point = core.parameters.vector(values)
        lagged = np.linalg.solve(
            np.eye(40) - values["spatial_lag"] * weights, units.index(point) + errors
        )
        return lagged[:, None] - units.edges(point)[:, 1:-1]

    sd = np.sqrt(variance)
    assert_allclose(distances(new, (errors - mean) / sd), distances(old, errors) / sd, atol=1e-10)
    assert new["error_skewness"] == pytest.approx(third) and notes == []


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-0.999, 0.999))
def test_the_skewness_is_scipys_and_can_be_inverted(skew):
    assert skewness(skew) == pytest.approx(moments(skew)[2], abs=1e-12)
    assert skew_of(skewness(skew)) == pytest.approx(skew, abs=1e-12)
