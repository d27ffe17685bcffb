"""Name the sizes that have shrunk to nothing, where that is no maximum on a boundary."""

from collections.abc import Iterator

import numpy as np

from hcm_pymc.core.posterior import Posterior
from hcm_pymc.errors import listing
from hcm_pymc.inference.optimizer import Mode

# For each role: the unconstrained value (the log of a size, relative to the typical one) below
# which the parameter counts as zero, then what that means and what to do.
_DEGENERATE = {
    "error sd": (
        -15.0,
        "the outcome is constant, or its formula or the other indicators reproduce it, so the "
        "likelihood has no bound. Check the columns, or fix the sd.",
    ),
    "log coefficient": (
        -9.0,
        "it is the log of a lognormal or log-uniform taste, and the data want the other sign. "
        'Swap "lognormal" and "-lognormal" (or "log-uniform" and "-log-uniform"), or use "normal".',
    ),
}


def vanished(posterior: Posterior, mode: Mode) -> Iterator[str]:
    """Yield a problem for each kind of size that has vanished, and is not held on a boundary."""
    free = np.array(posterior.transform.free)
    roles = np.array([posterior.core.parameters.by_label[label].role for label in free])
    for role, (limit, meaning) in _DEGENERATE.items():
        if labels := free[(roles == role) & (mode.point < limit) & ~mode.is_held].tolist():
            yield f"{listing(labels)} vanishes: {meaning}"
