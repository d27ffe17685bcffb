"""Draw the propensities of a spatial model given all the answers, by Gibbs sampling.

With A = I - lag W, the errors are ``A y - X b``. A skewed error is ``skew * h`` plus a normal of
the variance ``1 - skew^2``, where h is half normal. So given h, the propensities y are normal with
a precision proportional to A' A, within the cut points of the answers. Given y, each h is a
truncated normal.

The same draws give the probability of each unit's answer given all the others, which leave-one-out
cross-validation needs (Bürkner, Gabry and Vehtari 2021).
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from hcm_pymc import stats
from hcm_pymc.arrays import Array
from hcm_pymc.core.spatial.model import SpatialCore
from hcm_pymc.kernels.gibbs import sweep
from hcm_pymc.results.conditional.chain import Chain, carried

# How many sweeps `left_out_logliks` averages over.
_AVERAGED = 8


class SpatialChain(Chain):
    """A chain over the propensities of all units, and over the half normals of any skew."""

    def __init__(self, core: SpatialCore, rng: np.random.Generator) -> None:
        ((self._name, equation),) = core.design.equations.items()
        process, count = core.process_of(core.design), len(equation.answers)
        self._units, self._skew_form, self._rng = process.units, process.skew_form, rng
        self._sides = self._units.sides(equation.answers)
        given = process.space.weights
        self._weights = weights = sparse.csr_array((count, count)) if given is None else given
        self._transposed = weights.T
        # A' A is I - lag * linear + lag^2 * square. `_parts` has the three at its non-zero entries.
        parts = sparse.eye_array(count, format="csr"), weights + weights.T, weights.T @ weights
        self._precision = sparse.csr_array(parts[0] + abs(parts[1]) + abs(parts[2]))
        where = self._precision.tocoo().coords
        self._parts = np.array([x[where] for x in parts])
        self._diagonal = np.flatnonzero(where[0] == where[1])
        self._layout = tuple(
            x.astype(np.intp) for x in (self._precision.indices, self._precision.indptr)
        )
        self._propensities, self._halves = np.zeros(count), np.zeros(count)
        self._limits = np.zeros((2, count))

    def move_to(self, point: Array) -> None:
        """Compute the precision of the propensities, their indices and their limits."""
        self._lag, self._skew = self._units.lag_and_skew(point)
        self._variance, self._index = 1 - self._skew**2, self._units.index(point)
        self._precision.data = (
            np.array([1, -self._lag, self._lag**2]) / self._variance @ self._parts
        )
        limits = self._units.edges(point)[np.arange(len(self._index)), self._sides]
        self._propensities = carried(self._propensities, self._limits, limits)
        self._limits = limits

    def _linear(self) -> Array:
        """Give the linear term of the propensities' log-density, given the half normals."""
        mean = (self._index + self._skew * self._halves) / self._variance
        return np.asarray(mean - self._lag * (self._transposed @ mean))

    def _errors(self) -> Array:
        y = self._propensities
        return np.asarray(y - self._lag * (self._weights @ y) - self._index)

    def _draw_halves(self) -> None:
        """Draw the half normal of each unit, or the one that all share, given the errors."""
        errors = self._errors().reshape(1 if self._skew_form == "shared" else len(self._index), -1)
        precision = 1 + errors.shape[1] * self._skew**2 / self._variance
        # The mean in units of the sd. The draw inverts the distribution function above zero.
        mean = self._skew * errors.sum(axis=1) / self._variance / math.sqrt(precision)
        below = ndtri_exp(log_ndtr(mean) - self._rng.exponential(size=len(mean)))
        self._halves[:] = (mean - below) / math.sqrt(precision)

    def advance(self, steps: int) -> Array:
        """Sweep `steps` times, and give the propensities and any half normals."""
        precision, y = (self._precision.data, *self._layout), self._propensities
        for _ in range(steps):
            sweep(precision, self._linear(), self._limits, y, 1, self._rng)
            if self._skew_form:
                self._draw_halves()
        return np.append(y, self._halves if self._skew_form else [])

    def variables(self) -> dict[str, NDArray[np.generic]]:
        """Give the propensities."""
        return {f"{self._name}_propensity": self._propensities.copy()}

    def left_out_logliks(self) -> Array:
        """Estimate the log-probability of each unit's answer given all others, from a few sweeps.

        The reciprocal of that probability is the posterior mean of the reciprocal of the one given
        the others' propensities. So the estimate gives unbiased importance weights.
        """
        logs = []
        for _ in range(_AVERAGED):
            self.advance(1)
            logs.append(self._given_other_propensities())
        return np.asarray(math.log(_AVERAGED) - logsumexp(np.negative(logs), axis=0))

    def _given_other_propensities(self) -> Array:
        """Give the log-probability of each answer, given all that is unobserved of other units."""
        y, own = self._propensities, self._precision.data[self._diagonal]
        linear = self._linear() - self._precision @ y + own * y
        if self._skew_form != "independent":
            lower, upper = (self._limits - linear / own) * np.sqrt(own)
            # Reflect the interval into the left tail, where log_ndtr keeps its precision.
            small, large = log_ndtr(np.where(lower > 0, [-upper, -lower], [lower, upper]))
            return np.asarray(large + np.log(-np.expm1(small - large)))
        # A unit's own half normal h is left out too. Then (y, h) is bivariate normal with h > 0,
        # and has the precision [[own, -cross], [-cross, 1 / variance]].
        cross, ones = self._skew / self._variance, np.ones(len(y))
        linears = np.column_stack([linear - cross * self._halves, cross * (self._errors() - y)])
        adjugate = np.array([[ones / self._variance, cross * ones], [cross * ones, own]]).T
        covariance = adjugate / (own / self._variance - cross**2)[:, None, None]
        mean = np.einsum("uij,uj->ui", covariance, linears)
        lower = np.column_stack([self._limits[0], 0 * ones]) - mean
        upper = np.column_stack([self._limits[1], np.inf * ones]) - mean
        both = stats.mvn_logcdf(upper, covariance, lower=lower)
        return np.asarray(both - log_ndtr(mean[:, 1] / np.sqrt(covariance[:, 1, 1])))
