"""The change of variables that makes a posterior with random effects close to a standard normal.

The hyperparameters come first. Their posterior is often skewed: the log of an sd that may be 0 has
a long left tail and a steep right one, on which NUTS would diverge. So each is a function

    slope * y + bend * (sqrt(y^2 + 4) - 2)

of a standard normal y, fitted to both tails, and the y are correlated as at the mode. Given the
hyperparameters, `Quadratic` places all else. This is only a change of variables, and so is exact.
"""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.inference.random_effects.joint import JointPosterior
from hcm_pymc.inference.random_effects.marginal import MarginalMode
from hcm_pymc.inference.random_effects.quadratic import Placed, Quadratic
from hcm_pymc.inference.random_effects.sandwich import correction, excess_variance

# The tails are matched where the density has fallen as far as a normal's at this many sds.
_TAIL = 2.5
_MOST_BEND = 0.85  # as a share of the slope
_LEAST_CURVATURE = 0.1

WIDENED = (
    "The pairwise likelihood is raised to a power that suits the random effects, and the draws of "
    "the other parameters are spread to the Godambe covariance."
)


class Standardized:
    """Maps a vector z to an unconstrained point of the same size and order."""

    def __init__(self, posterior: JointPosterior, mode: MarginalMode) -> None:
        self._layout, self._quadratic = posterior.layout, Quadratic(posterior, mode)
        is_hyper = np.isin(mode.positions, self._layout.hyper)
        root = mode.outer_root(_LEAST_CURVATURE)[is_hyper]
        sds = np.linalg.norm(root, axis=1)
        covariance = root @ root.T
        self._mixing = np.linalg.cholesky(covariance / np.outer(sds, sds))
        # How far each tail lies from the mode, as the other hyperparameters follow.
        tails = [
            [self._tail(posterior, x * row) for row in covariance / sds[:, None]] for x in (-1, 1)
        ]
        low, high = sds * np.reshape(tails, (2, len(sds)))
        self._slope = (high + low) / (2 * _TAIL)
        bend = (high - low) / (2 * (np.hypot(_TAIL, 2) - 2))
        self._bend = np.clip(bend, -_MOST_BEND * self._slope, _MOST_BEND * self._slope)

        self._widening = None
        if posterior.likelihood.is_composite and not posterior.core.is_augmented:
            is_ordinary = np.ix_(~is_hyper, ~is_hyper)
            excess = excess_variance(
                posterior, mode.conditional, mode.positions, mode.response, False
            )
            self._widening = correction(self._quadratic.ordinary_root, excess[is_ordinary])

    def _tail(self, posterior: JointPosterior, direction: Array) -> float:
        """Give the multiple of a move of the hyperparameters at which their tail is matched."""
        z: Array = np.random.default_rng(0).choice(np.array([-1.0, 1.0]), self._layout.size)
        z[self._layout.ordinary] = 0.0

        def height(length: float) -> float:
            """Estimate the marginal log-density, from a mirrored pair of draws of the effects."""
            try:
                pair = [self._quadratic.place(length * direction, x) for x in (z, -z)]
            except np.linalg.LinAlgError:
                return -np.inf
            return float(np.mean([posterior(x.point)[0] + x.log_determinant for x in pair]))

        level, short, long = height(0.0) - _TAIL**2 / 2, _TAIL / 4, _TAIL * 4
        for _ in range(7):
            middle = float(np.sqrt(short * long))
            short, long = (middle, long) if height(middle) > level else (short, middle)
        return float(np.sqrt(short * long))

    def __call__(self, z: Array) -> Placed:
        """Give the point at z; see `Quadratic.place`. Its pullback gives the gradient in z."""
        hyper = self._layout.hyper
        y = self._mixing @ z[hyper]
        length = np.hypot(y, 2)
        derivative = self._slope + self._bend * y / length
        placed = self._quadratic.place(self._slope * y + self._bend * (length - 2), z)

        def pullback(gradient: Array) -> Array:
            result = placed.pullback(gradient)
            d_y = result[hyper] * derivative + 4 * self._bend / (length**3 * derivative)
            result[hyper] = d_y @ self._mixing
            return result

        log_determinant = placed.log_determinant + float(np.log(derivative).sum())
        return Placed(placed.point, log_determinant, pullback)

    def point(self, z: Array) -> Array:
        """Give the point to report for a draw z.

        Under a composite likelihood the ordinary parameters are spread to the Godambe covariance
        after sampling (Shaby 2014), and the effects follow them.
        """
        if self._widening is not None:
            z = z.copy()
            z[self._layout.ordinary] = self._widening @ z[self._layout.ordinary]
        return self(z).point
