"""Elasticities and marginal effects, against closed forms and against predictions on other data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import hcm_pymc as hcm
from tests import example_models
from tests.oracles.iclv import ml
from tests.oracles.shopping import ATTRIBUTES, LONG, as_long, prices, purchases

DATA = purchases()
PRICE, ORGANIC = prices(DATA), prices(DATA, "organic")
FEW = {"draws": 2}


def fit_of(formula, data=DATA, attributes=ATTRIBUTES, **options):
    attributes = attributes and {k: x for k, x in attributes.items() if k in formula}
    return ml(hcm.ChoiceModel(data, hcm.Choice("pick", formula, attributes=attributes, **options)))


def utilities(p, of_price):
    constants = [0, p["pick_coef[Intercept@B]"], p["pick_coef[Intercept@none]"]]
    return constants + of_price * [1, 1, 0] + p["pick_coef[organic]"] * ORGANIC


def logit_slopes(chances, marginal):
    """Give the mean slopes of the shares in the prices of A and B, as (prices, shares)."""
    slopes = chances[:, None] * (np.eye(3) - chances[..., None]) * marginal[..., None]
    return slopes.mean(axis=0)[:2]


def difference(fit, data, column, step=1e-4, **options):
    shares = [
        fit.predict(data.assign(**{column: data[column] + x}), **options).mean()
        for x in (-step, step)
    ]
    return (shares[1] - shares[0]) / (2 * step)


def test_a_logit_with_curved_terms_has_its_closed_form():
    fit = fit_of("np.log(price + 1) + I(price**2 / income) + organic")
    p, income = fit.params, DATA[["income"]].to_numpy()
    first, second = p["pick_coef[np.log(price + 1)]"], p["pick_coef[I(price ** 2 / income)]"]
    chances = softmax(utilities(p, first * np.log1p(PRICE) + second * PRICE**2 / income), axis=1)
    marginal = first / (PRICE + 1) + 2 * second * PRICE / income
    found = fit.marginal_effects("price", **FEW)["estimate"]
    assert_allclose(found, logit_slopes(chances, marginal).ravel(), rtol=1e-6)
    elastic = logit_slopes(chances, marginal * PRICE) / chances.mean(axis=0)
    assert_allclose(fit.elasticities("price", **FEW)["estimate"], elastic.ravel(), rtol=1e-6)


def test_a_nested_logit_has_its_closed_form():
    fit = fit_of("price + organic", nests={"buy": ["A", "B"]})
    slope, logsum = fit.params["pick_coef[price]"], fit.params.filter(like="[buy]").item()
    v = utilities(fit.params, slope * PRICE)
    within = softmax(v[:, :2] / logsum, axis=1)
    nests = softmax(np.c_[logsum * logsumexp(v[:, :2] / logsum, axis=1), v[:, 2]], axis=1)
    chances = np.c_[within * nests[:, :1], nests[:, 1]]
    # d log P_j / d V_i, as (tasks, i, j)
    in_nest = np.eye(2, 3) / logsum + (1 - 1 / logsum) * within[..., None] * [1, 1, 0]
    each = (in_nest - chances[:, :2, None]) * slope * PRICE[:, :2, None]
    expected = (each * chances[:, None]).sum(axis=0) / chances.sum(axis=0)
    assert_allclose(fit.elasticities("price", **FEW)["estimate"], expected.ravel(), rtol=1e-6)


@pytest.mark.parametrize("step", ["I(price > 2)", "C(price > 2)", "np.where(price > 2, 1, 0)"])
def test_a_step_at_a_level_of_the_design_leaves_the_slope_of_the_smooth_part(step):
    fit = fit_of(f"price + {step} + organic")
    slope, jump = fit.params["pick_coef[price]"], fit.params.filter(like="> 2").item()
    chances = softmax(utilities(fit.params, slope * PRICE + jump * (PRICE > 2)), axis=1)
    with pytest.warns(hcm.DataWarning, match=r"leaves out the jump of .*price > 2"):
        found = fit.elasticities("price", **FEW)["estimate"]
    expected = logit_slopes(chances, slope * PRICE) / chances.mean(axis=0)
    assert_allclose(found, expected.ravel(), rtol=1e-6)
    with pytest.warns(hcm.DataWarning, match="leaves out the jump"):
        value = fit.wtp("organic", "price", **FEW)["estimate"].item()
    assert value == pytest.approx(fit.params["pick_coef[organic]"] / slope)
    dearer = fit.predict(DATA.assign(price_A=DATA.price_A + 1)).mean() - chances.mean(axis=0)
    assert_allclose(fit.marginal_effects("price", kind="count", **FEW).loc["A", "estimate"], dearer)


@pytest.mark.extended
def test_a_step_alone_has_no_slope_and_a_hinge_has_no_jump():
    with pytest.raises(hcm.SpecificationError, match=r'no slope.*kind="count"'):
        fit_of("I(price > 2) + organic").elasticities("price")
    fit = fit_of("price + I((price > 2.5) * (price - 2.5))")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fit.marginal_effects("price", **FEW).loc["B", "estimate"]
    assert_allclose(found, difference(fit, DATA, "price_B"), rtol=1e-6)


@pytest.mark.extended
def test_a_spline_has_its_slope_at_both_ends_of_its_range():
    fit = fit_of("price", specific={"none": "bs(income, df=4)"})
    ends = DATA.loc[[DATA.income.idxmin(), DATA.income.idxmax()]].assign(end=[0, 1])
    inward = np.array([1e-6, -1e-6])
    moved = fit.predict(ends.assign(income=ends.income + inward)) - fit.predict(ends)
    found = fit.marginal_effects("income", data=ends, by="end", **FEW)["estimate"]
    assert_allclose(found, (moved.to_numpy() / inward[:, None]).ravel(), rtol=1e-4)


@pytest.mark.extended
def test_an_attribute_moves_alone_though_its_column_serves_others():
    data = DATA.assign(fare=DATA.price_A, copy=DATA.price_A)
    shared, copied = (
        fit_of("price", data, {"price": {"A": "fare", "B": x}}) for x in ("fare", "copy")
    )
    for kind in ("continuous", "count"):
        own, expected = (x.marginal_effects("price", kind=kind, **FEW) for x in (shared, copied))
        assert_allclose(own["estimate"], expected["estimate"], rtol=1e-6)
    both = shared.marginal_effects("fare", **FEW)["estimate"]
    assert_allclose(both, difference(shared, data, "fare"), rtol=1e-6)


@pytest.mark.extended
def test_an_opt_out_gives_the_same_results_whatever_stands_for_its_attributes():
    formula = "np.sqrt(price) + organic + brand"
    zeros = {k: x | {"none": "zero"} for k, x in ATTRIBUTES.items() if k != "brand"}
    tables = [DATA, DATA.assign(zero=0.0), as_long(DATA, 0.0), as_long(DATA, np.nan)]
    fits = [fit_of(formula), fit_of(formula, tables[1], ATTRIBUTES | zeros)]
    fits += [fit_of(formula, x, None, **LONG) for x in tables[2:]]
    better = DATA.assign(organic_A=1, price_B=DATA.price_B + 0.5)
    changed = [better, better.assign(zero=0.0), as_long(better, 0.0), as_long(better, np.nan)]
    results = [
        [
            *(fit.marginal_effects(x, **FEW)["estimate"] for x in ("price", "organic", "brand")),
            fit.wtp("organic", "price", **FEW)["estimate"],
            fit.wtp("brand[T.z]", "price", **FEW)["estimate"],
            fit.consumer_surplus(data, "price", **FEW)["estimate"],
        ]
        for fit, data in zip(fits, changed, strict=True)
    ]
    for other in results[1:]:
        for found, expected in zip(other, results[0], strict=True):
            pd.testing.assert_series_equal(found, expected, rtol=1e-4, atol=1e-6)


def test_a_price_that_an_opt_out_always_has_is_a_placeholder():
    wide, long = fit_of("np.log(price)"), fit_of("np.log(price)", as_long(DATA, 99.0), None, **LONG)
    found, expected = (x.elasticities("price", **FEW)["estimate"] for x in (long, wide))
    pd.testing.assert_series_equal(found, expected, rtol=1e-4)


@pytest.mark.extended
def test_a_flat_fare_is_no_placeholder():
    data = DATA.assign(price_B=2.0)
    fit = fit_of("price + organic", data)
    found = fit.marginal_effects("price", **FEW).loc["B", "estimate"]
    assert_allclose(found, difference(fit, data, "price_B"), rtol=1e-6)


@pytest.mark.extended
def test_a_slope_passes_through_scales_and_cut_points():
    data = DATA.assign(rating=np.digitize(DATA.price_A + DATA.income / 2, [3, 4, 5]))
    outcomes = [
        hcm.Choice("pick", "price", attributes={"price": ATTRIBUTES["price"]}, scale="log(income)"),
        hcm.Ordinal("rating", "np.sqrt(income)", thresholds="I(income**2)"),
    ]
    fit = ml(hcm.ChoiceModel(data, outcomes))
    for name in ("pick", "rating"):
        found = fit.marginal_effects("income", name, **FEW)["estimate"]
        assert_allclose(found, difference(fit, data, "income", outcome=name), rtol=1e-5)


@pytest.mark.extended
def test_an_effect_passes_through_an_outcome_that_causes_another():
    rng = np.random.default_rng(0)
    data = DATA.assign(owns=1 * (DATA.income + DATA.price_A / 2 + rng.normal(size=len(DATA)) > 4))
    data["use"] = np.digitize(data.owns * data.income / 3 + rng.normal(size=len(data)), [0, 1])
    outcomes = [
        hcm.Binary("owns", "np.log(income) + price_A"),
        hcm.Ordinal("use", "owns + owns:income + I(income**2)"),
    ]
    fit = ml(hcm.GHDM(data, latents={}, outcomes=outcomes))
    for name in ("income", "price_A"):
        found = fit.marginal_effects(name, "use", **FEW)["estimate"]
        assert_allclose(found, difference(fit, data, name, outcome="use"), rtol=1e-4)
    richer = fit.predict(data.assign(income=data.income + 1), "use") - fit.predict(data, "use")
    found = fit.marginal_effects("income", "use", kind="count", **FEW)["estimate"]
    assert_allclose(found, richer.mean())


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"membership": hcm.ChoiceSets({"B": "np.log(price)"}), "panel": "independent"},
        {"membership": "np.log(price_B)", "classes": 3},
    ],
)
def test_a_slope_passes_through_membership(options):
    data = DATA[DATA.pick != "none"]
    fit = ml(hcm.LatentClass(data, hcm.Choice("pick", "price"), **options), "map", starts=1)
    found = fit.marginal_effects("price", **FEW).loc["B", "estimate"]
    assert_allclose(found, difference(fit, data, "price_B"), rtol=1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("family", ["ICLV", "SpatialGOR"])
def test_every_variable_of_every_builder_has_the_slope_of_its_predictions(family):
    fit, data = example_models.fitted(family), example_models.data_of(family)
    name = fit.state.core.spec.outcomes[-1].label
    known = {x for formula in fit.state.core.designer.formulas for x in formula.variables}
    columns = [x for x in ("age", "price", "x", "x1", "cost_car") if x.partition("_")[0] in known]
    assert columns
    for column in columns:
        found = fit.marginal_effects(column, name, **FEW)["estimate"]
        assert_allclose(found, difference(fit, data, column, 0.01, outcome=name), atol=1e-4)


@pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")
@pytest.mark.extended
def test_a_lexicographic_rule_follows_a_discrete_change_and_has_no_slope():
    data = DATA[DATA.pick != "none"]
    classes = {"trading": hcm.Utility(), "cheapest": hcm.Lexicographic("price")}
    model = hcm.LatentClass(data, hcm.Choice("pick", "price + organic"), classes=classes)
    fit = ml(model, "map", starts=1)
    dearer = fit.predict(data.assign(price_A=data.price_A + 1)).mean() - fit.predict().mean()
    assert_allclose(fit.marginal_effects("price", kind="count", **FEW).loc["A", "estimate"], dearer)
    with pytest.warns(hcm.DataWarning, match="jump of .Lexicographic"):
        found = fit.marginal_effects("price", data=data[data.price_A != data.price_B], **FEW)
        assert fit.marginal_effects("price", **FEW)["estimate"].abs().max() < 1
    expected = difference(fit, data[data.price_A != data.price_B], "price_A")
    assert_allclose(found.loc["A", "estimate"], expected, rtol=1e-5)


@pytest.mark.extended
def test_a_root_at_zero_has_an_elasticity_and_no_slope():
    fit = fit_of(
        "np.sqrt(price)", DATA.assign(price_A=DATA.price_A - 1), {"price": ATTRIBUTES["price"]}
    )
    assert np.isfinite(fit.elasticities("price", **FEW)["estimate"]).all()
    with pytest.raises(hcm.DataError, match=r"no finite slope.*elasticities"):
        fit.marginal_effects("price")


@pytest.mark.parametrize(
    "term", ["I(price - price.mean())", "I(price / np.max(price))", "I(price / price.std())"]
)
@pytest.mark.extended
def test_a_statistic_in_a_formula_keeps_its_fitted_value(term):
    data, dearer = DATA[DATA.pick != "none"], {"price_A": lambda x: 2 * x.price_A}
    fit, plain = (fit_of(x, data, None) for x in (term, "price"))
    for rows in (data, data[:1]):
        assert_allclose(*(x.predict(rows.assign(**dearer)) for x in (fit, plain)), atol=1e-5)
    assert_allclose(*(x.elasticities("price", **FEW)["estimate"] for x in (fit, plain)), rtol=1e-4)
