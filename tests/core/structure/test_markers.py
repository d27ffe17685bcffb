"""A marker changes the scale of its latent, and nothing else."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hcm_pymc as hcm

FIT = {"progressbar": False, "random_seed": 0}


def survey(persons=300, seed=0):
    rng = np.random.default_rng(seed)
    age, male = rng.normal(size=persons), rng.integers(2, size=persons)
    thrift = 0.6 * age + rng.normal(size=persons)
    green = 0.5 * male + 0.4 * thrift + rng.normal(size=persons)
    data = pd.DataFrame({"age": age, "male": male, "zone": rng.integers(12, size=persons)})
    for name, latent in {"t": thrift, "g": green}.items():
        for k, loading in enumerate([0.8, -0.7, 1.1], 1):
            data[f"{name}{k}"] = 2 + loading * latent + 0.8 * rng.normal(size=persons)
    data["rating"] = np.digitize(thrift + rng.normal(size=persons), [-1, 0, 1])
    data["price"] = rng.uniform(0, 2, persons)
    data["buys"] = 1 * (0.5 - data.price * (1 + 0.5 * thrift) + rng.normal(size=persons) > 0)
    return data


def one_latent(data, causes="age", first="t1", buys="price + price:thrift", **options):
    items = hcm.Continuous([first, *(x for x in ("t1", "t2", "t3") if x != first)], "thrift")
    return hcm.ICLV(
        data,
        latents={"thrift": causes},
        indicators=[items, hcm.Ordinal("rating", "thrift")],
        choice=hcm.Binary("buys", buys),
        **options,
    )


def two_latents(data, causes="male + thrift", correlated=False, **options):
    return hcm.GHDM(
        data,
        latents={"thrift": "age", "green": causes},
        indicators=[
            hcm.Continuous(["t1", "t2", "t3"], "thrift"),
            hcm.Continuous(["g1", "g2", "g3"], "green"),
        ],
        outcomes=hcm.Binary("buys", "price + thrift + green"),
        correlated=correlated,
        **options,
    )


def with_classes(data, **options):
    return hcm.LatentClass(
        data,
        hcm.Binary("buys", "price + thrift"),
        classes=2,
        membership="thrift",
        latents={"thrift": "age"},
        indicators=hcm.Continuous(["t1", "t2", "t3"], "thrift"),
        **options,
    )


def rescaled(params, markers):
    """Rewrite the parameters of a model without markers, from the names in their labels."""
    found = dict(params)
    for latent, item in markers.items():
        sd = found[f"latent_sd[{latent}]"] = params[f"{item}_coef[{latent}]"]
        for label in params:
            variable, _, term = label.partition("[")
            if variable.endswith(("_coef", "_scale")) and latent in term:
                found[label] /= sd
            if variable == f"{latent}_coef":
                found[label] *= sd
    return found


BOTH, ONE = {"thrift": "t1", "green": "g3"}, {"thrift": "t1"}


@pytest.mark.parametrize(
    ("build", "markers", "options"),
    [
        (one_latent, {"thrift": "rating"}, {"likelihood": "pairwise"}),
        (one_latent, ONE, {"likelihood": "quadrature", "skew": True}),
        (two_latents, BOTH, {"skew": True}),
        (
            two_latents,
            BOTH,
            {"causes": "male", "correlated": True, "correlate": [("thrift", "buys")]},
        ),
        (two_latents, BOTH, {"causes": "male + thrift:thrift + thrift"}),
        (with_classes, ONE, {}),
    ],
)
def test_likelihood_and_answers_are_those_of_the_rescaled_model(build, markers, options):
    data, rng = survey(60), np.random.default_rng(1)
    plain, marked = build(data, **options), build(data, markers=markers, **options)
    params = {x: rng.uniform(0.1, 0.5) for x in plain.parameters.index}
    params |= {x: k - 1.0 for k, x in enumerate(y for y in params if "_cut[" in y)}
    converted = rescaled(params, markers)
    assert marked.loglik(converted) == pytest.approx(plain.loglik(params), abs=1e-6)
    pd.testing.assert_frame_equal(
        marked.simulate(converted, random_seed=0), plain.simulate(params, random_seed=0)
    )


@pytest.mark.parametrize("likelihood", ["full", "quadrature"])
def test_likelihood_with_an_offset_among_the_causes_is_the_closed_form(likelihood):
    data, items = survey(40), ["t1", "t2", "t3"]
    model = hcm.ICLV(
        data,
        latents={"thrift": "I(np.exp(rate * age)) + offset(shift * male)"},
        indicators=hcm.Continuous(items, "thrift"),
        markers=ONE,
        parameters={"rate": 0.3, "shift": 0.1},
        likelihood=likelihood,
    )
    loadings, params = np.array([1.0, -0.5, 0.7]), dict.fromkeys(model.parameters.index, 0.9)
    params |= {f"{x}_coef[thrift]": y for x, y in zip(items, loadings, strict=True)}
    params |= {"latent_sd[thrift]": 1.7, "rate": 0.2}
    means = 0.9 + np.outer(0.9 * np.exp(0.2 * data.age) + 0.9 * data.male, loadings)
    cov = 1.7**2 * np.outer(loadings, loadings) + 0.81 * np.eye(3)
    expected = stats.multivariate_normal(cov=cov).logpdf(data[items] - means).sum()
    assert model.loglik(params) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.extended
def test_fit_is_that_of_the_model_without_a_marker_in_any_units(method):
    data = survey().eval("t1 = 10000 * t1")
    plain, marked = (one_latent(data, **x).fit(method, **FIT) for x in ({}, {"markers": ONE}))
    assert marked.loglik == pytest.approx(plain.loglik, abs=1e-4)
    expected = rescaled(plain.params.to_dict(), ONE)
    assert marked.params.to_dict() == pytest.approx(expected, rel=2e-3)
    scores = plain.latent_scores(draws=1) * expected["latent_sd[thrift]"]
    np.testing.assert_allclose(
        marked.latent_scores(draws=1), scores, atol=0.02 * scores.std().item()
    )


@pytest.mark.extended
def test_marker_sets_the_sign_and_may_be_fixed_at_another_value():
    data = survey()
    plain = one_latent(data).fit("ml", **FIT)
    marked = one_latent(data, markers={"thrift": "t2"}, fixed={"t2_coef[thrift]": -2}).fit(
        "ml", **FIT
    )
    assert marked.loglik == pytest.approx(plain.loglik, abs=1e-4)
    sd = plain.params["t2_coef[thrift]"] / -2
    assert marked.params["latent_sd[thrift]"] == pytest.approx(sd, rel=1e-3)
    reversed_ = one_latent(data, markers={"thrift": "t2"}).fit("ml", **FIT)
    assert reversed_.loglik == pytest.approx(plain.loglik, abs=1e-4)
    assert reversed_.params["t1_coef[thrift]"] < 0


@pytest.mark.extended
def test_search_leaves_a_start_at_which_the_marker_has_the_wrong_sign():
    data = survey()
    start = {"t2_coef[thrift]": 3, "t3_coef[thrift]": -4, "rating_coef[thrift]": -4}
    start |= {"latent_sd[thrift]": 0.2, "thrift_coef[age]": -0.1}
    fit = one_latent(data, markers=ONE).fit("ml", starts=start, **FIT)
    assert fit.loglik == pytest.approx(one_latent(data).fit("ml", **FIT).loglik, abs=1e-4)


@pytest.mark.extended
def test_fixed_loading_warns_once_and_a_fixed_sd_gives_the_same_model(tmp_path):
    data, fixed = survey(100), {"t1_coef[thrift]": 2.0}
    with pytest.warns(hcm.HCMWarning, match='markers={"thrift": "t1"}') as caught:
        fit = one_latent(data, fixed=fixed).fit("ml", **FIT)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error", category=hcm.HCMWarning):
        fit.save(tmp_path / "fit.nc")
        hcm.load(tmp_path / "fit.nc").latent_scores()
        same = one_latent(data, markers=ONE, fixed=fixed | {"latent_sd[thrift]": 1}).fit(
            "ml", **FIT
        )
        same.save(tmp_path / "marked.nc")
        assert hcm.load(tmp_path / "marked.nc").params["latent_sd[thrift]"] == 1
    assert same.loglik == pytest.approx(fit.loglik, abs=1e-4)
    with pytest.warns(hcm.HCMWarning, match="markers="):
        with_classes(data, fixed=fixed)


def test_loading_that_is_fixed_to_identify_the_model_does_not_warn():
    two = {"latents": {"thrift": None}, "indicators": hcm.Continuous(["t1", "t3"], "thrift")}
    assert hcm.ICLV(survey(50), fixed={"t1_coef[thrift]": 0.8}, **two).parameters.free.sum() == 5
    with pytest.raises(hcm.IdentificationError, match="too few indicators"):
        hcm.ICLV(survey(50), markers=ONE, **two)


def test_score_that_is_a_marker_may_have_any_sd():
    data = survey().eval("score = 30 * (t3 - 2)")
    model = hcm.GHDM(
        data,
        latents={"thrift": "age"},
        scores={"thrift": "score"},
        outcomes=hcm.Binary("buys", "price + thrift"),
        markers={"thrift": "score"},
    )
    slope = data.score @ data.age / (data.age @ data.age)
    expected = [slope, np.sqrt(np.mean((data.score - slope * data.age) ** 2))]
    found = model.fit("ml", **FIT).params[["thrift_coef[age]", "latent_sd[thrift]"]]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.extended
@pytest.mark.parametrize(
    "options",
    [{"causes": "age + (1 | zone)", "fixed": {}}, {"skew": True}],
    ids=["groups", "skew"],
)
def test_mode_does_not_depend_on_the_marker(options):
    data = survey()
    for item, loading in {"t1": 0.8, "t2": -0.7, "t3": 1.1}.items():
        data[item] = 500 * (data[item] + loading * np.sin(data.zone))
    plain, marked = (
        one_latent(data, **options, **x).fit("map", **FIT) for x in ({}, {"markers": ONE})
    )
    assert marked.loglik == pytest.approx(plain.loglik, abs=0.01)
    expected = plain.params["t1_coef[thrift]"]
    assert marked.params["latent_sd[thrift]"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"markers": "t1"}, "dict of latent -> indicator"),
        ({"markers": {"thirft": "t1"}}, 'no latent.*"thrift"'),
        ({"markers": {"thrift": "t11"}}, 'no indicator.*"t1"'),
        ({"markers": {"thrift": "buys"}}, "a term of its own"),
        ({"markers": ONE, "fixed": {"t1_coef[thrift]": 0}}, "must load on its latent"),
        ({"markers": ONE, "fixed": {"latent_sd[thrift]": -1}}, "must be above 0"),
    ],
)
def test_bad_markers_are_refused(options, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        one_latent(survey(50), **options)


@pytest.mark.extended
def test_scores_are_in_the_units_of_a_marker_also_under_the_full_likelihood():
    data, options = survey(60), {"correlate": [("thrift", "buys")], "causes": "male"}
    plain = two_latents(data, **options)
    params = dict.fromkeys(plain.parameters.index, 0.5)
    free = "buys_coef[price]"
    expected = two_latents(
        data,
        fixed={k: x for k, x in params.items() if k != free}
        | {"t2_coef[thrift]": 0.7, "g2_coef[green]": 0.7},
        **options,
    )
    scores = expected.fit("ml", **FIT).latent_scores(draws=1)["thrift"]
    known = rescaled(expected.fit("ml", **FIT).params.drop(free).to_dict(), ONE)
    for label in known:
        is_in_units = label in (
            "t1_coef[Intercept]",
            "t1_sd",
            "latent_sd[thrift]",
            "thrift_coef[age]",
        )
        known[label] *= 1e4 if is_in_units else 1e-4 if label.endswith("[thrift]") else 1
    known["t1_coef[thrift]"] = 1.0
    marked = two_latents(data.eval("t1 = 10000 * t1"), markers=ONE, fixed=known, **options)
    found = marked.fit("ml", **FIT).latent_scores(draws=1)["thrift"]
    np.testing.assert_allclose(found / 5e3, scores, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "likelihood"), [("nuts", "auto"), ("nuts", "augmented"), ("advi", "auto")]
)
def test_posterior_is_that_of_the_model_without_a_marker(method, likelihood):
    data = survey(200).eval("t1 = 1000 * t1")
    sizes = {"chains": 2, "cores": 1} if method == "nuts" else {}
    plain = one_latent(data).fit("map", **FIT).summary().loc["t1_coef[thrift]"]
    fit = one_latent(data, markers=ONE, likelihood=likelihood).fit(method, **sizes, **FIT)
    found = fit.summary().loc["latent_sd[thrift]"]
    assert fit.converged
    assert found["estimate"] == pytest.approx(plain["estimate"], abs=0.3 * plain["sd"])
    assert found["sd"] == pytest.approx(plain["sd"], rel=0.2)
