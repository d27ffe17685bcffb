"""A fit in ArviZ's form, with the variables and dims of the PyMC model."""

from typing import Any

import numpy as np

from hcm_pymc import compat
from hcm_pymc.graph.graph import Graph
from hcm_pymc.graph.sheet import AnswerSheet
from hcm_pymc.inference.estimate import Estimate


def to_idata(graph: Graph, estimate: Estimate) -> Any:
    """Make the groups posterior, observed_data and, for NUTS, sample_stats."""
    import xarray

    sample = ("chain", "draw")
    coords = dict(zip(sample, map(np.arange, estimate.draws.shape), strict=False))
    posterior = xarray.Dataset(coords=coords, attrs={"method": estimate.method})
    for block in graph.parameters.blocks:
        draws = estimate.draws[..., [graph.parameters.position[x] for x in block.labels]]
        if block.coords is None:
            posterior[block.variable] = (sample, draws[..., 0])
        else:
            posterior.coords[block.dim] = list(block.coords)
            posterior[block.variable] = ((*sample, block.dim), draws)
    sheet = AnswerSheet(graph.design)
    observed = xarray.Dataset(
        {"answers": (("person", "answer"), sheet.observed)},
        {"person": sheet.persons, "answer": sheet.columns},
    )
    groups = {"posterior": posterior, "observed_data": observed}
    if estimate.sample_stats:
        stats = {name: (sample, values) for name, values in estimate.sample_stats.items()}
        groups["sample_stats"] = xarray.Dataset(stats, coords)
    return compat.inference_data(groups)
