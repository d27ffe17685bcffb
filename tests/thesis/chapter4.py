"""Chapter 4 of Gopinath (1995): values of time, from 485 persons with 11 pairs of trips each.

Costs are in cents and times in minutes. The truths are the estimates of Tables 4.2 to 4.12. The
thesis has positive coefficients of a disutility, and numbers a criterion's levels from the larger
coefficient. The library does the opposite of both, so its truths have other signs.
"""

from functools import partial

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from tests.thesis.study import Study

PERSONS, PAIRS = 485, 11
# The share of each category but the base, for each set of dummies.
SHARES = [
    {"inc15": 0.04, "inc20": 0.06, "inc25": 0.1, "inc60": 0.25, "inc80": 0.18, "rich": 0.12},
    {"kids": 0.3, "dinks": 0.25, "solo": 0.15},
    {"part_time": 0.15},
    {"age20": 0.06, "age50": 0.33, "older": 0.14},
    {"female": 0.35},
    {"free35": 0.1, "free49": 0.35},
]
DUMMIES = [name for shares in SHARES for name in shares]
INCOME, HOUSEHOLD, FREE_TIME = DUMMIES[:6], DUMMIES[6:14], DUMMIES[14:]
MODIFIERS = [f"time:{x}" for x in HOUSEHOLD]
INTERACTIONS = [f"cost:{x}" for x in INCOME] + [f"time:{x}" for x in HOUSEHOLD + FREE_TIME]


def pairs(rng, persons):
    """Draw persons and their pairs. The fast trip asks 1.5 to 200 cents for a minute saved."""
    people = {"id": np.arange(persons)}
    for shares in SHARES:
        drawn = rng.multinomial(1, [*shares.values(), 1 - sum(shares.values())], persons)
        people |= dict(zip(shares, drawn.T, strict=False))
    data = pd.DataFrame(people).iloc[np.repeat(range(persons), PAIRS)].reset_index(drop=True)
    saved = rng.choice([2, 3, 5, 10, 15, 20, 30], len(data))
    price = np.round(saved * np.exp(rng.uniform(np.log(1.5), np.log(200), len(data))))
    time, cost = rng.integers(35, 60, len(data)), rng.integers(200, 600, len(data))
    return data.assign(
        time_cheap=time, time_fast=time - saved, cost_cheap=cost, cost_fast=cost + price
    )


def answered(rng, data, cost, time):
    """Let each pair be decided by a logit with these disutilities of a cent and of a minute."""
    gain = time * (data.time_cheap - data.time_fast) - cost * (data.cost_fast - data.cost_cheap)
    return data.assign(trip=np.where(gain > rng.logistic(size=len(data)), "fast", "cheap"))


def lasting(rng, data, sds, corr):
    """Draw two correlated normals for each person, and give them by pair."""
    normals = rng.multivariate_normal([0, 0], [[1, corr], [corr, 1]], data.id.max() + 1)
    return (normals * sds)[data.id].T


def trip(*terms, **options):
    formula = " + ".join(["cost", "time", *terms])
    return hcm.Choice("trip", formula, alternatives=["cheap", "fast"], constants=False, **options)


def labelled(variable, names, values, sign=1):
    return {f"{variable}[{x}]": sign * value for x, value in zip(names, values, strict=True)}


def with_interactions(cost, time, effects, sds=None, corr=0.0):
    """Describe Model 0, or with `sds` Model 8."""

    def simulate(rng, persons):
        data = pairs(rng, persons)
        own_cost, own_time = lasting(rng, data, sds or 0.0, corr)
        own_cost += cost + data[INCOME] @ effects[:6]
        own_time += time + data[HOUSEHOLD + FREE_TIME] @ effects[6:]
        return answered(rng, data, own_cost, own_time)

    truth = labelled("trip_coef", ["cost", "time", *INTERACTIONS], [cost, time, *effects], -1)
    random = {}
    if sds:
        random = {"random": {"cost": "normal", "time": "normal"}, "correlated": True}
        truth |= labelled("trip_random_sd", ["cost", "time"], sds)
        truth["trip_random_corr[cost, time]"] = corr
    build = partial(hcm.ChoiceModel, outcome=trip(*INTERACTIONS, **random), person="id")
    return Study(simulate, build, truth, PERSONS)


def of_criterion(name, coefficients, columns, criterion, thresholds=(0.0,)):
    """Give the library's truths of a criterion, which lists its constant and then its slopes."""
    numbers = range(len(coefficients), 0, -1)
    cuts = [criterion[0] - x for x in thresholds]
    return (
        labelled("trip_coef", [f"{name} | {name} {k}" for k in numbers], coefficients, -1)
        | labelled(f"membership_{name}_coef", columns, criterion[1:], -1)
        | labelled(f"membership_{name}_cut", numbers[1:], cuts)
    )


def one_dimension(costs, time, criterion, thresholds, persons=PERSONS):
    """Describe Model 1 or 2, whose classes differ in their sensitivity to cost."""

    def simulate(rng, persons):
        data = pairs(rng, persons)
        propensity = criterion[0] + data[DUMMIES] @ criterion[1:] + rng.normal(size=len(data))
        return answered(rng, data, np.take(costs, np.searchsorted(thresholds, propensity)), time)

    membership = hcm.OrdinalCriteria({"cost": " + ".join(DUMMIES)}, levels=len(costs))
    build = partial(
        hcm.LatentClass, outcome=trip(), membership=membership, panel="independent", person="id"
    )
    truth = of_criterion("cost", costs, DUMMIES, criterion, thresholds)
    return Study(simulate, build, truth | {"trip_coef[time]": -time}, persons)


def two_dimensions(costs, times, modifiers, of_cost, of_time, corr, panel, agent_sds=None):
    """Describe Model 3a, 3b, 5 or 6, with two levels of each sensitivity."""
    columns, terms = (FREE_TIME, MODIFIERS) if modifiers else (HOUSEHOLD + FREE_TIME, [])

    def simulate(rng, persons):
        data = pairs(rng, persons)
        if agent_sds:
            errors = lasting(rng, data, agent_sds, corr) + rng.normal(size=(2, len(data)))
        else:
            errors = lasting(rng, data if panel == "same" else data.assign(id=data.index), 1, corr)
        cost = np.take(costs, of_cost[0] + data[INCOME] @ of_cost[1:] + errors[0] > 0)
        time = np.take(times, of_time[0] + data[columns] @ of_time[1:] + errors[1] > 0)
        return answered(rng, data, cost, time + (data[HOUSEHOLD] @ modifiers if modifiers else 0))

    truth = of_criterion("cost", costs, INCOME, of_cost) | of_criterion(
        "time", times, columns, of_time
    )
    truth |= labelled("trip_coef", terms, modifiers, -1)
    criteria, options = {"cost": " + ".join(INCOME), "time": " + ".join(columns)}, {}
    if agent_sds:
        options = {"correlated": False, "agent_effects": "correlated"}
        sds = zip(criteria, agent_sds, strict=True)
        truth |= {f"membership_{x}_random_sd[Intercept]": sd for x, sd in sds}
    truth[f"membership_{'random_' * bool(agent_sds)}corr[cost, time]"] = corr
    membership = hcm.OrdinalCriteria(criteria, **options)
    arguments = {"membership": membership, "shared": terms, "panel": panel, "person": "id"}
    return Study(
        simulate, partial(hcm.LatentClass, outcome=trip(*terms), **arguments), truth, PERSONS
    )


def lognormal(cost, effects, location, sd, is_proportional, person=None):
    """Describe Model 4a, 4b or 7, whose value of time is lognormal for each pair or `person`."""

    def simulate(rng, persons):
        data = pairs(rng, persons)
        if is_proportional:
            # Table 4.11 gives older women of the lowest incomes a factor near or below 0. With
            # such persons the likelihood can be highest at a factor of 0, so there are none.
            data.loc[1 + data[DUMMIES] @ effects < 0.4, ["female", "age50", "older"]] = 0
        shift = data[DUMMIES] @ effects
        errors = rng.normal(size=len(data))[data.id if person else data.index]
        value = np.exp(location + sd * errors) * (1 + shift if is_proportional else np.exp(shift))
        return answered(rng, data, cost, cost * value)

    truth = {"trip_coef[cost]": -cost, "trip_wtp[time]": location, "trip_random_sd[time]": sd}
    mean, parameters = " + ".join(DUMMIES), None
    if is_proportional:
        mean = f"offset(np.log(1 + {' + '.join(f'b_{x} * {x}' for x in DUMMIES)}))"
        parameters = {f"b_{x}": 0.0 for x in DUMMIES}
        truth |= dict(zip(parameters, effects, strict=True))
    else:
        truth |= labelled("trip_random_mean", [f"time, {x}" for x in DUMMIES], effects)

    def build(data):
        outcome = trip(wtp="cost", random={"time": hcm.Taste("lognormal", mean=mean)})
        return hcm.ChoiceModel(data, outcome, person=person, parameters=parameters)

    return Study(simulate, build, truth, PERSONS)


def row(text):
    return [float(x) for x in text.split()]


STUDIES = {
    "4.2": with_interactions(
        0.0064,
        0.0937,
        row(".0016 .0008 .0007 -.0018 -.0019 -.0026")
        + row(".0179 .0103 .0198 .0212 .0225 -.0100 -.0192 -.0180 .0247 .0156"),
    ),
    "4.3": one_dimension(
        [0.023, 0.005],
        0.217,
        row("-.317 -.222 -.066 -.158 .407 .440 .781")
        + row(".305 .177 .269 .377 .545 -.109 -.240 -.319 .379 .401"),
        [0.0],
    ),
    "4.4": one_dimension(
        [0.024, 0.006, 0.004],
        0.220,
        row("-.268 -.213 -.064 -.144 .394 .422 .737")
        + row(".291 .172 .252 .347 .505 -.087 -.233 -.310 .372 .388"),
        [0.0, 1.211],
    ),
    "4.5": two_dimensions(
        [0.086, 0.018],
        [0.988, 0.081],
        [],
        row("-.015 -.132 -.100 -.063 .325 .391 .687"),
        row("-.837 -.469 -.299 -.272 -.537 -.581 .227 .222 .340 -.261 -.648"),
        0.600,
        "independent",
    ),
    "4.6": two_dimensions(
        [0.413, 0.028],
        [4.326, 0.910],
        row(".158 .175 .115 .116 .047 -.012 .014 -.057"),
        row("-.136 -.283 -.072 -.128 .245 .304 .579"),
        row(".116 -.294 -.347"),
        0.814,
        "independent",
    ),
    "4.7": lognormal(
        0.035,
        row(
            "-.249 .081 -.039 .378 .498 1.226 .379 .247 .246 .295 .614 -.093 -.185 -.186 .465 .523"
        ),
        2.479,
        0.992,
        is_proportional=True,
    ),
    "4.8": lognormal(
        0.040,
        row("-.211 .033 -.041 .281 .268 .580 .230 .120 .081 .227 .353 -.110 -.222 -.125 .335 .412"),
        2.574,
        0.999,
        is_proportional=False,
    ),
    "4.9": two_dimensions(
        [0.017, 0.008],
        [0.791, 0.129],
        row(".022 .016 .006 .028 .015 -.008 -.030 -.019"),
        row(".103 -.689 -.256 -.180 .105 .460 .706"),
        row(".974 -.386 -.544"),
        0.418,
        "same",
    ),
    "4.10": two_dimensions(
        [0.374, 0.033],
        [4.390, 0.930],
        row(".033 .075 .022 .039 -.032 .011 .018 -.004"),
        row("-.257 -.369 -.068 -.124 .435 .532 .983"),
        row("-.443 -.430 -.474"),
        0.187,
        "independent",
        agent_sds=[1.287, 1.573],
    ),
    "4.11": lognormal(
        0.010,
        row("-.586 -.324 -.234 .199 .431 .528")
        + row(".315 .276 .357 .385 .364 -.331 -.220 -.311 .564 .370"),
        2.552,
        0.881,
        is_proportional=True,
        person="id",
    ),
    "4.12": with_interactions(
        0.0130,
        0.1735,
        row("-.0005 .0007 .0002 -.0026 -.0035 -.0065")
        + row(".0379 .0262 .0302 .0277 .0227 -.0336 -.0444 -.0337 .0078 .0277"),
        sds=[0.0074, 0.0609],
        corr=0.0561,
    ),
}
