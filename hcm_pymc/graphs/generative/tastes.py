"""A node for the random coefficients of each outcome, ``<outcome>_random``.

It has each person's coefficients themselves, such as a negative one for a "-lognormal" cost. They
come from the standard normals ``<outcome>_random_error`` and, under skew, the half normals
``<outcome>_random_half_normal``. Latent classes share those variables, and each has its own node.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.structure.random_coefficients import SIGNS, Spread
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.host import dimension


def add_tastes(
    graph: Graph, name: str, copies: Mapping[str, OutcomeModel]
) -> dict[str, dict[str, TensorVariable]]:
    """Add the random coefficients of an outcome, or of its copies for the classes.

    `copies` has each model under the suffix of its node's name. The result has, under the same
    keys, the departures from the means that `Graph.index` takes.
    """
    fixed = graph.core.parameters.named(graph.core.parameters.fixed)
    spreads = {key: x.tastes.spread(graph.values, fixed, True) for key, x in copies.items()}
    halves = [x.names[k] for x in spreads.values() for k in x.half_normals]
    normals = [*dict.fromkeys(y for x in spreads.values() for y in x.names if y not in halves)]
    if not normals:
        return {key: {} for key in copies}
    errors = _add_errors(graph, pm.Normal, f"{name}_random_error", normals)
    if halves:
        of_skew = _add_errors(graph, pm.HalfNormal, f"{name}_random_half_normal", halves)
        errors = pt.concatenate([errors, of_skew], axis=1)
    return {
        key: _add_node(graph, f"{name}_random{key}", copies[key], x, errors, [*normals, *halves])
        for key, x in spreads.items()
    }


def _add_errors(graph: Graph, family: type, name: str, columns: list[str]) -> TensorVariable:
    """Add a (persons, columns) variable of independent errors."""
    return family(name, dims=(graph.data.persons, dimension(f"{name}_dim", columns)))


def _add_node(
    graph: Graph,
    name: str,
    outcome: OutcomeModel,
    spread: Spread,
    errors: TensorVariable,
    columns: list[str],
) -> dict[str, TensorVariable]:
    """Add the (persons, terms) coefficients, and give their departures from the means by term.

    The departures are read back from the node, so that ``pm.do`` on it reaches the index.
    """
    if not (tastes := [x for x in outcome.tastes.all if x.term in spread.terms]):
        return {}
    offsets, weights = zip(*(spread.terms[x.term] for x in tastes), strict=True)
    by_name = [{spread.names[k]: x for k, x in own.items()} for own in weights]
    matrix = graph.tensor([[own.get(x, 0.0) for own in by_name] for x in columns])
    means = [
        0.0 if x.column is None else graph.values[outcome.coefficients[x.column]] for x in tastes
    ]
    values = graph.tensor([x + y for x, y in zip(means, offsets, strict=True)]) + errors @ matrix
    signs = np.array([SIGNS.get(x.distribution, 0.0) for x in tastes])
    if len(lognormal := np.flatnonzero(signs)):
        values = values[:, lognormal].set(signs[lognormal] * pt.exp(values[:, lognormal]))
    terms = dimension(f"{name}_term", [x.term for x in tastes])
    node = pm.Deterministic(name, values, dims=(graph.data.persons, terms))
    return {
        x.term: (pt.log(sign * node[:, k]) if sign else node[:, k]) - graph.tensor(mean)
        for k, (x, sign, mean) in enumerate(zip(tastes, signs, means, strict=True))
    }
