"""The multivariate ordered probit: several ordinal answers with correlated normal propensities.

The answers y have the probability that each propensity lies between cut points y - 1 and y of its
item, counted from 0. That is a normal rectangle probability.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.distributions.base import Distribution, Parameters, check_axes
from hcm_pymc.distributions.observed import ObservedValues
from hcm_pymc.errors import SpecificationError, check_option
from hcm_pymc.kernels.mvncd.methods import NAMES
from hcm_pymc.ops.mvncd import as_float, mvn_logcdf


class MvOrderedProbit(Distribution):
    """Ordinal answers to d items, whose propensities are N(eta, cov).

    An answer is the number of the item's cut points that lie below its propensity.

    Parameters
    ----------
    eta : (..., d)
        The means of the propensities.
    cutpoints : (K,) or (..., d, K)
        Increasing cut points, for all items or for each. The answers run from 0 to K. Pad an item
        that has fewer levels with inf.
    cov : (..., d, d)
        The covariance of the propensities.
    method : str
        How the normal rectangle probability is computed; see `hcm_pymc.stats.mvn_logcdf`.

    Examples
    --------
    >>> items = MvOrderedProbit.dist(eta=[0, 0], cutpoints=[0, 1], cov=[[1, 0.5], [0.5, 1]])
    >>> print(np.exp(pm.logp(items, [0, 0]).eval()).round(6))
    0.333333
    """

    signature = "(d),(d,k),(d,d)->(d)"

    @staticmethod
    def parameters(
        eta: TensorLike, cutpoints: TensorLike, cov: TensorLike, method: str = "auto"
    ) -> Parameters:
        """Check the arguments, and give each item its own row of cut points."""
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
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse an answer that is no level."""
        observed.check_cutpoints(cutpoints=tensors[1])

    @staticmethod
    def logp(
        value: TensorVariable,
        eta: TensorVariable,
        cutpoints: TensorVariable,
        cov: TensorVariable,
        method: str,
    ) -> TensorVariable:
        """Return the log-probability of the rectangle between the cut points."""
        count = cutpoints.shape[-1]

        def cut(k: TensorVariable) -> TensorVariable:
            """Pick cut point k of each item, or 0 if there is none, in a way that broadcasts."""
            return pt.switch(pt.eq(k[..., None], pt.arange(count)), cutpoints, 0.0).sum(axis=-1)

        lower = pt.switch(value > 0, cut(value - 1) - eta, -np.inf)
        upper = pt.switch(value < count, cut(value) - eta, np.inf)
        is_level = pt.eq(value[..., None], pt.arange(count + 1)).any(axis=-1)
        ordered = (cutpoints[..., 1:] >= cutpoints[..., :-1]).all(axis=-1)
        logp = mvn_logcdf(upper, cov, lower, method=method)
        return pt.switch((is_level & ordered).all(axis=-1), logp, -np.inf)

    @staticmethod
    def random(
        eta: TensorVariable,
        cutpoints: TensorVariable,
        cov: TensorVariable,
        size: TensorVariable,
        method: str,
    ) -> TensorVariable:
        """Draw propensities, and count the cut points below each."""
        mean = eta + pt.zeros_like(cutpoints[..., 0])
        return (pm.MvNormal.dist(mean, cov, size=size)[..., None] > cutpoints).sum(axis=-1)

    @staticmethod
    def typical(
        eta: TensorVariable, cutpoints: TensorVariable, cov: TensorVariable, method: str
    ) -> TensorVariable:
        """Return the answers at the mean propensities."""
        return (eta[..., None] > cutpoints).sum(axis=-1)
