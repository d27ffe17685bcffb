"""Simulated surveys after the two designs of Daziano (2015), for probit choices with latents.

In his Monte Carlo study, each alternative has a latent attribute. In his application, the same
people take part in two choice experiments, and one of their attitudes causes another.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.datasets.simulated import Seed, Simulated, Simulator
from hcm_pymc.errors import check_option

_CUTS = [-0.6, 0.7]
_LOADINGS = [1.2, 1.0, 0.8]


def simulate_latent_attributes(
    persons: int = 500, alternatives: int = 5, *, covariance: str = "iid", random_seed: Seed = None
) -> Simulated:
    """Simulate one choice a person, where each alternative has a latent with three indicators.

    As in the paper's Monte Carlo study, three attributes are uniform on (0, 1). The paper does not
    give its parameters, so these are our own.

    Parameters
    ----------
    persons : int
        The number of respondents.
    alternatives : int
        The number of alternatives, which are numbered from 1.
    covariance : {"iid", "full"}
        The covariance of the errors of utility. Under "full", their variances grow with the
        number of the alternative, and those with nearby numbers correlate.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same survey.

    Returns
    -------
    data : DataFrame
        For alternative 1: the attributes "x_1", "y_1" and "z_1"; the cause "w_1" of its latent
        "quality_1"; and the items "a_1", "b_1" and "c_1", of three levels. "choice" is the answer.
    truth : Series
        The parameters of ``models/latent_attributes.py``.

    Examples
    --------
    >>> simulate_latent_attributes(100, 3, random_seed=1).data.shape
    (100, 22)
    """
    check_option("covariance", covariance, ["iid", "full"])
    simulator, utilities = Simulator(random_seed, persons=persons, alternatives=alternatives), {}
    data: dict[str, ArrayLike] = {}
    for j in range(1, alternatives + 1):
        latent, attributes = (
            f"quality_{j}",
            dict(zip("xyz", simulator.rng.random((3, persons)), strict=True)),
        )
        data |= {f"{name}_{j}": column for name, column in attributes.items()}
        data[f"w_{j}"] = simulator.rng.standard_normal(persons)
        attributes[latent] = simulator.rng.normal(simulator.index(latent, {f"w_{j}": 0.5}, data))
        for item, loading in zip("abc", _LOADINGS, strict=True):
            data[f"{item}_{j}"] = simulator.ordinal(
                f"{item}_{j}", {latent: loading}, _CUTS, attributes
            )
        tastes = {"x": -1.0, "y": 0.8, "z": 0.5, f"{latent}@{j}": 0.3 + 0.3 * j / alternatives}
        utilities[j] = simulator.index("choice", tastes, attributes)
    k = np.arange(alternatives)
    error_cov = np.sqrt(1 + np.outer(k, k) / alternatives) * 0.4 ** abs(k - k[:, None])
    # From the covariance of the errors to that of their differences from the first.
    cov = error_cov[1:, 1:] - error_cov[1:, :1] - error_cov[:1, 1:] + error_cov[0, 0]
    chosen = simulator.choice(
        "choice", utilities, cov / cov[0, 0] if covariance == "full" else None
    )
    return simulator.result(pd.DataFrame(data | {"choice": chosen}))


_CAUSES = {
    "green": {"female": 0.3, "degree": 0.5},
    "pro_transit": {"urban": 0.7, "green": 0.5},
    "thrifty": {"income": -0.4},
}
# The covariance of the vehicles' errors, as differences from that of "gasoline".
_VEHICLE_COV = np.array([[1.0, 0.5, 0.5], [0.5, 1.4, 0.9], [0.5, 0.9, 1.2]])


def simulate_vehicle_survey(
    persons: int = 800, tasks: int = 4, *, random_seed: Seed = None
) -> Simulated:
    """Simulate two experiments on the same people, who choose vehicles and then modes of travel.

    The Canadian survey that the paper uses is not public. This has its outline, with parameters of
    our own: three attitudes, one of which causes another, and a full covariance for the vehicles.

    Parameters
    ----------
    persons : int
        The number of respondents. About 70% of them are commuters.
    tasks : int
        The number of choices that each makes in each experiment.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same survey.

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
    simulator = Simulator(random_seed, persons=persons, tasks=tasks)
    rng, ids = simulator.rng, 1 + np.arange(persons)
    people = pd.DataFrame(
        {"id": ids} | {x: rng.integers(0, 2, persons) for x in ("female", "degree", "urban")}
    )
    people["income"] = rng.standard_normal(persons).round(2)
    variables = people.assign(Intercept=1.0)
    for name, slopes in _CAUSES.items():
        variables[name] = rng.normal(simulator.index(name, slopes, variables))
        for k, loading in enumerate(_LOADINGS, 1):
            people[f"{name}_{k}"] = simulator.ordinal(
                f"{name}_{k}", {name: loading}, [-1.2, -0.3, 0.6, 1.5], variables
            )
    index = simulator.index("transit_pass", {"Intercept": -1.0, "pro_transit": 0.8}, variables)
    people["transit_pass"] = (rng.normal(index) > 0).astype(int)

    def experiment(
        name: str,
        respondents: Ints,
        ranges: Mapping[str, tuple[float, float]],
        generic: dict[str, float],
        by_alternative: Mapping[str, Mapping[str, float]],
        cov: Array | None = None,
    ) -> pd.DataFrame:
        """Draw the tasks of some persons, with each attribute uniform on its range."""
        rows, utilities = variables.iloc[np.repeat(respondents, tasks)].reset_index(drop=True), {}
        table = rows[["id"]].copy()
        for option, slopes in by_alternative.items():
            drawn = {x: rng.uniform(a, b, len(rows)).round(2) for x, (a, b) in ranges.items()}
            table = table.assign(**{f"{x}_{option}": column for x, column in drawn.items()})
            specific = {f"{term}@{option}": slope for term, slope in slopes.items()}
            utilities[option] = simulator.index(name, generic | specific, dict(rows) | drawn)
        return table.assign(**{name: simulator.choice(name, utilities, cov)})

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
    return simulator.result({"people": people, "vehicles": vehicles, "modes": modes})
