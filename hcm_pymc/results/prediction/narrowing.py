"""Tell whether a `ModelCore` is that of a latent class model or of a spatial model.

Predictions and effects take any core. Where they need a member that only one of those two has, they
get the core from here with its narrower type.
"""

from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.spatial.model import SpatialCore


def as_latent_class(core: ModelCore) -> LatentClassCore | None:
    """Give the core if its model has latent classes, and otherwise None."""
    return core if isinstance(core, LatentClassCore) else None


def as_spatial(core: ModelCore) -> SpatialCore | None:
    """Give the core if its model is spatial, and otherwise None."""
    return core if isinstance(core, SpatialCore) else None
