"""The peer of `fits.py`: optima-1 as a PyMC user would write it, by Gauss-Hermite quadrature.

It reads the data through hcm_pymc, and uses nothing else of it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize

from hcm_pymc.datasets import load_optima
from models.optima_reference import ITEMS

# Few nodes, for speed: the maximum comes out about 0.5 short, ten times the error of the library.
LATENT_NODES, ERROR_NODES = 20, 10


def _rule(count: int) -> tuple[Any, Any]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def _cdf(x: Any) -> Any:
    return pt.erfc(-x / np.sqrt(2)) / 2


def _log(x: Any) -> Any:
    return pt.log(pt.maximum(x, 1e-100))


def density() -> tuple[Callable[[Any], Any], Any]:
    """Compile the log-likelihood with its gradient, and give a start."""
    trips = load_optima()
    causes = trips[["male", "high_education", "age_65", "cars_2plus", "season_ticket"]].to_numpy()
    answers = trips[ITEMS["optima-1"]["car_lover"]].to_numpy()
    given, level = (answers >= 1) & (answers <= 5), np.clip(answers, 1, 5)
    x = {name: trips[name].to_numpy()[:, None] for name in trips}
    rows, chosen = np.arange(len(trips)), trips["Choice"].to_numpy()
    (nodes, weights), (errors, error_weights) = _rule(LATENT_NODES), _rule(ERROR_NODES)
    with pm.Model() as model:
        latent = (causes @ pm.Flat("causes", shape=5))[:, None] + nodes
        loadings = pm.Flat("loadings", initval=[0.5, 0.5, 0.5, 0.5, -0.5, -0.5, 0.5], shape=7)
        steps = pm.Flat("steps", initval=np.tile([-1.5, 0, 0, 0], (7, 1)), shape=(7, 4))
        cuts = pt.concatenate([steps[:, :1], pt.exp(steps[:, 1:])], axis=1).cumsum(axis=1)
        edges = pt.concatenate([np.full((7, 1), -30.0), cuts, np.full((7, 1), 30.0)], axis=1)
        index = loadings[:, None] * latent[:, None, :]
        upper, lower = (edges[np.arange(7), k][..., None] for k in (level, level - 1))
        items = _log(_cdf(upper - index) - _cdf(lower - index)) * given[..., None]
        b = pm.Flat("utilities", shape=7)
        transit = b[2] * x["cost_pt"] + b[3] * x["time_pt"] + 0 * latent
        car = b[0] + b[2] * x["cost_car"] + b[4] * x["time_car"] + b[5] * latent
        slow = b[1] + b[6] * x["distance"] + 0 * latent
        utility = pt.stack([transit, car - 30 * (1 - x["car_available"]), slow], axis=1)
        leads = (utility[rows, chosen] - utility[rows, (chosen + k) % 3] for k in (1, 2))
        first, second = (_cdf(np.sqrt(2) * lead[..., None] + errors) for lead in leads)
        choice = (first * second * error_weights).sum(axis=-1)
        likelihood = (pt.exp(items.sum(axis=1)) * choice * weights).sum(axis=1)
        pm.Potential("loglik", _log(likelihood))
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return function, np.concatenate([value.ravel() for value in model.initial_point().values()])


def maximise() -> float:
    """Return the maximum log-likelihood, by L-BFGS and without standard errors."""
    function, start = density()
    count, options = len(load_optima()), {"ftol": 1e-10}
    result = optimize.minimize(
        lambda x: [-y / count for y in function(x)],
        start,
        jac=True,
        method="L-BFGS-B",
        options=options,
    )
    return -count * float(result.fun)
