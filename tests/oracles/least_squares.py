"""A small linear regression, whose covariances and profiles have closed forms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import hcm_pymc as hcm

A, B, SD = "y_coef[a]", "y_coef[b]", "y_sd"
COEFFICIENTS = ["y_coef[Intercept]", A, B]
ROWS = 80


def table():
    a, b, error = np.random.default_rng(3).standard_normal((3, ROWS))
    b = 1 + 0.5 * a + b
    return pd.DataFrame({"a": a, "b": b, "y": 1 + 0.8 * a + 0.4 * b + error * (0.5 + abs(a) / 2)})


def model(**common):
    return hcm.ChoiceModel(table(), hcm.Continuous("y", "a + b"), **common)


class LeastSquares(NamedTuple):
    estimates: np.ndarray
    variance: float
    inverse: np.ndarray
    classical: np.ndarray
    robust: np.ndarray


def least_squares():
    x, y = table().assign(one=1.0)[["one", "a", "b"]].to_numpy(), table().y.to_numpy()
    inverse = np.linalg.inv(x.T @ x)
    estimates = inverse @ x.T @ y
    squares = (y - x @ estimates) ** 2
    robust = inverse @ (x.T * squares) @ x @ inverse
    return LeastSquares(estimates, squares.mean(), inverse, squares.mean() * inverse, robust)
