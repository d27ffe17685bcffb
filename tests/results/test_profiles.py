"""`Fit.profile`, against closed forms and against fits with the parameter fixed."""

import math
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import hcm_pymc as hcm
from hcm_pymc.inference.profile import Profiler
from hcm_pymc.inference.profiled import Surface, quantity_of
from hcm_pymc.results.covariance import curvature_of
from tests import example_models
from tests.oracles.least_squares import ROWS, SD, A, B, least_squares, model

CRITICAL = 3.841459


def ml(model, method="ml", **options):
    return model.fit(method, random_seed=1, progressbar=False, draws=2, **options)


@pytest.fixture(scope="module")
def fit():
    yield ml(model())
    plt.close("all")


def ratios_at_ends(fit, make, profile):
    """Give the likelihood ratios of refits at the ends that are no limits."""
    ends = [x for x, y in zip(profile.interval, profile.reaches_limit, strict=True) if not y]
    return [2 * (fit.loglik - ml(make(fixed={profile.label: x})).loglik) for x in ends]


def test_a_coefficient_has_the_closed_form(fit):
    exact, profile = least_squares(), fit.profile(A)
    estimate, variance = exact.estimates[1], exact.classical[1, 1]
    half = math.sqrt(ROWS * variance * math.expm1(CRITICAL / ROWS))
    assert_allclose(profile.interval, [estimate - half, estimate + half], atol=1e-5)
    away = profile.table.index - estimate
    expected = ROWS * np.log1p(away**2 / (ROWS * variance))
    assert_allclose(profile.table["statistic"], expected, atol=1e-4)
    assert_allclose(profile.table["loglik"], fit.loglik - expected / 2, atol=1e-4)
    slope = exact.inverse[1, 2] / exact.inverse[1, 1]
    assert_allclose(profile.parameters[B], exact.estimates[2] + slope * away, atol=1e-3)
    assert expected[0] > CRITICAL < expected[-1] and profile.higher is None
    assert "95% interval" in repr(profile) and "<table" in profile._repr_html_()


def test_an_sd_has_the_closed_form_at_any_values(fit):
    estimate = least_squares().variance ** 0.5

    def statistic(sd):
        return ROWS * (2 * np.log(sd / estimate) + (estimate / sd) ** 2 - 1)

    profile = fit.profile(SD, [3.0, 0.3, 1.0], prob=0.99)
    assert_allclose(profile.table["statistic"], statistic(np.array([3.0, 0.3, 1.0])), atol=1e-3)
    ends = [brentq(lambda x: statistic(x) - 6.634897, estimate, end) for end in (0.1, 10)]
    assert_allclose(profile.interval, ends, atol=1e-4)


def test_the_sandwich_scales_the_statistic():
    fit, exact = ml(model(fixed={SD: 1.0}), se="robust"), least_squares()
    half = math.sqrt(CRITICAL * exact.robust[1, 1])
    assert_allclose(
        fit.profile(A).interval, exact.estimates[1] + np.array([-half, half]), rtol=1e-4
    )
    assert fit.profile(A, se="classical").inflation == 1


def test_map_profiles_the_posterior():
    fit = ml(model(fixed={SD: 1.0}, priors={A: hcm.Prior("Normal", mu=0, sigma=0.1)}), "map")
    profile = fit.profile(A)
    precision = 100 + 1 / least_squares().inverse[1, 1]
    assert np.ptp(profile.interval) == pytest.approx(2 * (CRITICAL / precision) ** 0.5, rel=0.01)
    assert "log_posterior" in profile.table


@pytest.mark.parametrize("above", [0.1, -0.1])
def test_an_interval_stops_at_a_bound_whether_or_not_the_estimate_is_on_it(above):
    bound = least_squares().estimates[1] + above
    fit = ml(model(bounds={A: (None, bound)}))
    profile = fit.profile(A)
    assert profile.interval[1] == bound and profile.reaches_limit == (False, True)
    assert_allclose(ratios_at_ends(fit, model, profile), CRITICAL, atol=0.005)
    assert "reaches the upper limit" in repr(profile)
    assert profile.table.index.max() == pytest.approx(bound, abs=1e-5)
    with pytest.raises(hcm.SpecificationError, match="cannot be held at 5"):
        fit.profile(A, [5])


@pytest.mark.filterwarnings("ignore::hcm_pymc.HCMWarning")
def test_a_coefficient_that_separates_has_one_end():
    data = pd.DataFrame({"x": [0] * 20 + [1] * 6, "y": [0, 1] * 10 + [1] * 6})
    make = partial(hcm.ChoiceModel, data, hcm.Binary("y", "x"))
    profile = (fit := ml(make())).profile("y_coef[x]")
    assert profile.interval[1] == math.inf and "no upper limit" in repr(profile)
    assert_allclose(ratios_at_ends(fit, make, profile), CRITICAL, atol=0.005)


@pytest.mark.parametrize(
    ("builder", "label"),
    [
        ("ICLV", "q1_cut[2]"),
        pytest.param("GHDM", "error_corr[green, level]", marks=pytest.mark.extended),
    ],
)
def test_fits_with_the_ends_fixed_lose_the_critical_value_and_few_gradients_find_them(
    builder, label
):
    fit = ml((make := partial(example_models.model, builder))())
    assert_allclose(ratios_at_ends(fit, make, fit.profile(label, points=1)), CRITICAL, atol=0.01)
    posterior, mode, _ = curvature_of(fit.state)
    Profiler(surface := Surface(posterior, mode), quantity_of(posterior, label)).interval(CRITICAL)
    assert surface.gradients <= 20


def test_the_sd_of_a_taste_stops_at_zero():
    choice = example_models.choice(random={"cost": "normal"})
    make = partial(hcm.ChoiceModel, example_models.table(150, 4), choice, person="id")
    profile = (fit := ml(make())).profile("mode_random_sd[cost]", points=4)
    assert profile.interval[0] == 0 and profile.reaches_limit == (True, False)
    assert_allclose(ratios_at_ends(fit, make, profile), CRITICAL, atol=0.01)


@pytest.mark.extended
def test_random_effects_are_integrated_out():
    rng, label = np.random.default_rng(1), "y_group_sd[Intercept | g]"
    group = np.arange(120) % 12
    data = pd.DataFrame({"g": group, "y": rng.normal(rng.normal(size=12)[group])})
    make = partial(hcm.ChoiceModel, data, hcm.Continuous("y", "(1 | g)"))
    fit = ml(make())
    assert_allclose(ratios_at_ends(fit, make, fit.profile(label, points=1)), CRITICAL, atol=0.01)
    with pytest.raises(hcm.SpecificationError, match="is a random effect"):
        fit.profile(fit.params.filter(like="effect").index[0])


def test_a_latent_keeps_its_direction():
    make, label = partial(example_models.model, "ICLV"), "mode_coef[green@car]"
    fit = ml(make())
    # Reflecting the latent would give the other sign of the coefficient at no loss.
    profile = fit.profile(label, [value := -fit.params[label]])
    positive = {f"q{k}_coef[green]": (0, None) for k in (1, 2, 3)}
    expected = ml(make(fixed={label: value}, bounds=positive)).loglik
    assert expected < fit.loglik - 2
    assert profile.table["loglik"].item() == pytest.approx(expected, abs=0.01)


def test_classes_keep_their_order():
    fit = ml(example_models.model("LatentClass"), starts=4)
    first, second = (f"mode_coef[cost | class{k}]" for k in (1, 2))
    # Swapping the classes would give the first the second's coefficient at no loss.
    profile = fit.profile(first, [fit.params[second]])
    assert profile.table["statistic"].item() > CRITICAL
    times = profile.parameters.filter(like="time").iloc[0]
    assert times.iloc[0] > times.iloc[1]


@pytest.mark.extended
def test_the_others_leave_a_boundary_along_the_profile():
    choice = example_models.choice(kernel="probit", covariance="full")
    make = partial(hcm.ChoiceModel, example_models.table(120, 1, 3), choice)
    fit = ml(make())
    assert [x.kind for x in fit.boundaries] == ["singular covariance"]
    for label in ("mode_error_sd[walk]", "mode_error_corr[car, walk]"):
        profile = fit.profile(label, points=1)
        assert_allclose(ratios_at_ends(fit, make, profile), CRITICAL, atol=0.01)
    assert profile.interval[1] == 1 and profile.reaches_limit == (False, True)


@pytest.mark.extended
def test_a_class_that_never_gives_an_answer_has_an_upper_end_for_it(reference_data):
    data = pd.read_csv(reference_data / "polca_gss82.csv")
    items = [hcm.Choice(x) for x in ("PURPOSE", "ACCURACY", "UNDERSTA", "COOPERAT")]
    make = partial(hcm.LatentClass, data, classes=3, indicators=items)
    fit, label = ml(make()), "UNDERSTA_coef[Intercept@2 | class1]"
    (lower, upper), others = fit.profile(label, points=1).interval, fit.params.drop(label)
    refit = ml(make(fixed={label: upper}), starts=others.clip(lower=-5).to_dict())
    assert lower == -math.inf
    assert 2 * (fit.loglik - refit.loglik) == pytest.approx(CRITICAL, abs=0.01)


@pytest.mark.extended
def test_what_moves_with_a_skew_agrees_with_the_summary():
    rng = np.random.default_rng(0)
    green = 1.4 * np.abs(rng.normal(size=300)) + 0.5 * rng.normal(size=300)
    data = pd.DataFrame({x: rng.normal(green) for x in ("q1", "q2", "q3", "y")})
    attitude = {
        "latents": {"green": None},
        "indicators": hcm.Continuous(["q1", "q2", "q3"], "green"),
    }
    fit = ml(hcm.ICLV(data, choice=hcm.Continuous("y", "green"), skew=True, **attitude))
    skew, constant, loading = (
        "latent_skew[green]",
        "y_coef[Intercept]",
        "y_coef[green]",
    )
    summary = fit.summary()
    assert_allclose(fit.profile(skew, points=1).interval, summary.loc[skew].iloc[2:4], atol=0.01)
    assert_allclose(fit.derive(lambda p: p[constant]).iloc[0], summary.loc[constant][:4], atol=1e-3)
    ends = fit.summary(standardized=True).loc["latent_skewness[green]"].iloc[2:4]
    assert_allclose(fit.profile("latent_skewness[green]", [0.5]).interval, ends, atol=0.01)
    # The constant at the latent's mean is far better known than either of its parts.
    expected = fit.summary(standardized=True).loc[constant, "sd"]
    found = fit.derive(lambda p: p[constant] + 0.7979 * p[skew] * p[loading])
    assert found["sd"].item() == pytest.approx(expected, rel=0.02)
    assert expected == pytest.approx(data.y.std(ddof=0) / 300**0.5, rel=0.05)


def test_a_higher_maximum_is_reported():
    x = np.linspace(0, 6, 60)
    data = pd.DataFrame({"x": x, "y": np.sin(3 * x) + np.random.default_rng(0).normal(0, 0.3, 60)})
    wave = hcm.ChoiceModel(data, hcm.Continuous("y", "offset(np.sin(w * x))"), parameters={"w": 1})
    fit = ml(wave, starts={"w": 1.7})
    assert fit.converged and fit.params["w"] < 2.5
    with pytest.warns(hcm.ConvergenceWarning, match="higher point"):
        profile = fit.profile("w", np.linspace(2, 3.2, 7))
    assert ml(wave, starts=profile.higher).params["w"] == pytest.approx(3, abs=0.05)


def test_the_figure_has_the_points_of_the_table(fit):
    table, (ax,) = fit.profile(SD).table, fit.plot_profile(SD).axes
    (points,) = (x for x in ax.lines if x.get_marker() == "o")
    assert_allclose(points.get_xydata(), table["statistic"].reset_index())


def test_slips_are_named(fit):
    for call, message in {
        lambda: fit.profile("y_coef[aa]"): r'Did you mean "y_coef\[a\]"',
        lambda: fit.profile([A, B]): "one call for each",
        lambda: fit.profile(A, ["low"]): "values= takes",
        lambda: fit.profile(A, prob=95): "between 0 and 1",
        lambda: fit.profile(SD, [-1]): "cannot be held at -1",
        lambda: ml(model(fixed={A: 1})).profile(A): "is fixed at 1",
    }.items():
        with pytest.raises(hcm.SpecificationError, match=message):
            call()
