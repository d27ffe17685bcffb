"""A simulated survey on automated vehicles, after the design of Asmussen, Mondal and Bhat (2020).

It is data for a generalized heterogeneous data model (GHDM): four attitudes, a probit choice and
two probit rankings, whose errors correlate.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hcm_pymc.arrays import Array
from hcm_pymc.datasets.simulated import Seed, Simulated, Simulator

# The share of the paper's sample that has each trait.
_SHARES = {"female": 0.644, "young": 0.584, "graduate": 0.509, "rich": 0.282, "children": 0.169}
# Coefficients by term: of each attitude, of each alternative of "timing", of each ranked option.
_CAUSES = {
    "driving": {"young": -0.6, "rich": 0.7},
    "mobility": {"children": 0.5, "young": -0.4},
    "safety": {"female": 0.8, "children": 0.5},
    "tech": {"graduate": 0.5, "young": 0.6},
}
_TIMING: dict[str, dict[str, float]] = {
    "never": {},
    "eventually": {"Intercept": 1.0, "safety": -0.5},
    "first": {"Intercept": -0.6, "safety": -0.7, "tech": 0.5},
}
_OPTIONS: dict[str, dict[str, float]] = {
    "regular": {},
    "automated": {"Intercept": 0.1, "driving": -0.5, "tech": 0.3},
    "shared": {"Intercept": -0.3, "mobility": -0.5, "safety:female": -0.2},
}
_SHARED_SD = 1.2  # of the error of the option "shared"
# The correlations of errors that are not 0. Each pair is in the order of the model's label.
_CORRELATIONS = {
    ("driving", "mobility"): 0.3,
    ("driving", "safety"): 0.3,
    ("safety", "tech"): -0.2,
    ("safety", "timing@eventually"): 0.4,
    ("driving", "first@automated"): 0.35,
    ("first@automated", "first@shared"): 0.5,
    ("first@automated", "second@automated"): 0.3,
    ("first@shared", "second@shared"): 0.3,
    ("second@automated", "second@shared"): 0.5,
}
_RANKINGS = ("first", "second")


def simulate_automated_vehicles(persons: int = 1021, *, random_seed: Seed = None) -> Simulated:
    """Simulate when people would adopt an automated vehicle, and how they rank three options twice.

    The paper's data are not public, and the parameters are our own. Two of the four attitudes are
    endogenous: their errors correlate with those of utilities.

    Parameters
    ----------
    persons : int
        The number of respondents.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same survey.

    Returns
    -------
    data : DataFrame
        A row a person: the choice "timing"; ranks such as "first_shared", with costs such as
        "first_cost_shared"; each attitude itself, as in "safety_score"; and three items that
        measure it, as in "safety_1".
    truth : Series
        The parameters of ``models/automated_vehicle_ghdm.py``, and of the items.

    Examples
    --------
    >>> simulate_automated_vehicles(random_seed=1).data.shape
    (1021, 35)
    """
    simulator = Simulator(random_seed, persons=persons)
    rng, names = simulator.rng, [*_CAUSES, *(f"timing@{x}" for x in _TIMING)]
    names += [f"{ranking}@{x}" for ranking in _RANKINGS for x in list(_OPTIONS)[1:]]
    corr = pd.DataFrame(np.eye(len(names)), names, names)
    for (a, b), value in _CORRELATIONS.items():
        corr.loc[a, b] = corr.loc[b, a] = value
        simulator.truth |= {f"error_corr[{a}, {b}]": value} if b not in _CAUSES else {}
    simulator.truth |= {
        f"latent_corr[{a}, {b}]": corr.loc[a, b] for a, b in combinations(_CAUSES, 2)
    }
    normals = np.linalg.cholesky(corr) @ rng.standard_normal((len(names), persons))
    errors = dict(zip(names, normals, strict=True))

    data: dict[str, ArrayLike] = {"id": 1 + np.arange(persons)}
    data |= {name: rng.binomial(1, share, persons) for name, share in _SHARES.items()}
    variables = data | {"Intercept": np.ones(persons)}
    for name, slopes in _CAUSES.items():
        data[f"{name}_score"] = variables[name] = (
            simulator.index(name, slopes, variables) + errors[name]
        )
        for k, loading in enumerate([1.4, 1.1, 0.9], 1):
            data[f"{name}_{k}"] = simulator.ordinal(
                f"{name}_{k}", {name: loading}, [-1.5, -0.4, 0.7, 1.8], variables
            )

    def specific_utility(outcome: str, option: str, slopes: dict[str, float]) -> Array:
        return simulator.index(
            outcome, {f"{term}@{option}": x for term, x in slopes.items()}, variables
        )

    utilities = [
        specific_utility("timing", x, y) + 0.5**0.5 * errors[f"timing@{x}"]
        for x, y in _TIMING.items()
    ]
    data["timing"] = np.array(list(_TIMING))[np.argmax(utilities, axis=0)]
    for name in _RANKINGS:
        utilities, simulator.truth[f"{name}_error_sd[shared]"] = [], _SHARED_SD
        for (option, slopes), sd in zip(_OPTIONS.items(), [0.0, 1.0, _SHARED_SD], strict=True):
            data[f"{name}_cost_{option}"] = cost = rng.uniform(2, 7, persons).round(1)
            error = sd * errors.get(f"{name}@{option}", 0.0)
            utilities.append(
                simulator.index(name, {"cost": -0.3}, {"cost": cost})
                + specific_utility(name, option, slopes)
                + error
            )
        # (options, persons): an argsort of an argsort gives ranks, here with 1 for the best.
        ranks = 1 + np.argsort(np.argsort(np.negative(utilities), axis=0), axis=0)
        data |= {f"{name}_{option}": x for option, x in zip(_OPTIONS, ranks, strict=True)}
    return simulator.result(pd.DataFrame(data))
