"""A simulated choice of bicycle routes, after the design of Bhat, Dubey and Nagel (2015).

It is data for an integrated choice and latent variable model whose latents are skew-normal.
"""

import numpy as np
import pandas as pd

from hcm_pymc.datasets.simulated import Seed, Simulated, Simulator
from hcm_pymc.errors import SpecificationError

_CORRELATION = -0.6  # of the normals that underlie the two attitudes
_CAUSES = {
    "pro_bicycle": {"young": 0.52, "single": 0.08},
    "safety": {"female": 0.08, "no_degree": 0.21},
}
# The coefficients and the cut points of each ordinal indicator.
_ITEMS = {
    "facilities": ({"pro_bicycle": 1.71}, [-2.0, -0.6, 0.9]),
    "leisure_rides": ({"pro_bicycle": 0.6, "female": -0.3}, [-1.1, -0.3, 0.5]),
    "crash_worry": ({"safety": 1.1}, [-1.0, 0.1, 1.2]),
    "helmet": ({"safety": 0.8}, [-1.0, -0.2, 0.7]),
}
# The coefficients and the error sd of each continuous indicator.
_CONTINUOUS = {
    "enjoyment": ({"Intercept": 5.0, "pro_bicycle": 1.2}, 0.5),
    "caution": ({"Intercept": 3.0, "safety": 0.9}, 0.6),
}
# The paper's coefficients of utility. Its errors have variance 1, where ours have 1/2.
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
    random_seed: Seed = None,
) -> Simulated:
    """Simulate cyclists with two skew-normal attitudes, who choose among three unlabelled routes.

    The paper's own data are not public. The skews, the correlation, the causes and the tastes are a
    part of its estimates. It has three ordinal indicators; this has four, and two continuous ones.

    Parameters
    ----------
    persons : int
        The number of cyclists.
    tasks : int
        The number of choices that each makes.
    skew : (float, float)
        The skews of the attitudes "pro_bicycle" and "safety". They must be possible beside the
        correlation of the underlying normals, which is -0.6.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same survey.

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
    simulator = Simulator(random_seed, persons=persons, tasks=tasks)
    rng = simulator.rng
    # The correlations of three normals: one that makes the skew, then one for each attitude.
    corr = np.array([[1, *skew], [skew[0], 1, _CORRELATION], [skew[1], _CORRELATION, 1]])
    if not np.linalg.eigvalsh(corr)[0] > 0:
        raise SpecificationError(
            f"skew={skew} is impossible for attitudes whose correlation is {_CORRELATION}. "
            "Strong skews must have opposite signs, as in (-0.9, 0.5)."
        )
    normals = rng.standard_normal((persons, 3)) @ np.linalg.cholesky(corr).T
    # Reflecting a draw whose first normal is negative conditions on that normal being positive.
    errors = np.sign(normals[:, :1]) * normals[:, 1:]
    simulator.truth |= {f"latent_skew[{x}]": value for x, value in zip(_CAUSES, skew, strict=True)}
    simulator.truth["latent_corr[pro_bicycle, safety]"] = _CORRELATION

    shares = {"young": 0.3, "single": 0.35, "female": 0.4, "no_degree": 0.3}
    people = pd.DataFrame(
        {"id": 1 + np.arange(persons)} | {x: rng.binomial(1, p, persons) for x, p in shares.items()}
    )
    variables = people.assign(Intercept=1.0)
    for (name, slopes), error in zip(_CAUSES.items(), errors.T, strict=True):
        variables[name] = simulator.index(name, slopes, variables) + error
    for name, (slopes, cuts) in _ITEMS.items():
        people[name] = simulator.ordinal(name, slopes, cuts, variables)
    for name, (slopes, sd) in _CONTINUOUS.items():
        people[name] = simulator.continuous(name, slopes, sd, variables)

    person = np.repeat(np.arange(persons), tasks)  # the person of each task
    data, utilities = people.iloc[person].reset_index(drop=True), {}
    tastes = {term: value * 0.5**0.5 for term, value in _TASTES.items()}
    for route in (1, 2, 3):
        attributes = {x: rng.integers(0, 2, len(person)) for x in tastes if ":" not in x}
        attributes["time"] = rng.integers(15, 46, len(person))
        utilities[route] = simulator.index(
            "route", tastes, dict(variables.iloc[person]) | attributes
        )
        data = data.assign(**{f"{name}_{route}": column for name, column in attributes.items()})
    return simulator.result(data.assign(route=simulator.choice("route", utilities)))
