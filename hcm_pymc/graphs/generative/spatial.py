"""The observed variable of a spatial model, whose propensities are y* = lag W y* + index + error.

The answers are a step function of y*, which gives a sampler no gradient. So the density is that of
`core.spatial.augmented`. Each unit has a standard normal variable, ``<name>_position``, whose
quantile places its propensity between the cut points of its answer. The log-density is that of
those propensities, with the Jacobian. Integrating the positions out leaves the exact likelihood.

A draw does not use the positions. It draws new errors, and spreads them and the index over the
neighbours. So ``pm.set_data`` on a cause, or ``pm.do`` on the index or the lag, spills over.

With a scale, y* = S index + (S error) / scale, where S is the multiplier. That is the model without
an index whose cut points are ``scale * (cut points - S index)``.
"""

import math
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import splu

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.conditional import Conditional
from hcm_pymc.core.spatial.propensities import LAG, SKEW
from hcm_pymc.core.spatial.series import MOST_LAG
from hcm_pymc.core.structure.random_coefficients import HALF_NORMAL_MEAN
from hcm_pymc.design.space.rules import Weights
from hcm_pymc.distributions import tails
from hcm_pymc.distributions.intervals import level_of, limits_of_level
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.generative.observed import Observed

# The log-determinant is smooth in artanh(lag). A polynomial of this degree is good to about 1e-10.
_DEGREE, _REACH = 100, math.atanh(MOST_LAG)
# The powers of W that make a rough mean of y*. Any mean is exact, and a good one mixes faster.
_POWERS = 4
_ROUNDING = 1e-10  # where a draw cuts off the power series of the multiplier


def add_spatial(graph: Graph, observed: Observed, conditional: Conditional) -> None:
    """Add the outcome, from the ordered probit that it would be without a lag or a skew."""
    core, data = graph.core, graph.data
    assert core.spec.spatial and core.design.space
    lag, skew = (graph.values.get(x, 0.0) for x in (LAG, SKEW))
    weights = core.design.space.weights if graph.recorder.number(lag) != 0 else None
    is_skewed = graph.recorder.number(skew) != 0
    if weights is None and not is_skewed:
        observed.add(conditional)
        return
    given = {x: conditional.tensors[x] for x in ("eta", "cutpoints")}
    if weights is not None and (scale := graph.scale(observed.outcome, {})) is not None:
        matrix = pt.eye(weights.shape[0]) - graph.tensor(lag) * sparse.csr_array(weights).toarray()
        mean = scale * pt.linalg.solve(matrix, given["eta"] / scale)
        given = {"eta": pt.zeros_like(mean), "cutpoints": given["cutpoints"] - mean[:, None]}
    given |= {"lag": graph.tensor(lag), "skew": graph.tensor(skew), "sigma": pt.as_tensor(1.0)}
    if is_skewed and core.spec.spatial.skew == "shared":
        # Given the one half normal of all units, the errors are normal.
        given["eta"] += given["skew"] * pm.HalfNormal("error_half_normal")
        given["skew"], given["sigma"] = pt.as_tensor(0.0), pt.sqrt(1 - given["skew"] ** 2)
    given["position"] = pm.Normal(f"{observed.outcome.name}_position", dims=data.persons)
    given["answered"] = observed.by_answer(pt.arange(data.length(data.persons)))
    logp = partial(_logp, weights, _log_determinant_series(weights))
    observed.add_combined("SpatialOrderedProbit", [], logp, partial(_random, weights), **given)


def _lagged(weights: Weights | None, x: TensorVariable) -> TensorVariable:
    """Give W x, the weighted mean of each unit's neighbours."""
    if weights is None:
        return pt.zeros_like(x)
    x = pt.specify_shape(x, weights.shape[:1])
    if not sparse.issparse(weights):
        return pt.dot(weights, x)
    links = sparse.coo_array(weights)
    return pt.zeros_like(x)[links.row].inc(links.data * x[links.col])


def _log_determinant_series(weights: Weights | None) -> Array:
    """Give the Chebyshev coefficients of log det(I - lag W), in artanh(lag) over `_REACH`."""
    if weights is None:
        return np.zeros(1)

    def at(lag: float) -> float:
        if not sparse.issparse(weights):
            return float(np.linalg.slogdet(np.eye(len(weights)) - lag * weights)[1])
        matrix = sparse.csc_array(sparse.eye_array(weights.shape[0]) - lag * weights)
        return float(np.log(np.abs(splu(matrix).U.diagonal())).sum())

    return np.polynomial.chebyshev.chebinterpolate(
        np.vectorize(lambda x: at(np.tanh(_REACH * x))), _DEGREE
    )


def _logp(
    weights: Weights | None, series: Array, value: TensorVariable, **given: TensorVariable
) -> TensorVariable:
    """Give the log-density of the answers and the positions, less the positions' own."""
    eta, lag, skew, sigma, u = (given[x] for x in ("eta", "lag", "skew", "sigma", "position"))
    is_valid, lag = abs(lag) < MOST_LAG, pt.clip(lag, -MOST_LAG, MOST_LAG)
    mean, power = 0.0, eta + HALF_NORMAL_MEAN * skew
    for _ in range(_POWERS):
        mean, power = mean + power, lag * _lagged(weights, power)
    mean += power / (1 - lag)
    # A unit without an answer has the level -1, and no limits.
    level = pt.full(eta.shape, -1)[given["answered"]].set(value)
    lower, upper = (x / sigma for x in limits_of_level(level, mean, given["cutpoints"]))
    upper = pt.switch(level < 0, tails.FAR, upper)
    deviate = _truncated(lower, upper, u)
    propensity = mean + sigma * deviate
    errors = (propensity - lag * _lagged(weights, propensity) - eta) / sigma
    of_errors = tails.log_normal_density(errors)
    of_errors += math.log(2) + tails.log_normal_cdf(skew * errors / pt.sqrt(1 - skew**2))
    jacobian = tails.log_normal_interval(lower, upper) - tails.log_normal_density(deviate)
    chebyshev = pt.cos(np.arange(len(series)) * pt.arccos(pt.arctanh(lag) / _REACH))
    total = (of_errors + jacobian).sum() + (series * chebyshev).sum()
    is_valid &= ((value >= 0) & (value <= given["cutpoints"].shape[-1])).all()
    # The answers have one density between them, of which each gets an equal share.
    return pt.full(value.shape, pt.switch(is_valid, total / value.shape[0], -np.inf))


def _truncated(lower: TensorVariable, upper: TensorVariable, u: TensorVariable) -> TensorVariable:
    """Solve ``Phi(t) = Phi(-u) Phi(lower) + Phi(u) Phi(upper)`` for t."""
    shares, limits = tails.log_normal_cdf(pt.stack([-u, u])), pt.stack([lower, upper])
    below, above = (
        tails.log_sum_exp(shares + tails.log_normal_cdf(x), 0) for x in (limits, -limits)
    )
    return tails.normal_quantile(below, above)


def _random(weights: Weights | None, **given: TensorVariable) -> TensorVariable:
    """Draw the levels of the units that have an answer."""
    eta, lag, skew = given["eta"], given["lag"], given["skew"]
    normals = pm.Normal.dist(size=(2, eta.shape[0]))
    own = eta + given["sigma"] * (skew * abs(normals[0]) + pt.sqrt(1 - skew**2) * normals[1])
    if weights is not None:
        steps = math.log(_ROUNDING) / pt.log(pt.clip(abs(lag), _ROUNDING, MOST_LAG))
        own = pytensor.scan(
            lambda total, own, lag: own + lag * _lagged(weights, total),
            outputs_info=pt.specify_shape(own, weights.shape[:1]),
            non_sequences=[own, lag],
            n_steps=pt.ceil(steps).astype("int64"),
            return_updates=False,
        )[-1]
    return level_of(own, given["cutpoints"])[given["answered"]]
