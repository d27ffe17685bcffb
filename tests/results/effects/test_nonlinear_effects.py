"""Results of utilities that are not linear, against utilities that are written out in NumPy.

Each case has a function from the table, the parameters and some standard normal errors to the
utilities. The expected results change the table, and sum over a grid of those errors.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, ndtr, softmax

import hcm_pymc as hcm
from tests.example_models import ITEMS, MODES, table
from tests.results.known_fits import fit_at

DATA = table(40, 2).assign(income=lambda d: d.price + 0.5)
FEW = {"outcome": "mode", "draws": 2}


def of(data, attribute):
    return data[[f"{attribute}_{x}" for x in MODES]].to_numpy()


def col(data, name):
    return data[[name]].to_numpy(float)


def boxcox(x, power):
    return (x**power - 1) / power


def green(d, p, error):
    return p["green_coef[age]"] * col(d, "age") + p["green_coef[male]"] * col(d, "male") + error


def uniform(normal):
    return 2 * ndtr(normal) - 1


def triangular(normal):
    return stats.triang.ppf(ndtr(normal), 0.5, -1, 2)


class Case(NamedTuple):
    choice: dict
    params: dict
    utility: Callable  # of the data, the parameters, and an argument for each error
    options: dict = {}  # noqa: RUF012
    scale: Callable = lambda d, p, *errors: 1.0
    variables: tuple = ()


def random_cost(taste, params, coefficient, **others):
    """Make the case of "time + cost" whose cost coefficient is a function of errors."""

    def utility(d, p, *errors):
        return p[TIME] * of(d, "time") + coefficient(d, p, *errors) * of(d, "cost")

    utility.errors = coefficient.__code__.co_argcount - 2
    choice = {"generic": "time + cost", "random": {"cost": taste}}
    return Case(choice, {TIME: -0.7, **params}, utility, **others)


TIME, COST = "mode_coef[time]", "mode_coef[cost]"
SD, SPREAD = "mode_random_sd[cost]", "mode_random_spread[cost]"
WITHIN, BY_MALE = "mode_random_within_sd[cost]", "mode_random_mean[cost, male]"
BY_INCOME, BY_GREEN = "mode_random_mean[cost, np.log(income)]", "mode_random_mean[cost, green]"
CURVED, DAMPED = "mode_coef[boxcox(time, power)]", "mode_coef[I(cost * (income / 2) ** e)]"
THRIFTY = "mode_coef[cost:np.exp(slope * green)]"
BY_BOTH = "mode_coef[cost:np.exp(slope * green * income)]"
IN_MONEY = "mode_wtp[boxcox(time, power)]"
GREEN = {"green_coef[age]": 0.5, "green_coef[male]": -0.7}
ATTITUDE = {"latents": {"green": "age + male"}, "indicators": ITEMS}


CASES = {
    "box-cox": Case(
        {"generic": "boxcox(time, power) + I(cost * (income / 2) ** e)"},
        {CURVED: -0.8, DAMPED: -1.1, "power": 0.3, "e": -0.6},
        lambda d, p: (
            p[CURVED] * boxcox(of(d, "time"), p["power"])
            + p[DAMPED] * of(d, "cost") * (col(d, "income") / 2) ** p["e"]
        ),
        {"parameters": {"power": 1.0, "e": 0.0}},
        variables=("income",),
    ),
    "interaction": Case(
        {"generic": "boxcox(time, power) + boxcox(time, power):male + cost"},
        {CURVED: -0.8, "mode_coef[boxcox(time, power):male]": -0.4, COST: -1.0, "power": -0.4},
        lambda d, p: (
            (p[CURVED] + p["mode_coef[boxcox(time, power):male]"] * col(d, "male"))
            * boxcox(of(d, "time"), p["power"])
            + p[COST] * of(d, "cost")
        ),
        {"parameters": {"power": 1.0}},
        variables=("male",),
    ),
    "offset": Case(
        {"generic": "offset((b + b_male * male) * (time + square * time**2)) + cost"},
        {"b": -0.6, "b_male": -0.3, "square": 0.2, COST: -1.0},
        lambda d, p: (
            (p["b"] + p["b_male"] * col(d, "male"))
            * (of(d, "time") + p["square"] * of(d, "time") ** 2)
            + p[COST] * of(d, "cost")
        ),
        {"parameters": {"b": -1.0, "b_male": 0.0, "square": 0.0}},
        variables=("male",),
    ),
    "mean and within": random_cost(
        hcm.Taste("-lognormal", mean="male + np.log(income)", within=True),
        {COST: 0.3, SD: 0.5, WITHIN: 0.4, BY_MALE: 0.4, BY_INCOME: -0.5},
        lambda d, p, a, b: (
            -np.exp(p[COST] + p[BY_MALE] * col(d, "male") + p[SD] * a + p[WITHIN] * b)
            * col(d, "income") ** p[BY_INCOME]
        ),
        variables=("male", "income"),
    ),
    "uniform": random_cost(
        hcm.Taste("uniform", mean="male"),
        {COST: -1.2, SPREAD: 0.7, BY_MALE: -0.4},
        lambda d, p, a: p[COST] + p[BY_MALE] * col(d, "male") + p[SPREAD] * uniform(a),
        variables=("male",),
    ),
    "triangular": random_cost(
        "triangular",
        {COST: -1.2, SPREAD: 0.9},
        lambda d, p, a: p[COST] + p[SPREAD] * triangular(a),
    ),
    "log-uniform": random_cost(
        "-log-uniform",
        {COST: 0.1, SPREAD: 0.9},
        lambda d, p, a: -np.exp(p[COST] + p[SPREAD] * uniform(a)),
    ),
    "latent in a mean": random_cost(
        hcm.Taste("-lognormal", mean="green"),
        {COST: 0.1, SD: 0.4, BY_GREEN: 0.5, **GREEN},
        lambda d, p, a, b: -np.exp(p[COST] + p[BY_GREEN] * green(d, p, a) + p[SD] * b),
        options=ATTITUDE,
        variables=("age",),
    ),
    "exponent and scale": Case(
        {"generic": "time + cost:np.exp(slope * green)", "scale": "green + income"},
        {TIME: -0.7, THRIFTY: -1.0, "slope": 0.4, **GREEN}
        | {"mode_scale[green]": -0.3, "mode_scale[income]": 0.2},
        lambda d, p, a: (
            p[TIME] * of(d, "time")
            + p[THRIFTY] * np.exp(p["slope"] * green(d, p, a)) * of(d, "cost")
        ),
        {"parameters": {"slope": 0.0}, **ATTITUDE},
        lambda d, p, a: np.exp(
            p["mode_scale[green]"] * green(d, p, a) + p["mode_scale[income]"] * col(d, "income")
        ),
        variables=("age", "income"),
    ),
    "data in an exponent": Case(
        {"generic": "time + cost:np.exp(slope * green * income)"},
        {TIME: -0.7, BY_BOTH: -1.0, "slope": 0.15, **GREEN},
        lambda d, p, a: (
            p[TIME] * of(d, "time")
            + p[BY_BOTH] * np.exp(p["slope"] * green(d, p, a) * col(d, "income")) * of(d, "cost")
        ),
        {"parameters": {"slope": 0.0}, **ATTITUDE},
        variables=("income",),
    ),
    "in money": Case(
        {
            "generic": "boxcox(time, power) + cost",
            "wtp": "cost",
            "random": {"cost": hcm.Taste("-lognormal", mean="male")},
        },
        {IN_MONEY: 0.8, "power": 0.4, COST: 0.1, SD: 0.5, BY_MALE: 0.4},
        lambda d, p, a: (
            -np.exp(p[COST] + p[BY_MALE] * col(d, "male") + p[SD] * a)
            * (of(d, "cost") + p[IN_MONEY] * boxcox(of(d, "time"), p["power"]))
        ),
        {"parameters": {"power": 1.0}},
        variables=("male",),
    ),
    "latent in an offset": Case(
        {"generic": "offset(b * time * (1 + share * green)) + cost"},
        {"b": -0.8, "share": 0.3, COST: -1.0, **GREEN},
        lambda d, p, a: (
            p["b"] * of(d, "time") * (1 + p["share"] * green(d, p, a)) + p[COST] * of(d, "cost")
        ),
        {"parameters": {"b": -1.0, "share": 0.1}, **ATTITUDE},
        variables=("age",),
    ),
}


QUICK, SLOW = ["box-cox"], ["triangular", "log-uniform", "in money"]
NAMES = QUICK + [pytest.param(x, marks=pytest.mark.extended) for x in CASES if x not in QUICK]
# Predictions take longer than values in money, and differ less between the distributions.
PREDICTED = [
    pytest.param(
        x, marks=[] if x in QUICK else pytest.mark.slow if x in SLOW else pytest.mark.extended
    )
    for x in CASES
]


def model_of(case):
    choice = hcm.Choice("mode", constants=False, **case.choice)
    if "latents" in case.options:
        return hcm.ICLV(DATA, choice=choice, person="id", **case.options)
    return hcm.ChoiceModel(DATA, choice, person="id", **case.options)


def fit_of(case):
    """Make a fit whose one draw has a tenth more of each of the case's parameters."""
    model = model_of(case)
    items = {f"{x}_coef[green]": 1.0 for x in ITEMS.columns}
    items |= {f"{x}_cut[{k}]": k - 1.5 for x in ITEMS.columns for k in (1, 2)}
    params = case.params | (items if "latents" in case.options else {})
    return fit_at(model, params, [drawn(case)])


def drawn(case):
    return {label: 1.1 * x for label, x in case.params.items()}


@functools.cache
def named_fit(name):
    return fit_of(CASES[name])


class Oracle:
    """The results of a case at some parameters. Arrays are (nodes, tasks, modes)."""

    def __init__(self, case, params):
        self.case, self.params = case, params
        count = getattr(case.utility, "errors", case.utility.__code__.co_argcount - 2)
        axis = np.linspace(-5, 5, 401 if count == 1 else 25)
        self.errors = [x.reshape(-1, 1, 1) for x in np.meshgrid(*[axis] * count)]
        weights = np.exp(-sum((x**2 for x in self.errors), np.zeros(1)) / 2).ravel()
        self.weights = weights / weights.sum()

    def utilities(self, data, shock=0.0, scaled=True):
        errors = [x + shock * (k == 0) for k, x in enumerate(self.errors)]
        scale = self.case.scale(data, self.params, *errors) if scaled else 1.0
        utilities = scale * self.case.utility(data, self.params, *errors)
        return utilities.reshape(-1, len(data), len(MODES))

    def shares(self, data, shock=0.0):
        return self.weights @ softmax(self.utilities(data, shock), axis=2).mean(axis=1)

    def marginal(self, attribute, scaled=False):
        ends = (moved(f"{attribute}_", lambda x, h=h: x + h) for h in (1e-5, -1e-5))
        return np.subtract(*(self.utilities(x, scaled=scaled) for x in ends)) / 2e-5

    def surplus(self, changed):
        before, after = (logsumexp(self.utilities(x), axis=2) for x in (DATA, changed))
        return self.weights @ ((after - before) / -self.marginal("cost", True)[..., 0]).mean(axis=1)

    def summaries(self, values):
        """Give the median, the other two quantiles and the mean of (nodes, tasks) values."""
        weights = np.broadcast_to(self.weights[:, None], values.shape).ravel()
        quantiles = np.quantile(
            values.ravel(), [0.5, 0.1, 0.9], weights=weights, method="inverted_cdf"
        )
        return [*quantiles, np.average(values.ravel(), weights=weights)]


def moved(start, function):
    return DATA.assign(**{x: function(DATA[x]) for x in DATA if x.startswith(start)})


def check(found, name, expected, column="estimate", atol=1e-7):
    """Compare a table's estimate, and the end of its interval, which is its value at the draw."""
    case = CASES[name]
    for column_of_table, params in ((column, case.params), ("2.5%", drawn(case))):
        oracle = Oracle(case, params)
        tolerances = (2e-3, max(atol, 1e-4)) if oracle.errors else (1e-6, atol)
        assert_allclose(found[column_of_table], expected(oracle), *tolerances)


@pytest.mark.parametrize("name", PREDICTED)
def test_scenarios_match_the_utilities_written_out(name):
    fit, slower = named_fit(name), moved("time_car", lambda x: 2 * x).assign(male=1, income=3.0)
    found = fit.scenario(slower, **FEW)
    check(found, name, lambda x: x.shares(slower) - x.shares(DATA), "change")
    found = fit.scenario(set={"time": 2.0}, **FEW)
    equal = moved("time_", lambda x: 2.0)
    check(found, name, lambda x: x.shares(equal) - x.shares(DATA), "change")
    if "latents" in CASES[name].options:
        found = fit.scenario(shock={"green": 1}, **FEW)
        check(found, name, lambda x: x.shares(DATA, 1.0) - x.shares(DATA), "change")


@pytest.mark.parametrize("name", PREDICTED)
def test_elasticities_and_marginal_effects_follow_every_path(name):
    fit = named_fit(name)
    for column in ("time_car", "cost_bus", *CASES[name].variables):
        if column == "male":
            men, women = DATA.assign(male=1), DATA.assign(male=0)
            total = fit.treatment_effects("male", **FEW).xs("total", level="effect")
            for found in (fit.marginal_effects("male", **FEW), total):
                check(found, name, lambda x, a=men, b=women: x.shares(a) - x.shares(b))
            continue

        def slope(oracle, change, column=column):
            ends = (moved(column, lambda x, h=h: change(x, h)) for h in (1e-5, -1e-5))
            return np.subtract(*map(oracle.shares, ends)) / 2e-5

        found = fit.marginal_effects(column, **FEW)
        check(found, name, lambda x, slope=slope: slope(x, np.add))
        found = fit.elasticities(column, **FEW)
        check(found, name, lambda x, f=slope: f(x, lambda y, h: y + h * y) / x.shares(DATA))


@pytest.mark.parametrize("name", NAMES)
def test_values_of_time_match_ratios_of_differences(name):
    case = CASES[name]
    found = named_fit(name).wtp("time", "cost", **FEW).iloc[0]  # that of the bus, or of all modes
    for params, columns in (
        (case.params, ["estimate", "people 10%", "people 90%", "mean"]),
        (drawn(case), ["2.5%"]),
    ):
        oracle = Oracle(case, params)
        ratios = oracle.marginal("time")[..., 0] / oracle.marginal("cost")[..., 0]
        expected = oracle.summaries(ratios)[: len(columns)]
        assert_allclose(found[columns], expected, 0.02 if oracle.errors else 1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_surplus_is_the_change_in_the_logsum_over_the_marginal_utility_of_money(name):
    changed = DATA.assign(time_car=DATA.time_car / 2, cost_walk=DATA.cost_walk + 0.2)
    found = named_fit(name).consumer_surplus(changed, "cost", **FEW)
    check(found, name, lambda x: x.surplus(changed))


@pytest.mark.extended
@pytest.mark.parametrize(
    ("name", "variable"),
    [("mean and within", "male"), ("mean and within", "income"), ("data in an exponent", "income")],
)
def test_the_value_of_a_variable_counts_the_coefficients_that_it_moves(name, variable):
    oracle = Oracle(case := CASES[name], case.params)
    if variable == "male":
        slopes = np.subtract(*(oracle.utilities(DATA.assign(male=x)) for x in (1, 0)))
    else:
        ends = (DATA.assign(income=DATA.income + h) for h in (1e-5, -1e-5))
        slopes = np.subtract(*map(oracle.utilities, ends)) / 2e-5
    means = (slopes / oracle.marginal("cost")).mean(axis=1)
    found = named_fit(name).wtp(variable, "cost", **FEW)
    assert_allclose(found["mean"], oracle.weights @ means, rtol=1e-5, atol=2e-4)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("taste", "params", "exists"),
    [
        ("uniform", {COST: -1.0, SPREAD: 1.0}, False),
        ("triangular", {COST: -1.0, SPREAD: 1.0}, True),
        ("triangular", {COST: -1.0, SPREAD: 1.1}, False),
        (hcm.Taste("uniform", mean="male"), {COST: -1.0, SPREAD: 0.7, BY_MALE: 0.4}, False),
        (
            hcm.Taste("uniform", within=True),
            {COST: -1.0, SPREAD: 0.7, "mode_random_within_spread[cost]": 0.4},
            False,
        ),
        (
            hcm.Taste("uniform", mean="green"),
            {COST: -9.0, SPREAD: 0.1, BY_GREEN: 0.1, **GREEN},
            False,
        ),
        ("-censored-normal", {COST: 9.0, SD: 0.1}, False),
    ],
)
def test_a_value_has_a_mean_only_if_the_cost_coefficient_keeps_clear_of_zero(taste, params, exists):
    options = ATTITUDE if BY_GREEN in params else {}
    fit = fit_of(random_cost(taste, params, lambda d, p: None, options=options))
    assert fit.wtp("time", "cost", **FEW)["mean"].notna().item() == exists


@pytest.mark.extended
def test_somebody_whose_cost_coefficient_is_censored_would_pay_any_price():
    fit = fit_of(random_cost("-censored-normal", {COST: 0.8, SD: 0.8}, lambda d, p: None))
    found = fit.wtp("time", "cost", **FEW).iloc[0]
    assert found["estimate"] == pytest.approx(0.7 / 0.8, rel=1e-3)
    assert found["people 10%"] == pytest.approx(0.7 / stats.norm.ppf(0.9, 0.8, 0.8), rel=1e-3)
    assert found["people 90%"] == np.inf
    toll = fit.consumer_surplus(moved("cost_car", lambda x: x + 1e-5), "cost", **FEW)
    assert toll["estimate"].item() == pytest.approx(-1e-5 * fit.predict()["car"].mean(), rel=2e-3)
    with pytest.warns(hcm.DataWarning, match=r"leaves out 15\.9%.*hardly matters"):
        fit.consumer_surplus(moved("time_car", np.sqrt), "cost", **FEW)


@pytest.mark.extended
def test_checks_take_each_term_at_the_estimate_and_know_the_variables_of_an_offset():
    case = CASES["box-cox"]
    computed = moved("time_", lambda x: boxcox(x, 0.3))
    computed[[f"cost_{x}" for x in MODES]] *= (col(DATA, "income") / 2) ** -0.6
    plain = hcm.ChoiceModel(
        computed, hcm.Choice("mode", "time + cost", constants=False), person="id"
    )
    fits = fit_at(model_of(case), case.params), fit_at(plain, {TIME: -0.8, COST: -1.1})
    assert_allclose(*(x.check(draws=100)["observed"] for x in fits), atol=1e-10)
    table = named_fit("offset").check(draws=100)
    assert set(table.query("check == 'taste spread'")["item"]) == {"time", "cost"}


def test_a_parameter_has_no_elasticity():
    with pytest.raises(hcm.SpecificationError, match='"power" is a parameter'):
        named_fit("box-cox").elasticities("power")


def test_a_surplus_warns_if_the_change_moves_the_marginal_utility_of_money():
    choice = {"generic": "time + boxcox(cost, power)"}
    params = {TIME: -0.7, "mode_coef[boxcox(cost, power)]": -1.0, "power": -0.3}
    fit = fit_of(Case(choice, params, None, {"parameters": {"power": 1.0}}))
    toll = fit.consumer_surplus(moved("cost_car", lambda x: x + 1e-5), "cost", **FEW)
    assert toll["estimate"].item() == pytest.approx(-1e-5 * fit.predict()["car"].mean(), rel=1e-4)
    with pytest.warns(hcm.DataWarning, match="as it was before the change.*smaller steps"):
        fit.consumer_surplus(moved("cost_car", lambda x: x + 2), "cost", **FEW)


def test_a_surplus_warns_if_the_change_moves_the_scale():
    params = {TIME: -0.7, COST: -1.0, "mode_scale[male]": 0.1}
    fit = fit_of(Case({"generic": "time + cost", "scale": "male"}, params, None))
    with pytest.warns(hcm.DataWarning, match="moves the scale"):
        fit.consumer_surplus(DATA.assign(male=1), "cost", **FEW)


def test_a_slope_must_be_finite_at_the_estimate_and_not_only_at_the_start():
    free = DATA.assign(time_car=DATA.time_car.where(DATA.index > 3, 0.0))
    fit = named_fit("box-cox")
    with pytest.raises(hcm.DataError, match=r"boxcox\(time, power\).*no finite slope.*4 rows"):
        fit.marginal_effects("time", data=free, **FEW)
    assert np.isfinite(fit.elasticities("time", data=free, **FEW)["estimate"]).all()
    values = fit.wtp("time", "cost", data=free, **FEW)
    assert np.isfinite(values["estimate"]).all() and np.isnan(values.loc["car", "mean"])
