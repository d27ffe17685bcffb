"""Build a model's ``pm.Model`` in one of its three forms.

This checks the arguments of ``model.build``, and finds what `hcm_pymc.graphs` needs: starting
values, and where a rule of quadrature must be accurate.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.errors import ApproximationWarning, SpecificationError, check_option, warn
from hcm_pymc.graphs import FORMS
from hcm_pymc.inference.starts.rough import rough_start
from hcm_pymc.inference.whitened import typical_points

if TYPE_CHECKING:
    import pymc as pm


def build(
    core: ModelCore,
    form: str = "fused",
    model: "pm.Model | None" = None,
    values: Mapping[str, object] | None = None,
) -> "pm.Model":
    """Add a model's variables to a PyMC model, or to a new one, and return that."""
    check_option("form", form, FORMS)
    if values is not None and not hasattr(values, "items"):
        raise SpecificationError(
            f"values= takes a dict by label or by variable, not a {type(values).__name__}."
        )
    compat.arviz()
    from hcm_pymc.graphs import fused, generative, host, integrated
    from hcm_pymc.graphs.equations import Graph
    from hcm_pymc.graphs.parameters import given
    from hcm_pymc.graphs.parameters.distributions import ParameterVariables
    from hcm_pymc.graphs.parameters.scalars import Recorder

    values = dict(() if values is None else values.items())
    model, recorder = host.model_for(model, values.values()), Recorder()
    scalars = given.read_values(core.parameters, values, recorder, model)
    if form == "integrated":
        integrated.check_integrable(core)
    is_sampled = form == "generative" or (form == "fused" and core.is_augmented)
    if core.likelihood.is_composite and not is_sampled:
        warn(
            "This PyMC model has the pairwise likelihood as it is, so its posterior is far too "
            'narrow. model.fit("nuts") rescales it; likelihood="full" needs no rescaling.',
            ApproximationWarning,
        )
    start, typical = _start(core, form, given.numbers_among(scalars))
    with host.building_in(model):
        if form == "fused" and not values:
            fused.add_answers(core, fused.add_parameters(core, start), typical)
            return model
        parameters = ParameterVariables(core.parameters, recorder, start, scalars)
        if form == "fused":
            vector = recorder.tensor([parameters.values[x] for x in core.parameters.labels])
            fused.add_answers(core, vector, typical)
        elif form == "integrated":
            integrated.add_answers(Graph(core, recorder, parameters, is_layout_fixed=True))
        else:
            generative.add_answers(Graph(core, recorder, parameters))
    return model


def _start(
    core: ModelCore, form: str, numbers: dict[str, float]
) -> tuple[dict[str, float], Array | None]:
    """Give starting values by label that agree with `numbers`, and any typical points.

    A model starts at the mode if it has a rule of quadrature, or classes that must be told apart.
    """
    has_rule = form == "fused" and core.likelihood.adapts and not core.is_augmented
    if not has_rule and not core.spec.classes:
        return rough_start(core, use_priors=True, given=numbers), None
    typical = typical_points(core)
    start = dict(zip(core.parameters.labels, typical[0], strict=True))
    if numbers:
        start = ParameterTransform(core.parameters).inside(start | numbers, {}).values
    return start, typical
