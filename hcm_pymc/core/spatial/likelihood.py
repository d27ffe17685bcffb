"""The pairwise likelihood of a spatial model; with independent units, the full one."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.core.likelihoods.base import Accuracy, Likelihood
from hcm_pymc.core.spatial import simulated_scores as surveys
from hcm_pymc.core.spatial.multiplier import Moments
from hcm_pymc.core.spatial.process import Process
from hcm_pymc.core.spatial.rectangles import Rectangles, Terms, dimensions, rectangles
from hcm_pymc.core.spatial.series import MOST_LAG
from hcm_pymc.core.spatial.propensities import Limits
from hcm_pymc.core.spatial.windows import windows

_CHUNK = 32_768  # terms at a time, which bounds the memory
_SIMULATIONS, _A_PARAMETER = 300, 10
_CHECKED = 256  # pairs


def _chunks(units: Ints, weights: Array, mvncd: str, is_correction: bool = False) -> list[Terms]:
    spans = (slice(start, start + _CHUNK) for start in range(0, len(units), _CHUNK))
    return [Terms(units[x], x, weights[x], mvncd, is_correction) for x in spans]


class SpatialLikelihood(Likelihood):
    """A term for each pair, and one for each unit in no pair. A unit has half of each of its pairs.

    Four dimensions go to expectation propagation. Nearly all its error is that of the two units
    taken alone, which is known, and is taken out.
    """

    def __init__(
        self, design: Design, process: Process, mvncd: str, godambe: str, is_paired: bool = True
    ) -> None:
        self._process, self._units, self._godambe = process, process.units, godambe
        pairs, weights = process.space.pairs[: None if is_paired else 0], design.weights
        size = dimensions(process.form, 2 if len(pairs) else 1)
        super().__init__(design, mvncd, np.zeros(1, dtype=int), np.array([size]))
        self.is_composite = len(pairs) > 0
        self.name = "pairwise" if self.is_composite else "full"
        self._sides = self._units.sides(next(iter(design.equations.values())).answers)
        joint = weights[pairs].prod(axis=1) / weights.mean()
        counts = np.bincount(pairs.ravel(), joint.repeat(2), len(weights)).astype(float)
        alone, everyone = np.flatnonzero(counts == 0), np.arange(len(weights))[:, None]
        self.overcount = max(1.0, float(counts.sum() / weights.sum()))
        # At a skew of zero every score in it vanishes, which would pass for perfect precision.
        self.least_spread = min(1.0, float(weights.mean()))
        self._simulated = np.zeros(0), np.zeros(0)
        self._terms = _chunks(pairs, joint, mvncd) + _chunks(alone[:, None], weights[alone], mvncd)
        if size == 4 and mvncd == "auto":
            self._terms += _chunks(everyone, counts, "exact", True)
            self._terms += _chunks(everyone, -counts, "ep", True)

    def _moments(self, parameters: Array) -> tuple[Moments, Moments]:
        lag = self._units.spatial(parameters)[0]
        return self._process.series.at(np.clip(lag, -MOST_LAG, MOST_LAG))

    def _solver(self, parameters: Array) -> tuple[Limits, Callable[..., Rectangles]]:
        (lag, skew), moments = self._units.spatial(parameters), self._moments(parameters)
        limits, form = self._units.limits(parameters, self._sides, *moments), self._process.form

        def solve(terms: Terms, own: Array | None = None) -> Rectangles:
            own = limits.values.take(terms.units, axis=1) if own is None else own
            out = rectangles(own, terms.units, terms.span, moments, form, skew, terms.mvncd)
            out.logp[terms.weights == 0] = 0.0
            return out if abs(lag) <= MOST_LAG else out._replace(logp=out.logp - np.inf)

        return limits, solve

    def _rows(self, parameters: Array) -> Iterator[tuple[Terms, Array, Array]]:
        """Give the log-probability of each term and its slopes, both unweighted."""
        limits, solve = self._solver(parameters)
        for terms in self._terms:
            out, (count, k) = solve(terms), terms.units.shape
            where = terms.units.ravel(), np.arange(count + 1) * k
            rows: Any = sum(
                sparse.csr_array((own.ravel(), *where), (count, len(slopes))) @ slopes
                for own, slopes in zip((out.lower, out.upper), limits.slopes, strict=True)
            )
            rows[:, self._units.lag] += out.lag
            rows[:, self._units.skew] += out.skew
            yield terms, out.logp, rows[:, :-2]

    def _owners(self, terms: Terms) -> sparse.csc_array:
        """Give the (units, terms) share that each unit has of each weighted term."""
        count, k = terms.units.shape
        entries = terms.weights.repeat(k) / k, terms.units.ravel(), np.arange(count + 1) * k
        return sparse.csc_array(entries, (len(self.weights), count))

    def by_person(self, parameters: Array) -> Array:
        """Return each unit's share of the log-likelihood."""
        solve = self._solver(parameters)[1]
        return np.asarray(sum(self._owners(terms) @ solve(terms).logp for terms in self._terms))

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""
        (limits, solve), size = self._solver(parameters), len(self.weights)
        value, gradient, by_unit = 0.0, np.zeros(len(parameters) + 2), np.zeros((2, size))
        for terms in self._terms:
            out, weights = solve(terms), terms.weights
            value += float(weights @ out.logp)
            gradient[[self._units.lag, self._units.skew]] += weights @ out.lag, weights @ out.skew
            for total, own in zip(by_unit, (out.lower, out.upper), strict=True):
                total += np.bincount(terms.units.ravel(), (weights[:, None] * own).ravel(), size)
        return float(value), (gradient + np.tensordot(by_unit, limits.slopes))[:-2]

    def with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Return `by_person` and its Jacobian."""
        both = sum(
            self._owners(terms) @ np.column_stack([logp, rows])
            for terms, logp, rows in self._rows(parameters)
        )
        return np.asarray(both)[:, 0], np.asarray(both)[:, 1:]

    def outer_product(self, parameters: Array, basis: Array) -> Array:
        """Sum over the terms, each of which is a likelihood."""
        each = (
            np.sqrt(terms.weights)[:, None] * (rows @ basis)
            for terms, _, rows in self._rows(parameters)
            if not terms.is_correction
        )
        return np.asarray(sum(x.T @ x for x in each))

    def score_variance(self, parameters: Array, basis: Array, robust: bool = False) -> Array:
        """Measure it over spatial windows, or else over surveys simulated from the model."""
        if not self.is_composite:
            return super().score_variance(parameters, basis, robust)
        if robust or self._godambe == "windows":
            scores = self.with_scores(parameters)[1] @ basis
            sums = windows(self._process.space) @ (scores - scores.mean(axis=0))
            return np.asarray(sums.T @ sums)
        point, scores = self._simulated
        if not len(point) or not np.allclose(point, parameters, rtol=1e-10, atol=1e-12):
            point, scores = self._simulated = parameters, self._simulated_scores(parameters)
        return np.atleast_2d(np.cov(scores @ basis, rowvar=False))

    def _simulated_scores(self, parameters: Array) -> Array:
        count, rng = max(_SIMULATIONS, _A_PARAMETER * len(parameters)), np.random.default_rng(0)
        return self.gradients(parameters, self._process.draw(parameters, rng, count).astype(int))

    def gradients(self, parameters: Array, answers: Ints) -> Array:
        """Give a row for each of other (units, surveys) answers. Missing ones stay missing."""
        units, is_missing = self._units, np.diff(self._sides, axis=0)[0] > 1

        def limits_at(level: int) -> Limits:
            sides = units.sides(np.where(is_missing, np.nan, level))
            return units.limits(parameters, sides, *self._moments(parameters))

        solve = self._solver(parameters)[1]
        return surveys.gradients(units, answers, self._terms, limits_at, solve)

    def error_of_pairs(self, parameters: Array) -> Accuracy:
        """Compare the method for normal probabilities with "qmc", on some of the pairs."""
        if not len(self.approximated()[0]) or not self.is_composite:
            return Accuracy()
        pairs, solve = self._process.space.pairs, self._solver(parameters)[1]
        span = slice(None, None, max(1, len(pairs) // _CHECKED))
        weights = np.concatenate([x.weights for x in self._terms if x.units.shape[1] == 2])[span]
        terms = Terms(pairs[span], span, weights, self.mvncd)
        gaps = solve(terms).logp - solve(terms._replace(mvncd="qmc")).logp
        if any(x.is_correction for x in self._terms):
            for column in terms.units.T:
                each = (terms._replace(units=column[:, None], mvncd=x) for x in ("exact", "ep"))
                gaps += np.subtract(*(solve(x).logp for x in each))
        gaps *= weights * len(pairs)
        return Accuracy(float(gaps.mean()), float(gaps.std() / np.sqrt(len(gaps))))
