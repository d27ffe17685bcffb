"""Choices and rankings from normal utilities."""

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hcm_pymc.distributions.base import Distribution, check_axes
from hcm_pymc.errors import SpecificationError, check_option
from hcm_pymc.kernels.mvncd.methods import NAMES
from hcm_pymc.ops.mvncd import as_float, mvn_logcdf


def _checked(name: str, utility: Any, cov: Any, available: Any, method: str) -> tuple[Any, ...]:
    check_option("method", method, NAMES)
    utility = as_float(utility)
    count = (utility.type.shape[-1] or utility.shape[-1]) if utility.ndim else 1
    cov = pt.eye(count) / 2 if cov is None else as_float(cov)
    available = pt.ones(count) if available is None else as_float(available)
    check_axes(name, cov, utility=utility, available=available)
    return utility, cov, available


def _positions(utility: Any) -> Any:
    return pt.arange(utility.shape[-1])


def _log_beaten(
    losers: Any, winners: Any, utility: Any, cov: Any, available: Any, method: str
) -> Any:
    """Return the log-probability that, in J - 1 pairs, each available loser does lose."""
    loses, wins = (pt.eq(x[..., None], _positions(utility)) for x in (losers, winners))
    contrast = as_float(loses) - as_float(wins)
    lead = -(contrast * pt.switch(available, utility, 0.0)[..., None, :]).sum(axis=-1)
    upper = pt.switch((loses * available[..., None, :]).sum(axis=-1), lead, np.inf)
    return mvn_logcdf(upper, contrast @ cov @ contrast.mT, method=method)


def _utilities(utility: Any, cov: Any, available: Any, size: Any) -> Any:
    """Draw utilities, all shifted by one more normal so that a singular `cov` will do."""
    mean, shared = pt.switch(available, utility, 0.0), cov.max(axis=(-2, -1), keepdims=True)
    return pt.switch(available, pm.MvNormal.dist(mean, cov + shared, size=size), -np.inf)


class MultinomialProbit(Distribution):
    """The position, from 0, of the highest available element of N(utility, cov).

    Parameters
    ----------
    utility : (..., J)
    cov : (..., J, J), optional
        By default I / 2, so that a difference has variance 1. Only differences matter: to give
        the covariance of differences from a base, pad it with a row and column of zeros.
    available : (..., J) of 0 and 1, optional
    method : str
        See `hcm_pymc.stats.mvn_logcdf`.

    Examples
    --------
    >>> choice = MultinomialProbit.dist(utility=[0.0, 0.0, 0.0])
    >>> print(np.exp(pm.logp(choice, 2).eval()).round(6))
    0.333333
    """

    signature = "(j),(j,j),(j)->()"

    @staticmethod
    def parameters(
        utility: Any, cov: Any = None, available: Any = None, method: str = "auto"
    ) -> Any:
        """Check the arguments."""
        return _checked("MultinomialProbit", utility, cov, available, method), {"method": method}

    @staticmethod
    def logp(value: Any, utility: Any, cov: Any, available: Any, method: str) -> Any:
        """Return the log-probability that the choice beats all other alternatives."""
        chosen, positions = value[..., None], _positions(utility)
        others = positions[:-1] + (positions[:-1] >= chosen)
        possible = (pt.eq(chosen, positions) * available).sum(axis=-1)
        logp = _log_beaten(others, chosen, utility, cov, available, method)
        return pt.switch(possible, logp, -np.inf)

    @staticmethod
    def random(utility: Any, cov: Any, available: Any, size: Any, method: str) -> Any:
        """Take the highest drawn utility."""
        return _utilities(utility, cov, available, size).argmax(axis=-1)

    @staticmethod
    def typical(utility: Any, cov: Any, available: Any, method: str) -> Any:
        """Take the highest mean utility."""
        return pt.switch(available, utility, -np.inf).argmax(axis=-1)


class RankedProbit(Distribution):
    """The rank of each element of N(utility, cov), 1 being the highest.

    A rank of 0 is an alternative that is unavailable, or unranked and so below all ranked ones.

    Parameters
    ----------
    utility, cov, available, method
        As for `MultinomialProbit`.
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
        utility: Any,
        cov: Any = None,
        available: Any = None,
        method: str = "auto",
        depth: int | None = None,
    ) -> Any:
        """Check the arguments."""
        if depth is not None and (not isinstance(depth, Integral) or depth < 1):
            raise SpecificationError(f"depth={depth!r} must be a whole number of 1 or more.")
        tensors = _checked("RankedProbit", utility, cov, available, method)
        return tensors, {"method": method, "depth": depth}

    @staticmethod
    def logp(value: Any, utility: Any, cov: Any, available: Any, method: str, depth: Any) -> Any:
        """Return the log-probability that each alternative loses to the last ranked above it."""
        positions, count = _positions(utility), value.shape[-1]
        ranked = (value > 0).sum(axis=-1, keepdims=True)
        order = pt.argsort(pt.switch(value > 0, value, count + 1 + positions), axis=-1)
        above = pt.minimum(positions[:-1], ranked - 1)
        winners = (pt.eq(above[..., None], positions) * order[..., None, :]).sum(axis=-1)
        logp = _log_beaten(order[..., 1:], winners, utility, cov, available, method)
        times = pt.eq(value[..., None], positions + 1).sum(axis=-2)  # that each rank is given
        valid = (
            pt.eq(times, positions < ranked) & (value >= 0) & (pt.eq(value, 0) | (available > 0))
        )
        return pt.switch(valid.all(axis=-1) & (ranked[..., 0] > 0), logp, -np.inf)

    @staticmethod
    def random(utility: Any, cov: Any, available: Any, size: Any, method: str, depth: Any) -> Any:
        """Rank the drawn utilities."""
        return _ranks(_utilities(utility, cov, available, size), depth)

    @staticmethod
    def typical(utility: Any, cov: Any, available: Any, method: str, depth: Any) -> Any:
        """Rank the mean utilities."""
        return _ranks(pt.switch(available, utility, -np.inf), depth)


def _ranks(utility: Any, depth: int | None) -> Any:
    ranks = 1 + pt.argsort(pt.argsort(-utility, axis=-1), axis=-1)
    return pt.switch((utility > -np.inf) & (ranks <= (depth or np.inf)), ranks, 0)
