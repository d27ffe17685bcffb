"""The Optima survey of mode choice in Switzerland, whose attitude items suit hybrid models."""

import pandas as pd

from hcm_pymc.datasets.bundled import read_bundled


def load_optima() -> pd.DataFrame:
    """Load 1,899 round trips by public transport, car or slow modes, with attitude items.

    The survey was made in 2009 and 2010 by EPFL's Transport and Mobility Laboratory for
    CarPostal, and is distributed with Biogeme. Trips with no recorded mode are left out, as are
    those by car where none was available.

    Returns
    -------
    DataFrame
        Every original column. ``ID`` is the person; ``Choice`` is 0 (public transport), 1 (car)
        or 2 (slow). Items such as ``Mobil14`` run from 1 to 5, with -2, -1 and 6 for no answer.
        Added to them are the 0/1 columns ``male``, ``high_education``, ``age_65``,
        ``cars_2plus``, ``season_ticket`` and ``car_available``; ``time_pt`` and ``time_car`` in
        hours; ``cost_pt`` and ``cost_car`` in tens of francs; and ``distance`` in tens of km.

    Examples
    --------
    >>> len(load_optima())
    1899
    """
    raw = read_bundled("optima")
    impossible = (raw["Choice"] == 1) & (raw["CarAvail"] == 3)
    trips = raw[(raw["Choice"] != -1) & ~impossible].reset_index(drop=True)
    dummies = {
        "male": trips["Gender"] == 1,
        "high_education": trips["Education"] >= 6,
        "age_65": trips["age"] >= 65,
        "cars_2plus": trips["NbCar"] > 1,
        "season_ticket": trips["GenAbST"] == 1,
        "car_available": trips["CarAvail"] != 3,
    }
    scaled = {
        "time_pt": trips["TimePT"] / 60,
        "time_car": trips["TimeCar"] / 60,
        "cost_pt": trips["MarginalCostPT"] / 10,
        "cost_car": trips["CostCarCHF"] / 10,
        "distance": trips["distance_km"] / 10,
    }
    return pd.concat(
        [trips, pd.DataFrame(dummies).astype(int), pd.DataFrame(scaled)], axis=1
    ).copy()
