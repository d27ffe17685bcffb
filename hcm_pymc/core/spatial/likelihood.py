"""The pairwise likelihood of a spatial model; with independent units, the full one.

It is the weighted sum of the log-probabilities of the answers of each pair of units (Bhat, Astroza
and Hamdi 2017). A unit that is in no pair enters alone. The scores of different units are
correlated, so the variance of the score, which the Godambe sandwich needs, comes from `windows` or
from `simulated_scores`.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.base import Accuracy, Likelihood
from hcm_pymc.core.spatial import simulated_scores
from hcm_pymc.core.spatial.lagged_offsets import LaggedOffsets
from hcm_pymc.core.spatial.multiplier import Moments
from hcm_pymc.core.spatial.process import Process
from hcm_pymc.core.spatial.propensities import Limits
from hcm_pymc.core.spatial.rectangles import CompositeTerms, Rectangles, dimensions, rectangles
from hcm_pymc.core.spatial.series import MOST_LAG
from hcm_pymc.core.spatial.windows import windows
from hcm_pymc.design.design import Design

_CHUNK = 32_768  # terms at a time, which bounds the memory
# The variance of the score takes the larger of these numbers of simulated surveys.
_LEAST_SURVEYS, _SURVEYS_PER_PARAMETER = 300, 10
_CHECKED_PAIRS = 256  # about how many `error_of_pairs` looks at


class _Solver(Protocol):
    """Gives the log-probabilities of terms, at the answers' limits unless others are given."""

    def __call__(
        self, terms: CompositeTerms, term_limits: Array | None = None, /
    ) -> Rectangles: ...


def _chunks(
    units: Ints, weights: Array, mvncd: str, is_correction: bool = False
) -> list[CompositeTerms]:
    """Split the terms of (terms, 1 or 2) units into runs of at most `_CHUNK`."""
    spans = (slice(start, start + _CHUNK) for start in range(0, len(units), _CHUNK))
    return [CompositeTerms(units[x], x, weights[x], mvncd, is_correction) for x in spans]


class SpatialLikelihood(Likelihood):
    """A term for each pair, and one for each unit in no pair.

    In a result by unit, each unit has half of each of its pairs. With `is_paired` false, the pairs
    are ignored and every unit enters alone. `godambe` is "windows" or "simulation".

    Under an independent skew a pair has four dimensions, and ``mvncd="auto"`` then uses expectation
    propagation. Nearly all of its error is that of the two units taken alone. That is known
    exactly, and further terms take it out.
    """

    def __init__(
        self, design: Design, process: Process, mvncd: str, godambe: str, is_paired: bool = True
    ) -> None:
        self._process, self._units, self._godambe = process, process.units, godambe
        pairs, weights = process.space.pairs[: None if is_paired else 0], design.weights
        size = dimensions(process.skew_form, 2 if len(pairs) else 1)
        super().__init__(design, mvncd, np.zeros(1, dtype=int), np.array([size]))
        self.is_composite = len(pairs) > 0
        self.name = "pairwise" if self.is_composite else "full"
        self._sides = self._units.sides(next(iter(design.equations.values())).answers)
        # The weight of each pair, and then for each unit the total weight of its pairs.
        pair_weights = weights[pairs].prod(axis=1) / weights.mean()
        counts = np.bincount(pairs.ravel(), pair_weights.repeat(2), len(weights)).astype(float)
        alone, everyone = np.flatnonzero(counts == 0), np.arange(len(weights))[:, None]
        self.overcount = max(1.0, float(counts.sum() / weights.sum()))
        # At a skew of zero every score in it vanishes, which would pass for perfect precision.
        self.least_score_variance = min(1.0, float(weights.mean()))
        # The latest point at which surveys were simulated, and their scores.
        self._simulated = np.zeros(0), np.zeros(0)
        self.terms = _chunks(pairs, pair_weights, mvncd)
        self.terms += _chunks(alone[:, None], weights[alone], mvncd)
        if size == 4 and mvncd == "auto":
            self.terms += _chunks(everyone, counts, "exact", True)
            self.terms += _chunks(everyone, -counts, "ep", True)

    def _moments(self, parameters: Array) -> tuple[Moments, Moments]:
        """Give the moments and their derivatives, at the nearest lag within `MOST_LAG`."""
        lag = self._units.lag_and_skew(parameters)[0]
        return self._process.series.at(np.clip(lag, -MOST_LAG, MOST_LAG))

    def _solver(self, parameters: Array) -> tuple[Limits, LaggedOffsets | None, _Solver]:
        """Give the answers' limits at a point, any offsets, and a function that evaluates terms.

        The limits' slopes leave out those of the offsets. Beyond `MOST_LAG` every log-probability
        is -inf.
        """
        (lag, skew), moments = self._units.lag_and_skew(parameters), self._moments(parameters)
        skew_form, offsets = self._process.skew_form, self._process.offsets_at(parameters)
        shift = offsets.values if offsets else 0.0
        limits = self._units.limits(parameters, self._sides, *moments, shift)

        def solve(terms: CompositeTerms, term_limits: Array | None = None) -> Rectangles:
            if term_limits is None:
                term_limits = limits.values.take(terms.units, axis=1)
            out = rectangles(
                term_limits, terms.units, terms.span, moments, skew_form, skew, terms.mvncd
            )
            out.logp[terms.weights == 0] = 0.0
            return out if abs(lag) <= MOST_LAG else out._replace(logp=out.logp - np.inf)

        return limits, offsets, solve

    def _term_scores(self, parameters: Array) -> Iterator[tuple[CompositeTerms, Array, Array]]:
        """Yield each run of terms with its unweighted logs and (terms, parameters) scores."""
        limits, offsets, solve = self._solver(parameters)
        if offsets:
            limits = limits._replace(slopes=limits.slopes - offsets.slopes())
        for terms in self.terms:
            out, (count, k) = solve(terms), terms.units.shape
            # The columns and row starts of a (terms, units) matrix with each term's k units.
            where = terms.units.ravel(), np.arange(count + 1) * k
            through_lower, through_upper = (
                sparse.csr_array((own.ravel(), *where), (count, len(slopes))) @ slopes
                for own, slopes in zip((out.lower, out.upper), limits.slopes, strict=True)
            )
            rows = through_lower + through_upper
            rows[:, self._units.lag] += out.lag
            rows[:, self._units.skew] += out.skew
            yield terms, out.logp, rows[:, :-2]

    def _unit_shares(self, terms: CompositeTerms) -> sparse.csc_array:
        """Give the (units, terms) share that each unit has of each weighted term."""
        count, k = terms.units.shape
        entries = terms.weights.repeat(k) / k, terms.units.ravel(), np.arange(count + 1) * k
        return sparse.csc_array(entries, (len(self.weights), count))

    def by_person(self, parameters: Array) -> Array:
        """Return each unit's share of the log-likelihood."""
        solve = self._solver(parameters)[-1]
        return np.asarray(sum(self._unit_shares(terms) @ solve(terms).logp for terms in self.terms))

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""
        (limits, offsets, solve), size = self._solver(parameters), len(self.weights)
        # `by_unit` sums the derivatives in each unit's lower and upper limit. `gradient` has the
        # two spare places of `Limits`.
        value, gradient, by_unit = 0.0, np.zeros(len(parameters) + 2), np.zeros((2, size))
        for terms in self.terms:
            out, weights = solve(terms), terms.weights
            value += float(weights @ out.logp)
            gradient[[self._units.lag, self._units.skew]] += weights @ out.lag, weights @ out.skew
            for total, own in zip(by_unit, (out.lower, out.upper), strict=True):
                total += np.bincount(terms.units.ravel(), (weights[:, None] * own).ravel(), size)
        if offsets:
            gradient -= offsets.pullback(by_unit.sum(axis=0))
        return float(value), (gradient + np.tensordot(by_unit, limits.slopes))[:-2]

    def with_scores(self, parameters: Array, **sampling: object) -> tuple[Array, Array]:
        """Return `by_person` and its (units, parameters) Jacobian. `sampling` is not used."""
        both = sum(
            self._unit_shares(terms) @ np.column_stack([logp, rows])
            for terms, logp, rows in self._term_scores(parameters)
        )
        return np.asarray(both)[:, 0], np.asarray(both)[:, 1:]

    def outer_product(self, parameters: Array, basis: Array) -> Array:
        """Estimate minus the Hessian along the columns of `basis`, from each term's score.

        Each term is a true likelihood, so the information identity holds for it, though not for
        their sum.
        """
        each = (
            np.sqrt(terms.weights)[:, None] * (rows @ basis)
            for terms, _, rows in self._term_scores(parameters)
            if not terms.is_correction
        )
        return np.asarray(sum(x.T @ x for x in each))

    def score_variance(self, parameters: Array, basis: Array, robust: bool = False) -> Array:
        """Estimate the variance of the gradient along the columns of `basis`.

        It comes from spatial windows if `robust` or ``godambe="windows"``, and otherwise from
        surveys simulated from the model.
        """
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
        count = max(_LEAST_SURVEYS, _SURVEYS_PER_PARAMETER * len(parameters))
        rng = np.random.default_rng(0)
        return self.gradients(parameters, self._process.draw(parameters, rng, count).astype(int))

    def gradients(self, parameters: Array, answers: Ints) -> Array:
        """Give the (surveys, parameters) gradients for other (units, surveys) answers.

        A unit whose own answer is missing is missing in every survey.
        """
        units, is_missing = self._units, np.diff(self._sides, axis=0)[0] > 1
        _, offsets, solve = self._solver(parameters)
        shift, d_shift = (offsets.values, offsets.slopes()) if offsets else (0.0, None)

        def limits_at(level: int) -> Limits:
            sides = units.sides(np.where(is_missing, np.nan, level))
            limits = units.limits(parameters, sides, *self._moments(parameters), shift)
            return limits if d_shift is None else limits._replace(slopes=limits.slopes - d_shift)

        return simulated_scores.gradients(units, answers, self.terms, limits_at, solve)

    def error_of_pairs(self, parameters: Array) -> Accuracy:
        """Estimate the log-likelihood's error, by comparing some of the pairs with "qmc"."""
        if not len(self.approximated()[0]) or not self.is_composite:
            return Accuracy()
        pairs, solve = self._process.space.pairs, self._solver(parameters)[-1]
        span = slice(None, None, max(1, len(pairs) // _CHECKED_PAIRS))
        weights = np.concatenate([x.weights for x in self.terms if x.units.shape[1] == 2])[span]
        terms = CompositeTerms(pairs[span], span, weights, self.mvncd)
        errors = solve(terms).logp - solve(terms._replace(mvncd="qmc")).logp
        if any(x.is_correction for x in self.terms):
            for column in terms.units.T:
                each = (terms._replace(units=column[:, None], mvncd=x) for x in ("exact", "ep"))
                errors += np.subtract(*(solve(x).logp for x in each))
        errors *= weights * len(pairs)
        return Accuracy(float(errors.mean()), float(errors.std() / np.sqrt(len(errors))))
