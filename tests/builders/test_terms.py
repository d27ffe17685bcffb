"""A linear function in ``terms=`` must give the model that has its column in a formula."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm
from tests import example_models
from tests.example_models import ITEMS, MODES

pm = pytest.importorskip("pymc")
pytestmark = pytest.mark.extended

PRIOR = {"mu": 0, "sigma": 2}
WIDE = example_models.table(150, 4)
ONE_TASK = example_models.table(300, 1)
LONG = pd.concat(
    WIDE.assign(
        task=WIDE.index, alt=x, time=WIDE[f"time_{x}"], cost=WIDE[f"cost_{x}"], y=WIDE["mode"] == x
    )[["id", "task", "alt", "time", "cost", "y", "male"]]
    for x in MODES
).reset_index(drop=True)
LONG = LONG[LONG.y | (np.arange(len(LONG)) % 7 > 0)]  # some alternatives are not available
GREEN = {"latents": {"green": "age"}, "indicators": ITEMS}


def mode(generic="cost + time", car="male", **others):
    return hcm.Choice("mode", generic, specific={"car": car}, **others)


def classes(outcome, membership, count=2, **common):
    shared = ["Intercept", "male", "cost"]
    return hcm.LatentClass(
        WIDE, outcome, classes=count, membership=membership, shared=shared, **common
    )


# Each place has the column, the label of its coefficient, and the model with x for the column.
PLACES = {
    "generic": (
        "time",
        "mode_coef[time]",
        lambda x, **k: hcm.ChoiceModel(WIDE, mode(f"cost + {x}"), **k),
    ),
    "alone": ("time", "mode_coef[time]", lambda x, **k: hcm.ChoiceModel(WIDE, mode(x), **k)),
    "specific": (
        "time",
        "mode_coef[time@car]",
        lambda x, **k: hcm.ChoiceModel(WIDE, mode("cost", x), **k),
    ),
    "long": (
        "time",
        "y_coef[time]",
        lambda x, **k: hcm.ChoiceModel(
            LONG, hcm.Choice("y", f"cost + {x}", task="task", alternative="alt"), **k
        ),
    ),
    "mixed": (
        "time",
        "mode_coef[time]",
        lambda x, **k: hcm.ChoiceModel(WIDE, mode(f"cost + {x}", random={"cost": "normal"}), **k),
    ),
    "ordinal": (
        "price",
        "level_coef[price]",
        lambda x, **k: hcm.ChoiceModel(ONE_TASK, hcm.Ordinal("level", f"age + {x}"), **k),
    ),
    "utility of an ICLV": (
        "time",
        "mode_coef[time]",
        lambda x, **k: hcm.ICLV(
            ONE_TASK, choice=mode(f"cost + {x}", "green", kernel="probit"), **GREEN, **k
        ),
    ),
    "indicator": (
        "male",
        "q1_coef[male]",
        lambda x, **k: hcm.ICLV(
            WIDE,
            latents={"green": "age"},
            indicators=[hcm.Ordinal("q1", f"green + {x}"), hcm.Ordinal(["q2", "q3"], "green")],
            choice=mode(car="green"),
            **k,
        ),
    ),
    "cause": (
        "age",
        "green_coef[age]",
        lambda x, **k: hcm.ICLV(
            WIDE, latents={"green": f"male + {x}"}, indicators=ITEMS, choice=mode(car="green"), **k
        ),
    ),
    "utility of classes": (
        "cost",
        "mode_coef[cost]",
        lambda x, **k: hcm.LatentClass(
            WIDE,
            mode(f"time + {x}"),
            classes=2,
            membership=hcm.LogitMembership("age"),
            shared=["Intercept", "male", x],
            **k,
        ),
    ),
    "membership": (
        "age",
        "membership_coef[age@class2]",
        lambda x, **k: classes(mode(), hcm.LogitMembership({"class2": x}), **k),
    ),
    "outcome as a cause": (
        "level",
        "mode_coef[level@car]",
        lambda x, **k: hcm.GHDM(
            ONE_TASK,
            outcomes=[
                hcm.Ordinal("level", "green + price"),
                mode(car=f"green + {x}", kernel="probit"),
            ],
            **GREEN,
            **k,
        ),
    ),
    "spatial": (
        "price",
        "level_coef[price]",
        lambda x, **k: hcm.SpatialGOR(
            ONE_TASK,
            hcm.Ordinal("level", f"age + {x}"),
            coordinates=["x", "y"],
            spatial_weights=hcm.Nearest(5),
            **k,
        ),
    ),
}


def terms_of(place):
    return {"line": lambda data: pm.Normal("slope", **PRIOR) * data[PLACES[place][0]]}


@functools.cache
def models(place):
    column, label, define = PLACES[place]
    plain = define(column, person="id", priors={label: hcm.Prior("Normal", **PRIOR)})
    return plain, define("line", person="id", terms=terms_of(place))


@functools.cache
def fits(place):
    """Fit the formula by ML, and the term from that mode, so that classes keep their order."""
    (plain, own), common = models(place), {"random_seed": 1, "progressbar": False, "draws": 50}
    first = plain.fit("ml", starts=3 if isinstance(plain, hcm.LatentClass) else None, **common)
    start = (0.9 * first.params).rename({PLACES[place][1]: "slope"}).to_dict()
    return first, own.fit(
        "ml", starts=start if isinstance(own, hcm.LatentClass) else None, **common
    )


def outcome_of(place):
    return {"ordinal": "level", "spatial": "level", "long": "y", "indicator": "q1"}.get(
        place, "mode"
    )


@pytest.mark.parametrize("place", PLACES)
def test_a_linear_term_gives_the_fit_of_its_formula(place):
    plain, own = fits(place)
    expected = plain.summary().rename({PLACES[place][1]: "slope"})
    found = own.summary().loc[expected.index]
    assert own.converged and len(own.params) == len(plain.params)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=2e-3)
    np.testing.assert_allclose(found[["sd", "robust_sd"]], expected[["sd", "robust_sd"]], rtol=1e-2)


@pytest.mark.parametrize("place", PLACES)
def test_a_linear_term_gives_the_predictions_and_effects_of_its_formula(place):
    column, outcome = PLACES[place][0], outcome_of(place)
    data = fits(place)[0].model.core.designer.data
    new = data if place == "spatial" else data[data["id"].isin(["p3", "p70", "p71"])]

    def results(fit):
        yield fit.predict(new, outcome=outcome)
        if column != "level":
            yield fit.marginal_effects(column, outcome=outcome, draws=2)["estimate"]
        if column in ("time", "cost", "price"):
            yield fit.elasticities(column, outcome=outcome, draws=2)["estimate"]
        if place in ("generic", "long", "utility of an ICLV", "utility of classes"):
            yield fit.wtp("time", "cost", draws=2)["estimate"]

    for expected, found in zip(*map(results, fits(place)), strict=True):
        assert found.index.equals(expected.index)
        np.testing.assert_allclose(found, expected, atol=1e-3, rtol=2e-3)


@pytest.mark.parametrize("place", PLACES)
def test_a_linear_term_simulates_the_answers_of_its_formula(place):
    (plain, own), params = models(place), fits(place)[0].params
    found = own.simulate(params.rename({PLACES[place][1]: "slope"}), random_seed=3)
    pd.testing.assert_frame_equal(found, plain.simulate(params, random_seed=3))


@pytest.mark.parametrize("place", ["long", "cause", "membership", "outcome as a cause", "spatial"])
def test_a_saved_fit_takes_its_terms_again(place, tmp_path):
    fit, path, outcome = fits(place)[1], tmp_path / "fit.nc", outcome_of(place)
    fit.save(path, data="used")
    bare = hcm.load(path)
    pd.testing.assert_frame_equal(bare.summary(), fit.summary())
    assert str(bare) == str(fit) and "slope" in bare.idata.posterior
    with pytest.raises(hcm.SpecificationError, match=r'hcm.load\(path, terms=\{"line"'):
        bare.predict(outcome=outcome)
    bare.save(path)
    whole = hcm.load(path, terms=terms_of(place))
    pd.testing.assert_frame_equal(whole.predict(outcome=outcome), fit.predict(outcome=outcome))


@pytest.mark.parametrize("place", ["generic", "cause"])
def test_a_linear_term_gives_the_checks_of_its_formula(place):
    tables = (x.check(draws=100, random_seed=1) for x in fits(place))
    expected, found = (
        x.sort_values(list(x.columns[:3]), key=lambda c: c.astype(str), ignore_index=True)
        for x in tables
    )
    np.testing.assert_allclose(found["observed"], expected["observed"], atol=1e-3)
    spread = (expected["97.5%"] - expected["2.5%"]) / 4
    assert ((found["expected"] - expected["expected"]).abs() <= 0.6 * spread).all()


@pytest.mark.parametrize(
    "place",
    [
        "generic",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in PLACES
            if x not in ("generic", "alone", "specific", "long")
        ),
    ],
)
@pytest.mark.parametrize("method", ["map", "advi", "nuts"])
def test_a_linear_term_gives_the_posterior_of_its_formula(place, method):
    options = {"nuts": {"chains": 2, "tune": 150, "draws": 300}}.get(method, {})
    (column, label, define), found = PLACES[place], []
    # The default priors of an index depend on its number of terms, which differs between the two.
    variable = label.partition("[")[0]
    cuts = [variable.replace("_coef", "_cut")] * (outcome_of(place) in ("level", "q1"))
    same = {
        "person": "id",
        "priors": dict.fromkeys([variable, *cuts], hcm.Prior("Normal", **PRIOR)),
    }
    both = define(column, **same), define("line", terms=terms_of(place), **same)
    for model, mode_of in zip(both, fits(place), strict=True):
        start = mode_of.params.to_dict() if isinstance(model, hcm.LatentClass) else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hcm.ConvergenceWarning)  # the chains are short
            fit = model.fit(method, random_seed=1, progressbar=False, starts=start, **options)
        found.append(fit.summary().rename({label: "slope"}).loc["slope"])
    # The mean of 600 draws has an error of about 0.06 sd, and their sd one of about 4%.
    tolerance = 0.02 if method == "map" else 0.3
    assert abs(found[1]["estimate"] - found[0]["estimate"]) < tolerance * found[0]["sd"]
    assert found[1]["sd"] == pytest.approx(found[0]["sd"], rel=tolerance * 2 / 3)


def test_class_profiles_show_what_a_term_reads():
    expected, found = (x.class_profiles() for x in fits("membership"))
    pd.testing.assert_frame_equal(found, expected, atol=1e-3)


def test_one_formula_of_membership_gives_each_class_its_own_copy_of_a_term():
    plain = classes(mode(), hcm.LogitMembership("age"), 3, person="id")
    own = classes(mode(), hcm.LogitMembership("line"), 3, person="id", terms=terms_of("membership"))
    labels = plain.parameters.index
    params = pd.Series(np.random.default_rng(0).normal(0, 0.5, len(labels)), labels)
    names = {f"membership_coef[age@{x}]": f"slope_{x}" for x in ("class2", "class3")}
    assert own.loglik(params.rename(names)) == pytest.approx(plain.loglik(params), abs=1e-8)


@pytest.mark.parametrize("ignored", ["line", "cost"])
def test_a_class_ignores_a_term_by_its_name_or_by_what_it_reads(ignored):
    def define(x, ignore, **common):
        protocols = {"all": hcm.Utility(), "rich": hcm.Utility(ignore=[ignore])}
        shared = ["Intercept", "male", "time", x]
        return hcm.LatentClass(
            WIDE, mode(f"time + {x}"), classes=protocols, shared=shared, person="id", **common
        )

    plain, own = (
        define("cost", "cost"),
        define("line", ignored, terms=terms_of("utility of classes")),
    )
    params = pd.Series(-0.5, plain.parameters.index)
    found = own.loglik(params.rename({"mode_coef[cost]": "slope"}))
    assert found == pytest.approx(plain.loglik(params), abs=1e-8)


@pytest.mark.slow
def test_nuts_recovers_a_curve_among_the_causes_of_a_latent():
    def wiggle(data):
        length = pm.InverseGamma("length", 5, 5)
        gp = pm.gp.HSGP(m=[20], L=[4.0], cov_func=pm.gp.cov.Matern52(1, length))
        return gp.prior("f", X=data["age"][:, None])

    rng, size = np.random.default_rng(0), 600
    data = pd.DataFrame({"age": rng.uniform(-2, 2, size), "male": rng.integers(2, size=size)})
    green = rng.normal(np.sin(1.5 * data.age) - 0.5 * data.male)
    for item in ITEMS.columns:
        data[item] = 1 + np.searchsorted([-0.8, 0.5], rng.normal(green))
    data["buys"] = 1 * (rng.logistic(0.8 * green) > 0)
    model = hcm.ICLV(
        data,
        latents={"green": "male + wiggle"},
        indicators=ITEMS,
        choice=hcm.Binary("buys", "green", link="logit"),
        terms={"wiggle": wiggle},
    )
    fit = model.fit("nuts", random_seed=1, progressbar=False)
    assert fit.converged and not fit.idata["sample_stats"]["diverging"].any()
    truth = pd.Series({"green_coef[male]": -0.5, "q1_coef[green]": 1.0, "buys_coef[green]": 0.8})
    found = fit.summary().loc[truth.index]
    assert ((found["estimate"] - truth).abs() < 3 * found["sd"]).all()
    ages = np.linspace(-1.8, 1.8, 19)
    curve = fit.term_values("wiggle", pd.DataFrame({"age": ages}))["estimate"]
    assert np.std(curve - np.sin(1.5 * ages)) < 0.15  # the cut points take up its level
