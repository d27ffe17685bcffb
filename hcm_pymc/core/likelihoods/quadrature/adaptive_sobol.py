"""Scrambled Sobol points, placed on each person's posterior.

The points are mapped to logistic variables, whose tails outlast the integrand's. Each person has
a digital shift of their own, so that the errors are independent and mostly cancel in the sum.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.core.likelihoods.quadrature.integral import Integral
from hcm_pymc.core.likelihoods.quadrature.rule import Drift, Request, Rule
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.quadrature.layout import LEAN, Nodes

Keys = NDArray[np.uint64]

# The logistic's scale, in posterior sds. At 0.55 it has the posterior's variance.
_SCALE = 0.62
_CENTRINGS = {"least": 1, "rough": 2, "fine": 2}
_MOST_CENTRINGS, _POLISH = 12, 4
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


def first_count(size: int) -> int:
    """Give the least number of points for so many dimensions."""
    return max(128, 1 << (24 * size - 1).bit_length())


def centre(integral: Integral, keys: Keys, request: Request) -> Placing:
    """Move from the prior to each posterior, by moments of the weighted points."""
    size, active = integral.size, np.ones(integral.count, dtype=bool)
    count = WIDTH if request.effort == "least" else first_count(size)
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
    count = _POLISH * first_count(integral.size)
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
    nodes, leaning = placing.rule(first_count(integral.size), -_MOST_CENTRINGS).nodes, []
    for lean in _LEAN * np.eye(1 + integral.size)[:, 1:]:
        nodes.placing[:, LEAN] = lean
        _, scores, d_centre = integral.with_scores(q, nodes, request.method)
        leaning.append(np.hstack([d_centre, scores.toarray()]))
    covariances = np.nan_to_num((np.stack(leaning[1:], axis=1) - leaning[0][:, None]) / _LEAN)
    with_slope, with_score = np.split(covariances, [integral.size], axis=2)
    # Where that estimate is nearly singular, this leans on its true value.
    ridge = _RIDGE * np.eye(integral.size)
    instrument = -with_slope.swapaxes(1, 2)
    slopes = np.linalg.solve(ridge - instrument @ with_slope, (ridge + instrument) @ with_score)
    return placing._replace(drift=Drift(q, slopes))
