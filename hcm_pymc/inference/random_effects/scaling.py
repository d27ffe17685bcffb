"""Measure how the hyperparameters scale and shift the random effects.

An sd may act in the likelihood, as when an effect enters as sd * u, or in the prior, as when u has
that sd. A length scale acts on each coefficient of a Gaussian process in a way of its own. So three
numbers are measured for each effect, as functions of each hyperparameter:

- the log of its *multiplier*, which is how strongly it enters the likelihood, relative to the mode;
- the log of the sd of its prior;
- the mean of its prior.

They are interpolated, and the changes due to several hyperparameters are added. Errors in them cost
a sampler time, but do not change what it samples.
"""

from bisect import bisect

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.inference.random_effects.joint import JointPosterior
from hcm_pymc.inference.random_effects.marginal import MarginalMode

# The distances from the mode, on either side, at which a hyperparameter's effect is measured.
_DISTANCES = np.append(np.linspace(0.2, 2, 10), np.linspace(2.5, 5, 6))
_WIDEST = 1e4  # the sd that stands for a flat prior


class Scaling:
    """The three numbers of each free parameter, which are 0 for those that are no effects.

    Attributes
    ----------
    at_mode : (3, size)
        The log multipliers, the log sds and the means.
    """

    def __init__(self, posterior: JointPosterior, mode: MarginalMode) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import

        layout, point = posterior.layout, mode.point
        sds = np.linalg.norm(mode.conditional.move(np.eye(layout.size)), axis=1)
        guess = np.array([np.log(np.where(sds > 0, sds, 1.0)), point * (sds > 0)])
        prior = _prior_moments(posterior, point, guess, 30)
        self.at_mode = np.vstack([np.zeros(layout.size), prior])
        distances = np.concatenate([-_DISTANCES[::-1], [0.0], _DISTANCES])
        # Two more knots on each side make the interpolant linear beyond those that are measured.
        self._knots = [-7.0, -6.0, *distances.tolist(), 6.0, 7.0]
        self._coefficients = []
        for k in layout.hyper:
            points = point + np.outer(distances, np.arange(layout.size) == k)
            below, above = [prior], [prior]
            for side, outward in (
                (below, points[distances < 0][::-1]),
                (above, points[distances > 0]),
            ):
                for there in outward:
                    side.append(_prior_moments(posterior, there, side[-1], 4))
            moments = np.array(below[:0:-1] + above) - prior
            table = np.hstack(
                [_log_multipliers(posterior, points, distances), *moments.swapaxes(0, 1)]
            )
            low, high = ((table[a] - table[b]) / 0.5 for a, b in ((0, 1), (-1, -2)))
            ends = table[0] + np.outer([2, 1], low), table[-1] + np.outer([1, 2], high)
            with np.errstate(all="ignore"):
                cubics = PchipInterpolator(self._knots, np.vstack([ends[0], table, ends[1]])).c
            self._coefficients.append(np.ascontiguousarray(cubics.swapaxes(0, 1)))

    def at(self, moves: Array) -> tuple[Array, Array]:
        """Give the (3, size) numbers, and their (hyperparameters, 3 * size) derivatives.

        `moves` are the distances of the unconstrained hyperparameters from the mode.
        """
        total, slopes = self.at_mode.flatten(), np.empty((len(moves), self.at_mode.size))
        for k, move in enumerate(moves.tolist()):
            piece = min(max(bisect(self._knots, move) - 1, 0), len(self._knots) - 2)
            t = move - self._knots[piece]
            powers = np.array([[t * t * t, t * t, t, 1.0], [3 * t * t, 2 * t, 1.0, 0.0]])
            value, slopes[k] = powers @ self._coefficients[k][piece]
            total += value
        return total.reshape(3, -1), slopes


def _log_multipliers(posterior: JointPosterior, points: Array, distances: Array) -> Array:
    """Give the (points, size) log multipliers, for points along one hyperparameter.

    Where all effects are 0, no hyperparameter changes the fit to the answers. So the scores of an
    effect change there in proportion to its multiplier alone.
    """
    is_effect = np.isin(np.arange(posterior.size), posterior.layout.effects)

    def sizes(point: Array) -> Array:
        total = np.abs(posterior.scores(np.where(is_effect, 0.0, point))).sum(axis=0)
        return np.asarray(np.log(np.nan_to_num(total, posinf=0.0) + 1e-300))

    base = sizes(points[len(points) // 2])
    is_measured = is_effect & (base > -600)

    def measured(rows: Array) -> Array:
        return np.array([np.where(is_measured, sizes(x) - base, 0.0) for x in rows])

    # The multiplier of an sd is the sd itself, and two points show that.
    first, last = measured(points[[0, -1]])
    if np.allclose(first, -last, atol=1e-3):
        return np.outer(distances, (last - first) / np.ptp(distances))
    return measured(points)


def _prior_moments(posterior: JointPosterior, point: Array, guess: Array, rounds: int) -> Array:
    """Fit a normal to each effect's prior, and give the (2, size) log sds and means.

    Each round compares the prior's gradient one sd to either side of the `guess`. One round is
    exact for independent normals. Two patterns of signs average over any links between effects.
    """
    effects, (log_sd, mean) = posterior.layout.effects, guess[:, posterior.layout.effects]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(effects)))

    def slopes(values: Array) -> Array:
        there = point.copy()
        there[effects] = values
        return posterior.prior_gradient(there)[effects]

    for _ in range(rounds):
        sd = np.exp(log_sd)
        up, down = (sd * np.array([slopes(mean + x * sd) for x in y]) for y in (signs, -signs))
        # In units of the guessed sd.
        precision = np.maximum(np.sqrt(np.mean((down - up) ** 2, axis=0)) / 2, 0.01)
        shift = np.clip(np.mean(up + down, axis=0) / (2 * precision), -10, 10)
        change = np.minimum(-np.log(precision) / 2, np.log(_WIDEST) - log_sd)
        log_sd, mean = log_sd + change, mean + sd * shift
        if max(np.abs(change).max(), np.abs(shift).max()) < 1e-6:
            break
    result = np.zeros((2, len(point)))
    result[:, effects] = log_sd, mean
    return result
