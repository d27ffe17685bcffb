"""Fits whose parameters are given, so that a result can be compared with a formula at once."""

import numpy as np

from hcm_pymc.inference.accuracy import Checked
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results.fit import Fit

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def fit_at(model, params, draws=None):
    """Make the fit with this mode. `draws` are dicts of the values that differ from the mode."""
    core = model.core
    points = np.array([core.read(params | x) for x in draws or [{}]])
    mode = core.read(params)
    estimate = Estimate("ml", True, mode, 0 * mode, points[None], core.likelihood)
    return Fit(model, estimate, Checked(0.0, core.likelihood.accuracy, ()))
