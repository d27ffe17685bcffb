"""The values of a function in ``terms=``, against the same function written in NumPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import hcm_pymc as hcm

pm = pytest.importorskip("pymc")
pt = pytest.importorskip("pytensor.tensor")
pytestmark = pytest.mark.extended

MODES = ["bus", "car", "walk"]


def survey(rows=300):
    rng = np.random.default_rng(0)
    time, cost = rng.uniform(0.2, 4, (2, rows, 3))
    data = pd.DataFrame({"age": rng.uniform(-2, 2, rows), "zone": rng.integers(1, 5, rows)})
    data["region"] = rng.choice(["west", "east", "north"], rows)
    for j, mode in enumerate(MODES):
        data[f"time_{mode}"], data[f"cost_{mode}"] = time[:, j], cost[:, j]
    utility = -2.5 * np.sqrt(time) - 0.5 * cost + np.outer(1.5 * np.sin(2 * data.age), [0, 1, 0])
    data["mode"] = np.array(MODES)[rng.gumbel(utility).argmax(axis=1)]
    return data.assign(y=np.sin(2 * data.age) + rng.normal(0, 0.3, rows))


DATA = survey()


def attribute(data, name):
    return data[[f"{name}_{x}" for x in MODES]].to_numpy()


def choice(function, generic="cost + own", data=DATA, **specific):
    outcome = hcm.Choice("mode", generic, specific=specific, constants=False)
    return hcm.ChoiceModel(data, outcome, terms={"own": function})


def regression(function, data=DATA, **common):
    return hcm.ChoiceModel(data, hcm.Continuous("y", "own"), terms={"own": function}, **common)


def quickly(model, method="ml"):
    return model.fit(method, random_seed=1, progressbar=False, draws=200)


def box_cox(data):
    power = pm.Normal("power", 1, 1)
    slope = pm.Normal("slope", 0, 5)
    pm.Deterministic("slope_at_2", slope * 2 ** (power - 1))
    return slope * (data["time"] ** power - 1) / power


def wiggle(data):
    length = pm.InverseGamma("length", 5, 5)
    gp = pm.gp.HSGP(m=[12], L=[4.0], cov_func=pm.gp.cov.Matern52(1, length))
    return gp.prior("f", X=data["age"][:, None])


def wiggle_basis(age, length):
    """Solin and Särkkä's (2020) sines, times the root of the Matérn 5/2 spectral density."""
    omega, rate = np.pi * np.arange(1, 13) / 8, np.sqrt(5) / length
    centred = np.asarray(age) - (DATA.age.min() + DATA.age.max()) / 2
    density = 16 / 3 * rate**5 / (rate**2 + omega**2) ** 3
    return np.sin(np.outer(centred + 4, omega)) / 2 * np.sqrt(density)


@pytest.fixture(scope="module")
def box_cox_fit():
    return quickly(choice(box_cox))


def box_cox_shares(x, time=None):
    time = attribute(DATA, "time") if time is None else time
    return special.softmax(x[0] * attribute(DATA, "cost") + x[2] * special.boxcox(time, x[1]), 1)


def test_a_box_cox_term_has_the_maximum_that_scipy_finds(box_cox_fit):
    chosen = DATA["mode"].to_numpy()[:, None] == MODES
    best = optimize.minimize(lambda x: -np.log(box_cox_shares(x)[chosen]).sum(), [0, 1, -1])
    np.testing.assert_allclose(box_cox_fit.params, best.x, atol=1e-3)
    assert box_cox_fit.model.loglik(box_cox_fit.params) == pytest.approx(-best.fun, abs=1e-5)


def test_the_effects_of_a_box_cox_term_are_its_derivatives(box_cox_fit):
    x, time = box_cox_fit.params.to_numpy(), attribute(DATA, "time")
    up, down = (box_cox_shares(x, time * [1, 1 + h, 1]).mean(axis=0) for h in (1e-5, -1e-5))
    found = box_cox_fit.elasticities("time_car", draws=2)["estimate"]
    np.testing.assert_allclose(found, np.log(up / down) / 2e-5, rtol=1e-5)
    slower = DATA.assign(time_car=2 * DATA.time_car)
    np.testing.assert_allclose(box_cox_fit.predict(slower), box_cox_shares(x, time * [1, 2, 1]))
    same = DATA.assign(time_bus=2.0, time_car=2.0, time_walk=2.0)
    value = box_cox_fit.wtp("time", "cost", data=same, draws=2)["estimate"]
    np.testing.assert_allclose(value.abs(), x[2] * 2 ** (x[1] - 1) / x[0])


def test_deterministic_variables_reach_the_analyst(box_cox_fit):
    draws, x = box_cox_fit.idata.posterior, box_cox_fit.params
    np.testing.assert_allclose(draws["slope_at_2"], draws["slope"] * 2 ** (draws["power"] - 1))
    found = box_cox_fit.term_values("slope_at_2")["estimate"]
    assert found.item() == pytest.approx(x["slope"] * 2 ** (x["power"] - 1))
    curve = box_cox_fit.term_values("own", pd.DataFrame({"time": [1, 3]}))
    np.testing.assert_allclose(curve["estimate"], x["slope"] * special.boxcox([1, 3], x["power"]))
    assert curve.index.tolist() == [1, 3] and curve["sd"][1] == 0 < curve["sd"][3]


def test_a_gaussian_process_has_the_closed_form_of_its_basis():
    known = {"length": 0.8, "y_sd": 0.3, "y_coef[Intercept]": 0.0}
    fit = quickly(regression(wiggle, fixed=known), "map")
    basis, ages = wiggle_basis(DATA.age, 0.8), pd.DataFrame({"age": [-1.0, 0.3]})
    weights = np.linalg.solve(basis.T @ basis + 0.3**2 * np.eye(12), basis.T @ DATA.y)
    np.testing.assert_allclose(fit.params.filter(like="f_hsgp"), weights, atol=1e-3)
    expected = wiggle_basis(ages.age, 0.8) @ weights
    np.testing.assert_allclose(fit.term_values("f", ages)["estimate"], expected, atol=1e-3)
    np.testing.assert_allclose(np.ravel(fit.predict(ages)), expected, atol=1e-3)


def with_statistics(data):
    f = pt.exp(pm.Normal("rate", 0.5) * data["age"])
    by_region = pt.zeros(3)[data["region"]].inc(data["age"]) / data["age"].shape[0]
    return (f - f.mean()) / data["age"].std() + by_region[data["region"]] + 1 / f.shape[0]


def test_statistics_keep_their_fitted_values_in_predictions_and_slopes():
    fit = quickly(regression(with_statistics))
    constant, rate = fit.params[["y_coef[Intercept]", "rate"]]
    f, sd = np.exp(rate * DATA.age), DATA.age.std(ddof=0)
    sums = DATA.groupby("region").age.transform("sum")
    expected = constant + (f - f.mean()) / sd + (sums + 1) / len(DATA)
    for rows in ([7], [5, 1, 1, 200]):
        np.testing.assert_allclose(np.ravel(fit.predict(DATA.iloc[rows])), expected[rows])
    slope = fit.marginal_effects("age", draws=2)["estimate"].item()
    assert slope == pytest.approx((rate * f / sd).mean(), rel=1e-6)


def function_of(model):
    (function,) = model.core.designer.functions
    return function


def by_region(data):
    return pm.Normal("u", 0, pm.HalfNormal("sd"), dims="region")[data["region"]] * data["age"]


def special_functions(data):
    x = pm.Normal("a", 1) * data["age"] + pm.Normal("b", shape=(2, 1)).sum()
    smooth = pt.softplus(x) + pt.erf(x) + pt.gammaln(2 + x**2) + pt.logaddexp(x, 0.5 * x**3)
    return smooth + pt.clip(x, -1, 1) + pt.where(data["zone"] > 2, pm.math.sigmoid(x), abs(x))


@pytest.mark.parametrize("own", [wiggle, with_statistics, by_region, special_functions])
def test_derivatives_match_finite_differences(own):
    function, rng = function_of(regression(own)), np.random.default_rng(1)
    data, x = function.fitted, function.start + rng.uniform(0.1, 0.4, len(function.labels))
    steps, weights = 1e-6 * np.eye(len(x)), rng.normal(size=len(DATA))
    for each in (function, function.slope_in("age")):
        slopes = (
            np.array([each.values(data, x + h) - each.values(data, x - h) for h in steps]) / 2e-6
        )
        np.testing.assert_allclose(each.jacobian(data, x), slopes.T, atol=1e-6)
        np.testing.assert_allclose(each.pullback(data, x, weights), slopes @ weights, atol=1e-5)
    up, down = (function.values({**data, "age": data["age"] + h}, x) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(
        function.slope_in("age").values(data, x), (up - down) / 2e-6, atol=1e-6
    )


def test_threads_and_pickled_copies_give_the_same_values():
    model = regression(lambda data: wiggle(data))
    function, copy = function_of(model), function_of(pickle.loads(pickle.dumps(model)))
    points = np.random.default_rng(0).uniform(0.5, 1.5, (200, 13))
    expected = [wiggle_basis(DATA.age, x[0]) @ x[1:] for x in points]
    with ThreadPoolExecutor(4) as pool:
        for each in (function, copy):
            found = list(pool.map(lambda x, f=each: f.values(f.fitted, x), points))
            np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("column", "own", "labels"),
    [
        ("region", lambda d: pm.Normal("u", dims="region")[d["region"]], ["east", "north", "west"]),
        ("zone", lambda d: pm.Normal("u", dims="zone")[d["zone"]], [1, 2, 3, 4]),
        ("zone", lambda d: pm.Normal("u", shape=4)[d["zone"] - 1], [0, 1, 2, 3]),
    ],
)
def test_a_factor_has_the_codes_of_the_fit(column, own, labels):
    known = {"y_sd": 1.0, "y_coef[Intercept]": 0.0}
    fit = quickly(regression(own, fixed=known), "map")
    groups = DATA.groupby(column).y
    expected = groups.sum() / (groups.size() + 1)
    np.testing.assert_allclose(fit.params[[f"u[{x}]" for x in labels]], expected, atol=1e-4)
    last = pd.DataFrame({column: expected.index[-1:]})
    np.testing.assert_allclose(fit.predict(last), expected.iloc[-1], atol=1e-4)
    with pytest.raises(hcm.DataError, match=r'terms\["own"\]'):
        fit.predict(pd.DataFrame({column: ["south" if column == "region" else 9]}))


def test_formulas_that_share_a_term_share_its_variables_and_statistics():
    def own(data):
        return pm.Normal("slope") * (data["time"] - data["time"].mean())

    time = attribute(DATA, "time")
    utility = -(time - time[:, :2].mean()) * [1, 1, 0]
    expected = special.log_softmax(utility, 1)[DATA["mode"].to_numpy()[:, None] == MODES].sum()
    assert choice(own, None, bus="own", car="own").loglik({"slope": -1}) == pytest.approx(expected)


def test_a_term_may_read_no_data_or_have_no_variables():
    constant = choice(lambda data: pm.Normal("c"), None, car="own").loglik({"c": 0.7})
    assert constant == pytest.approx(
        0.7 * sum(DATA["mode"] == "car") - 300 * np.log(2 + np.exp(0.7))
    )
    fit = quickly(regression(lambda data: pt.sin(2 * data["age"])))
    assert fit.params["y_coef[Intercept]"] == pytest.approx(
        (DATA.y - np.sin(2 * DATA.age)).mean(), abs=1e-5
    )


@pytest.mark.parametrize("reads", [False, True])
def test_an_array_of_the_fitted_length_serves_the_fitted_rows_alone(reads):
    ages = DATA.age.to_numpy()
    fit = quickly(regression(lambda d: pm.Normal("b") * ages + (0 * d["zone"] if reads else 0)))
    line = np.polyval(np.polyfit(ages, DATA.y, 1), ages)
    np.testing.assert_allclose(np.ravel(fit.predict(DATA.copy())), line, atol=1e-4)
    for other in (DATA.head(10), DATA[::-1]):
        with pytest.raises(hcm.DataError, match="each of the 300 fitted rows"):
            fit.predict(other)


def test_a_slope_warns_of_a_step_but_not_of_a_kink():
    def fit(height):
        return quickly(
            regression(lambda d: pm.Normal("b") * pt.switch(d["age"] > 1, d["age"] - 1 + height, 0))
        )

    slope = (kinked := fit(0)).marginal_effects("age", draws=2)["estimate"].item()
    assert slope == pytest.approx(kinked.params["b"] * (DATA.age > 1).mean())
    with pytest.warns(hcm.DataWarning, match='jump of "own"'):
        fit(1).marginal_effects("age", draws=2)


def line(data):
    return pm.Normal("slope") * data["time"]


def without_gradient(data):
    class Square(pytest.importorskip("pytensor.graph").Op):
        itypes = otypes = (pt.dvector,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0] ** 2

    return Square()(line(data))


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (lambda d: line(d)[:, None], r"shape \(900, 1\).*\[:, 0\]"),
        (lambda d: line(d)[:5], r"shape \(5,\).*900 rows"),
        (lambda d: line(d).sum(), r"shape \(\)"),
        (lambda d: line(d) * np.ones(300), "on its 900 rows"),
        (lambda d: None, "returns nothing"),
        (lambda d: "time", "returns 'time'"),
        (lambda d: {"a": line(d)}, "one tensor"),
        (
            lambda d: pm.Normal("b") * pt.log(d["time"] - 0.21),
            r"NaN or infinite.* 2 tasks \(\d+, .*time = 0.20",
        ),
        (lambda d: (d["time"] ** (p := pm.Normal("p")) - 1) / p, "p = 0.*initval"),
        (lambda d: pt.sqrt(pm.Normal("b") ** 2 * d["time"]), "gradient of .* is NaN"),
        (lambda d: 1.0 * (d["time"] > pm.Normal("knot")), 'no gradient in "knot"'),
        (without_gradient, "has no gradient"),
        (lambda d: 1 / 0, "raised ZeroDivisionError at the line"),
        (lambda: 1, "raised TypeError.*one argument"),
        (lambda d: d["tme"], 'data\\["tme"\\].*Did you mean "time"'),
        (lambda d: d[["time", "cost"]], "one name at a time"),
        (lambda d: line(d).cumsum(), "depends on other rows"),
        (lambda d: pm.Normal.dist() * d["time"], "did not make by name"),
        (lambda d: pm.Poisson("k", 1) * d["time"], "discrete"),
        (lambda d: pm.Normal("b") * d["age"], "it cancels"),
        (lambda d: pm.Normal("mode_coef") * d["time"], "name of a parameter"),
        (lambda d: pm.Normal("mode") * d["time"], "name of an outcome"),
        (lambda d: pm.Normal("draw") * d["time"], "dimension"),
        (lambda d: pm.Deterministic("mode_coef", line(d)), "name of a parameter"),
        (lambda d: pm.Normal("u", dims="place")[0] * d["time"], "place"),
        (lambda d: pm.Normal("u", shape=2)[d["region"]] * d["time"], "IndexError"),
    ],
)
def test_a_wrong_function_is_refused(own, message):
    with pytest.raises(hcm.HCMError, match=message) as raised:
        choice(own)
    assert 'terms["own"]' in str(raised.value)


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ({"own": line}, {"generic": "own:age"}, "bare name"),
        ({"own": line}, {"generic": "np.exp(own)"}, "bare name"),
        ({"own": line}, {"generic": "own(time)"}, "bare name|not allowed"),
        ({"own": line}, {"generic": "2:own"}, "bare name"),
        ({"own": line}, {"generic": "cost + (0 + own | zone)"}, "cannot stand there"),
        ({"own": line}, {"generic": "own", "random": {"own": "normal"}}, "no coefficient to vary"),
        ({"own": line}, {"generic": "cost"}, "no formula names"),
        ({"own": line}, {"generic": "own + onw"}, '"onw"'),
        ({"age": line}, {"generic": "age"}, "name of a column"),
        ({"a": line, "b": line}, {"generic": "a + b"}, r'a variable of terms\["a"\]'),
        ({"my term": line}, {"generic": "cost"}, "could not name"),
        ({"own": 1.5}, {"generic": "own"}, "must be a function"),
        (line, {"generic": "cost"}, "takes a dict"),
    ],
)
def test_a_wrong_use_is_refused(terms, arguments, message):
    with pytest.raises(hcm.HCMError, match=message):
        hcm.ChoiceModel(DATA, hcm.Choice("mode", **arguments), terms=terms)


def test_new_data_must_keep_a_term_finite(box_cox_fit):
    fit = quickly(choice(lambda d: pm.Normal("b") * pt.log(d["time"])))
    with pytest.raises(hcm.DataError, match=r"1 task \(4\).*time = 0"):
        fit.predict(DATA.assign(time_car=DATA.time_car.mask(DATA.index == 4, 0.0)))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"other": box_cox}, "had no such term"),
        ({"own": line}, r'has the parameters \["slope"\]'),
        ({"own": lambda d: 1.001 * box_cox(d)}, "other values"),
        ({"own": lambda d: box_cox(d) + 0 * pm.Potential("p", pt.as_tensor(1.0))}, "another prior"),
    ],
)
def test_load_refuses_another_function(box_cox_fit, terms, message, tmp_path):
    box_cox_fit.save(tmp_path / "fit.nc")
    with pytest.raises(hcm.SpecificationError, match=message):
        hcm.load(tmp_path / "fit.nc", terms=terms)
