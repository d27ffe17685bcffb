"""A node for each latent, by its name: its causes, plus the latents that cause it, plus its error.

The errors are ``cholesky @ normals + skew * half normal``, with a standard normal variable
``<latent>_error`` for each latent and one half normal variable, ``latent_half_normal``. That of a
latent with a marker is multiplied by its sd.

A score is the latent itself. So it is observed with the distribution that the latent has given the
other errors, and the latent's node repeats it. Such latents come last in the Cholesky factor.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.triangular import correlation_cholesky
from hcm_pymc.core.structure.latents import Structure, correlation_label
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.generative.observed import Observed


class Latents(NamedTuple):
    """Each latent and its error over its sd, by name, as (persons,) tensors."""

    values: dict[str, TensorVariable]
    errors: dict[str, TensorVariable]


def weighted_sum(
    graph: Graph, weights: list[Scalar], tensors: list[TensorVariable]
) -> TensorVariable:
    """Add up weights times tensors. A weight of 0 leaves no edge in the drawn graph."""
    terms = [
        x if graph.recorder.number(weight) == 1 else graph.tensor(weight) * x
        for weight, x in zip(weights, tensors, strict=True)
        if graph.recorder.number(weight) != 0
    ]
    return sum(terms[1:], terms[0]) if terms else pt.as_tensor(0.0)


def add_latents(graph: Graph, observed: Mapping[str, Observed]) -> Latents:
    """Add the latents, and the observed variable of any score."""
    core, persons = graph.core, graph.data.persons
    structure = core.structure.without_zeros(core.parameters.fixed)
    scores = {x.index.latents[0]: x for x in core.outcomes if x.error_scale.sd == 0}
    order = _causal_order(structure)
    plain = [x for x in structure.names if x not in scores]
    weights = _error_weights(graph, structure, [*plain, *(x for x in order if x in scores)])
    # The independent errors so far, in the order of the weights.
    variables = [pm.HalfNormal("latent_half_normal", dims=persons)] if structure.skew else []
    variables += [pm.Normal(f"{x}_error", dims=persons) for x in plain]
    errors = {x: weighted_sum(graph, weights[x], variables[: len(weights[x])]) for x in plain}
    latents: dict[str, TensorVariable] = {}

    def with_error(name: str, error: TensorVariable) -> TensorVariable:
        scaled = weighted_sum(graph, [structure.sd(name, graph.values)], [error])
        return _caused(graph, name, latents) + scaled

    for name in order:
        loop = [x for x in structure.with_causes([name]) if x not in latents]
        if len(loop) > 1:
            _check_no_score(loop, [x for x in loop if x in scores])
            own = {x: with_error(x, errors[x]) for x in loop}
            value = _equilibrium(graph, own)[loop.index(name)]
        elif name in scores:
            latent_sd = structure.sd(name, graph.values)
            *others, last = (latent_sd * x for x in weights[name])
            caused, sd = _caused(graph, name, latents), graph.tensor(last)
            mean = caused + weighted_sum(graph, others, variables)
            value = _add_score(graph, observed[scores[name].name], name, mean, sd)
            errors[name] = weighted_sum(graph, [1 / latent_sd], [value - caused])
            variables.append((value - mean) / sd)
        else:
            value = with_error(name, errors[name])
        latents[name] = pm.Deterministic(name, value, dims=persons)
    return Latents(latents, errors)


def _causal_order(structure: Structure) -> list[str]:
    """Put causes before their effects, and latents that cause each other in the model's order."""
    return sorted(structure.names, key=lambda x: len(structure.with_causes([x])))


def _error_weights(graph: Graph, structure: Structure, names: list[str]) -> dict[str, list[Scalar]]:
    """Give each latent's weights on any half normal, and on the normals up to its own."""
    skews = dict(zip(structure.names, structure.skews(graph.values), strict=True))
    variables = [*[None] * bool(structure.skew), *names]

    def correlation(j: int, i: int) -> Scalar:
        if variables[j] is None:
            return skews[str(variables[i])]
        pair = sorted(map(str, (variables[j], variables[i])), key=structure.names.index)
        return graph.values.get(correlation_label(*pair), 0.0)

    factor = correlation_cholesky(len(variables), correlation)
    return {name: row for name, row in zip(variables, factor, strict=True) if name is not None}


def _caused(graph: Graph, name: str, latents: dict[str, TensorVariable]) -> TensorVariable:
    """Give the part of a latent that is due to its observed causes and to those of `latents`."""
    paths = {k: x for k, x in graph.core.structure.paths[name].items() if latents.keys() >= set(x)}
    products = [math.prod((latents[y] for y in x[1:]), start=latents[x[0]]) for x in paths.values()]
    of_latents = weighted_sum(graph, [graph.values[x] for x in paths], products)
    return graph.explained(name, named=False) + of_latents


def _equilibrium(graph: Graph, own: dict[str, TensorVariable]) -> TensorVariable:
    """Solve ``latents = own + paths @ latents`` for some latents, as (latents, persons).

    A graph has no cycles. So the first latent of a feedback loop is solved for, and each later one
    is solved for given the earlier ones. ``pm.do`` reaches only the later latents of its loop.
    """
    paths = graph.core.structure.paths
    rows = ({x: graph.values[label] for label, (x,) in paths[name].items()} for name in own)
    matrix = graph.tensor([[row.get(x, 0.0) for x in own] for row in rows])
    return pt.linalg.solve(np.eye(len(own)) - matrix, pt.stack(list(own.values())))


def _check_no_score(loop: list[str], scored: list[str]) -> None:
    """Refuse a score in a feedback loop, whose distribution no one equation gives."""
    if scored:
        raise SpecificationError(
            f"{show(scored[0])} has a score, and {listing(loop)} cause each other, so the score "
            'has no equation of its own to be drawn from. Use form="integrated" or "fused".'
        )


def _add_score(
    graph: Graph, observed: Observed, latent: str, mean: TensorVariable, sd: TensorVariable
) -> TensorVariable:
    """Add a score, and give its latent, which is sampled for those who have no score."""
    given = graph.given(observed.outcome, mean[:, None], error_cov=pt.shape_padleft(sd**2, 2))
    score = observed.add(observed.outcome.distribution(given))
    if observed.answered is None:
        return score
    error = pm.Normal(f"{latent}_error", dims=graph.data.persons)
    return observed.by_observation(score, mean + sd * error)
