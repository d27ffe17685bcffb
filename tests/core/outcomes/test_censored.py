"""The Tobit outcome against closed forms, brute-force quadrature and simulated frequencies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import log_ndtr, ndtr
from scipy.stats import norm

import hcm_pymc as hcm
from tests.oracles.iclv import assert_slopes, ml

LIMITS = [(0.0, None), (None, 2.0), (0.0, 2.0)]
PLAIN = {"y_coef[Intercept]": 0.4, "y_coef[x]": 1.1, "y_sd": 1.3}
HYBRID = {
    "a_coef[x]": 0.5,
    **{"y_coef[Intercept]": 0.4, "y_coef[a]": 0.9, "y_sd": 0.8},
    **{"z_coef[Intercept]": -0.3, "z_coef[a]": 0.7, "z_sd": 0.6},
    **{"u_coef[Intercept]": 0.2, "u_coef[a]": 0.8},
    **{"v_coef[Intercept]": -0.1, "v_coef[a]": -1.0},
}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def bounds(lower, upper):
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def log_density(y, mean, sd, lower, upper):
    lower, upper = bounds(lower, upper)
    tails = [log_ndtr((lower - mean) / sd), log_ndtr((mean - upper) / sd)]
    return np.select([y == lower, y == upper], tails, norm.logpdf(y, mean, sd))


def tobit_mean(mean, sd, lower, upper):
    a, b = ((x - mean) / sd for x in bounds(lower, upper))
    inside = mean * (ndtr(b) - ndtr(a)) + sd * (norm.pdf(a) - norm.pdf(b))
    return inside + (lower or 0) * ndtr(a) + (upper or 0) * ndtr(-b)


def share_inside(mean, sd, lower, upper):
    a, b = ((x - mean) / sd for x in bounds(lower, upper))
    return ndtr(b) - ndtr(a)


def table(lower=0.0, upper=None, size=400):
    rng = np.random.default_rng(1)
    x = rng.normal(size=size)
    return pd.DataFrame({"x": x, "y": np.clip(rng.normal(0.4 + 1.1 * x, 1.3), lower, upper)})


def tobit(data, lower=0.0, upper=None, **options):
    return hcm.ChoiceModel(data, hcm.Censored("y", "x", lower=lower, upper=upper), **options)


def hybrid_table(size=300):
    rng = np.random.default_rng(2)
    x = rng.normal(size=size)
    a = rng.normal(0.5 * x)
    y, z = np.clip(rng.normal(0.4 + 0.9 * a, 0.8), 0, 2), rng.normal(-0.3 + 0.7 * a, 0.6)
    u, v = rng.normal(0.2 + 0.8 * a) > 0, rng.normal(-0.1 - a) > 0
    return pd.DataFrame({"x": x, "y": y, "z": z, "u": 1 * u, "v": 1 * v})


def hybrid(data, builder=hcm.ICLV, **options):
    items = [hcm.Continuous("z", "a"), hcm.Binary(["u", "v"], "a")]
    main = hcm.Censored("y", "a", lower=0, upper=2)
    if builder is hcm.GHDM:
        return builder(data, latents={"a": "x"}, indicators=items, outcomes=[main], **options)
    return builder(data, latents={"a": "x"}, indicators=[*items, main], **options)


def integrated(p, data, names):
    """The log-likelihood of some answers of each person, by Gauss-Hermite quadrature."""
    a, logs = p["a_coef[x]"] * data.x.to_numpy() + NODES[:, None], 0.0
    for name in names:
        answers, index = data[name].to_numpy(), p[f"{name}_coef[a]"] * a
        index += p[f"{name}_coef[Intercept]"]
        if name in "uv":
            logs += log_ndtr((2 * answers - 1) * index)
        else:
            limits = (0, 2) if name == "y" else (None, None)
            logs += log_density(answers, index, p[f"{name}_sd"], *limits)
    return np.log(WEIGHTS @ np.exp(logs))


@pytest.mark.parametrize("limits", LIMITS)
def test_the_fit_maximises_the_tobit_likelihood(limits):
    data = table(*limits)
    fit = ml(tobit(data, *limits))
    best = optimize.minimize(
        lambda p: -log_density(data.y, p[0] + p[1] * data.x, p[2], *limits).sum(),
        [0.0, 1.0, 1.0],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10},
    )
    assert_allclose(fit.params[list(PLAIN)], best.x, atol=1e-4)
    assert_allclose(fit.loglik, -best.fun, atol=1e-6)


@pytest.mark.parametrize("likelihood", ["full", "quadrature"])
@given(constant=st.floats(-60, 60), sd=st.floats(0.05, 20))
def test_the_likelihood_is_right_far_into_the_tails(likelihood, constant, sd):
    data = table(0, 2, 40)
    found = tobit(data, 0, 2, likelihood=likelihood).loglik(
        PLAIN | {"y_coef[Intercept]": constant, "y_sd": sd}
    )
    assert_allclose(found, log_density(data.y, constant + 1.1 * data.x, sd, 0, 2).sum(), rtol=1e-9)


@pytest.mark.parametrize("limits", LIMITS)
def test_predictions_and_effects_match_the_closed_forms(limits):
    data = table(*limits)
    fit = ml(tobit(data, *limits))
    constant, slope, sd = fit.params[list(PLAIN)]
    new = pd.DataFrame({"x": np.linspace(-8, 8, 33)})
    expected = tobit_mean(constant + slope * new.x, sd, *limits)
    assert_allclose(fit.predict(new)["y"], expected, atol=1e-10)
    effect = slope * share_inside(constant + slope * data.x, sd, *limits).mean()
    assert_allclose(fit.marginal_effects("x", draws=20)["estimate"], effect, rtol=1e-6)


@pytest.mark.parametrize("likelihood", ["full", "quadrature", "augmented"])
def test_with_a_latent_it_matches_brute_force(likelihood):
    data = hybrid_table(60)
    model = hybrid(data, likelihood=likelihood)
    assert_allclose(model.loglik(HYBRID), integrated(HYBRID, data, "yzuv").sum(), atol=1e-3)
    point = model.core.read(HYBRID)
    assert_slopes(model.core.likelihood.adapted_to(point), point)


def test_the_pairwise_likelihood_pairs_every_censored_answer():
    data = hybrid_table(60)
    model = hybrid(data, likelihood="pairwise")
    pairs = sum(integrated(HYBRID, data, "z" + pair) for pair in ("yu", "yv", "uv"))
    assert_allclose(model.loglik(HYBRID), (pairs - 2 * integrated(HYBRID, data, "z")).sum())
    assert_slopes(model.core.likelihood, model.core.read(HYBRID))


def test_the_pairwise_score_has_mean_zero_at_the_truth():
    core = hybrid(hybrid_table(4000), likelihood="pairwise").core
    scores = core.likelihood.with_scores(core.read(HYBRID))[1]
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 3.5


@pytest.mark.parametrize("builder", [hcm.ICLV, hcm.GHDM])
def test_predictions_integrate_over_the_latent(builder):
    data = hybrid_table(100)
    fit = ml(hybrid(data, builder, fixed={k: x for k, x in HYBRID.items() if k != "a_coef[x]"}))
    slope, sd = 0.9 * fit.params["a_coef[x]"], np.hypot(0.9, 0.8)
    mean = 0.4 + slope * data.x
    assert_allclose(fit.predict(outcome="y")["y"], tobit_mean(mean, sd, 0, 2), atol=1e-6)
    effect = fit.marginal_effects("x", "y", draws=10)["estimate"]
    assert_allclose(effect, slope * share_inside(mean, sd, 0, 2).mean(), rtol=1e-5)
    # Given a continuous indicator, the latent is normal again.
    gain = 0.7 / (0.7**2 + 0.6**2)
    mean += 0.9 * gain * (data.z + 0.3 - 0.7 * fit.params["a_coef[x]"] * data.x)
    sd = np.sqrt(0.9**2 * (1 - 0.7 * gain) + 0.8**2)
    found = fit.predict(outcome="y", given="z")["y"]
    assert_allclose(found, tobit_mean(mean, sd, 0, 2), atol=1e-6)


@pytest.mark.parametrize("likelihood", ["full", "quadrature"])
def test_its_error_may_correlate_with_another(likelihood):
    data = hybrid_table(60)
    model = hybrid(data, correlate=[("z", "y")], likelihood=likelihood)
    a = 0.5 * data.x.to_numpy() + NODES[:, None]
    y, z, u, v = data[[*"yzuv"]].to_numpy().T
    error = (z + 0.3 - 0.7 * a) / 0.6
    logs = log_density(y, 0.4 + 0.9 * a + 0.8 * 0.4 * error, 0.8 * np.sqrt(1 - 0.4**2), 0, 2)
    logs += log_ndtr((2 * u - 1) * (0.2 + 0.8 * a)) + log_ndtr((2 * v - 1) * (-0.1 - a))
    expected = np.log(WEIGHTS @ (np.exp(logs) * norm.pdf(error) / 0.6)).sum()
    assert_allclose(model.loglik(HYBRID | {"error_corr[z, y]": 0.4}), expected, atol=1e-3)


def test_as_a_cause_in_a_ghdm_it_passes_on_its_censored_value():
    data = hybrid_table(40)
    values = HYBRID | {"v_coef[y]": 0.7}
    model = hcm.GHDM(
        data,
        latents={"a": "x"},
        indicators=[hcm.Continuous("z", "a"), hcm.Binary("u", "a")],
        outcomes=[hcm.Censored("y", "a", lower=0, upper=2), hcm.Binary("v", "a + y")],
        fixed={k: x for k, x in values.items() if k != "a_coef[x]"},
    )
    fit, rng = ml(model), np.random.default_rng(0)
    a = fit.params["a_coef[x]"] * data.x.to_numpy()[:3] + rng.normal(size=(1_000_000, 1))
    y = np.clip(0.4 + 0.9 * a + 0.8 * rng.normal(size=(len(a), 1)), 0, 2)
    assert_allclose(fit.predict(outcome="v")[1][:3], ndtr(-0.1 - a + 0.7 * y).mean(0), atol=1e-3)


def test_a_random_constant_in_a_panel_matches_brute_force():
    data = table(size=120).assign(id=np.arange(120) // 4)
    outcome = hcm.Censored("y", "x", lower=0, random={"Intercept": "normal"})
    model = hcm.ChoiceModel(data, outcome, person="id")
    mean = 0.4 + 1.1 * data.x.to_numpy() + 0.7 * NODES[:, None]
    logs = log_density(data.y.to_numpy(), mean, 1.3, 0, None).reshape(len(NODES), -1, 4).sum(2)
    found = model.loglik(PLAIN | {"y_random_sd[Intercept]": 0.7})
    assert_allclose(found, np.log(WEIGHTS @ np.exp(logs)).sum(), atol=2e-3)


def test_latent_classes_mix_tobit_likelihoods_and_means():
    rng = np.random.default_rng(3)
    x, is_first = rng.normal(size=600), np.repeat(rng.random(100) < 0.6, 6)
    y = np.maximum(rng.normal(np.where(is_first, 1 + x, -x)), 0)
    data = pd.DataFrame({"id": np.arange(600) // 6, "x": x, "y": y})
    model = hcm.LatentClass(data, hcm.Censored("y", "x", lower=0), classes=2, person="id")
    fit = ml(model, starts=2)
    p, shares = fit.params, fit.class_shares().iloc[:, 0]
    own = [
        (p[f"y_coef[Intercept | {c}]"] + p[f"y_coef[x | {c}]"] * x, p[f"y_sd[{c}]"])
        for c in shares.index
    ]
    logs = np.array([log_density(y, *each, 0, None).reshape(-1, 6).sum(axis=1) for each in own])
    assert_allclose(fit.loglik, np.log(shares.to_numpy() @ np.exp(logs)).sum())
    means = shares.to_numpy() @ [tobit_mean(*each, 0, None) for each in own]
    assert_allclose(fit.predict()["y"], means)


def test_simulated_answers_reach_each_limit_as_often_as_they_should():
    data = table(0, 2, 20_000)
    drawn = tobit(data, 0, 2).simulate(PLAIN, random_seed=0).y
    mean = 0.4 + 1.1 * data.x
    assert drawn.between(0, 2).all()
    shares = [(drawn == 0).mean(), (drawn == 2).mean()]
    assert_allclose(shares, [ndtr(-mean / 1.3).mean(), ndtr((mean - 2) / 1.3).mean()], atol=0.01)


def test_a_fit_is_checked_plotted_and_saved(tmp_path):
    data = table(0, 2)
    fit = ml(tobit(data, 0, 2), "map")
    checks = fit.check(draws=100, random_seed=0).set_index("item")["observed"]
    assert checks["at lower limit"] == pytest.approx((data.y == 0).mean())
    assert checks["at upper limit"] == pytest.approx((data.y == 2).mean())
    assert fit.plot_ppc("y", draws=20, random_seed=0).axes[0].get_title() == "y"
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(hcm.load(tmp_path / "fit.nc").predict(), fit.predict())


def test_other_units_give_the_same_fit():
    data = table(0, 2)
    first = ml(tobit(data, 0, 2), "map").params
    second = ml(tobit(data.assign(y=1000 * data.y + 50), 50, 2050), "map").params
    assert_allclose(second, 1000 * first + [50, 0, 0], rtol=1e-4)


def test_a_limit_stored_in_single_precision_counts_as_censored():
    data = table(0.1, 1.9)
    rounded = tobit(data.astype({"y": "float32"}), 0.1, 1.9)
    assert_allclose(rounded.loglik(PLAIN), tobit(data, 0.1, 1.9).loglik(PLAIN), atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hcm.Censored("y"), "has no limit. Give lower=, upper= or both"),
        (lambda: hcm.Censored("y", lower=-np.inf), "has no limit"),
        (lambda: hcm.Censored("y", lower=2, upper=2), "lower limit that is below"),
        (lambda: hcm.Censored("y", lower="cap"), "lower='cap' .* must be one finite number"),
        (lambda: hcm.Censored("y", upper=np.nan), "must be one finite number"),
        (lambda: tobit(table(-1)), r'Column "y" has .* beyond its limit \(lower=0\)'),
        (lambda: tobit(table().assign(y=lambda x: 2.0 * (x.y > 1)), 0, 2), "use hcm.Binary"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(hcm.HCMError, match=message):
        make()
