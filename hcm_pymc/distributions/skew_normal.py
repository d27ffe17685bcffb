"""The multivariate skew-normal distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hcm_pymc.distributions.base import Distribution, check_axes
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
    def parameters(mu: Any, cov: Any, skew: Any) -> Any:
        """Check the arguments. A single number for `mu` or `skew` serves all dimensions."""
        mu, cov, skew = map(as_float, (mu, cov, skew))
        mu, skew = (x + pt.zeros(cov.shape[-1:]) if x.ndim == 0 else x for x in (mu, skew))
        check_axes("MvSkewNormal", cov, mu=mu, skew=skew)
        return (mu, cov, skew), {}

    @staticmethod
    def logp(value: Any, mu: Any, cov: Any, skew: Any) -> Any:
        """Return the log-density."""
        factor = pt.linalg.cholesky(cov)
        cross = joint_covariance(cov, skew)[..., 0, 1:]
        x, s = (
            pt.linalg.solve_triangular(factor, y, lower=True, b_ndim=1) for y in (value - mu, cross)
        )
        log_sds = pt.log(pt.diagonal(factor, axis1=-2, axis2=-1))
        log_normal = -(0.5 * x**2 + log_sds + 0.5 * np.log(2 * np.pi)).sum(axis=-1)
        rest = 1 - (s**2).sum(axis=-1)
        selected = mvn_logcdf((s * x).sum(axis=-1)[..., None], rest[..., None, None], method="me")
        return pt.switch(rest > 0, np.log(2) + log_normal + selected, -np.inf)

    @staticmethod
    def random(mu: Any, cov: Any, skew: Any, size: Any) -> Any:
        """Draw (C0, C), and mirror the draws in which C0 is negative."""
        zeros = pt.concatenate([pt.zeros_like(mu[..., :1]), pt.zeros_like(mu)], axis=-1)
        joint = pm.MvNormal.dist(zeros, joint_covariance(cov, skew), size=size)
        return mu + pt.sign(joint[..., :1]) * joint[..., 1:]

    @staticmethod
    def typical(mu: Any, cov: Any, skew: Any) -> Any:
        """Return the mean."""
        return mu + np.sqrt(2 / np.pi) * joint_covariance(cov, skew)[..., 0, 1:]
