"""Prepare what `hcm_pymc.graphs` needs to build a model's ``pm.Model``: a start, and a rule."""

from typing import TYPE_CHECKING

from hcm_pymc import compat
from hcm_pymc.core.model import ModelCore
from hcm_pymc.errors import ApproximationWarning, warn
from hcm_pymc.inference.starts.rough import rough_start
from hcm_pymc.inference.whitened import typical_points

if TYPE_CHECKING:
    import pymc as pm


def build(core: ModelCore) -> "pm.Model":
    """Make the PyMC model. Under quadrature or with classes it starts at the mode."""
    compat.arviz()
    from hcm_pymc.graphs import fused

    if core.likelihood.is_composite and not core.is_augmented:
        warn(
            "This PyMC model has the pairwise likelihood as it is, so its posterior is far too "
            'narrow. model.fit("nuts") rescales it; likelihood="full" needs no rescaling.',
            ApproximationWarning,
        )
    has_quadrature_rule = core.likelihood.adapts and not core.is_augmented
    if not has_quadrature_rule and not core.spec.classes:
        return fused.build(core, rough_start(core, use_priors=True), None)
    typical = typical_points(core)
    start = dict(zip(core.parameters.labels, typical[0], strict=True))
    return fused.build(core, start, typical)
