"""A simulated choice experiment with two products and an opt-out, as a wide and as a long table."""

import numpy as np
import pandas as pd

ALTERNATIVES = ["A", "B", "none"]
ATTRIBUTES = {k: {x: f"{k}_{x}" for x in "AB"} for k in ("price", "organic", "brand")}
LONG = {"task": "task", "alternative": "product"}


def purchases(persons=100, tasks=4):
    rng, size = np.random.default_rng(1), persons * tasks
    who = np.repeat(np.arange(persons), tasks)
    data = pd.DataFrame({"id": who, "task": np.arange(size)})
    data["income"] = rng.uniform(1, 5, persons)[who]
    data["female"] = rng.integers(0, 2, persons)[who]
    utilities = rng.gumbel(size=(size, 3)) - [0, 0, 1]
    taste = -np.exp(rng.normal(-0.5, 0.5, persons))[who]
    for j, x in enumerate("AB"):
        price = data[f"price_{x}"] = rng.choice([1.0, 2.0, 3.0, 4.0], size)
        organic = data[f"organic_{x}"] = rng.integers(0, 2, size)
        brand = data[f"brand_{x}"] = rng.choice(["x", "y", "z"], size)
        utilities[:, j] += taste * price + 0.7 * organic + (brand == "z") * (0.3 + data.female)
    return data.assign(pick=np.array(ALTERNATIVES)[utilities.argmax(axis=1)])


def prices(data, attribute="price"):
    """Give an attribute as (tasks, alternatives), with 0 for the opt-out."""
    return np.c_[data[[f"{attribute}_A", f"{attribute}_B"]], np.zeros(len(data))]


def as_long(data, placeholder):
    """Stack the alternatives. The opt-out has a placeholder for numbers, and no brand."""
    own = [
        data[["id", "task", "income", "female"]].assign(
            product=x,
            pick=data.pick == x,
            **{k: data.get(f"{k}_{x}", placeholder) for k in ("price", "organic")},
            brand=data.get(f"brand_{x}"),
        )
        for x in ALTERNATIVES
    ]
    return pd.concat(own).sort_values("task", kind="stable", ignore_index=True)
