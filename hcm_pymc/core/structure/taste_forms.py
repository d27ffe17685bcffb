"""The distributions of random coefficients, each as a function of a location and an error."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf, exprel, ndtr

from hcm_pymc.arrays import Array

_SD_OF_ERROR = {"normal": 1.0, "uniform": math.sqrt(1 / 3), "triangular": math.sqrt(1 / 6)}


class Form(NamedTuple):
    """A distribution, written as ``sign * link(location + spread * error)``.

    Attributes
    ----------
    error : {"normal", "uniform", "triangular"}
        The last two lie between -1 and 1.
    link : {"identity", "exp", "positive part"}
    sign : float
    """

    error: str = "normal"
    link: str = "identity"
    sign: float = 1.0

    @property
    def sd_of_error(self) -> float:
        """The standard deviation of the error."""
        return _SD_OF_ERROR[self.error]

    def error_at(self, normal: Array) -> Array:
        """Give the errors that have the same quantiles as some standard normal values."""
        if self.error == "uniform":
            return np.asarray(erf(normal / math.sqrt(2)))
        if self.error == "triangular":
            return np.asarray(np.sign(normal) * (1 - np.sqrt(2 * ndtr(-np.abs(normal)))))
        return normal

    def of(self, x: Array | float) -> Array:
        """Give the coefficient, from its location plus its spread times its error."""
        if self.link == "identity":
            return np.asarray(x)
        return np.asarray(self.sign * (np.exp(x) if self.link == "exp" else np.maximum(x, 0.0)))

    def mean(self, location: Array | float, spread: float) -> Array:
        """Give the mean of the coefficient over its error."""
        spread = abs(spread)
        if self.link == "identity" or not spread:
            return self.of(location)
        if self.link == "positive part":
            z = np.asarray(location) / spread
            density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
            return np.asarray(self.sign * spread * (z * ndtr(z) + density))
        if self.error == "normal":
            return self.of(location + spread**2 / 2)
        # The mean of exp(spread * error) is sinh(spread) / spread.
        return np.asarray(self.of(location + spread) * exprel(-2 * spread))


FORMS = {
    "normal": Form(),
    "skew-normal": Form(),
    "uniform": Form("uniform"),
    "triangular": Form("triangular"),
    "lognormal": Form("normal", "exp"),
    "log-uniform": Form("uniform", "exp"),
    "censored-normal": Form("normal", "positive part"),
}
FORMS |= {f"-{k}": x._replace(sign=-1.0) for k, x in FORMS.items() if x.link != "identity"}
