"""Random coefficients of every distribution in every kind of outcome, by brute force."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax
from scipy.stats import poisson, triang

import hcm_pymc as hcm
from hcm_pymc import Taste
from tests.oracles import mixed_logit
from tests.oracles.iclv import MODES, choice

normal_rule = cache(mixed_logit.normal_rule)
COST, TIME, CUTS, CONSTANTS = -0.7, -0.4, [-2.5, -1.5, -0.5], [0.0, 0.3, -0.2]
KINDS = ["logit", "probit", "ranking", "ordinal", "count"]


def uniform(z):
    return 2 * ndtr(z) - 1


def triangular(z):
    return triang.ppf(ndtr(z), 0.5, -1, 2)


class Case(NamedTuple):
    """`tastes` maps a task, its normal error `e` and the person's to the coefficients that vary."""

    arguments: dict
    params: dict
    tastes: object
    fixed: tuple = ()

    @property
    def size(self):
        return self.tastes.__code__.co_argcount - 2

    @property
    def has_within(self):
        return any("within" in label for label in self.params)


_MEAN = {"random_mean[cost, age]": 0.3, "random_mean[cost, stated]": -0.5}


def _moved(x):
    return COST + 0.3 * x.age - 0.5 * x.stated


def _of_cost(distribution, params, tastes, **others):
    return Case({"random": {"cost": Taste(distribution, **others)}}, params, tastes)


CASES = {
    "uniform": _of_cost(
        "uniform", {"random_spread[cost]": 0.9}, lambda x, e, u: {"cost": COST + 0.9 * uniform(u)}
    ),
    "triangular": _of_cost(
        "triangular",
        _MEAN | {"random_spread[cost]": 1.2},
        lambda x, e, u: {"cost": _moved(x) + 1.2 * triangular(u)},
        mean="age + stated",
    ),
    "log-uniform": _of_cost(
        "-log-uniform",
        {"random_spread[cost]": 0.9, "random_within_spread[cost]": 0.7},
        lambda x, e, u: {"cost": -np.exp(COST + 0.9 * uniform(u) + 0.7 * uniform(e))},
        within=True,
    ),
    "censored": _of_cost(
        "-censored-normal",
        _MEAN | {"coef[cost]": 0.5, "random_sd[cost]": 0.6},
        lambda x, e, u: {"cost": -np.maximum(_moved(x) - COST + 0.5 + 0.6 * u, 0)},
        mean="age + stated",
    ),
    "normal": _of_cost(
        "normal",
        _MEAN | {"random_sd[cost]": 0.4},
        lambda x, e, u: {"cost": _moved(x) + 0.4 * u},
        mean="age + stated",
    ),
    "lognormal": _of_cost(
        "-lognormal",
        _MEAN | {"random_sd[cost]": 0.6, "random_within_sd[cost]": 0.5},
        lambda x, e, u: {"cost": -np.exp(_moved(x) + 0.6 * u + 0.5 * e)},
        mean="age + stated",
        within=True,
    ),
    "by task alone": Case(
        {"random": {"cost": Taste("triangular", within=True)}},
        {"random_spread[cost]": 0.0, "random_within_spread[cost]": 1.3},
        lambda x, e: {"cost": COST + 1.3 * triangular(e)},
        fixed=("random_spread[cost]",),
    ),
    "copula": Case(
        {"random": {"cost": "-log-uniform", "time": "triangular"}, "correlated": True},
        {"random_spread[cost]": 0.9, "random_spread[time]": 1.2, "random_corr[cost, time]": 0.6},
        lambda x, e, u, v: {
            "cost": -np.exp(COST + 0.9 * uniform(u)),
            "time": TIME + 1.2 * triangular(0.6 * u + 0.8 * v),
        },
    ),
    "wtp": Case(
        {
            "random": {
                "cost": Taste("-lognormal", mean="age + stated"),
                "time": Taste("normal", mean="male", within=True),
            },
            "wtp": "cost",
        },
        _MEAN
        | {"random_sd[cost]": 0.5, "random_sd[time]": 0.6, "random_within_sd[time]": 0.7}
        | {"random_mean[time, male]": 0.8},
        lambda x, e, u, v: {
            "cost": -np.exp(_moved(x) + 0.5 * u),
            "time": TIME + 0.8 * x.male + 0.6 * v + 0.7 * e,
        },
    ),
    "agent effects": Case(
        {"random": {"Intercept": Taste("normal", mean="age", within=True)}},
        {f"random_sd[Intercept@{x}]": sd for x, sd in zip(MODES, [0.5, 0.8, 0.6], strict=True)}
        | {f"random_within_sd[Intercept@{x}]": 0.9 * (x == "bus") for x in MODES}
        | {"random_mean[Intercept@car, age]": 0.4, "random_mean[Intercept@walk, age]": -0.6},
        lambda x, e, u, v, w: {
            "bus": 0.5 * u + 0.9 * e,
            "car": 0.3 + 0.4 * x.age + 0.8 * v,
            "walk": -0.2 - 0.6 * x.age + 0.6 * w,
        },
        fixed=("random_within_sd[Intercept@car]", "random_within_sd[Intercept@walk]"),
    ),
}
# Every distribution in a logit, and every kind of outcome with a mean and an error within persons.
PAIRS = [(name, "logit") for name in CASES] + [("lognormal", kind) for kind in KINDS[1:]]
PAIRS += [("normal", "probit"), ("censored", "ordinal"), ("by task alone", "count")]


def table(persons=16, seed=0):
    data = mixed_logit.panel(persons, seed).dropna(subset="mode").reset_index(drop=True)
    rng = np.random.default_rng(seed)
    ranks = np.argsort(rng.random((len(data), 3)), axis=1) + 1
    return data.assign(
        **{f"rank_{x}": ranks[:, j] for j, x in enumerate(MODES)},
        level=rng.integers(0, 4, len(data)),
        trips=rng.poisson(1.0, len(data)),
        price=data.cost_bus,
    )


def outcome(kind, **arguments):
    if kind in ("logit", "probit"):
        return choice("cost + time", kernel=kind, name="y", **arguments)
    if kind == "ranking":
        return hcm.Ranking({x: f"rank_{x}" for x in MODES}, "cost + time", name="y", **arguments)
    if kind == "ordinal":
        return hcm.Ordinal("level", "cost + time", levels=[0, 1, 2, 3], name="y", **arguments)
    return hcm.Count("trips", "cost + time", family="poisson", name="y", **arguments)


def for_kind(data, kind):
    """An outcome without alternatives has the bus's cost and time."""
    is_single = kind in ("ordinal", "count")
    return data.assign(cost=data.cost_bus, time=data.time_bus) if is_single else data


def model(name, kind, data, **common):
    case = CASES[name]
    common = {"person": "id", "fixed": {f"y_{x}": 0.0 for x in case.fixed}} | common
    return hcm.ChoiceModel(for_kind(data, kind), outcome(kind, **case.arguments), **common)


def truth(name, kind):
    case = CASES[name]
    variable = "wtp" if "wtp" in case.arguments else "coef"
    found = {"coef[cost]": COST, f"{variable}[time]": TIME}
    if kind == "ordinal":
        found |= {f"cut[{k}]": x for k, x in enumerate(CUTS, 1)}
    elif kind == "count":
        found["coef[Intercept]"] = 0.8
    else:
        found |= {f"{variable}[Intercept@{x}]": CONSTANTS[j] for j, x in enumerate(MODES) if j}
    return {f"y_{label}": x for label, x in (found | case.params).items()}


def rule(size):
    """Many nodes in one dimension, where a censored coefficient has a kink."""
    return normal_rule(size, [0, 80, 24, 9][size]) if size else (np.zeros((0, 1)), np.ones(1))


def coefficients(name, task):
    """The coefficients at (person's nodes, task's nodes), and the weights of the task's nodes."""
    case = CASES[name]
    (e,), weights = normal_rule(1, 16) if case.has_within else ([np.zeros(1)], np.ones(1))
    nodes = rule(case.size)[0]
    beta = dict(zip(MODES, CONSTANTS, strict=True)) | {"cost": COST, "time": TIME}
    beta |= case.tastes(task, e, *nodes[..., None])
    return {k: np.broadcast_to(x, (nodes.shape[1], len(e))) for k, x in beta.items()}, weights


def probability(name, kind, task):
    """The probability of a task's answer at each of the person's nodes."""
    (beta, weights), row = coefficients(name, task), task._asdict()
    if kind in ("ordinal", "count"):
        index = beta["cost"] * task.cost_bus + beta["time"] * task.time_bus
        if kind == "count":
            return poisson.pmf(task.trips, np.exp(0.8 + index)) @ weights
        cuts = [-np.inf, *CUTS, np.inf]
        return (ndtr(cuts[task.level + 1] - index) - ndtr(cuts[task.level] - index)) @ weights
    money = beta["cost"] if "wtp" in CASES[name].arguments else 1.0
    v = {
        x: beta["cost"] * row[f"cost_{x}"] + money * (beta[x] + beta["time"] * row[f"time_{x}"])
        for x in MODES
    }
    if kind == "ranking":
        ordered = [v[x] for x in sorted(MODES, key=lambda x: row[f"rank_{x}"])]
        return (softmax(ordered, axis=0)[0] * softmax(ordered[1:], axis=0)[0]) @ weights
    rivals = [v[x] for x in MODES if x != task.mode and (x != "car" or task.has_car)]
    if kind == "logit":
        return softmax([v[task.mode], *rivals], axis=0)[0] @ weights
    (errors,), each = normal_rule(1)
    beaten = [ndtr(np.sqrt(2) * (v[task.mode] - x)[..., None] + errors) for x in rivals]
    return np.prod(beaten, axis=0) @ each @ weights


def log_joint(name, kind, data):
    """The (persons, nodes) log of each node's weight times the likelihood there."""
    with np.errstate(divide="ignore"):
        logs = [
            sum(np.log(probability(name, kind, x)) for x in rows.itertuples())
            for _, rows in data.groupby("id", sort=False)
        ]
    return np.array(logs) + np.log(rule(CASES[name].size)[1])


def exact(name, kind, data):
    """Each person's log-likelihood at the truth."""
    return logsumexp(log_joint(name, kind, data), axis=1)


def conditional(name, kind, data, term):
    """Each person's posterior mean and sd of a coefficient's mean over their tasks."""
    weights = softmax(log_joint(name, kind, data), axis=1)
    own = []
    for _, rows in data.groupby("id", sort=False):
        each = (coefficients(name, x) for x in rows.itertuples())
        own.append(np.mean([beta[term] @ within for beta, within in each], axis=0))
    mean = np.sum(weights * own, axis=1)
    return mean, np.sqrt(np.sum(weights * (own - mean[:, None]) ** 2, axis=1))
