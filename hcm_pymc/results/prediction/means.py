"""The predicted mean of a number or a count."""

from collections.abc import Iterator

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.gather import apart
from hcm_pymc.errors import show, unavailable
from hcm_pymc.core.latent_class.class_outcomes import copy_for
from hcm_pymc.core.latent_class.model import ClassGraph
from hcm_pymc.core.model import Graph
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.count import MeanCount
from hcm_pymc.spec.outcomes import Count


def means(graph: Graph, design: Design, equation: Equation, points: Array) -> Iterator[Array]:
    """Give each observation's, for each row of parameters."""
    asked = apart(design, equation, np.zeros(len(equation.person)))
    structure, own = graph.structure.of(asked.latents), asked.equations[equation.name]
    if isinstance(equation.spec, Count):
        likelihood = graph.likelihood_of(asked, [MeanCount(own)], "auto").suited(
            points.mean(axis=0)
        )
        return (np.exp(likelihood.by_person(point)) for point in points)
    named = map(graph.parameters.values, points)
    if not isinstance(graph, ClassGraph) or asked.sites is None:
        return (_mean_index(structure, own, values) for values in named)
    if own.index.latents and any(x.index.latents for x in asked.sites.criteria):
        raise unavailable(
            f"The mean of {show(own.name)}, which has latents as membership does,",
            "Average fit.posterior_predictive() instead.",
        )
    copies = [(x.classes, copy_for(own, x)) for x in graph.sharing.variants[own.name]]
    return (
        np.sum(
            [chances[:, c].sum(axis=1) * _mean_index(structure, x, values) for c, x in copies], 0
        )
        for values, chances in zip(
            named, graph.class_probabilities(asked, points, False), strict=True
        )
    )


def _mean_index(structure: Structure, equation: Equation, values: dict[str, float]) -> Array:
    outcome, total = outcome_model(equation), np.zeros(len(equation.person))
    logged = [x.term for x in equation.tastes if x.column in outcome.tastes.signs]
    departures = {term: values[outcome.tastes.sd[term]] ** 2 / 2 for term in logged}
    for errors, weight in structure.rule_for_means(x for _, x in equation.index.columns):
        latents = structure.latents(values, errors)
        total += weight * outcome.index_at(values, latents, departures)[:, 0]
    return total
