"""The `Moments` as Chebyshev series in the lag, so that no gradient inverts a matrix.

The moments have poles wherever 1 / lag is an eigenvalue of W, none of them inside the unit disc. In
atanh(lag) those lie at least pi / 4 off the real line, so series of one degree on intervals of one
width serve the whole range. An interval's series is made when a lag first falls in it, and most
fits need only one.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from hcm_pymc.arrays import Array
from hcm_pymc.core.spatial.multiplier import Moments, Multiplier

# In atanh(lag). Interval 0 holds the lags from -0.34 to 0.80.
_START, _WIDTH, _DEGREE = -0.35, 1.45, 13
_NODES = chebyshev.chebpts2(_DEGREE + 1)
# These map values at the nodes to the coefficients of their series, and of its derivative.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_SLOPES = chebyshev.chebder(_TO_SERIES)
# Beyond this the precision is too near to singular.
MOST_LAG = 0.9993


class Series:
    """Interpolates the moments in the lag. At a `fixed` lag they are exact, with slopes of 0."""

    def __init__(self, multiplier: Multiplier, fixed: float | None) -> None:
        self._multiplier, self._fixed = multiplier, fixed
        parts = multiplier.at(0.0)
        ends = np.cumsum([x.size for x in parts])
        # The range and the shape of each field of `Moments`, when all are joined in one vector.
        self._places = [(slice(k - x.size, k), x.shape) for x, k in zip(parts, ends, strict=True)]
        self._intervals: dict[int, Array] = {}
        self._latest: tuple[float, Moments, Moments] | None = None

    def _at_nodes(self, k: int) -> Array:
        """Give the (nodes, entries) moments of the interval k, times 1 - lag.

        That factor makes the sums of the rows of S constant, and so takes out the pole at 1.
        """
        if k not in self._intervals:
            lags = np.tanh(_START + _WIDTH * (k + (_NODES + 1) / 2))
            each = ((1 - x) * np.concatenate(self._multiplier.at(x), axis=None) for x in lags)
            self._intervals[k] = np.array(list(each))
        return self._intervals[k]

    def _unpacked(self, joined: Array) -> Moments:
        return Moments(*(joined[span].reshape(shape) for span, shape in self._places))

    def at(self, lag: float) -> tuple[Moments, Moments]:
        """Give the moments and their derivatives in the lag, at a lag within `MOST_LAG`."""
        if (latest := self._latest) is not None and latest[0] == lag:
            return latest[1:]
        if self._fixed is not None:
            values = self._multiplier.at(lag)
            slopes = Moments(*map(np.zeros_like, values))
        else:
            k, within = divmod((math.atanh(lag) - _START) / _WIDTH, 1)
            basis = np.cos(np.arange(_DEGREE + 1) * math.acos(2 * within - 1))
            # The weights of the nodes in the value, and by the chain rule in the derivative.
            value = basis @ _TO_SERIES / (1 - lag)
            slope = (basis[:-1] @ _TO_SLOPES * 2 / _WIDTH / (1 - lag**2) + value) / (1 - lag)
            values, slopes = map(self._unpacked, np.array([value, slope]) @ self._at_nodes(int(k)))
        self._latest = lag, values, slopes
        return values, slopes
