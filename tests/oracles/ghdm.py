"""A small GHDM with every type of outcome and of correlation, and its simulator in plain NumPy."""

import numpy as np
import pandas as pd
from scipy import stats

import hcm_pymc as hcm

MODES, RANKS = ["bus", "car", "walk"], ["rank_p", "rank_q", "rank_r", "rank_s"]
ERRORS = ["a", "b", "y", "trips", "owns", "rating", "mode@car", "mode@walk"]
ERRORS += [f"liking@{x}" for x in "pqrs"]
PAIRS = {
    ("a", "owns"): 0.35,
    ("b", "mode@car"): -0.3,
    ("y", "trips"): 0.3,
    ("trips", "rating"): -0.3,
    ("owns", "mode@car"): 0.3,
    ("owns", "mode@walk"): 0.2,
    ("mode@car", "mode@walk"): 0.4,
    ("mode@walk", "liking@q"): 0.35,
}
CORRELATE = [*list(PAIRS)[:4], ("mode", "owns"), ("liking@q", "mode@walk")]
SKEWS = {"a": 0.85, "b": 0.1}
TRUTH = {f"error_corr[{a}, {b}]": x for (a, b), x in PAIRS.items()} | {
    "a_coef[w]": 0.7,
    "b_coef[x]": -0.6,
    "latent_corr[a, b]": 0.3,
    "y_coef[Intercept]": 1.0,
    "y_coef[b]": 0.9,
    "y_sd": 0.7,
    "trips_coef[Intercept]": 0.1,
    "trips_coef[x]": 0.3,
    "trips_coef[b]": 0.6,
    "trips_dispersion": 0.5,
    "owns_coef[Intercept]": -0.5,
    "owns_coef[a]": 0.6,
    "owns_coef[trips]": 0.25,
    "rating_coef[a]": 0.8,
    "rating_coef[b:x]": 0.4,
    "rating_cut[1]": -0.2,
    "rating_cut[2]": 1.0,
    "mode_coef[Intercept@car]": -0.3,
    "mode_coef[Intercept@walk]": 0.1,
    "mode_coef[cost]": -0.6,
    "mode_coef[owns@car]": 0.7,
    "mode_coef[b@car]": 0.5,
    "mode_error_sd[walk]": 1.3,
    "liking_coef[a@p]": 0.7,
    "liking_coef[x@s]": -0.6,
}


def truth(skew=False):
    return TRUTH | {f"latent_skew[{x}]": value for x, value in SKEWS.items() if skew}


def survey(n, skew=False, alike=False, seed=0, w=None):
    """Draw people, all with the same predictors if `alike`."""
    rng, corr = np.random.default_rng(seed), pd.DataFrame(np.eye(len(ERRORS)), ERRORS, ERRORS)
    for (i, j), value in (PAIRS | {("a", "b"): 0.3}).items():
        corr.loc[i, j] = corr.loc[j, i] = value
    own, x, *costs = (
        np.tile([[0.4], [0.5], [1.0], [0.6], [0.8]], n) if alike else rng.standard_normal((5, n))
    )
    w, errors = (
        own if w is None else w,
        rng.multivariate_normal(np.zeros(len(ERRORS)), corr, n, method="cholesky"),
    )
    if skew:
        rho, gamma = np.array([*SKEWS.values()]), corr.iloc[:2, :2].to_numpy()
        normals = rng.multivariate_normal(
            np.zeros(3), np.block([[1, rho], [rho[:, None], gamma]]), n, method="cholesky"
        )
        skewed = np.sign(normals[:, :1]) * normals[:, 1:]
        errors += (skewed - errors[:, :2]) @ np.linalg.solve(gamma, corr.iloc[:2])
    e = dict(zip(ERRORS, errors.T, strict=True))
    a, b = 0.7 * w + e["a"], -0.6 * x + e["b"]
    quantile = stats.norm.cdf(0.6 * b + e["trips"])
    trips = stats.nbinom.ppf(
        quantile, 2, 2 / (2 + np.exp(0.1 + (0.15 if alike else 0.3 * x)))
    ).astype(int)
    owns = 1 * (-0.5 + 0.6 * a + 0.25 * trips + e["owns"] > 0)
    car, walk = -0.3 + 0.7 * owns + 0.5 * b + e["mode@car"], 0.1 + 1.3 * e["mode@walk"]
    liking = np.array([0.7 * a, 0 * a, 0 * a, -0.6 * x]) + 0.5**0.5 * errors.T[-4:]
    columns = {
        "w": w,
        "x": x,
        "a_score": a,
        "y": 1 + 0.9 * b + 0.7 * e["y"],
        "trips": trips,
        "owns": owns,
    }
    columns["rating"] = np.searchsorted([-0.2, 1.0], 0.8 * a + 0.4 * b * x + e["rating"])
    columns["mode"] = np.array(MODES)[np.argmax([0 * a, car, walk] - 0.6 * np.array(costs), axis=0)]
    columns |= {f"cost_{mode}": cost for mode, cost in zip(MODES, costs, strict=True)}
    return pd.DataFrame(
        columns | dict(zip(RANKS, 1.0 + (-liking).argsort(0).argsort(0), strict=True))
    )


def model(data, **options):
    outcomes = [
        hcm.Continuous("y", "b"),
        hcm.Count("trips", "x + b"),
        hcm.Binary("owns", "a + trips"),
        hcm.Ordinal("rating", "a + b:x", levels=[0, 1, 2]),
        hcm.Choice(
            "mode",
            "cost",
            specific={"car": "owns + b"},
            alternatives=MODES,
            kernel="probit",
            covariance="full",
        ),
        hcm.Ranking(
            dict(zip("pqrs", RANKS, strict=True)),
            specific={"p": "a", "s": "x"},
            constants=False,
            kernel="probit",
            name="liking",
        ),
    ]
    own = {"latents": {"a": "w", "b": "x"}, "outcomes": outcomes, "correlate": CORRELATE}
    return hcm.GHDM(data, **own | {"fixed": {"y_sd": 0.7}} | options)
