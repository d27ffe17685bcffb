"""A small survey with every kind of answer, and the means to evaluate graphs without compiling."""

import warnings

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

import hcm_pymc as hcm
from hcm_pymc.builders import building
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.starts.rough import rough_start

PYTHON = Mode(linker="py", optimizer=None)
MODES = ["bus", "car", "walk"]


def survey(persons=40, tasks=1, seed=0):
    """The answers are noise, since any answers have a likelihood. Some are missing."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(persons), "w": rng.uniform(0.5, 1.5, persons)})
    for name in ["age", "x", "y", "score", *(f"z{k}" for k in range(10))]:
        people[name] = rng.normal(size=persons)
    people["male"], people["zone"] = rng.integers(0, 2, persons), rng.integers(1, 5, persons)
    people["region"] = rng.choice(["east", "north", "west"], persons)
    for name in ["q1", "q2", "q3", "q4", "level"]:
        people[name] = rng.integers(1, 4, persons).astype(float)
    people.loc[::7, "q2"], people.loc[::5, ["score", "z3"]] = np.nan, np.nan
    people["owns"], people["trips"] = rng.integers(0, 2, persons), rng.poisson(2, persons)
    people["spent"] = np.maximum(rng.normal(0.5, 1, persons), 0)
    rows = np.repeat(np.arange(persons), rng.integers(min(tasks, 2), tasks + 1, persons))
    data = people.iloc[rows].reset_index(drop=True)
    for mode in MODES:
        data[f"cost_{mode}"], data[f"time_{mode}"] = rng.uniform(0.5, 3, (2, len(data)))
    data["mode"], data["late"] = rng.choice(MODES, len(data)), rng.integers(0, 2, len(data))
    data["has_car"] = 1 * ((data["mode"] == "car") | (rng.random(len(data)) < 0.7))
    ranks = rng.permuted(np.tile([1, 2, 3], (len(data), 1)), axis=1)
    ranks[::4] = np.maximum(ranks[::4] - 1, 1)  # two tie for the first place
    data[[f"rank_{mode}" for mode in MODES]] = ranks
    return data


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.HCMWarning)
        return function(*args, **kwargs)


def start_of(core):
    if core.spec.classes:
        return ParameterTransform(core.parameters).inside({}, {}).values
    return rough_start(core, True)


def built(model, form, **arguments):
    """Build a model at its rough start, without the search for a mode that classes ask for."""
    first = building.typical_points
    building.typical_points = lambda core: core.read(start_of(core))[None]
    try:
        return quietly(model.build, form, **arguments)
    finally:
        building.typical_points = first


def somewhere(model, seed=0):
    """Give valid values of all labels, none of which is special."""
    posterior, rng = Posterior(model.core), np.random.default_rng(seed)
    centre = posterior.locate(start_of(model.core))
    point = posterior.around(centre, rng.normal(0, 0.25, (1, posterior.size)))[0]
    return pd.Series(point, model.core.parameters.labels)


def as_inputs(model):
    """Give a vector of the free parameters, and ``values=`` that takes them from it."""
    vector = pt.dvector()
    return vector, {label: vector[k] for k, label in enumerate(model.core.parameters.free)}


def evaluated(outputs, inputs=None):
    inputs = inputs or {}
    function = pytensor.function(list(inputs), outputs, mode=PYTHON, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        return function(*inputs.values())
