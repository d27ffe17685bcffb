"""Add the latents and the outcomes of the generative form, each after its causes."""

import pymc as pm

from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.generative.classes import ClassMixture
from hcm_pymc.graphs.generative.errors import split_errors
from hcm_pymc.graphs.generative.latents import add_latents
from hcm_pymc.graphs.generative.observed import Observed
from hcm_pymc.graphs.generative.spatial import add_spatial
from hcm_pymc.graphs.tastes import add_tastes


def add_answers(graph: Graph) -> None:
    """Add to the current ``pm.Model`` all that follows from the data and the parameters."""
    core, model = graph.core, pm.modelcontext(None)
    parameters = set(model.free_RVs)
    weights = None
    if (core.design.weights != 1).any():
        weights = graph.data.add(
            str(core.spec.options.weights), core.design.weights, graph.data.persons
        )
    each = {x.name: Observed(graph, x, weights) for x in core.outcomes}
    latents, latent_errors = add_latents(graph, each)
    correlated = split_errors(graph, latent_errors)
    classes = (
        ClassMixture(graph, core, latents, each) if isinstance(core, LatentClassCore) else None
    )
    outcomes = {x.name: x for x in core.outcomes if x.error_scale.sd != 0}  # scores are latents
    for name in (x for x in core.designer.causes if x in outcomes):
        if classes and name in classes:
            classes.add(name)
            continue
        outcome, observed = outcomes[name], each[name]
        index = graph.index(outcome, latents, add_tastes(graph, name, [outcome], latents)[name])
        # As in a path diagram, arrows run straight from the causes and latents to an outcome.
        # Only a spatial model has a node between, which is what spills over to the neighbours.
        index = graph.named(outcome, index) if core.spec.spatial else index
        known, cov = correlated.get(name, (None, None))
        given = graph.given(outcome, index if known is None else index + known, latents, cov)
        if core.spec.spatial:
            add_spatial(graph, observed, outcome.distribution(given))
        else:
            observed.add(outcome.distribution(given))
    if weights is not None:
        _check_nothing_sampled([x.name for x in model.free_RVs if x not in parameters])


def _check_nothing_sampled(names: list[str]) -> None:
    """Refuse sample weights in a model that samples something for each person."""
    if names:
        raise SpecificationError(
            f'form="generative" cannot take weights= here, since it samples {listing(names)}. A '
            "weight is a power of a person's likelihood after that is integrated out. Leave "
            'weights= out, or use form="fused".'
        )
