"""Each outcome's index as a mean plus loadings times t, for independent standard normals t.

The vector t stands for the errors of the latents and of the random coefficients, in the order of
`Expansion.names`. Under skew, these are the normals from which the skewed errors are selected.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.structure.correlated_errors import weight_on_latent
from hcm_pymc.graphs.equations import Graph, used_terms
from hcm_pymc.graphs.tastes import add_tastes


class IndexMoments(NamedTuple):
    """The index of one outcome.

    Attributes
    ----------
    mean : (observations, width) tensor
        Its ``Deterministic``, which is the index where all errors are 0.
    loadings : (observations, width, latents) tensor or None
        Its slopes in the errors, before `Indices.root`. None if no latent enters.
    limits : (observations, 2) tensor or None
        The limits of each answer's propensity, if they depend on the data.
    """

    mean: TensorVariable
    loadings: TensorVariable | None
    limits: TensorVariable | None


def quantities(graph: Graph, expansion: Expansion) -> list[Scalar]:
    """Give an expansion's shared quantities, as functions of the graph's parameters."""
    parameters = (graph.values[label] for label in graph.core.parameters.labels)
    return graph.recorder.replayed(expansion.program, parameters)


class Indices:
    """The indices of all outcomes, by name.

    `expansion` has the form "full", and `outcomes` are its outcomes with any scales that it lacks.
    Those that are `certain` also have tastes that it lacks, which do not vary.

    Attributes
    ----------
    names : list of str
        The name of each error.
    class_sum : ClassSum or None
        That of the expansion.
    root : (errors, errors) tensor or None
        The Cholesky factor of their covariance; None if they are independent.
    """

    def __init__(
        self,
        graph: Graph,
        expansion: Expansion,
        outcomes: list[OutcomeModel],
        certain: Collection[str],
    ) -> None:
        self._graph, self._expansion, self.names = graph, expansion, expansion.names
        self._quantities = q = quantities(graph, expansion)
        self.class_sum, self.root = expansion.class_sum, None
        if graph.core.spec.correlated and expansion.attitudes > 1:
            root = np.eye(expansion.size).astype(object)
            for place, position in np.ndenumerate(expansion.cholesky):
                root[place] = q[position]
            self.root = graph.tensor(root)
        self._moments = {x.name: self._of(x, x.name in certain) for x in outcomes}

    def __getitem__(self, name: str) -> IndexMoments:
        return self._moments[name]

    def _of(self, outcome: OutcomeModel, is_certain: bool) -> IndexMoments:
        graph, expansion = self._graph, self._expansion
        if is_certain:
            tastes = add_tastes(graph, outcome.name, [outcome], {})[outcome.name]
            mean, loadings = graph.index(outcome, {}, tastes), None
        else:
            mean, loadings = self._expanded(outcome)
        mean = graph.named(outcome, mean)
        if any(x in expansion.correlated.endogenous for x in outcome.error_names):
            regression = graph.tensor(list(self._regressions(outcome)))
            loadings = (
                pt.zeros_like(mean)[..., None] if loadings is None else loadings
            ) + regression
        return IndexMoments(mean, loadings, outcome.limits_from_data(graph.given(outcome, mean)))

    def _expanded(self, outcome: OutcomeModel) -> tuple[TensorVariable, TensorVariable | None]:
        """Give an index's mean and any loadings, from the expansion of its coefficients."""
        graph, expansion = self._graph, self._expansion
        # Feature 0 is the constant, and the errors follow it.
        columns, features, positions = expansion.coefficient_terms(outcome)
        has_latents, extended = bool(features.any()), outcome.with_mean_columns()
        weights: list[dict[int, Scalar]] = [{} for _ in extended.columns]
        for column, feature, position in zip(columns, features, positions, strict=True):
            weights[column][feature] = self._quantities[position]
        count, first = 1 + expansion.size * has_latents, len(outcome.index.columns)
        last = len(extended.index.columns)  # the columns of mean= lie between these two
        products = graph.product(outcome, weights[:first] + weights[last:], count)
        products = sum(self._of_means(outcome, weights[first:last], count), products)
        mean = products[:, :, 0]
        for a, latent in enumerate(expansion.design.latents):
            if 1 + a in features and expansion.design.latents[latent].inputs:
                explained = graph.explained(latent)
                if latent in graph.core.structure.sds:  # t is in units of the latent's sd
                    explained /= graph.tensor(graph.core.structure.sd(latent, graph.values))
                explained = graph.data.by_observation(outcome.equation, explained)
                mean += products[:, :, 1 + a] * explained[:, None]
        mean, scale = graph.completed(outcome, mean, {}), graph.scale(outcome, {})
        loadings = (
            products[:, :, 1:] if scale is None else products[:, :, 1:] * scale[:, None, None]
        )
        return mean, loadings if has_latents else None

    def _of_means(
        self, outcome: OutcomeModel, weights: Sequence[Mapping[int, Scalar]], count: int
    ) -> Iterator[TensorVariable]:
        """Yield each random coefficient's column times its ``mean=``, as `Graph.product` would.

        `weights` has the entries of one predictor after another.
        """
        graph, rest = self._graph, iter(weights)
        originals = {x.term: x.mean for x in graph.data.original(outcome.equation).tastes}
        for term, (mean, _) in outcome.tastes.means.items():
            own = originals[term]
            assert own
            slopes = np.zeros((1, len(own.terms), count), dtype=object)
            for k, is_used in enumerate(used_terms(own, mean.matrix, mean.varying)):
                for vector, weight in next(rest).items():
                    slopes[0, k, vector] = weight if is_used else 0.0
            picks = [{0: 1.0} if name == term else {} for name, _, _ in outcome.columns]
            yield graph.product(outcome, picks, 1) * graph.data.times(own, graph.tensor(slopes))

    def _regressions(self, outcome: OutcomeModel) -> Iterator[list[Scalar]]:
        """Yield, for each of an outcome's errors, its regression on the errors of the latents."""
        position = self._expansion.position
        for error in outcome.error_names:
            places = (position.get(weight_on_latent(error, x)) for x in self.names)
            yield [0.0 if k is None else self._quantities[k] for k in places]
