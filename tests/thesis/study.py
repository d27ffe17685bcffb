"""One estimated model of Gopinath (1995), with a simulator that does not use the library."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

import hcm_pymc as hcm


class Study(NamedTuple):
    """A model of the thesis, and the truth that it should recover.

    Attributes
    ----------
    simulate : callable
        Takes a generator and a number of persons, and gives the data.
    build : callable
        Takes the data, and gives the model.
    truth : dict
        The value of every free parameter, by label.
    persons : int
        The size of the recovery study.
    """

    simulate: Callable[[np.random.Generator, int], pd.DataFrame]
    build: Callable[[pd.DataFrame], hcm.Model]
    truth: Mapping[str, float]
    persons: int

    def data(self, persons: int | None = None) -> pd.DataFrame:
        """Simulate the same survey at each call."""
        return self.simulate(np.random.default_rng(0), persons or self.persons)
