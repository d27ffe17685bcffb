"""The penalised spline s(x): its penalty, its slopes and its straight ends."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_smoothing_spline

import hcm_pymc as hcm
from hcm_pymc.design.formulas.formula import Formula
from tests.grouped_survey import MODES, fit_at, grouped_survey


def columns(formula, x):
    return formula.sparse_matrix({"x": pd.Series(x)}, len(x)).toarray()


def roughness(formula, x):
    """Integrate the products of the pooled columns' second derivatives, by differences."""
    grid, step = np.linspace(x.min(), x.max(), 4001, retstep=True)
    second = np.diff(columns(formula, grid)[:, 1:], 2, axis=0) / step**2
    return second.T @ second * step


def test_a_knot_at_each_value_gives_the_smoothing_spline():
    x = np.linspace(0, 3, 12)
    y = np.sin(2 * x) + np.cos(17 * x) / 3
    # With two more basis functions than values, each value is a knot.
    columns(formula := Formula("s(x, k=14)", "a test", ()), np.linspace(0, 3, 1101))
    matrix = np.column_stack([np.ones(12), columns(formula, x)])
    penalty = roughness(formula, x)
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(12), atol=0.02)
    ridge = np.diag([0, 0, *[0.01 * np.median(np.diag(penalty))] * 12])
    fitted = matrix @ np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ y)
    np.testing.assert_allclose(fitted, make_smoothing_spline(x, y, lam=0.01)(x), atol=1e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(-1e4, 1e4), st.floats(0.01, 100), st.integers(3, 60))
def test_the_pooled_columns_are_orthogonal_to_the_line_and_ignore_units(seed, shift, scale, rows):
    x = np.random.default_rng(seed).lognormal(size=rows)
    own, moved = (columns(Formula("s(x)", "a test", ()), z)[:, 1:] for z in (x, shift + scale * x))
    np.testing.assert_allclose(own.T @ np.column_stack([np.ones(rows), x]), 0, atol=1e-7)
    assert np.sum(own**2) / rows == pytest.approx(1)
    np.testing.assert_allclose(own, moved, atol=1e-5)


def test_slopes_match_differences_and_are_constant_beyond_the_data():
    formula = Formula("s(np.log(x), k=7)", "a test", ())
    columns(formula, np.linspace(1, 9, 50))
    assert [x.name for x in formula.terms[:2]] == ["np.log(x)", "s(np.log(x), k=7)[1]"]
    x = np.array([0.2, 0.6, 1.5, 4.0, 12.0, 30.0])
    slopes = formula.slopes({"x": pd.Series(x)}, len(x), {"x": 1.0}).toarray()
    differences = (columns(formula, x + 1e-6) - columns(formula, x - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes, differences, atol=1e-6)
    np.testing.assert_allclose((slopes * x[:, None])[[0, 4]], (slopes * x[:, None])[[1, 5]])


def test_a_spline_has_one_line_and_a_curve_for_each_level_that_it_multiplies():
    outcome = hcm.Continuous("y", "age + s(age, k=5) + s(x, k=4):region")
    table = hcm.ChoiceModel(grouped_survey(), outcome).parameters
    assert list(table.index[table["role"].isin(["coefficient", "spline sd"])]) == [
        *("y_coef[age]", "y_coef[x:region[east]]", "y_coef[x:region[west]]"),
        "y_spline_sd[s(age, k=5)]",
        *(f"y_spline_sd[s(x, k=4):region[{x}]]" for x in ("east", "west")),
    ]


def test_an_opt_out_has_no_spline_in_an_attribute_that_it_lacks():
    survey = grouped_survey().assign(cost_rail=np.nan)
    model = hcm.ChoiceModel(survey, hcm.Choice("mode", "s(cost)", constants=False))
    assert not model.core.design.equations["mode"].index.matrix[2 :: len(MODES)].count_nonzero()


def test_spatial_effects_of_a_curve_match_differences_of_predictions():
    units = grouped_survey().drop_duplicates("id")
    ring = (np.roll(np.eye(len(units)), 1, 1) + np.roll(np.eye(len(units)), -1, 1)) / 2
    outcome = hcm.Binary("owns", "age + s(x, k=5) + (0 + x | zone)")
    fit = fit_at(hcm.SpatialGOR(units, outcome, spatial_weights=ring))
    table = fit.spatial_effects(draws=2)["estimate"]
    assert list(table.index.unique("term")) == ["age", "x"]
    higher, lower = (fit.predict(units.assign(x=units["x"] + h))[1].mean() for h in (1e-5, -1e-5))
    assert table["x", 1, "total"] == pytest.approx((higher - lower) / 2e-5, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(x, 5)", "takes one variable"),
        ("s(x, age)", "takes one variable"),
        ("s(x, k=2)", "from 4 to"),
        ("I(2 * s(x))", "inside a function"),
        ("s(x):s(age)", "twice"),
        ("s(region)", "three values"),
        ("s(owns)", "three values"),
        ("s(np.log(x))", "NaN or infinite"),
    ],
)
def test_a_spline_that_has_no_meaning_is_refused(formula, message):
    with pytest.raises(hcm.HCMError, match=message):
        hcm.ChoiceModel(grouped_survey(), hcm.Continuous("y", formula))


@pytest.mark.extended
def test_a_fit_finds_a_curve_and_keeps_it_when_saved(tmp_path):
    rng = np.random.default_rng(0)
    x, zone = rng.uniform(-2, 2, 800), rng.integers(8, size=800)
    y = np.sin(2 * x) + rng.normal(size=8)[zone] + rng.normal(0, 0.2, 800)
    survey = pd.DataFrame({"x": x, "zone": zone, "y": y})
    fit = hcm.ChoiceModel(survey, hcm.Continuous("y", "s(x) + (1 | zone)")).fit("ml")
    grid = pd.DataFrame({"x": np.linspace(-1.8, 1.8, 19), "zone": 99})
    curve = fit.predict(grid)["y"]
    np.testing.assert_allclose(curve - curve.mean(), np.sin(2 * grid["x"]), atol=0.07)
    fit.save(tmp_path / "curve.hcm", data="used")
    np.testing.assert_allclose(hcm.load(tmp_path / "curve.hcm").predict(grid)["y"], curve)
