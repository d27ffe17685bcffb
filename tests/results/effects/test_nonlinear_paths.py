"""Effects of nonlinear terms in latents, classes, opt-outs, ordered outcomes and numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp, ndtr, softmax

import hcm_pymc as hcm
from tests.oracles.iclv import ml, slope
from tests.oracles.shopping import ATTRIBUTES, LONG, as_long, prices, purchases
from tests.results.known_fits import NODES, WEIGHTS, fit_at

DATA = purchases(60)
DATA = DATA.assign(level=np.arange(len(DATA)) % 4, spent=DATA.price_A + DATA.income)
FEW = {"draws": 2}
pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")


def boxcox(x, power):
    return (np.asarray(x) ** power - 1) / power


def slope_in(column, function):
    return slope(lambda h: function(DATA.assign(**{column: DATA[column] + h})), np.zeros(1))[..., 0]


def choice(formula, **others):
    attributes = {name: x for name, x in ATTRIBUTES.items() if name in formula}
    return hcm.Choice("pick", formula, constants=False, attributes=attributes, **others)


def with_opt_out(utilities):
    return np.concatenate([utilities, 0 * utilities[..., :1]], axis=-1)


@pytest.mark.extended
@pytest.mark.parametrize("is_long", [False, True])
def test_an_estimated_and_reloaded_fit_has_the_effects_of_its_draws(is_long, tmp_path):
    formula = "boxcox(price, power) + offset(b * organic * income**e)"
    fit = ml(
        hcm.ChoiceModel(
            as_long(DATA, np.nan) if is_long else DATA,
            hcm.Choice("pick", formula, constants=False, **LONG) if is_long else choice(formula),
            parameters={"power": 1.0, "b": 0.5, "e": 0.0},
        )
    )
    if is_long:
        fit.save(tmp_path / "fit.nc", data="used")
        fit = hcm.load(tmp_path / "fit.nc")

    def results(p, data=DATA):
        price, organic = (prices(data, x)[:, :2] for x in ("price", "organic"))
        liking, cost = p["b"] * data[["income"]].to_numpy() ** p["e"], p.filter(like="box").item()
        utilities = with_opt_out(cost * boxcox(price, p["power"]) + liking * organic)
        return softmax(utilities, axis=1).mean(axis=0), liking / (cost * price ** (p["power"] - 1))

    points = fit.state.sample(5, 0.95).points
    each = [fit.params.copy() * 0 + x for x in points]
    for variable, column in (("price", "price_A"), ("income", "income")):
        slopes = np.array([slope_in(column, lambda x, p=p: results(p, x)[0]) for p in each])
        found = fit.marginal_effects(variable, draws=5)
        assert found.index.unique("change").tolist() in (["A", "B"], ["income"])
        assert_allclose(found["estimate"][:3], slopes[0], rtol=1e-5)
        assert_allclose(found["sd"][:3], slopes[1:].std(axis=0), rtol=1e-4)
    values = np.array([results(p)[1] for p in each])
    medians = np.quantile(values, 0.5, axis=1, method="inverted_cdf")
    found = fit.wtp("organic", "price", draws=5)
    assert found.index.get_level_values(-1).tolist() == ["A", "B"]
    assert_allclose(found["mean"], values[0].mean(axis=0))
    assert_allclose(found["sd"], medians[1:].std(axis=0), rtol=1e-6)


def test_the_value_of_a_level_counts_its_interaction_with_a_curved_term():
    data = DATA[DATA.pick != "none"]
    curved = choice("price + brand + brand:boxcox(income, power)")
    model = hcm.ChoiceModel(data, curved, parameters={"power": 1.0})
    labels = model.core.parameters.free
    p = dict(zip(labels, np.linspace(-0.4, 0.9, len(labels)), strict=True))
    interaction = p["pick_coef[brand[z]:boxcox(income, power)]"]
    worth = p["pick_coef[brand[T.z]]"] + interaction * boxcox(data.income, p["power"])
    found = fit_at(model, p).wtp("brand[T.z]", "price", **FEW)
    assert found["mean"].item() == pytest.approx(worth.mean() / p["pick_coef[price]"])


@pytest.mark.extended
def test_a_curved_cause_of_a_latent_and_a_shock_are_in_the_units_of_its_marker():
    data = DATA.assign(q1=DATA.income + DATA.id % 3, q2=DATA.income + DATA.id % 5)
    model = hcm.ICLV(
        data,
        latents={"thrift": "boxcox(income, power) + offset(b * female)"},
        indicators=[hcm.Continuous(x, "thrift") for x in ("q1", "q2")],
        choice=choice("price:thrift"),
        markers={"thrift": "q1"},
        parameters={"power": 1.0, "b": 0.1},
        person="id",
    )
    p = dict.fromkeys(model.core.parameters.free, 0.6) | {"pick_coef[price:thrift]": -0.3}
    fit = fit_at(model, p | {"latent_sd[thrift]": 1.7})

    def shares(data, shock=0.0):
        mean = 0.6 * boxcox(data.income, 0.6) + 0.6 * data.female.to_numpy() + shock
        thrift = mean[:, None] + 1.7 * NODES[:, None, None]
        return WEIGHTS @ softmax(-0.3 * thrift * prices(data), axis=2).mean(axis=1)

    found = fit.marginal_effects("income", **FEW)["estimate"]
    assert_allclose(found, slope_in("income", shares), atol=1e-4)
    found = fit.marginal_effects("female", **FEW)["estimate"]
    assert_allclose(found, shares(DATA.assign(female=1)) - shares(DATA.assign(female=0)), atol=1e-4)
    found = fit.scenario(shock={"thrift": 1}, **FEW)["change"]
    assert_allclose(found, shares(DATA, 1.0) - shares(DATA), atol=1e-4)


@pytest.mark.extended
def test_each_class_has_its_own_curved_terms_and_membership_has_too():
    model = hcm.LatentClass(
        DATA,
        choice("I(price * income**e) + organic"),
        classes={"careful": hcm.Utility(), "careless": hcm.Utility(ignore="price")},
        membership="boxcox(income, power)",
        parameters={"e": 0.0, "power": 1.0},
        person="id",
    )
    p = {x: -0.6 if "price" in x else 0.4 for x in model.core.parameters.free}
    fit = fit_at(model, p)

    def utilities(data):
        money = 0.6 * data[["income"]].to_numpy() ** 0.4
        organic = 0.4 * prices(data, "organic")
        careless = expit(0.4 + 0.4 * boxcox(data.income, 0.4))[:, None]
        return organic - money * prices(data), organic, careless, money

    def shares(data):
        first, second, careless, _ = utilities(data)
        return np.mean((1 - careless) * softmax(first, 1) + careless * softmax(second, 1), axis=0)

    for column in ("income", "price_B"):
        found = fit.marginal_effects(column, **FEW)["estimate"]
        assert_allclose(found, slope_in(column, shares), rtol=1e-5)
    before, ignoring, careless, money = utilities(DATA)
    found = fit.wtp("organic", "price", **FEW).loc["careful", "mean"]
    assert found == pytest.approx(np.average(-0.4 / money, weights=1 - careless))
    dearer = DATA.assign(price_A=DATA.price_A + 1)
    gain = (logsumexp(utilities(dearer)[0], 1) - logsumexp(before, 1)) / money[:, 0]
    expected = (1 - careless[:, 0]) * gain - careless[:, 0] * softmax(ignoring, 1)[:, 0]
    found = fit.consumer_surplus(dearer, "price", **FEW)["estimate"].item()
    assert found == pytest.approx(expected.mean(), rel=1e-6)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_an_ordered_outcome_responds_through_its_scale_and_each_gap(link):
    outcome = hcm.Ordinal(
        "level",
        "boxcox(income, power)",
        link=link,
        scale="income + price_A",
        thresholds={2: "income", 3: "price_B"},
    )
    model = hcm.ChoiceModel(DATA, outcome, parameters={"power": 1.0})
    fit = fit_at(model, dict.fromkeys(model.core.parameters.free, 0.2))

    def shares(data):
        gaps = np.exp(0.2 + 0.2 * data[["income", "price_B"]].to_numpy())
        cuts = 0.2 + np.c_[np.zeros(len(data)), gaps.cumsum(axis=1)]
        scale = np.exp(0.2 * (data.income + data.price_A).to_numpy())[:, None]
        below = (ndtr if link == "probit" else expit)(
            scale * (cuts - 0.2 * boxcox(data[["income"]], 0.2))
        )
        return np.diff(below, prepend=0, append=1).mean(axis=0)

    for column in ("income", "price_A", "price_B"):
        found = fit.marginal_effects(column, **FEW)["estimate"]
        assert_allclose(found, slope_in(column, shares), atol=1e-7)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("distribution", "mean"),
    [
        ("lognormal", lambda m: np.exp(m + 0.4**2)),
        ("uniform", lambda m: m),
        ("log-uniform", lambda m: np.exp(m) * (np.sinh(0.4) / 0.4) ** 2),
        (
            "censored-normal",
            lambda m, s=0.32**0.5: (
                m * ndtr(m / s) + s * np.exp(-((m / s) ** 2) / 2) / np.sqrt(2 * np.pi)
            ),
        ),
    ],
)
def test_the_mean_of_a_number_averages_over_both_errors_of_a_taste(distribution, mean):
    taste = hcm.Taste(distribution, mean="female", within=True)
    outcome = hcm.Continuous("spent", "price_A", random={"price_A": taste})
    model = hcm.ChoiceModel(DATA, outcome, person="id")
    fit = fit_at(model, dict.fromkeys(model.core.parameters.free, 0.4))
    expected = 0.4 + DATA.price_A * mean(0.4 + 0.4 * DATA.female)
    assert_allclose(fit.predict()["spent"], expected, rtol=2e-3)


@pytest.mark.extended
def test_setting_a_score_reaches_the_mean_of_a_taste():
    data = DATA.assign(wish=np.sin(DATA.id) * 1.4)
    taste = hcm.Taste("normal", mean="thrift")
    model = hcm.GHDM(
        data,
        latents={"thrift": "female"},
        scores={"thrift": "wish"},
        outcomes=[hcm.Binary("organic_A", "price_A", random={"price_A": taste})],
        person="id",
    )
    fit = fit_at(model, dict.fromkeys(model.core.parameters.free, 0.3))
    price = DATA.price_A.to_numpy()
    expected = ndtr((0.3 + (0.3 - 0.3 * 2) * price) / np.hypot(1, 0.3 * price)).mean()
    found = fit.scenario(set={"wish": -2}, **FEW)["after"]
    assert found.iloc[1] == pytest.approx(expected, abs=1e-4)
