"""A simulated survey of cycling, after the design of Bhat, Astroza and Hamdi (2017).

It is data for a spatial generalized ordered probit with skew-normal errors. The propensities to
cycle solve y = lag W y + X b + e, where W holds the weights of each person's neighbours.
"""

import math

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.datasets.simulated import Seed, Simulated, Simulator
from hcm_pymc.errors import SpecificationError, check_option

_NAME = "cycling"
_LEVELS = ["never", "occasionally", "infrequently", "frequently", "every day"]
_SLOPES = {
    "male": 0.31,
    "degree": 0.19,
    "age_35_54": 0.32,
    "full_time": -0.11,
    "cars": -0.4,
    "children": -0.43,
    "low_income": -0.32,
    "lane_miles": 0.3,
}
# For each gap between cut points: the constant of its log, and the slopes in degree and lane miles.
_GAPS = [(0.05, -0.23, -0.04), (-0.9, -0.19, 0.0), (0.0, 0.0, -0.08)]
_FIRST_CUT = 0.2  # how far the first cut point lies above the mean propensity
_GROUPS_A_PERSON = 2647 / 3760  # census block groups
_PERSONS_A_TOWN = 150
# The region is a square whose side, in miles, is this times the square root of the persons.
_SIDE = 70 / math.sqrt(3760)
_LEAST_DISTANCE = 0.5  # miles; it also stands for the distance within a block group


def _weights(points: Array, neighbours: int | None) -> Array | sparse.csr_array:
    """Give the (persons, persons) spatial weights, whose rows add up to 1.

    They fall with the cube of the distance, or are equal on each person's nearest `neighbours`.
    """
    from scipy.spatial import KDTree  # slow to import
    from scipy.spatial.distance import cdist  # slow to import

    if neighbours is None:
        weights = np.maximum(cdist(points, points), _LEAST_DISTANCE) ** -3.0
        np.fill_diagonal(weights, 0.0)
        return weights / weights.sum(axis=1, keepdims=True)
    # (persons, neighbours). The nearest point is the person's own, and is dropped.
    nearest = KDTree(points).query(points, neighbours + 1)[1][:, 1:]
    starts = neighbours * np.arange(len(points) + 1)
    entries = np.full(nearest.size, 1 / neighbours), nearest.ravel(), starts
    return sparse.csr_array(entries, (len(points), len(points)))


def simulate_bicycling(
    persons: int = 3760,
    *,
    lag: float = 0.152,
    skew: float = 0.19,
    form: str | None = "shared",
    neighbours: int | None = None,
    random_seed: Seed = None,
) -> Simulated:
    """Simulate five levels of cycling, by people who live in towns and follow their neighbours.

    The size, the levels, the weights, the lag and the skew are the paper's. The map, the
    covariates and the other parameters are our own, and give about the paper's shares.

    Parameters
    ----------
    persons : int
        The number of people. The region grows with them, so that their density stays the same.
    lag : float
        The spatial lag, between -1 and 1: how much of the neighbours' propensity a person takes on.
    skew : float
        The skew of the errors, between -1 and 1.
    form : {"shared", "independent", None}
        Whether one half-normal draw skews everyone's error, or each person has their own. With
        None the errors are normal, and `skew` is not used.
    neighbours : int, optional
        By default people are placed at their block group and the weights are
        ``DistanceDecay(3, min_distance=0.5)``, which are dense. With a number, each has an
        address of their own and the weights are ``Nearest(neighbours)``.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same survey.

    Returns
    -------
    data : DataFrame
        A row a person, with the coordinates "x" and "y" in miles and the answer "cycling".
    truth : Series
        The parameters of ``models/bicycling_spatial_gor.py``.

    Examples
    --------
    >>> simulate_bicycling(500, random_seed=1).data.shape
    (500, 12)
    """
    simulator = Simulator(random_seed, persons=persons, neighbours=neighbours or 1)
    check_option("form", form, ["shared", "independent", None])
    if not max(abs(lag), abs(skew)) < 1 or persons <= (neighbours or 1):
        raise SpecificationError(
            "lag and skew must lie between -1 and 1, and persons must outnumber neighbours."
        )
    if neighbours is None and persons > 8000:
        raise SpecificationError("Dense weights take 8,000 persons at most. Pass neighbours=10.")
    rng, groups = simulator.rng, math.ceil(_GROUPS_A_PERSON * persons)
    towns = rng.uniform(0, _SIDE * math.sqrt(persons), (math.ceil(persons / _PERSONS_A_TOWN), 2))
    town = rng.integers(len(towns), size=groups)  # of each block group
    centres = rng.normal(towns[town], 3.0)
    lane_miles = rng.gamma(3, 0.4, len(towns))[town] * rng.gamma(4, 0.25, groups)
    # The block group of each person. Every group has at least one.
    group = rng.permutation(
        np.append(np.arange(groups), rng.integers(groups, size=persons - groups))
    )
    points = centres[group] + (neighbours is not None) * rng.normal(0, 0.2, (persons, 2))
    shares = {"male": 0.47, "degree": 0.6, "age_35_54": 0.38, "full_time": 0.55, "children": 0.27}
    data = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "block_group": 1 + group}).assign(
        **{name: rng.binomial(1, share, persons) for name, share in shares.items()},
        low_income=rng.binomial(1, 0.25, persons),
        cars=rng.binomial(4, 0.42, persons),
        lane_miles=lane_miles[group].round(2),
    )

    skew = skew if form else 0.0
    simulator.truth |= {"spatial_lag": lag} | ({"error_skew": skew} if form else {})
    half_normals = np.abs(rng.standard_normal(persons if form == "independent" else 1))
    index, weights = simulator.index(_NAME, _SLOPES, data), _weights(points, neighbours)
    without_lag = propensity = index + rng.normal(
        skew * half_normals, math.sqrt(1 - skew**2), persons
    )
    # Solve for the propensities by iteration, whose error shrinks by the lag in each round.
    for _ in range(math.ceil(math.log(1e-12) / math.log(max(abs(lag), 1e-12)))):
        propensity = without_lag + lag * (weights @ propensity)
    cut = (index.mean() + skew * math.sqrt(2 / math.pi)) / (1 - lag) + _FIRST_CUT
    simulator.truth[f"{_NAME}_cut[1]"], level = cut, (propensity > cut).astype(int)
    for k, gap in enumerate(_GAPS, 2):
        terms = zip(("Intercept", "degree", "lane_miles"), gap, strict=True)
        simulator.truth |= {f"{_NAME}_gap[{term}@{k}]": slope for term, slope in terms}
        cut = cut + np.exp(gap[0] + data[["degree", "lane_miles"]].to_numpy() @ gap[1:])
        level += propensity > cut
    return simulator.result(
        data.assign(cycling=pd.Categorical.from_codes(level, _LEVELS, ordered=True))
    )
