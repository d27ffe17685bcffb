"""The observed variable of the integrated form, "answers", with a log-density for each person.

As in the fused form it is a matrix with a row for each person (see `ObservedMatrix`). Which
rectangles the graph computes depends on the answers, so it refuses other ones. Its random draws are
those of `ModelCore.simulate`, so it refuses to draw after a change in the data or in an equation.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.core.observed_matrix import ObservedMatrix
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.errors import DataError
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.fused import without_imputation
from hcm_pymc.graphs.host import dimension
from hcm_pymc.graphs.integrated.likelihood import PersonLikelihood
from hcm_pymc.graphs.integrated.spatial import UnitLikelihood
from hcm_pymc.graphs.parameters.block_variable import random_vector

_OTHER_ANSWERS = (
    "The integrated form is laid out for the answers of its own data, and takes no others. Make "
    "the model on the new data, or build the fused or the generative form."
)
_OTHER_DATA = (
    "The integrated form draws answers only from its own data and equations, and those have been "
    'changed. To simulate after pm.set_data or pm.do, use form="generative".'
)


class _Answers:
    """The density and the draws of the matrix of answers.

    Its arguments are each person's log-likelihood, and one vector that has the parameters and then
    the index of each of `outcomes`.
    """

    def __init__(self, graph: Graph, outcomes: Sequence[OutcomeModel]) -> None:
        self._core, self._outcomes = graph.core, outcomes
        self._sizes = [graph.data.original(x.equation).index.matrix.shape[0] for x in outcomes]
        self._data = [(x, x.get_value()) for x in graph.data.added]
        self.matrix = ObservedMatrix(graph.core.design)

    def logp(
        self, value: TensorVariable, logs: TensorVariable, vector: TensorVariable
    ) -> TensorVariable:
        """Give the persons' `logs`, once `value` is known to be the answers that they are of."""
        observed = self.matrix.observed
        is_same = pt.eq(value, observed) | (pt.isnan(value) & np.isnan(observed))
        return CheckAndRaise(DataError, _OTHER_ANSWERS)(logs, is_same.all())

    def random(
        self, logs: TensorVariable, vector: TensorVariable, size: TensorVariable
    ) -> TensorVariable:
        """Draw new latents, and a matrix of answers from them. `logs` and `size` are not used."""
        drawn = random_vector(self._draw, self.matrix.observed.size, vector.ravel())
        return drawn.reshape(self.matrix.observed.shape)

    def _draw(self, vector: Array, rng: np.random.Generator) -> Array:
        parameters, indices = np.split(vector, [len(self._core.parameters.labels)])
        is_same = all(np.array_equal(x.get_value(), first) for x, first in self._data)
        if not is_same or not np.allclose(indices, self._indices(parameters), 1e-6, 1e-6):
            raise DataError(_OTHER_DATA)
        return self.matrix.write(self._core.simulate(parameters, rng))

    def _indices(self, parameters: Array) -> Array:
        """Compute the indices of the unchanged model where all errors are 0."""
        core, found = self._core, []
        values, fixed = (
            core.parameters.values(parameters),
            core.parameters.named(core.parameters.fixed),
        )
        zeros = np.zeros((core.structure.size, len(core.design.weights)))
        latents = core.structure.latents(values, zeros)
        for outcome, size in zip(self._outcomes, self._sizes, strict=True):
            locations = {
                k: x for k, (x, _) in outcome.tastes.spread(values, fixed, False).terms.items()
            }
            index = outcome.index_at(values, latents, locations)
            if outcome.log_scale and outcome.index.width == 1:  # utilities have their scale already
                index *= np.exp(outcome.log_scale.at(values, {}, outcome.equation.person))[:, None]
            found.append(index.ravel()[:size])
        return np.concatenate(found)


def add_answers(graph: Graph) -> None:
    """Add the equations and the observed variable to the current model."""
    core, persons = graph.core, graph.data.persons
    likelihood = UnitLikelihood(graph) if core.spec.spatial else PersonLikelihood(graph)
    logs = likelihood.logs()
    if core.spec.options.weights and not core.spec.spatial:  # the pairs have their own weights
        logs *= graph.data.add("weights", core.design.weights, persons)
    answers = _Answers(graph, likelihood.outcomes)
    indices = (likelihood.means[x.name].flatten() for x in likelihood.outcomes)
    pm.CustomDist(
        "answers",
        logs,
        pt.concatenate([graph.vector(core.parameters.labels), *indices]),
        dist=answers.random,
        logp=answers.logp,
        signature="(),(p)->(a)",
        class_name="Integrated",
        observed=without_imputation(answers.matrix.observed),
        dims=(persons, dimension("answer", answers.matrix.columns)),
    )
