"""Surveys after the two designs of Daziano (2015): his Monte Carlo study, and his application."""

from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.datasets.simulated import Draws, Simulated
from hcm_pymc.errors import check_option

_CUTS = [-0.6, 0.7]
_LOADINGS = [1.2, 1.0, 0.8]


def simulate_latent_attributes(
    persons: int = 500, alternatives: int = 5, *, covariance: str = "iid", random_seed: Any = None
) -> Simulated:
    """Simulate one choice a person, where each alternative has a latent with three indicators.

    As in the paper's Monte Carlo study, three attributes are uniform on (0, 1). The paper does not
    give its parameters, so these are our own.

    Parameters
    ----------
    covariance : {"iid", "full"}
        Under "full", the errors' variances grow with the alternative, and neighbours correlate.

    Returns
    -------
    data : DataFrame
        For alternative 1: the attributes "x_1", "y_1" and "z_1"; the cause "w_1" of its latent
        "quality_1"; and the items "a_1", "b_1" and "c_1", of three levels. "choice" is the answer.
    truth : Series

    Examples
    --------
    >>> simulate_latent_attributes(100, 3, random_seed=1).data.shape
    (100, 22)
    """
    check_option("covariance", covariance, ["iid", "full"])
    draws, utilities = Draws(random_seed, persons=persons, alternatives=alternatives), {}
    data: dict[str, Any] = {}
    for j in range(1, alternatives + 1):
        latent, own = f"quality_{j}", dict(zip("xyz", draws.rng.random((3, persons)), strict=True))
        data |= {f"{name}_{j}": column for name, column in own.items()}
        data[f"w_{j}"] = draws.rng.standard_normal(persons)
        own[latent] = draws.rng.normal(draws.index(latent, {f"w_{j}": 0.5}, data))
        for item, loading in zip("abc", _LOADINGS, strict=True):
            data[f"{item}_{j}"] = draws.ordinal(f"{item}_{j}", {latent: loading}, _CUTS, own)
        tastes = {"x": -1.0, "y": 0.8, "z": 0.5, f"{latent}@{j}": 0.3 + 0.3 * j / alternatives}
        utilities[j] = draws.index("choice", tastes, own)
    places = np.arange(alternatives)
    errors = np.sqrt(1 + np.outer(places, places) / alternatives) * 0.4 ** abs(
        places - places[:, None]
    )
    cov = errors[1:, 1:] - errors[1:, :1] - errors[:1, 1:] + errors[0, 0]
    chosen = draws.choice("choice", utilities, cov / cov[0, 0] if covariance == "full" else None)
    return draws.result(pd.DataFrame(data | {"choice": chosen}))


_CAUSES = {
    "green": {"female": 0.3, "degree": 0.5},
    "pro_transit": {"urban": 0.7, "green": 0.5},
    "thrifty": {"income": -0.4},
}
_VEHICLE_COV = np.array([[1.0, 0.5, 0.5], [0.5, 1.4, 0.9], [0.5, 0.9, 1.2]])


def simulate_vehicle_survey(
    persons: int = 800, tasks: int = 4, *, random_seed: Any = None
) -> Simulated:
    """Simulate two experiments on the same people, who choose vehicles and then modes of travel.

    The Canadian survey that the paper uses is not public. This has its outline, with parameters of
    our own: three attitudes, one of which causes another, and a full covariance for the vehicles.

    Returns
    -------
    data : dict of DataFrames
        "people", "vehicles" and "modes", with the person in "id". Only commuters choose modes.
    truth : Series
        The parameters of ``models/vehicle_structural_choice.py``.

    Examples
    --------
    >>> list(simulate_vehicle_survey(100, random_seed=1).data)
    ['people', 'vehicles', 'modes']
    """
    draws = Draws(random_seed, persons=persons, tasks=tasks)
    rng, ids = draws.rng, 1 + np.arange(persons)
    people = pd.DataFrame(
        {"id": ids} | {x: rng.integers(0, 2, persons) for x in ("female", "degree", "urban")}
    )
    people["income"] = rng.standard_normal(persons).round(2)
    known = people.assign(Intercept=1.0)
    for name, slopes in _CAUSES.items():
        known[name] = rng.normal(draws.index(name, slopes, known))
        for k, loading in enumerate(_LOADINGS, 1):
            people[f"{name}_{k}"] = draws.ordinal(
                f"{name}_{k}", {name: loading}, [-1.2, -0.3, 0.6, 1.5], known
            )
    index = draws.index("transit_pass", {"Intercept": -1.0, "pro_transit": 0.8}, known)
    people["transit_pass"] = (rng.normal(index) > 0).astype(int)

    def experiment(
        name: str, who: Any, ranges: Any, tastes: Any, own: Any, cov: Any = None
    ) -> pd.DataFrame:
        rows, utilities = known.iloc[np.repeat(who, tasks)].reset_index(drop=True), {}
        table = rows[["id"]].copy()
        for option, slopes in own.items():
            drawn = {x: rng.uniform(a, b, len(rows)).round(2) for x, (a, b) in ranges.items()}
            table = table.assign(**{f"{x}_{option}": column for x, column in drawn.items()})
            specific = {f"{term}@{option}": slope for term, slope in slopes.items()}
            utilities[option] = draws.index(name, tastes | specific, dict(rows) | drawn)
        return table.assign(**{name: draws.choice(name, utilities, cov)})

    vehicles = experiment(
        "vehicle",
        np.arange(persons),
        {"price": (2.0, 4.0), "fuel": (0.5, 2.5), "stations": (0.25, 1.0)},
        {"price": -0.6, "fuel": -0.4, "stations": 0.6, "fuel:thrifty": -0.2},
        {
            "gasoline": {},
            "gas": {"Intercept": -0.5},
            "hybrid": {"Intercept": 0.1, "green": 0.35},
            "hydrogen": {"Intercept": -0.5, "green": 0.65},
        },
        _VEHICLE_COV,
    )
    modes = experiment(
        "mode",
        np.flatnonzero(rng.random(persons) < 0.7),
        {"cost": (1.0, 4.0), "time": (0.2, 1.2)},
        {"cost": -0.3, "time": -1.2, "cost:thrifty": -0.1},
        {
            "car": {},
            "transit": {"Intercept": -0.7, "pro_transit": 0.6},
            "bike": {"Intercept": -0.9, "green": 0.4},
        },
    )
    return draws.result({"people": people, "vehicles": vehicles, "modes": modes})
