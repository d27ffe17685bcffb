"""The route study of Bhat, Dubey and Nagel (2015) as they specified it, with three indicators.

The parameters are their estimates. Their data are not public, so the shares of the causes and of
the answers, and the routes' attributes, are made up. `benchmarks.recovery` fits such surveys.
"""

from typing import Any

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from hcm_pymc.datasets.simulated import Seed, Simulated, Simulator

SKEWS, CORRELATION = {"pro": -0.52, "safe": -0.1}, -0.6
CAUSES = {
    "pro": {"age_18": 0.524, "age_25": 0.177, "age_35": 0.031, "male": 0.034, "single": 0.079},
    "safe": {"age_25_44": 0.022, "age_45": 0.079, "female": 0.084, "school": 0.209},
}
# Each item's loading, and cut points that about 20%, 50% and 85% of the answers lie below.
ITEMS = {
    "quality": ({"pro": 1.71}, [-2.0, -0.45, 1.45]),
    "rides": ({"pro": 0.27}, [-0.95, -0.05, 1.0]),
    "crash": ({"safe": -1.1}, [-1.25, 0.0, 1.55]),
}
# The paper's errors of utility have a variance of 1, where ours have 1/2.
TASTES = {
    term: value * 0.5**0.5
    for term, value in {
        "angle": -0.192,
        "parallel": -0.346,
        "turnover": -0.184,
        "length": -0.297,
        "long": -0.341,
        "continuous": 0.529,
        "hilly": 0.23,
        "steep": 0.087,
        "traffic": -0.273,
        "heavy": -0.882,
        "fast": -0.337,
        "stops": -0.3,
        "angle:safe": -0.014,
        "parallel:safe": -0.041,
        "turnover:safe": -0.191,
        "long:safe": -0.299,
        "traffic:safe": -0.339,
        "heavy:safe": -0.479,
        "fast:safe": -0.195,
        "hilly:pro": -0.115,
        "steep:pro": -0.252,
        "stops:pro": -0.3,
    }.items()
}


def simulate(persons: int = 1000, tasks: int = 4, *, random_seed: Seed = None) -> Simulated:
    """Simulate cyclists who choose among three unlabelled routes."""
    simulator = Simulator(random_seed, persons=persons, tasks=tasks)
    rng, skews = simulator.rng, np.array(list(SKEWS.values()))
    simulator.truth |= {f"latent_skew[{name}]": x for name, x in SKEWS.items()}
    simulator.truth["latent_corr[pro, safe]"] = CORRELATION
    given_half = np.array([[1, CORRELATION], [CORRELATION, 1]]) - np.outer(skews, skews)
    errors = np.outer(np.abs(rng.standard_normal(persons)), skews)
    errors += rng.multivariate_normal([0, 0], given_half, persons, method="cholesky")

    ages = {"age_18": 0.1, "age_25": 0.3, "age_35": 0.25, "age_45": 0.35}
    people = pd.DataFrame(rng.multinomial(1, list(ages.values()), persons), columns=list(ages))
    for name, share in {"male": 0.7, "single": 0.2, "school": 0.1}.items():
        people[name] = rng.binomial(1, share, persons)
    people["age_25_44"], people["female"] = people["age_25"] + people["age_35"], 1 - people["male"]
    latents = pd.DataFrame({x: simulator.index(x, CAUSES[x], people) for x in CAUSES}) + errors
    for name, (loading, cuts) in ITEMS.items():
        people[name] = simulator.ordinal(name, loading, cuts, latents)

    person, utilities = np.repeat(np.arange(persons), tasks), {}
    data = people.iloc[person].reset_index(names="id")
    for route in (1, 2, 3):
        own = {x: rng.binomial(1, 0.4, len(person)) for x in TASTES if ":" not in x}
        utilities[route] = simulator.index("route", TASTES, dict(latents.iloc[person]) | own)
        data = data.assign(**{f"{name}_{route}": column for name, column in own.items()})
    return simulator.result(data.assign(route=simulator.choice("route", utilities)))


def build(data: pd.DataFrame, **common: Any) -> hcm.ICLV:
    """Define the model of `simulate`."""
    return hcm.ICLV(
        data,
        latents={name: " + ".join(causes) for name, causes in CAUSES.items()},
        indicators=[hcm.Ordinal(name, *loading) for name, (loading, _) in ITEMS.items()],
        choice=hcm.Choice("route", " + ".join(TASTES), constants=False, kernel="probit"),
        skew=True,
        person="id",
        **common,
    )
