"""Name the parameters that the data do not identify, when a prior hides that from the curvature."""

import numpy as np

from hcm_pymc.errors import listing, warn
from hcm_pymc.graph.posterior import Posterior
from hcm_pymc.inference.climb import Mode

# The least share of a direction's curvature that comes from the data, if they identify it.
_FROM_DATA = 1e-6


def resting_on_priors(posterior: Posterior, mode: Mode) -> tuple[str, ...]:
    """Warn of directions along which no person's likelihood changes, and give that as a note."""
    # Few persons leave such directions in any model.
    if np.count_nonzero(posterior.likelihood.weights) < 5 * posterior.size:
        return ()
    root = mode.root()
    shares, directions = np.linalg.eigh(root @ posterior.outer_product(mode.point) @ root)
    ridges = np.linalg.qr(root @ directions[:, shares < _FROM_DATA])[0]
    labels = np.array(posterior.coordinates.free)[(ridges**2).sum(axis=1) > 0.01].tolist()
    if not set(labels) - set(posterior.graph.separated):
        return ()
    note = (
        f"The data do not identify {listing(labels)}: some combination of them rests on the "
        "priors alone. Fix or drop one, or add indicators or tasks."
    )
    warn(note)
    return (note,)
