"""A normal regression with a known error sd, whose likelihood and evidence have closed forms."""

import numpy as np
import pandas as pd
from scipy import stats

import hcm_pymc as hcm

COLUMNS = list("abcdef")
LABELS = [f"y_coef[{x}]" for x in COLUMNS]


def table(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, len(COLUMNS))), columns=COLUMNS)
    y = data.to_numpy() @ [0.9, -0.4, 0.2, 0.6, -0.7, 0.1] + rng.normal(size=rows)
    return data.assign(y=y, region=rng.choice(["east", "north", "west"], rows))


DATA = table()


def model(priors=None, formula="", fixed=(), data=DATA, **common):
    outcome = hcm.Continuous("y", " + ".join(COLUMNS) + formula)
    fixed = {"y_sd": 1.0, "y_coef[Intercept]": 0.0, **dict(fixed)}
    return hcm.GHDM(data, outcomes=[outcome], latents={}, priors=priors, fixed=fixed, **common)


def log_evidence(sigma, mu=0.0, data=DATA):
    """The log-likelihood with coefficients from Normal(mu, sigma) integrated out.

    Up to a constant, it is the density of the least squares estimate.
    """
    x = data[COLUMNS].to_numpy()
    cov = np.linalg.inv(x.T @ x)
    spread = cov + sigma**2 * np.eye(len(cov))
    return stats.multivariate_normal(cov=spread).logpdf(cov @ x.T @ data.y.to_numpy() - mu)


def posterior_of_sigma(log_prior, data=DATA):
    """The posterior mean and sd of the coefficients' sd, and their means, by quadrature."""
    grid, x = np.linspace(0.01, 4, 400), data[COLUMNS].to_numpy()
    logs = np.array([log_evidence(s, data=data) for s in grid]) + log_prior(grid)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    means = [np.linalg.solve(x.T @ x + np.eye(len(COLUMNS)) / s**2, x.T @ data.y) for s in grid]
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2), weights @ means
