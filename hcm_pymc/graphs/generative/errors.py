"""Split the errors that ``correlate=`` pairs, so that each outcome can have a node of its own.

An error is first regressed on the latents' errors. If the residuals of several outcomes still
correlate, with the covariance C, they are written as a shared part plus own parts:

    C = (C - s B) + s B,

where B has the blocks of C that lie within one outcome. The shared part is sampled, and the own
parts are independent between outcomes. That is exact for any share s that leaves C - s B positive
definite. NUTS mixes best with a large one, so s is just below the least eigenvalue of B^-1 C.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.generative.latents import weighted_sum
from hcm_pymc.graphs.host import dimension, free_name

# How near s comes to its limit. The rest keeps the Cholesky factor of C - s B smooth.
_MARGIN = 0.9


class SplitError(NamedTuple):
    """The (observations, width) known part of some errors, and the covariance of the rest."""

    known: TensorVariable
    cov: TensorVariable


def split_errors(
    graph: Graph, latent_errors: Mapping[str, TensorVariable]
) -> dict[str, SplitError]:
    """Split the errors of each outcome that ``correlate=`` names, given those of the latents."""
    of_latents = [latent_errors[x] for x in graph.core.structure.names]
    return {
        name: split
        for group in graph.core.correlated.groups
        for name, split in _split_group(graph, group, of_latents).items()
    }


def _split_group(
    graph: Graph, group: Sequence[OutcomeModel], of_latents: list[TensorVariable]
) -> dict[str, SplitError]:
    """Split the errors of outcomes whose residuals correlate, or those of a single outcome."""
    correlated, equation = graph.core.correlated, group[0].equation
    names, weights, scalars = correlated.residuals(graph.values, group)
    of_latents = [graph.data.by_observation(equation, x) for x in of_latents]
    known = {x: weighted_sum(graph, own, of_latents) for x, own in zip(names, weights, strict=True)}
    cov = graph.tensor(scalars)
    if len(group) > 1:
        owners = np.array([correlated.outcome_of[x] for x in names])
        within = cov * (owners[:, None] == owners)
        own = _own_share(cov, within) * within
        name = free_name("shared_error")
        dims = graph.data.dim(equation), dimension(f"{name}_dim", names)
        shared = pm.Normal(name, dims=dims) @ pt.linalg.cholesky(cov - own).T
        known, cov = {x: known[x] + shared[:, k] for k, x in enumerate(names)}, own
    found = {}
    for outcome in group:
        errors = correlated.errors[outcome.name]
        # A row for each index, which picks its error. The base of a probit may have none.
        picks = np.array([[float(x == y) for y in names] for x in errors])
        columns = pt.broadcast_arrays(*(known[x] if x else pt.as_tensor(0.0) for x in errors))
        found[outcome.name] = SplitError(pt.stack(columns, axis=-1), picks @ cov @ picks.T)
    return found


def _own_share(cov: TensorVariable, within: TensorVariable) -> TensorVariable:
    """Give a smooth lower bound on the least eigenvalue e of B^-1 C, by the sum of all e^-4."""
    inverse = pt.linalg.solve(cov, within)
    square = inverse @ inverse
    return _MARGIN * (square * square.T).sum() ** -0.25
