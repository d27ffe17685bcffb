"""A small panel whose persons live in zones, for the tests of groups and splines."""

import numpy as np
import pandas as pd

from tests.results import known_fits

MODES = ["bus", "car", "rail"]
ITEMS = ["q1", "q2", "q3"]


def grouped_survey(persons=60, tasks=4, zones=6, seed=0):
    """Simulate answers that depend on the zone. Two regions have half of the zones each."""
    rng, rows = np.random.default_rng(seed), persons * tasks
    person = np.repeat(np.arange(persons), tasks)
    zone, age = rng.permutation(persons)[person] % zones, rng.normal(size=persons)[person]
    care = 0.5 * age + rng.normal(size=zones)[zone] + rng.normal(size=persons)[person]
    table = {"id": person, "zone": zone, "region": np.where(zone % 2, "east", "west"), "age": age}
    table |= {"x": rng.normal(size=rows), "purpose": rng.choice(["fun", "shop", "work"], rows)}
    table |= {name: care + rng.normal(size=persons)[person] for name in ITEMS}
    table["y"] = np.sin(2 * table["x"]) + 0.5 * care + 0.5 * rng.normal(size=rows)
    table["owns"] = (0.5 * care + 0.5 * table["x"] > rng.normal(size=rows)).astype(int)
    for mode in MODES:
        table |= {f"{name}_{mode}": 2 * rng.random(rows) for name in ("cost", "time")}
        table[f"brand_{mode}"] = rng.choice(list("abcd"), rows)
    utilities = [rng.gumbel(size=rows) - table[f"cost_{x}"] + care * (x == "car") for x in MODES]
    return pd.DataFrame(table | {"mode": np.array(MODES)[np.argmax(utilities, axis=0)]})


def arbitrary_values(model, given=(), seed=0):
    """Give valid values of all parameters, with those `given`. None is 0 unless it must be."""
    rng, values = np.random.default_rng(seed), {}
    for label, row in model.parameters.iterrows():
        is_signed = row["role"].endswith(("effect", "coefficient", "constant", "cause"))
        size = rng.uniform(-1, 1) if is_signed else rng.uniform(0.2, 0.5)
        if row["free"]:
            values[label] = size + (row["role"] in ("loading", "error sd")) / 2
    return values | dict(given)


def fit_at(model, given=()):
    """Make a fit whose estimate is `given`, and arbitrary otherwise, without any search."""
    return known_fits.fit_at(model, arbitrary_values(model, given))
