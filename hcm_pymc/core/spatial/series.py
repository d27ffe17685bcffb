"""The moments as Chebyshev series in the lag, so that no gradient inverts a matrix.

They have poles wherever 1 / lag is an eigenvalue of W, all outside the unit disc. In atanh(lag)
those lie at least pi / 4 off the real line, so panels of one width serve the whole range. A panel
is made when a lag first falls in it, and most fits need one.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from hcm_pymc.arrays import Array
from hcm_pymc.core.spatial.multiplier import Moments, Multiplier

# The first panel holds the lags from -0.34 to 0.80.
_START, _WIDTH, _DEGREE = -0.35, 1.45, 13
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_SLOPES = chebyshev.chebder(_TO_SERIES)
# Beyond this the precision is too near to singular.
MOST_LAG = 0.9993


class Series:
    """Gives the moments and their slopes. A `fixed` lag is exact, and has no slopes."""

    def __init__(self, multiplier: Multiplier, fixed: float | None) -> None:
        self._multiplier, self._fixed = multiplier, fixed
        parts = multiplier.at(0.0)
        ends = np.cumsum([x.size for x in parts])
        self._places = [(slice(k - x.size, k), x.shape) for x, k in zip(parts, ends, strict=True)]
        self._panels: dict[int, Array] = {}
        self._latest: tuple[float, Moments, Moments] | None = None

    def _panel(self, k: int) -> Array:
        """Give the moments at each node, times 1 - lag, which makes the sums of rows constant."""
        if k not in self._panels:
            lags = np.tanh(_START + _WIDTH * (k + (_NODES + 1) / 2))
            each = ((1 - x) * np.concatenate(self._multiplier.at(x), axis=None) for x in lags)
            self._panels[k] = np.array(list(each))
        return self._panels[k]

    def _unpacked(self, flat: Array) -> Moments:
        return Moments(*(flat[span].reshape(shape) for span, shape in self._places))

    def at(self, lag: float) -> tuple[Moments, Moments]:
        """Evaluate them at a lag within `MOST_LAG`."""
        if (latest := self._latest) is not None and latest[0] == lag:
            return latest[1:]
        if self._fixed is not None:
            values = self._multiplier.at(lag)
            slopes = Moments(*map(np.zeros_like, values))
        else:
            k, within = divmod((math.atanh(lag) - _START) / _WIDTH, 1)
            basis = np.cos(np.arange(_DEGREE + 1) * math.acos(2 * within - 1))
            level = basis @ _TO_SERIES / (1 - lag)
            slope = (basis[:-1] @ _TO_SLOPES * 2 / _WIDTH / (1 - lag**2) + level) / (1 - lag)
            values, slopes = map(self._unpacked, np.array([level, slope]) @ self._panel(int(k)))
        self._latest = lag, values, slopes
        return values, slopes
