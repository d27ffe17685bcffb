"""Homes sold in Ames, Iowa, with their longitudes and latitudes, for examples of spatial models."""

import numpy as np
import pandas as pd

from hcm_pymc.datasets.bundled import read_bundled

_HEATING = ["Fair or worse", "Typical", "Good", "Excellent"]


def load_ames() -> pd.DataFrame:
    """Load 2,930 homes sold from 2006 to 2010 (De Cock 2011).

    Returns
    -------
    DataFrame
        16 original columns, among them ``Longitude`` and ``Latitude``. Added to them are
        ``heating``, the assessor's grade of the heating as an ordered categorical; ``built`` and
        ``remodel``, in decades since 1970; ``log_area``, the log of the living area over 1,500
        square feet; and ``air``, 1 for central air conditioning.

    Examples
    --------
    >>> len(load_ames())
    2930
    """
    homes = read_bundled("ames")
    grades = homes["Heating_QC"].replace(["Poor", "Fair"], _HEATING[0])
    return homes.assign(
        heating=pd.Categorical(grades, _HEATING, ordered=True),
        built=(homes["Year_Built"] - 1970) / 10,
        remodel=(homes["Year_Remod_Add"] - 1970) / 10,
        log_area=np.log(homes["Gr_Liv_Area"] / 1500),
        air=(homes["Central_Air"] == "Y").astype(int),
    )
