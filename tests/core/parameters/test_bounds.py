"""``bounds=``: the transform, fits on and off a bound, truncated priors, and what is refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc.core.parameters import bounded
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.posterior import Posterior
from tests import example_models
from tests.oracles.iclv import ml, slope

DATA = example_models.table(150, 2)
LEVEL = hcm.Ordinal("level", "age + male")
ends = st.tuples(st.floats(-5, 5), st.floats(1e-3, 10), st.sampled_from(["lower", "upper", "both"]))


def interval(lower, width, sides):
    return None if sides == "upper" else lower, None if sides == "lower" else lower + width


def ordinal(**common):
    return hcm.ChoiceModel(DATA, LEVEL, **common)


@given(ends, st.floats(-30, 30))
def test_both_maps_stay_within_the_interval_and_can_be_inverted(ends, u):
    lower, upper = interval(*ends)
    for x in (bounded.folded(u, lower, upper), bounded.squeezed(u, lower, upper)[0]):
        assert bounded.clipped(x, lower, upper) == pytest.approx(x, abs=1e-12)
    x = ends[0] + ends[1] * (31 + u) / 62
    assert bounded.folded(bounded.unfolded(x, lower, upper), lower, upper) == pytest.approx(x)
    u = bounded.unsqueezed(x, lower, upper)
    found, log_slope = bounded.squeezed(u, lower, upper)
    numeric = slope(lambda v: bounded.squeezed(v[0], lower, upper)[0], np.array([u]), 1e-4)
    assert found == pytest.approx(x)
    assert np.exp(log_slope) == pytest.approx(numeric[0], rel=1e-4)


def test_the_log_jacobian_and_the_gradient_match_differences():
    bounds = {"level_cut[1]": (None, 0.2), "level_cut[2]": (0.1, 3), "level_coef": (-1, 0.5)}
    core = ordinal(bounds=bounds).core
    posterior, point = Posterior(core, jacobian=True), np.array([0.3, -0.8, 0.4, 0.2])
    determinant = np.linalg.slogdet(slope(posterior.parameters, point))[1]
    assert posterior.transform.constrain(point).log_jacobian == pytest.approx(determinant, abs=1e-6)
    for each in (posterior, Posterior(core)):
        assert_allclose(each(point)[1], slope(lambda x, f=each: f(x)[0], point), rtol=1e-5)


def test_bounds_that_are_not_reached_change_nothing():
    wide = ml(ordinal(bounds={"level_coef": (-1e9, 1e9), "level_cut": (-50, None)}))
    assert_allclose(wide.summary(), ml(ordinal()).summary(), rtol=1e-5)


def assert_is_as_if_fixed(make, label, side):
    """Bound a label one sd short of its estimate, and compare with the fit that fixes it there.

    A `side` of 0 bounds its size, so that it cannot escape by the reflection of a latent.
    """
    estimate, sd = ml(make()).summary().loc[label, ["estimate", "sd"]]
    bound = estimate - (side or np.sign(estimate)) * sd
    bounds = {1: (None, bound), -1: (bound, None), 0: (-abs(bound), abs(bound))}[side]
    fit = ml(make(bounds={label: bounds}))
    held = ml(make(fixed={label: bound}), starts=fit.params)
    assert fit.converged and fit.params[label] == bound
    assert f'"{label}" is on its bound' in str(fit)
    assert fit.loglik == pytest.approx(held.loglik, abs=0.01)
    found, expected = (x.summary()[["sd", "robust_sd"]] for x in (fit, held))
    is_held = expected["sd"] == 0
    assert found.loc[label].isna().all()
    assert_allclose(found[~is_held], expected[~is_held], rtol=0.01)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("label", ["level_coef[age]", "level_cut[1]", "level_cut[2]"])
def test_an_estimate_on_a_bound_is_that_of_the_model_with_it_fixed_there(label, side):
    assert_is_as_if_fixed(ordinal, label, side=side)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("builder", "label", "side"),
    [
        ("ChoiceModel", "mode_random_sd[time]", 1),
        ("ChoiceModel", "mode_coef[Intercept@car]", -1),
        ("ICLV", "green_coef[age]", 0),
        ("LatentClass", "mode_coef[Intercept@car]", 1),
        ("GHDM", "error_corr[green, level]", 0),
        ("SpatialGOR", "spatial_lag", 1),
    ],
)
def test_every_builder_takes_bounds_on_its_own_kinds_of_parameter(builder, label, side):
    def make(**common):
        return example_models.model(builder, **common)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.ApproximationWarning)
        assert_is_as_if_fixed(make, label, side=side)


def test_tied_labels_have_what_all_their_bounds_leave():
    labels = ["level_coef[age]", "level_coef[male]"]
    fit = ml(ordinal(tied=labels, bounds={labels[0]: (1, 5), labels[1]: (2, None)}), "map")
    assert fit.converged and fit.params[labels].tolist() == [2, 2]
    assert fit.model.parameters.loc[labels[0], "status"] == "free within [2, 5]"


def test_a_bound_on_a_cut_point_holds_those_below_it_down():
    fit = ml(ordinal(bounds={"level_cut[2]": (None, -2)}))
    assert fit.converged and fit.params["level_cut[1]"] < fit.params["level_cut[2]"] == -2


@pytest.mark.extended
def test_a_bound_decides_the_sign_of_a_latent():
    def make(**common):
        latents = {"green": "age"}
        return hcm.ICLV(
            DATA, latents=latents, indicators=example_models.ITEMS, person="id", **common
        )

    free, mirrored = ml(make()), ml(make(bounds={"q2_coef[green]": (None, 0)}))
    assert mirrored.converged and mirrored.loglik == pytest.approx(free.loglik, abs=1e-3)
    loadings = [f"q{k}_coef[green]" for k in (1, 2, 3)]
    assert_allclose(mirrored.params[loadings], -free.params[loadings], rtol=1e-3)


@pytest.mark.extended
@pytest.mark.parametrize("hurried", ["class1", "class2"])
def test_a_bound_decides_the_order_of_classes(hurried):
    label = f"mode_coef[time | {hurried}]"
    fit = ml(example_models.model("LatentClass", bounds={label: (None, -1.5)}), starts=4)
    assert fit.params[label] < -1.6
    assert fit.loglik == pytest.approx(example_models.fitted("LatentClass", "ml").loglik, abs=1e-3)
    assert (fit.state.estimate.draws[..., fit.params.index.get_loc(label)] <= -1.5).all()


@pytest.mark.parametrize(
    ("prior", "lower", "upper", "expected"),
    [
        (hcm.Prior("Normal"), 9, None, stats.truncnorm(9, np.inf)),
        (hcm.Prior("Normal", mu=1, sigma=2), -1, 2, stats.truncnorm(-1, 0.5, 1, 2)),
        (hcm.Prior("Exponential"), None, 1, stats.truncexpon(1)),
        (hcm.Prior("Flat"), 1, 3, stats.uniform(1, 2)),
    ],
)
def test_prior_draws_are_truncated(prior, lower, upper, expected):
    data = pd.DataFrame({"y": [0, 1, 1]})
    common = {"priors": {"y_coef": prior}, "bounds": {"y_coef": (lower, upper)}}
    transform = ParameterTransform(hcm.ChoiceModel(data, hcm.Binary("y"), **common).core.parameters)
    rng = np.random.default_rng(0)
    draws = [transform.draw(rng).values["y_coef[Intercept]"] for _ in range(200)]
    assert stats.kstest(draws, expected.cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "advi"])
def test_a_posterior_is_the_truncated_one(method):
    y = np.random.default_rng(0).normal(0, 1, 25)
    model = hcm.ChoiceModel(
        pd.DataFrame({"y": y}),
        hcm.Continuous("y"),
        fixed={"y_sd": 1},
        priors={"y_coef": hcm.Prior("Flat")},
        bounds={"y_coef": (0, 0.5)},
    )
    fit = model.fit(method, random_seed=1, progressbar=False)
    exact = stats.truncnorm(-y.mean() / 0.2, (0.5 - y.mean()) / 0.2, y.mean(), 0.2)
    found = fit.summary().loc["y_coef[Intercept]"]
    assert found["estimate"] == pytest.approx(exact.mean(), abs=0.01)
    assert found["sd"] == pytest.approx(exact.std(), rel=0.12)


@pytest.mark.parametrize(
    ("common", "message"),
    [
        ({"bounds": [(0, 1)]}, "takes a dict"),
        ({"bounds": {"level_coef": 1}}, "must be a pair"),
        ({"bounds": {"level_coef": ("0", 1)}}, "must be a pair"),
        ({"bounds": {"level_coef": (np.nan, 1)}}, "must be a pair"),
        ({"bounds": {"level_coef": (1, 0)}}, "not below the upper"),
        ({"bounds": {"level_coef": (1, 1)}}, "use fixed="),
        ({"bounds": {"level_coef[agee]": (0, 1)}}, r"level_coef\[age\]"),
        ({"bounds": {"level_coef": (0, 1)}, "fixed": {"level_coef[age]": 2}}, "at most 1"),
        ({"bounds": {"level_cut[1]": (1, None), "level_cut[2]": (None, 0)}}, "lies below"),
        ({"bounds": {"level_cut[2]": (None, 0)}, "fixed": {"level_cut[1]": 1}}, "above 1"),
        ({"bounds": {"level_cut[1]": (2, None)}, "fixed": {"level_cut[2]": 1}}, "No values"),
        (
            {"bounds": {"level_coef": (None, 0)}, "priors": {"level_coef": hcm.Prior("LogNormal")}},
            "all its mass above 0",
        ),
        (
            {
                "bounds": {"level_coef[age]": (None, 0), "level_coef[male]": (1, 2)},
                "tied": ["level_coef[age]", "level_coef[male]"],
            },
            "are tied",
        ),
    ],
)
def test_bounds_that_cannot_be_met_are_refused(common, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        ordinal(**common)


def test_a_start_may_lie_on_a_bound_but_not_outside_it():
    model = ordinal(bounds={"level_coef": (-3, 3)})
    assert ml(model, starts={"level_coef[age]": 3}).loglik == pytest.approx(ml(ordinal()).loglik)
    with pytest.raises(hcm.SpecificationError, match=r"starts gives .* as 4, but bounds="):
        ml(model, starts={"level_coef[age]": 4})
