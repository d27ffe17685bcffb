"""A fit in ArviZ's form, with the variables and dims of the PyMC model."""

from typing import Any

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.core.model import Graph
from hcm_pymc.core.observed_matrix import AnswerSheet
from hcm_pymc.inference.estimate import Estimate

_SAMPLE = ("chain", "draw")


def with_draws(graph: Graph, draws: Array) -> Any:
    """Make a Dataset of the model's variables from (chains, draws, parameters)."""
    import xarray

    posterior = xarray.Dataset(coords=dict(zip(_SAMPLE, map(np.arange, draws.shape), strict=False)))
    for block in graph.parameters.blocks:
        own = draws[..., [graph.parameters.position[x] for x in block.labels]]
        if block.coords is None:
            posterior[block.variable] = (_SAMPLE, own[..., 0])
        else:
            posterior.coords[block.dim] = list(block.coords)
            posterior[block.variable] = ((*_SAMPLE, block.dim), own)
    return posterior


def read_draws(graph: Graph, posterior: Any) -> Array:
    """Undo `with_draws`."""
    names = [block.variable for block in graph.parameters.blocks]
    if absent := [name for name in names if name not in posterior]:
        raise SpecificationError(
            f"The posterior lacks {listing(absent)}. Sample all the variables of model.build()."
        )
    each = (posterior[name].transpose(*_SAMPLE, ...).to_numpy() for name in names)
    return np.concatenate([np.atleast_3d(x) for x in each], axis=2)


def groups(graph: Graph, estimate: Estimate) -> dict[str, Any]:
    """Make the Datasets posterior, observed_data and, for NUTS, sample_stats."""
    import xarray

    posterior = with_draws(graph, estimate.draws).assign_attrs(method=estimate.method)
    sheet = AnswerSheet(graph.design)
    observed = xarray.Dataset(
        {"answers": (("person", "answer"), sheet.observed)},
        {"person": sheet.persons, "answer": sheet.columns},
    )
    found = {"posterior": posterior, "observed_data": observed}
    if estimate.sample_stats:
        stats = {name: (_SAMPLE, values) for name, values in estimate.sample_stats.items()}
        found["sample_stats"] = xarray.Dataset(stats, {x: posterior[x] for x in _SAMPLE})
    return found
