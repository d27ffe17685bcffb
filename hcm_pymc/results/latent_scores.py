"""The mean of each person's latents, given their answers."""

from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, unavailable
from hcm_pymc.graph.graph import Graph
from hcm_pymc.graph.likelihoods import needing_full
from hcm_pymc.graph.likelihoods.quadrature import QuadratureLikelihood


def latent_scores(graph: Graph, points: Array, data: Any) -> pd.DataFrame:
    """Average them over values of the parameters."""
    structure = graph.structure
    if not structure.names:
        raise SpecificationError("This model has no latents, so it has no scores.")
    if any(len(x) > 1 for own in structure.paths.values() for x in own.values()):
        raise unavailable(
            "The score of a latent that a product causes", "Fit its indicators alone."
        )
    if reason := needing_full(graph.outcomes, graph.correlated):
        raise unavailable(
            f"A score from a model in which {reason}", "Fit the indicators alone, by hcm.ICLV."
        )
    design = graph.design if data is None else graph.designer.whole(data, answered=True)
    likelihood = graph.likelihood_of(design, kind="quadrature").suited(points.mean(axis=0))
    assert isinstance(likelihood, QuadratureLikelihood)
    total = np.zeros((len(structure.names), len(design.weights)))
    for point in points:
        values = dict(zip(graph.parameters.labels, point, strict=True))
        errors = likelihood.mean_errors(point).T
        own = {
            name: causes.matrix @ np.array(structure.slopes(name, values)) + error
            for (name, causes), error in zip(design.latents.items(), errors, strict=True)
        }
        total += list(structure.solved(own, values).values())
    return pd.DataFrame(total.T / len(points), design.persons.ids, structure.names)
