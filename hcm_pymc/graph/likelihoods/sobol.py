"""Scrambled Sobol points, placed on each person's posterior.

The points are mapped to logistic variables, whose tails outlast the integrand's. Each person has
a digital shift of their own, so that the errors are independent and mostly cancel in the sum.
Other shifts give independent replicates, which measure the error.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.design import Design
from hcm_pymc.graph.likelihoods.base import Accuracy
from hcm_pymc.graph.likelihoods.integral import Integral
from hcm_pymc.graph.likelihoods.rule import CHEAP, Drift, Request, Rule
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.quadrature.layout import LEAN, Nodes

Keys = NDArray[np.uint64]

# The logistic's scale, in posterior sds. At 0.55 it has the posterior's variance.
_SCALE = 0.62
_MOST_POINTS = 2**15
# For the sd of the whole log-likelihood, up to a thousand persons; and where it costs nothing.
_TOLERANCE, _NEGLIGIBLE = 0.2, 1e-3
# The variance falls about as this power of the number of points.
_RATE = 1.5
_CENTRINGS = {"least": 1, "rough": 2, "fine": 2}
_MOST_CENTRINGS, _POLISH, _PILOTS = 12, 4, 3
_LEAN, _RIDGE, _MOST_SLOPES = 1e-3, 1e-3, 2**25


def person_keys(design: Design) -> Keys:
    """Hash each person's data by ranks, which no order of rows and no unit of a column changes."""
    persons = len(design.weights)
    keys = np.zeros(persons, dtype=np.uint64)
    tables = [(np.arange(persons), x.matrix, 0) for x in design.latents.values()]
    for k, equation in enumerate(design.equations.values()):
        tables.append((np.repeat(equation.person, equation.index.width), equation.index.matrix, 0))
        answers = np.nan_to_num(equation.answers.reshape(len(equation.person), -1), nan=-np.inf)
        tables.append((equation.person, answers, k + 1))
    for person, matrix, salt in tables:
        columns = matrix if salt else matrix.tocsc()
        for k in range(matrix.shape[1]):
            column = columns[:, k] if salt else columns[:, [k]].toarray().ravel()
            ranks = np.unique(column, return_inverse=True)[1] + (salt << 40) + 1
            np.add.at(keys, person, pd.util.hash_array(ranks))
    return keys


@functools.lru_cache(maxsize=8)
def _points(size: int, bits: int) -> Array:
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(size, rng=np.random.default_rng(0)).random_base2(bits)
    return np.ascontiguousarray(1 + points.reshape(-1, WIDTH, size).swapaxes(1, 2))


class Placing(NamedTuple):
    """The posterior mean and covariance of each unit, and the key to its shifts."""

    integral: Integral
    keys: Keys
    mean: Array
    covariance: Array
    drift: Drift | None = None

    def rule(self, counts: Any, replicate: int = 0) -> Rule:
        """Make the rule with a number of points for each unit, in whole batches."""
        size, counts = self.integral.size, np.broadcast_to(counts, len(self.keys))
        salts = pd.util.hash_array(1 + replicate * size + np.arange(size))
        bits = pd.util.hash_array((self.keys[:, None] + salts).ravel()).reshape(-1, 1, size)
        shifts = 1 + ((bits >> np.uint64(12)) | np.uint64(1)) / 2.0**52  # odd, so no point is 0
        root = _SCALE * np.linalg.cholesky(self.covariance)
        placing = np.concatenate([shifts, self.mean[:, None], np.zeros_like(shifts), root], axis=1)
        points = _points(size, max(10, int(counts.max() - 1).bit_length()))
        no_grid = np.zeros((2, 0, 0, WIDTH)), np.zeros((0, 0), dtype=np.intp)
        nodes = Nodes((counts // WIDTH).astype(np.intp), *no_grid, points, placing)
        volume = np.log(4 * np.einsum("uaa->ua", root)).sum(axis=1)
        least, most = counts.min(), counts.max()
        number = f"{least}" if least == most else f"{least} to {most} (mean {counts.mean():.0f})"
        described = f"{number} Sobol points a person, placed on their posterior"
        offset = volume - np.log(np.maximum(counts, 1))
        return Rule(self.integral, nodes, offset, described, drift=self.drift)


def _base(size: int) -> int:
    return max(128, 1 << (24 * size - 1).bit_length())


def centre(integral: Integral, keys: Keys, request: Request) -> Placing:
    """Move from the prior to each posterior, by moments of the weighted points."""
    size, active = integral.size, np.ones(integral.count, dtype=bool)
    count = WIDTH if request.effort == "least" else _base(size)
    identity = np.tile(np.eye(size), (integral.count, 1, 1))
    placing = Placing(integral, keys[integral.persons], integral.means(request.q), identity)
    for turn in range(1, 2 if request.effort == "least" else _MOST_CENTRINGS):
        nodes = placing.rule(count * active, -turn).nodes
        effective, mean, covariance = integral.moments(request.q, nodes, request.method)
        active &= np.isfinite(effective)
        # Few effective points say little about the spread, except that it is narrower than it was.
        trust = (effective / (effective + size + 1))[active, None, None]
        # But in the direction that it moved, the posterior may lie further on.
        move, before = mean[active] - placing.mean[active], placing.covariance[active]
        guess = 0.5 * (before + move[:, :, None] * move[:, None])
        placing.mean[active] = mean[active]
        placing.covariance[active] = (1 - trust) * guess + trust * covariance[active]
        if turn >= _CENTRINGS[request.effort]:
            moved = np.sum(move * np.linalg.solve(before, move[:, :, None])[:, :, 0], axis=1)
            active[active] = (effective[active] < min(count / 8, 4 * size)) | (moved > 0.25 * size)
            if not active.any():
                break
    return placing


def polish(placing: Placing, request: Request) -> Placing:
    """Measure the moments on more points, and widen those whose posterior is far from normal."""
    integral = placing.integral
    count = _POLISH * _base(integral.size)
    for turn in (1, 2):
        nodes = placing.rule(count, -_MOST_CENTRINGS - turn).nodes
        effective, mean, covariance = integral.moments(request.q, nodes, request.method)
        known = effective > 2 * integral.size
        variances, axes = np.linalg.eigh(covariance[known])
        # Its tails are the prior's at most, whose variance is 1.
        power = np.minimum(0.55 + 0.6 * effective[known, None] / count, 1.0)
        variances = np.maximum(variances, np.maximum(variances, 1e-12) ** power)
        placing.mean[known] = mean[known]
        placing.covariance[known] = (axes * variances[:, None]) @ axes.swapaxes(1, 2)
    return placing


def follow(placing: Placing, request: Request) -> Placing:
    """Let the centres move with the quantities as the posterior means do, to first order.

    Fixed points lose a narrow posterior within a standard error or two of the parameters, and a
    search then ends at a false mode. The slope of the mean is its covariance with the score, which
    is how the score changes as the integrand is made to lean. The same covariance with the slope
    in t is -I in truth; dividing by its estimate cancels most of the noise.
    """
    integral, q = placing.integral, request.q
    # With so many persons the estimates hardly move.
    if request.effort == "least" or integral.count * integral.size * len(q) > _MOST_SLOPES:
        return placing
    nodes, leaning = placing.rule(_base(integral.size), -_MOST_CENTRINGS).nodes, []
    for lean in _LEAN * np.eye(1 + integral.size)[:, 1:]:
        nodes.placing[:, LEAN] = lean
        _, scores, d_centre = integral.with_scores(q, nodes, request.method)
        leaning.append(np.hstack([d_centre, scores.toarray()]))
    covariances = np.nan_to_num((np.stack(leaning[1:], axis=1) - leaning[0][:, None]) / _LEAN)
    with_slope, with_score = np.split(covariances, [integral.size], axis=2)
    slopes = np.linalg.solve(_RIDGE * np.eye(integral.size) - with_slope, with_score)
    return placing._replace(drift=Drift(q, slopes))


def suit_points(integral: Integral, keys: Keys, request: Request, fixed: int | None) -> Rule:
    """Give more points to the persons who need them, until the error is small."""
    placing, base = centre(integral, keys, request), _base(integral.size)
    placing = follow(polish(placing, request) if request.effort == "fine" else placing, request)
    count = WIDTH * -(-(fixed or base) // WIDTH)
    if request.effort != "fine":
        return placing.rule(WIDTH if request.effort == "least" else count)
    twins = np.unique(placing.keys, return_inverse=True)[1]  # equal persons have equal errors
    weights, scale = request.relative_weights[integral.persons], request.weights.mean()

    def variances(counts: Any, replicates: range) -> Array:
        logs = [
            integral.logs(request.q, placing.rule(counts, k).nodes, request.method)
            for k in replicates
        ]
        with np.errstate(invalid="ignore"):
            return (
                np.nan_to_num(np.var(logs, axis=0, ddof=1))
                * weights
                * np.bincount(twins, weights)[twins]
            )

    def measured(counts: Any, variance: Array) -> Rule:
        # The log of an unbiased sum lies below the truth by half its variance.
        bias = -0.5 * (variance / np.maximum(np.bincount(twins, weights)[twins], 1e-300)).sum()
        accuracy = Accuracy(scale * bias, scale * math.sqrt(variance.sum()))
        return replace(placing.rule(counts), accuracy=accuracy)

    pilot = variances(count, range(1, 1 + _PILOTS))
    if fixed:
        return measured(count, pilot)
    tolerance = _TOLERANCE * math.sqrt(max(1.0, integral.count / 1000))
    target = tolerance**2
    while target > _NEGLIGIBLE**2 and _allot(pilot, base, target / 4) @ integral.seconds < CHEAP:
        target /= 4
    for attempt in range(1, 6):
        counts = _allot(pilot, base, target)
        # Fresh replicates, since the pilot flatters the persons that it gave few points.
        variance = variances(counts, range(10 * attempt, 10 * attempt + 2))
        if variance.sum() <= tolerance**2 or counts.min() >= _MOST_POINTS:
            break
        pilot = (pilot + variance * (counts / base) ** _RATE) / 2
        target /= 1.5
    return measured(counts, variance)


def _allot(pilot: Array, base: int, target: float) -> Ints:
    """Give the powers of 2 that should reach a variance with the fewest points in all."""
    # A few replicates can agree by chance, so nobody is taken to be far below the median.
    variance = pilot + np.median(pilot) / 2
    share = variance ** (1 / (1 + _RATE))
    factors = share * (share.sum() / target) ** (1 / _RATE)
    doublings = np.round(np.log2(np.clip(factors, 1, _MOST_POINTS / base)))
    return base << doublings.astype(int)
