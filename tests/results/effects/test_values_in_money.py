"""Willingness to pay, discount rates and surplus, against closed forms and Roy's identity."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.oracles.iclv import ml
from tests.oracles.shopping import ATTRIBUTES, purchases

DATA = purchases()
BOUGHT = DATA[DATA.pick != "none"]
FEW = {"draws": 2}
pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")


def choice(formula, **options):
    used = formula + str(options.get("specific"))
    attributes = {name: x for name, x in ATTRIBUTES.items() if name in used}
    return hcm.Choice("pick", formula, attributes=attributes, **options)


def fit_of(formula, data=DATA, **options):
    person = "id" if "random" in options else None
    return ml(hcm.ChoiceModel(data, choice(formula, **options), person=person), "map")


def check_roys_identity(fit, data, rel=1e-4):
    """A small toll on one product, or on both, costs its size times the share that pays it."""
    shares, toll = fit.predict(data).mean(), 1e-5
    for tolls in ({"A": toll}, {"A": toll, "B": -3 * toll}):
        dearer = data.assign(**{f"price_{k}": data[f"price_{k}"] + x for k, x in tolls.items()})
        found = fit.consumer_surplus(dearer, "price", base=data, **FEW)["estimate"].item()
        assert found == pytest.approx(-sum(shares[k] * x for k, x in tolls.items()), rel=rel)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("price + organic", {"scale": "female"}),
        ("np.log(price) + organic", {"nests": {"buy": ["A", "B"]}}),
        ("organic", {"specific": {"A": "price", "B": "I(price / income)"}}),
    ],
)
def test_small_changes_obey_roys_identity(formula, options):
    check_roys_identity(fit_of(formula, **options), DATA)


@pytest.mark.parametrize(
    "other", [hcm.Captive("A"), hcm.Uniform(), hcm.Utility(ignore="price"), hcm.Utility()]
)
@pytest.mark.extended
def test_roys_identity_holds_for_every_kind_of_class(other):
    classes = {"trading": hcm.Utility(), "other": other}
    model = hcm.LatentClass(DATA, choice("price + organic"), classes=classes, person="id")
    check_roys_identity(ml(model, "map", starts=1), DATA)


@pytest.mark.extended
def test_a_class_without_a_utility_has_no_value_for_other_changes():
    classes = {"trading": hcm.Utility(), "loyal": hcm.Captive("A")}
    model = hcm.LatentClass(DATA, choice("price + organic"), classes=classes, person="id")
    with pytest.warns(hcm.DataWarning, match="no value in money"):
        ml(model, "map", starts=1).consumer_surplus(DATA.assign(organic_A=1), "price", **FEW)


@pytest.mark.extended
def test_somebody_left_with_one_alternative_keeps_the_common_tastes():
    sets = hcm.ChoiceSets({"B": "income", "none": None})
    model = hcm.LatentClass(DATA, choice("price + organic"), membership=sets, panel="independent")
    fit = ml(model, "map", starts=1)
    check_roys_identity(fit, DATA)
    better = DATA.assign(organic_A=DATA.organic_A + 1e-5)
    worth = -fit.params["pick_coef[organic]"] / fit.params["pick_coef[price]"]
    found = fit.consumer_surplus(better, "price", **FEW)["estimate"].item()
    assert found == pytest.approx(1e-5 * worth * fit.predict()["A"].mean(), rel=1e-4)


@pytest.mark.extended
def test_an_agent_effect_is_no_part_of_a_marginal_utility():
    fit = fit_of("price + organic", BOUGHT, random={"Intercept": "normal"}, constants=False)
    ratio = fit.params["pick_coef[organic]"] / fit.params["pick_coef[price]"]
    table = fit.wtp("organic", "price", **FEW)
    assert_allclose(table[["estimate", "people 10%", "people 90%", "mean"]], ratio)


@pytest.mark.extended
def test_the_mean_value_is_given_where_it_exists():
    fit = fit_of("price + organic", random={"price": "-lognormal"})
    p = fit.params
    mean = -p["pick_coef[organic]"] * np.exp(
        p["pick_random_sd[price]"] ** 2 / 2 - p["pick_coef[price]"]
    )
    assert fit.wtp("organic", "price", **FEW)["mean"].item() == pytest.approx(mean, rel=1e-3)
    fit = fit_of("price + organic", random={"price": "normal"})
    assert fit.wtp("organic", "price", **FEW)["mean"].isna().all()
    inverse = fit.params["pick_coef[price]"] / fit.params["pick_coef[organic]"]
    assert fit.wtp("price", "organic", **FEW)["mean"].item() == pytest.approx(inverse, rel=1e-3)


@pytest.mark.extended
def test_a_term_that_can_cancel_a_lognormal_cost_leaves_no_mean():
    outcome = choice("price + price:female + organic", random={"price": "-lognormal"})
    with pytest.warns(hcm.HCMWarning, match='mean="female"'):
        model = hcm.ChoiceModel(DATA, outcome, person="id", fixed={"pick_coef[price:female]": 0.01})
    means = ml(model, "map").wtp("organic", "price", by="female", **FEW)["mean"]
    assert means.isna().tolist() == [False, True]


@pytest.mark.extended
def test_the_mean_over_classes_weights_their_values():
    model = hcm.LatentClass(DATA, choice("price + organic"), classes=2, person="id")
    fit = ml(model, "map", starts=1)
    organic, price = (fit.params.filter(like=f"[{x} |").to_numpy() for x in ("organic", "price"))
    expected = fit.class_probabilities(posterior=False).mean() @ (organic / price)
    assert fit.wtp("organic", "price", **FEW).loc["all", "mean"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "level", "interaction"),
    [
        ("brand + brand:female", "brand[T.z]", "brand[T.z]:female"),
        ("C(brand) + I((brand == 'z') * female)", "C(brand)[T.z]", "I((brand == 'z') * female)"),
        ("I(brand == 'z') + I(brand == 'z'):female", "I(brand == 'z')", "I(brand == 'z'):female"),
        (
            "C(brand, contr.sum) + C(brand, contr.sum):female",
            "C(brand, contr.sum)[S.y]",
            "C(brand, contr.sum)[S.y]:female",
        ),
    ],
)
def test_the_value_of_a_level_counts_its_interactions(formula, level, interaction):
    fit = fit_of(f"price + {formula}", BOUGHT)
    p = {label[len("pick_coef[") : -1]: x for label, x in fit.params.items()}
    if interaction not in p:  # without a main effect of female, each level has a dummy
        dummies = [x for name, x in p.items() if name.endswith(":female")]
        p[interaction] = dummies[2] - dummies[0] if "T." in level else dummies[1] - np.mean(dummies)
    expected = (p[level] + np.array([0, p[interaction]])) / p["price"]
    assert_allclose(fit.wtp(level, "price", by="female", **FEW)["estimate"], expected)


def test_an_alternative_without_a_cost_is_valued_at_that_of_the_others():
    fit = fit_of("price + organic", specific={"none": "female"})
    expected = fit.params["pick_coef[female@none]"] / fit.params["pick_coef[price]"]
    assert fit.wtp("female", "price", **FEW)["estimate"].item() == pytest.approx(expected)


@pytest.mark.extended
def test_the_interval_of_a_discount_rate_is_that_of_its_draws():
    noise = np.random.default_rng(3).normal(size=(2, len(BOUGHT)))
    data = BOUGHT.assign(fee_A=noise[0], fee_B=noise[1])
    fit = ml(hcm.ChoiceModel(data, hcm.Choice("pick", "price + fee")))
    drawn = fit.idata["posterior"]["pick_coef"][0].to_pandas()
    assert 0.05 < (drawn.fee > 0).mean() < 0.95
    ends = ["2.5%", "97.5%"]
    rates = fit.discount_rate("fee", "price", draws=len(drawn))[ends].iloc[0]
    assert_allclose(rates, (drawn.fee / drawn.price).quantile([0.025, 0.975]))
    assert fit.discount_rate("fee", "price", years=np.int64(5))["2.5%"].item() == -1
    lowest, highest = fit.discount_rate("price", "fee")[ends].iloc[0]
    assert 0 < lowest < highest == np.inf


def test_several_names_where_one_belongs_are_refused():
    fit = fit_of("price + organic")
    for names in (["price", "organic"], DATA.price_A, {"price": 1}):
        for call in (
            lambda x: fit.wtp(x, "price"),
            lambda x: fit.wtp("organic", x),
            lambda x: fit.discount_rate("price", x),
            lambda x: fit.consumer_surplus(DATA, x),
            lambda x: fit.elasticities(x),
            lambda x: fit.marginal_effects("price", kind=x),
        ):
            with pytest.raises(hcm.SpecificationError):
                call(names)
