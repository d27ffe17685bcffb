"""The log-probability of sets of answers to normal outcomes, with the latents integrated out.

A case is one such set: all of a person's answers, or those that count in one latent class, or
those with a tie broken in one way. So the cases are the persons of a design of their own, whose
observations repeat the model's.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Flags, Ints
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.propensities import all_propensities
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.representation import NONE, Linear
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.design.design import Design
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.integrated.indices import Indices, quantities
from hcm_pymc.graphs.integrated.rectangles import Propensities, log_likelihoods


def case_logs(
    graph: Graph,
    indices: Indices,
    cases: Design,
    observations: Mapping[str, Ints],
    is_pairwise: bool = False,
) -> TensorVariable:
    """Give the log-likelihood of each case.

    `observations` has, by outcome, the model's own observation that each of the cases' repeats. The
    equations have no scale, which `indices` have already.
    """
    count, spec = len(cases.weights), graph.core.spec
    if not any(len(x.answered) for x in cases.equations.values()):
        return pt.zeros(count)
    outcomes = [outcome_model(x) for x in cases.equations.values()]
    expansion = Expansion(cases, outcomes, graph.core.parameters, spec, "full", indices.class_sum)
    found, q = all_propensities(expansion), quantities(graph, expansion)
    if not len(found.person):
        return pt.zeros(count)
    # The rows of skew come first, for one factor after another, and then those of these outcomes.
    outcomes = [x for group in expansion.correlated.groups for x in group]
    outcomes += [x for x in expansion.outcomes if x.name not in expansion.correlated]
    skews, errors = int(found.is_skew.sum()), len(indices.names)
    means, loadings, own_limits = (
        [pt.zeros(skews)],
        [_skews(graph, expansion, q, indices, skews)],
        [],
    )
    is_own = np.zeros(len(found.person), dtype=bool)
    first = skews
    for outcome in outcomes:
        moments, rows = indices[outcome.name], outcome.rows(expansion.position)
        observation, width = observations[outcome.name][rows.observation], outcome.index.width
        plus, minus = (np.broadcast_to(x, observation.shape) for x in (rows.plus, rows.minus))
        means.append(_contrast(moments.mean.flatten(), observation * width, plus, minus))
        loadings.append(
            pt.zeros((len(observation), errors))
            if moments.loadings is None
            else _contrast(moments.loadings.reshape((-1, errors)), observation * width, plus, minus)
        )
        if moments.limits is not None:
            own_limits.append(moments.limits[observation])
            is_own[first : first + len(observation)] = True
        first += len(observation)
    limits = [_numbers(graph, q, x, is_own) for x in (found.lower, found.upper)]
    if own_limits:
        limits = [
            x[np.flatnonzero(is_own)].set(pt.concatenate(own_limits)[:, k])
            for k, x in enumerate(limits)
        ]
    mean, shared = pt.concatenate(means), pt.concatenate(loadings)
    if indices.root is not None:
        shared = (shared[..., None] * indices.root).sum(axis=1)
    # All of a case's rows with latents are one group, and each other part is one.
    key = np.where(found.has_latents | is_pairwise, found.person, count + found.part)
    _, first_row, group = np.unique(key, return_index=True, return_inverse=True)
    propensities = Propensities(
        group,
        found.answer,
        found.observed,
        found.is_skew,
        limits[0] - mean,
        limits[1] - mean,
        shared if found.has_latents.any() else None,
        found.pairs,
        _numbers(graph, q, found.covariance),
    )
    logs = log_likelihoods(propensities, is_pairwise, spec.options.mvncd)
    return pt.zeros(count)[found.person[first_row]].inc(logs)


def _contrast(x: TensorVariable, start: Ints, plus: Ints, minus: Ints) -> TensorVariable:
    """Give rows ``start + plus`` of `x` less rows ``start + minus``. `NONE` stands for zero."""
    total = x[start + plus]
    if (has_minus := minus != NONE).any():
        total -= x[start + minus.clip(0)] * has_minus.reshape(-1, *[1] * (x.ndim - 1))
    return total


def _skews(
    graph: Graph, expansion: Expansion, q: list[Scalar], indices: Indices, rows: int
) -> TensorVariable:
    """Give the (rows, errors) loadings of the propensities of skew."""
    weights = expansion.skew_weights
    table = np.zeros((len(weights), len(indices.names)), dtype=object)
    for k, own in enumerate(weights):
        for a, position in own.items():
            table[k, indices.names.index(expansion.names[a])] = q[position]
    return graph.tensor(table)[np.repeat(np.arange(len(weights)), rows // (len(weights) or 1))]


def _numbers(
    graph: Graph, q: list[Scalar], x: Linear, is_skipped: Flags | bool = False
) -> TensorVariable:
    """Evaluate multiples of the quantities. An infinite one is a constant, without a gradient."""
    is_finite = np.isfinite(x.multiplier) & np.logical_not(is_skipped)
    used, which = np.unique(x.position[is_finite], return_inverse=True)
    place = np.zeros(len(is_finite), dtype=int)
    place[is_finite] = 1 + which
    values = graph.tensor([0.0, *(q[k] for k in used)])[place]
    infinite = np.where(np.isfinite(x.multiplier), 0.0, x.multiplier)
    return values * np.where(is_finite, x.multiplier, 0.0) + infinite


def unscaled(design: Design) -> Design:
    """Take the scales off a design's equations, whose errors then have their plain covariance."""
    equations = {name: replace(x, scale=None) for name, x in design.equations.items()}
    return replace(design, equations=equations)
