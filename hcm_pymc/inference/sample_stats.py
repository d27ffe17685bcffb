"""The statistics of a sampler's draws, under the names by which ArviZ looks for them."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

# From nutpie's names. PyMC's samplers give ArviZ's own, and "diverging", "energy", "n_steps" and
# "step_size" are the same in all.
ARVIZ_NAMES = {
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


def with_arviz_names(stats: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Add each statistic under ArviZ's name for it. The sampler's own names stay too."""
    added = {ours: stats[theirs] for theirs, ours in ARVIZ_NAMES.items() if theirs in stats}
    return {**added, **stats}
