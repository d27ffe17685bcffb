"""The trees of a formula's factors: their values against Python, and slopes against differences."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.design.formulas.expression import parse_expression
from hcm_pymc.design.formulas.transforms import as_floats

RNG = np.random.default_rng(0)
DATA = {name: pd.Series(RNG.uniform(0.1, 0.9, 40)) for name in ("x", "y")}
UFUNCS = {k: x for k, x in vars(np).items() if isinstance(x, np.ufunc) and not x.signature}
BASES = [
    *("poly(x, 4)", "poly(x * y, degree=3, raw=True)", "bs(x, df=6)", "bs(np.log(x), df=4)"),
    *("bs(x, knots=[0.5], degree=1)", "bs(x, df=4, degree=2, include_intercept=True)"),
    *("cr(x, df=4)", "cs(x, df=3, constraints='center')", "cc(x, df=4)", "scale(bs(x, df=4))"),
    *(
        f"{spline}(x, df=4, lower_bound=0.3, upper_bound=0.7, extrapolation='{outside}')"
        for spline in ("bs", "cr", "cc")
        for outside in ("clip", "zero", "extend")
    ),
]
OTHERS = [
    *("center(x)", "scale(x / y)", "standardize(x ** 2)", "scale(x, center=0.3, scale=2.0)"),
    *("np.where(x > y, x ** 2, -y)", "x.where(y > 0.5, other=y * x)", "x.mask(y > 0.5, 0)"),
    *("np.select([x < 0.3, x < 0.6], [x, y * x], default=np.exp(x))", "np.select([x < y], [x])"),
    *("np.clip(x, 0.3, y + 0.3)", "x.clip(upper=y)", "np.clip(x, None, 0.5)", "x.clip(0.4)"),
    *("abs(x - y)", "(x - y).abs()", "np.nan_to_num(np.log(x - 0.5))", "(3 * x).astype(float)"),
    *("(3 * x).astype(int)", "x.between(0.2, 0.6) * x", "x.gt(y) * y", "round(3 * x) + x % 0.25"),
    *("np.digitize(x, [0.5]) * y", "x.isin([1, 2]) + x // 0.3", "I(~(x > 0.5) * -x)"),
    *("I(x / x.max() - np.std(y) * y)", "exp10(x) + log10(x) + log2(y) + exp2(y)"),
]


@pytest.fixture(autouse=True)
def same_draws_in_any_order_of_tests():
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state


def fitted(text, values=DATA):
    with np.errstate(all="ignore"):
        return parse_expression(text, "a test").fitted(values)


def check_slopes(tree, values=DATA, step=1e-6):
    """Compare with a difference along a random direction, which points inside a spline's range."""
    direction = {k: RNG.uniform(0.5, 1, np.shape(x)) for k, x in values.items()}
    direction["x"] = np.asarray(direction["x"] * np.sign(values["x"].median() - values["x"]))
    direction["y"] = direction["y"] * np.sign(direction["x"])
    with np.errstate(all="ignore"):
        at = [
            as_floats(tree.evaluate({k: x + t * step * direction[k] for k, x in values.items()}))
            for t in range(3)
        ]
        expected = (4 * at[1] - 3 * at[0] - at[2]) / (2 * step)
    found = np.broadcast_to(tree.slope(values, direction), expected.shape)
    is_defined = np.isfinite(expected)
    assert is_defined.any()
    assert_allclose(found[is_defined], expected[is_defined], rtol=1e-5, atol=1e-6)


def test_every_elementwise_function_of_numpy_has_its_slope():
    real = {k: x for k, x in UFUNCS.items() if x.nout == 1 and {"d->d", "dd->d"} & set(x.types)}
    assert len(real) > 60
    for name, function in real.items():
        arguments = "x + 1" if "cosh" in name else ["x", "x, y"][function.nin - 1]
        check_slopes(fitted(f"np.{name}({arguments})"))
    for name in UFUNCS.keys() - real.keys() - {"ldexp", "modf", "frexp", "divmod"}:
        tree = parse_expression(f"np.{name}(x)", "a test")
        assert tree.has_step({"x"}) and not tree.slope(DATA, {"x": 1.0})


@pytest.mark.parametrize("text", BASES + OTHERS)
def test_slopes_match_differences(text):
    check_slopes(pickle.loads(pickle.dumps(fitted(text))))


def test_random_trees_have_the_slopes_of_differences():
    unary = ["np.tanh({})", "np.log1p({} ** 2)", "center({})", "scale({})", "np.sin({})", "-{}"]
    binary = ["{} * {}", "{} + {}", "{} / (2 + {} ** 2)", "np.maximum({}, {})", "power ** {} - {}"]

    def text(depth):
        if not depth:
            return RNG.choice(["x", "y", "(power * x)"])
        form = RNG.choice(unary + binary)
        return f"({form.format(text(depth - 1), text(depth - 1))})"

    values = DATA | {"power": 1.3}
    for _ in range(40):
        check_slopes(fitted(f"x + {text(3)}", values), values)


def test_a_parameter_is_one_more_name():
    x, values = DATA["x"], DATA | {"power": 0.5}
    tree = fitted("(x ** power - 1) / power", values)
    assert tree.names == {"x", "power"}
    assert_allclose(tree.slope(values, {"x": 1.0}), x**-0.5)
    assert_allclose(tree.slope(values, {"power": 1.0}), 2 * x**0.5 * np.log(x) - 4 * (x**0.5 - 1))


@pytest.mark.parametrize("text", BASES + OTHERS[:-1])
def test_values_are_those_of_formulaic(text):
    with np.errstate(all="ignore"):
        expected = formulaic.model_matrix(f"0 + I({text})", pd.DataFrame(DATA), context={})
        found = as_floats(fitted(text).evaluate(DATA))
    assert_allclose(found.reshape(expected.shape), expected)


def test_a_step_is_flagged_in_its_own_names_alone():
    tree = fitted("np.where(x > 0.5, y, 0)")
    assert tree.has_step({"x"}) and not tree.has_step({"y"})
    assert not fitted("np.maximum(x, 0.5) * (y - y.round().mean())").has_step({"x", "y"})


def test_a_kink_has_the_slope_of_the_side_that_is_asked_for():
    values = {"x": pd.Series([0.0, 2.0, 4.0])}
    for text in ("np.maximum(x - 2, 0)", "x.clip(2)", "(abs(x - 2) + x) / 2"):
        assert fitted(text, values).slope(values, {"x": 1.0}).tolist() == [0, 1, 1]
        assert fitted(text, values).slope(values, {"x": -1.0}).tolist() == [0, 0, -1]


def test_a_fitted_tree_treats_each_row_alone():
    first = {name: x[:3] for name, x in DATA.items()}
    for text in ("x - x.mean()", "x / np.max(x * y)", "bs(x, knots=[x.quantile(0.3)])"):
        tree = fitted(text)
        assert_allclose(as_floats(tree.evaluate(first)), as_floats(tree.evaluate(DATA))[:3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((x, "other rows") for x in ("x.rank()", "x.shift(1)", "np.cumsum(x)", "lag(x)")),
        *((x, "not allowed") for x in ("x @ y", "np.vecdot(x, y)", "np.max([x, y], axis=0)")),
        *((x, "fixed values") for x in ("x.isin(y)", "np.digitize(x, y)", "scale(x, center=y)")),
        ("x - x.mean", "not called"),
    ],
)
def test_what_looks_across_rows_and_cannot_be_fixed_is_refused(text, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        fitted(text)
