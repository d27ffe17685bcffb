"""Convert between a fit's array of draws and xarray Datasets, as ArviZ and PyMC hold draws.

The fit has one (chains, draws, parameters) array in label order. The Datasets have the variables
and dims of the PyMC model: one variable for each block of parameters. `Fit.idata`, the saved file
and `LatentClass.align` use them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.observed_matrix import ObservedMatrix
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.inference.estimate import Estimate

if TYPE_CHECKING:
    import xarray

_SAMPLE_DIMS = ("chain", "draw")


def with_draws(core: ModelCore, draws: Array) -> xarray.Dataset:
    """Make a Dataset of the model's variables from (chains, draws, parameters)."""
    import xarray

    chains, length, _ = draws.shape
    posterior = xarray.Dataset(coords={"chain": np.arange(chains), "draw": np.arange(length)})
    for block in core.parameters.blocks:
        values = draws[..., [core.parameters.position[x] for x in block.labels]]
        if block.coords is None:
            posterior[block.variable] = (_SAMPLE_DIMS, values[..., 0])
        else:
            posterior.coords[block.dim] = list(block.coords)
            posterior[block.variable] = ((*_SAMPLE_DIMS, block.dim), values)
    return posterior


def read_draws(core: ModelCore, posterior: xarray.Dataset) -> Array:
    """Give the (chains, draws, parameters) array from a Dataset of the model's variables."""
    names = [block.variable for block in core.parameters.blocks]
    if absent := [name for name in names if name not in posterior]:
        raise SpecificationError(
            f"The posterior lacks {listing(absent)}. Sample all the variables of model.build()."
        )
    blocks = (posterior[name].transpose(*_SAMPLE_DIMS, ...).to_numpy() for name in names)
    return np.concatenate([np.atleast_3d(x) for x in blocks], axis=2)


def groups(core: ModelCore, estimate: Estimate) -> dict[str, xarray.Dataset]:
    """Make the Datasets posterior, observed_data and, for NUTS, sample_stats."""
    import xarray

    posterior = with_draws(core, estimate.draws).assign_attrs(method=estimate.method)
    matrix = ObservedMatrix(core.design)
    observed = xarray.Dataset(
        {"answers": (("person", "answer"), matrix.observed)},
        {"person": matrix.persons, "answer": matrix.columns},
    )
    found = {"posterior": posterior, "observed_data": observed}
    if estimate.sample_stats:
        stats = {name: (_SAMPLE_DIMS, stat) for name, stat in estimate.sample_stats.items()}
        found["sample_stats"] = xarray.Dataset(stats, {x: posterior[x] for x in _SAMPLE_DIMS})
    return found
