"""Mixed logits and probits, with likelihoods by brute force outside the library."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

import hcm_pymc as hcm
from tests.oracles.iclv import MODES, choice, table

MEANS = {"Intercept@car": 0.3, "Intercept@walk": -0.2, "cost": -0.7, "time": -0.4}


class Case(NamedTuple):
    """`tastes` maps independent standard normals to the coefficients that vary."""

    arguments: dict
    params: dict
    tastes: object


def _standard(z, skew):
    mean = skew * np.sqrt(2 / np.pi)
    return (z - mean) / np.sqrt(1 - mean**2)


def _correlated_skew(u, v, w):
    skew = np.array([0.7, 0.0])
    root = np.linalg.cholesky([[1, 0.4], [0.4, 1]] - np.outer(skew, skew))
    z = np.outer(skew, abs(u)) + root @ [v, w]
    return {"cost": -0.7 + 0.6 * _standard(z[0], 0.7), "time": -0.4 + 0.5 * z[1]}


_TWO = {"random_sd[cost]": 0.6, "random_sd[time]": 0.5}
_CORRELATED = Case(
    {"random": {"cost": "normal", "time": "normal"}, "correlated": True},
    _TWO | {"random_corr[cost, time]": 0.6},
    lambda u, v: {"cost": -0.7 + 0.6 * u, "time": -0.4 + 0.5 * (0.6 * u + 0.8 * v)},
)
_SCALED = Case(
    {"random": {"cost": "normal"}, "scale": "stated"},
    {"random_sd[cost]": 0.6, "scale[stated]": 0.5},
    lambda u: {"cost": -0.7 + 0.6 * u},
)
_LOGNORMAL = Case(
    {"random": {"cost": "-lognormal", "time": "lognormal"}},
    _TWO,
    lambda u, v: {"cost": -np.exp(-0.7 + 0.6 * u), "time": np.exp(-0.4 + 0.5 * v)},
)


def _probit(case):
    return case._replace(arguments=case.arguments | {"kernel": "probit"})


CASES = {
    "correlated": _CORRELATED,
    "scaled": _SCALED,
    "lognormal": _LOGNORMAL,
    "agent effects": Case(
        {"random": {"Intercept": "normal"}},
        {f"random_sd[Intercept@{x}]": sd for x, sd in zip(MODES, [0.5, 0.8, 1.1], strict=True)},
        lambda u, v, w: {
            "Intercept@bus": 0.5 * u,
            "Intercept@car": 0.3 + 0.8 * v,
            "Intercept@walk": -0.2 + 1.1 * w,
        },
    ),
    "skew": Case(
        {"random": {"cost": "skew-normal"}},
        {"random_sd[cost]": 0.6, "random_skew[cost]": -0.8},
        lambda u, v: {"cost": -0.7 + 0.6 * _standard(-0.8 * abs(u) + 0.6 * v, -0.8)},
    ),
    "correlated skew": Case(
        {"random": {"cost": "skew-normal", "time": "normal"}, "correlated": True},
        _TWO | {"random_skew[cost]": 0.7, "random_corr[cost, time]": 0.4},
        _correlated_skew,
    ),
    "wtp": Case(
        {"random": {"cost": "-lognormal", "time": "normal"}, "correlated": True, "wtp": "cost"},
        _TWO | {"random_corr[cost, time]": 0.6},
        lambda u, v: {"cost": -np.exp(-0.7 + 0.6 * u), "time": -0.4 + 0.5 * (0.6 * u + 0.8 * v)},
    ),
    "normal wtp": _CORRELATED._replace(arguments=_CORRELATED.arguments | {"wtp": "cost"}),
    "probit correlated": _probit(_CORRELATED),
    "probit scaled": _probit(_SCALED),
    "probit lognormal": _probit(_LOGNORMAL),
}


def panel(persons=24, seed=0):
    data, rng = table(persons, seed), np.random.default_rng(seed + 1)
    times = {f"time_{mode}": rng.uniform(0, 2, len(data)) for mode in MODES}
    return data.assign(**times, stated=rng.integers(0, 2, len(data)))


def mixture(name, data, **common):
    outcome = choice("cost + time", **{"kernel": "logit"} | CASES[name].arguments)
    return hcm.ChoiceModel(data, outcome, **{"person": "id"} | common)


def truth(name):
    case = CASES[name]
    in_money = {x for x in MEANS if "wtp" in case.arguments and x != "cost"}
    means = {f"{'wtp' if x in in_money else 'coef'}[{x}]": mean for x, mean in MEANS.items()}
    return {f"mode_{label}": value for label, value in (means | case.params).items()}


def normal_rule(size, half=16):
    """Gauss-Legendre on each side of 0, where abs() has its kink."""
    x, w = np.polynomial.legendre.leggauss(half)
    x = np.r_[-3.25 * (x + 1), 3.25 * (x + 1)]
    w = np.tile(w, 2) * np.exp(-(x**2) / 2)
    nodes, weights = (np.reshape(np.meshgrid(*[y] * size), (size, -1)) for y in (x, w / w.sum()))
    return nodes, weights.prod(axis=0)


def shares(name, task):
    """The probability of each mode at each node, and the weights of the nodes."""
    case, row = CASES[name], task._asdict()
    nodes, weights = normal_rule(case.tastes.__code__.co_argcount)
    beta = {"Intercept@bus": 0.0} | MEANS | case.tastes(*nodes)
    cost = np.array([[row[f"cost_{x}"]] for x in MODES])
    rest = [beta[f"Intercept@{x}"] + beta["time"] * row[f"time_{x}"] + 0 * weights for x in MODES]
    v = beta["cost"] * (cost + rest) if "wtp" in case.arguments else beta["cost"] * cost + rest
    v *= np.exp(case.params.get("scale[stated]", 0) * task.stated)
    v[1] -= 1e3 * (1 - task.has_car)
    if case.arguments.get("kernel") != "probit":
        return softmax(v, axis=0), weights
    (errors,), each = normal_rule(1)
    # An alternative beats the others with the probability of this product, given its own error.
    beats = ndtr(np.sqrt(2) * (v[:, None] - v)[..., None] + errors)
    beats[range(3), range(3)] = 1
    return beats.prod(axis=1) @ each, weights


def exact(name, data):
    """Each person's log-likelihood at the truth."""
    logliks = []
    for _, rows in data.groupby("id", sort=False):
        given = [(*shares(name, x), MODES.index(x.mode)) for x in rows.itertuples()]
        logliks.append(np.log(np.prod([p[j] for p, _, j in given], axis=0) @ given[0][1]))
    return np.array(logliks)
