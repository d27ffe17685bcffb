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
from hcm_pymc.inference.sample_stats import with_arviz_names
from hcm_pymc.results import terms

if TYPE_CHECKING:
    import xarray

SAMPLE_DIMS = ("chain", "draw")
# The note of a fit whose draws `Model.from_idata` took from a pairwise likelihood as it is.
NOT_RESCALED = (
    "These draws are from the pairwise likelihood as it is, which counts each answer many times, "
    'so their sds and intervals are far too narrow. model.fit("nuts") rescales it. The '
    'form "generative" and likelihood="full" need no rescaling.'
)
# How many draws `typical_draws` takes from far out.
_FAR_DRAWS = 5


def typical_draws(draws: Array) -> list[Array]:
    """Give the mean of (..., parameters) draws, and a few that lie as far out as most ever go.

    A rule of quadrature that is accurate at these serves all the draws.
    """
    rows = draws.reshape(-1, draws.shape[-1])
    mean, sd = rows.mean(axis=0), rows.std(axis=0)
    order = np.argsort(np.sum(((rows - mean) / np.where(sd > 0, sd, 1.0)) ** 2, axis=1))
    shares = np.linspace(0.75, 0.95, _FAR_DRAWS)
    return [mean, *rows[order[(shares * len(rows)).astype(int)]]]


def with_draws(core: ModelCore, draws: Array) -> xarray.Dataset:
    """Make a Dataset of the model's variables from (chains, draws, parameters)."""
    import xarray

    chains, length, _ = draws.shape
    posterior = xarray.Dataset(coords={"chain": np.arange(chains), "draw": np.arange(length)})
    for block in core.parameters.blocks:
        values = draws[..., [core.parameters.position[x] for x in block.labels]]
        posterior.coords.update({dim: list(coords) for dim, coords in block.axes.items()})
        shaped = values.reshape(chains, length, *block.shape)
        posterior[block.variable] = ((*SAMPLE_DIMS, *block.axes), shaped)
    return posterior


def read_draws(core: ModelCore, posterior: xarray.Dataset) -> Array:
    """Give the (chains, draws, parameters) array from a Dataset of the model's variables."""
    names = [block.variable for block in core.parameters.blocks]
    if absent := [name for name in names if name not in posterior]:
        raise SpecificationError(
            f"The posterior lacks {listing(absent)}. Sample all the variables of model.build()."
        )
    blocks = (posterior[name].transpose(*SAMPLE_DIMS, ...).to_numpy() for name in names)
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in blocks], axis=2)


def groups(core: ModelCore, estimate: Estimate) -> dict[str, xarray.Dataset]:
    """Make the Datasets posterior, observed_data and, for NUTS, sample_stats."""
    import xarray

    posterior = with_draws(core, estimate.draws).assign_attrs(method=estimate.method)
    posterior = posterior.assign(terms.deterministics(core, estimate.draws, with_rows=False))
    if NOT_RESCALED in estimate.notes:
        posterior.attrs["not_rescaled"] = NOT_RESCALED
    matrix = ObservedMatrix(core.design)
    observed = xarray.Dataset(
        {"answers": (("person", "answer"), matrix.observed)},
        {"person": matrix.persons, "answer": matrix.columns},
    )
    found = {"posterior": posterior, "observed_data": observed}
    if estimate.sample_stats:
        named = with_arviz_names(estimate.sample_stats)  # an older saved fit has nutpie's alone
        stats = {name: (SAMPLE_DIMS, stat) for name, stat in named.items()}
        found["sample_stats"] = xarray.Dataset(stats, {x: posterior[x] for x in SAMPLE_DIMS})
    return found
