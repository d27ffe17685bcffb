"""The probability of each latent class given the latents, as the node ``membership_probability``.

Membership is written as criteria, which are unobserved outcomes (see `hcm_pymc.spec.classes`). A
class is one or more patterns of their values, so its probability is a sum of products of the
criteria's own probabilities, or of normal rectangles if their errors correlate.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Ints
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.outcomes.conditional import Conditional
from hcm_pymc.distributions.intervals import limits_of_level
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.host import dimension
from hcm_pymc.graphs.tastes import add_tastes
from hcm_pymc.ops.mvncd import mvn_logcdf
from hcm_pymc.spec.classes import ANY, MEMBERSHIP


def add_membership(
    graph: Graph,
    core: LatentClassCore,
    latents: Mapping[str, TensorVariable],
    units: str,
    possible: TensorVariable | None,
) -> TensorVariable:
    """Add the (units, classes) probabilities. `possible` flags the classes that each can be in."""
    classes, tastes, criteria = core.classes, dict[str, dict[str, TensorVariable]](), []
    if any(x.equation.partners for x in core.criteria):  # their agent effects share errors
        tastes = add_tastes(graph, MEMBERSHIP, core.criteria, latents)
    for criterion in core.criteria:
        if criterion.name not in tastes:
            tastes |= add_tastes(graph, criterion.name, [criterion], latents)
        index = graph.index(criterion, latents, tastes[criterion.name])
        criteria.append(criterion.distribution(graph.given(criterion, index, latents)))
    # The (patterns, criteria) value of each criterion.
    patterns = np.array([x for _, x in classes.parts], dtype=int).reshape(len(classes.parts), -1)
    if len(criteria) > 1 and getattr(core.class_spec.membership, "correlated", False):
        logs = _correlated(graph, core, criteria, patterns)
    else:
        logs = pt.zeros((len(patterns), graph.data.length(units)))
        for conditional, values in zip(criteria, patterns.T, strict=True):
            each = pm.logp(conditional.dist(), np.arange(values.max() + 1)[:, None])
            logs += each[values] * (values != ANY)[:, None]
    is_of_class = np.eye(len(classes.names))[[c for c, _ in classes.parts]]
    odds = pt.exp(logs).T @ is_of_class * (1.0 if possible is None else possible)
    return pm.Deterministic(
        f"{MEMBERSHIP}_probability",
        odds / odds.sum(axis=1, keepdims=True),
        dims=(units, dimension("class", classes.names)),
    )


def _correlated(
    graph: Graph, core: LatentClassCore, criteria: Sequence[Conditional], patterns: Ints
) -> TensorVariable:
    """Give the (patterns, units) log-probabilities of ordered probits whose errors correlate."""
    lower, upper = [], []
    for criterion, model, values in zip(criteria, core.criteria, patterns.T, strict=True):
        level, tensors = values[:, None], criterion.tensors
        below, above = limits_of_level(pt.as_tensor(level), tensors["eta"], tensors["cutpoints"])
        is_open_above = (level == ANY) | (level == len(model.equation.levels) - 1)
        lower.append(pt.switch(level <= 0, -np.inf, below))
        upper.append(pt.switch(is_open_above, np.inf, above))
    matrix = np.eye(len(criteria)).tolist()
    for (i, a), (j, b) in combinations(enumerate(core.criteria), 2):
        matrix[i][j] = matrix[j][i] = graph.values[f"error_corr[{a.name}, {b.name}]"]
    return mvn_logcdf(
        pt.stack(upper, axis=-1),
        graph.tensor(matrix),
        pt.stack(lower, axis=-1),
        method=core.spec.options.mvncd,
    )
