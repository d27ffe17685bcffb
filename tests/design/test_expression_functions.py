"""Expressions with parameters: their values against Python, and derivatives against differences."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hcm_pymc.design.formulas.expression import parse_expression
from hcm_pymc.design.formulas.expression_function import ExpressionFunction

X, Y = np.random.default_rng(0).uniform(0.1, 0.9, (2, 12))
POINT = np.array([0.43, -0.71])


def read(text, x=X, y=Y):
    columns = {"x": pd.Series(x, dtype=float), "y": pd.Series(y[: len(x)])}
    tree = parse_expression(text, "a test").fitted(columns)
    function = ExpressionFunction(text, tree, ["a", "b"])
    return function, function.read(columns, len(x))


def in_python(text, a, b, x=X):
    names = {"x": pd.Series(x), "y": pd.Series(Y), "a": a, "b": b, "np": np}
    names |= {"boxcox": lambda x, power: (x**power - 1) / power, "exp10": lambda x: 10**x}
    return np.broadcast_to(eval(text, names), len(x))


def check(text):
    function, data = pickle.loads(pickle.dumps(read(text)))
    own = [["a", "b"].index(x) for x in function.labels]
    point, steps = POINT[own], 1e-6 * np.eye(2)[own]
    assert_allclose(function.values(data, point), in_python(text, *POINT), atol=1e-9)
    by_step = [in_python(text, *(POINT + x)) - in_python(text, *(POINT - x)) for x in steps]
    expected = np.reshape(by_step, (len(own), len(X))).T / 2e-6
    assert_allclose(function.jacobian(data, point), expected, rtol=1e-5, atol=1e-6)
    assert_allclose(function.pullback(data, point, Y), Y @ expected, rtol=1e-5, atol=1e-5)
    up, down = (in_python(text, *POINT, X + x) for x in (1e-6, -1e-6))
    slopes = function.slope_in("x").values(data, point)
    assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        *("a", "a * b", "np.log(x)", "boxcox(x, 0.5)", "boxcox(x, a)", "boxcox(x, power=a * y)"),
        *("boxcox(x + a, b)", "boxcox(power=b, x=x)", "x ** a * y ** a", "exp10(a * x)"),
        *("np.maximum(x - a, 0)", "abs(x - a)", "x.clip(upper=a)", "np.clip(x, b + 1, None)"),
        *("np.where(y > 0.5, a * x, x ** b)", "(a * x).where(y > 0.5, other=b)"),
        *("np.select([y < 0.3, y < 0.6], [a, b * x], default=x ** a)", "(a * x).astype(float)"),
        *("(a + b * (y > 0.5)) * (x + b * x ** 2)", "a * x / y.mean()", "np.logaddexp(a * x, b)"),
    ],
)
def test_values_are_those_of_python_and_derivatives_those_of_differences(text):
    check(text)


FORMS = [
    *("np.tanh({})", "np.log1p({} ** 2)", "-{}", "{} * {}", "{} + {}", "{} - {}"),
    *("{} / (2 + {} ** 2)", "np.maximum({}, 0.1 + {})", "(1 + y) ** np.sin({})"),
    *("boxcox(1 + {} ** 2, 1.5 + np.sin({}))", "np.where(y > 0.5, {}, {})"),
]


def combined(parts):
    return st.builds(lambda form, *x: f"({form.format(*x)})", st.sampled_from(FORMS), parts, parts)


@settings(max_examples=40)
@given(st.recursive(st.sampled_from(["x", "y", "a", "b", "(a * x)"]), combined, max_leaves=8))
def test_random_expressions_have_the_derivatives_of_differences(text):
    check(text)


@pytest.mark.parametrize("power", [1e-300, 1e-14, -1e-9, 1e-5, -0.003, 0.0087, 0.03, -0.5, 2.0])
def test_boxcox_keeps_its_digits_near_a_power_of_zero(power):
    x = np.array([1e-3, 0.1, 0.999, 1.0, 10.0, 5e4])
    function, data = read("boxcox(x, a)", x)
    with localcontext(prec=50 - 2 * int(np.log10(abs(power)))):
        p, logs = Decimal(power), [Decimal(own).ln() for own in x]
        values = [((p * log).exp() - 1) / p for log in logs]
        slopes = [(log * (p * log).exp() - own) / p for log, own in zip(logs, values, strict=True)]
    at = np.array([power])
    assert_allclose(function.values(data, at), np.array(values, float), rtol=1e-13)
    assert_allclose(function.jacobian(data, at)[:, 0], np.array(slopes, float), rtol=1e-12)


def test_boxcox_with_a_power_of_zero_is_the_log():
    function, data = read("boxcox(x, a)")
    zero, slope = np.zeros(1), function.slope_in("x")
    assert_allclose(function.values(data, zero), np.log(X))
    assert_allclose(function.jacobian(data, zero)[:, 0], np.log(X) ** 2 / 2)
    assert_allclose(slope.values(data, zero), 1 / X)
    assert_allclose(slope.jacobian(data, zero)[:, 0], np.log(X) / X, rtol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("text", "value", "slope"), [("boxcox(x, a)", -2, 4), ("x ** a", 0, 0)])
def test_zero_has_a_value_and_a_gradient_only_at_a_positive_power(text, value, slope):
    function, data = read(text, [0.0, 1.0])
    assert function.values(data, np.array([0.5]))[0] == value
    assert function.jacobian(data, np.array([0.5]))[0, 0] == slope
    for power in np.array([[0.0], [-0.5]]):
        assert not np.isfinite(function.jacobian(data, power)[0, 0])
        assert function.pullback(data, power, np.array([0.0, 1.0])) == 0


def test_a_branch_that_is_not_taken_may_be_undefined():
    function, data = read("np.where(x > 0, boxcox(x, a), 0)", [-1.0, 0.0, np.e])
    assert_allclose(function.values(data, np.zeros(1)), [0, 0, 1])
    assert_allclose(function.jacobian(data, np.zeros(1))[:, 0], [0, 0, 0.5])


def test_threads_at_different_parameters_get_their_own_results():
    x = np.linspace(0.1, 5, 3000)
    function, data = read("x ** a", x, x)

    def error(power):
        at = np.array([power])
        found = function.values(data, at), function.jacobian(data, at)[:, 0]
        return np.abs(np.subtract(found, [x**power, x**power * np.log(x)])).max()

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(error, np.tile([0.3, 0.7, 1.1], 60))) < 1e-12
