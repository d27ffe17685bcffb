"""Latent class models of one small panel, each with its likelihood written out by hand."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, softmax

import hcm_pymc as hcm

MODES = ["bus", "car", "walk"]
ITEMS = ["q1", "q2", "q3"]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def table(persons, tasks=3, seed=0):
    """Give arbitrary answers. Costs are whole, so they tie, and some people cannot always walk."""
    rng, n = np.random.default_rng(seed), persons * tasks
    people = {"age": rng.standard_normal(persons), "male": rng.integers(0, 2, persons)}
    people |= {x: rng.permutation(persons) % 3 for x in ITEMS}
    people |= {"id": np.arange(persons), "usual": rng.choice(MODES, persons)}
    data = pd.DataFrame(people).iloc[np.repeat(range(persons), tasks)].reset_index(drop=True)
    for mode in MODES:
        data[f"cost_{mode}"], data[f"time_{mode}"] = rng.integers(0, 3, n), rng.uniform(0, 3, n)
    data["near"], data["stated"] = rng.random(n) < 0.85, rng.integers(0, 2, n)
    data["mode"] = np.where(data["near"], rng.choice(MODES, n), rng.choice(MODES[:2], n))
    return data.assign(rating=rng.permutation(n) % 3)


def choice(generic="cost + time", **options):
    options = {"alternatives": MODES, "available": {"walk": "near"}, "constants": False} | options
    return hcm.Choice("mode", generic, **options)


def attribute(rows, name):
    return np.array([rows[f"{name}_{mode}"] for mode in MODES], float).T


def offered(rows):
    return np.column_stack([np.ones((len(rows), 2), bool), rows["near"]])


def taken(rows, chances):
    return chances[np.arange(len(rows)), [MODES.index(x) for x in rows["mode"]]]


def logit(rows, cost, time, among=(1, 1, 1), constants=0.0, scale=1.0):
    """Give the chance of each task's choice, which is NaN if there is nothing to choose."""
    utility = constants + cost * attribute(rows, "cost") + time * attribute(rows, "time")
    utility = np.where(offered(rows) * among, utility * scale, -1e300)
    odds = np.exp(utility - utility.max(axis=1, keepdims=True)) * offered(rows) * among
    return taken(rows, odds / np.where(odds.any(axis=1), odds.sum(axis=1), np.nan)[:, None])


def best_of(utility, available=True):
    """Give probit probabilities, with errors of variance 1/2."""
    gaps = np.sqrt(2) * (utility[..., :, None] - utility[..., None, :])
    rivals = ~np.eye(utility.shape[-1], dtype=bool) & np.atleast_1d(available)[..., None, :]
    below = np.where(rivals[..., None], ndtr(gaps[..., None] + NODES), 1.0)
    return below.prod(axis=-2) @ WEIGHTS


def level(answer, index, cuts):
    edges = np.array([-np.inf, *cuts, np.inf])
    return ndtr(edges[answer + 1] - index) - ndtr(edges[answer] - index)


def mix(shares, chances, per_task=False):
    """Sum over the classes that can choose, for the person or for each task."""
    chances = np.array(chances) if per_task else np.prod(chances, axis=1, keepdims=True)
    shares = np.reshape(shares, (len(chances), -1)) * ~np.isnan(chances)
    return np.prod(np.nansum(shares * chances, axis=0) / shares.sum(axis=0))


def normal_mean(function):
    return sum(weight * function(z) for z, weight in zip(NODES, WEIGHTS, strict=True))


def cell(lower, upper, corr):
    law = stats.multivariate_normal([0, 0], [[1, corr], [corr, 1]])
    return law.cdf(np.clip(upper, -12, 12), lower_limit=np.clip(lower, -12, 12))


class Case(NamedTuple):
    """The arguments of LatentClass, its true values in label order, and a person's likelihood."""

    arguments: dict
    truth: list
    chance: Callable

    def model(self, data, **common):
        return hcm.LatentClass(
            data, **{"outcome": choice(), "person": "id"} | self.arguments | common
        )

    def params(self, model):
        return pd.Series(self.truth, model.parameters.index, float)


def tastes(rows, me):
    constants = np.array([0, 0.4, -0.3])
    shares = softmax([0, -0.3 + 0.8 * me.age, -0.9 - 0.5 * me.age])
    slopes = [(-1.5, -0.2), (-0.1, -1.6), (0.8, 0.5)]
    return mix(shares, [logit(rows, *x, constants=constants) for x in slopes])


def protocols(rows, me, per_task=False):
    cost = np.where(offered(rows), attribute(rows, "cost"), np.inf)
    cheapest = cost == cost.min(axis=1, keepdims=True)
    slowest = np.where(cheapest, attribute(rows, "time"), -1).argmax(axis=1)
    chances = [
        logit(rows, -0.8, -1.5),
        logit(rows, -0.8, 0.0, among=(0, 1, 1)),
        logit(rows, 0.0, 0.0, among=(0, 0, 1)),
        logit(rows, 0.0, 0.0, among=np.array(MODES) == me.usual),
        taken(rows, cheapest / cheapest.sum(axis=1, keepdims=True)),
        taken(rows, np.eye(3)[slowest]),
        logit(rows, 0.0, 0.0),
    ]
    return mix(softmax([0, -0.5, -1, -0.8, -0.6, -0.7, -0.9]), chances, per_task)


def probits(rows, me):
    def chances(cost, time):
        utility = cost * attribute(rows, "cost") + time * attribute(rows, "time")
        return taken(rows, best_of(utility, offered(rows)))

    shares = best_of(np.array([0, -0.2 + 0.6 * me.age, -0.5 - 0.4 * me.age]))
    return mix(shares, [chances(-1.0, -0.1), chances(-0.1, -1.0), chances(0.5, 0.3)])


def sensitivities(rows, me):
    index = np.array([0.8 * me.age, -0.7 * me.male])
    edges = [[-np.inf, -0.5, 0.7, np.inf], [-np.inf, -0.2, np.inf]]
    shares, chances = [], []
    for (i, time), (j, cost) in product(enumerate([0.1, -1.0, -3.0]), enumerate([-0.2, -2.0])):
        limits = (np.array([edges[0][i + k], edges[1][j + k]]) - index for k in (0, 1))
        shares.append(cell(*limits, 0.4))
        chances.append(logit(rows, cost, time))
    return mix(shares, chances)


def with_attitude(rows, me):
    def given(error):
        z = 0.5 * me.male + error
        measured = np.prod(
            [level(me[x], k * z, [-0.5, 0.8]) for x, k in zip(ITEMS, [1.2, 1, 0.8], strict=True)]
        )
        keen = expit(-0.3 + 1.2 * z)
        chances = [
            logit(rows, c, t, constants=np.array([0, 0.6 * z, 0]))
            for c, t in [(-1.5, -0.2), (-0.1, -1.6)]
        ]
        return measured * mix([1 - keen, keen], chances)

    return normal_mean(given)


def attention(rows, me, rule):
    sign = 1 if rule == "all" else -1
    first, second = ndtr(0.9 * sign + 1.8 * me.age), ndtr(0.7 * sign + 0.7 * me.male)
    time = first * second if rule == "all" else 1 - (1 - first) * (1 - second)
    cost = ndtr(0.4)
    shares = np.outer([1 - time, time], [1 - cost, cost]).ravel()
    return mix(shares, [logit(rows, -1.8 * c, -2.0 * t) for t, c in product([0, 1], repeat=2)])


def choice_sets(rows, me, per_task=False, effect=0.0):
    slope = -0.8 * rows["time_walk"].to_numpy() if per_task else 0.0
    passes = [expit(1.0), expit(0.5 + 1.0 * me.age + effect), expit(1.5 + slope)]
    sets = list(product([0, 1], repeat=3))
    shares = [
        np.prod(
            np.broadcast_arrays(*(p if x else 1 - p for p, x in zip(passes, each, strict=True))),
            axis=0,
        )
        for each in sets
    ]
    return mix(shares, [logit(rows, -1.2, -1.0, among=x) for x in sets], per_task)


def lognormal_time(rows, me):
    def within(cost, log_time, sd):
        return normal_mean(lambda e: logit(rows, cost, -np.exp(log_time + sd * e)).prod())

    return expit(0.5) * within(-1.8, -0.8, 0.5) + expit(-0.5) * within(0.2, 0.4, 0.6)


def agent_in_criteria(rows, me):
    def given(e):
        cheap = expit(0.3 + 1.0 * rows["stated"].to_numpy() + 1.4 * e)
        return mix([1 - cheap, cheap], [logit(rows, 0.0, -2.0), logit(rows, -2.5, 0.0)], True)

    return normal_mean(given)


def agent_in_utility(rows, me):
    def given(e):
        chances = [
            logit(rows, c, t, constants=np.array([0, sd * e, 0]))
            for c, t, sd in [(0, -2.0, 1.2), (-2.5, 0, 0.7)]
        ]
        return mix([expit(0.2), expit(-0.2)], chances, True)

    return normal_mean(given)


def scales(rows, me):
    stated = np.exp(-0.5 * rows["stated"].to_numpy())[:, None]
    chances = [logit(rows, -2.0, -1.5, scale=stated * x) for x in (1.0, np.exp(-1.8))]
    return mix([expit(0.3 - me.age), expit(me.age - 0.3)], chances)


def rating_and_indicator(rows, me):
    def given(cost, time, slope, cuts, own_cuts):
        rated = level(rows["rating"].to_numpy(), slope * rows["time_bus"].to_numpy(), cuts)
        return [np.prod(logit(rows, cost, time) * rated) * level(me.q1, 0.0, own_cuts)]

    chances = [
        given(-1.5, -0.2, 0.6, [0, 1.2], [0.4, 1.3]),
        given(-0.1, -1.6, -0.4, [-1, 0.3], [-1, -0.2]),
    ]
    return mix([expit(0.5), expit(-0.5)], chances)


def structure(rows, me):
    chances = [
        [np.prod([level(me[x], 0.0, cuts) for x in ITEMS])] for cuts in ([0.5, 1.4], [-1.2, -0.3])
    ]
    return mix([expit(0.6 - me.age), expit(me.age - 0.6)], chances)


PROTOCOLS = {
    "classes": {
        "traders": hcm.Utility(),
        "no_bus": hcm.Utility(alternatives=["car", "walk"], ignore=["time"]),
        "walkers": hcm.Captive("walk"),
        "habit": hcm.Inertia("usual"),
        "cheapest": hcm.Lexicographic("cost"),
        "dawdlers": hcm.Lexicographic(["cost", "time"], highest="time"),
        "careless": hcm.Uniform(),
    },
    "shared": ["cost"],
}
OF_PROTOCOLS = [-0.8, -1.5, -0.5, -1, -0.8, -0.6, -0.7, -0.9]
ONE_EACH = {"time": hcm.Utility(ignore="cost"), "cost": hcm.Utility(ignore="time")}
EACH_TASK = {"panel": "independent"}
CRITERIA = {"time": ["age", "male"], "cost": None}
OF_ALL, OF_ANY = ([-1.8, -2.0, 0.9 * x, 1.8, 0.7 * x, 0.7, 0.4] for x in (1, -1))

CASES = {
    "tastes": Case(
        {
            "outcome": choice(constants=True),
            "classes": 3,
            "shared": "Intercept",
            "membership": "age",
        },
        [0.4, -0.3, -1.5, -0.2, -0.1, -1.6, 0.8, 0.5, -0.3, -0.9, 0.8, -0.5],
        tastes,
    ),
    "protocols": Case(PROTOCOLS, OF_PROTOCOLS, protocols),
    "protocols for each task": Case(
        PROTOCOLS | EACH_TASK, OF_PROTOCOLS, lambda *x: protocols(*x, True)
    ),
    "probit": Case(
        {
            "outcome": choice(kernel="probit"),
            "classes": 3,
            "membership": hcm.ProbitMembership("age"),
        },
        [-1.0, -0.1, -0.1, -1.0, 0.5, 0.3, -0.2, -0.5, 0.6, -0.4],
        probits,
    ),
    "ordinal criteria": Case(
        {"membership": hcm.OrdinalCriteria({"time": "age", "cost": "male"}, levels={"time": 3})},
        [-0.2, -2.0, 0.1, -1.0, -3.0, 0.8, -0.5, 0.7, -0.7, -0.2, 0.4],
        sensitivities,
    ),
    "all criteria": Case(
        {"membership": hcm.BinaryCriteria(CRITERIA)}, OF_ALL, lambda *x: attention(*x, "all")
    ),
    "any criterion": Case(
        {"membership": hcm.BinaryCriteria(CRITERIA, rule="any")},
        OF_ANY,
        lambda *x: attention(*x, "any"),
    ),
    "choice sets": Case(
        {"membership": hcm.ChoiceSets({"bus": None, "car": "age", "walk": None}, link="logit")},
        [-1.2, -1.0, 1.0, 0.5, 1.0, 1.5],
        choice_sets,
    ),
    "choice sets for each task": Case(
        {"membership": hcm.ChoiceSets({"walk": "time", "car": "age", "bus": None}, link="logit")}
        | EACH_TASK,
        [-1.2, -1.0, 1.0, 0.5, 1.0, 1.5, -0.8],
        lambda *x: choice_sets(*x, True),
    ),
    "scale": Case(
        {
            "outcome": choice(scale="stated"),
            "classes": {"keen": hcm.Utility(), "noisy": hcm.Utility(scale=True)},
            "shared": "mode",
            "membership": "age",
        },
        [-2.0, -1.5, -0.5, -1.8, -0.3, 1.0],
        scales,
    ),
    "a rating and an indicator": Case(
        {
            "outcome": [choice(), hcm.Ordinal("rating", "time_bus")],
            "indicators": hcm.Ordinal("q1"),
            "classes": 2,
        },
        [0.4, 1.3, -1, -0.2, -1.5, -0.2, -0.1, -1.6, 0.6, -0.4, 0, 1.2, -1, 0.3, -0.5],
        rating_and_indicator,
    ),
    "latent structure": Case(
        {"outcome": None, "indicators": hcm.Ordinal(ITEMS), "classes": 2, "membership": "age"},
        [*[0.5, 1.4, -1.2, -0.3] * 3, -0.6, 1.0],
        structure,
    ),
    "lognormal time": Case(
        {"outcome": choice(random={"time": "-lognormal"}), "classes": 2},
        [-1.8, -0.8, 0.2, 0.4, 0.5, 0.6, -0.5],
        lognormal_time,
    ),
    "attitude": Case(
        {
            "outcome": choice(specific={"car": "z"}),
            "classes": 2,
            "shared": "z",
            "membership": "z",
            "latents": {"z": "male"},
            "indicators": hcm.Ordinal(ITEMS, "z"),
        },
        [0.5, 1.2, -0.5, 0.8, 1, -0.5, 0.8, 0.8, -0.5, 0.8, 0.6, -1.5, -0.2, -0.1, -1.6, -0.3, 1.2],
        with_attitude,
    ),
    "agent effect in membership": Case(
        {"classes": ONE_EACH, "membership": hcm.LogitMembership("stated", agent_effects=True)}
        | EACH_TASK,
        [-2.0, -2.5, 0.3, 1.0, 1.4],
        agent_in_criteria,
    ),
    "agent effect in utility": Case(
        {"outcome": choice(random={"Intercept@car": "normal"}), "classes": ONE_EACH} | EACH_TASK,
        [-2.0, -2.5, 1.2, 0.7, -0.2],
        agent_in_utility,
    ),
    "choice sets with an agent effect": Case(
        {
            "membership": hcm.ChoiceSets(
                {"walk": "time", "car": "age", "bus": None}, link="logit", agent_effects=True
            ),
            "fixed": {f"membership_{x}_random_sd": 0 for x in ("bus", "walk")},
        }
        | EACH_TASK,
        [-1.2, -1.0, 1.0, 0, 0.5, 1.0, 1.3, 1.5, -0.8, 0],
        lambda *x: normal_mean(lambda e: choice_sets(*x, True, 1.3 * e)),
    ),
}


def simulated(name, persons, tasks=3, seed=1):
    """Give a case's model on answers drawn from it, and the true values."""
    case = CASES[name]
    model = case.model(table(persons, tasks))
    return case.model(model.simulate(case.params(model), random_seed=seed)), case.params(model)
