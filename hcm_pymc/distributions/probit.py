"""The multinomial and the rank-ordered probit: choices and rankings from normal utilities.

With J alternatives, either answer says that in each of J - 1 pairs one utility is below the other.
Its probability is that of a normal rectangle in those J - 1 differences.
"""

from numbers import Integral

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.distributions.base import Distribution, Parameters, check_axes
from hcm_pymc.distributions.observed import ObservedValues
from hcm_pymc.errors import SpecificationError, check_option
from hcm_pymc.kernels.mvncd.methods import NAMES
from hcm_pymc.ops.mvncd import as_float, mvn_logcdf


def _checked(
    name: str,
    utility: TensorLike,
    cov: TensorLike | None,
    available: TensorLike | None,
    method: str,
) -> tuple[TensorVariable, ...]:
    """Give utility, cov and available as tensors, with their defaults, for distribution `name`."""
    check_option("method", method, NAMES)
    utility = as_float(utility)
    count = (utility.type.shape[-1] or utility.shape[-1]) if utility.ndim else 1
    cov = pt.eye(count) / 2 if cov is None else as_float(cov)
    available = pt.ones(count) if available is None else as_float(available)
    check_axes(name, cov, utility=utility, available=available)
    return utility, cov, available


def _positions(utility: TensorVariable) -> TensorVariable:
    """Give the positions of the alternatives, from 0 to J - 1."""
    return pt.arange(utility.shape[-1])


def _log_probability_of_pairs(
    losers: TensorVariable,
    winners: TensorVariable,
    utility: TensorVariable,
    cov: TensorVariable,
    available: TensorVariable,
    method: str,
) -> TensorVariable:
    """Return the log-probability that, in each of J - 1 pairs, the loser has the lower utility.

    `losers` and `winners` are positions of alternatives, and broadcast to (..., J - 1). A pair
    whose loser is unavailable sets no limit.
    """
    loses, wins = (pt.eq(x[..., None], _positions(utility)) for x in (losers, winners))
    # (..., J - 1, J): each row takes the loser's utility less the winner's.
    contrast = as_float(loses) - as_float(wins)
    winner_margin = -(contrast * pt.switch(available, utility, 0.0)[..., None, :]).sum(axis=-1)
    upper = pt.switch((loses * available[..., None, :]).sum(axis=-1), winner_margin, np.inf)
    return mvn_logcdf(upper, contrast @ cov @ contrast.mT, method=method)


def draw_utilities(
    utility: TensorVariable, cov: TensorVariable, available: TensorVariable, size: TensorVariable
) -> TensorVariable:
    """Draw utilities, with -inf for the unavailable alternatives.

    One more normal is added to all. That changes no difference, and lets `cov` be singular.
    """
    mean, shared = pt.switch(available, utility, 0.0), cov.max(axis=(-2, -1), keepdims=True)
    return pt.switch(available, pm.MvNormal.dist(mean, cov + shared, size=size), -np.inf)


class MultinomialProbit(Distribution):
    """A choice among J alternatives whose utilities are N(utility, cov).

    The value is the position of the available alternative of highest utility, counted from 0.

    Parameters
    ----------
    utility : (..., J)
        The mean utility of each alternative.
    cov : (..., J, J), optional
        The covariance of the utilities. By default I / 2, so that a difference has variance 1. Only
        differences matter: to give the covariance of differences from a base, pad it with a row and
        column of zeros.
    available : (..., J) of 0 and 1, optional
        Which alternatives are on offer; by default all.
    method : str
        How the normal rectangle probability is computed; see `hcm_pymc.stats.mvn_logcdf`.

    Examples
    --------
    >>> choice = MultinomialProbit.dist(utility=[0.0, 0.0, 0.0])
    >>> print(np.exp(pm.logp(choice, 2).eval()).round(6))
    0.333333
    """

    signature = "(j),(j,j),(j)->()"

    @staticmethod
    def parameters(
        utility: TensorLike,
        cov: TensorLike | None = None,
        available: TensorLike | None = None,
        method: str = "auto",
    ) -> Parameters:
        """Check the arguments, and fill in the defaults."""
        return _checked("MultinomialProbit", utility, cov, available, method), {"method": method}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse a choice that is no available alternative."""
        observed.check_choices(utility=tensors[0], available=tensors[2])

    @staticmethod
    def logp(
        value: TensorVariable,
        utility: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        method: str,
    ) -> TensorVariable:
        """Return the log-probability that the choice beats all other alternatives."""
        chosen, positions = value[..., None], _positions(utility)
        # The J - 1 positions that are not the chosen one.
        others = positions[:-1] + (positions[:-1] >= chosen)
        possible = (pt.eq(chosen, positions) * available).sum(axis=-1)
        logp = _log_probability_of_pairs(others, chosen, utility, cov, available, method)
        return pt.switch(possible, logp, -np.inf)

    @staticmethod
    def random(
        utility: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        size: TensorVariable,
        method: str,
    ) -> TensorVariable:
        """Take the highest drawn utility."""
        return draw_utilities(utility, cov, available, size).argmax(axis=-1)

    @staticmethod
    def typical(
        utility: TensorVariable, cov: TensorVariable, available: TensorVariable, method: str
    ) -> TensorVariable:
        """Take the highest mean utility."""
        return pt.switch(available, utility, -np.inf).argmax(axis=-1)


class RankedProbit(Distribution):
    """A ranking of J alternatives whose utilities are N(utility, cov).

    The value holds the rank of each alternative, 1 being the best. A rank of 0 is an alternative
    that is unavailable, or unranked and so below all ranked ones.

    Parameters
    ----------
    utility : (..., J)
        The mean utility of each alternative.
    cov : (..., J, J), optional
        The covariance of the utilities. By default I / 2, so that a difference has variance 1. Only
        differences matter: to give the covariance of differences from a base, pad it with a row and
        column of zeros.
    available : (..., J) of 0 and 1, optional
        Which alternatives are on offer; by default all.
    method : str
        How the normal rectangle probability is computed; see `hcm_pymc.stats.mvn_logcdf`.
    depth : int, optional
        How many alternatives a draw ranks; by default all. An observed ranking has its own depth.

    Examples
    --------
    >>> ranks = RankedProbit.dist(utility=[0.0, 0.0, 0.0])
    >>> np.exp(pm.logp(ranks, [[2, 3, 1], [0, 1, 0]]).eval()).round(6)
    array([0.166667, 0.333333])
    """

    signature = "(j),(j,j),(j)->(j)"

    @staticmethod
    def parameters(
        utility: TensorLike,
        cov: TensorLike | None = None,
        available: TensorLike | None = None,
        method: str = "auto",
        depth: int | None = None,
    ) -> Parameters:
        """Check the arguments, and fill in the defaults."""
        if depth is not None and (not isinstance(depth, Integral) or depth < 1):
            raise SpecificationError(f"depth={depth!r} must be a whole number of 1 or more.")
        tensors = _checked("RankedProbit", utility, cov, available, method)
        return tensors, {"method": method, "depth": depth}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse a row that is no ranking of available alternatives."""
        observed.check_ranks(available=tensors[2], has_ties=False)

    @staticmethod
    def logp(
        value: TensorVariable,
        utility: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        method: str,
        depth: int | None,
    ) -> TensorVariable:
        """Return the log-probability that each alternative loses to the last ranked above it."""
        positions, count = _positions(utility), value.shape[-1]
        ranked = (value > 0).sum(axis=-1, keepdims=True)
        # The alternatives from best to worst, with the unranked ones last.
        order = pt.argsort(pt.switch(value > 0, value, count + 1 + positions), axis=-1)
        # order[k + 1] loses to order[k] if that is ranked, and else to the last ranked one.
        above = pt.minimum(positions[:-1], ranked - 1)
        winners = (pt.eq(above[..., None], positions) * order[..., None, :]).sum(axis=-1)
        logp = _log_probability_of_pairs(order[..., 1:], winners, utility, cov, available, method)
        # A valid ranking gives each rank from 1 to `ranked` once, and only to what is available.
        times_given = pt.eq(value[..., None], positions + 1).sum(axis=-2)
        valid = (
            pt.eq(times_given, positions < ranked)
            & (value >= 0)
            & (pt.eq(value, 0) | (available > 0))
        )
        return pt.switch(valid.all(axis=-1) & (ranked[..., 0] > 0), logp, -np.inf)

    @staticmethod
    def random(
        utility: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        size: TensorVariable,
        method: str,
        depth: int | None,
    ) -> TensorVariable:
        """Rank the drawn utilities."""
        return _ranks(draw_utilities(utility, cov, available, size), depth)

    @staticmethod
    def typical(
        utility: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        method: str,
        depth: int | None,
    ) -> TensorVariable:
        """Rank the mean utilities."""
        return _ranks(pt.switch(available, utility, -np.inf), depth)


def _ranks(utility: TensorVariable, depth: int | None) -> TensorVariable:
    """Rank the `depth` highest finite utilities from 1, and give the others 0."""
    ranks = 1 + pt.argsort(pt.argsort(-utility, axis=-1), axis=-1)
    return pt.switch((utility > -np.inf) & (ranks <= (depth or np.inf)), ranks, 0)
