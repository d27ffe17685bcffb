"""The multivariate skew-normal distribution, as Bhat, Dubey and Nagel (2015) write it.

It is the distribution of a normal vector given that one more normal variable, with which it is
correlated, is positive. `hcm_pymc.ops.skew_normal_logcdf` gives its rectangle probabilities.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.distributions.base import Distribution, Parameters, check_axes
from hcm_pymc.ops.mvncd import as_float, joint_covariance, mvn_logcdf


class MvSkewNormal(Distribution):
    """X = mu + C given C0 > 0, where (C0, C) is normal (Bhat, Dubey and Nagel 2015).

    With s the covariances of C with C0, and x = X - mu, the density is
    2 N(x; 0, cov) Phi(s' cov^-1 x / sqrt(1 - s' cov^-1 s)).

    Parameters
    ----------
    mu : (..., d)
        The location. The mean is ``mu + sqrt(2 / pi) * s``.
    cov : (..., d, d)
        The covariance of C.
    skew : (..., d)
        The correlations of C with C0. The density is zero where they are too large for `cov`.

    Examples
    --------
    >>> x = MvSkewNormal.dist(mu=[0, 0], cov=[[1, 0.5], [0.5, 1]], skew=[0.9, 0.4])
    >>> pm.draw(x, 3).shape
    (3, 2)
    """

    signature, dtype = "(d),(d,d),(d)->(d)", "float64"

    @staticmethod
    def parameters(mu: TensorLike, cov: TensorLike, skew: TensorLike) -> Parameters:
        """Check the arguments. A single number for `mu` or `skew` serves all dimensions."""
        mu, cov, skew = map(as_float, (mu, cov, skew))
        mu, skew = (x + pt.zeros(cov.shape[-1:]) if x.ndim == 0 else x for x in (mu, skew))
        check_axes("MvSkewNormal", cov, mu=mu, skew=skew)
        return (mu, cov, skew), {}

    @staticmethod
    def logp(
        value: TensorVariable, mu: TensorVariable, cov: TensorVariable, skew: TensorVariable
    ) -> TensorVariable:
        """Return the log-density."""
        factor = pt.linalg.cholesky(cov)
        cross = joint_covariance(cov, skew)[..., 0, 1:]
        # Both are whitened, so that a plain inner product of them is one through cov^-1.
        x, s = (
            pt.linalg.solve_triangular(factor, y, lower=True, b_ndim=1) for y in (value - mu, cross)
        )
        log_sds = pt.log(pt.diagonal(factor, axis1=-2, axis2=-1))
        log_normal = -(0.5 * x**2 + log_sds + 0.5 * np.log(2 * np.pi)).sum(axis=-1)
        residual_variance = 1 - (s**2).sum(axis=-1)
        # log P(C0 > 0 | C). In one dimension "me" is exact, and it is quick to compile.
        log_selected = mvn_logcdf(
            (s * x).sum(axis=-1)[..., None], residual_variance[..., None, None], method="me"
        )
        return pt.switch(residual_variance > 0, np.log(2) + log_normal + log_selected, -np.inf)

    @staticmethod
    def random(
        mu: TensorVariable, cov: TensorVariable, skew: TensorVariable, size: TensorVariable
    ) -> TensorVariable:
        """Draw (C0, C), and mirror the draws in which C0 is negative."""
        zeros = pt.concatenate([pt.zeros_like(mu[..., :1]), pt.zeros_like(mu)], axis=-1)
        joint = pm.MvNormal.dist(zeros, joint_covariance(cov, skew), size=size)
        return mu + pt.sign(joint[..., :1]) * joint[..., 1:]

    @staticmethod
    def typical(mu: TensorVariable, cov: TensorVariable, skew: TensorVariable) -> TensorVariable:
        """Return the mean."""
        return mu + np.sqrt(2 / np.pi) * joint_covariance(cov, skew)[..., 0, 1:]
