"""A small panel with every outcome type, drawn and evaluated without the library."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import ndtr
from scipy.stats import norm

import hcm_pymc as hcm

MODES = ["bus", "car", "walk"]
CUTS = [-0.8, 0.1, 1.0]
TRUTH = {
    "a_coef[age]": 0.5,
    "b_coef[male]": -0.6,
    "latent_corr[a, b]": 0.4,
    "q1_coef[a]": 0.9,
    "q2_coef[a]": -0.7,
    **{f"q{i}_cut[{k + 1}]": cut for i in (1, 2) for k, cut in enumerate(CUTS)},
    "owns_coef[Intercept]": 0.2,
    "owns_coef[b]": 0.8,
    "owns_coef[age]": -0.3,
    "y1_coef[Intercept]": 3.0,
    "y1_coef[b]": 1.5,
    "y1_sd": 1.2,
    "y2_coef[Intercept]": -1.0,
    "y2_coef[a]": 0.4,
    "y2_coef[b]": 0.7,
    "y2_sd": 0.8,
    "mode_coef[Intercept@car]": 0.3,
    "mode_coef[Intercept@walk]": -0.2,
    "mode_coef[cost]": -0.7,
    "mode_coef[cost:b]": 0.25,
    "mode_coef[a@car]": 0.6,
}


def indices(p, row, a, b):
    """The index of each outcome; `row` is a table or one row of it."""
    taste = p["mode_coef[cost]"] + p["mode_coef[cost:b]"] * b
    return {
        "q1": p["q1_coef[a]"] * a,
        "q2": p["q2_coef[a]"] * a,
        "owns": p["owns_coef[Intercept]"] + p["owns_coef[b]"] * b + p["owns_coef[age]"] * row.age,
        "y1": p["y1_coef[Intercept]"] + p["y1_coef[b]"] * b,
        "y2": p["y2_coef[Intercept]"] + p["y2_coef[a]"] * a + p["y2_coef[b]"] * b,
        "bus": taste * row.cost_bus,
        "car": taste * row.cost_car + p["mode_coef[Intercept@car]"] + p["mode_coef[a@car]"] * a,
        "walk": taste * row.cost_walk + p["mode_coef[Intercept@walk]"],
    }


def table(persons=150, seed=0):
    rng, p = np.random.default_rng(seed), TRUTH
    who = np.repeat(np.arange(persons), rng.integers(1, 4, persons))
    n, r = len(who), p["latent_corr[a, b]"]

    def noise():
        return rng.standard_normal(persons)[who]

    data = pd.DataFrame({"id": 7 * who + 3, "age": noise(), "male": (noise() > 0).astype(int)})
    for mode in MODES:
        data[f"cost_{mode}"] = rng.uniform(0, 3, n)
    data["has_car"] = (rng.random(n) < 0.8).astype(int)
    first = noise()
    a = p["a_coef[age]"] * data.age + first
    b = p["b_coef[male]"] * data.male + r * first + np.sqrt(1 - r**2) * noise()
    index = indices(p, data, a, b)
    for name in ("q1", "q2"):
        data[name] = 1 + np.searchsorted(CUTS, index[name] + noise())
    data["owns"] = (index["owns"] + noise() > 0).astype(int)
    for name in ("y1", "y2"):
        data[name] = index[name] + p[f"{name}_sd"] * noise()
    utility = np.column_stack([index[m] for m in MODES]) + rng.normal(0, 0.5**0.5, (n, 3))
    utility[data.has_car == 0, 1] = -np.inf
    data["mode"] = np.array(MODES)[utility.argmax(axis=1)]
    data.loc[noise() > 1.3, "q1"] = -1
    data.loc[noise() > 1.3, "y2"] = np.nan
    return data


def choice(generic="cost", **changes):
    arguments = {"available": {"car": "has_car"}, "kernel": "probit"} | changes
    return hcm.Choice("mode", generic, **arguments)


def model(data, mode=None, **common):
    return hcm.ICLV(
        data,
        latents={"a": "age", "b": "male"},
        indicators=[
            hcm.Ordinal(["q1", "q2"], "a", levels=[1, 2, 3, 4], missing=[-1]),
            hcm.Binary("owns", "b + age"),
            hcm.Continuous("y1", "b"),
            hcm.Continuous("y2", "a + b"),
        ],
        choice=mode or choice("cost + cost:b", specific={"car": "a"}),
        **{"person": "id"} | common,
    )


def to_long(data):
    parts = [
        data.assign(
            task=np.arange(len(data)),
            option=mode,
            cost=data[f"cost_{mode}"],
            mode=(data["mode"] == mode).astype(int),
            offered=data.has_car if mode == "car" else 1,
        )
        for mode in MODES
    ]
    return pd.concat(parts).sort_values("task", kind="stable").reset_index(drop=True)


def long_choice(generic="cost", **changes):
    layout = {"task": "task", "alternative": "option", "available": "offered"}
    return choice(generic, **layout | changes)


def _grid(p, row):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    u, v = (x.ravel() for x in np.meshgrid(nodes, nodes))
    r = p["latent_corr[a, b]"]
    a = p["a_coef[age]"] * row.age + u
    b = p["b_coef[male]"] * row.male + r * u + np.sqrt(1 - r**2) * v
    return a, b, np.outer(weights, weights).ravel() / (2 * np.pi)


def _chosen(p, row, a, b, mode):
    index = indices(p, row, a, b)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    rivals = [m for m in MODES if m != mode and (m != "car" or row.has_car)]
    beaten = [ndtr(np.sqrt(2) * (index[mode] - index[m])[:, None] + nodes) for m in rivals]
    return np.prod(beaten, axis=0) @ weights / np.sqrt(2 * np.pi)


def choice_probability(p, row, mode):
    a, b, weights = _grid(p, row)
    return 0.0 if mode == "car" and not row.has_car else _chosen(p, row, a, b, mode) @ weights


def brute_force(p, data):
    """Each person's log-likelihood, by Gauss-Hermite quadrature over both latents."""
    logliks = []
    for _, rows in data.groupby("id", sort=False):
        row = rows.iloc[0]
        a, b, density = _grid(p, row)
        index = indices(p, row, a, b)
        for name in (name for name in ("q1", "q2") if row[name] > 0):
            cuts = [-np.inf, *(p[f"{name}_cut[{k}]"] for k in (1, 2, 3)), np.inf]
            k = int(row[name])
            density *= ndtr(cuts[k] - index[name]) - ndtr(cuts[k - 1] - index[name])
        density *= ndtr((2 * row.owns - 1) * index["owns"])
        for name in (name for name in ("y1", "y2") if not np.isnan(row[name])):
            density *= norm.pdf(row[name], index[name], p[f"{name}_sd"])
        for task in rows.dropna(subset="mode").itertuples():
            density *= _chosen(p, task, a, b, task.mode)
        logliks.append(np.log(density.sum()))
    return np.array(logliks)


def ml(model, method="ml", **options):
    return model.fit(method, progressbar=False, random_seed=0, draws=200, **options)


def slope(function, x, step=1e-6):
    """Central differences of a function of a vector, the variables along the last axis."""
    moves = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in moves]).T


def assert_slopes(likelihood, point):
    """Check the scores against finite differences, and the gradient against the scores."""
    logliks, scores = likelihood.with_scores(point)
    assert_allclose(scores, slope(likelihood.by_person, point, 1e-5), rtol=1e-5, atol=1e-5)
    whole = np.append(*likelihood.with_gradient(point))
    assert_allclose(whole, np.append(logliks.sum(), scores.sum(axis=0)), atol=1e-8)
