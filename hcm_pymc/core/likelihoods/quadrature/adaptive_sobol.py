"""Place scrambled Sobol points on each person's posterior of the latents.

This is adaptive importance sampling. The points are mapped to logistic variables, whose tails
outlast the integrand's, and then shifted and scaled to the posterior's mean and covariance. Each
person has a digital shift of their own, so that the errors are independent and mostly cancel in
the sum over persons.

`sobol_counts` calls `find_posteriors`, `refine_moments` and `with_centre_slopes` in that order, and
then chooses the number of points.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.indexing import block_diagonal
from hcm_pymc.core.likelihoods.quadrature.integral import Integral
from hcm_pymc.core.likelihoods.quadrature.rule import CentreSlopes, Request, Rule
from hcm_pymc.design.design import Design
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.quadrature.layout import WEIGHT_SLOPE, Nodes

Keys = NDArray[np.uint64]

# The logistic's scale, in posterior sds. At 0.55 it has the posterior's variance.
_SCALE = 0.62
# The rounds of `find_posteriors`, by effort.
_LEAST_ROUNDS = {"least": 1, "rough": 2, "fine": 2}
_MOST_ROUNDS = 12
# `refine_moments` uses this many times the points of `find_posteriors`.
_REFINING_MULTIPLE = 4
# For `with_centre_slopes`: the step of its finite difference, the ridge of its regression, and the
# most slopes that it will store.
_STEP, _RIDGE, _MOST_SLOPES = 1e-3, 1e-3, 2**25


def person_keys(design: Design) -> Keys:
    """Return a hash of each person's data, from which their digital shifts are made.

    It is made from the values' ranks within their columns. So neither the order of the rows nor the
    unit of a column changes the points, or the fit.
    """
    persons = len(design.weights)
    keys = np.zeros(persons, dtype=np.uint64)
    # Each table is the person of each row, a matrix, and a salt. The salt is 0 for the sparse
    # matrices of covariates, and tells the dense answers of different outcomes apart.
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
    """Return 2**bits Sobol points in `size` dimensions, as `Nodes.points` holds them."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(size, rng=np.random.default_rng(0)).random_base2(bits)
    return np.ascontiguousarray(1 + points.reshape(-1, WIDTH, size).swapaxes(1, 2))


class SobolPlacement(NamedTuple):
    """Where each integrand's points go.

    Attributes
    ----------
    integral : Integral
    keys : (integrands,)
        The hashes from which the digital shifts are made.
    mean, covariance : (integrands, dimensions), (integrands, dimensions, dimensions)
        The estimated moments of each posterior.
    centre_slopes : CentreSlopes, optional
    """

    integral: Integral
    keys: Keys
    mean: Array
    covariance: Array
    centre_slopes: CentreSlopes | None = None

    def rule(self, counts: Ints | int, replicate: int = 0) -> Rule:
        """Make the rule with `counts` points for each integrand, a multiple of `WIDTH`.

        Each `replicate` has other digital shifts, and so an independent error.
        """
        size, counts = self.integral.size, np.broadcast_to(counts, len(self.keys))
        salts = pd.util.hash_array(1 + replicate * size + np.arange(size))
        bits = pd.util.hash_array((self.keys[:, None] + salts).ravel()).reshape(-1, 1, size)
        # 52 random binary digits after the point. The last is 1, so that no shifted point is 0.
        shifts = 1 + ((bits >> np.uint64(12)) | np.uint64(1)) / 2.0**52
        root = _SCALE * np.linalg.cholesky(self.covariance)
        # The rows SHIFT, CENTRE, WEIGHT_SLOPE and ROOT of `Nodes.placement`.
        placement = np.concatenate(
            [shifts, self.mean[:, None], np.zeros_like(shifts), root], axis=1
        )
        points = _points(size, max(10, int(counts.max() - 1).bit_length()))
        no_grid = np.zeros((2, 0, 0, WIDTH)), np.zeros((0, 0), dtype=np.intp)
        nodes = Nodes((counts // WIDTH).astype(np.intp), *no_grid, points, placement)
        # The log of the constant in the Jacobian from the unit cube to the latents.
        volume = np.log(4 * np.einsum("uaa->ua", root)).sum(axis=1)
        least, most = counts.min(), counts.max()
        number = f"{least}" if least == most else f"{least} to {most} (mean {counts.mean():.0f})"
        described = f"{number} Sobol points a person, placed on their posterior"
        offset = volume - np.log(np.maximum(counts, 1))
        return Rule(self.integral, nodes, offset, described, centre_slopes=self.centre_slopes)


def first_count(size: int) -> int:
    """Return the least number of points: a power of 2, with 24 or more for each dimension."""
    return max(128, 1 << (24 * size - 1).bit_length())


def find_posteriors(integral: Integral, keys: Keys, request: Request) -> SobolPlacement:
    """Estimate each posterior's mean and covariance, starting from the prior.

    Each round places the points by the last estimate, and takes their weighted moments as the next.
    An integrand drops out once its points are effective and its mean has stopped moving.
    """
    size, active = integral.size, np.ones(integral.count, dtype=bool)
    count = WIDTH if request.effort == "least" else first_count(size)
    identity = np.tile(np.eye(size), (integral.count, 1, 1))
    placement = SobolPlacement(
        integral, keys[integral.persons], integral.prior_means(request.q), identity
    )
    for turn in range(1, 2 if request.effort == "least" else _MOST_ROUNDS):
        nodes = placement.rule(count * active, -turn).nodes
        effective, mean, covariance = integral.moments(request.q, nodes, request.method)
        active &= np.isfinite(effective)
        # Few effective points say little about the spread, except that it is narrower than it was.
        trust = (effective / (effective + size + 1))[active, None, None]
        # But in the direction that it moved, the posterior may lie further on.
        move, before = mean[active] - placement.mean[active], placement.covariance[active]
        guess = 0.5 * (before + move[:, :, None] * move[:, None])
        placement.mean[active] = mean[active]
        placement.covariance[active] = (1 - trust) * guess + trust * covariance[active]
        if turn >= _LEAST_ROUNDS[request.effort]:
            moved = np.sum(move * np.linalg.solve(before, move[:, :, None])[:, :, 0], axis=1)
            active[active] = (effective[active] < min(count / 8, 4 * size)) | (moved > 0.25 * size)
            if not active.any():
                break
    return placement


def refine_moments(placement: SobolPlacement, request: Request) -> SobolPlacement:
    """Measure the moments on more points, and widen them where the posterior is not normal."""
    integral = placement.integral
    count = _REFINING_MULTIPLE * first_count(integral.size)
    for turn in (1, 2):
        nodes = placement.rule(count, -_MOST_ROUNDS - turn).nodes
        effective, mean, covariance = integral.moments(request.q, nodes, request.method)
        known = effective > 2 * integral.size
        variances, directions = np.linalg.eigh(covariance[known])
        # A low share of effective points shows a poor fit. Then raise each variance below 1 towards
        # 1, since the posterior's tails are at most the prior's.
        power = np.minimum(0.55 + 0.6 * effective[known, None] / count, 1.0)
        variances = np.maximum(variances, np.maximum(variances, 1e-12) ** power)
        placement.mean[known] = mean[known]
        placement.covariance[known] = (directions * variances[:, None]) @ directions.swapaxes(1, 2)
    return placement


def with_centre_slopes(placement: SobolPlacement, request: Request) -> SobolPlacement:
    """Let the centres move with the quantities as the posterior means do, to first order.

    Fixed points lose a narrow posterior within a standard error or two of the parameters, and a
    search then ends at a false mode.

    The slope of a posterior mean in q is the posterior covariance of the latents t with the score.
    It is measured as the change in the score when the integrand is multiplied by exp(step . t). The
    covariance of t with the log integrand's slope in t is measured alike. That is -I in truth, so
    dividing by its estimate cancels most of the noise.
    """
    integral, q, size = placement.integral, request.q, placement.integral.size
    # With so many persons the estimates hardly move.
    count = integral.count * size * integral.shared_quantities
    if request.effort == "least" or count > _MOST_SLOPES:
        return placement
    nodes, scores, d_centres = placement.rule(first_count(size), -_MOST_ROUNDS).nodes, [], []
    # No step, and then a step along each dimension.
    for step in _STEP * np.eye(1 + size)[:, 1:]:
        nodes.placement[:, WEIGHT_SLOPE] = step
        _, own, d_centre = integral.with_scores(q, nodes, request.method)
        scores.append(own)
        d_centres.append(d_centre)
    # (integrands, dimensions, dimensions)
    with_slope = np.nan_to_num((np.stack(d_centres[1:], axis=1) - d_centres[0][:, None]) / _STEP)
    # (integrands * dimensions, quantities), after the rows are put in that order.
    with_score = sparse.vstack([(x - scores[0]) / _STEP for x in scores[1:]], "csr")
    with_score = with_score[np.arange(size * integral.count).reshape(size, -1).T.ravel()]
    with_score.data = np.nan_to_num(with_score.data)
    # Where the first is nearly singular, the ridge draws it towards its true value.
    ridge, instrument = _RIDGE * np.eye(size), -with_slope.swapaxes(1, 2)
    divided = np.linalg.solve(ridge - instrument @ with_slope, ridge + instrument).astype(float)
    slopes = block_diagonal(divided) @ with_score
    is_dense = len(q) == integral.shared_quantities
    return placement._replace(
        centre_slopes=CentreSlopes(q, slopes.toarray() if is_dense else slopes)
    )
