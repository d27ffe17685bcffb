"""Small structural models, drawn from their equations without the library."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import hcm_pymc as hcm

MODES, CUTS = ["bus", "car", "walk"], [-0.6, 0.5]
ITEMS = {"q1": ("a", 0.9), "q2": ("a", -0.7), "q3": ("b", 0.8)}
PERSON = {"age": 0.7, "male": 1.0}
COSTS = np.array([[1.0, 1.5, 0.4], [0.8, 0.3, 1.2]])
BASE = {
    "a_coef[age]": 0.5,
    "b_coef[male]": -0.6,
    **{f"{item}_coef[{latent}]": loading for item, (latent, loading) in ITEMS.items()},
    **{f"{item}_cut[{k + 1}]": cut for item in ITEMS for k, cut in enumerate(CUTS)},
    "owns_coef[Intercept]": 0.2,
    "owns_coef[b]": 1.1,
    "mode_coef[Intercept@car]": 0.3,
    "mode_coef[Intercept@walk]": -0.2,
    "mode_coef[cost]": -0.7,
    "mode_coef[cost:b]": 0.3,
    "mode_coef[a@car]": 0.6,
}
SKEW = {"latent_skew[a]": 0.9, "latent_skew[b]": 0.4, "latent_corr[a, b]": 0.5}
_FULL = {"mode_error_sd[walk]": 1.4, "mode_error_corr[car, walk]": -0.3}


class Case(NamedTuple):
    """Parameters beyond `BASE`, and what the builder and the choice are given."""

    params: dict
    builder: dict
    choice: dict | None = None
    generic: str = ""
    causes: tuple = ("", "")


CASES = {
    "skew": Case(SKEW, {"skew": True}),
    "one skew, diagonal": Case(
        {"latent_skew[b]": -0.85, "latent_corr[a, b]": 0.3}
        | {"mode_error_sd[car]": 1.1, "mode_error_sd[walk]": 0.4},
        {"skew": ["b"]},
        {"covariance": "diagonal"},
    ),
    "orthogonal skews, full": Case(
        {"latent_skew[a]": -0.7, "latent_skew[b]": 0.6} | _FULL,
        {"skew": True, "correlated": False},
        {"covariance": "full"},
    ),
    "feedback": Case(
        SKEW | {"a_coef[b]": 0.4, "b_coef[a]": -0.7}, {"skew": True}, causes=(" + b", " + a")
    ),
    "correlated errors": Case(
        {"latent_corr[a, b]": 0.3, "error_corr[q1, q3]": 0.5, "error_corr[q3, owns]": -0.4},
        {"correlate": [("q3", "q1"), ("q3", "owns")]},
    ),
    "latent attribute": Case(
        {"latent_corr[a, b]": 0.3, "mode_coef[ease]": -0.8},
        {},
        {"attributes": {"ease": {"bus": "a", "walk": "b"}}},
        " + ease",
    ),
    "products": Case(
        {
            "latent_skew[a]": 0.9,
            "b_coef[a]": 0.5,
            "b_coef[I(a ** 2)]": -0.3,
            "mode_coef[cost:a:b]": 0.4,
        },
        {"skew": ["a"], "correlated": False},
        None,
        " + cost:a:b",
        ("", " + a + I(a**2)"),
    ),
}
LINEAR = [name for name in CASES if name != "products"]


def truth(name):
    return BASE | CASES[name].params


def model(name, data, more=(), **common):
    case = CASES[name]
    indicators = [hcm.Ordinal(x, latent, levels=[0, 1, 2]) for x, (latent, _) in ITEMS.items()]
    own = {"specific": {"car": "a"}, "alternatives": MODES, "kernel": "probit"} | (
        case.choice or {}
    )
    return hcm.ICLV(
        data,
        latents={"a": "age" + case.causes[0], "b": "male" + case.causes[1]},
        indicators=[*indicators, hcm.Binary("owns", "b"), *more],
        choice=hcm.Choice("mode", "cost + cost:b" + case.generic, **own),
        **{"person": "id"} | case.builder | common,
    )


def _normals(rng, count, size, entries):
    corr = np.eye(size)
    for (i, j), value in entries.items():
        corr[i, j] = corr[j, i] = value
    return np.linalg.cholesky(corr) @ rng.standard_normal((size, count))


def draw(name, count, age, male, costs, seed=0):
    """Give the latents, the indicators' answers, and the (persons, tasks) choices."""
    rng, p = np.random.default_rng(seed), truth(name)

    def get(label, default=0.0):
        return p.get(label, default)

    labels = {(0, 1): "latent_skew[a]", (0, 2): "latent_skew[b]", (1, 2): "latent_corr[a, b]"}
    normals = _normals(rng, 3 * count + 100, 3, {k: get(x) for k, x in labels.items()})
    a, b = normals[1:, normals[0] > 0][:, :count]
    a, b = a + p["a_coef[age]"] * age, b + p["b_coef[male]"] * male
    a, b = np.linalg.solve([[1, -get("a_coef[b]")], [-get("b_coef[a]"), 1]], [a, b])
    b = b + get("b_coef[I(a ** 2)]") * a**2
    e = _normals(
        rng, count, 4, {(0, 2): get("error_corr[q1, q3]"), (2, 3): get("error_corr[q3, owns]")}
    )
    answers = {
        item: np.searchsorted(CUTS, loading * {"a": a, "b": b}[latent] + e[k])
        for k, (item, (latent, loading)) in enumerate(ITEMS.items())
    }
    answers["owns"] = (0.2 + 1.1 * b + e[3] > 0).astype(int)
    ease, taste = get("mode_coef[ease]"), -0.7 + 0.3 * b + get("mode_coef[cost:a:b]") * a * b
    utility = (
        np.column_stack([ease * a, 0.3 + 0.6 * a, -0.2 + ease * b])[:, None]
        + taste[:, None, None] * costs
    )
    errors = rng.standard_normal(utility.shape)
    if "mode_error_corr[car, walk]" in p:
        errors = errors @ [[0, 0, 0], [0, 1, 1.4 * -0.3], [0, 0, 1.4 * np.sqrt(0.91)]]
    else:
        errors *= [get(f"mode_error_sd[{mode}]", 0.5**0.5) for mode in MODES]
    return (a, b), answers, (utility + errors).argmax(axis=2)


def as_table(answers, choices, age, male, costs):
    persons, tasks = choices.shape
    people = pd.DataFrame({"id": range(persons), "age": age, "male": male} | dict(answers))
    data = people.loc[people.index.repeat(tasks)].reset_index(drop=True)
    data[[f"cost_{x}" for x in MODES]] = np.broadcast_to(costs, (persons, tasks, 3)).reshape(-1, 3)
    return data.assign(mode=np.array([*MODES, None])[choices.ravel()])


def table(name, persons=60, tasks=3, seed=0):
    """Draw a survey, with a continuous indicator "y" beside those of the model."""
    rng = np.random.default_rng(seed + 1)
    given = (
        rng.standard_normal(persons),
        rng.integers(0, 2, persons),
        rng.uniform(0, 2, (persons, tasks, 3)),
    )
    (a, b), answers, choices = draw(name, persons, *given, seed)
    return as_table(answers | {"y": rng.normal(1 + 0.8 * a - 0.5 * b, 0.7)}, choices, *given)


Y = hcm.Continuous("y", "a + b")
Y_TRUTH = {"y_coef[Intercept]": 1.0, "y_coef[a]": 0.8, "y_coef[b]": -0.5, "y_sd": 0.7}


def likelihood_at(model, params):
    point = model.core.read(params)
    return model.core.likelihood.adapted_to(point), point
