"""A stated choice of bicycle routes, after the design of Bhat, Dubey and Nagel (2015)."""

from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.datasets.simulated import Draws, Simulated
from hcm_pymc.errors import SpecificationError

_CORRELATION = -0.6
_CAUSES = {
    "pro_bicycle": {"young": 0.52, "single": 0.08},
    "safety": {"female": 0.08, "no_degree": 0.21},
}
_ITEMS = {
    "facilities": ({"pro_bicycle": 1.71}, [-2.0, -0.6, 0.9]),
    "leisure_rides": ({"pro_bicycle": 0.6, "female": -0.3}, [-1.1, -0.3, 0.5]),
    "crash_worry": ({"safety": 1.1}, [-1.0, 0.1, 1.2]),
    "helmet": ({"safety": 0.8}, [-1.0, -0.2, 0.7]),
}
_SCORES = {
    "enjoyment": ({"Intercept": 5.0, "pro_bicycle": 1.2}, 0.5),
    "caution": ({"Intercept": 3.0, "safety": 0.9}, 0.6),
}
# The paper's, whose errors have variance 1.
_TASTES = {
    "time": -0.032,
    "parking": -0.346,
    "continuous": 0.529,
    "steep": 0.087,
    "traffic": -0.882,
    "fast": -0.337,
    "steep:pro_bicycle": -0.252,
    "traffic:safety": -0.479,
    "fast:safety": -0.195,
}


def simulate_bicycle_routes(
    persons: int = 1000,
    tasks: int = 4,
    *,
    skew: tuple[float, float] = (-0.52, -0.1),
    random_seed: Any = None,
) -> Simulated:
    """Simulate cyclists with two skew-normal attitudes, who choose among three unlabelled routes.

    The paper's own data are not public. The skews, the correlation, the causes and the tastes are a
    part of its estimates. It has three ordinal indicators; this has four, and two continuous ones.

    Parameters
    ----------
    skew : (float, float)
        Of the attitudes "pro_bicycle" and "safety", whose normals have the correlation -0.6.

    Returns
    -------
    data : DataFrame
        A row a task, with attributes such as "time_1" and the chosen "route".
    truth : Series
        The parameters of ``models/bicycle_route_skew_iclv.py``.

    Examples
    --------
    >>> data, truth = simulate_bicycle_routes(200, random_seed=1)
    >>> len(data), float(truth["latent_skew[pro_bicycle]"])
    (800, -0.52)
    """
    draws = Draws(random_seed, persons=persons, tasks=tasks)
    rng, whole = (
        draws.rng,
        np.array([[1, *skew], [skew[0], 1, _CORRELATION], [skew[1], _CORRELATION, 1]]),
    )
    if not np.linalg.eigvalsh(whole)[0] > 0:
        raise SpecificationError(
            f"skew={skew} is impossible for attitudes whose correlation is {_CORRELATION}. "
            "Strong skews must have opposite signs, as in (-0.9, 0.5)."
        )
    normals = rng.standard_normal((persons, 3)) @ np.linalg.cholesky(whole).T
    errors = np.sign(normals[:, :1]) * normals[:, 1:]
    draws.truth |= {f"latent_skew[{x}]": value for x, value in zip(_CAUSES, skew, strict=True)}
    draws.truth["latent_corr[pro_bicycle, safety]"] = _CORRELATION

    shares = {"young": 0.3, "single": 0.35, "female": 0.4, "no_degree": 0.3}
    people = pd.DataFrame(
        {"id": 1 + np.arange(persons)} | {x: rng.binomial(1, p, persons) for x, p in shares.items()}
    )
    known = people.assign(Intercept=1.0)
    for (name, slopes), error in zip(_CAUSES.items(), errors.T, strict=True):
        known[name] = draws.index(name, slopes, known) + error
    for name, (slopes, cuts) in _ITEMS.items():
        people[name] = draws.ordinal(name, slopes, cuts, known)
    for name, (slopes, sd) in _SCORES.items():
        people[name] = draws.continuous(name, slopes, sd, known)

    who = np.repeat(np.arange(persons), tasks)
    data, utilities = people.iloc[who].reset_index(drop=True), {}
    tastes = {term: value * 0.5**0.5 for term, value in _TASTES.items()}
    for route in (1, 2, 3):
        own = {x: rng.integers(0, 2, len(who)) for x in tastes if ":" not in x}
        own["time"] = rng.integers(15, 46, len(who))
        utilities[route] = draws.index("route", tastes, dict(known.iloc[who]) | own)
        data = data.assign(**{f"{name}_{route}": column for name, column in own.items()})
    return draws.result(data.assign(route=draws.choice("route", utilities)))
