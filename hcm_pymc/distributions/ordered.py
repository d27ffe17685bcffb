"""Several ordered answers with correlated normal propensities."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hcm_pymc.distributions.base import Distribution, check_axes
from hcm_pymc.errors import SpecificationError, check_option
from hcm_pymc.kernels.mvncd.methods import NAMES
from hcm_pymc.ops.mvncd import as_float, mvn_logcdf


class MvOrderedProbit(Distribution):
    """For each element of N(eta, cov), the number of its cut points that lie below it.

    Parameters
    ----------
    eta : (..., d)
    cutpoints : (K,) or (..., d, K)
        Increasing; the answers run from 0 to K. Pad an item that has fewer levels with inf.
    cov : (..., d, d)
    method : str
        See `hcm_pymc.stats.mvn_logcdf`.

    Examples
    --------
    >>> items = MvOrderedProbit.dist(eta=[0, 0], cutpoints=[0, 1], cov=[[1, 0.5], [0.5, 1]])
    >>> print(np.exp(pm.logp(items, [0, 0]).eval()).round(6))
    0.333333
    """

    signature = "(d),(d,k),(d,d)->(d)"

    @staticmethod
    def parameters(eta: Any, cutpoints: Any, cov: Any, method: str = "auto") -> Any:
        """Check the arguments."""
        check_option("method", method, NAMES)
        eta, cutpoints, cov = map(as_float, (eta, cutpoints, cov))
        check_axes("MvOrderedProbit", cov, eta=eta)
        if cutpoints.ndim == 0:
            raise SpecificationError("cutpoints must be a vector, or have a row for each item.")
        if cutpoints.ndim == 1:
            cutpoints = cutpoints + pt.zeros((cov.shape[-1], 1))
        check_axes("MvOrderedProbit", cov, **{"each column of cutpoints": cutpoints[..., 0]})
        return (eta, cutpoints, cov), {"method": method}

    @staticmethod
    def logp(value: Any, eta: Any, cutpoints: Any, cov: Any, method: str) -> Any:
        """Return the log-probability of the rectangle between the cut points."""
        count = cutpoints.shape[-1]

        def cut(k: Any) -> Any:
            return pt.switch(pt.eq(k[..., None], pt.arange(count)), cutpoints, 0.0).sum(axis=-1)

        lower = pt.switch(value > 0, cut(value - 1) - eta, -np.inf)
        upper = pt.switch(value < count, cut(value) - eta, np.inf)
        known = pt.eq(value[..., None], pt.arange(count + 1)).any(axis=-1)
        ordered = (cutpoints[..., 1:] >= cutpoints[..., :-1]).all(axis=-1)
        logp = mvn_logcdf(upper, cov, lower, method=method)
        return pt.switch((known & ordered).all(axis=-1), logp, -np.inf)

    @staticmethod
    def random(eta: Any, cutpoints: Any, cov: Any, size: Any, method: str) -> Any:
        """Cut drawn propensities."""
        mean = eta + pt.zeros_like(cutpoints[..., 0])
        return (pm.MvNormal.dist(mean, cov, size=size)[..., None] > cutpoints).sum(axis=-1)

    @staticmethod
    def typical(eta: Any, cutpoints: Any, cov: Any, method: str) -> Any:
        """Cut the mean propensities."""
        return (eta[..., None] > cutpoints).sum(axis=-1)
