"""One small survey, and a plain and a nonlinear model of it by each builder.

``python -m tests.example_models FOLDER`` saves a fit of each, as the fixtures of a new format.
"""

import functools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from tests.oracles import spatial_model

MODES = ["bus", "car", "walk"]
BUILDERS = ["ChoiceModel", "ICLV", "LatentClass", "GHDM", "SpatialGOR"]
NONLINEAR = [f"{builder} nonlinear" for builder in BUILDERS]
ITEMS = hcm.Ordinal(["q1", "q2", "q3"], "green", levels=[1, 2, 3])


def table(persons=200, tasks=4, seed=0):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(persons), tasks)
    people = spatial_model.table(persons, seed).rename(columns={"a": "age", "b": "male"})
    people = people.assign(id=[f"p{k}" for k in range(persons)], w=rng.uniform(0.5, 1.5, persons))
    green = rng.normal(0.5 * people.age - 0.7 * people.male)
    for item in ITEMS.columns:
        people[item] = 1 + np.searchsorted([-0.8, 0.5], rng.normal(green))
    people["region"], people["price"] = (
        rng.choice(["east", "west"], persons),
        rng.gamma(4, 0.5, persons),
    )
    people["level"] = np.minimum(people["level"] + (rng.random(persons) > people.price / 2), 2)
    is_hurried = rng.logistic(people.age) > 0
    data = people.iloc[who].reset_index(drop=True)
    cost, time = rng.uniform(0.5, 3, (2, len(who), 3))
    utility = -1.2 * cost - np.where(is_hurried, 2.5, 0.4)[who, None] * time
    utility[:, 1] += 0.5 - 0.8 * green[who] + 0.4 * data.male
    for j, mode in enumerate(MODES):
        data[f"cost_{mode}"], data[f"time_{mode}"] = cost[:, j], time[:, j]
    return data.assign(mode=np.array(MODES)[rng.gumbel(utility).argmax(axis=1)])


def choice(car="male", generic="cost + time", **others):
    return hcm.Choice("mode", generic, specific={"car": car}, **others)


def model(builder, data=None, **common):
    """Each has a main outcome with levels, a cost, and the 0/1 variable "male"."""
    data, common = data_of(builder) if data is None else data, {"person": "id", **common}
    if builder in NONLINEAR:
        return nonlinear_model(builder.split()[0], data, common)
    attitude = {"latents": {"green": "age + male"}, "indicators": ITEMS}
    if builder == "ChoiceModel":
        return hcm.ChoiceModel(data, choice(random={"time": "-lognormal"}), weights="w", **common)
    if builder == "ICLV":
        return hcm.ICLV(data, choice=choice("male + green + green:cost"), **attitude, **common)
    if builder == "LatentClass":
        membership = hcm.LogitMembership("age + male")
        own = {"classes": 2, "membership": membership, "shared": ["Intercept", "male"]}
        return hcm.LatentClass(data, choice(), **own, **common)
    if builder == "GHDM":
        outcomes = [hcm.Ordinal("level", "green + price"), choice("green + level", kernel="probit")]
        return hcm.GHDM(
            data, outcomes=outcomes, correlate=[("green", "level")], **attitude, **common
        )
    outcome = hcm.Ordinal("level", "age + male + price", thresholds="male")
    return hcm.SpatialGOR(
        data, outcome, coordinates=["x", "y"], spatial_weights=hcm.Nearest(5), **common
    )


def nonlinear_model(builder, data, common):
    """Together these have every kind of parameter in a formula, of taste and of scale."""
    curved = {"parameters": {"power": hcm.Prior("Normal", mu=1, sigma=0.3)}, **common}
    attitude = {"latents": {"green": "age + male"}, "markers": {"green": "q1"}}
    attitude["indicators"] = hcm.Ordinal(ITEMS.columns, "green", levels=[1, 2, 3], cuts="symmetric")
    if builder == "ChoiceModel":
        outcome = choice(
            generic="offset(b * cost * price**elasticity) + time",
            random={"time": hcm.Taste("-log-uniform", mean="age", within=True)},
        )
        own = {"parameters": {"b": -1.0, "elasticity": 0.0}, "bounds": {"b": (None, 0)}}
        return hcm.ChoiceModel(data, outcome, weights="w", **own, **common)
    if builder == "ICLV":
        outcome = choice("male + green", "cost:np.exp(slope * green) + time", scale="green")
        return hcm.ICLV(data, choice=outcome, parameters={"slope": 0.0}, **attitude, **common)
    if builder == "LatentClass":
        own = {"classes": 2, "membership": "age + male", "shared": ["Intercept", "male"]}
        return hcm.LatentClass(data, choice(generic="cost + boxcox(time, power)"), **own, **curved)
    level = "boxcox(price, power)"
    if builder == "GHDM":
        mode = choice("green + level", "cost + boxcox(time, power)", kernel="probit")
        outcomes = [hcm.Ordinal("level", f"green + {level}", scale="male"), mode]
        return hcm.GHDM(data, outcomes=outcomes, **attitude, **curved)
    outcome = hcm.Ordinal("level", f"age + male + {level}", thresholds={2: "male"}, scale="region")
    return hcm.SpatialGOR(
        data, outcome, coordinates=["x", "y"], spatial_weights=hcm.Nearest(5), **curved
    )


def data_of(builder, seed=0):
    return (
        table(300, 1, seed) if builder.split()[0] in ("GHDM", "SpatialGOR") else table(150, 4, seed)
    )


@functools.cache
def fitted(builder, method="map"):
    options = {"draws": 200} | ({"chains": 1, "tune": 60, "draws": 100} if method == "nuts" else {})
    options |= {"n": 400} if method == "advi" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.ConvergenceWarning)
        starts = 4 if builder.startswith("LatentClass") else None
        return model(builder).fit(
            method, random_seed=1, progressbar=False, starts=starts, **options
        )


def outcome_of(builder):
    return "level" if builder.startswith("SpatialGOR") else "mode"


if __name__ == "__main__":
    for name in BUILDERS:
        fit, path = fitted(name, "nuts" if name == "ICLV" else "map"), Path(sys.argv[1], name)
        fit.save(path.with_suffix(".nc"))
        predicted = fit.predict(outcome=outcome_of(name)).head(5).rename(columns=str)
        pd.concat({"summary": fit.summary().stack(), "predict": predicted.stack()}).to_csv(
            path.with_suffix(".csv")
        )
